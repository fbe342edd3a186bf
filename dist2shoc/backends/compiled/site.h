/* Where a point lies in memory, and how a stencil reaches its neighbours, near the ends of an axis too. */

/* One component at one point; or, on a CPU, at the pack that begins at `index`, where only some lanes may count. */
typedef struct {
    int64 index[DIM];
    bool alone; /* whether it is one point, not a pack */
    Lanes lanes;
    int component;
} GridPoint;

/* A stencil's place along one axis. The stencil of a wall point sits on the nearest interior one. */
typedef struct {
    int64 step[2 * REACH + 1]; /* from the centre to each neighbour in memory, wrapped or mirrored */
    int inward;                /* the centre's index less the point's: 0 except on a wall */
    int beside[2];             /* the kind of end below and above, if a compact step meets it; or OPEN */
    int gap[2];                /* how far that is: to a wall's point, or to the first ghost */
} Place;

/* A point with its stencil: all that a kernel needs to read its neighbours. */
typedef struct {
    GridPoint centre;
    int64 row; /* where the centre's row begins, in psi and in stored D */
    Place place[DIM];
#ifdef __CUDACC__
    const State *window; /* if not null, psi along x, in registers */
#endif
} Site;

/* Returns what lies at one end of the patch: HALO if another rank does, or else the boundary condition. */
INLINE int end_of(const Call *c, int axis, int side) {
    return (side ? c->halo[axis][1] : c->halo[axis][0]) ? HALO : c->boundary[axis];
}
INLINE bool is_wall(int kind) { return HAS_WALLS && kind >= LAPLACIAN_ZERO; }
INLINE bool is_msd(int kind) { return HAS_MSD && kind == MSD; }

/* Returns the distance in reals from a field's origin to index n along one axis. */
INLINE int64 offset_along(const View *view, int axis, int64 n) {
    if (axis == LAST) return column_offset(n);
#ifndef __CUDACC__
    int plane = n, period = view->period; /* 64-bit division is slow on many processors */
    if (axis == 0 && period) return plane % period * view->stride[0] + plane / period * view->lap;
#endif
    return n * view->stride[axis];
}
/* Returns the distance in reals from a field's origin to the start of a point's row. */
INLINE int64 row_offset(const View *view, GridPoint at) {
    int64 offset = 0;
    EACH_AXIS(axis) if (axis < LAST) offset += offset_along(view, axis, at.index[axis]);
    return offset;
}
/* Returns where a component begins within a pack, in reals. */
INLINE int part_offset(int component) { return COMPONENTS > 1 ? 2 * LANES * component : 0; }
INLINE real *address(const View *view, GridPoint at) {
    return view->origin + row_offset(view, at) + offset_along(view, LAST, at.index[LAST]) + part_offset(at.component);
}
INLINE Value value_at(const View *view, GridPoint at) { return load(address(view, at), at.alone); }
INLINE void put(const View *view, GridPoint at, Value z) { store(address(view, at), z, at.alone, at.lanes); }

INLINE GridPoint moved(GridPoint at, int axis, int64 by) {
    at.index[axis] += by;
    return at;
}

/* Returns the value at a point of one of V's tables. Those that do not span the last axis hold one value a row. */
INLINE number table_at(const Call *c, int table, bool spans_last, GridPoint at) {
    const real *row = c->tables[table].origin;
    EACH_AXIS(axis) if (axis < LAST) row += at.index[axis] * c->tables[table].stride[axis];
    return spans_last ? load_number(row + at.index[LAST], at.alone) : broadcast(*row);
}
INLINE number coordinate(const Call *c, int axis, GridPoint at) {
    const real *from = c->coordinates[axis] + at.index[axis];
    return axis == LAST ? load_number(from, at.alone) : broadcast(*from);
}

/* Returns the index in memory that stands for n, wrapped or mirrored. Values beyond a wall or the halo are never
 * used. */
