/* The right-hand side at one point, shared by CPU and GPU:
 *
 *     psi_t = (i + damping) G,   G = -H psi = a Lap psi + N psi + rotation Lz psi - A p psi.
 *
 * N psi is add_local_term(), which local_term.py writes ahead of this file.
 */

/* Returns psi_t / i, given G. */
INLINE Value damped(const Call *c, GridPoint at, Value g) {
    return DAMPING ? add_scaled(broadcast(-COEFFICIENT(at, damping)), times_i(g), g) : g;
}

/* Returns psi at the far end of the stencil on side d = -1 or 1, or the ghost value if that lies beyond a wall. */
INLINE Value far_psi(const Call *c, const Site *s, int axis, int d) {
    if (!is_wall(s->place[axis].beside[d > 0])) return along(c, s, axis, REACH * d);
    return ghost_value(c, s, axis, d, 1, any_wall_d(c, *s, axis, d));
}

/* Returns 2SHOC's first step at the neighbour d = -1 or 1: computed here, or as another rank sent it. */
INLINE Value neighbours_step(const Call *c, const Site *s, int axis, int d) {
    if (s->place[axis].beside[d > 0] == HALO) return face_value(c, s, axis, d > 0, 1, 0);
    return first_step(centre(c, s), far_psi(c, s, axis, d));
}

/* Returns D along `axis` at offset d, for the schemes that store it. */
INLINE Value stored_difference(const Call *c, const Site *s, int axis, int d) {
    if (SCHEME == MULTI_STORAGE) return stored_d(c, s, axis, d);
    return d ? normal_part(c, s, axis, d, stored_d(c, s, axis, d)) : second_difference_along(c, s, axis);
}

/* Along one axis: DENOMINATOR h^2 psi'', 12 h psi', and the highest difference, -(-D)^STEPS psi. */
typedef struct { Value second_derivative, first_derivative, highest_difference; } Derivatives;

#if STEPS > 2
INLINE Derivatives derivatives(const Call *c, const Site *s, int axis) {
    PartialSums sums = partial_sums(c, s, axis);
    Value moments = subtract(sums.from[1].moment, sums.from[0].moment);
    Value first_derivative = scaled(broadcast((real)(6 / DENOMINATOR)), moments);
    Derivatives d = {add(sums.from[0].sum, sums.from[1].sum), first_derivative, sums.highest_difference};
    return d;
}
#else
/* Within a hard wall D is 0, as on a dirichlet one. The first derivative takes psi as 0 there: Lz stays Hermitian. */
INLINE Derivatives derivatives(const Call *c, const Site *s, int axis) {
    Value below = along(c, s, axis, -1), here = centre(c, s), above = along(c, s, axis, 1);
    Derivatives d;
/* These combine a value at each neighbour, with `in_wall` in place of one within a hard wall. */
#define DIFFERENCE_OF(low, high, in_wall) \
    subtract(unless_in_wall(below, low, in_wall), unless_in_wall(above, high, in_wall))
#define SUM_OF(low, high, in_wall) add(unless_in_wall(below, low, in_wall), unless_in_wall(above, high, in_wall))
#if SCHEME == COMPACT
    /* Step 2: the paper's 14 D - (D below + D above), with D = S - 2 psi. */
    Value s_below = neighbours_step(c, s, axis, -1), s_above = neighbours_step(c, s, axis, 1);
    d.first_derivative = add_scaled(broadcast(8), subtract(above, below), DIFFERENCE_OF(s_below, s_above, here));
    Value near = add_scaled(broadcast(16), first_step(below, above), scaled(broadcast(-28), here));
    d.second_derivative = subtract(near, SUM_OF(s_below, s_above, zero()));
#elif STORES_D
    Value d_below = stored_difference(c, s, axis, -1), d_above = stored_difference(c, s, axis, 1);
    d.first_derivative = add_scaled(broadcast(6), subtract(above, below), DIFFERENCE_OF(d_below, d_above, here));
    Value d_here = stored_difference(c, s, axis, 0);
    d.second_derivative = add_scaled(broadcast(14), d_here, negated(SUM_OF(d_below, d_above, zero())));
#elif SCHEME == WIDE
    Value far_below = far_psi(c, s, axis, -1), far_above = far_psi(c, s, axis, 1);
    d.first_derivative = add_scaled(broadcast(8), subtract(above, below), DIFFERENCE_OF(far_below, far_above, zero()));
    Value near = add_scaled(broadcast(16), add(below, above), scaled(broadcast(-30), here));
    d.second_derivative = subtract(near, SUM_OF(far_below, far_above, negated(here)));
#else
    d.first_derivative = scaled(broadcast(6), subtract(above, below));
    d.second_derivative = scaled(broadcast(12), second_difference(below, here, above));
#endif
    Value d_psi = second_difference(below, here, above);
    d.highest_difference = STEPS == 1 ? d_psi : add_scaled(broadcast(-12), d_psi, d.second_derivative);
    return d;
}
#endif

