/* One stage on a sheet. bands.h takes the bulk of its rows; this file takes the rows on a wall, and the ends of all
 * rows. To keep the ends cheap, ghost values are stored beyond them, so that the bulk loop can take whole rows. */
#define STORES_GHOSTS (DIM > 1 && !STORES_D)

/* Stores the stage's result at a site. If only points on walls come here, saying so drops the code for the others. */
INLINE void stage_at(const Call *c, const Site *s, void *unused) {
    const bool only_walls = STORES_GHOSTS && STEPS <= 2;
    stage_task(c, s, larger(wall_kind(c, s), only_walls ? LAPLACIAN_ZERO : OPEN), is_last_stage(c));
}
/* Runs a stage on a sheet by the general code, which handles every kind of end. */
NOINLINE void stage_anywhere(const Call *c, Sheet sheet) { visit(c, sheet, stage_at, 0); }

/* Runs a stage on a band with no ghost values: the points near the ends of its rows go one by one. */
INLINE void stage_ends_apart(const Call *c, Band band, Prefetches *prefetches) {
    Sheet whole = band.sheet;
    Span bulk = bulk_of_row(c, whole.columns);
    if (bulk.begin >= bulk.end) return stage_anywhere(c, whole);
    stage_anywhere(c, (Sheet){whole.plane, whole.rows, {whole.columns.begin, bulk.begin}});
    stage_anywhere(c, (Sheet){whole.plane, whole.rows, {bulk.end, whole.columns.end}});
    band.sheet.columns = bulk;
    stage_rows(c, &band, prefetches);
}

#if DIM > 1
INLINE void store_alone(real *row, int64 column, int component, Value z) {
    store(row + column_offset(column) + part_offset(component), z, true, (Lanes){0, 1});
}

/* A band reaches the ends of its rows from side first_end() to side last_end(): 0 is below, and 1 above. */
INLINE int first_end(const Band *band) { return band->sheet.columns.begin != 0; }
INLINE int last_end(const Call *c, const Band *band) { return band->sheet.columns.end == c->size[LAST]; }

/* Runs the bulk loop on whole rows, and then stores `ends` at their ends. The caller computes those first, because the
 * last stage overwrites the values that they need. */
static void stage_rows_with_ends(const Call *c, const Band *band, Prefetches *prefetches, State ends[2][BAND]) {
    stage_rows(c, band, prefetches);
    real *row = c->stage.out.origin + row_offset(&c->stage.out, band->site.centre);
    for (int64 nth = 0; nth < band->sheet.rows.end - band->sheet.rows.begin; ++nth, row += c->stage.out.stride[ROWS])
        for (int side = first_end(band); side <= last_end(c, band); ++side)
            EACH_COMPONENT(n) store_alone(row, side * (c->size[LAST] - 1), n, ends[side][nth].component[n]);
}
#endif

#if STORES_GHOSTS
/* Stores the ghost values of periodic or neumann rows, in the rows that lie `across` reals from the band's. */
NOINLINE void copy_ghosts(const Call *c, const Band *band, int64 across) {
    for (int side = first_end(band); side <= last_end(c, band); ++side) {
        int64 ghosts[REACH], sources[REACH], rows = band->sheet.rows.end - band->sheet.rows.begin;
        UNROLL for (int n = 0; n < REACH; ++n) {
            ghosts[n] = side ? c->size[LAST] + n : -1 - n;
            sources[n] = column_offset(stored_index(c, LAST, ghosts[n]));
        }
        for (real *row = c->psi.origin + band->site.row + across; rows--; row += c->psi.stride[ROWS])
            UNROLL for (int n = 0; n < REACH; ++n) EACH_COMPONENT(j)
                store_alone(row, ghosts[n], j, load(row + sources[n] + part_offset(j), true));
    }
}

