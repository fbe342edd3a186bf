/* The kernel that evaluates a formula at each point, and stores the values or adds them up: see evaluation.py.
 * It always has three axes, and a grid with fewer takes the last ones. The formula's own code is batch_values(), and
 * EACH_OPERAND lists what that reads. */

/* Where an array lies. Its rows are made of packs, of 2^lane_bits real parts and then as many imaginary ones. */
typedef struct { real *origin; int64 stride[3], lane_bits; } Array;

/* Along one axis, the points of each sum. A job that only stores has one point in each, and no tables. */
typedef struct { const int *indices; const double *weights; int64 count, members; } Groups;

/* The Stencils of discretization/stencils.py. */
typedef struct { const int *shifts; const double *weights; int64 rows, points; } Stencils;

typedef struct {
    int64 items; /* each is one group along the first two axes, and `run` groups along the last */
    int64 run;
    const double *coordinates[3], *constants;
    double time;
    Array arrays[ARRAYS]; /* those that are read, and then one for each part that is stored */
    Groups groups[3];
    Stencils stencils[3];
    double splitters[8];
    double *sums;
    int64 bins, copies; /* of a histogram: workers add to different copies, so that they seldom meet */
    double *largest, *worst_fault; /* for each worker */
} Pointwise;

enum { FINITE, PLUS_INFINITE, OTHER_FAULT };

INLINE int64 array_offset(const Array *array, int axis, int64 n) {
    if (axis < 2) return n * array->stride[axis];
    return (n >> array->lane_bits) * array->stride[2] + (n & ((1 << array->lane_bits) - 1));
}

/* The points that a derivative reads along one axis, with their weights. */
typedef struct { const int *shifts; const double *weights; } Stencil;

INLINE Stencil stencil_at(const Stencils *all, int order, int64 n) {
    const int64 reach = WIDTH / 2, row = n < reach ? n : larger(all->rows - (all->points - n), reach);
    const Stencil stencil = {all->shifts + row * WIDTH, all->weights + ((order - 1) * all->rows + row) * WIDTH};
    return stencil;
}

/* Stores an array's value at a point, or its derivative of these orders along the three axes. */
INLINE void read_operand(const Pointwise *job, int number, int order_0, int order_1, int order_2, const int64 *at,
                         double *re, double *im) {
    const Array *array = &job->arrays[number];
    const int orders[3] = {order_0, order_1, order_2};
    Stencil stencils[3] = {{0, 0}, {0, 0}, {0, 0}};
    UNROLL for (int axis = 0; axis < 3; ++axis)
        if (orders[axis]) stencils[axis] = stencil_at(&job->stencils[axis], orders[axis], at[axis]);
    double sum[2] = {0, 0};
    for (int i = 0; i < (order_0 ? WIDTH : 1); ++i)
        for (int j = 0; j < (order_1 ? WIDTH : 1); ++j)
            for (int k = 0; k < (order_2 ? WIDTH : 1); ++k) {
                const int term[3] = {i, j, k};
                const real *from = array->origin;
                double weight = 1;
                UNROLL for (int axis = 0; axis < 3; ++axis) {
                    from += array_offset(array, axis, at[axis] + (orders[axis] ? stencils[axis].shifts[term[axis]] : 0));
                    if (orders[axis]) weight *= stencils[axis].weights[term[axis]];
                }
                sum[0] += weight * from[0], sum[1] += weight * from[1 << array->lane_bits];
            }
    *re = sum[0], *im = sum[1];
}

/* These return the index and the weight of an entry in a table of groups. */
INLINE int64 index_of(const Groups *groups, int64 entry) { return ACTION == SUM ? groups->indices[entry] : entry; }
INLINE double weight_of(const Groups *groups, int64 entry) { return ACTION == SUM ? groups->weights[entry] : 1; }

/* Evaluates the formula at BATCH entries of the last axis, from `first` on. Any beyond `end` repeat the last one, so
 * that every point takes the same instructions, however the grid is cut. */
