/* The kernels that evaluate the functions which formula_code.py writes: formula_0(), formula_1() and so on. */
#if FILLS_TABLES
template <class Formula>
INLINE void fill_table(const Evaluation &e, int table, Formula formula) {
    const View &out = e.fields[table];
    for (int64 nth = THREAD; nth < box_points(&e.boxes[table]); nth += THREADS) {
        int64 index[DIM], offset = 0;
        double x[3] = {0, 0, 0};
        box_index(&e.boxes[table], nth, index);
        EACH_AXIS(axis) offset += index[axis] * out.stride[axis], x[axis] = e.coordinates[axis][index[axis]];
        out.origin[offset] = formula(x);
    }
}

/* Fills each of V's tables that has a formula with its values at e.time. */
KERNEL fill_tables(const Evaluation e) {
#define FILL(n) fill_table(e, n, [&](const double *x) { return formula_##n(e.constants, x[0], x[1], x[2], e.time); });
    EACH_FORMULA(FILL)
}
#else
/* Stores summed squared errors in `results`: two rows, real and imaginary, with a column for each thread. */
KERNEL errors(const Evaluation e) {
    double squares[2] = {0, 0};
    for (int64 nth = THREAD; nth < box_points(&e.boxes[0]); nth += THREADS) add_errors(&e, nth, squares);
    for (int n = 0; n < 2; ++n) e.results[n * THREADS + THREAD] = squares[n];
}
#endif
