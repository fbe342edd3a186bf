/* Leapfrog at one point: the kick of the kinetic term, and the local terms that follow it.
 * timestepping/leapfrog.py describes the method. */

/* ---- The kick ---- */

/* Returns a Lap psi. At fourth order it regroups step 2 of 2SHOC, which saves a sixth of the arithmetic. */
INLINE Value kinetic_term(const Call *c, const Site *s) {
#if SCHEME == COMPACT && STEPS == 2
    real central_weight = 0;
    EACH_AXIS(axis) central_weight -= 28 * COEFFICIENT(s->centre, second_scale[axis]);
    Value sum = scaled(broadcast(central_weight), centre(c, s));
    EACH_AXIS(axis) {
        const Value below = along(c, s, axis, -1), above = along(c, s, axis, 1);
        const Value steps = add(unless_in_wall(below, neighbours_step(c, s, axis, -1), zero()),
                                unless_in_wall(above, neighbours_step(c, s, axis, 1), zero()));
        const Value outer = add_scaled(broadcast(16), first_step(below, above), negated(steps));
        sum = add_scaled(broadcast(COEFFICIENT(s->centre, second_scale[axis])), outer, sum);
    }
    return sum;
#else
    return interior_terms(c, s, zero()).laplacian;
#endif
}

/* Returns psi after a kick. With psi = q + i p, the kinetic term gives q_t = -a Lap p and p_t = a Lap q. A kick takes
 * one of these, so the compiler drops half of the complex stencil. `kind` is OPEN, or DIRICHLET on a wall. */
INLINE Value kicked(const Call *c, const Site *s, int kind, bool is_imaginary) {
    if (kind != OPEN) return value_at(&c->stage.start, site_point(s));
    const Value before = centre(c, s), laplacian = kinetic_term(c, s);
    const number weight = broadcast(c->stage.weight);
    Value psi = before;
    /* Adding zero clears a minus zero, which would mark a hard wall, or tell where the step was last closed. */
    if (is_imaginary) {
        psi.part[IM] = fmadd(weight, laplacian.part[RE], psi.part[IM]) + 0;
    } else {
        const number closed = fmadd(broadcast(-c->stage.closing_weight), laplacian.part[IM], psi.part[RE]);
        psi.part[RE] = fmadd(-weight, laplacian.part[IM], closed) + 0;
    }
    return unless_in_wall(before, psi, before);
}

/* Returns all components after a kick, at a point off the walls. */
INLINE State kicked_state(const Call *c, Site *s, bool is_imaginary) {
    State state;
    EACH_COMPONENT(n) s->centre.component = n, state.component[n] = kicked(c, s, OPEN, is_imaginary);
    return state;
}

/* ---- The local terms ---- */

/* Returns exp(i angle) z. The stability bound keeps the angle below 1. The last term of each series is set for the
 * density's sake, which then falls by only angle^10 / 88000. The phase errs by angle^5 / 1920, far less than a step. */
INLINE Value rotated(Value z, number angle) {
    const number square = angle * angle;
    const number sine = fmadd(square * angle, fmadd(square, broadcast(1.0f / 128), broadcast((real)(-1.0 / 6))), angle);
    number cosine = fmadd(square, broadcast((real)(-1.0 / 1152)), broadcast((real)(1.0 / 24)));
    cosine = square * fmadd(square, cosine, broadcast(-0.5f)); /* less 1, so that its rounding does not drift the norm */
    const number re = z.part[RE], im = z.part[IM];
    return from_parts(fmadd(cosine, re, fmadd(-sine, im, re)), fmadd(cosine, im, fmadd(sine, re, im)));
}

