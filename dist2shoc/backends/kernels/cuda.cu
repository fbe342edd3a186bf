/* The GPU's kernels. A thread keeps one (y, z) and marches along x with its x neighbours in
 * registers. Threads lie side by side along the contiguous axis, so every access is coalesced,
 * and the neighbours within a plane come from cache. In 1-D a thread takes one point.
 * Fields arrive as pointers to the slab's first plane, past the ghosts. */
#define BLOCK 128

/* Chunk n is the planes from begin + n * pitch: `length` of them, and none from `end` on.
 * With a pitch above the length, one launch takes both faces of the slab. */
struct Planes { int64 begin, end, length, pitch, chunks; };

#define THREAD (blockIdx.x * (int64)BLOCK + threadIdx.y * blockDim.x + threadIdx.x)
#define THREADS (gridDim.x * (int64)BLOCK)

/* The problem, with what all ranks share fixed at compile time. Neighbours are then constant
 * offsets and other boundaries' code is gone, which saves registers. */
INLINE Problem specialised(Problem p) {
    p.size[1] = SIZE_Y, p.size[2] = SIZE_Z;
    p.stride[0] = STRIDE_X, p.stride[1] = STRIDE_Y, p.stride[2] = STRIDE_Z;
    p.boundary[0] = BOUNDARY_X, p.boundary[1] = BOUNDARY_Y, p.boundary[2] = BOUNDARY_Z;
    return p;
}

/* Calls task(site, offset of the point's row, its column) for each point of this thread.
 * Blocks stride over the work, so any shape fits the launch limits. */
template <class Task>
INLINE void sweep(const Problem *p, Planes planes, const point *psi, const point *d,
                  const potential *v, const real *coordinates, Task task) {
    Site s;
    s.coordinates = coordinates;
#if DIM == 1
    s.psi = psi, s.d = d, s.v = v;
    for (int64 item = THREAD; item < planes.chunks * planes.length; item += THREADS) {
        int64 i = planes.begin + item / planes.length * planes.pitch + item % planes.length;
        if (i >= planes.end) return;
        s.place[0] = locate(p, 0, i);
        task(&s, 0, i);
    }
#else
    int64 rows = DIM == 3 ? p->size[1] : 1;
    int64 across = (p->size[LAST] + blockDim.x - 1) / blockDim.x, down = (rows + blockDim.y - 1) / blockDim.y;
    for (int64 block = blockIdx.x; block < across * down * planes.chunks; block += gridDim.x) {
        int64 k = block % across * blockDim.x + threadIdx.x;
        int64 j = block / across % down * blockDim.y + threadIdx.y;
        if (k >= p->size[LAST] || j >= rows) continue;
        int64 begin = planes.begin + block / (across * down) * planes.pitch;
        int64 end = begin + planes.length < planes.end ? begin + planes.length : planes.end;
        if (DIM == 3) s.place[1] = locate(p, 1, j);
        s.place[LAST] = locate(p, LAST, k);
        int64 previous = 0;
        for (int64 i = begin; i < end; ++i) {
            s.place[0] = locate(p, 0, i);
            int64 centre = row_start(p, &s);
            s.psi = psi + centre, s.d = d + (STORES_D ? centre : 0), s.v = v + (POTENTIAL ? centre : 0);
            if (i == begin) {
                UNROLL for (int n = -REACH; n <= REACH; ++n) s.window[n + 2] = psi_at(&s, step(&s, 0, n));
            } else if (s.place[0].index != previous) { /* a wall shares its neighbour's stencil */
                UNROLL for (int n = -REACH; n < REACH; ++n) s.window[n + 2] = s.window[n + 3];
                s.window[REACH + 2] = psi_at(&s, step(&s, 0, REACH));
            }
            previous = s.place[0].index;
            task(&s, i * p->stride[0] + j * p->stride[1], k);
        }
    }
#endif
}

/* Naming the least number of resident blocks keeps the assembler from spilling to reach a rounder one. */
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 1)
/* The plain equation's stages fit in the 128 registers that let four blocks be resident. */
#define PLAIN (!STORES_D && !ROTATION && !DAMPING && !QUINTIC && POTENTIAL < 2 && \
               BOUNDARY_X != MSD && BOUNDARY_Y != MSD && BOUNDARY_Z != MSD)
