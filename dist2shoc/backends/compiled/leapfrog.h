/* One leapfrog stage at a site. With psi = q + i p, the kinetic term gives q_t = -a Lap p and p_t = a Lap q. A stage
 * takes one of these, so the compiler drops half of the complex stencil. The local terms follow in the same pass. */
#if LEAPFROG

/* Returns z after exp(i angle). The stability bound keeps the angle below 1. At 0.1 the series is exact to rounding,
 * and at 1 it errs by 3e-6, always toward a smaller density. */
INLINE Value rotated(Value z, number angle) {
    const number square = angle * angle;
    number sine = fmadd(square, broadcast((real)(-1.0 / 5040)), broadcast((real)(1.0 / 120)));
    sine = fmadd(square, sine, broadcast((real)(-1.0 / 6)));
    sine = fmadd(square * angle, sine, angle);
    number cosine = fmadd(square, broadcast((real)(1.0 / 40320)), broadcast((real)(-1.0 / 720)));
    cosine = fmadd(square, fmadd(square, cosine, broadcast((real)(1.0 / 24))), broadcast((real)-0.5));
    /* Less 1, so that its rounding does not drift the norm. */
    return add(z, add_scaled(sine, times_i(z), scaled(square * cosine, z)));
}

/* Returns exp(x) - 1. The stability bound keeps |x| below 1/2. */
INLINE number small_expm1(number x) {
    number sum = broadcast((real)(1.0 / 5040));
    const real terms[] = {1.0 / 720, 1.0 / 120, 1.0 / 24, 1.0 / 6, 1.0 / 2, 1};
    UNROLL for (int n = 0; n < 6; ++n) sum = fmadd(sum, x, broadcast(terms[n]));
    return sum * x;
}

/* Returns psi after the time dt under V, s and quintic. Gain or loss acts for half of it on each side of the turn. */
INLINE Value after_local_terms(const Call *c, GridPoint at, Value psi, real dt) {
    const Value v = potential(c, at);
    const number growth = COMPLEX_POTENTIAL ? small_expm1(v.part[IM] * (dt / 2)) : broadcast(0);
    if (COMPLEX_POTENTIAL) psi = add_scaled(growth, psi, psi);
    const number density = dot(psi, psi);
    number strength = broadcast(COEFFICIENT(at, s));
    if (QUINTIC) strength = fmadd(broadcast(COEFFICIENT(at, quintic)), density, strength);
    psi = rotated(psi, fmadd(strength, density, -v.part[RE]) * dt);
    if (COMPLEX_POTENTIAL) psi = add_scaled(growth, psi, psi);
    return HARD_WALLS ? zero_if_in_wall(v, add(psi, zero())) : psi;
}

/* Returns the stage's result at a site. `kind` is OPEN, or DIRICHLET on a wall; `is_imaginary` says which part the
 * kinetic term changes. */
INLINE Value leapfrog_stage_value(const Call *c, const Site *s, int kind, bool is_imaginary) {
    if (kind != OPEN) return value_at(&c->stage.start, site_point(s));
    const Value before = centre(c, s), laplacian = interior_terms(c, s, zero()).laplacian;
    const number weight = broadcast(c->stage.weight);
    Value psi = before;
    if (is_imaginary) {
        psi.part[IM] = fmadd(weight, laplacian.part[RE], psi.part[IM]);
    } else {
        psi.part[RE] = fmadd(-weight, laplacian.part[IM], psi.part[RE]);
        if (c->stage.is_doubled) psi.part[RE] = fmadd(-weight, laplacian.part[IM], psi.part[RE]);
    }
    if (FUSES_LOCAL_TERMS && c->stage.local_dt)
        return after_local_terms(c, s->centre, unless_in_wall(before, psi, zero()), c->stage.local_dt);
    /* Adding zero clears any minus zero, whose sign would depend on where the step was last closed. */
    return unless_in_wall(before, add(psi, zero()), before);
}
#endif
