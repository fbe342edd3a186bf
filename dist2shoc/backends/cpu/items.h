/* Kernels whose work is a list of independent items, which threads share: see compiled/items.py. */
#include <math.h>

/* Defines a kernel. The body that follows does one `item` of the `job`, on the thread numbered `worker`. */
#define ITEM_KERNEL(name, Struct) \
    INLINE void name##_item(const Struct *job, int64 item, int64 worker); \
    static void name##_share(const void *given, int thread, int threads) { \
        const Struct job = *(const Struct *)given; /* a copy cannot alias the results */ \
        EACH_IN_SHARE(item, job.items) name##_item(&job, item, thread); \
    } \
    void name(const Struct *job, int threads) { share_out(name##_share, job, threads); } \
    INLINE void name##_item(const Struct *job, int64 item, int64 worker)

#define SIDE_BY_SIDE /* marks a short loop that becomes vector instructions */

INLINE int64 bits_of(double value) {
    int64 bits;
    __builtin_memcpy(&bits, &value, sizeof bits);
    return bits;
}

/* Adds to one of a histogram's copies. Each thread has its own. */
INLINE void add_to_copy(double *sum, double term) { *sum += term; }

/* These are atomic, and return the value from before. */
INLINE int atomic_read(int *value) { return __atomic_load_n(value, __ATOMIC_RELAXED); }
INLINE int atomic_add(int *sum, int term) { return __atomic_fetch_add(sum, term, __ATOMIC_RELAXED); }
INLINE int atomic_replace(int *value, int expected, int replacement) {
    return __sync_val_compare_and_swap(value, expected, replacement);
}

/* glibc has vector forms of many functions. They get other names here, or gcc would merge each sine and cosine into a
 * scalar call. Every loop that uses them has a fixed length, so no point is left over for the scalar form. */
#if defined(__x86_64__) && __GLIBC_MINOR__ >= 23 && !defined(__clang__)
#pragma GCC optimize("tree-vectorize", "vect-cost-model=cheap", "no-trapping-math", "no-math-errno", "fp-contract=off")
#define VECTOR_FORM(name, ...) \
    __attribute__((simd("notinbranch"), const, nothrow)) double vector_##name(__VA_ARGS__) __asm__(#name)
VECTOR_FORM(exp, double);
VECTOR_FORM(log, double);
VECTOR_FORM(sin, double);
VECTOR_FORM(cos, double);
VECTOR_FORM(pow, double, double);
/* Far from a narrow Gaussian, underflow would send every call down a slow path. */
#define exp(x) (((x) < -708 ? 0.0 : 1.0) * vector_exp((x) < -708 ? -708.0 : (x)))
#define log vector_log
#define sin vector_sin
#define cos vector_cos
#define pow vector_pow
#if __GLIBC_MINOR__ >= 35
VECTOR_FORM(hypot, double, double);
VECTOR_FORM(atan2, double, double);
VECTOR_FORM(tanh, double);
VECTOR_FORM(cosh, double);
#define hypot vector_hypot
#define atan2 vector_atan2
#define tanh vector_tanh
#define cosh vector_cosh
#endif
#endif
