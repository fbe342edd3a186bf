/* Each of the CPU's kernels takes a Job: a call, and the boxes to do it on. */
typedef struct {
    Call call;
    const Box *boxes;
    int64 count;
    int64 rows; /* of a sheet: few enough that the next plane finds its neighbours in cache */
    int64 threads;
} Job;

/* ---- A job as a list of sheets, which threads share ---- */

/* Runs begin on multiples of RUN, so that no two threads write to one pack. */
INLINE Span from_whole_run(const Box *box) { return (Span){box->low[0] / RUN * RUN, box->high[0]}; }

INLINE int64 sheet_count(const Job *job, const Box *box) {
    if (DIM == 1) return pieces(from_whole_run(box), RUN);
    return pieces(span_of(box, ROWS), job->rows) * (DIM == 3 ? box->high[0] - box->low[0] : 1);
}
INLINE Sheet sheet_of(const Job *job, const Box *box, int64 n) {
    if (DIM == 1) return (Sheet){0, {0, 1}, overlap(span_of(box, 0), piece(from_whole_run(box), RUN, n))};
    if (DIM == 2) return (Sheet){0, piece(span_of(box, 0), job->rows, n), span_of(box, LAST)};
    int64 planes = box->high[0] - box->low[0];
    return (Sheet){box->low[0] + n % planes, piece(span_of(box, 1), job->rows, n / planes), span_of(box, LAST)};
}

INLINE void each_sheet(const Job *job, int thread, int threads, void work(const Call *, Sheet, int64 nth)) {
    for (const Box *box = job->boxes; box < job->boxes + job->count; ++box)
        EACH_OWN(n, sheet_count(job, box)) work(&job->call, sheet_of(job, box, n), n);
}

/* Defines a kernel; the body that follows is what it does on one sheet. */
#define KERNEL(name) \
    static void name##_on(const Call *c, Sheet sheet, int64 nth); \
    static void name##_share(const void *job, int thread, int threads) { \
        each_sheet(job, thread, threads, name##_on); \
    } \
    void name(const Job *job) { share_out(name##_share, job, job->threads); } \
    static void name##_on(const Call *c, Sheet sheet, int64 nth)

/* ---- Reductions. Each sheet has its own row of results, so they do not depend on ranks or threads. ---- */

INLINE void reduce(const Call *given, Sheet sheet, Task *task, int sums, int count, double *results) {
    const Call c = *given;
    for (int n = 0; n < count; ++n) results[n] = n < sums ? 0 : -PLUS_INFINITY;
    Site s = plane_site(given, sheet.plane);
    /* Short enough that single precision loses little before double takes over. */
    int64 length = 256 * LANES, rows = larger(1, length / (sheet.columns.end - sheet.columns.begin));
    for (int64 band = 0; band < pieces(sheet.rows, rows); ++band)
        for (int64 run = 0; run < pieces(sheet.columns, length); ++run) {
            total totals[MOST_TOTALS];
            for (int n = 0; n < count; ++n) totals[n] = spread(n < sums ? 0 : -PLUS_INFINITY);
            for (Span own = piece(sheet.rows, rows, band); own.begin < own.end; ++own.begin) {
                locate_row(given, &s, sheet, own.begin);
                visit_row(&c, s, piece(sheet.columns, length, run), task, totals);
            }
            for (int n = 0; n < count; ++n)
                for (int lane = 0; lane < LANES; ++lane) {
                    double value = totals[n][lane];
                    results[n] = n < sums ? results[n] + value : value > results[n] ? value : results[n];
                }
        }
}
