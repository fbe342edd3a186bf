/* Complex arithmetic. A Value is one component of psi at one place. A `number` is one real on a GPU, and a vector of
 * neighbouring points on a CPU. Real and imaginary parts are separate numbers, so that any formula vectorises. */
enum { RE, IM };

INLINE Value from_parts(number re, number im) {
    Value z = {{re, im}};
    return z;
}
typedef struct { Value component[COMPONENTS]; } State; /* all components at one place */

INLINE Value zero(void) { return from_parts(broadcast(0), broadcast(0)); }
INLINE Value times_i(Value z) { return from_parts(-z.part[IM], z.part[RE]); }

/* These are spelled out part by part, because loops here would triple the time to compile. */
INLINE Value add(Value a, Value b) { return from_parts(a.part[RE] + b.part[RE], a.part[IM] + b.part[IM]); }
INLINE Value subtract(Value a, Value b) { return from_parts(a.part[RE] - b.part[RE], a.part[IM] - b.part[IM]); }
INLINE Value negated(Value z) { return from_parts(-z.part[RE], -z.part[IM]); }
INLINE Value scaled(number factor, Value z) { return from_parts(factor * z.part[RE], factor * z.part[IM]); }
/* Returns factor z + sum. */
INLINE Value add_scaled(number factor, Value z, Value sum) {
    return from_parts(fmadd(factor, z.part[RE], sum.part[RE]), fmadd(factor, z.part[IM], sum.part[IM]));
}
/* Returns Re(conj(a) b). */
INLINE number dot(Value a, Value b) { return fmadd(a.part[RE], b.part[RE], a.part[IM] * b.part[IM]); }

INLINE Value select_value(Test test, Value yes, Value no) {
    return from_parts(select(test, yes.part[RE], no.part[RE]), select(test, yes.part[IM], no.part[IM]));
}

/* Returns one component of a state. It selects, because a variable index would push a GPU's state out of registers. */
INLINE Value component_of(State state, int component) {
    Value z = state.component[0];
    EACH_COMPONENT(n) if (n) z = select_value(broadcast(n) == broadcast(component), state.component[n], z);
    return z;
}

INLINE number maximum(number a, number b) { return select(a < b, b, a); }
INLINE number minimum(number a, number b) { return select(b < a, b, a); }
INLINE number absolute(number a) { return maximum(a, -a); }
