/* The multigrid kernels' loops on a CPU. Threads share the rows. */

/* Stores in `index` the first point of the nth row of a box of this size. */
INLINE void row_index(const int64 *size, int64 nth, int64 *index) {
    index[0] = DIM == 3 ? nth / size[1] : nth;
    if (DIM == 3) index[1] = nth % size[1];
    index[LAST] = 0;
}
INLINE int64 row_count(const int64 *size) { return (DIM > 1 ? size[0] : 1) * (DIM > 2 ? size[1] : 1); }
/* Stores a vector, or as much of it as the `left` points to the row's end have room for. */
INLINE void store_in_row(real *to, number value, int64 left) {
    store_floats(to, value, false, (Lanes){0, smaller(LANES, left)});
}

INLINE void sweep_rows(const Sweep s, int result, int thread, int threads) {
    EACH_IN_SHARE(row, row_count(s.size)) {
        int64 index[3];
        struct Weights w[DIM];
        row_index(s.size, row, index);
        EACH_AXIS(axis) w[axis] = weights_along(&s, axis, index[axis]);
        const int64 start = float_offset(&s.out, index);
        for (int64 k = 0; k < s.size[LAST]; k += LANES) {
            w[LAST] = weights_along(&s, LAST, k);
            store_in_row(s.out.origin + start + k, swept(&s, result, start + k, w), s.size[LAST] - k);
        }
    }
}
static void sweep_share(const void *job, int thread, int threads) {
    const Sweep *s = job;
    UNROLL for (int result = FIRST; result <= NEXT; ++result)
        if (s->result == result) sweep_rows(*s, result, thread, threads);
}
void sweep(const Sweep *s) { share_out(sweep_share, s, s->threads); }

INLINE void transfer_rows(const Transfer t, int taps, int thread, int threads) {
    EACH_IN_SHARE(row, row_count(t.size)) {
        int64 index[3];
        row_index(t.size, row, index);
        real *out = t.out.origin + float_offset(&t.out, index);
        const int64 n = index[t.axis], stride = t.source.stride[t.axis];
        const real *line = t.source.origin + float_offset(&t.source, index) - n * stride;
        if (t.axis == LAST)
            for (int64 k = 0; k < t.size[LAST]; ++k) out[k] = transferred(&t, taps, line, 1, k)[0];
        else
            for (int64 k = 0; k < t.size[LAST]; k += LANES)
                store_in_row(out + k, transferred(&t, taps, line + k, stride, n), t.size[LAST] - k);
    }
}
static void transfer_share(const void *job, int thread, int threads) {
    const Transfer *t = job;
    if (t->taps == 2) transfer_rows(*t, 2, thread, threads);
    else transfer_rows(*t, 3, thread, threads);
}
void transfer(const Transfer *t) { share_out(transfer_share, t, t->threads); }
