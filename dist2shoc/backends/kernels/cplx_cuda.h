/* `cplx` on a GPU: one point to a thread, with the operations of cplx_cpu.h.
 * +, - and * work part by part. A real number fills both parts. */
struct alignas(2 * sizeof(real)) cplx { real re, im; };
typedef cplx point;

INLINE cplx make(real re, real im) { return cplx{re, im}; }
INLINE cplx both(real value) { return make(value, value); }
INLINE cplx swap_parts(cplx z) { return make(z.im, z.re); }
INLINE cplx real_part(cplx z) { return both(z.re); }
INLINE cplx operator+(cplx a, cplx b) { return make(a.re + b.re, a.im + b.im); }
INLINE cplx operator-(cplx a, cplx b) { return make(a.re - b.re, a.im - b.im); }
INLINE cplx operator*(cplx a, cplx b) { return make(a.re * b.re, a.im * b.im); }
INLINE cplx operator/(cplx a, cplx b) { return make(a.re / b.re, a.im / b.im); }

/* a * b + c. Only this fuses, so every copy of a formula rounds alike. */
INLINE cplx fmadd(cplx a, cplx b, cplx c) {
#if SINGLE
    return make(fmaf(a.re, b.re, c.re), fmaf(a.im, b.im, c.im));
#else
    return make(fma(a.re, b.re, c.re), fma(a.im, b.im, c.im));
#endif
}

/* Re(conj(a) b) */
INLINE cplx dot(cplx a, cplx b) { return both(a.re * b.re + a.im * b.im); }

INLINE cplx load(const point *from) { return *from; }
INLINE cplx load_real(const real *from) { return both(*from); }
INLINE void store(point *to, cplx z, int) { *to = z; }

typedef double total;
INLINE void add_dot(total *sum, cplx a, cplx b, int) { *sum += dot(a, b).re; }
INLINE void keep_larger(total *most, cplx value, int) { *most = value.re > *most ? value.re : *most; }
