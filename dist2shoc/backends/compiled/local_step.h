/* Split-step's local part: psi_t = (i + damping) N psi at one point, for the time dt.
 * V, s and quintic act exactly, with the density as it begins. What that leaves is taken by RK4 within their
 * flow (Lawson's method), so that no V is too large. */
#ifndef __CUDACC__
#include <math.h>
#endif

#define IS_PURE_TURN (!HAS_TERMS && !DAMPING && !COMPLEX_POTENTIAL)

/* exp(z) - 1, which keeps the digits of a small change. The C library's sine is no vector function. */
INLINE Value exp_less_one(Value z) {
    const real pi = 3.14159265358979323846, rounder = SINGLE ? 12582912.0 : 6755399441055744.0;
    const number turns = fmadd(z.part[IM], broadcast((real)0.5 / pi), broadcast(rounder)) - rounder;
    const number half = maximum(broadcast(-2), minimum(fmadd(turns, broadcast(-pi), z.part[IM] * (real)0.5), broadcast(2)));
    const number square = half * half;
    const real terms[] = TAYLOR_TERMS; /* of both series in turn, from the last */
    const int first = SINGLE ? 8 : 0;
    number sine = broadcast(terms[first]), cosine = broadcast(terms[first + 1]);
    UNROLL for (int n = first + 2; n < 22; n += 2)
        sine = fmadd(sine, square, broadcast(terms[n])), cosine = fmadd(cosine, square, broadcast(terms[n + 1]));
    sine *= half;
    const Value turn = scaled(2 * sine, from_parts(-sine, cosine));
    if (!DAMPING && !COMPLEX_POTENTIAL) return turn;
    const number rate = z.part[RE], growth = LANE_BY_LANE(expm1(LANE(rate)));
    return add_scaled(growth, add(turn, from_parts(broadcast(1), broadcast(0))), turn);
}

INLINE number nonlinear_shift(const Call *c, GridPoint at, Value psi) {
    const number density = dot(psi, psi);
    return (QUINTIC ? fmadd(broadcast(OWN(at, quintic)), density, broadcast(OWN(at, s))) : broadcast(OWN(at, s))) * density;
}

typedef struct { number shift[COMPONENTS]; State change; } Flow; /* N + V as it begins; and exp_less_one() */

INLINE State carried(const Flow *flow, State psi) {
    EACH_COMPONENT(n) {
        const Value z = psi.of[n], change = flow->change.of[n];
        psi.of[n] = add(z, add_scaled(change.part[IM], times_i(z), scaled(change.part[RE], z)));
    }
    return psi;
}
INLINE State stepped(State psi, real time, State rate) {
    EACH_COMPONENT(n) psi.of[n] = add_scaled(broadcast(time), rate.of[n], psi.of[n]);
    return psi;
}
/* What the flow leaves of psi_t. */
INLINE State rest(const Call *c, GridPoint at, const Flow *flow, State psi) {
    State rate = force(c, at, psi);
    EACH_COMPONENT(n) {
        at.component = n;
        const Value g = add_scaled(nonlinear_shift(c, at, psi.of[n]) - flow->shift[n], psi.of[n], negated(rate.of[n]));
        rate.of[n] = times_i(damped(c, at, g));
    }
    return rate;
}

INLINE void local_task(const Call *c, GridPoint at) {
    const real time = c->local_step.dt;
    State psi;
    Flow flow; /* over all the time, if that is all; else over half */
    EACH_COMPONENT(n) {
        at.component = n;
        flow.shift[n] = nonlinear_shift(c, at, psi.of[n] = value_at(&c->psi, at));
        const Value rate = times_i(damped(c, at, subtract(from_parts(flow.shift[n], broadcast(0)), potential(c, at))));
        flow.change.of[n] = exp_less_one(scaled(broadcast(IS_PURE_TURN ? time : time / 2), rate));
    }
    if (IS_PURE_TURN) {
        psi = carried(&flow, psi);
    } else {
        const State half_way = carried(&flow, psi), first = carried(&flow, rest(c, at, &flow, psi));
        const State second = rest(c, at, &flow, stepped(half_way, time / 2, first));
        const State third = rest(c, at, &flow, stepped(half_way, time / 2, second));
        const State fourth = rest(c, at, &flow, carried(&flow, stepped(half_way, time, third)));
        psi = stepped(stepped(stepped(half_way, time / 6, first), time / 3, second), time / 3, third);
        psi = stepped(carried(&flow, psi), time / 6, fourth);
    }
    EACH_COMPONENT(n) at.component = n, put(&c->local_step.out, at, psi.of[n]);
}