/* Returns psi after the time dt under the gain or loss Im V. The stability bound keeps the exponent below 1/2. */
INLINE State after_gain(const Call *c, GridPoint at, State psi, real dt) {
    const real terms[] = {1.0 / 720, 1.0 / 120, 1.0 / 24, 1.0 / 6, 1.0 / 2, 1}; /* of (exp(x) - 1) / x */
    EACH_COMPONENT(n) if (COMPLEX_POTENTIAL) {
        at.component = n;
        const number exponent = finite_potential(c, at).part[IM] * dt;
        number sum = broadcast((real)(1.0 / 5040));
        UNROLL for (int term = 0; term < 6; ++term) sum = fmadd(sum, exponent, broadcast(terms[term]));
        psi.component[n] = add_scaled(sum * exponent, psi.component[n], psi.component[n]);
    }
    return psi;
}

/* Returns psi after the time dt under Re V and, if `with_nonlinear`, under terms that keep each density. */
INLINE State after_turn(const Call *c, GridPoint at, State psi, real dt, bool with_nonlinear) {
    const State local_force = force(c, at, psi);
    EACH_COMPONENT(n) {
        at.component = n;
        const Value z = psi.component[n];
        const number v = finite_potential(c, at).part[RE];
        number rate = with_nonlinear ? fmadd(strength_at(c, at, dot(z, z)), dot(z, z), -v) : -v;
        if (with_nonlinear && HAS_TERMS) rate -= frequency_of(z, local_force.component[n]);
        psi.component[n] = rotated(z, rate * dt);
    }
    return psi;
}

#define MAX_ITERATIONS 60 /* at the stability bound each halves the error */
#define CONVERGED ((real)(SINGLE ? 2e-13 : 8e-31)) /* a squared relative change of four roundings */

/* Returns psi after the time dt under all local terms but V, by the implicit midpoint rule, which is symmetric in time
 * and keeps the norm. Where the terms ignore a common phase, that phase is turned exactly, and only the rest is solved. */
INLINE State after_midpoint_rule(const Call *c, GridPoint at, State psi, real dt) {
    State middle = psi;
    number common_rate = broadcast(0);
    Test goes_on = broadcast(1) > broadcast(0); /* by lane, so that no point's result depends on its neighbours' */
    for (int iteration = 0; iteration < MAX_ITERATIONS && any_true(goes_on); ++iteration) {
        State g = force(c, at, middle);
        number density = broadcast(0), rate = broadcast(0), change = broadcast(0);
        EACH_COMPONENT(n) {
            at.component = n;
            const Value z = middle.component[n];
            g.component[n] = add_scaled(strength_at(c, at, dot(z, z)) * dot(z, z), z, negated(g.component[n]));
            density += dot(z, z), rate += dot(z, g.component[n]);
        }
        rate = CONSERVES_NORM ? select(density > broadcast(0), rate / density, broadcast(0)) : broadcast(0);
        EACH_COMPONENT(n) {
            const Value z = middle.component[n], rest = add_scaled(-rate, z, g.component[n]);
            const Value next = add_scaled(broadcast(dt / 2), times_i(rest), psi.component[n]);
            change += dot(subtract(next, z), subtract(next, z));
            middle.component[n] = select_value(goes_on, next, z);
        }
        common_rate = select(goes_on, rate, common_rate);
        goes_on &= change > CONVERGED * density;
    }
    EACH_COMPONENT(n) {
        const Value end = add(middle.component[n], subtract(middle.component[n], psi.component[n]));
        psi.component[n] = rotated(end, common_rate * dt);
    }
    return psi;
}

/* Returns psi after the time dt under all terms that take no derivative, by a symmetric splitting. */
INLINE State after_local_terms(const Call *c, GridPoint at, State psi, real dt) {
    psi = after_gain(c, at, psi, dt / 2);
    if (CONSERVES_EACH_NORM) {
        psi = after_turn(c, at, psi, dt, true);
    } else {
        psi = after_midpoint_rule(c, at, after_turn(c, at, psi, dt / 2, false), dt);
        psi = after_turn(c, at, psi, dt / 2, false);
    }
    return after_gain(c, at, psi, dt / 2);
}
