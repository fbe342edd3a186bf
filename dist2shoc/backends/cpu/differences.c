/* The kernel that stores the second differences D, for the schemes that keep them. */

INLINE void differences_at(const Call *c, const Site *s, void *unused) { differences_task(c, s); }
NOINLINE void differences_in_row(const Call *c, const Site *s, Span columns) {
    visit_row(c, *s, columns, differences_at, 0);
}
/* Stores D on a sheet: in whole packs where no wall is near, and by the general code elsewhere. */
KERNEL(differences) {
    const Call copy = *c;
    Span whole = sheet.columns, bulk = bulk_of_row(c, whole);
    Site row = plane_site(c, sheet.plane);
    for (int64 n = sheet.rows.begin; n < sheet.rows.end; ++n) {
        locate_row(c, &row, sheet, n);
        if (bulk.begin >= bulk.end || wall_kind(c, &row) != OPEN || is_beside(&row, LAPLACIAN_ZERO, DIRICHLET)) {
            differences_in_row(c, &row, whole);
            continue;
        }
        differences_in_row(c, &row, (Span){whole.begin, bulk.begin});
        Site s = row;
        limit_ends(&s, OPEN);
        s.centre.alone = false, s.centre.lanes = ALL_LANES;
        for (int64 k = bulk.begin; k < bulk.end; k += LANES) {
            locate_inside(&copy, &s, LAST, k);
            EACH_COMPONENT(j) s.centre.component = j, differences_task(&copy, &s);
        }
        differences_in_row(c, &row, (Span){bulk.end, whole.end});
    }
}
