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

/* These copy psi to and from an ordinary array of complex numbers, which a Fourier transform can take. */
#define IN_ARRAY(at) (c->array.origin + row_offset(&c->array, at) + 2 * at.index[LAST])

KERNEL(to_array) {
    EACH_PACK(at) {
        const Value z = value_at(&c->psi, at);
        real *array = IN_ARRAY(at);
        EACH_LANE(lane) array[2 * lane] = z.part[RE][lane], array[2 * lane + 1] = z.part[IM][lane];
    }
}

KERNEL(from_array) {
    EACH_PACK(at) {
        Value z;
        const real *array = IN_ARRAY(at);
        EACH_LANE(lane) z.part[RE][lane] = array[2 * lane], z.part[IM][lane] = array[2 * lane + 1];
        put(&c->psi, at, z);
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
