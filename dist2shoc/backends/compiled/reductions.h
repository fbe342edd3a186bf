/* What the kernels that look at a state do at a site. Their totals are sums first, then maxima. */

#define INTEGRATE(name, value) TOTAL(name) += only(weight * (value), s->centre.lanes)

INLINE number trapezoid_weight(const Call *c, GridPoint at) {
    real share = 1;
    EACH_AXIS(axis) {
        int64 n = at.index[axis];
        if (axis == LAST && !at.alone) continue; /* the ends of a row go alone */
        if ((n == 0 && end_of(c, axis, 0) >= NEUMANN) || (n == c->size[axis] - 1 && end_of(c, axis, 1) >= NEUMANN))
            share *= (real)0.5;
    }
    return broadcast(share);
}

/* For the health checks. The last compact step's correction tells how well psi is resolved. */
INLINE void measure_resolution(const Call *c, const Site *s, const Terms *t, Value v, number weight, total *totals) {
    Value psi = centre(c, s);
    EACH_AXIS(axis) {
        Value d = unless_walled(v, centred_difference(c, s, axis), zero());
        Value finest = unless_walled(v, t->finest[axis], zero());
        INTEGRATE(MEASURE_RIPPLE_X + axis, dot(d, finest));
        keep_larger(&TOTAL(MEASURE_ROUGHNESS_X + axis), dot(finest, finest), s->centre.lanes);
        EACH_SIDE(side) if (touches(s, axis, side, DIRICHLET))
            keep_larger(&TOTAL(MEASURE_BESIDE_X0 + 2 * axis + side), dot(psi, psi), s->centre.lanes);
    }
}

/* Stores the gradient, as Search describes. */
INLINE void measure_search(const Call *c, const Site *s, Value g, Value v, number weight, total *totals) {
    Value psi = own_psi(c, s), velocity = value_at(&c->search.velocity, own_point(s));
    Value residual = add_scaled(broadcast(-c->search.shift), psi, negated(g));
    number reach = broadcast(c->search.potential_range);
    Value gradient = scaled(reach / maximum(reach, v.part[RE] - c->search.potential_base), residual);
    put(&c->search.gradient, own_point(s), gradient);
    INTEGRATE(MEASURE_RESIDUAL, dot(residual, residual));
    INTEGRATE(MEASURE_GRADIENT, dot(gradient, gradient));
    INTEGRATE(MEASURE_GRADIENT_PSI, dot(psi, gradient));
    INTEGRATE(MEASURE_VELOCITY_GRADIENT, dot(velocity, gradient));
    INTEGRATE(MEASURE_VELOCITY_PSI, dot(velocity, psi));
}

/* What belongs to no one component goes with the first. */
INLINE void measure_shared(const Call *c, const Site *s, total *totals) {
    if (s->centre.component || (COMPONENTS == 1 && !HAS_TERMS)) return;
    const number weight = trapezoid_weight(c, own_point(s));
    const State state = state_at(c, s, to_own_point(s));
    number density = broadcast(0);
    EACH_COMPONENT(n) density += dot(state.of[n], state.of[n]);
    keep_larger(&TOTAL(MEASURE_MAX_TOTAL), density, s->centre.lanes);
    if (!HAS_TERMS) return;
    const Response r = response(c, own_point(s), state);
    INTEGRATE(MEASURE_LOCAL_ENERGY, r.local_energy);
    INTEGRATE(MEASURE_LOCAL_MU, r.local_mu);
    keep_larger(&TOTAL(MEASURE_UPPER_SHIFT), r.upper_shift, s->centre.lanes);
    keep_larger(&TOTAL(MEASURE_LOWER_SHIFT), r.lower_shift, s->centre.lanes);
    keep_larger(&TOTAL(MEASURE_NONLINEAR_FREQUENCY), r.nonlinear_frequency, s->centre.lanes);
    keep_larger(&TOTAL(MEASURE_ATTRACTIVE_FREQUENCY), r.attractive_frequency, s->centre.lanes);
}

/* No power of the density stands alone: single precision lacks the range. */
INLINE void measure_task(const Call *c, const Site *s, total *totals) {
    Terms t = interior_terms(c, s, pushed_at(c, s, s->centre, 0));
    int kind = wall_kind(c, s);
    GridPoint at = own_point(s);
    Value psi = own_psi(c, s), angular = add_angular_term(c, s->centre, 1, t.slope, zero());
    if (SCHEME == FOURIER) angular = value_at(&c->stored.angular, at);
    Value given = potential(c, at), v = counted_potential(c, at, kind, psi);
    if (kind != OPEN) {
        Value n_psi = add_local_term(c, at, v, psi, pushed_at(c, s, at, to_own_point(s)), zero());
        t.g = wall_rule(kind, psi, n_psi, t.g, centre(c, s));
        t.laplacian = add_scaled(broadcast(-c->rotation), angular, subtract(t.g, n_psi));
        if (SPIN_ORBIT) t.laplacian = subtract(t.laplacian, t.coupled);
    }
    number weight = trapezoid_weight(c, at), density = dot(psi, psi), cubic = OWN(at, s) * density;
    number quintic = QUINTIC ? OWN(at, quintic) * density * density : broadcast(0);
    INTEGRATE(MEASURE_NORM, density);
    INTEGRATE(MEASURE_KINETIC, -dot(psi, t.laplacian));
    INTEGRATE(MEASURE_POTENTIAL, (v.part[RE] - mean_field(c, at)) * density);
    if (MEAN_FIELD) INTEGRATE(MEASURE_MEAN_FIELD, mean_field(c, at) * density);
    INTEGRATE(MEASURE_CUBIC, -cubic * density);
    if (QUINTIC) INTEGRATE(MEASURE_QUINTIC, -quintic * density);
    INTEGRATE(MEASURE_ANGULAR, dot(psi, angular));
    if (SPIN_ORBIT) INTEGRATE(MEASURE_SPIN_ORBIT, -dot(psi, t.coupled));
    keep_larger(&TOTAL(MEASURE_MAX_DENSITY), density, at.lanes);
    EACH_AXIS(axis) {
        number x = coordinate(c, axis, at);
        INTEGRATE(MEASURE_X + axis, x * density);
        INTEGRATE(MEASURE_XX + axis, x * x * density);
    }
    if (c->search.gradient.origin) measure_search(c, s, unless_walled(given, t.g, zero()), v, weight, totals);
    else if (kind == OPEN) measure_resolution(c, s, &t, given, weight, totals);
}

