/* The equation at one point, shared by CPU and GPU:
 *
 *     psi_t = (i + damping) G,   G = -H psi = a Lap psi + N psi + rotation Lz psi.
 *
 * N psi is add_local_term(), which local_term.py writes ahead of this file.
 * Differences are unscaled: "D" here is h^2 times the paper's.
 */

/* 2SHOC step 1, less its central term: S = D + 2 psi. Step 2 puts back those of all three points at once,
 * which saves a quarter of the arithmetic. */
INLINE Value first_step(Value below, Value above) { return add(below, above); }

INLINE Value second_difference(Value below, Value here, Value above) {
    return add_scaled(spread(-2), here, first_step(below, above));
}
INLINE Value centred_difference(const Call *c, const Site *s, int axis) {
    return second_difference(along(c, s, axis, -1), centre(c, s), along(c, s, axis, 1));
}

/* sum + strength Lz psi, from 12 h times the first derivatives. */
INLINE Value add_angular_term(const Call *c, Spot at, real strength, const Value *slope, Value sum) {
#if DIM > 1
    sum = add_scaled(spread(strength * c->first[0]) * coordinate(c, 1, at), times_i(slope[0]), sum);
    sum = add_scaled(spread(-strength * c->first[1]) * coordinate(c, 0, at), times_i(slope[1]), sum);
#endif
    return sum;
}

/* a Lap psi, to second order. */
INLINE Value central_laplacian(const Call *c, const Site *s) {
    Value sum = scaled(spread(c->second[0]), centred_difference(c, s, 0));
    EACH_AXIS(axis) if (axis) sum = add_scaled(spread(c->second[axis]), centred_difference(c, s, axis), sum);
    return sum;
}

/* ---- Walls ---- */

/* G on a wall with value psi and local term n_psi, from G and psi at the nearest interior point. */
INLINE Value wall_rule(int kind, Value psi, Value n_psi, Value inner_g, Value inner_psi) {
    if (is_msd(kind)) return scaled(dot(inner_psi, inner_g) / dot(inner_psi, inner_psi), psi);
    return kind == LAPLACIAN_ZERO ? n_psi : zero();
}

/* a Lap psi on the wall at offset d along `axis`: the boundary condition's Laplacian. */
INLINE Value wall_laplacian(const Call *c, const Site *s, int axis, int d) {
    Spot wall = moved(s->centre, axis, d);
    Value psi = along(c, s, axis, d), inner_g = zero(), slope[3];
    if (is_msd(c->boundary[axis])) {
        inner_g = add_local_term(c, potential(c, s->centre), centre(c, s), central_laplacian(c, s));
        EACH_AXIS(a) slope[a] = scaled(spread(6), subtract(along(c, s, a, 1), along(c, s, a, -1)));
        if (ROTATION) inner_g = add_angular_term(c, s->centre, c->rotation, slope, inner_g);
    }
    Value n_psi = add_local_term(c, counted_potential(c, wall, c->boundary[axis], psi), psi, zero());
    Value laplacian = subtract(wall_rule(c->boundary[axis], psi, n_psi, inner_g, centre(c, s)), n_psi);
    if (!ROTATION) return laplacian;
    /* The one-sided normal derivative is the one that keeps H Hermitian beside a zero wall. */
    EACH_AXIS(a) slope[a] = a == axis
        ? scaled(spread(12 * d), subtract(psi, centre(c, s)))
        : scaled(spread(6), subtract(diagonal(c, s, axis, d, a, 1), diagonal(c, s, axis, d, a, -1)));
    return add_angular_term(c, wall, -c->rotation, slope, laplacian);
}

/* The normal D at offset d along `axis`, from a Lap psi there less its tangential part. */
INLINE Value normal_part(const Call *c, const Site *s, int axis, int d, Value laplacian) {
    EACH_AXIS(a) if (a != axis) {
        Value tangential = second_difference(
            diagonal(c, s, axis, d, a, -1), along(c, s, axis, d), diagonal(c, s, axis, d, a, 1));
        laplacian = add_scaled(spread(-c->second[a]), tangential, laplacian);
    }
    return scaled(spread(c->unscale[axis]), laplacian);
}

/* The value beyond the wall at offset d that gives the wall its D. */
INLINE Value ghost_value(const Call *c, const Site *s, int axis, int d) {
    Value wall_d = normal_part(c, s, axis, d, wall_laplacian(c, s, axis, d));
    return add_scaled(spread(2), along(c, s, axis, d), subtract(wall_d, centre(c, s)));
}

/* ---- The schemes ---- */

RARE Value any_ghost_value(const Call *c, Site s, int axis, int d) {
    EACH_AXIS(a) if (a == axis) return ghost_value(c, &s, a, d);
    return zero();
}

INLINE Value far_psi(const Call *c, const Site *s, int axis, int d) {
    return is_wall(s->place[axis].beside[d > 0]) ? any_ghost_value(c, *s, axis, d) : along(c, s, axis, REACH * d);
}

