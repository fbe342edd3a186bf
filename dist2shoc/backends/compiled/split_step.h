/* Split-step's local terms: integrates psi_t = (i + damping) N psi at one point. V, s and quintic act exactly, with the
 * density frozen at its first value. RK4 integrates the remainder within their flow (Lawson's method), so that no V is
 * too large. */
#ifndef __CUDACC__
#include <math.h>
#endif

/* Whether the step only turns the phase of each component, so that the frozen density is exact. */
#define IS_PHASE_ROTATION (CONSERVES_EACH_NORM && !DAMPING && !COMPLEX_POTENTIAL)

/* Returns exp(z) - 1, with all digits of a small change. It sums Taylor series, as C's sine does not vectorise. */
INLINE Value complex_expm1(Value z) {
    const real pi = 3.14159265358979323846;
    const real rounder = SINGLE ? 12582912.0 : 6755399441055744.0; /* adding it rounds to a whole number */
    const number turns = fmadd(z.part[IM], broadcast((real)0.5 / pi), broadcast(rounder)) - rounder;
    const number reduced = fmadd(turns, broadcast(-pi), z.part[IM] * (real)0.5);
    const number half_angle = maximum(broadcast(-2), minimum(reduced, broadcast(2))); /* a huge angle is all rounding */
    const number square = half_angle * half_angle;
    const real terms[] = TAYLOR_TERMS; /* of the sine and the cosine alternately, from the highest power */
    const int first = SINGLE ? 8 : 0, count = sizeof terms / sizeof *terms; /* single precision needs fewer */
    number sine = broadcast(terms[first]), cosine = broadcast(terms[first + 1]);
    UNROLL for (int n = first + 2; n < count; n += 2)
        sine = fmadd(sine, square, broadcast(terms[n])), cosine = fmadd(cosine, square, broadcast(terms[n + 1]));
    sine *= half_angle;
    const Value rotation = scaled(2 * sine, from_parts(-sine, cosine));
    if (!DAMPING && !COMPLEX_POTENTIAL) return rotation;
    const number rate = z.part[RE], growth = LANE_BY_LANE(expm1(LANE(rate)));
    return add_scaled(growth, add(rotation, from_parts(broadcast(1), broadcast(0))), rotation);
}

/* Returns s |psi|^2 + quintic |psi|^4. */
INLINE number nonlinear_shift(const Call *c, GridPoint at, Value psi) {
    return strength_at(c, at, dot(psi, psi)) * dot(psi, psi);
}

/* The exact flow at the frozen density: by component, nonlinear_shift() there, and the factor on psi less 1. */
typedef struct { number shift[COMPONENTS]; State change; } Flow;

/* Returns a state after the exact flow. */
INLINE State propagated(const Flow *flow, State psi) {
    EACH_COMPONENT(n) {
        const Value z = psi.component[n], change = flow->change.component[n];
        psi.component[n] = add(z, add_scaled(change.part[IM], times_i(z), scaled(change.part[RE], z)));
    }
    return psi;
}
/* Returns psi + time rate. */
INLINE State euler_step(State psi, real time, State rate) {
    EACH_COMPONENT(n) psi.component[n] = add_scaled(broadcast(time), rate.component[n], psi.component[n]);
    return psi;
}
/* Returns the part of psi_t that the exact flow leaves out. */
INLINE State remainder_rate(const Call *c, GridPoint at, const Flow *flow, State psi) {
    State rate = force(c, at, psi);
    EACH_COMPONENT(n) {
        at.component = n;
        const number extra_shift = nonlinear_shift(c, at, psi.component[n]) - flow->shift[n];
        const Value g = add_scaled(extra_shift, psi.component[n], negated(rate.component[n]));
        rate.component[n] = times_i(damped(c, at, g));
    }
    return rate;
}

/* Returns psi after this time under all terms that take no derivative. */
INLINE State after_local_terms(const Call *c, GridPoint at, State psi, real time) {
    const State local_force = force(c, at, psi);
    Flow flow; /* over the whole time if it is the whole equation, or else over half */
    EACH_COMPONENT(n) {
        at.component = n;
        flow.shift[n] = nonlinear_shift(c, at, psi.component[n]);
        if (IS_PHASE_ROTATION && HAS_TERMS) flow.shift[n] -= frequency_of(psi.component[n], local_force.component[n]);
        const Value rate = times_i(damped(c, at, subtract(from_parts(flow.shift[n], broadcast(0)), potential(c, at))));
        flow.change.component[n] = complex_expm1(scaled(broadcast(IS_PHASE_ROTATION ? time : time / 2), rate));
    }
    if (IS_PHASE_ROTATION) return propagated(&flow, psi);
    const State half_way = propagated(&flow, psi), first = propagated(&flow, remainder_rate(c, at, &flow, psi));
    const State second = remainder_rate(c, at, &flow, euler_step(half_way, time / 2, first));
    const State third = remainder_rate(c, at, &flow, euler_step(half_way, time / 2, second));
    const State fourth = remainder_rate(c, at, &flow, propagated(&flow, euler_step(half_way, time, third)));
    psi = euler_step(euler_step(euler_step(half_way, time / 6, first), time / 3, second), time / 3, third);
    return euler_step(propagated(&flow, psi), time / 6, fourth);
}
