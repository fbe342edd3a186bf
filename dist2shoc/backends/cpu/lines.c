/* Transforms or filters the lines of a complex array along one axis, a batch at a time. lines.py describes it. */

typedef struct {
    real *origin;
    int64 points, point_stride;  /* along a line; strides count complex numbers */
    int64 counts[2], strides[2]; /* along the two other axes; a batch takes neighbours along the second */
    int64 batch_lines, batch_row; /* a batch has one row for each point, of `batch_row` complex numbers */
    real *batches;                /* BATCHES for each thread */
    int64 batch_size;             /* in reals */
    const real *weights;          /* complex: a factor for each mode, or the taps of a convolution */
    const void *execute, *plans[2]; /* FFTW's function, and its forward and inverse plan */
    int64 threads;
} Lines;

typedef real Complex __attribute__((vector_size(2 * sizeof(real))));

/* Takes the first of a thread's batches, and returns the one that holds the result. */
typedef Complex *BatchWork(const Lines *job, Complex *batch);

INLINE Complex *next_batch(const Lines *job, Complex *batch) { return batch + job->batch_size / 2; }

/* Copies some lines from the array to a batch, or back. */
INLINE void copy_lines(const Lines *job, Complex *in_array, Complex *in_batch, int64 lines, bool is_back) {
    const int64 points = job->points, along = job->point_stride, across = job->strides[1], row = job->batch_row;
    for (int64 point = 0; point < points; ++point, in_array += along, in_batch += row) {
        int64 line = 0;
        for (; across == 1 && line + LANES / 2 <= lines; line += LANES / 2) {
            if (is_back) *(unaligned *)(in_array + line) = *(unaligned *)(in_batch + line);
            else *(unaligned *)(in_batch + line) = *(unaligned *)(in_array + line);
        }
        _Pragma("GCC unroll 4") for (; line < lines; ++line) {
            if (is_back) in_array[line * across] = in_batch[line];
            else in_batch[line] = in_array[line * across];
        }
    }
}

typedef struct { const Lines *job; BatchWork *work; } Task;

static void work_on_share(const void *given, int thread, int threads) {
    const Task *task = given;
    const Lines *job = task->job;
    Complex *batch = (Complex *)(job->batches + thread * BATCHES * job->batch_size);
    const int64 across = (job->counts[1] + job->batch_lines - 1) / job->batch_lines;
    EACH_IN_SHARE(n, job->counts[0] * across) {
        const int64 first = n % across * job->batch_lines, lines = smaller(job->batch_lines, job->counts[1] - first);
        Complex *start = (Complex *)job->origin + n / across * job->strides[0] + first * job->strides[1];
        copy_lines(job, start, batch, lines, false);
        copy_lines(job, start, task->work(job, batch), lines, true);
    }
}

/* Defines a kernel; the body that follows is its BatchWork. */
#define LINE_KERNEL(name) \
    static BatchWork name##_batch; \
    void name(const Lines *job) { share_out(work_on_share, &(Task){job, name##_batch}, job->threads); } \
    static Complex *name##_batch(const Lines *job, Complex *batch)

/* ---- By FFTW ---- */

INLINE Complex *transformed(const Lines *job, bool is_inverse, Complex *from, Complex *to) {
    ((void (*)(const void *, Complex *, Complex *))job->execute)(job->plans[is_inverse], from, to);
    return to;
}

LINE_KERNEL(forward) { return transformed(job, false, batch, next_batch(job, batch)); }
LINE_KERNEL(inverse) { return transformed(job, true, batch, next_batch(job, batch)); }

LINE_KERNEL(multiply_modes) {
    Complex *modes = transformed(job, false, batch, next_batch(job, batch));
    const int64 points = job->points, lines = job->batch_lines, row = job->batch_row;
    for (int64 mode = 0; mode < points; ++mode) {
        const Complex factor = ((const Complex *)job->weights)[mode], of_swapped = {-factor[1], factor[1]};
        _Pragma("GCC unroll 4") for (Complex *z = modes + mode * row, *end = z + lines; z < end; ++z)
            *z = factor[0] * *z + of_swapped * (Complex){(*z)[1], (*z)[0]};
    }
    return transformed(job, true, modes, batch);
}

/* ---- As a convolution ---- */

typedef struct { number vector[ROW_VECTORS]; } Row; /* one point of each line of a batch */
#define EACH_VECTOR(n) UNROLL for (int n = 0; n < ROW_VECTORS; ++n)

/* SWAPPED(count, n) lists n + 1, n, n + 3, n + 2 and so on. */
#define SWAPPED_2(n) (n) + 1, (n)
#define SWAPPED_4(n) SWAPPED_2(n), SWAPPED_2(n + 2)
#define SWAPPED_8(n) SWAPPED_4(n), SWAPPED_4(n + 4)
#define SWAPPED_16(n) SWAPPED_8(n), SWAPPED_8(n + 8)
#define SWAPPED(count, n) JOIN(SWAPPED_, count)(n)

/* Stores in `out` the symmetric convolution of `count` rows, which have `reach` more before and after them. */
INLINE void convolve_rows(const Row *rows, int64 count, const real *taps, int64 reach, Row *out) {
    const number signs = LANE_BY_LANE(lane % 2 ? 1 : -1);
    for (int64 point = 0; point < count; ++point) {
        Row by_real_part = {0}, by_imaginary_part = {0};
        for (int64 d = reach; d >= 0; --d) EACH_VECTOR(n) { /* the smallest terms first */
            const number pair = rows[point - d].vector[n] + rows[point + d].vector[n];
            by_real_part.vector[n] = fmadd(broadcast(taps[2 * d]), pair, by_real_part.vector[n]);
            by_imaginary_part.vector[n] = fmadd(broadcast(taps[2 * d + 1]), pair, by_imaginary_part.vector[n]);
        }
        EACH_VECTOR(n) {
            const number z = by_imaginary_part.vector[n];
            out[point].vector[n] = fmadd(signs, SHUFFLE(z, z, SWAPPED(LANES, 0)), by_real_part.vector[n]);
        }
    }
}

/* Stores the sum of two rows in `sum`, and their difference in `difference`. */
INLINE void add_and_subtract(const Row *one, const Row *other, Row *sum, Row *difference) {
    EACH_VECTOR(n) {
        const number a = one->vector[n], b = other->vector[n];
        sum->vector[n] = a + b, difference->vector[n] = a - b;
    }
}

/* The sum of a line's halves is periodic and their difference antiperiodic, so each takes half the taps. */
LINE_KERNEL(convolve) {
    const int64 points = job->points, half = points / 2, reach = half / 2;
    Row *line = (Row *)batch, *sums = (Row *)next_batch(job, batch) + reach;
    Row *differences = (Row *)next_batch(job, next_batch(job, batch)) + reach;
    for (int64 n = -reach; n < half + reach; ++n)
        add_and_subtract(&line[n < 0 ? n + points : n], &line[n < half ? n + half : n - half], &sums[n], &differences[n]);
    convolve_rows(sums, half, job->weights, reach, line);
    convolve_rows(differences, half, job->weights + 2 * (reach + 1), reach, line + half);
    for (int64 n = 0; n < half; ++n) add_and_subtract(&line[n], &line[n + half], &line[n], &line[n + half]);
    return batch;
}
