/* The functions that generated formulas call. */
#include <math.h>

/* glibc has vector forms, whose last bits differ from the scalar ones. Rows are never cut, so a point
 * takes the same form on any number of ranks; in 1-D it would not. The cheap cost model rules out
 * peeling by alignment, which would differ between ranks. */
#if FILLS_TABLES && DIM > 1 && defined(__x86_64__) && __GLIBC_MINOR__ >= 23 && !defined(__clang__)
#pragma GCC optimize("tree-vectorize", "vect-cost-model=cheap", "no-trapping-math", "no-math-errno", "fp-contract=off")
#define VECTOR_FORM __attribute__((simd("notinbranch"), const))
VECTOR_FORM double exp(double);
VECTOR_FORM double log(double);
VECTOR_FORM double sin(double);
VECTOR_FORM double cos(double);
/* Far from a narrow Gaussian, underflow would send every call down a slow path. */
#define exp(x) (((x) < -700 ? 0.0 : 1.0) * exp((x) < -700 ? -700.0 : (x)))
#endif
