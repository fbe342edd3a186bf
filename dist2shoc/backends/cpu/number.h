/* A `number` on a CPU: a vector register that holds one part of a pack, LANES neighbouring points of a row. */
#define VECTOR_BYTES (LANES * (SINGLE ? 4 : 8))
#define EACH_LANE(lane) UNROLL for (int lane = 0; lane < LANES; ++lane)

typedef real number __attribute__((vector_size(VECTOR_BYTES)));
typedef real unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real))));
#if SINGLE
typedef int lane_mask __attribute__((vector_size(VECTOR_BYTES)));
#else
typedef int64 lane_mask __attribute__((vector_size(VECTOR_BYTES)));
#endif
typedef struct { number part[2]; } Value;

INLINE number broadcast(real value) { return value - (number){0}; }
INLINE number select(lane_mask test, number yes, number no) {
    return (number)((test & (lane_mask)yes) | (~test & (lane_mask)no));
}
typedef lane_mask Test;
INLINE Test is_minus_zero(number a) { return (lane_mask)a == (lane_mask)-broadcast(0); }
#define PLUS_INFINITY __builtin_inf()
INLINE number square_root(number a) {
    EACH_LANE(lane) a[lane] = SINGLE ? __builtin_sqrtf(a[lane]) : __builtin_sqrt(a[lane]);
    return a;
}

/* For functions with no vector form: LANE_BY_LANE evaluates a formula of LANE(a), LANE(b) and so on in each lane. */
#define LANE(a) ((double)(a)[lane])
#define LANE_BY_LANE(formula) ({ number result; EACH_LANE(lane) result[lane] = (formula); result; })
#if HAS_TERMS
#include <math.h>
#endif

/* Returns a * b + c with one rounding. Nothing else is fused, so every copy of a formula rounds alike. */
INLINE number fmadd(number a, number b, number c) {
#if defined(__clang__)
#pragma clang fp contract(on)
    return a * b + c;
#elif VECTOR_BYTES == 64 && SINGLE
    return __builtin_ia32_vfmaddps512_mask(a, b, c, -1, 4);
#elif VECTOR_BYTES == 64
    return __builtin_ia32_vfmaddpd512_mask(a, b, c, -1, 4);
#elif defined(__FMA__) && SINGLE
    return __builtin_ia32_vfmaddps256(a, b, c);
#elif defined(__FMA__)
    return __builtin_ia32_vfmaddpd256(a, b, c);
#elif defined(__aarch64__) && SINGLE
    return __builtin_aarch64_fmav4sf(a, b, c);
#elif defined(__aarch64__)
    return __builtin_aarch64_fmav2df(a, b, c);
#else
    return a * b + c;
#endif
}

/* FROM(count, n) lists `count` integers from n on. WINDOW(a, b, n) takes LANES lanes of a and b together, from lane
 * n. */
#define FROM_2(n) (n), (n) + 1
#define FROM_4(n) FROM_2(n), FROM_2(n + 2)
#define FROM_8(n) FROM_4(n), FROM_4(n + 4)
#define FROM_16(n) FROM_8(n), FROM_8(n + 8)
#define JOIN(a, b) a##b
#define FROM(count, n) JOIN(FROM_, count)(n)
#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (lane_mask){__VA_ARGS__})
#endif
#define WINDOW(a, b, n) SHUFFLE(a, b, FROM(LANES, n))

/* The lanes of a pack that count: from `begin` up to, but without, `end`. */
typedef struct { int begin, end; } Lanes;
#define ALL_LANES ((Lanes){0, LANES})

INLINE bool are_all(Lanes lanes) { return lanes.end - lanes.begin == LANES; }
INLINE lane_mask mask_of(Lanes lanes) {
    const number index = {FROM(LANES, 0)};
    return (index >= broadcast(lanes.begin)) & (index < broadcast(lanes.end));
}
/* Returns a test that is true in lane n alone, and nowhere if there is no such lane. */
INLINE Test is_lane(int64 n) { return mask_of(n >= 0 && n < LANES ? (Lanes){n, n + 1} : (Lanes){0, 0}); }
/* Returns the value in these lanes, and 0 in the others. */
INLINE number in_lanes(number value, Lanes lanes) { return (number)(mask_of(lanes) & (lane_mask)value); }

/* These load a pack; or, if `alone`, one point into the first lane. */
INLINE number load_number(const real *from, bool alone) { return alone ? (number){*from} : *(const unaligned *)from; }
INLINE Value load(const real *from, bool alone) {
    return (Value){{load_number(from, alone), load_number(from + LANES, alone)}};
}

/* Returns the pack that begins d columns after the one at `from`. Shuffles keep every load within one cache line. */
INLINE number shifted(const real *from, int d) {
    const number *packs = (const number *)(from + PARTS * (d & -LANES));
#define WINDOW_AT(n) if ((d & (LANES - 1)) == (n)) return WINDOW(packs[0], packs[PARTS], ((n) & (LANES - 1)));
    if (!(d & (LANES - 1))) return packs[0];
    WINDOW_AT(1) WINDOW_AT(2) WINDOW_AT(LANES - 2)
#if REACH > 2
    WINDOW_AT(3) WINDOW_AT(4) WINDOW_AT(LANES - 4) WINDOW_AT(LANES - 3)
#endif
    return WINDOW(packs[0], packs[PARTS], LANES - 1);
}
INLINE Value load_shifted(const real *from, int d) { return (Value){{shifted(from, d), shifted(from + LANES, d)}}; }

/* These store the given lanes of a pack; or, if `alone`, its first lane as one point. */
INLINE void store_number(real *to, number value, bool alone, Lanes lanes) {
    if (alone) *to = value[0];
    else *(number *)to = are_all(lanes) ? value : select(mask_of(lanes), value, *(number *)to);
}
INLINE void store(real *to, Value z, bool alone, Lanes lanes) {
    store_number(to, z.part[0], alone, lanes);
    store_number(to + LANES, z.part[1], alone, lanes);
}

/* These load and store numbers in a plain array of floats, whatever the precision. A load may pass the row's end. */
typedef float floats __attribute__((vector_size(4 * LANES), aligned(4)));
INLINE number load_floats(const float *from, bool alone) {
    return alone ? (number){*from} : __builtin_convertvector(*(const floats *)from, number);
}
INLINE void store_floats(float *to, number value, bool alone, Lanes lanes) {
    if (!alone && are_all(lanes)) *(floats *)to = __builtin_convertvector(value, floats);
    else EACH_LANE(lane) if (lane >= lanes.begin && lane < lanes.end) to[lane] = value[lane];
}

INLINE bool any_true(Test test) {
    int64 bits = 0;
    EACH_LANE(lane) bits |= test[lane];
    return bits;
}

/* A running sum or maximum, lane by lane. */
typedef number total;
#define TOTAL(n) totals[n]
INLINE void keep_larger(total *largest, number value, Lanes lanes) {
    *largest = select(mask_of(lanes) & (value > *largest), value, *largest);
}
