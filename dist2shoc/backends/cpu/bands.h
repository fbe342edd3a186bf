/* One stage on the whole packs of a band of rows: a bulk loop that knows no boundary, and the ghost rows that let
 * it take the rows near a wall or another rank too. */
#define BAND 64 /* rows at a time, at most */

/* Rows whose neighbours all lie at the same offsets, with a site on the first. */
typedef struct { Sheet sheet; Site site; } Band;

/* Moves the site `s` through the rows of a band, and counts them in `nth`. */
#define EACH_ROW(c, s, band) \
    for (int64 nth = 0; nth < (band)->sheet.rows.end - (band)->sheet.rows.begin; ++nth, next_row(c, s))
INLINE void next_row(const Call *c, Site *s) {
    s->centre.index[ROWS] += DIM > 1, s->row += c->psi.stride[ROWS];
}

INLINE bool is_last_stage(const Call *c) { return LEAPFROG ? c->stage.is_imaginary : c->stage.y2.origin != 0; }

/* Declares a site to be on no wall, and near no end of a kind above `max_kind`. The compiler then drops their code. */
INLINE void limit_ends(Site *s, int max_kind) {
    EACH_AXIS(axis) {
        Place *place = &s->place[axis];
        place->inward = 0;
        EACH_SIDE(side) if (max_kind == OPEN || place->beside[side] > max_kind) place->beside[side] = OPEN;
    }
}
/* Returns whether a site's row has an end within reach whose kind lies in this range, in the order of source.ENDS. */
INLINE bool is_beside(const Site *s, int min_kind, int max_kind) {
    bool is_near = false;
    EACH_AXIS(axis) EACH_SIDE(side)
        is_near |= axis < LAST && s->place[axis].beside[side] >= min_kind && s->place[axis].beside[side] <= max_kind;
    return is_near;
}

/* ---- The bulk ---- */

/* Returns the columns of the whole packs that are clear of a row's ends. */
INLINE Span bulk_of_row(const Call *c, Span columns) {
    Span inside = inside_row(c, columns);
    return (Span){(inside.begin + LANES - 1) & -LANES, inside.end & -LANES};
}

/* Stretches of memory to fetch into cache meanwhile, each as long as a row of psi. */
typedef struct { const real **next, **end; } Prefetches;

/* Moves a site to a pack of its row, and fetches the same pack of the stretch `ahead`. */
INLINE void visit_pack(const Call *c, Site *s, int64 pack, const real *ahead) {
    UNROLL for (int byte = 0; byte < PARTS * VECTOR_BYTES; byte += 64)
        __builtin_prefetch((const char *)(ahead + pack * PARTS * LANES) + byte, 0, 2);
    locate_inside(c, s, LAST, pack * LANES);
}

/* Runs a leapfrog stage with its local terms on some packs of a row. Those terms follow one pack behind the kick: their
 * long chain of arithmetic then runs while the next kick waits for memory. */
INLINE void leapfrog_packs(const Call *c, Site *s, Span packs, const real *ahead, bool last) {
#if LEAPFROG
    visit_pack(c, s, packs.begin, ahead);
    State waiting = kicked_state(c, s, last);
    for (int64 pack = packs.begin + 1; pack < packs.end; ++pack) {
        visit_pack(c, s, pack, ahead);
        const State next = kicked_state(c, s, last);
        local_task(c, moved(s->centre, LAST, -LANES), waiting, &c->stage.out, c->stage.local_dt, 1);
        waiting = next;
    }
    local_task(c, s->centre, waiting, &c->stage.out, c->stage.local_dt, 1);
#endif
}

/* Runs a stage on all packs of a band. This is the hot loop: each caller gets a copy with constant last arguments. */
INLINE void stage_packs(const Call *given, const Band *band, Prefetches *prefetches, int max_end_kind, bool last) {
    const Call c = for_plane(given, band->sheet.plane);
    const int64 begin = band->sheet.columns.begin / LANES, end = (band->sheet.columns.end + LANES - 1) / LANES;
    Site s = band->site;
    limit_ends(&s, max_end_kind);
    s.centre.alone = false, s.centre.lanes = ALL_LANES;
    EACH_ROW(&c, &s, band) {
        const real *ahead = prefetches->next < prefetches->end ? *prefetches->next++ : c.psi.origin + s.row;
        if (has_local_step(&c)) leapfrog_packs(&c, &s, (Span){begin, end}, ahead, last);
        else for (int64 pack = begin; pack < end; ++pack) {
            visit_pack(&c, &s, pack, ahead);
            bulk_task(&c, &s, state_at(&c, &s, 0), last);
        }
    }
}
NOINLINE void stage_bulk(const Call *c, const Band *b, Prefetches *p) { stage_packs(c, b, p, OPEN, false); }
NOINLINE void last_stage_bulk(const Call *c, const Band *b, Prefetches *p) { stage_packs(c, b, p, OPEN, true); }

/* ---- Rows near an end ---- */

