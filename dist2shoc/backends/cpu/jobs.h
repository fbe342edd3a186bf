/* How a CPU kernel is defined and shared among threads, and how it adds up a reduction. */

/* The argument of a kernel: a call, and the boxes to run it on. */
typedef struct {
    Call call;
    const Box *boxes;
    int64 count;
    int64 rows; /* of a sheet: few enough that the next plane finds its neighbours in cache */
    int64 threads;
} Job;

/* ---- A job as a list of sheets, which threads share ---- */

/* Returns a 1-D box's span, extended down to a multiple of RUN so that no two threads write to one pack. */
INLINE Span from_whole_run(const Box *box) { return (Span){box->low[0] / RUN * RUN, box->high[0]}; }

/* These return how many sheets a box is cut into, and the nth of them. */
INLINE int64 sheet_count(const Job *job, const Box *box) {
    if (DIM == 1) return pieces(from_whole_run(box), RUN);
    return pieces(span_of(box, ROWS), job->rows) * (DIM == 3 ? box->high[0] - box->low[0] : 1);
}
/* Returns the nth of the sheets that a box is cut into. */
INLINE Sheet sheet_of(const Job *job, const Box *box, int64 n) {
    if (DIM == 1) return (Sheet){0, {0, 1}, overlap(span_of(box, 0), piece(from_whole_run(box), RUN, n))};
    if (DIM == 2) return (Sheet){0, piece(span_of(box, 0), job->rows, n), span_of(box, LAST)};
    int64 planes = box->high[0] - box->low[0];
    return (Sheet){box->low[0] + n % planes, piece(span_of(box, 1), job->rows, n / planes), span_of(box, LAST)};
}

/* Calls `work` on this thread's share of the sheets of each box. */
INLINE void each_sheet(const Job *job, int thread, int threads, void work(const Call *, Sheet, int thread)) {
    for (const Box *box = job->boxes; box < job->boxes + job->count; ++box)
        EACH_IN_SHARE(n, sheet_count(job, box)) work(&job->call, sheet_of(job, box, n), thread);
}

/* Defines a kernel; the body that follows is what it does on one sheet. */
#define KERNEL(name) \
    static void name##_on(const Call *c, Sheet sheet, int thread); \
    static void name##_share(const void *job, int thread, int threads) { \
        each_sheet(job, thread, threads, name##_on); \
    } \
    void name(const Job *job) { share_out(name##_share, job, job->threads); } \
    static void name##_on(const Call *c, Sheet sheet, int thread)

/* ---- Reductions. Rows are added exactly, so sums depend on neither ranks nor threads. ---- */

typedef struct {
    int64 limbs[MAX_TOTALS][LIMBS]; /* as in parallel/exact_sums.py */
    double maxima[MAX_TOTALS];
} Totals; /* one for each thread */

/* Adds a double to a fixed-point sum with 32 bits a limb, without rounding. The last limb counts infinities and
 * NaNs. */
INLINE void add_exactly(int64 *limbs, double term) {
    int64 bits;
    __builtin_memcpy(&bits, &term, sizeof bits);
    int exponent = bits >> 52 & 0x7ff, place = exponent - (exponent > 0), shift = place % 32;
    if (exponent == 0x7ff) return (void)++limbs[LIMBS - 1];
    int64 digits = ((bits & ((1ll << 52) - 1)) + ((int64)(exponent > 0) << 52)) * (bits < 0 ? -1 : 1);
    int64 high_digits = digits >> (32 - shift);
    limbs += place / 32;
    limbs[0] += (digits & (0xffffffffll >> shift)) << shift;
    limbs[1] += high_digits & 0xffffffff;
    limbs[2] += high_digits >> 32;
}

/* Returns whether ghost values can stand for the ends of rows, which would otherwise go point by point. A wall's
 * stencil would need them in other rows too, which belong to other threads; and a stored D has none. */
INLINE bool can_wrap_rows(const Call *c) {
    bool has_wall = false;
    EACH_AXIS(axis) has_wall |= c->boundary[axis] >= LAPLACIAN_ZERO;
    return DIM > 1 && !STORES_D && c->boundary[LAST] == PERIODIC && c->size[LAST] >= REACH && !has_wall;
}

/* Runs a task over a sheet, and adds to this thread's Totals. Of `count` totals the first `sums` are sums, the rest
 * maxima. */
INLINE void reduce(const Call *given, Sheet sheet, Task *task, int sums, int count, int thread) {
    const bool is_wrapped = can_wrap_rows(given);
    Call c = *given;
    if (is_wrapped) c.boundary[LAST] = OPEN;
    Totals *results = (Totals *)c.results + thread;
    Site s = plane_site(given, sheet.plane);
    total totals[MAX_TOTALS];
    for (int n = 0; n < count; ++n) totals[n] = broadcast(n < sums ? 0 : -PLUS_INFINITY);
    const int64 length = 256 * LANES; /* short enough that single precision loses little before double takes over */
    for (int64 row = sheet.rows.begin; row < sheet.rows.end; ++row) {
        locate_row(given, &s, sheet, row);
        if (is_wrapped) wrap_row(c.psi.origin + s.row, c.size[LAST], REACH, PARTS);
        for (int64 run = 0; run < pieces(sheet.columns, length); ++run) {
            visit_row(&c, s, piece(sheet.columns, length, run), task, totals);
            for (int n = 0; n < sums; ++n) {
                double sum = 0;
                EACH_LANE(lane) sum += totals[n][lane];
                if (sum != 0) add_exactly(results->limbs[n], sum);
                totals[n] = broadcast(0);
            }
        }
    }
    for (int n = sums; n < count; ++n)
        for (int lane = 0; lane < LANES; ++lane)
            if (totals[n][lane] > results->maxima[n]) results->maxima[n] = totals[n][lane];
}
