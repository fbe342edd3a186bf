/* What each reduction adds to its totals at one site.
 * reductions.py names the totals, and source.py numbers them for each reduction: its sums first, then its maxima. */

/* Add weight * value to a sum, or raise a maximum to the value, in the lanes that count at the site `s`. */
#define INTEGRATE(index, value) TOTAL(index) += in_lanes(weight * (value), s->centre.lanes)
#define MAXIMIZE(index, value) keep_larger(&TOTAL(index), value, s->centre.lanes)
/* The index of a total that both OBSERVABLES and GROUND_STATE have. */
#define SHARED(name) (is_search ? GROUND_STATE_##name : OBSERVABLES_##name)

/* A point's weight in the trapezoid rule: halved for each end of the grid that it lies on, unless that is periodic. */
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

/* ---- What the observables and the ground-state search share ---- */

/* The equation's terms at the point itself, which may lie on a wall. v is V, or 0 where V is ignored. */
typedef struct { Value psi, v, laplacian, spin_orbit, angular, g; } PointTerms;

INLINE PointTerms point_terms(const Call *c, const Site *s) {
    const Terms t = interior_terms(c, s, local_force_at(c, s, s->centre, 0));
    const int kind = wall_kind(c, s);
    const GridPoint at = site_point(s);
    const Value psi = site_psi(c, s), angular = add_angular_term(c, s->centre, 1, t.first_derivative, zero());
    PointTerms p = {psi, counted_potential(c, at, kind, psi), t.laplacian, t.spin_orbit, angular, t.g};
    if (kind != OPEN) { /* the boundary condition gives G, and the Laplacian is what the other terms leave of it */
        Value n_psi = add_local_term(c, at, p.v, psi, local_force_at(c, s, at, to_site_point(s)), zero());
        p.g = wall_rule(kind, psi, n_psi, t.g, centre(c, s));
        p.laplacian = add_scaled(broadcast(-c->rotation), angular, subtract(p.g, n_psi));
        if (SPIN_ORBIT) p.laplacian = subtract(p.laplacian, t.spin_orbit);
    }
    return p;
}

/* Adds one component's norm, its energies but V's and the rotation's, and its peak density.
 * No power of the density stands alone, because single precision lacks the range. */
INLINE void add_energies(const Call *c, const Site *s, const PointTerms *p, number weight, bool is_search,
                         total *totals) {
    const GridPoint at = site_point(s);
    const number density = dot(p->psi, p->psi), cubic = COEFFICIENT(at, s) * density;
    INTEGRATE(SHARED(NORM), density);
    INTEGRATE(SHARED(KINETIC), -dot(p->psi, p->laplacian));
    INTEGRATE(SHARED(CUBIC), -cubic * density);
    if (QUINTIC) INTEGRATE(SHARED(QUINTIC), -(COEFFICIENT(at, quintic) * density * density) * density);
    if (MEAN_FIELD) INTEGRATE(SHARED(MEAN_FIELD), mean_field(c, at) * density);
    if (SPIN_ORBIT) INTEGRATE(SHARED(SPIN_ORBIT), -dot(p->psi, p->spin_orbit));
    MAXIMIZE(SHARED(MAX_DENSITY), density);
}

/* Adds what belongs to all components together: their peak density, and the totals of the other local terms.
 * These are counted with the first component. */
INLINE void joint_task(const Call *c, const Site *s, bool is_search, total *totals) {
    if (s->centre.component || (COMPONENTS == 1 && !HAS_TERMS)) return;
    const number weight = trapezoid_weight(c, site_point(s));
    const State state = state_at(c, s, to_site_point(s));
    number density = broadcast(0);
    EACH_COMPONENT(n) density += dot(state.component[n], state.component[n]);
    MAXIMIZE(SHARED(MAX_TOTAL), density);
    if (!HAS_TERMS) return;
    const Response r = response(c, site_point(s), state);
    INTEGRATE(SHARED(LOCAL_ENERGY), r.local_energy);
    INTEGRATE(SHARED(LOCAL_MU), r.local_mu);
    MAXIMIZE(SHARED(UPPER_SHIFT), r.upper_shift);
    MAXIMIZE(SHARED(LOWER_SHIFT), r.lower_shift);
    MAXIMIZE(SHARED(NONLINEAR_FREQUENCY), r.nonlinear_frequency);
    MAXIMIZE(SHARED(ATTRACTIVE_FREQUENCY), r.attractive_frequency);
}

/* ---- The reductions ---- */

/* Adds the norm, the energies, the angular momentum and the moments of the density. */
INLINE void observables_task(const Call *c, const Site *s, total *totals) {
    const GridPoint at = site_point(s);
    PointTerms p = point_terms(c, s);
    if (STORED_DERIVATIVES) p.angular = c->stored.angular.origin ? value_at(&c->stored.angular, at) : zero();
    const number weight = trapezoid_weight(c, at), density = dot(p.psi, p.psi);
    add_energies(c, s, &p, weight, false, totals);
    INTEGRATE(OBSERVABLES_POTENTIAL, (p.v.part[RE] - mean_field(c, at)) * density);
    INTEGRATE(OBSERVABLES_ANGULAR, dot(p.psi, p.angular));
    EACH_AXIS(axis) {
        number x = coordinate(c, axis, at);
        INTEGRATE(OBSERVABLES_X + axis, x * density);
        INTEGRATE(OBSERVABLES_XX + axis, x * x * density);
    }
}

