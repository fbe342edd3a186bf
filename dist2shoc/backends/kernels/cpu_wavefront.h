/* All four RK4 stages over the core of a slab, in one pass through memory.
 *
 * Stage n + 1 follows REACH planes behind stage n, so Y2, Y3 and Y4 live in short rings of
 * planes that stay in cache. To keep the rings small, the planes are cut into tiles of rows,
 * and each tile recomputes the few rows around it that it needs. Tiles therefore share nothing,
 * and threads take them freely. The arithmetic is stage_row()'s, and so are the bits.
 *
 * Stage n = 1..4 covers all but n * REACH planes at each end of the slab. That rim needs
 * halos; it is done afterwards, stage by stage, from the planes that are saved for it here.
 */
#if DIM > 1 && !STORES_D
#define RING_PLANES (3 * REACH + 1)
#define RIM_PLANES (5 * REACH)

typedef struct {
    point *rings;
    int64 ring_stride;
    int64 origin; /* the row of the grid that is row 0 of a ring */
} Tile;

INLINE int64 wrapped_row(const Problem *p, int64 j) {
    int64 rows = rows_per_plane(p);
    return j < 0 ? j + rows : j >= rows ? j - rows : j;
}
INLINE int64 row_offset(const Problem *p, int64 j) { return DIM == 3 ? j * p->stride[1] : 0; }
INLINE int64 ring_row(const Problem *p, const Tile *t, int64 j) {
    return row_offset(p, wrapped_row(p, j - t->origin));
}

/* Plane i of the result of stage 0, 1 or 2. Y2 is kept longest: the last stage needs it. */
INLINE point *ring_plane(const Tile *t, int stage, int64 i) {
    int64 slot = stage == 0 ? i % RING_PLANES : RING_PLANES + (stage - 1) * (2 * REACH + 1) + i % (2 * REACH + 1);
    return t->rings + slot * t->ring_stride;
}

/* The rows that a stage needs for the tile's own `rows`; they may wrap on a periodic axis. */
INLINE Span needed_rows(const Problem *p, Span rows, int stage) {
    int64 size = rows_per_plane(p), margin = (3 - stage) * REACH;
    Span span = {rows.begin - margin, rows.end + margin};
    if (DIM == 3 && boundary(p, 1) == PERIODIC) return span.end - span.begin < size ? span : (Span){0, size};
    return (Span){larger(span.begin, 0), smaller(span.end, size)};
}

NOINLINE void wavefront_plane(const Call *c, const Tile *t, int stage, int64 i, Span rows) {
    const Problem *p = c->problem;
    int64 plane = i * p->stride[0];
    const point *in = stage ? ring_plane(t, stage - 1, i) : c->psi + plane;
    point *second = ring_plane(t, 0, i), *third = ring_plane(t, 1, i);
    point *out = stage < 3 ? ring_plane(t, stage, i) : c->out + plane;
    Site s = {.coordinates = c->coordinates};
    s.place[0] = locate_inside(p->stride[0], i);
    if (stage)
        for (int d = -REACH; d <= REACH; ++d) s.place[0].step[d + 2] = ring_plane(t, stage - 1, i + d) - in;

    for (int64 row = rows.begin; row < rows.end; ++row) {
        int64 j = wrapped_row(p, row), centre = j;
#if DIM == 3
        s.place[1] = is_inside(p, 1, j) ? locate_inside(p->stride[1], j) : locate(p, 1, j);
        centre = s.place[1].index;
        if (stage && !is_inside(p, 1, j))
            for (int d = -REACH; d <= REACH; ++d)
                s.place[1].step[d + 2] = ring_row(p, t, stored_index(p, 1, centre + d)) - ring_row(p, t, centre);
#endif
        s.psi = in + (stage ? ring_row(p, t, centre) : row_offset(p, centre));
        if (POTENTIAL) s.v = c->v[(stage + 1) / 2] + plane + row_offset(p, centre);
        int64 in_ring = ring_row(p, t, j), in_field = row_offset(p, j);
        Update u = {c->psi + plane + in_field, second + in_ring, third + in_ring,
                    out + (stage < 3 ? in_ring : in_field), c->weights[stage]};
        stage_row(p, &s, &u, stage == 3, 0, p->size[LAST]);
    }
}

static void save_for_rim(const Call *c, const Tile *t, int stage, int64 i, Span rows) {
    const Problem *p = c->problem;
    point *field = stage == 0 ? c->second : stage == 1 ? c->third : c->fourth;
    for (int64 j = rows.begin; j < rows.end; ++j)
        __builtin_memcpy(field + i * p->stride[0] + row_offset(p, j),
                         ring_plane(t, stage, i) + ring_row(p, t, j), p->size[LAST] * sizeof(point));
}

INLINE int64 tile_count(const Call *c) { return (rows_per_plane(c->problem) + c->tile_rows - 1) / c->tile_rows; }

/* Points in one plane of a ring, and in one thread's rings. */
INLINE int64 ring_stride(const Call *c) {
    int64 line = 64 / sizeof(point), rows = smaller(c->tile_rows + 6 * REACH, rows_per_plane(c->problem));
    int64 lines = (rows * c->problem->stride[LAST - 1] + line - 1) / line;
    return (lines | 1) * line; /* odd, so that planes fall in different cache sets */
}
int64 ring_points(const Call *c) { return (RING_PLANES + 2 * (2 * REACH + 1)) * ring_stride(c); }

static void wavefront_work(const Call *c, int64 item, int64 thread) {
    const Problem *p = c->problem;
    int64 tiles = tile_count(c), tile = item % tiles, segment = item / tiles;
    int64 core = p->size[0] - 8 * REACH, all_rows = rows_per_plane(p);
    Span rows = {all_rows * tile / tiles, all_rows * (tile + 1) / tiles};
    Span planes = {4 * REACH + core * segment / c->segments, 4 * REACH + core * (segment + 1) / c->segments};
    Tile t = {c->rings + thread * ring_points(c), ring_stride(c), needed_rows(p, rows, 0).begin};

    for (int64 front = planes.begin - 3 * REACH; front < planes.end + 3 * REACH; ++front)
        for (int stage = 0; stage < 4; ++stage) {
            int64 i = front - stage * REACH;
            if (i < planes.begin - (3 - stage) * REACH) break;
            wavefront_plane(c, &t, stage, i, needed_rows(p, rows, stage));
            bool in_rim = i < RIM_PLANES || i >= p->size[0] - RIM_PLANES;
            bool own = (i >= planes.begin || segment == 0) && (i < planes.end || segment == c->segments - 1);
            if (stage < 3 && in_rim && own) save_for_rim(c, &t, stage, i, rows);
        }
}
void wavefront(const Call *c) { share_out(wavefront_work, c, tile_count(c) * c->segments); }
#endif
