/* The equation at one point, shared by CPU and GPU:
 *
 *     psi_t = (i + damping) G,   G = -H psi = a Lap psi + N psi + rotation Lz psi,
 *     N = s |psi|^2 + quintic |psi|^4 - V.
 *
 * Differences are unscaled: "D" here is h^2 times the paper's.
 */
INLINE cplx times_i(cplx z) { return make(-1, 1) * swap_parts(z); }
INLINE cplx second_difference(cplx below, cplx here, cplx above) {
    return fmadd(both(-2), here, below + above);
}
INLINE cplx centred_difference(const Site *s, int axis) {
    return second_difference(along(s, axis, -1), centre(s), along(s, axis, 1));
}

/* sum + N psi, for the value psi that lies `offset` from the centre. */
INLINE cplx add_local_term(const Problem *p, const Site *s, cplx sum, cplx psi, int64 offset) {
    cplx density = dot(psi, psi), v = potential_at(s, offset);
    cplx strength = QUINTIC ? fmadd(both(p->quintic), density, both(p->s)) : both(p->s);
    cplx n = POTENTIAL ? fmadd(strength, density, both(-1) * (POTENTIAL == 2 ? real_part(v) : v)) : strength * density;
    if (POTENTIAL == 2) sum = sum - real_part(swap_parts(v)) * times_i(psi);
    return fmadd(n, psi, sum);
}
INLINE cplx local_term(const Problem *p, const Site *s, cplx psi, int64 offset) {
    return add_local_term(p, s, both(0), psi, offset);
}

/* Lz psi from 12 h times the first derivatives, at offset d along `axis`. */
INLINE cplx angular_term(const Problem *p, const Site *s, const cplx *slope, int axis, int d) {
#if DIM > 1
    cplx x = coordinate(p, s, 0, axis == 0 ? d : 0), y = coordinate(p, s, 1, axis == 1 ? d : 0);
    return times_i(y * both(p->first[0]) * slope[0] - x * both(p->first[1]) * slope[1]);
#else
    return both(0);
#endif
}

/* a Lap psi, to second order. */
INLINE cplx central_laplacian(const Problem *p, const Site *s) {
    cplx sum = both(p->second[0]) * centred_difference(s, 0);
    EACH_AXIS(axis) if (axis) sum = fmadd(both(p->second[axis]), centred_difference(s, axis), sum);
    return sum;
}

/* ---- Walls ---- */

/* G on a wall with value psi and local term n_psi, from G and psi at the nearest interior point. */
INLINE cplx wall_rule(int kind, cplx psi, cplx n_psi, cplx inner_g, cplx inner_psi) {
    if (kind == MSD) return dot(inner_psi, inner_g) / dot(inner_psi, inner_psi) * psi;
    return kind == LAPLACIAN_ZERO ? n_psi : both(0);
}

/* a Lap psi on the wall at offset d along `axis`: the boundary condition's Laplacian. */
INLINE cplx wall_laplacian(const Problem *p, const Site *s, int axis, int d) {
    cplx psi = along(s, axis, d), inner_g = both(0), slope[3];
    if (boundary(p, axis) == MSD) {
        inner_g = add_local_term(p, s, central_laplacian(p, s), centre(s), 0);
        EACH_AXIS(a) slope[a] = both(6) * (along(s, a, 1) - along(s, a, -1));
        if (ROTATION) inner_g = fmadd(both(p->rotation), angular_term(p, s, slope, 0, 0), inner_g);
    }
    cplx n_psi = local_term(p, s, psi, d * p->stride[axis]);
    cplx laplacian = wall_rule(boundary(p, axis), psi, n_psi, inner_g, centre(s)) - n_psi;
    if (!ROTATION) return laplacian;
    /* The one-sided normal derivative is the one that keeps H Hermitian beside a zero wall. */
    EACH_AXIS(a) slope[a] = a == axis
        ? both(12 * d) * (psi - centre(s))
        : both(6) * (diagonal(s, axis, d, a, 1) - diagonal(s, axis, d, a, -1));
    return fmadd(both(-p->rotation), angular_term(p, s, slope, axis, d), laplacian);
}

/* The normal D at offset d along `axis`, from a Lap psi there less its tangential part. */
INLINE cplx normal_part(const Problem *p, const Site *s, int axis, int d, cplx laplacian) {
    EACH_AXIS(a) if (a != axis) {
        cplx tangential = second_difference(
            diagonal(s, axis, d, a, -1), along(s, axis, d), diagonal(s, axis, d, a, 1));
        laplacian = fmadd(both(-p->second[a]), tangential, laplacian);
    }
    return both(p->unscale[axis]) * laplacian;
}
INLINE cplx wall_difference(const Problem *p, const Site *s, int axis, int d) {
    return normal_part(p, s, axis, d, wall_laplacian(p, s, axis, d));
}

