/* The CPU's kernels. Each takes one Call and works on the planes [begin, end) of a slab. */
typedef struct {
    const Problem *problem;
    const real *coordinates;
    point *psi, *d;         /* fields point at the slab's first plane, past the ghosts */
    const potential *v[3];  /* the wavefront needs V at a step's start, middle and end */
    point *start, *second, *third, *fourth, *out;
    point *rings;           /* the wavefront's work space */
    double *sums;
    double weights[4];
    int64 begin, end, threads, tile_rows, segments;
} Call;
typedef char call_matches_python[sizeof(Call) == CALL_BYTES ? 1 : -1];

/* Runs work(call, item, thread) for each item, with denormal numbers flushed to zero:
 * a cloud's tails are full of them, and some processors take a hundred times longer over one. */
static void share_out(void (*work)(const Call *, int64, int64), const Call *call, int64 items) {
    int64 threads = smaller(call->threads, items);
    if (threads <= 1) {
        FloatMode mode = GET_MODE();
        SET_MODE(mode | FLUSH_TO_ZERO);
        for (int64 item = 0; item < items; ++item) work(call, item, 0);
        SET_MODE(mode);
        return;
    }
#pragma omp parallel for num_threads(call->threads) schedule(static, 1)
    for (int64 thread = 0; thread < threads; ++thread) {
        FloatMode mode = GET_MODE();
        SET_MODE(mode | FLUSH_TO_ZERO);
        for (int64 item = items * thread / threads; item < items * (thread + 1) / threads; ++item)
            work(call, item, thread);
        SET_MODE(mode);
    }
}

/* A plane is made of rows in 3-D and is one row in 2-D. In 1-D the slab is cut into runs. */
#define RUN 4096
INLINE int64 rows_per_plane(const Problem *p) { return DIM == 3 ? p->size[1] : 1; }
INLINE int64 plane_count(const Call *c) {
    return DIM == 1 ? (c->end - c->begin + RUN - 1) / RUN : c->end - c->begin;
}
INLINE int64 row_count(const Call *c) { return plane_count(c) * rows_per_plane(c->problem); }

typedef struct { Site site; int64 offset, begin, end; } Row;

NOINLINE Row find_row(const Call *c, int64 number) {
    const Problem *p = c->problem;
    int64 i = c->begin + number / rows_per_plane(p), j = number % rows_per_plane(p);
    Row row = {.site.coordinates = c->coordinates, .end = p->size[LAST]};
    if (DIM == 1) {
        row.begin = c->begin + number * RUN;
        row.end = smaller(row.begin + RUN, c->end);
    }
    EACH_AXIS(axis) if (axis < LAST) {
        row.site.place[axis] = locate(p, axis, axis ? j : i);
        row.offset += (axis ? j : i) * p->stride[axis];
    }
    int64 centre = row_start(p, &row.site);
    row.site.psi = c->psi + centre;
    if (STORES_D) row.site.d = c->d + centre;
    if (POTENTIAL) row.site.v = c->v[0] + centre;
    return row;
}

static void stage_work(const Call *c, int64 number, int64 thread) {
    Row row = find_row(c, number);
    bool last = c->second != 0;
    Update u = {.start = c->start + row.offset, .out = c->out + row.offset, .weight = c->weights[0]};
    if (last) u.second = c->second + row.offset, u.third = c->third + row.offset;
    stage_row(c->problem, &row.site, &u, last, row.begin, row.end);
}
void stage(const Call *c) { share_out(stage_work, c, row_count(c)); }

#if STORES_D
static void differences_work(const Call *c, int64 number, int64 thread) {
    Row row = find_row(c, number);
    differences_row(c->problem, &row.site, row.begin, row.end);
}
void differences(const Call *c) { share_out(differences_work, c, row_count(c)); }
#endif

/* Sums are kept by plane, so that they do not depend on how ranks and threads share the planes. */
static void measure_work(const Call *c, int64 plane, int64 thread) {
    double *sums = c->sums + plane * SUMS;
    int64 rows = rows_per_plane(c->problem);
    for (int n = 0; n < SUMS; ++n) sums[n] = 0;
    for (int64 j = 0; j < rows; ++j) {
        Row row = find_row(c, plane * rows + j);
        Probe probe = {c->out ? c->out + row.offset : 0, c->second ? c->second + row.offset : 0, c->weights[0]};
        measure_row(c->problem, &row.site, &probe, sums, row.begin, row.end);
    }
}
void measure(const Call *c) { share_out(measure_work, c, plane_count(c)); }

/* The kernels below see planes as one long stretch of memory. */
INLINE int64 stretch_count(const Call *c) {
    return ((c->end - c->begin) * c->problem->stride[0] + RUN - 1) / RUN;
}
INLINE Span stretch(const Call *c, int64 number) {
    int64 plane = c->problem->stride[0], begin = c->begin * plane + number * RUN;
    return (Span){begin, smaller(begin + RUN, c->end * plane)};
}

static void face_work(const Call *c, int64 number, int64 thread) {
    Span span = stretch(c, number);
    int64 first = c->begin * c->problem->stride[0];
    for (int64 k = span.begin; k < span.end; k += PACK)
        face_task(c->problem, c->psi + k, c->out + (k - first), smaller(PACK, span.end - k));
}
void face_differences(const Call *c) { share_out(face_work, c, stretch_count(c)); }

static void combine_work(const Call *c, int64 number, int64 thread) {
    Span span = stretch(c, number);
    real own = c->weights[0], second = c->weights[1], third = c->weights[2];
    for (int64 k = span.begin; k < span.end; k += PACK)
        combine_task(c->out + k, own, c->second + k, second, c->third + k, third, smaller(PACK, span.end - k));
}
void combine(const Call *c) { share_out(combine_work, c, stretch_count(c)); }
