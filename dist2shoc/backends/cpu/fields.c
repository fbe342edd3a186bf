/* The kernels that work on fields and need no equation. */

KERNEL(multiply) {
    const ProductArguments product = {in_plane(c->product.out, sheet.plane), in_plane(c->product.factor, sheet.plane)};
    EACH_PACK(at) multiply_task(&product, at);
}
KERNEL(combine) {
    CombinationArguments terms = c->combination;
    terms.out = in_plane(terms.out, sheet.plane);
    terms.f = in_plane(terms.f, sheet.plane), terms.g = in_plane(terms.g, sheet.plane);
    EACH_PACK(at) combine_task(&terms, at);
}
#if MEAN_FIELD
KERNEL(density) { const Call copy = *c; EACH_PACK(at) density_task(&copy, at); }
#endif

/* Copies the ends of periodic rows into the padding beyond their other ends. The box gives the columns below 0. */
KERNEL(wrap) {
    int64 size = c->size[LAST], parts = c->wrap.parts;
    for (int64 row = sheet.rows.begin; row < sheet.rows.end; ++row) {
        real *values = c->wrap.field.origin + row_offset(&c->wrap.field, point_in(sheet, row, 0));
        for (int64 k = sheet.columns.begin; k < 0; ++k)
            for (int n = 0; n < parts; ++n) {
#define COLUMN(k) values[(parts == 1 ? (k) : column_offset(k)) + n * LANES]
                COLUMN(k) = COLUMN(size + k), COLUMN(size - 1 - k) = COLUMN(-1 - k);
            }
    }
}

#if DIM > 1
/* Sets the mark of each cell of a pack that may hold a vortex. Threads share words, so the update is atomic. */
INLINE void mark_at(const Call *c, const Site *s, void *unused) {
    number marked = may_hold_vortex(c, s);
    if (!any_true((Test)marked)) return;
    unsigned bit = 1u << s->centre.index[0] % MARK_BITS;
    for (int lane = s->centre.lanes.begin; lane < s->centre.lanes.end; ++lane)
        if (marked[lane]) __atomic_fetch_or(mark_word(c, s->centre) + lane, bit, __ATOMIC_RELAXED);
}
KERNEL(mark_cells) {
    const Call cells = for_cells(*c);
    visit(&cells, sheet, mark_at, 0);
}
#endif