/* ---- The schemes ---- */

/* 2SHOC step 1: D along `axis` at the neighbour d = -1 or 1. */
INLINE cplx neighbour_d(const Problem *p, const Site *s, int axis, int d) {
    if (SCHEME == MULTI_STORAGE) return stored_d(p, s, axis, d);
    if (SCHEME == SINGLE_STORAGE) return normal_part(p, s, axis, d, stored_d(p, s, axis, d));
    int beside = s->place[axis].beside[d > 0];
    if (is_wall(beside)) return wall_difference(p, s, axis, d);
    if (beside == HALO) return along(s, axis, 2 * d); /* the outer ghost plane receives D */
    return second_difference(centre(s), along(s, axis, d), along(s, axis, 2 * d));
}

/* psi at offset 2 d. Beyond a wall, it is the ghost value that gives the wall its D. */
INLINE cplx far_psi(const Problem *p, const Site *s, int axis, int d) {
    if (!is_wall(s->place[axis].beside[d > 0])) return along(s, axis, 2 * d);
    return fmadd(both(2), along(s, axis, d), wall_difference(p, s, axis, d) - centre(s));
}

/* 12 h^2 times the second derivative along `axis`, and 12 h times the first. */
INLINE cplx derivatives(const Problem *p, const Site *s, int axis, cplx *slope) {
    cplx below = along(s, axis, -1), above = along(s, axis, 1);
    if (SCHEME == CENTRAL) {
        *slope = both(6) * (above - below);
        return both(12) * centred_difference(s, axis);
    }
    /* Only along x does D pass between ranks. Along y and z both 2SHOC steps happen in this
     * kernel's registers, so they are multiplied out: five operations in place of nine. */
    if (SCHEME == WIDE || (SCHEME == COMPACT && axis > 0)) {
        cplx far_below = far_psi(p, s, axis, -1), far_above = far_psi(p, s, axis, 1);
        *slope = fmadd(both(8), above - below, far_below - far_above);
        return fmadd(both(16), below + above, both(-30) * centre(s) - (far_below + far_above));
    }
    /* 2SHOC step 2 */
    cplx d_below = neighbour_d(p, s, axis, -1), d_above = neighbour_d(p, s, axis, 1);
    cplx d_here = SCHEME == MULTI_STORAGE ? stored_d(p, s, axis, 0) : centred_difference(s, axis);
    *slope = fmadd(both(6), above - below, d_below - d_above);
    return fmadd(both(14), d_here, both(-1) * (d_below + d_above));
}

/* Step 2 of the single-storage form: the stored Laplacian's own stencil, and the cross terms. */
INLINE cplx single_storage_laplacian(const Problem *p, const Site *s) {
    cplx sum = stored_d(p, s, 0, 0);
    EACH_AXIS(a) {
        cplx of_d = second_difference(stored_d(p, s, a, -1), stored_d(p, s, a, 0), stored_d(p, s, a, 1));
        sum = fmadd(both((real)(-1.0 / 12)), of_d, sum);
        EACH_AXIS(b) if (b < a) {
            cplx cross = second_difference(
                second_difference(diagonal(s, a, -1, b, -1), along(s, a, -1), diagonal(s, a, -1, b, 1)),
                centred_difference(s, b),
                second_difference(diagonal(s, a, 1, b, -1), along(s, a, 1), diagonal(s, a, 1, b, 1)));
            sum = fmadd(both(p->twelfth[a] + p->twelfth[b]), cross, sum);
        }
    }
    return sum;
}

typedef struct { cplx laplacian, angular, g; } Terms; /* a Lap psi, Lz psi and G */

/* The terms at the stencil's centre. The compiler drops those that a caller does not use. */
INLINE Terms interior_terms(const Problem *p, const Site *s) {
    Terms t;
    cplx slope[3];
    t.laplacian = both(p->twelfth[LAST]) * derivatives(p, s, LAST, &slope[LAST]);
    UNROLL for (int axis = LAST - 1; axis >= 0; --axis) /* x has the longest chain, so it comes last */
        t.laplacian = fmadd(both(p->twelfth[axis]), derivatives(p, s, axis, &slope[axis]), t.laplacian);
    if (SCHEME == SINGLE_STORAGE) t.laplacian = single_storage_laplacian(p, s);
    if (SCHEME == CENTRAL) t.laplacian = central_laplacian(p, s);
    t.angular = angular_term(p, s, slope, 0, 0);
    t.g = add_local_term(p, s, t.laplacian, centre(s), 0);
    if (ROTATION) t.g = fmadd(both(p->rotation), t.angular, t.g);
    return t;
}