INLINE int64 stored_index(const Call *c, int axis, int64 n) {
    int64 size = c->size[axis];
    UNROLL for (int turn = 0; turn < (REACH + 1) / 2; ++turn) { /* the axis may be shorter than the stencil */
        int kind = n >= 0 && n < size ? OPEN : end_of(c, axis, n >= 0), depth = kind == HALO ? HALO_DEPTH : 0;
        if (kind == PERIODIC) n = n < 0 ? n + size : n - size;
        else if (kind == NEUMANN) n = n < 0 ? -n : 2 * (size - 1) - n;
        else if (STEPS > 2) n = larger(-depth, smaller(n, size - 1 + depth));
    }
    return n;
}

/* Returns whether no end of the axis is within a stencil's reach of index n. */
INLINE bool is_inside(const Call *c, int axis, int64 n) { return n >= SHELL && n < c->size[axis] - SHELL; }

/* Puts a site at index n along one axis, and finds its neighbours and any ends within reach. */
INLINE void locate(const Call *c, Site *s, int axis, int64 n) {
    int low = end_of(c, axis, 0), high = end_of(c, axis, 1);
    int64 top = c->size[axis] - 1;
    Place *place = &s->place[axis];
    place->inward = is_wall(low) && n == 0 ? 1 : is_wall(high) && n == top ? -1 : 0;
    s->centre.index[axis] = n += place->inward;
    EACH_SIDE(side) {
        int end = side ? high : low;
        place->gap[side] = smaller((side ? top - n : n) + (end == HALO), SHELL);
        bool ends_a_step = is_wall(end) || (end == HALO && HALO_DEPTH == 1);
        place->beside[side] = ends_a_step && place->gap[side] < SHELL ? end : OPEN;
    }
    /* The mirror image of a point may lie with another rank. */
    EACH_SIDE(side) if (STEPS > 2 && place->beside[!side] == HALO && (side ? high : low) == NEUMANN)
        place->beside[side] = NEUMANN;
    int64 here = offset_along(&c->psi, axis, n);
    UNROLL for (int d = -REACH; d <= REACH; ++d)
        place->step[REACH + d] = offset_along(&c->psi, axis, stored_index(c, axis, n + d)) - here;
}

/* Does the same as locate() more cheaply, for an index with no end within reach. */
INLINE void locate_inside(const Call *c, Site *s, int axis, int64 n) {
    Place *place = &s->place[axis];
    s->centre.index[axis] = n;
    place->inward = place->beside[0] = place->beside[1] = OPEN;
    UNROLL for (int d = -REACH; d <= REACH; ++d)
        place->step[REACH + d] = axis == LAST ? column_offset(n + d) - column_offset(n) : d * c->psi.stride[axis];
}

/* Returns the kind of wall that the point lies on, or OPEN. Where two meet, the later kind in source.ENDS rules. */
INLINE int wall_kind(const Call *c, const Site *s) {
    int kind = OPEN;
    EACH_AXIS(axis) if (s->place[axis].inward && c->boundary[axis] > kind) kind = c->boundary[axis];
    return kind;
}

/* Returns the point that a site stands for. On a wall that differs from the stencil's centre. */
INLINE GridPoint site_point(const Site *s) {
    GridPoint at = s->centre;
    EACH_AXIS(axis) at.index[axis] -= s->place[axis].inward;
    return at;
}

/* Returns the distance in reals from the centre to its neighbour at offset d along an axis. */
INLINE int64 step(const Site *s, int axis, int d) { return d ? s->place[axis].step[REACH + d] : 0; }

/* Returns whether the centre is next to an end of this kind. */
INLINE bool touches(const Site *s, int axis, int side, int kind) {
    return s->place[axis].beside[side] == kind && (STEPS <= 2 || s->place[axis].gap[side] == 1);
}

/* Stores in `moved` the site next to the wall on one side, with its nearest neighbours only. */
INLINE void place_beside_end(const Site *s, int axis, int side, Site *moved) {
    moved->row = s->row, moved->centre.alone = s->centre.alone, moved->centre.lanes = s->centre.lanes;
    moved->centre.component = s->centre.component;
    EACH_AXIS(a) moved->centre.index[a] = s->centre.index[a];
#ifdef __CUDACC__
    moved->window = nullptr;
#endif
    EACH_AXIS(a) UNROLL for (int d = -1; d <= 1; d += 2) moved->place[a].step[REACH + d] = step(s, a, d);
    int64 steps[3] = {0, 0, 0}; /* sums, because an index that varies would push a GPU's site out of its registers */
    const int by = (2 * side - 1) * (s->place[axis].gap[side] - 1);
    UNROLL for (int n = 2 - REACH; n <= REACH - 2; ++n)
        UNROLL for (int d = -1; d <= 1; ++d) steps[1 + d] += (n == by) * step(s, axis, n + d);
    moved->centre.index[axis] += by, moved->row += axis < LAST ? steps[1] : 0;
    UNROLL for (int d = -1; d <= 1; d += 2) moved->place[axis].step[REACH + d] = steps[1 + d] - steps[1];
}