/* The extremes behind the stability bound, as in model/survey.py. If is_linear, those of V alone. */
INLINE void survey_task(const Call *c, const Site *s, total *totals) {
    GridPoint at = own_point(s);
    int kind = wall_kind(c, s);
    Value psi = c->is_linear ? zero() : own_psi(c, s), v = counted_potential(c, at, kind, psi);
    const real quintic = OWN(at, quintic);
    number density = dot(psi, psi), nonlinear = fmadd(broadcast(quintic), density, broadcast(OWN(at, s))) * density;
    number n = nonlinear - v.part[RE], rippled = fmadd(broadcast(2 * quintic) * density, density, n);
    /* Maxima pass over NaN, so these sums, which are 0 if all is finite, tell of it. */
    TOTAL(SURVEY_BAD_DENSITY) += only(nonlinear - nonlinear, at.lanes);
    TOTAL(SURVEY_BAD_POTENTIAL) += only(dot(subtract(v, v), subtract(v, v)), at.lanes);
    State state = state_at(c, s, to_own_point(s));
    EACH_COMPONENT(other) state.of[other] = c->is_linear ? zero() : state.of[other];
    const Response r = response(c, at, state);
    const Value pushed = pick(force(c, at, state), at.component);
    const number all = r.upper_shift + r.lower_shift + r.loss + r.gain + pushed.part[RE] + pushed.part[IM];
    TOTAL(SURVEY_BAD_TERMS) += only(all - all, at.lanes);
    keep_larger(&TOTAL(SURVEY_NONLINEAR_FREQUENCY), r.nonlinear_frequency, at.lanes);
    Value range = from_parts(maximum(n, rippled) + r.lower_shift, r.upper_shift - minimum(n, rippled));
    const Value none = from_parts(broadcast(-PLUS_INFINITY), broadcast(-PLUS_INFINITY));
    if (kind == DIRICHLET) range = select_value(counts_on_wall(c, potential(c, at), psi), range, none);
    range = unless_walled(potential(c, at), range, none);
    keep_larger(&TOTAL(SURVEY_POTENTIAL_DEPTH), range.part[RE], at.lanes);
    keep_larger(&TOTAL(SURVEY_POTENTIAL_HEIGHT), range.part[IM], at.lanes);
    keep_larger(&TOTAL(SURVEY_LOSS), r.loss - v.part[IM], at.lanes);
    keep_larger(&TOTAL(SURVEY_GAIN), r.gain + v.part[IM], at.lanes);
    keep_larger(&TOTAL(SURVEY_PEAK_DENSITY), density, at.lanes);
    if (c->is_linear) return;
    if (kind != OPEN) {
        keep_larger(&TOTAL(SURVEY_WALL_DENSITY), density, at.lanes);
        return;
    }
    bool beside_msd = false;
    EACH_AXIS(axis) if (HAS_MSD && (touches(s, axis, 0, MSD) || touches(s, axis, 1, MSD))) {
        keep_larger(&TOTAL(SURVEY_MINUS_MSD_DENSITY_X + axis), -density, at.lanes);
        beside_msd = true;
    }
    if (!beside_msd) return;
    /* Its square, in units of the stiffness so that it cannot overflow. */
    Value g = scaled(broadcast(c->per_stiffness), subtract(add_scaled(n, psi, central_laplacian(c, s)), pushed));
    keep_larger(&TOTAL(SURVEY_WALL_RATE), dot(g, g) / density, at.lanes);
}

/* A cell on a wall stays where it is, while a stencil there would move inward. */
INLINE Call for_cells(Call c) {
    EACH_AXIS(axis) if (is_wall(c.boundary[axis])) c.boundary[axis] = NEUMANN;
    return c;
}

/* Positive if the phase may wind round a face of the cell above the centre: it cannot while every corner
 * is clearly within a right angle of the first. Cells with no density above density_floor are passed over. */
INLINE number may_hold_vortex(const Call *c, const Site *s) {
    Value first = centre(c, s);
    number densest = dot(first, first), least_aligned = densest;
    UNROLL for (int corner = 1; corner < 1 << DIM; ++corner) {
        int64 across = 0;
        EACH_AXIS(axis) if (axis < LAST) across += step(s, axis, corner >> axis & 1);
        Value psi = near_centre(s, &c->psi, across, corner >> LAST & 1);
        densest = maximum(densest, dot(psi, psi));
        least_aligned = minimum(least_aligned, dot(first, psi));
    }
    return select((densest > broadcast(c->density_floor)) & (least_aligned <= (real)1e-6 * densest), broadcast(1), broadcast(0));
}

/* Marks are bits: one word holds MARK_BITS cells along x. */
INLINE unsigned *mark_word(const Call *c, GridPoint at) {
    int64 word = at.index[0] / MARK_BITS;
    EACH_AXIS(axis) if (axis) word = word * c->size[axis] + at.index[axis];
    return (unsigned *)c->results + word;
}