#define STAGE_KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, PLAIN ? 4 : 1)

STAGE_KERNEL stage(const Problem given, const Planes planes, const point *__restrict__ psi,
             const point *__restrict__ d, const potential *__restrict__ v,
             const real *__restrict__ coordinates, const point *__restrict__ start,
             point *__restrict__ out, real weight) {
    const Problem p = specialised(given);
    sweep(&p, planes, psi, d, v, coordinates, [&](const Site *s, int64 row, int64 k) {
        const cplx at_start = start[row + k]; /* asked for early, to travel while the stencil is summed */
        Update u = {&at_start, nullptr, nullptr, out + row + k, weight};
        stage_task(&p, s, &u, false, 0, 1);
    });
}

/* `state` is psi at the step's start, and is advanced in place. */
STAGE_KERNEL last_stage(const Problem given, const Planes planes, const point *__restrict__ psi,
                  const point *__restrict__ d, const potential *__restrict__ v,
                  const real *__restrict__ coordinates, const point *__restrict__ second,
                  const point *__restrict__ third, point *state, real weight) {
    const Problem p = specialised(given);
    sweep(&p, planes, psi, d, v, coordinates, [&](const Site *s, int64 row, int64 k) {
        const cplx at_start = state[row + k], y2 = second[row + k], y3 = third[row + k];
        Update u = {&at_start, &y2, &y3, state + row + k, weight};
        stage_task(&p, s, &u, true, 0, 1);
    });
}

#if STORES_D
KERNEL differences(const Problem given, const Planes planes, const point *__restrict__ psi, point *d,
                   const potential *__restrict__ v, const real *__restrict__ coordinates) {
    const Problem p = specialised(given);
    sweep(&p, planes, psi, d, v, coordinates, [&](const Site *s, int64, int64) { differences_task(&p, s, 1); });
}
#endif

#if SCHEME == COMPACT
/* D on the slab's first and last plane, into the two planes of `faces`. */
KERNEL face_differences(const Problem p, const point *__restrict__ psi, point *__restrict__ faces) {
    for (int64 k = THREAD; k < p.stride[0]; k += THREADS) {
        if (p.halo[0]) face_task(&p, psi + k, faces + k, 1);
        if (p.halo[1]) face_task(&p, psi + (p.size[0] - 1) * p.stride[0] + k, faces + p.stride[0] + k, 1);
    }
}
#endif

/* Each thread adds to its own column of `partial`, which has SUMS rows of `width`.
 * `wanted` is 0 for the integrals alone, 1 with the residual, 2 with the velocity too. */
KERNEL measure(const Problem given, const Planes planes, const point *__restrict__ psi,
               const point *__restrict__ d, const potential *__restrict__ v,
               const real *__restrict__ coordinates, point *residual, const point *velocity,
               real shift, int wanted, double *partial, int64 width) {
    total sums[SUMS];
    UNROLL for (int n = 0; n < SUMS; ++n) sums[n] = partial[n * width + THREAD];
    const Problem p = specialised(given);
    sweep(&p, planes, psi, d, v, coordinates, [&](const Site *s, int64 row, int64 k) {
        Probe probe = {wanted > 0 ? residual + row : nullptr, wanted > 1 ? velocity + row : nullptr, shift};
        measure_task(&p, s, &probe, sums, k, 1);
    });
    UNROLL for (int n = 0; n < SUMS; ++n) partial[n * width + THREAD] = sums[n];
}

/* Folds each row of `partial` into BLOCK numbers, one block to a row, and clears it for next time. */
KERNEL fold(double *partial, int64 width, double *folded) {
    double result = 0;
    for (int64 n = threadIdx.x; n < width; n += BLOCK) {
        double value = partial[blockIdx.x * width + n];
        partial[blockIdx.x * width + n] = 0;
        result = blockIdx.x != MAX_DENSITY ? result + value : value > result ? value : result;
    }
    folded[THREAD] = result;
}

KERNEL combine(int64 points, point *out, real own, const point *f, real of_f, const point *g, real of_g) {
    for (int64 k = THREAD; k < points; k += THREADS) combine_task(out + k, own, f + k, of_f, g + k, of_g, 1);
}
