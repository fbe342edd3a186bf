/* Second-order differences, and the values that the boundary conditions give them on the walls of the box. D is the
 * unscaled second difference: h^2 times that of the 2SHOC paper. G is defined in point.h. */

/* 2SHOC step 1, less its central term: S = D + 2 psi. Step 2 puts back those of all three points at once,
 * which saves a quarter of the arithmetic. */
INLINE Value first_step(Value below, Value above) { return add(below, above); }

INLINE Value second_difference(Value below, Value here, Value above) {
    return add_scaled(broadcast(-2), here, first_step(below, above));
}
/* Returns D psi along an axis, at the site. */
INLINE Value second_difference_along(const Call *c, const Site *s, int axis) {
    return second_difference(along(c, s, axis, -1), centre(c, s), along(c, s, axis, 1));
}

/* Returns sum + strength Lz psi, given 12 h times the first derivatives. */
INLINE Value add_angular_term(const Call *c, GridPoint at, real strength, const Value *gradient, Value sum) {
#if DIM > 1
    sum = add_scaled(broadcast(strength * c->first_scale[0]) * coordinate(c, 1, at), times_i(gradient[0]), sum);
    sum = add_scaled(broadcast(-strength * c->first_scale[1]) * coordinate(c, 0, at), times_i(gradient[1]), sum);
#endif
    return sum;
}

/* Returns what the other local terms add to H psi for the site's component, at `at`, `offset` reals from the centre. */
INLINE Value local_force_at(const Call *c, const Site *s, GridPoint at, int64 offset) {
    return HAS_TERMS ? component_of(force(c, at, state_at(c, s, offset)), s->centre.component) : zero();
}

/* Returns whether spin-orbit coupling along an axis makes the site's component depend on another. */
INLINE bool is_coupled(const Site *s, int axis, int other) { return COUPLED(axis, other) >> s->centre.component & 1; }
/* Returns sum - A p psi, for one component's term along one axis, given 12 h times its first derivative. */
INLINE Value add_spin_orbit(const Call *c, GridPoint at, int axis, int other, Value first_derivative, Value sum) {
    const real *coupling = c->couplings + 2 * ((axis * COMPONENTS + at.component) * COMPONENTS + other);
    sum = add_scaled(broadcast(coupling[RE]), times_i(first_derivative), sum);
    return add_scaled(broadcast(-coupling[IM]), first_derivative, sum);
}

/* Returns a Lap psi, to second order. */
INLINE Value central_laplacian(const Call *c, const Site *s) {
    Value sum = scaled(broadcast(COEFFICIENT(s->centre, a_over_h2[0])), second_difference_along(c, s, 0));
    EACH_AXIS(axis) if (axis)
        sum = add_scaled(broadcast(COEFFICIENT(s->centre, a_over_h2[axis])), second_difference_along(c, s, axis), sum);
    return sum;
}

/* ---- Walls ---- */

/* Returns G on a wall with value psi and local term n_psi, given G and psi at the nearest interior point. */
INLINE Value wall_rule(int kind, Value psi, Value n_psi, Value inner_g, Value inner_psi) {
    if (is_msd(kind)) return scaled(dot(inner_psi, inner_g) / dot(inner_psi, inner_psi), psi);
    return kind == LAPLACIAN_ZERO ? n_psi : zero();
}

/* Returns 12 h times the derivative along `other`, on the wall at offset d along `axis`. The one-sided normal
 * derivative keeps H Hermitian beside a zero wall. Above fourth order the partial sums' moments already hold it. */
INLINE Value wall_first_derivative(const Call *c, const Site *s, int axis, int d, int other) {
    if (other == axis) return scaled(broadcast(STEPS > 2 ? 0 : 12 * d), subtract(along(c, s, axis, d), centre(c, s)));
    return scaled(broadcast(6), subtract(diagonal(c, s, axis, d, other, 1), diagonal(c, s, axis, d, other, -1)));
}

