/* One RK4 stage on the whole packs of some rows: a bulk loop that knows no boundary, and what lets it take
 * the rows near a wall or another rank. */
#define BAND 64 /* rows at a time, at most */

/* Rows whose neighbours all lie at the same offsets, with a site on the first. */
typedef struct { Sheet sheet; Site site; } Band;

#define EACH_ROW(c, s, band) \
    for (int64 nth = 0; nth < (band)->sheet.rows.end - (band)->sheet.rows.begin; ++nth, next_row(c, s))
INLINE void next_row(const Call *c, Site *s) {
    s->centre.index[ROWS] += DIM > 1, s->row += c->psi.stride[ROWS];
}

INLINE bool is_last_stage(const Call *c) { return c->stage.y2.origin; }

/* Saying that a site is on no wall, and beside no end of a later kind, lets the compiler drop the code for those. */
INLINE void limit_ends(Site *s, int latest) {
    EACH_AXIS(axis) {
        Place *place = &s->place[axis];
        place->inward = 0;
        EACH_SIDE(side) if (latest == OPEN || place->beside[side] > latest) place->beside[side] = OPEN;
    }
}
INLINE bool is_beside(const Site *s, int least, int most) {
    bool found = false;
    EACH_AXIS(axis) EACH_SIDE(side)
        found |= axis < LAST && s->place[axis].beside[side] >= least && s->place[axis].beside[side] <= most;
    return found;
}

/* ---- The bulk ---- */

/* The whole packs that are clear of a row's ends. */
INLINE Span bulk_of_row(const Call *c, Span columns) {
    Span inside = inside_row(c, columns);
    return (Span){(inside.begin + LANES - 1) & -LANES, inside.end & -LANES};
}

/* Stretches of memory to fetch into cache meanwhile, each as long as a row of psi. */
typedef struct { const real **next, **end; } Prefetches;

INLINE void stage_packs(const Call *given, const Band *band, Prefetches *prefetches, int latest_end, bool last) {
    const Call c = for_plane(given, band->sheet.plane);
    const int64 begin = band->sheet.columns.begin / LANES, end = (band->sheet.columns.end + LANES - 1) / LANES;
    Site s = band->site;
    limit_ends(&s, latest_end);
    s.centre.alone = false, s.centre.lanes = ALL_LANES;
    EACH_ROW(&c, &s, band) {
        const real *ahead = prefetches->next < prefetches->end ? *prefetches->next++ : c.psi.origin + s.row;
        for (int64 pack = begin; pack < end; ++pack) {
            UNROLL for (int byte = 0; byte < PARTS * VECTOR_BYTES; byte += 64)
                __builtin_prefetch((const char *)(ahead + pack * PARTS * LANES) + byte, 0, 2);
            locate_inside(&c, &s, LAST, pack * LANES);
            bulk_task(&c, &s, state_at(&c, &s, 0), last);
        }
    }
}
NOINLINE void stage_bulk(const Call *c, const Band *b, Prefetches *p) { stage_packs(c, b, p, OPEN, false); }
NOINLINE void last_stage_bulk(const Call *c, const Band *b, Prefetches *p) { stage_packs(c, b, p, OPEN, true); }

/* ---- Rows near an end ---- */

/* The ends that the packs' loop has a copy for. At fourth order, all walls are left to ghost rows. */
#define LATEST_END (STEPS > 2 ? DIRICHLET : SCHEME == COMPACT ? HALO : OPEN)

NOINLINE void stage_by_ends(const Call *c, const Band *band, Prefetches *prefetches) {
    stage_packs(c, band, prefetches, LATEST_END, is_last_stage(c));
}

static void stage_off_walls(const Call *c, const Band *band, Prefetches *prefetches) {
    if (is_beside(&band->site, HALO, LATEST_END)) return stage_by_ends(c, band, prefetches);
    (is_last_stage(c) ? last_stage_bulk : stage_bulk)(c, band, prefetches);
}

/* With no store between them, the components share the work of their forces. */
INLINE State each_wall_d(const Call *c, Site *s, int axis, int d) {
    State found;
    EACH_COMPONENT(n) s->centre.component = n, found.of[n] = wall_d(c, s, axis, d);
    return found;
}