INLINE void evaluate_batch(const Pointwise *job, int64 i, int64 j, int64 first, int64 end, double (*values)[BATCH]) {
    double last[BATCH], operands[2 * OPERANDS + 1][BATCH];
    for (int n = 0; n < BATCH; ++n) {
        const int64 at[3] = {i, j, larger(index_of(&job->groups[2], smaller(first + n, end - 1)), 0)};
        last[n] = job->coordinates[2][at[2]];
#define READ(operand, ...) read_operand(job, __VA_ARGS__, at, &operands[2 * operand][n], &operands[2 * operand + 1][n]);
        EACH_OPERAND(READ)
    }
    batch_values(job->constants, job->coordinates[0][i], job->coordinates[1][j], last, job->time, operands, values);
}

/* Raises `largest` to a term's size, and returns whether that is finite. */
INLINE bool note_size(double term, double *largest) {
    const bool is_finite = fabs(term) <= 1.7976931348623157e308;
    if (is_finite && fabs(term) > *largest) *largest = fabs(term);
    return is_finite;
}

/* Takes from a term the part that belongs to one level, and returns it: see parallel/reproducible_sums.py. */
INLINE double split_off(double *term, double splitter) {
    const double part = (*term + splitter) - splitter;
    *term -= part;
    return part;
}

/* Does the job on one row of points, for the groups from `first` up to `end` along it. */
INLINE void do_row(const Pointwise *job, int64 i, int64 j, double row_weight, int64 first, int64 end, double *row_sums,
                   int64 worker, double *largest) {
    const Groups *groups = &job->groups[2];
    const int64 sum_count = job->groups[0].count * job->groups[1].count * groups->count, stop = end * groups->members;
    double running[LEVELS][RESULTS] = {{0}};
    int64 group = first, group_end = (first + 1) * groups->members;
    for (int64 start = first * groups->members; start < stop; start += BATCH) {
        double values[RESULTS][BATCH];
        evaluate_batch(job, i, j, start, stop, values);
        for (int n = 0; n < BATCH && start + n < stop; ++n) {
            const int64 entry = start + n;
            if (ACTION == STORE) UNROLL for (int part = 0; part < RESULTS; ++part) {
                const Array *target = &job->arrays[ARRAYS - RESULTS + part];
                const double value = values[part][n];
                target->origin[array_offset(target, 0, i) + array_offset(target, 1, j) + array_offset(target, 2, entry)] = value;
                if (note_size(value, largest)) continue;
                const int fault = !part && value > 0 ? PLUS_INFINITE : OTHER_FAULT;
                if (fault > job->worst_fault[worker]) job->worst_fault[worker] = fault;
            }
            if (ACTION == HISTOGRAM) {
                double term = values[0][n];
                double *bin = job->sums + (int64)values[RESULTS - 1][n] + worker % job->copies * LEVELS * job->bins;
                note_size(term, largest);
                UNROLL for (int level = 0; level < LEVELS; ++level) {
                    const double part = split_off(&term, job->splitters[level]);
                    if (part != 0) add_to_copy(bin + level * job->bins, part);
                }
            }
            if (ACTION != SUM) continue;
            if (groups->indices[entry] >= 0) UNROLL for (int part = 0; part < RESULTS; ++part) {
                double term = row_weight * groups->weights[entry] * values[part][n];
                note_size(term, largest);
                UNROLL for (int level = 0; level < LEVELS; ++level)
                    running[level][part] += split_off(&term, job->splitters[level]);
            }
            if (entry + 1 < group_end) continue;
            UNROLL for (int level = 0; level < LEVELS; ++level) UNROLL for (int part = 0; part < RESULTS; ++part) {
                row_sums[(level * RESULTS + part) * sum_count + group] += running[level][part];
                running[level][part] = 0;
            }
            ++group, group_end += groups->members;
        }
    }
}

ITEM_KERNEL(pointwise, Pointwise) {
    const Groups *outer = &job->groups[0], *middle = &job->groups[1];
    const int64 count = job->groups[2].count, runs = (count + job->run - 1) / job->run;
    const int64 row = item / runs, first = item % runs * job->run, a = row / middle->count, b = row % middle->count;
    double largest = job->largest[worker];
    for (int64 m = a * outer->members; m < (a + 1) * outer->members; ++m)
        for (int64 n = b * middle->members; n < (b + 1) * middle->members; ++n) {
            const int64 i = index_of(outer, m), j = index_of(middle, n);
            if (i >= 0 && j >= 0)
                do_row(job, i, j, weight_of(outer, m) * weight_of(middle, n), first, smaller(first + job->run, count),
                       job->sums + row * count, worker, &largest);
        }
    job->largest[worker] = largest;
}
