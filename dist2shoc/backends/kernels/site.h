/* Where a point is, and how to reach its neighbours. All index work on boundaries is here. */
#if POTENTIAL == 2
typedef point potential;
#else
typedef real potential;
#endif

/* A point's place along one axis. The stencil of a wall point sits on the nearest interior one. */
typedef struct {
    int64 index;   /* of the stencil's centre */
    int64 step[5]; /* from there to offsets -2..2 in memory, wrapped or mirrored */
    int inward;    /* centre less the point itself: not 0 on a wall only */
    int beside[2]; /* the wall or halo just below and above the centre, or NOTHING */
} Place;

typedef struct {
    const point *psi, *d; /* psi, stored D and V, at the start of the centre's row */
    const potential *v;
    const real *coordinates; /* the slab's x, then all y, then all z */
    Place place[DIM];
#if MARCHING
    cplx window[5]; /* psi at offsets -2..2 along x, kept in registers */
#endif
} Site;

INLINE int boundary(const Problem *p, int axis) { return p->boundary[axis]; }
INLINE int end_of(const Problem *p, int axis, int side) {
    return axis == 0 && (side ? p->halo[1] : p->halo[0]) ? (int)HALO : boundary(p, axis);
}
INLINE bool is_wall(int kind) { return kind >= LAPLACIAN_ZERO; }

/* The stored point that stands for index n. What lies beyond a wall is never used. */
INLINE int64 stored_index(const Problem *p, int axis, int64 n) {
    int64 size = p->size[axis];
    if (is_wall(boundary(p, axis)) || (n >= 0 && n < size)) return n;
    int kind = end_of(p, axis, n >= 0);
    if (kind == HALO) return n;
    if (kind == PERIODIC) return n < 0 ? n + size : n - size;
    return n < 0 ? -n : 2 * (size - 1) - n;
}

INLINE Place locate(const Problem *p, int axis, int64 n) {
    int low = end_of(p, axis, 0), high = end_of(p, axis, 1);
    int64 top = p->size[axis] - 1;
    Place place;
    place.inward = is_wall(low) && n == 0 ? 1 : is_wall(high) && n == top ? -1 : 0;
    place.index = n += place.inward;
    place.beside[0] = (is_wall(low) && n == 1) || (low == HALO && n == 0) ? low : NOTHING;
    place.beside[1] = (is_wall(high) && n == top - 1) || (high == HALO && n == top) ? high : NOTHING;
    UNROLL for (int d = -2; d <= 2; ++d)
        place.step[d + 2] = (stored_index(p, axis, n + d) - n) * p->stride[axis];
    return place;
}

/* locate() for a point at least two from both ends. */
INLINE Place locate_inside(int64 stride, int64 n) {
    Place place = {n, {-2 * stride, -stride, 0, stride, 2 * stride}, 0, {NOTHING, NOTHING}};
    return place;
}

/* The wall that the point lies on, or NOTHING. */
INLINE int wall_kind(const Problem *p, const Site *s) {
    int kind = NOTHING;
    EACH_AXIS(axis) if (s->place[axis].inward && boundary(p, axis) > kind) kind = boundary(p, axis);
    return kind;
}

INLINE int64 column(const Site *s) { return s->place[LAST].index; }
INLINE int64 step(const Site *s, int axis, int d) { return d ? s->place[axis].step[d + 2] : 0; }

/* From the stencil's centre to the point itself. */
INLINE int64 own_offset(const Problem *p, const Site *s) {
    int64 offset = 0;
    EACH_AXIS(axis) offset -= s->place[axis].inward * p->stride[axis];
    return offset;
}

INLINE cplx psi_at(const Site *s, int64 offset) { return load(s->psi + offset + column(s)); }
INLINE cplx along(const Site *s, int axis, int d) {
#if MARCHING
    if (axis == 0 || d == 0) return s->window[d + 2];
#endif
    return psi_at(s, step(s, axis, d));
}
INLINE cplx centre(const Site *s) { return along(s, 0, 0); }
INLINE cplx diagonal(const Site *s, int axis, int d, int other, int e) {
    return psi_at(s, step(s, axis, d) + step(s, other, e));
}
INLINE cplx stored_d(const Problem *p, const Site *s, int axis, int d) {
    return load(s->d + (SCHEME == MULTI_STORAGE ? axis * p->field : 0) + step(s, axis, d) + column(s));
}

INLINE cplx potential_at(const Site *s, int64 offset) {
#if POTENTIAL == 2
    return load(s->v + offset + column(s));
#elif POTENTIAL == 1
    return load_real(s->v + offset + column(s));
#else
    return both(0);
#endif
}

INLINE cplx coordinate(const Problem *p, const Site *s, int axis, int d) {
    const real *at = s->coordinates + s->place[axis].index + d;
    EACH_AXIS(before) if (before < axis) at += p->size[before];
    return axis == LAST ? load_real(at) : both(*at);
}

/* Memory offset of the row that holds the stencil's centre. */
INLINE int64 row_start(const Problem *p, const Site *s) {
    int64 offset = 0;
    EACH_AXIS(axis) if (axis < LAST) offset += s->place[axis].index * p->stride[axis];
    return offset;
}
