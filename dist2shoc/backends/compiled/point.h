/* The equation at one point, shared by CPU and GPU:
 *
 *     psi_t = (i + damping) G,   G = -H psi = a Lap psi + N psi + rotation Lz psi - A p psi.
 *
 * N psi is add_local_term(), which local_term.py writes ahead of this file.
 */

INLINE Value far_psi(const Call *c, const Site *s, int axis, int d) {
    if (!is_wall(s->place[axis].beside[d > 0])) return along(c, s, axis, REACH * d);
    return ghost_value(c, s, axis, d, 1, any_wall_d(c, *s, axis, d));
}

/* 2SHOC step 1 at the neighbour d = -1 or 1. */
INLINE Value neighbours_step(const Call *c, const Site *s, int axis, int d) {
    if (s->place[axis].beside[d > 0] == HALO) return face_value(c, s, axis, d > 0, 1, 0);
    return first_step(centre(c, s), far_psi(c, s, axis, d));
}

/* D along `axis` at offset d, for the schemes that store it. */
INLINE Value kept_d(const Call *c, const Site *s, int axis, int d) {
    if (SCHEME == MULTI_STORAGE) return stored_d(c, s, axis, d);
    return d ? normal_part(c, s, axis, d, stored_d(c, s, axis, d)) : centred_difference(c, s, axis);
}

/* Along one axis: DENOMINATOR h^2 times the second derivative, 12 h times the first, and -(-D)^STEPS psi. */
typedef struct { Value curvature, slope, finest; } Derivatives;

#if STEPS > 2
INLINE Derivatives derivatives(const Call *c, const Site *s, int axis) {
    Carries found = carries(c, s, axis);
    Value slope = scaled(broadcast((real)(6 / DENOMINATOR)), subtract(found.from[1].moment, found.from[0].moment));
    Derivatives d = {add(found.from[0].sum, found.from[1].sum), slope, found.finest};
    return d;
}
#else
/* Within a hard wall D is 0, as on a dirichlet one. For the slope psi is 0 beyond it, which keeps Lz Hermitian. */
INLINE Derivatives derivatives(const Call *c, const Site *s, int axis) {
    Value below = along(c, s, axis, -1), here = centre(c, s), above = along(c, s, axis, 1);
    Derivatives d;
#define SPREAD_OF(low, high, if_held) subtract(unless_held(below, low, if_held), unless_held(above, high, if_held))
#define SUM_OF(low, high, if_held) add(unless_held(below, low, if_held), unless_held(above, high, if_held))
#if SCHEME == COMPACT
    /* Step 2: the paper's 14 D - (D below + D above), with D = S - 2 psi. */
    Value s_below = neighbours_step(c, s, axis, -1), s_above = neighbours_step(c, s, axis, 1);
    d.slope = add_scaled(broadcast(8), subtract(above, below), SPREAD_OF(s_below, s_above, here));
    Value near = add_scaled(broadcast(16), first_step(below, above), scaled(broadcast(-28), here));
    d.curvature = subtract(near, SUM_OF(s_below, s_above, zero()));
#elif STORES_D
    Value d_below = kept_d(c, s, axis, -1), d_above = kept_d(c, s, axis, 1);
    d.slope = add_scaled(broadcast(6), subtract(above, below), SPREAD_OF(d_below, d_above, here));
    d.curvature = add_scaled(broadcast(14), kept_d(c, s, axis, 0), negated(SUM_OF(d_below, d_above, zero())));
#elif SCHEME == WIDE
    Value far_below = far_psi(c, s, axis, -1), far_above = far_psi(c, s, axis, 1);
    d.slope = add_scaled(broadcast(8), subtract(above, below), SPREAD_OF(far_below, far_above, zero()));
    Value near = add_scaled(broadcast(16), add(below, above), scaled(broadcast(-30), here));
    d.curvature = subtract(near, SUM_OF(far_below, far_above, negated(here)));
#else
    d.slope = scaled(broadcast(6), subtract(above, below));
    d.curvature = scaled(broadcast(12), second_difference(below, here, above));
#endif
    Value plain = second_difference(below, here, above);
    d.finest = STEPS == 1 ? plain : add_scaled(broadcast(-12), plain, d.curvature);
    return d;
}
#endif

/* Step 2 of the single-storage form: the stored Laplacian's own stencil, and the cross terms. */
INLINE Value single_storage_laplacian(const Call *c, const Site *s) {
    Value sum = stored_d(c, s, 0, 0);
    EACH_AXIS(a) {
        Value of_d = second_difference(stored_d(c, s, a, -1), stored_d(c, s, a, 0), stored_d(c, s, a, 1));
        sum = add_scaled(broadcast((real)(-1.0 / 12)), of_d, sum);
        EACH_AXIS(b) if (b < a) {
            Value cross = second_difference(
                second_difference(diagonal(c, s, a, -1, b, -1), along(c, s, a, -1), diagonal(c, s, a, -1, b, 1)),
                centred_difference(c, s, b),
                second_difference(diagonal(c, s, a, 1, b, -1), along(c, s, a, 1), diagonal(c, s, a, 1, b, 1)));
            sum = add_scaled(broadcast(OWN(s->centre, scale[a]) + OWN(s->centre, scale[b])), cross, sum);
        }
    }
    return sum;
}

/* a Lap psi, -A p psi, G, and 12 h times the first derivative along each axis. */
typedef struct { Value laplacian, coupled, g, slope[3]; } Terms;

/* The terms at the stencil's centre. The compiler drops those that a caller does not use. */
INLINE Terms interior_terms(const Call *c, const Site *s, Value pushed) {
    Terms t;
    EACH_AXIS(axis) {
        Derivatives d = derivatives(c, s, axis);
        number factor = broadcast(OWN(s->centre, scale[axis]));
        t.laplacian = axis ? add_scaled(factor, d.curvature, t.laplacian) : scaled(factor, d.curvature);
        t.slope[axis] = d.slope;
    }
    if (STEPS > 2) { /* a point that a moving wall has just left takes one stage to open */
        t.laplacian = unless_held(centre(c, s), t.laplacian, zero());
        EACH_AXIS(axis) t.slope[axis] = unless_held(centre(c, s), t.slope[axis], zero());
    }
    if (SCHEME == SINGLE_STORAGE && !HARD_WALLS) t.laplacian = single_storage_laplacian(c, s);
    if (SCHEME == CENTRAL) t.laplacian = central_laplacian(c, s);
    if (STORED_DERIVATIVES) t.laplacian = value_at(&c->stored.laplacian, s->centre);
    t.g = add_local_term(c, s->centre, potential(c, s->centre), centre(c, s), pushed, t.laplacian);
    if (ROTATION) t.g = add_angular_term(c, s->centre, c->rotation, t.slope, t.g);
    t.coupled = zero();
    EACH_AXIS(axis) EACH_COMPONENT(other) if (is_coupled(s, axis, other)) {
        const Site there = of_component(s, other);
        Value slope = other == s->centre.component ? t.slope[axis] : derivatives(c, &there, axis).slope;
        if (STEPS > 2) slope = unless_held(centre(c, &there), slope, zero());
        t.coupled = add_coupling(c, s->centre, axis, other, slope, t.coupled);
    }
    if (SPIN_ORBIT) t.g = add(t.g, t.coupled);
    return t;
}
