/* Fills V at one time, on CPU or GPU: the stored, steady part plus the part that depends on t.
 * backends/formula_code.py writes varying_part() from the parsed formula, ahead of this file. */
#define PARTS POTENTIAL /* reals in one value of V */

INLINE void fill_point(const Problem *p, const double *coordinates, const real *steady, real *out,
                       int64 i, int64 j, int64 k, double t) {
    double y = DIM > 1 ? coordinates[p->size[0] + j] : 0;
    double z = DIM > 2 ? coordinates[p->size[0] + p->size[1] + k] : 0;
    double value[2];
    varying_part(coordinates[i], y, z, t, value);
    int64 at = PARTS * (DIM == 1 ? i : DIM == 2 ? i * p->stride[0] + j : i * p->stride[0] + j * p->stride[1] + k);
    UNROLL for (int part = 0; part < PARTS; ++part) out[at + part] = (real)(steady[at + part] + value[part]);
}

#ifdef __CUDACC__
extern "C" __global__ void fill_potential(const Problem p, const double *__restrict__ coordinates,
                                          const real *__restrict__ steady, real *__restrict__ out, double t) {
    int64 plane = p.size[1] * p.size[2], threads = gridDim.x * (int64)blockDim.x;
    for (int64 n = blockIdx.x * (int64)blockDim.x + threadIdx.x; n < p.size[0] * plane; n += threads)
        fill_point(&p, coordinates, steady, out, n / plane, n % plane / p.size[2], n % p.size[2], t);
}
#else
static void fill_row(const Problem p, const double *restrict coordinates, const real *restrict steady,
                     real *restrict out, int64 i, int64 j, double t) {
    for (int64 k = 0; k < (DIM > 1 ? p.size[LAST] : 1); ++k)
        fill_point(&p, coordinates, steady, out, i, DIM == 2 ? k : j, DIM == 3 ? k : 0, t);
}

void fill_potential(const Problem *p, const double *coordinates, const real *steady, real *out, double t, int threads) {
#pragma omp parallel for num_threads(threads) if (threads > 1)
    for (int64 i = 0; i < p->size[0]; ++i)
        for (int64 j = 0; j < (DIM == 3 ? p->size[1] : 1); ++j) fill_row(*p, coordinates, steady, out, i, j, t);
}
#endif