/* Returns where in an axis's faces a value lies: one to send on this side (step 0), or one received after a step. */
INLINE GridPoint face_point(const Site *s, int axis, int side, int step, int value) {
    GridPoint at = s->centre;
    at.index[axis] = (side * STEPS + step) * FACE_VALUES + value;
    return at;
}
INLINE Value face_value(const Call *c, const Site *s, int axis, int side, int step, int value) {
    View faces = c->faces[axis];
    faces.period = 0;
    return value_at(&faces, face_point(s, axis, side, step, value));
}

/* Returns a field's value in the row that lies `across` reals from the centre's, d columns from the centre. */
INLINE Value near_centre(const Site *s, const View *view, int64 across, int d) {
    const real *from = view->origin + s->row + across + column_offset(s->centre.index[LAST]);
    from += part_offset(s->centre.component);
    return s->centre.alone ? load(from + step(s, LAST, d), true) : load_shifted(from, d);
}
/* Returns a field's value at offset d along `axis` and offset e along `other` from the centre. */
INLINE Value neighbour(const Site *s, const View *view, int axis, int d, int other, int e) {
    int64 across = (axis < LAST ? step(s, axis, d) : 0) + (other < LAST ? step(s, other, e) : 0);
    return near_centre(s, view, across, (axis == LAST) * d + (other == LAST) * e);
}

/* These return psi at offset d along an axis, at the centre, and at offsets along two axes. */
INLINE Value along(const Call *c, const Site *s, int axis, int d) {
#ifdef __CUDACC__
    if (s->window && (axis == 0 || d == 0)) return component_of(s->window[REACH + d], s->centre.component);
#endif
    return neighbour(s, &c->psi, axis, d, 0, 0);
}
INLINE Value centre(const Call *c, const Site *s) { return along(c, s, 0, 0); }
/* Returns psi at offset d along `axis` and e along `other`. */
INLINE Value diagonal(const Call *c, const Site *s, int axis, int d, int other, int e) {
    return neighbour(s, &c->psi, axis, d, other, e);
}
/* For the schemes that store D: the field that holds it for this axis, and its value at offset d along the axis. */
INLINE const View *stored_d_field(const Call *c, int axis) {
    return SCHEME == MULTI_STORAGE ? &c->second_differences[axis] : &c->second_order_laplacian;
}
INLINE Value stored_d(const Call *c, const Site *s, int axis, int d) {
    return neighbour(s, stored_d_field(c, axis), axis, d, 0, 0);
}

/* Returns the same site for another component. */
INLINE Site of_component(const Site *s, int component) {
    Site other = *s;
    other.centre.component = component;
    return other;
}

/* Returns all components of psi, `offset` reals from the centre. For a pack the offset must lead across its row. */
INLINE State state_at(const Call *c, const Site *s, int64 offset) {
    const real *from = c->psi.origin + s->row + offset + column_offset(s->centre.index[LAST]);
    State state;
    EACH_COMPONENT(n) state.component[n] = load(from + part_offset(n), s->centre.alone);
    return state;
}
/* Returns the distance in reals from the stencil's centre to site_point(). */
INLINE int64 to_site_point(const Site *s) {
    int64 offset = 0;
    EACH_AXIS(axis)
        offset += s->place[axis].inward > 0 ? step(s, axis, -1) : s->place[axis].inward < 0 ? step(s, axis, 1) : 0;
    return offset;
}
/* Returns psi at site_point(). */
INLINE Value site_psi(const Call *c, const Site *s) {
    const real *from = c->psi.origin + s->row + to_site_point(s) + column_offset(s->centre.index[LAST]);
    return load(from + part_offset(s->centre.component), s->centre.alone);
}
