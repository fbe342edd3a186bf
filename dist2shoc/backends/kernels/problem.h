/* What every kernel is told about the problem.
 *
 * Switches, defined ahead of this file by backends/source.py:
 *   DIM 1..3, SINGLE 0/1, SCHEME, POTENTIAL 0 (none) / 1 (real) / 2 (complex),
 *   QUINTIC, ROTATION, DAMPING 0/1. The GPU has more: see cuda.cu.
 */
#if SINGLE
typedef float real;
#else
typedef double real;
#endif
typedef long long int64;

#ifdef __CUDACC__
#define INLINE static __device__ __forceinline__
#define UNROLL _Pragma("unroll")
#else
#include <stdbool.h>
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#endif
#define EACH_AXIS(axis) UNROLL for (int axis = 0; axis < DIM; ++axis)

#define COMPACT 0
#define SINGLE_STORAGE 1
#define MULTI_STORAGE 2
#define WIDE 3
#define CENTRAL 4
#define STORES_D (SCHEME == SINGLE_STORAGE || SCHEME == MULTI_STORAGE)
/* How far one kernel reads psi along an axis. */
#define REACH (SCHEME == COMPACT || SCHEME == WIDE ? 2 : 1)
/* The axis that is contiguous in memory. */
#define LAST (DIM - 1)

/* What lies at the end of an axis. Walls come last; where two meet, the later kind rules. */
enum { NOTHING, HALO, PERIODIC, NEUMANN, LAPLACIAN_ZERO, MSD, DIRICHLET };

typedef struct {
    int64 size[3];     /* points of this slab along each axis */
    int64 stride[3];   /* in points; fields and the potential share them */
    int64 field;       /* points from one stored D array to the next */
    int boundary[3];
    int halo[2];       /* whether another rank lies below, above */
    int unused;
    real second[3];    /* a / h^2 */
    real twelfth[3];   /* a / (12 h^2) */
    real unscale[3];   /* h^2 / a */
    real first[3];     /* 1 / (12 h) */
    real s, quintic, rotation, damping;
} Problem;
typedef char problem_matches_python[sizeof(Problem) == PROBLEM_BYTES ? 1 : -1];

/* The integrals of one measurement, in the order of backends/base.py's SUMS. */
enum {
    SUM_NORM, SUM_KINETIC, SUM_POTENTIAL, SUM_QUARTIC, SUM_SEXTIC, SUM_ANGULAR,
    SUM_RESIDUAL, SUM_RESIDUAL_PSI, SUM_VELOCITY_RESIDUAL, SUM_VELOCITY_PSI,
    SUM_X, SUM_XX = SUM_X + 3, MAX_DENSITY = SUM_XX + 3, SUMS
};
