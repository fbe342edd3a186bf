/* All stages of a step in one pass through memory (temporal blocking). tiles.py explains the method, and wavefront.py
 * lays it out. The arithmetic is that of stage_sheet(), so the results are the same to the bit. */
/* Some of the columns of one thread's core. The rim is what the cores leave, and is computed stage by stage. */
typedef struct {
    Call calls[4];      /* by stage */
    Call deferred_call; /* the last stage, writing to a buffer in place of psi */
    Box boxes[4];       /* what each stage covers */
    Box unsaved[3];     /* where the rim does not read Y2, Y3 and Y4 */
    View saved[3];      /* the fields in which it reads them elsewhere */
    int64 columns[2];   /* the strip's, without those that it shares */
    int64 released;     /* how many columns before those the previous strip deferred */
    int64 deferred;     /* how many of its last columns this one defers */
    View previous;      /* the previous strip's buffer */
    int64 tile_rows;
    int64 whole_tables[TABLES]; /* whether each has a value for every point */
} Strip;

typedef struct {
    const Strip *strips; /* core by core */
    int64 cores, strips_per_core;
} Wavefront;

#define STAGES (LEAPFROG ? 2 : 4)
#define FINAL (STAGES - 1)
#define SKEW (DIM == 3 ? REACH : 0) /* rows by which a tile shifts back with each stage */
#define MAX_PREFETCHES 512

INLINE Span rows_of(const Box *box) { return DIM == 3 ? span_of(box, 1) : (Span){0, 1}; }

/* Appends the rows of a sheet of a field, with `parts` reals a point, to the list, unless that has reached `limit`. */
INLINE void add_prefetches(Prefetches *list, const real **limit, const View *view, int parts, Sheet sheet) {
    const real *row = view->origin + row_offset(view, point_in(sheet, sheet.rows.begin, 0));
    row += (parts - PARTS) * sheet.columns.begin;
    /* Where a table's rows follow each other, one stretch covers several. */
    int64 rows_per_stretch = sheet.columns.end - sheet.columns.begin > view->stride[ROWS] * 3 / 4 ? PARTS / parts : 1;
    for (int64 j = 0; j < sheet.rows.end - sheet.rows.begin && list->end < limit; j += rows_per_stretch)
        *list->end++ = row + j * view->stride[ROWS];
}

/* Returns the rows that the next front will read and no recent one has touched. The list is kept in `addresses`. */
static Prefetches next_prefetches(const Strip *strip, int64 front, Span tile, const real **addresses) {
    Prefetches list = {addresses, addresses};
    const real **limit = addresses + MAX_PREFETCHES;
    const Call *first = &strip->calls[0];
    Span columns = span_of(&strip->boxes[0], LAST), rows = {tile.begin - FINAL * SKEW, tile.end};
    add_prefetches(&list, limit, &first->psi, PARTS,
                   (Sheet){front + 1 + REACH, {rows.begin, rows.end + SKEW}, columns});
    for (int n = 0; n < TABLES; ++n)
        if (strip->whole_tables[n])
            add_prefetches(&list, limit, &first->tables[n], 1, (Sheet){front + 1, rows, columns});
    for (int stage = 0; stage < FINAL; ++stage) {
        Span seam = {tile.begin - (stage + (stage || LEAPFROG ? 2 : 3)) * SKEW, tile.begin - stage * SKEW};
        int64 plane = larger(0, front + 1 - stage * REACH);
        add_prefetches(&list, limit, &strip->calls[stage].stage.out, PARTS, (Sheet){plane, seam, columns});
    }
    return list;
}

/* Copies what the rim will read of a stage's results on a sheet from the ring to the stage's own field. */
static void save_for_rim(const Strip *strip, int stage, Sheet sheet) {
    const Box *unsaved = &strip->unsaved[stage];
    const View *ring = &strip->calls[stage].stage.out, *saved = &strip->saved[stage];
    Span skipped = overlap(sheet.rows, rows_of(unsaved)), columns = {strip->columns[0], strip->columns[1]};
    if (sheet.plane < unsaved->low[0] || sheet.plane >= unsaved->high[0] || skipped.begin >= skipped.end)
        skipped = (Span){sheet.rows.end, sheet.rows.end};
    if (sheet.rows.begin < skipped.begin)
        copy_sheet(ring, saved, (Sheet){sheet.plane, {sheet.rows.begin, skipped.begin}, columns});
    if (skipped.end < sheet.rows.end)
        copy_sheet(ring, saved, (Sheet){sheet.plane, {skipped.end, sheet.rows.end}, columns});
}

/* Runs the last stage, which advances psi in place. It defers the last columns: the next strip needs their old
 * values. */
static void end_step(const Strip *strip, Sheet sheet, Prefetches *prefetches) {
    int64 begin = strip->columns[0], end = strip->columns[1];
    Sheet released = {sheet.plane, sheet.rows, {begin - strip->released, begin}};
    if (strip->released) copy_sheet(&strip->previous, &strip->calls[FINAL].stage.out, released);
    stage_sheet(&strip->calls[FINAL], (Sheet){sheet.plane, sheet.rows, {begin, end - strip->deferred}}, prefetches);
    if (strip->deferred)
        stage_sheet(&strip->deferred_call, (Sheet){sheet.plane, sheet.rows, {end - strip->deferred, end}},
                    &(Prefetches){0});
}

/* Moves a front along x through some rows of a strip, with each stage REACH planes behind the one before. */
static void sweep_tile(const Strip *strip, Span tile) {
    const real *addresses[MAX_PREFETCHES];
    for (int64 front = strip->boxes[0].low[0]; front < strip->boxes[FINAL].high[0] + FINAL * REACH; ++front) {
        Prefetches prefetches = next_prefetches(strip, front, tile, addresses);
        for (int stage = 0; stage < STAGES; ++stage) {
            const Box *box = &strip->boxes[stage];
            int64 lag = stage * REACH, skew = stage * SKEW;
            Span rows = overlap(rows_of(box), (Span){tile.begin - skew, tile.end - skew});
            Sheet sheet = {front - lag, rows, span_of(box, LAST)};
            if (sheet.plane < box->low[0] || sheet.plane >= box->high[0] || rows.begin >= rows.end) continue;
            if (stage == FINAL) {
                end_step(strip, sheet, &prefetches);
            } else {
                stage_sheet(&strip->calls[stage], sheet, &prefetches);
                save_for_rim(strip, stage, sheet);
            }
        }
    }
}

/* Takes one thread's core through all stages, strip by strip and tile by tile. */
static void sweep_cores(const void *job, int thread, int threads) {
    const Wavefront *w = job;
    for (int64 n = 0; n < w->strips_per_core; ++n) {
        const Strip *strip = &w->strips[thread * w->strips_per_core + n];
        Span rows = {rows_of(&strip->boxes[0]).begin, rows_of(&strip->boxes[FINAL]).end + FINAL * SKEW};
        for (int64 tile = 0; tile < pieces(rows, strip->tile_rows); ++tile)
            sweep_tile(strip, piece(rows, strip->tile_rows, tile));
    }
}

/* Copies the ends of periodic rows into the padding beyond their other ends. The box gives the columns below 0. */
KERNEL(wrap) {
    for (int64 row = sheet.rows.begin; row < sheet.rows.end; ++row) {
        real *values = c->wrap.field.origin + row_offset(&c->wrap.field, point_in(sheet, row, 0));
        wrap_row(values, c->size[LAST], -sheet.columns.begin, c->wrap.parts);
    }
}

void wavefront(const Wavefront *w) { share_out(sweep_cores, w, w->cores); }
