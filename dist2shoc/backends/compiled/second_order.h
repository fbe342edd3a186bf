/* Second differences, and those that the walls of the box impose. "D" here is h^2 times the paper's. */

/* 2SHOC step 1, less its central term: S = D + 2 psi. Step 2 puts back those of all three points at once,
 * which saves a quarter of the arithmetic. */
INLINE Value first_step(Value below, Value above) { return add(below, above); }

INLINE Value second_difference(Value below, Value here, Value above) {
    return add_scaled(broadcast(-2), here, first_step(below, above));
}
INLINE Value centred_difference(const Call *c, const Site *s, int axis) {
    return second_difference(along(c, s, axis, -1), centre(c, s), along(c, s, axis, 1));
}

/* sum + strength Lz psi, from 12 h times the first derivatives. */
INLINE Value add_angular_term(const Call *c, GridPoint at, real strength, const Value *slope, Value sum) {
#if DIM > 1
    sum = add_scaled(broadcast(strength * c->first[0]) * coordinate(c, 1, at), times_i(slope[0]), sum);
    sum = add_scaled(broadcast(-strength * c->first[1]) * coordinate(c, 0, at), times_i(slope[1]), sum);
#endif
    return sum;
}

/* The site's component of the force, at a point that lies so far from its centre. */
INLINE Value pushed_at(const Call *c, const Site *s, GridPoint at, int64 offset) {
    return HAS_TERMS ? pick(force(c, at, state_at(c, s, offset)), s->centre.component) : zero();
}

/* sum - (A p psi), for another component's share along one axis, from 12 h times its slope. */
INLINE bool is_coupled(const Site *s, int axis, int other) { return COUPLED(axis, other) >> s->centre.component & 1; }
INLINE Value add_coupling(const Call *c, GridPoint at, int axis, int other, Value slope, Value sum) {
    sum = add_scaled(broadcast(OWN(at, coupling[axis][other][RE])), times_i(slope), sum);
    return add_scaled(broadcast(-OWN(at, coupling[axis][other][IM])), slope, sum);
}

/* a Lap psi, to second order. */
INLINE Value central_laplacian(const Call *c, const Site *s) {
    Value sum = scaled(broadcast(OWN(s->centre, second[0])), centred_difference(c, s, 0));
    EACH_AXIS(axis) if (axis)
        sum = add_scaled(broadcast(OWN(s->centre, second[axis])), centred_difference(c, s, axis), sum);
    return sum;
}

/* ---- Walls ---- */

/* G on a wall with value psi and local term n_psi, from G and psi at the nearest interior point. */
INLINE Value wall_rule(int kind, Value psi, Value n_psi, Value inner_g, Value inner_psi) {
    if (is_msd(kind)) return scaled(dot(inner_psi, inner_g) / dot(inner_psi, inner_psi), psi);
    return kind == LAPLACIAN_ZERO ? n_psi : zero();
}

/* 12 h times the derivative along `other`, on the wall at offset d along `axis`.
 * The one-sided normal derivative keeps H Hermitian beside a zero wall. In carries.h the slope holds that part. */
INLINE Value wall_slope(const Call *c, const Site *s, int axis, int d, int other) {
    if (other == axis) return scaled(broadcast(STEPS > 2 ? 0 : 12 * d), subtract(along(c, s, axis, d), centre(c, s)));
    return scaled(broadcast(6), subtract(diagonal(c, s, axis, d, other, 1), diagonal(c, s, axis, d, other, -1)));
}

/* a Lap psi on the wall at offset d along `axis`: the boundary condition's Laplacian. */
INLINE Value wall_laplacian(const Call *c, const Site *s, int axis, int d) {
    GridPoint wall = moved(s->centre, axis, d);
    Value psi = along(c, s, axis, d), inner_g = zero(), slope[3];
    if (is_msd(c->boundary[axis])) {
        inner_g = add_local_term(c, s->centre, potential(c, s->centre), centre(c, s), pushed_at(c, s, s->centre, 0),
                                 central_laplacian(c, s));
        EACH_AXIS(a) slope[a] = scaled(broadcast(6), subtract(along(c, s, a, 1), along(c, s, a, -1)));
        if (ROTATION) inner_g = add_angular_term(c, s->centre, c->rotation, slope, inner_g);
    }
    Value v = counted_potential(c, wall, c->boundary[axis], psi);
    Value n_psi = add_local_term(c, wall, v, psi, pushed_at(c, s, wall, step(s, axis, d)), zero());
    Value laplacian = subtract(wall_rule(c->boundary[axis], psi, n_psi, inner_g, centre(c, s)), n_psi);
    EACH_AXIS(a) EACH_COMPONENT(other) if (is_coupled(s, a, other)) {
        const Site there = of_component(s, other);
        laplacian = add_coupling(c, wall, a, other, negated(wall_slope(c, &there, axis, d, a)), laplacian);
    }
    if (!ROTATION) return laplacian;
    EACH_AXIS(a) slope[a] = wall_slope(c, s, axis, d, a);
    return add_angular_term(c, wall, -c->rotation, slope, laplacian);
}

/* The normal D at offset d along `axis`, from a Lap psi there less its tangential part. */
INLINE Value normal_part(const Call *c, const Site *s, int axis, int d, Value laplacian) {
    EACH_AXIS(a) if (a != axis) {
        Value tangential = second_difference(
            diagonal(c, s, axis, d, a, -1), along(c, s, axis, d), diagonal(c, s, axis, d, a, 1));
        laplacian = add_scaled(broadcast(-OWN(s->centre, second[a])), tangential, laplacian);
    }
    return scaled(broadcast(OWN(s->centre, unscale[axis])), laplacian);
}

INLINE Value wall_d(const Call *c, const Site *s, int axis, int d) {
    return normal_part(c, s, axis, d, wall_laplacian(c, s, axis, d));
}
RARE Value any_wall_d(const Call *c, Site s, int axis, int d) {
    WITH_KNOWN(a, axis) return wall_d(c, &s, a, d);
    return zero();
}

/* How each power of D on a wall follows from the last. They vanish, except on an msd wall, which carries a wave on. */
INLINE number wall_ratio(int kind, Value psi, Value d) {
    if (STEPS <= 2 || !is_msd(kind)) return broadcast(0);
    number ratio = select(dot(psi, psi) > broadcast(0), dot(psi, d) / dot(psi, psi), broadcast(0));
    return maximum(broadcast(-4), minimum(ratio, broadcast(0)));
}

/* The two points n either side of a wall add up to 2 psi, and this multiple of its D. */
INLINE number share_of_d(int n, number ratio) {
    const real first = n * n, second = first * (first - 1) / 12, third = second * (first - 4) / 30;
    return HAS_MSD && n > 1 ? fmadd(fmadd(broadcast(third), ratio, broadcast(second)), ratio, broadcast(first)) : broadcast(first);
}

/* The value n points beyond the wall at offset d. */
INLINE Value ghost_value(const Call *c, const Site *s, int axis, int d, int n, Value d_on_wall) {
    Value psi = along(c, s, axis, d), image = along(c, s, axis, -d * (n - 1));
    number share = share_of_d(n, wall_ratio(c->boundary[axis], psi, d_on_wall));
    Value rest = n == 1 ? subtract(d_on_wall, image) : add_scaled(share, d_on_wall, negated(image));
    return add_scaled(broadcast(2), psi, rest);
}