/* Adds what tells how well the grid resolves psi: the size of the highest difference along each axis, which is the
 * last compact step's correction, and how fast it and psi change. Points on or within walls add nothing. */
INLINE void resolution_task(const Call *c, const Site *s, total *totals) {
    if (wall_kind(c, s) != OPEN) return;
    const number weight = trapezoid_weight(c, s->centre);
    const Value psi = centre(c, s), v = potential(c, s->centre);
    const Value g = unless_infinite(v, interior_terms(c, s, local_force_at(c, s, s->centre, 0)).g, zero());
    INTEGRATE(RESOLUTION_FREQUENCY, -dot(psi, g));
    INTEGRATE(RESOLUTION_GROWTH, 2 * dot(psi, times_i(g)));
    EACH_AXIS(axis) {
        Value highest = STORED_DERIVATIVES ? negated(value_at(&c->stored.highest_modes, s->centre))
                                           : derivatives(c, s, axis).highest_difference;
        highest = unless_infinite(v, highest, zero());
        const Value difference = unless_infinite(v, second_difference_along(c, s, axis), zero());
        INTEGRATE(RESOLUTION_SLOPE_X + axis, -dot(psi, difference));
        INTEGRATE(RESOLUTION_HIGH_PART_X + axis, -dot(psi, highest));
        INTEGRATE(RESOLUTION_HIGH_MOMENT_X + axis, dot(difference, highest));
        INTEGRATE(RESOLUTION_HIGH_SQUARE_X + axis, dot(highest, highest));
        INTEGRATE(RESOLUTION_HIGH_FREQUENCY_X + axis, dot(highest, g));
        MAXIMIZE(RESOLUTION_ROUGHNESS_X + axis, dot(highest, highest));
    }
}

/* Raises the maxima that stability_bounds.py describes. If is_linear, they are those of V alone. */
INLINE void stability_bounds_task(const Call *c, const Site *s, total *totals) {
    GridPoint at = site_point(s);
    int kind = wall_kind(c, s);
    Value psi = c->is_linear ? zero() : site_psi(c, s), v = counted_potential(c, at, kind, psi);
    const real quintic = COEFFICIENT(at, quintic);
    number density = dot(psi, psi);
    number nonlinear = fmadd(broadcast(quintic), density, broadcast(COEFFICIENT(at, s))) * density;
    number n = nonlinear - v.part[RE];
    number perturbed = fmadd(broadcast(2 * quintic) * density, density, n); /* N as a small perturbation feels it */
    /* Maxima pass over NaN, so it is found by these sums, which are 0 if all is finite. */
    TOTAL(STABILITY_BOUNDS_BAD_DENSITY) += in_lanes(nonlinear - nonlinear, at.lanes);
    TOTAL(STABILITY_BOUNDS_BAD_POTENTIAL) += in_lanes(dot(subtract(v, v), subtract(v, v)), at.lanes);
    State state = state_at(c, s, to_site_point(s));
    EACH_COMPONENT(other) state.component[other] = c->is_linear ? zero() : state.component[other];
    const Response r = response(c, at, state);
    const Value local_force = component_of(force(c, at, state), at.component);
    const number sum = r.upper_shift + r.lower_shift + r.loss + r.gain + local_force.part[RE] + local_force.part[IM];
    TOTAL(STABILITY_BOUNDS_BAD_TERMS) += in_lanes(sum - sum, at.lanes);
    MAXIMIZE(STABILITY_BOUNDS_NONLINEAR_FREQUENCY, r.nonlinear_frequency);
    /* The depth and the height of the effective potential, as the two parts of one value. */
    Value range = from_parts(maximum(n, perturbed) + r.lower_shift, r.upper_shift - minimum(n, perturbed));
    const Value none = from_parts(broadcast(-PLUS_INFINITY), broadcast(-PLUS_INFINITY));
    if (kind == DIRICHLET) range = select_value(counts_on_wall(c, potential(c, at), psi), range, none);
    range = unless_infinite(potential(c, at), range, none);
    MAXIMIZE(STABILITY_BOUNDS_POTENTIAL_DEPTH, range.part[RE]);
    MAXIMIZE(STABILITY_BOUNDS_POTENTIAL_HEIGHT, range.part[IM]);
    MAXIMIZE(STABILITY_BOUNDS_LOSS, r.loss - v.part[IM]);
    MAXIMIZE(STABILITY_BOUNDS_GAIN, r.gain + v.part[IM]);
    MAXIMIZE(STABILITY_BOUNDS_PEAK_DENSITY, density);
    if (c->is_linear) return;
    if (kind != OPEN) {
        MAXIMIZE(STABILITY_BOUNDS_WALL_DENSITY, density);
        return;
    }
    bool beside_msd = false;
    EACH_AXIS(axis) if (HAS_MSD && (touches(s, axis, 0, MSD) || touches(s, axis, 1, MSD))) {
        MAXIMIZE(STABILITY_BOUNDS_MINUS_MSD_DENSITY_X + axis, -density);
        beside_msd = true;
    }
    if (!beside_msd) return;
    /* |psi_t / psi| squared, in units of the stiffness so that it cannot overflow. */
    Value g = subtract(add_scaled(n, psi, central_laplacian(c, s)), local_force);
    g = scaled(broadcast(c->inverse_stiffness), g);
    MAXIMIZE(STABILITY_BOUNDS_WALL_RATE, dot(g, g) / density);
}
