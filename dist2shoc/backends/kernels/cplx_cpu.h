/* `cplx` on a CPU: a vector register holding PACK neighbouring points, as re, im, re, im...
 * +, - and * work lane by lane. A real number fills both lanes of its point. */
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#define LANES (VECTOR_BYTES / (SINGLE ? 4 : 8))
#define PACK (LANES / 2)

#if LANES == 2
#define BY_LANE(f) f(0), f(1)
#elif LANES == 4
#define BY_LANE(f) f(0), f(1), f(2), f(3)
#elif LANES == 8
#define BY_LANE(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)
#else
#define BY_LANE(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7), \
                   f(8), f(9), f(10), f(11), f(12), f(13), f(14), f(15)
#endif

typedef struct { real re, im; } point;
typedef real cplx __attribute__((vector_size(VECTOR_BYTES)));
typedef real unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real))));
#if SINGLE
typedef int lane_mask __attribute__((vector_size(VECTOR_BYTES)));
#else
typedef int64 lane_mask __attribute__((vector_size(VECTOR_BYTES)));
#endif

#ifdef __clang__
#define SHUFFLE(v, f) __builtin_shufflevector(v, v, BY_LANE(f))
#else
#define SHUFFLE(v, f) __builtin_shuffle(v, (lane_mask){BY_LANE(f)})
#endif
#define OWN_LANE(l) (l)
#define OTHER_LANE(l) (l ^ 1)
#define REAL_LANE(l) (l & ~1)
#define HALF_LANE(l) (l / 2)

INLINE cplx make(real re, real im) {
#define PART(l) (l % 2 ? im : re)
    return (cplx){BY_LANE(PART)};
}
INLINE cplx both(real value) { return make(value, value); }
INLINE cplx swap_parts(cplx z) { return SHUFFLE(z, OTHER_LANE); }
INLINE cplx real_part(cplx z) { return SHUFFLE(z, REAL_LANE); }

/* a * b + c. Only this fuses, so every copy of a formula rounds alike. */
INLINE cplx fmadd(cplx a, cplx b, cplx c) {
#if defined(__clang__)
#pragma clang fp contract(on)
    return a * b + c;
#elif defined(__AVX512F__) && SINGLE
    return __builtin_ia32_vfmaddps512_mask(a, b, c, -1, 4);
#elif defined(__AVX512F__)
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

/* Re(conj(a) b) */
INLINE cplx dot(cplx a, cplx b) { return a * b + swap_parts(a * b); }

/* Loads are whole vectors even where fewer points are wanted; arrays end in spare room. */
INLINE cplx load(const point *from) { return *(const unaligned *)from; }
INLINE cplx load_real(const real *from) {
    cplx values = *(const unaligned *)from;
    return SHUFFLE(values, HALF_LANE);
}
INLINE void store(point *to, cplx z, int count) {
    if (count == PACK) {
        *(unaligned *)to = z;
        return;
    }
    UNROLL for (int n = 0; n < PACK - 1; ++n)
        if (n < count) to[n] = (point){z[2 * n], z[2 * n + 1]};
}
INLINE cplx first_points(cplx z, int count) {
    return (cplx)((lane_mask)z & ((lane_mask){BY_LANE(OWN_LANE)} < 2 * count));
}

/* Running sums and maxima, lane by lane. */
typedef cplx total;
INLINE void add_dot(total *sum, cplx a, cplx b, int count) { *sum += first_points(a * b, count); }
INLINE void keep_larger(total *most, cplx value, int count) {
    lane_mask larger = first_points(value, count) > *most;
    *most = (cplx)((larger & (lane_mask)value) | (~larger & (lane_mask)*most));
}