#if REACH > 1 && DIM > 1
#define GHOST_RUN 512 /* columns at a time */

/* For one row, what lies beyond the wall on one side: a ghost row, or the carry that comes off it. */
NOINLINE void find_ghost_row(const Call *given, const Site *row, Span columns, int axis, int side, real *ghosts) {
    const Call c = *given;
    const int d = 2 * side - 1;
    Site s = *row, next_to_wall;
    s.centre.alone = false;
    EACH_AXIS(a) if (a == axis && a < LAST) {
        place_beside_end(&s, a, side, &next_to_wall);
        for (int64 k = columns.begin; k < columns.end; k += LANES) {
            locate_inside(&c, &s, LAST, k), locate_inside(&c, &next_to_wall, LAST, k);
            const State d_on_wall = each_wall_d(&c, &next_to_wall, a, d);
            EACH_COMPONENT(n) {
                s.centre.component = n;
#if STEPS > 2
                const Value beyond = sum_off_wall(&c, &s, a, side, d_on_wall.of[n]);
#else
                const Value beyond = ghost_value(&c, &s, a, d, 1, d_on_wall.of[n]);
#endif
                store(ghosts + PARTS * k + part_offset(n), beyond, false, ALL_LANES);
            }
        }
    }
}

/* Points the far end of a row's stencil at another row. */
INLINE void point_stencil(const Call *c, Band *one, int axis, int side, const real *row) {
    Place *place = &one->site.place[axis];
    const real *own = c->psi.origin + one->site.row;
    const int d = 2 * side - 1;
    place->step[REACH + d * REACH] = row - own, place->beside[side] = OPEN;
#if STEPS > 2
    /* A carry has taken some steps already. In those the bulk loop now adds minus zero, which changes no bit. */
    static _Alignas(number) const real zeros[2][PARTS * GHOST_RUN] = {{0}, {[0 ... PARTS * GHOST_RUN - 1] = -0.0}};
    for (int n = place->gap[side]; n < REACH; ++n)
        place->step[REACH + d * n] = zeros[step_weight(STEPS - n) > 0] - PARTS * one->sheet.columns.begin - own;
#endif
}

/* Whether rows can stand for the ends near a band: not for a moment, nor for a carry that meets two. */
INLINE bool takes_ghost_rows(const Site *s) {
    if (STEPS == 2) return is_beside(s, LAPLACIAN_ZERO, DIRICHLET);
    bool has_two = false;
    EACH_AXIS(axis) has_two |= axis < LAST && s->place[axis].beside[0] && s->place[axis].beside[1] &&
        (s->place[axis].beside[0] != HALO || s->place[axis].beside[1] != HALO);
    return !HAS_SLOPES && !HARD_WALLS && !has_two && is_beside(s, HALO, DIRICHLET);
}

/* Gives each row near a wall ghost rows of its own, so that the bulk loop can take it. */
static void stage_rows(const Call *c, const Band *band, Prefetches *prefetches) {
    if (!takes_ghost_rows(&band->site)) return stage_off_walls(c, band, prefetches);
    number room[LAST][2][PARTS * GHOST_RUN / LANES];
    Site s = band->site;
    EACH_ROW(c, &s, band) for (int64 run = 0; run < pieces(band->sheet.columns, GHOST_RUN); ++run) {
        Band one = {{band->sheet.plane, {0, 1}, piece(band->sheet.columns, GHOST_RUN, run)}, s};
        for (int axis = 0; axis < LAST; ++axis)
            for (int side = 0; side < 2; ++side) {
                const Place *place = &s.place[axis];
                if (is_wall(place->beside[side])) {
                    real *ghosts = (real *)room[axis][side] - PARTS * one.sheet.columns.begin;
                    find_ghost_row(c, &s, one.sheet.columns, axis, side, ghosts);
                    point_stencil(c, &one, axis, side, ghosts);
                } else if (STEPS > 2 && place->beside[side] == HALO) {
                    GridPoint received = face_point(&s, axis, side, STEPS - place->gap[side], 0);
                    point_stencil(c, &one, axis, side, c->faces[axis].origin + row_offset(&c->faces[axis], received));
                }
            }
        stage_off_walls(c, &one, prefetches);
    }
}
#else
#define stage_rows stage_off_walls
#endif
