/* The structs that carry a kernel's arguments, and the macros that all kernels use. source.py defines the switches
 * (DIM, SINGLE, SCHEME and so on) ahead of this file. records.py reads the structs, so Python fills them by these
 * names. */
#if SINGLE
typedef float real;
#else
typedef double real;
#endif
typedef long long int64;

#ifdef __CUDACC__
#define INLINE static __device__ __forceinline__
#else
#include <stdbool.h>
#define INLINE static inline __attribute__((always_inline))
#define NOINLINE static __attribute__((noinline))
#endif

/* RARE marks a function that is seldom called. gcc keeps it out of line. Other compilers inline it, because a call
 * would make them keep the caller's data in memory. Within it, WITH_KNOWN makes an axis a compile-time constant. */
#if defined(__CUDACC__) || defined(__clang__)
#define RARE INLINE
#define WITH_KNOWN(known, axis) const int known = axis;
#define UNROLL _Pragma("unroll")
#else
#define RARE NOINLINE
#define WITH_KNOWN(known, axis) EACH_AXIS(known) if (known == axis)
#define UNROLL _Pragma("GCC unroll 32")
#endif

#define LAST (DIM - 1) /* the axis that is contiguous in memory */
#define EACH_AXIS(axis) UNROLL for (int axis = 0; axis < DIM; ++axis)
#define EACH_SIDE(side) UNROLL for (int side = 0; side < 2; ++side) /* below, above */
#define EACH_COMPONENT(n) UNROLL for (int n = 0; n < COMPONENTS; ++n)
/* Loops over the components that the call selects. It is not unrolled, so it suits large, rare code. */
#define EACH_SELECTED(c, n) \
    for (int n = COMPONENTS > 1 ? (c)->components[0] : 0; n < (COMPONENTS > 1 ? (c)->components[1] : 1); ++n)

/* Returns how many reals from the start of its row column k lies. LANES is a power of two. */
INLINE int64 column_offset(int64 k) { return PARTS * (k & -LANES) + (k & (LANES - 1)); }

INLINE int64 smaller(int64 a, int64 b) { return a < b ? a : b; }
INLINE int64 larger(int64 a, int64 b) { return a > b ? a : b; }

typedef struct {
    int64 low[3], high[3]; /* indices within the patch; `high` is left out */
} Box;

INLINE int64 box_points(const Box *box) {
    int64 points = 1;
    EACH_AXIS(axis) points *= box->high[axis] - box->low[axis];
    return points;
}
/* Stores in `index` the grid indices of a box's nth point, counted in row-major order. */
INLINE void box_index(const Box *box, int64 nth, int64 *index) {
    UNROLL for (int axis = LAST; axis >= 0; --axis) {
        int64 length = box->high[axis] - box->low[axis];
        index[axis] = box->low[axis] + (axis ? nth % length : nth);
        nth /= length;
    }
}

/* Where a field lies. Distances count reals. A row is made of packs: for each component, LANES real
 * parts and then as many imaginary ones. */
typedef struct {
    real *origin; /* the patch's first point */
    int64 stride[3];
    int64 period; /* if not 0, the field is a ring of this many planes... */
    int64 lap;    /* ...which moves on by this much each time round */
} View;

/* The constant coefficients of one component's equation. */
typedef struct {
    real a_over_h2[3];
    real second_scale[3]; /* a / (DENOMINATOR h^2), which turns a stencil's second derivative into a psi'' */
    real h2_over_a[3];    /* 0 where a is 0 */
    real s, quintic, damping;
} Coefficients;

/* Derivatives of psi that were taken in Fourier space. */
typedef struct {
    View laplacian;     /* a Lap psi */
    View angular;       /* Lz psi, or null if it is not wanted */
    View highest_modes; /* the part of psi near the grid's scale */
} StoredDerivatives;

/* Where a plain array of floats lies: a GhostedArray of backends/multigrid.py. */
typedef struct { float *origin; int64 stride[3]; } FloatView;

INLINE int64 float_offset(const FloatView *view, const int64 *index) {
    int64 offset = index[LAST];
    EACH_AXIS(axis) if (axis < LAST) offset += index[axis] * view->stride[axis];
    return offset;
}

/* The arguments of single kernels. backends/kernels.py and backends/search.py describe them. */
typedef struct {
    View start, y2, y3, out; /* y2 and y3 are null but in RK4's last stage */
    real weight;
    real closing_weight, local_dt; /* these and the next describe a leapfrog stage */
    int is_imaginary;
} StageArguments;
typedef struct { int axis, step; } FaceStepArguments;
typedef struct { View out; real dt; int repeats; } LocalStepArguments;
typedef struct { View out, factor; } ProductArguments;
typedef struct { View out, f, g; real out_weight, f_weight, g_weight; } CombinationArguments;
typedef struct {
    View gradient, direction;
    FloatView diagonal;
    float *parts[2]; /* with the strides of `diagonal`; or null */
    real shift, shift_change, to_floats[2], from_floats[2];
    real diagonal_scale, min_diagonal, repulsion_weight, potential_base, potential_range;
} SearchArguments;
typedef struct { View field; int parts; } WrapArguments; /* `parts` is the number of reals at a point */

/* All of a kernel's arguments. The unions keep it small: a CPU copies it for each plane, and CUDA passes 4 kB. */
typedef struct {
    int64 size[3];     /* points along each axis of the patch */
    int boundary[3];
    int halo[3][2];    /* whether another rank lies below, above */
    int components[2]; /* the first that is worked on, and the one after the last */
    Coefficients coefficients[COMPONENTS];
    const real *couplings; /* the spin-orbit matrices over 12 h: by axis, row, column, and real or imaginary part */
    real first_scale[3]; /* 1 / (12 h), which turns a stencil's first derivative into psi' */
    real rotation;
    real wall_limit;           /* the largest |V| that counts on a wall of the box */
    real inverse_stiffness;    /* 1 / the kinetic term's highest frequency */
    real constants[CONSTANTS]; /* the numbers in the other local terms */
    const real *coordinates[3];
    View tables[TABLES]; /* what V and the other coefficients are made of */
    View psi;
    union { /* what the scheme stores beside psi */
        View faces[3];               /* 2shoc: by axis, the compact steps that ranks exchange */
        View second_differences[3];  /* 2shoc-multi: D along each axis, with the strides of psi */
        View second_order_laplacian; /* 2shoc-single: a Lap psi, with the strides of psi */
        StoredDerivatives stored;    /* with STORED_DERIVATIVES */
    };
    union { /* each kernel reads one of these at most */
        StageArguments stage;
        FaceStepArguments face_step;
        LocalStepArguments local_step;
        ProductArguments product;
        CombinationArguments combination;
        SearchArguments search;
        WrapArguments wrap;
        View density;       /* the table that `density` fills; its rows have room for whole packs */
        View array;         /* to_array and from_array: complex numbers, in rows with room for whole packs */
        int is_linear;      /* stability_bounds: whether to take psi as 0 */
    };
    void *results; /* where a reduction puts its totals */
} Call;

/* The argument of the kernels that evaluate formulas, which they do in double precision. */
typedef struct {
    const double *coordinates[3];
    const double *constants;
    double time;
    View fields[TABLES];
    Box boxes[TABLES];
    const double *given; /* values on boxes[0], for a field that is no formula */
    double *results;
} Evaluation;