/* Returns a Lap psi on the wall at offset d along `axis`, as the boundary condition requires it. */
INLINE Value wall_laplacian(const Call *c, const Site *s, int axis, int d) {
    GridPoint wall = moved(s->centre, axis, d);
    Value psi = along(c, s, axis, d), inner_g = zero(), first_derivative[3];
    if (is_msd(c->boundary[axis])) {
        inner_g = add_local_term(c, s->centre, potential(c, s->centre), centre(c, s),
                                 local_force_at(c, s, s->centre, 0), central_laplacian(c, s));
        EACH_AXIS(a) first_derivative[a] = scaled(broadcast(6), subtract(along(c, s, a, 1), along(c, s, a, -1)));
        if (ROTATION) inner_g = add_angular_term(c, s->centre, c->rotation, first_derivative, inner_g);
    }
    Value v = counted_potential(c, wall, c->boundary[axis], psi);
    Value n_psi = add_local_term(c, wall, v, psi, local_force_at(c, s, wall, step(s, axis, d)), zero());
    Value laplacian = subtract(wall_rule(c->boundary[axis], psi, n_psi, inner_g, centre(c, s)), n_psi);
    EACH_AXIS(a) EACH_COMPONENT(other) if (is_coupled(s, a, other)) {
        const Site other_site = of_component(s, other);
        const Value derivative = wall_first_derivative(c, &other_site, axis, d, a);
        laplacian = add_spin_orbit(c, wall, a, other, negated(derivative), laplacian);
    }
    if (!ROTATION) return laplacian;
    EACH_AXIS(a) first_derivative[a] = wall_first_derivative(c, s, axis, d, a);
    return add_angular_term(c, wall, -c->rotation, first_derivative, laplacian);
}

/* Returns D along `axis` at offset d, given a Lap psi there, by taking away the other axes' terms. */
INLINE Value normal_part(const Call *c, const Site *s, int axis, int d, Value laplacian) {
    EACH_AXIS(a) if (a != axis) {
        Value tangential = second_difference(
            diagonal(c, s, axis, d, a, -1), along(c, s, axis, d), diagonal(c, s, axis, d, a, 1));
        laplacian = add_scaled(broadcast(-COEFFICIENT(s->centre, a_over_h2[a])), tangential, laplacian);
    }
    return scaled(broadcast(COEFFICIENT(s->centre, h2_over_a[axis])), laplacian);
}

/* Returns the normal D on the wall at offset d along `axis`. Leapfrog takes it as 0: its walls are empty, and each
 * part's Laplacian must not depend on the other part. */
INLINE Value wall_d(const Call *c, const Site *s, int axis, int d) {
    return LEAPFROG ? zero() : normal_part(c, s, axis, d, wall_laplacian(c, s, axis, d));
}
/* Returns wall_d() for an axis that is known only at run time. */
RARE Value any_wall_d(const Call *c, Site s, int axis, int d) {
    WITH_KNOWN(a, axis) return wall_d(c, &s, a, d);
    return zero();
}

/* Returns the ratio of each power of D on a wall to the one before. It is 0 except on an msd wall, which continues a
 * plane wave; -4 to 0 is the range of D's eigenvalues. */
INLINE number wall_ratio(int kind, Value psi, Value d) {
    if (STEPS <= 2 || !is_msd(kind)) return broadcast(0);
    number ratio = select(dot(psi, psi) > broadcast(0), dot(psi, d) / dot(psi, psi), broadcast(0));
    return maximum(broadcast(-4), minimum(ratio, broadcast(0)));
}

/* Returns the weight w for which the two points n either side of a wall add up to 2 psi + w D psi. */
INLINE number weight_of_d(int n, number ratio) {
    const real first = n * n, second = first * (first - 1) / 12, third = second * (first - 4) / 30;
    if (HAS_MSD && n > 1) return fmadd(fmadd(broadcast(third), ratio, broadcast(second)), ratio, broadcast(first));
    return broadcast(first);
}

/* Returns the value that psi would have n points beyond the wall at offset d. */
INLINE Value ghost_value(const Call *c, const Site *s, int axis, int d, int n, Value d_on_wall) {
    Value psi = along(c, s, axis, d), image = along(c, s, axis, -d * (n - 1));
    number share = weight_of_d(n, wall_ratio(c->boundary[axis], psi, d_on_wall));
    Value rest = n == 1 ? subtract(d_on_wall, image) : add_scaled(share, d_on_wall, negated(image));
    return add_scaled(broadcast(2), psi, rest);
}
