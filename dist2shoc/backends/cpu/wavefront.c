/* All four RK4 stages in one pass through memory. tiles.py explains the scheme and wavefront.py lays it out;
 * the arithmetic is stage_sheet()'s, and so are the bits. */
#if DIM > 1 && !STORES_D
typedef struct {
    Call calls[4];
    Call held_back;  /* the last stage again, writing aside */
    Box boxes[4];    /* what each stage covers */
    Box unsaved[3];  /* where the rim has no use for Y2, Y3 and Y4 */
    View saved[3];   /* where it looks for them */
    int64 own[2];    /* the strip's columns, without those that it shares */
    int64 released;  /* columns before those that the previous strip held back */
    int64 held;      /* columns that this one holds back */
    View earlier;    /* the previous strip's view of what it put aside */
    int64 tile_rows;
    int64 whole_tables[TABLES]; /* whether each has a value for every point */
} Strip;

typedef struct {
    const Strip *strips; /* core by core */
    int64 cores, strips_per_core;
} Wavefront;

#define LEAN (DIM == 3 ? REACH : 0) /* rows, for each stage */
#define MOST_PREFETCHES 512

INLINE Span rows_of(const Box *box) { return DIM == 3 ? span_of(box, 1) : (Span){0, 1}; }

INLINE void want(Prefetches *list, const real **limit, const View *view, int parts, Sheet sheet) {
    const real *row = view->origin + row_offset(view, point_in(sheet, sheet.rows.begin, 0));
    row += (parts - PARTS) * sheet.columns.begin;
    /* Where a table's rows follow each other, one stretch covers several. */
    int64 apart = sheet.columns.end - sheet.columns.begin > view->stride[ROWS] * 3 / 4 ? PARTS / parts : 1;
    for (int64 j = 0; j < sheet.rows.end - sheet.rows.begin && list->end < limit; j += apart)
        *list->end++ = row + j * view->stride[ROWS];
}

/* What the next front will read that no recent one has touched. */
static Prefetches wanted_next(const Strip *strip, int64 front, Span tile, const real **room) {
    Prefetches list = {room, room};
    const real **limit = room + MOST_PREFETCHES;
    const Call *first = &strip->calls[0];
    Span columns = span_of(&strip->boxes[0], LAST), rows = {tile.begin - 3 * LEAN, tile.end};
    want(&list, limit, &first->psi, PARTS, (Sheet){front + 1 + REACH, {rows.begin, rows.end + LEAN}, columns});
    for (int n = 0; n < TABLES; ++n)
        if (strip->whole_tables[n]) want(&list, limit, &first->tables[n], 1, (Sheet){front + 1, rows, columns});
    for (int stage = 0; stage < 3; ++stage) {
        Span seam = {tile.begin - (stage + (stage ? 2 : 3)) * LEAN, tile.begin - stage * LEAN};
        int64 plane = larger(0, front + 1 - stage * REACH);
        want(&list, limit, &strip->calls[stage].stage.out, PARTS, (Sheet){plane, seam, columns});
    }
    return list;
}

static void save_for_rim(const Strip *strip, int stage, Sheet sheet) {
    const Box *unsaved = &strip->unsaved[stage];
    const View *ring = &strip->calls[stage].stage.out, *saved = &strip->saved[stage];
    Span skipped = overlap(sheet.rows, rows_of(unsaved)), own = {strip->own[0], strip->own[1]};
    if (sheet.plane < unsaved->low[0] || sheet.plane >= unsaved->high[0] || skipped.begin >= skipped.end)
        skipped = (Span){sheet.rows.end, sheet.rows.end};
    if (sheet.rows.begin < skipped.begin)
        copy_sheet(ring, saved, (Sheet){sheet.plane, {sheet.rows.begin, skipped.begin}, own});
    if (skipped.end < sheet.rows.end) copy_sheet(ring, saved, (Sheet){sheet.plane, {skipped.end, sheet.rows.end}, own});
}

/* psi is advanced in place, but for the last few columns: the next strip needs their old values. */
static void end_step(const Strip *strip, Sheet sheet, Prefetches *prefetches) {
    int64 begin = strip->own[0], end = strip->own[1];
    Sheet released = {sheet.plane, sheet.rows, {begin - strip->released, begin}};
    if (strip->released) copy_sheet(&strip->earlier, &strip->calls[3].stage.out, released);
    stage_sheet(&strip->calls[3], (Sheet){sheet.plane, sheet.rows, {begin, end - strip->held}}, prefetches);
    if (strip->held)
        stage_sheet(&strip->held_back, (Sheet){sheet.plane, sheet.rows, {end - strip->held, end}}, &(Prefetches){0});
}

static void sweep_tile(const Strip *strip, Span tile) {
    const real *room[MOST_PREFETCHES];
    for (int64 front = strip->boxes[0].low[0]; front < strip->boxes[3].high[0] + 3 * REACH; ++front) {
        Prefetches prefetches = wanted_next(strip, front, tile, room);
        for (int stage = 0; stage < 4; ++stage) {
            const Box *box = &strip->boxes[stage];
            int64 lag = stage * REACH, lean = stage * LEAN;
            Span rows = overlap(rows_of(box), (Span){tile.begin - lean, tile.end - lean});
            Sheet sheet = {front - lag, rows, span_of(box, LAST)};
            if (sheet.plane < box->low[0] || sheet.plane >= box->high[0] || rows.begin >= rows.end) continue;
            if (stage == 3) {
                end_step(strip, sheet, &prefetches);
            } else {
                stage_sheet(&strip->calls[stage], sheet, &prefetches);
                save_for_rim(strip, stage, sheet);
            }
        }
    }
}

static void sweep_cores(const void *job, int thread, int threads) {
    const Wavefront *w = job;
    for (int64 n = 0; n < w->strips_per_core; ++n) {
        const Strip *strip = &w->strips[thread * w->strips_per_core + n];
        Span rows = {rows_of(&strip->boxes[0]).begin, rows_of(&strip->boxes[3]).end + 3 * LEAN};
        for (int64 tile = 0; tile < pieces(rows, strip->tile_rows); ++tile)
            sweep_tile(strip, piece(rows, strip->tile_rows, tile));
    }
}

void wavefront(const Wavefront *w) { share_out(sweep_cores, w, w->cores); }
#endif
