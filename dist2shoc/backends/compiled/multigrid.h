/* The multigrid kernels at one point, or on a CPU at a vector of points in one row. backends/multigrid.py describes
 * them. They are compiled with SINGLE set, so a `real` is a float. */
enum { FIRST, PLUS_FIRST, RESIDUAL, NEXT };

typedef struct {
    int64 size[3];
    FloatView x, b, diagonal, out;
    const real *below[3], *above[3], *is_open[3];
    real scales[3], inverse_damping;
    int result, threads;
} Sweep;

typedef struct {
    int64 size[3];
    FloatView source, out;
    const int *first;
    const real *weights[3];
    real limit;
    int axis, taps, threads;
} Transfer;

/* A point's weights along one axis: for its two neighbours, and 0 on a wall or else 1. */
struct Weights { number below, above, is_open; };

INLINE number table_value(const real *table, int axis, int64 n) {
    return axis == LAST ? load_number(table + n, false) : broadcast(table[n]);
}
INLINE struct Weights weights_along(const Sweep *s, int axis, int64 n) {
    const struct Weights w = {s->scales[axis] * table_value(s->below[axis], axis, n),
                              s->scales[axis] * table_value(s->above[axis], axis, n),
                              table_value(s->is_open[axis], axis, n)};
    return w;
}

/* Returns the sweep's result at the point `offset` floats from the origin, which all its arrays share. */
INLINE number swept(const Sweep *s, int result, int64 offset, const struct Weights *w) {
    const number b = load_number(s->b.origin + offset, false);
    const number diagonal = load_number(s->diagonal.origin + offset, false);
    number is_open = broadcast(1), all_weights = broadcast(0), differences = broadcast(0);
    EACH_AXIS(axis) is_open *= w[axis].is_open, all_weights += w[axis].below + w[axis].above;
    const number damped = diagonal + is_open * (s->inverse_damping * all_weights);
    if (result == FIRST) return b / damped;
    const real *centre = s->x.origin + offset;
    const number x = load_number(centre, false);
    if (result == PLUS_FIRST) return x + b / damped;
    EACH_AXIS(axis) { /* differences first: a smooth x would otherwise be lost to rounding */
        const int64 stride = axis == LAST ? 1 : s->x.stride[axis];
        differences += w[axis].below * (x - load_number(centre - stride, false)) +
                       w[axis].above * (x - load_number(centre + stride, false));
    }
    const number residual = b - (diagonal * x + is_open * differences);
    return result == RESIDUAL ? residual : x + residual / damped;
}

/* Returns the transfer's result at index n along its axis. `line` points to index 0 of that axis in the source. */
INLINE number transferred(const Transfer *t, int taps, const real *line, int64 stride, int64 n) {
    const real *from = line + t->first[n] * stride;
    const number limit = broadcast(t->limit);
    number sum = broadcast(0);
    UNROLL for (int tap = 0; tap < 3; ++tap) if (tap < taps) {
        const number value = load_number(from + tap * stride, false);
        sum += t->weights[tap][n] * select(value > limit, limit, value);
    }
    return sum;
}
