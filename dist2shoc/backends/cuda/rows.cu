/* Packs the faces that do not lie together in memory, and unpacks them. */
typedef struct {
    const real *from[2]; /* for each side */
    real *to[2];
    int64 sides, runs, length, from_stride, to_stride;
} Copy;

/* Copies, for each side, `runs` stretches of `length` reals that lie a stride apart. */
KERNEL copy_runs(const Copy c) {
    UNROLL for (int side = 0; side < 2; ++side)
        for (int64 nth = THREAD; side < c.sides && nth < c.runs * c.length; nth += THREADS) {
            int64 run = nth / c.length, k = nth - run * c.length;
            c.to[side][run * c.to_stride + k] = c.from[side][run * c.from_stride + k];
        }
}
