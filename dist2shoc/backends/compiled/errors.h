/* The error of psi against an exact state, whose parts are formula_0() and formula_1(), or else given as values. */
#if !FILLS_TABLES
/* Adds the squared errors of the real and the imaginary part at the nth point of boxes[0] to `squares`. */
INLINE void add_errors(const Evaluation *e, int64 nth, double *squares) {
    int64 index[3] = {0, 0, 0};
    box_index(&e->boxes[0], nth, index);
    const real *psi = e->fields[0].origin;
    double x[3] = {0, 0, 0};
    EACH_AXIS(axis) {
        psi += axis == LAST ? column_offset(index[axis]) : index[axis] * e->fields[0].stride[axis];
        x[axis] = e->coordinates[axis][index[axis]];
    }
#if FORMULAS
    double exact[2] = {formula_0(e->constants, x[0], x[1], x[2], e->time),
                       formula_1(e->constants, x[0], x[1], x[2], e->time)};
#else
    const double *exact = e->given + 2 * nth;
#endif
    UNROLL for (int n = 0; n < 2; ++n) {
        double error = psi[n * LANES] - exact[n];
        squares[n] += error * error;
    }
}
#endif
