/* What a ground-state search does at one site. backends/search.py describes each kernel and its arguments. */

/* Stores the gradient. Adds the energies, and the gradient's overlaps with psi and with the search's other fields. */
INLINE void ground_state_task(const Call *c, const Site *s, total *totals) {
    const GridPoint at = site_point(s);
    const PointTerms p = point_terms(c, s);
    const number weight = trapezoid_weight(c, at);
    add_energies(c, s, &p, weight, true, totals);
    const Value g = unless_infinite(potential(c, at), p.g, zero());
    const Value gradient = add_scaled(broadcast(-c->search.shift), p.psi, negated(g));
    const Value direction = value_at(&c->search.direction, at), replaced = value_at(&c->search.gradient, at);
    put(&c->search.gradient, at, gradient);
    INTEGRATE(GROUND_STATE_GRADIENT, dot(gradient, gradient));
    INTEGRATE(GROUND_STATE_GRADIENT_PSI, dot(gradient, p.psi));
    INTEGRATE(GROUND_STATE_GRADIENT_DIRECTION, dot(gradient, direction));
    INTEGRATE(GROUND_STATE_GRADIENT_REPLACED, dot(gradient, replaced));
    INTEGRATE(GROUND_STATE_DIRECTION_PSI, dot(direction, p.psi));
    INTEGRATE(GROUND_STATE_REPLACED_PSI, dot(replaced, p.psi));
}

/* Returns 1 where V is moderate, and a factor that falls like 1 / V where it is huge. That is 0 within hard walls. */
INLINE number huge_potential_factor(const Call *c, GridPoint at) {
    const number range = broadcast(c->search.potential_range);
    return range / maximum(range, potential(c, at).part[RE] - c->search.potential_base);
}

INLINE void zero_in_huge_potential_task(const Call *c, GridPoint at) {
    const Test is_huge = huge_potential_factor(c, at) < broadcast(1);
    put(&c->psi, at, select_value(is_huge, zero(), value_at(&c->psi, at)));
}

/* Returns the gradient without the part along psi that an outdated chemical potential has left in it. */
INLINE Value residual_at(const Call *c, GridPoint at, Value psi) {
    return add_scaled(broadcast(-c->search.shift_change), psi, value_at(&c->search.gradient, at));
}
/* Returns z times the complex number that is given by its two parts. */
INLINE Value times(const real *factor, Value z) {
    return add_scaled(broadcast(factor[IM]), times_i(z), scaled(broadcast(factor[RE]), z));
}

/* Returns what the terms other than V add to the preconditioner's diagonal. */
INLINE number nonlinear_diagonal(const Call *c, const Site *s, Value psi) {
    const GridPoint at = site_point(s);
    const number density = dot(psi, psi), none = broadcast(0);
    const number cubic = -COEFFICIENT(at, s) * density, quintic = -(COEFFICIENT(at, quintic) * density) * density;
    number shift = cubic + quintic, repulsion = maximum(cubic + 2 * quintic, none);
    if (HAS_TERMS) {
        const State state = state_at(c, s, to_site_point(s));
        const Response r = response(c, at, state);
        number all_density = none;
        EACH_COMPONENT(n) all_density += dot(state.component[n], state.component[n]);
        /* An empty component takes the mean of the others. If all are empty that is NaN, and the upper bound counts. */
        const number own = dot(psi, component_of(force(c, at, state), at.component)) / density;
        const number ratio = select(density > none, own, r.local_mu / all_density);
        shift += maximum(-r.lower_shift, minimum(r.upper_shift, ratio));
        repulsion += maximum(r.nonlinear_frequency - r.attractive_frequency, none);
    }
    return shift + c->search.repulsion_weight * repulsion;
}

/* Where V is huge, solves the point's own equation for psi, and clears its residual. Returns the residual. */
INLINE Value relax_in_huge_potential(const Call *c, GridPoint at, Value psi) {
    const number height = potential(c, at).part[RE] - c->search.potential_base;
    const Test is_huge = (height > broadcast(c->search.potential_range)) & (height < broadcast(PLUS_INFINITY));
    const Value residual = residual_at(c, at, psi);
    if (!any_true(is_huge)) return residual;
    put(&c->psi, at, select_value(is_huge, add_scaled(-1 / height, residual, psi), psi));
    put(&c->search.gradient, at, select_value(is_huge, zero(), value_at(&c->search.gradient, at)));
    return select_value(is_huge, zero(), residual);
}

INLINE void to_preconditioner_task(const Call *c, const Site *s) {
    const GridPoint at = site_point(s);
    const SearchArguments *search = &c->search;
    const int64 offset = float_offset(&search->diagonal, at.index);
    const Value psi = site_psi(c, s);
    const number v = wall_kind(c, s) == DIRICHLET ? broadcast(search->shift) : potential(c, at).part[RE];
    const number excess = maximum(broadcast(0), v - search->shift + nonlinear_diagonal(c, s, psi));
    const number diagonal = minimum(broadcast(search->potential_range), excess) + search->min_diagonal;
    store_floats(search->diagonal.origin + offset, diagonal * search->diagonal_scale, at.alone, at.lanes);
    const Value residual = times(search->to_floats, relax_in_huge_potential(c, at, psi));
    UNROLL for (int part = RE; part <= IM; ++part)
        if (search->parts[part]) store_floats(search->parts[part] + offset, residual.part[part], at.alone, at.lanes);
}

/* Returns the preconditioner's result at a point. Adding zero clears a minus zero, which may depend on the ranks. */
INLINE Value preconditioned_at(const Call *c, GridPoint at) {
    const int64 offset = float_offset(&c->search.diagonal, at.index);
    Value z = zero();
    UNROLL for (int part = RE; part <= IM; ++part)
        if (c->search.parts[part]) z.part[part] += load_floats(c->search.parts[part] + offset, at.alone);
    return scaled(huge_potential_factor(c, at), times(c->search.from_floats, z));
}

/* Replaces the gradient by the preconditioner's result, and adds the overlaps that the next direction needs. */
INLINE void preconditioned_task(const Call *c, const Site *s, total *totals) {
    const GridPoint at = site_point(s);
    const int kind = wall_kind(c, s);
    const number weight = trapezoid_weight(c, at);
    const Value psi = site_psi(c, s), direction = value_at(&c->search.direction, at);
    const Value residual = residual_at(c, at, psi);
    const Value z = kind == OPEN || kind == LAPLACIAN_ZERO
                        ? preconditioned_at(c, at)
                        : wall_rule(kind, psi, zero(), preconditioned_at(c, s->centre), centre(c, s));
    put(&c->search.gradient, at, z);
    INTEGRATE(PRECONDITIONED_SQUARE, dot(z, z));
    INTEGRATE(PRECONDITIONED_PSI, dot(z, psi));
    INTEGRATE(PRECONDITIONED_RESIDUAL, dot(z, residual));
    INTEGRATE(PRECONDITIONED_DIRECTION, dot(z, direction));
    INTEGRATE(PRECONDITIONED_DIRECTION_SQUARE, dot(direction, direction));
    INTEGRATE(PRECONDITIONED_RESIDUAL_SQUARE, dot(residual, residual));
}