/* Returns a Lap psi by step 2 of the single-storage form: the stored Laplacian's own stencil, and the cross terms. */
INLINE Value single_storage_laplacian(const Call *c, const Site *s) {
    Value sum = stored_d(c, s, 0, 0);
    EACH_AXIS(a) {
        Value d_laplacian = second_difference(stored_d(c, s, a, -1), stored_d(c, s, a, 0), stored_d(c, s, a, 1));
        sum = add_scaled(broadcast((real)(-1.0 / 12)), d_laplacian, sum);
        EACH_AXIS(b) if (b < a) {
            Value cross = second_difference(
                second_difference(diagonal(c, s, a, -1, b, -1), along(c, s, a, -1), diagonal(c, s, a, -1, b, 1)),
                second_difference_along(c, s, b),
                second_difference(diagonal(c, s, a, 1, b, -1), along(c, s, a, 1), diagonal(c, s, a, 1, b, 1)));
            const real weight = COEFFICIENT(s->centre, second_scale[a]) + COEFFICIENT(s->centre, second_scale[b]);
            sum = add_scaled(broadcast(weight), cross, sum);
        }
    }
    return sum;
}

/* a Lap psi, -A p psi, G, and 12 h times the first derivative along each axis. */
typedef struct { Value laplacian, spin_orbit, g, first_derivative[3]; } Terms;

/* Returns the terms at the stencil's centre. The compiler drops those that a caller does not use. */
INLINE Terms interior_terms(const Call *c, const Site *s, Value local_force) {
    Terms t;
    EACH_AXIS(axis) {
        Derivatives d = derivatives(c, s, axis);
        number factor = broadcast(COEFFICIENT(s->centre, second_scale[axis]));
        t.laplacian = axis ? add_scaled(factor, d.second_derivative, t.laplacian) : scaled(factor, d.second_derivative);
        t.first_derivative[axis] = d.first_derivative;
    }
    if (STEPS > 2) { /* a point that a moving wall has just left keeps its mark, and no derivatives, for one stage */
        t.laplacian = unless_in_wall(centre(c, s), t.laplacian, zero());
        EACH_AXIS(axis) t.first_derivative[axis] = unless_in_wall(centre(c, s), t.first_derivative[axis], zero());
    }
    if (SCHEME == SINGLE_STORAGE && !HARD_WALLS) t.laplacian = single_storage_laplacian(c, s);
    if (SCHEME == CENTRAL) t.laplacian = central_laplacian(c, s);
    if (STORED_DERIVATIVES) t.laplacian = value_at(&c->stored.laplacian, s->centre);
    t.g = add_local_term(c, s->centre, potential(c, s->centre), centre(c, s), local_force, t.laplacian);
    if (ROTATION) t.g = add_angular_term(c, s->centre, c->rotation, t.first_derivative, t.g);
    t.spin_orbit = zero();
    EACH_AXIS(axis) EACH_COMPONENT(other) if (is_coupled(s, axis, other)) {
        const Site other_site = of_component(s, other);
        Value first_derivative = other == s->centre.component ? t.first_derivative[axis]
                                                              : derivatives(c, &other_site, axis).first_derivative;
        if (STEPS > 2) first_derivative = unless_in_wall(centre(c, &other_site), first_derivative, zero());
        t.spin_orbit = add_spin_orbit(c, s->centre, axis, other, first_derivative, t.spin_orbit);
    }
    if (SPIN_ORBIT) t.g = add(t.g, t.spin_orbit);
    return t;
}
