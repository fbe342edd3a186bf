/* The CPU's loops over a sheet, which is some rows side by side. In 3-D they lie in one plane. In 2-D each row is a
 * plane, and rows are counted from the sheet's first plane. In 1-D a sheet is a run of points. */
#define ROWS (DIM == 3) /* the axis along which rows follow each other */

typedef struct { int64 begin, end; } Span; /* indices, without `end` */
typedef struct { int64 plane; Span rows, columns; } Sheet;

INLINE Span overlap(Span a, Span b) { return (Span){larger(a.begin, b.begin), smaller(a.end, b.end)}; }
/* These return how many pieces of this length a span is cut into, and the nth of them. */
INLINE int64 pieces(Span span, int64 length) { return (span.end - span.begin + length - 1) / length; }
INLINE Span piece(Span span, int64 length, int64 n) {
    return overlap(span, (Span){span.begin + n * length, span.begin + (n + 1) * length});
}
INLINE Span span_of(const Box *box, int axis) { return (Span){box->low[axis], box->high[axis]}; }

/* Returns the pack at a row and column of a sheet. */
INLINE GridPoint point_in(Sheet sheet, int64 row, int64 column) {
    GridPoint at = {.lanes = ALL_LANES};
    EACH_AXIS(axis) at.index[axis] = axis == LAST ? column : axis ? row : sheet.plane + (DIM == 2) * row;
    return at;
}

/* Loops over the whole packs of `sheet`, including any padding beyond a row's end. */
#define EACH_PACK(at) \
    for (int64 row = sheet.rows.begin; row < sheet.rows.end; ++row) \
        for (GridPoint at = point_in(sheet, row, sheet.columns.begin); at.index[LAST] < sheet.columns.end; \
             at.index[LAST] += LANES)

/* Puts a site from plane_site() on one of its plane's rows. */
NOINLINE void locate_row(const Call *c, Site *s, Sheet sheet, int64 row) {
    if (DIM > 1) locate(c, s, ROWS, point_in(sheet, row, 0).index[ROWS]);
    s->row = row_offset(&c->psi, s->centre);
}
/* Returns a site that is located along x only, in this plane. */
NOINLINE Site plane_site(const Call *c, int64 plane) {
    Site s = {0};
    if (DIM == 3) locate(c, &s, 0, plane);
    return s;
}

/* ---- Any point: walls, halos and all ---- */

/* A function that works on one site. `state` is passed through from the caller. */
typedef void Task(const Call *c, const Site *s, void *state);

/* Narrows a site from a whole pack to one point. */
INLINE void make_alone(Site *s) { s->centre.alone = true, s->centre.lanes = (Lanes){0, 1}; }

/* Returns those of the columns that are clear of a row's ends. */
INLINE Span inside_row(const Call *c, Span columns) {
    return c->boundary[LAST] == OPEN ? columns : overlap(columns, (Span){SHELL, c->size[LAST] - SHELL});
}

/* Runs a task on some columns of the site's row: on packs inside, and point by point near the ends. */
INLINE void visit_row(const Call *c, Site s, Span columns, Task *task, void *state) {
    Span inside = inside_row(c, columns);
    for (int64 k = columns.begin; k < columns.end;) {
        if (k >= inside.begin && k < inside.end) {
            int64 pack = k & -LANES;
            s.centre.alone = false, s.centre.lanes = (Lanes){k - pack, smaller(LANES, inside.end - pack)};
            locate_inside(c, &s, LAST, pack);
            EACH_SELECTED(c, n) s.centre.component = n, task(c, &s, state);
            k = pack + s.centre.lanes.end;
        } else {
            make_alone(&s);
            locate(c, &s, LAST, k++);
            EACH_SELECTED(c, n) s.centre.component = n, task(c, &s, state);
        }
    }
}

/* Returns a view that needs no ring arithmetic. If the field is a ring, it is valid for this plane only. */
INLINE View in_plane(View view, int64 plane) {
    if (DIM > 1) view.origin += offset_along(&view, 0, plane) - plane * view.stride[0];
    view.period = 0;
    return view;
}

/* Returns a stage's call with in_plane() views. As a copy it cannot alias the output, and so stays in registers. */
INLINE Call for_plane(const Call *given, int64 plane) {
    Call c = *given;
    c.stage.start = in_plane(c.stage.start, plane), c.stage.out = in_plane(c.stage.out, plane);
    c.stage.y2 = in_plane(c.stage.y2, plane), c.stage.y3 = in_plane(c.stage.y3, plane);
    return c;
}

/* Runs a task on every point of a sheet. */
INLINE void visit(const Call *c, Sheet sheet, Task *task, void *state) {
    Site s = plane_site(c, sheet.plane);
    for (int64 row = sheet.rows.begin; row < sheet.rows.end; ++row) {
        locate_row(c, &s, sheet, row);
        visit_row(c, s, sheet.columns, task, state);
    }
}

/* Copies `depth` points from each end of a periodic row into the padding beyond its other end. */
static void wrap_row(real *values, int64 size, int64 depth, int parts) {
#define COLUMN(k) values[(parts == 1 ? (k) : column_offset(k)) + n * LANES]
    for (int64 k = -depth; k < 0; ++k)
        for (int n = 0; n < parts; ++n) COLUMN(k) = COLUMN(size + k), COLUMN(size - 1 - k) = COLUMN(-1 - k);
}

/* Copies a sheet from one field to another in whole packs, including any padding beyond a row's end. */
static void copy_sheet(const View *from, const View *to, Sheet sheet) {
    View source = in_plane(*from, sheet.plane), target = in_plane(*to, sheet.plane);
    for (int64 row = sheet.rows.begin; row < sheet.rows.end; ++row)
        for (int64 k = sheet.columns.begin; k < sheet.columns.end; k += LANES) EACH_COMPONENT(n) {
            GridPoint at = point_in(sheet, row, k);
            at.component = n;
            put(&target, at, value_at(&source, at));
        }
}