/* 2SHOC step 1 at the neighbour d = -1 or 1. Another rank's arrives in the outer ghost layer. */
INLINE Value neighbours_step(const Call *c, const Site *s, int axis, int d) {
    if (s->place[axis].beside[d > 0] == HALO) return along(c, s, axis, REACH * d);
    return first_step(centre(c, s), far_psi(c, s, axis, d));
}

/* D along `axis` at offset d, for the schemes that store it. */
INLINE Value kept_d(const Call *c, const Site *s, int axis, int d) {
    if (SCHEME == MULTI_STORAGE) return stored_d(c, s, axis, d);
    return d ? normal_part(c, s, axis, d, stored_d(c, s, axis, d)) : centred_difference(c, s, axis);
}

/* 12 h^2 times the second derivative along `axis`, and 12 h times the first.
 * Within a hard wall D is 0, as on a dirichlet one. For the slope psi is 0 beyond it, which keeps Lz Hermitian. */
INLINE Value derivatives(const Call *c, const Site *s, int axis, Value *slope) {
    Value below = along(c, s, axis, -1), here = centre(c, s), above = along(c, s, axis, 1);
#define SPREAD_OF(low, high, if_held) subtract(unless_held(below, low, if_held), unless_held(above, high, if_held))
#define SUM_OF(low, high, if_held) add(unless_held(below, low, if_held), unless_held(above, high, if_held))
#if SCHEME == COMPACT
    /* Step 2: the paper's 14 D - (D below + D above), with D = S - 2 psi. */
    Value s_below = neighbours_step(c, s, axis, -1), s_above = neighbours_step(c, s, axis, 1);
    *slope = add_scaled(spread(8), subtract(above, below), SPREAD_OF(s_below, s_above, here));
    Value near = add_scaled(spread(16), first_step(below, above), scaled(spread(-28), here));
    return subtract(near, SUM_OF(s_below, s_above, zero()));
#elif STORES_D
    Value d_below = kept_d(c, s, axis, -1), d_above = kept_d(c, s, axis, 1);
    *slope = add_scaled(spread(6), subtract(above, below), SPREAD_OF(d_below, d_above, here));
    return add_scaled(spread(14), kept_d(c, s, axis, 0), negated(SUM_OF(d_below, d_above, zero())));
#elif SCHEME == WIDE
    Value far_below = far_psi(c, s, axis, -1), far_above = far_psi(c, s, axis, 1);
    *slope = add_scaled(spread(8), subtract(above, below), SPREAD_OF(far_below, far_above, zero()));
    Value near = add_scaled(spread(16), add(below, above), scaled(spread(-30), here));
    return subtract(near, SUM_OF(far_below, far_above, negated(here)));
#else
    *slope = scaled(spread(6), subtract(above, below));
    return scaled(spread(12), second_difference(below, here, above));
#endif
}

/* Step 2 of the single-storage form: the stored Laplacian's own stencil, and the cross terms. */
INLINE Value single_storage_laplacian(const Call *c, const Site *s) {
    Value sum = stored_d(c, s, 0, 0);
    EACH_AXIS(a) {
        Value of_d = second_difference(stored_d(c, s, a, -1), stored_d(c, s, a, 0), stored_d(c, s, a, 1));
        sum = add_scaled(spread((real)(-1.0 / 12)), of_d, sum);
        EACH_AXIS(b) if (b < a) {
            Value cross = second_difference(
                second_difference(diagonal(c, s, a, -1, b, -1), along(c, s, a, -1), diagonal(c, s, a, -1, b, 1)),
                centred_difference(c, s, b),
                second_difference(diagonal(c, s, a, 1, b, -1), along(c, s, a, 1), diagonal(c, s, a, 1, b, 1)));
            sum = add_scaled(spread(c->twelfth[a] + c->twelfth[b]), cross, sum);
        }
    }
    return sum;
}

/* a Lap psi, G, and what derivatives() gives along each axis. */
typedef struct { Value laplacian, g, curvature[3], slope[3]; } Terms;

/* The terms at the stencil's centre. The compiler drops those that a caller does not use. */
INLINE Terms interior_terms(const Call *c, const Site *s) {
    Terms t;
    EACH_AXIS(axis) {
        t.curvature[axis] = derivatives(c, s, axis, &t.slope[axis]);
        number factor = spread(c->twelfth[axis]);
        t.laplacian = axis ? add_scaled(factor, t.curvature[axis], t.laplacian) : scaled(factor, t.curvature[axis]);
    }
    if (SCHEME == SINGLE_STORAGE && !HARD_WALLS) t.laplacian = single_storage_laplacian(c, s);
    if (SCHEME == CENTRAL) t.laplacian = central_laplacian(c, s);
    t.g = add_local_term(c, potential(c, s->centre), centre(c, s), t.laplacian);
    if (ROTATION) t.g = add_angular_term(c, s->centre, c->rotation, t.slope, t.g);
    return t;
}