/* The highest kind of end that stage_by_ends() handles. At fourth order, all walls are left to ghost rows. */
#define MAX_END_KIND (STEPS > 2 ? DIRICHLET : SCHEME == COMPACT ? HALO : OPEN)

/* Runs a stage on a band that lies near an end of the patch. */
NOINLINE void stage_by_ends(const Call *c, const Band *band, Prefetches *prefetches) {
    stage_packs(c, band, prefetches, MAX_END_KIND, is_last_stage(c));
}

/* Runs a stage on a band with the cheapest copy of stage_packs() that handles the ends near it. */
static void stage_off_walls(const Call *c, const Band *band, Prefetches *prefetches) {
    if (is_beside(&band->site, HALO, MAX_END_KIND)) return stage_by_ends(c, band, prefetches);
    (is_last_stage(c) ? last_stage_bulk : stage_bulk)(c, band, prefetches);
}

/* Returns wall_d() of all components. With no store between them, they share the work of their local forces. */
INLINE State each_wall_d(const Call *c, Site *s, int axis, int d) {
    State d_on_wall;
    EACH_COMPONENT(n) s->centre.component = n, d_on_wall.component[n] = wall_d(c, s, axis, d);
    return d_on_wall;
}

#if REACH > 1 && DIM > 1
#define GHOST_RUN 512 /* columns at a time */

/* Stores what one row's stencil finds beyond the wall on one side: ghost values, or reflected partial sums. */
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
                const Value beyond = sum_off_wall(&c, &s, a, side, d_on_wall.component[n]);
#else
                const Value beyond = ghost_value(&c, &s, a, d, 1, d_on_wall.component[n]);
#endif
                store(ghosts + PARTS * k + part_offset(n), beyond, false, ALL_LANES);
            }
        }
    }
}

/* Makes a one-row band read `row` at the far end of its stencil, in place of the wall or halo on that side. */
INLINE void point_stencil(const Call *c, Band *single_row, int axis, int side, const real *row) {
    Place *place = &single_row->site.place[axis];
    const real *centre_row = c->psi.origin + single_row->site.row;
    const int d = 2 * side - 1;
    place->step[REACH + d * REACH] = row - centre_row, place->beside[side] = OPEN;
#if STEPS > 2
    /* That row's partial sums have taken some steps. For those the bulk loop adds minus zero, which changes no bit. */
    static _Alignas(number) const real zeros[2][PARTS * GHOST_RUN] = {{0}, {[0 ... PARTS * GHOST_RUN - 1] = -0.0}};
    for (int n = place->gap[side]; n < REACH; ++n)
        place->step[REACH + d * n] =
            zeros[step_weight(STEPS - n) > 0] - PARTS * single_row->sheet.columns.begin - centre_row;
#endif
}

/* True if ghost rows can replace the boundary code. Above fourth order they cannot with first derivatives, hard walls,
 * or a stencil that reaches a wall and the opposite end. */
INLINE bool takes_ghost_rows(const Site *s) {
    if (STEPS == 2) return HAS_WALLS && is_beside(s, LAPLACIAN_ZERO, DIRICHLET);
    bool has_two = false;
    EACH_AXIS(axis) has_two |= axis < LAST && s->place[axis].beside[0] && s->place[axis].beside[1] &&
        (s->place[axis].beside[0] != HALO || s->place[axis].beside[1] != HALO);
    return !HAS_FIRST_DERIVATIVES && !HARD_WALLS && !has_two && is_beside(s, HALO, DIRICHLET);
}

/* Runs a stage on a band. Each row near a wall gets ghost rows of its own, so that the bulk loop can take it. */
static void stage_rows(const Call *c, const Band *band, Prefetches *prefetches) {
    if (!takes_ghost_rows(&band->site)) return stage_off_walls(c, band, prefetches);
    number ghost_rows[LAST][2][PARTS * GHOST_RUN / LANES];
    Site s = band->site;
    EACH_ROW(c, &s, band) for (int64 run = 0; run < pieces(band->sheet.columns, GHOST_RUN); ++run) {
        Band single_row = {{band->sheet.plane, {0, 1}, piece(band->sheet.columns, GHOST_RUN, run)}, s};
        for (int axis = 0; axis < LAST; ++axis)
            for (int side = 0; side < 2; ++side) {
                const Place *place = &s.place[axis];
                if (is_wall(place->beside[side])) {
                    real *ghosts = (real *)ghost_rows[axis][side] - PARTS * single_row.sheet.columns.begin;
                    find_ghost_row(c, &s, single_row.sheet.columns, axis, side, ghosts);
                    point_stencil(c, &single_row, axis, side, ghosts);
                } else if (STEPS > 2 && place->beside[side] == HALO) {
                    GridPoint received = face_point(&s, axis, side, STEPS - place->gap[side], 0);
                    const View *faces = &c->faces[axis];
                    point_stencil(c, &single_row, axis, side, faces->origin + row_offset(faces, received));
                }
            }
        stage_off_walls(c, &single_row, prefetches);
    }
}
#else
#define stage_rows stage_off_walls
#endif