/* Stores the ghost values beyond the wall at one end of a band's rows, and the stage's values on it in `results`. */
INLINE void prepare_wall(const Call *given, const Band *band, int max_end_kind, int outward, State *results) {
    const Call c = for_plane(given, band->sheet.plane);
    int64 wall = outward < 0 ? 0 : c.size[LAST] - 1;
    Site s = band->site;
    limit_ends(&s, max_end_kind);
    make_alone(&s);
    locate_inside(&c, &s, LAST, wall - outward);
    s.place[LAST].inward = -outward;
    EACH_ROW(&c, &s, band) {
        if (REACH > 1) {
            const State d = each_wall_d(&c, &s, LAST, outward);
            EACH_COMPONENT(j) UNROLL for (int n = 1; n < REACH; ++n) {
                s.centre.component = j;
                const Value ghost = ghost_value(&c, &s, LAST, outward, n, d.component[j]);
                store_alone(c.psi.origin + s.row, wall + n * outward, j, ghost);
            }
        }
        const int kind = HAS_EVOLVING_WALLS ? larger(c.boundary[LAST], LAPLACIAN_ZERO) : DIRICHLET;
        EACH_SELECTED(&c, j)
            s.centre.component = j, results[nth].component[j] = stage_value_at(&c, &s, kind, is_last_stage(&c));
    }
}
/* Calls the cheapest copy of prepare_wall() that suits a band. */
NOINLINE void prepare_end(const Call *c, const Band *b, int outward, State *results) {
    /* Only an msd wall takes a whole stencil, which may meet other walls. */
    if (is_msd(c->boundary[LAST]) && is_beside(&b->site, HALO, DIRICHLET))
        prepare_wall(c, b, DIRICHLET, outward, results);
    else if (outward < 0) prepare_wall(c, b, OPEN, -1, results);
    else prepare_wall(c, b, OPEN, 1, results);
}

/* Runs a stage on a band of rows that lie on no wall, ends included. */
static void stage_band(const Call *c, const Band *band, Prefetches *prefetches) {
    int kind = c->boundary[LAST];
    if (kind == PERIODIC || kind == NEUMANN) {
        copy_ghosts(c, band, 0);
        /* A wall near the rows has tangential differences, and for msd so has its neighbour. */
        EACH_AXIS(axis) EACH_SIDE(side) if (axis < LAST && is_wall(band->site.place[axis].beside[side])) {
            const int gap = band->site.place[axis].gap[side], d = 2 * side - 1;
            copy_ghosts(c, band, step(&band->site, axis, d * gap));
            if (gap > 1 && is_msd(c->boundary[axis])) copy_ghosts(c, band, step(&band->site, axis, d * (gap - 1)));
        }
    }
    if (!is_wall(kind)) return stage_rows(c, band, prefetches);
    /* Ghosts cannot stand for a partial sum that is reflected twice, nor for its moment. */
    if (STEPS > 2 && (HARD_WALLS || FIRST_DERIVATIVES_ALONG_ROWS || c->size[LAST] < 2 * SHELL))
        return stage_ends_apart(c, *band, prefetches);
    State on_wall[2][BAND];
    int first = first_end(band), last = last_end(c, band);
    if (c->size[LAST] == 3 && first < last) prepare_end(c, band, 1, on_wall[1]); /* one stencil reaches both ghosts */
    for (int side = first; side <= last; ++side) prepare_end(c, band, 2 * side - 1, on_wall[side]);
    stage_rows_with_ends(c, band, prefetches, on_wall);
}
#elif DIM > 1 && !LEAPFROG
/* With D stored, a stencil reaches one column only. The ends get a Runge-Kutta stage's value. */
static void stage_band(const Call *c, const Band *band, Prefetches *prefetches) {
    State ends[2][BAND];
    for (int side = 0; side < 2; ++side) {
        Site s = band->site;
        make_alone(&s);
        locate(c, &s, LAST, side * (c->size[LAST] - 1));
        EACH_ROW(c, &s, band) EACH_SELECTED(c, n)
            s.centre.component = n,
            ends[side][nth].component[n] = stage_value_at(c, &s, wall_kind(c, &s), is_last_stage(c));
    }
    stage_rows_with_ends(c, band, prefetches, ends);
}
#else
static void stage_band(const Call *c, const Band *band, Prefetches *prefetches) {
    stage_ends_apart(c, *band, prefetches);
}
#endif

/* Runs a stage on a sheet, which it cuts into bands of rows with the same neighbours. */
static void stage_sheet(const Call *c, Sheet sheet, Prefetches *prefetches) {
    Band band = {.site = plane_site(c, sheet.plane)};
    for (int64 row = sheet.rows.begin, end; row < sheet.rows.end; row = end) {
        int64 index = point_in(sheet, row, 0).index[ROWS];
        int64 similar_rows = DIM > 1 && is_inside(c, ROWS, index) ? smaller(BAND, c->size[ROWS] - SHELL - index) : 1;
        end = smaller(row + similar_rows, sheet.rows.end);
        band.sheet = (Sheet){sheet.plane, {row, end}, sheet.columns};
        locate_row(c, &band.site, sheet, row);
        int wall = wall_kind(c, &band.site);
        if (wall == DIRICHLET) copy_sheet(&c->stage.start, &c->stage.out, band.sheet);
        else if (HAS_EVOLVING_WALLS && wall != OPEN) stage_anywhere(c, band.sheet);
        else stage_band(c, &band, prefetches);
    }
}

KERNEL(stage) { stage_sheet(c, sheet, &(Prefetches){0}); }
