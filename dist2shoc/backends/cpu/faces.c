/* The kernel that takes a compact step on the faces of a patch, for the ranks beyond them. */

INLINE void face_at(const Call *c, const Site *s, void *unused) {
    if (DIM == 3 && c->face_step.axis) face_task(c, s, ROWS);
    else face_task(c, s, 0);
}
/* Does face_task() on a row by the general code, which handles every kind of wall. */
NOINLINE void step_anywhere(const Call *c, const Site *s, Span columns) { visit_row(c, *s, columns, face_at, 0); }

/* Does face_task() on whole packs, for a row whose stencil meets no wall across the face. Its own ends do not
 * matter. */
INLINE void step_row(const Call *c, const Site *s, Span columns) {
    const int axis = DIM == 3 && c->face_step.axis, side = s->centre.index[axis] != 0, inward = 1 - 2 * side;
    const real *psi = c->psi.origin + s->row;
#define FACE_ROW(...) (c->faces[axis].origin + row_offset(&c->faces[axis], face_point(s, axis, __VA_ARGS__)))
#define EACH_COLUMN(k) \
    for (int64 k = PARTS * columns.begin; k < PARTS * ((columns.end + LANES - 1) & -LANES); k += 2 * LANES)
    real *sums = FACE_ROW(side, 0, 0);
#if STEPS > 2
    real *moments = FACE_ROW(side, 0, 1);
    /* On a thin patch the partial sum has taken its first steps with the rank on the other side. */
    const Place *place = &s->place[axis];
    const int steps = c->face_step.step;
    const int taken = place->beside[!side] == HALO ? larger(steps - place->gap[!side], 0) : 0;
    const real *rows[STEPS], *given_moments = FACE_ROW(!side, taken, 1);
    EACH_STEP(n, STEPS - 1) rows[n] = psi + step(s, axis, inward * larger(steps - n, 0));
    rows[0] = taken ? FACE_ROW(!side, taken, 0) : psi + step(s, axis, inward * steps);
    EACH_COLUMN(k) {
        PartialSum partial = {load(rows[0] + k, false), taken ? load(given_moments + k, false) : zero()};
        EACH_STEP(n, STEPS - 1) if (n > taken && n <= steps) partial = take_step(n, load(rows[n] + k, false), partial);
        store(sums + k, partial.sum, false, ALL_LANES), store(moments + k, partial.moment, false, ALL_LANES);
    }
#else
    const real *below = psi + step(s, axis, -inward), *above = psi + step(s, axis, inward);
    EACH_COLUMN(k) store(sums + k, first_step(load(below + k, false), load(above + k, false)), false, ALL_LANES);
#endif
}

KERNEL(face_step) {
    Site s = plane_site(c, sheet.plane);
    for (int64 row = sheet.rows.begin; row < sheet.rows.end; ++row) {
        locate_row(c, &s, sheet, row);
        const int *ends = s.place[c->face_step.axis].beside;
        const bool meets_wall = STEPS > 2 && (HARD_WALLS || ends[0] > HALO || ends[1] > HALO);
        if (DIM == 1 || meets_wall) step_anywhere(c, &s, sheet.columns);
        else if (wall_kind(c, &s) == OPEN) step_row(c, &s, sheet.columns);
    }
}
