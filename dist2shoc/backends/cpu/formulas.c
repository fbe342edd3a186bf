/* The kernels that evaluate the functions which formula_code.py writes: formula_0(), formula_1() and so on. */
typedef double Formula(const double *restrict constants, double x, double y, double z, double t);

/* Evaluates a formula along a row. This loop is never along x, so that ranks do not cut it: see vector_math.h. */
INLINE void fill_row(const double *restrict constants, double x, double y, const double *restrict last, double t,
                     real *restrict out, int64 count, Formula *formula) {
    for (int64 k = 0; k < count; ++k) out[k] = formula(constants, x, DIM == 2 ? last[k] : y, DIM == 3 ? last[k] : 0, t);
}

/* Evaluates a formula on plane i of a table, if the table has that plane. */
INLINE void fill_plane(const Evaluation *e, int table, int64 i, Formula *formula) {
    const View *out = &e->fields[table];
    const int64 *size = e->boxes[table].high;
    for (int64 j = 0; j < (DIM == 3 ? size[1] : 1) && i < size[0]; ++j)
        fill_row(e->constants, e->coordinates[0][i], DIM == 3 ? e->coordinates[1][j] : 0, e->coordinates[LAST], e->time,
                 out->origin + i * out->stride[0] + j * out->stride[1], DIM > 1 ? size[LAST] : 1, formula);
}

#if FILLS_TABLES
/* Fills each of V's tables that has a formula with its values at e->time. */
void fill_tables(const Evaluation *e, int threads) {
    int64 planes = 0;
    for (int n = 0; n < TABLES; ++n) planes = larger(planes, e->boxes[n].high[0]);
#pragma omp parallel for num_threads(threads) if (threads > 1)
    for (int64 i = 0; i < planes; ++i) {
#define FILL(n) fill_plane(e, n, i, formula_##n);
        EACH_FORMULA(FILL)
    }
}
#else
/* Stores the summed squared errors of fields[0] against the exact state: real and imaginary, for each RUN points. */
void errors(const Evaluation *e, int threads) {
    int64 points = box_points(&e->boxes[0]);
#pragma omp parallel for num_threads(threads) if (threads > 1)
    for (int64 run = 0; run < (points + RUN - 1) / RUN; ++run) {
        double squares[2] = {0, 0};
        for (int64 n = run * RUN; n < smaller(points, (run + 1) * RUN); ++n) add_errors(e, n, squares);
        for (int n = 0; n < 2; ++n) e->results[2 * run + n] = squares[n];
    }
}
#endif
