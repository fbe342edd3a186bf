/* The kernels that need no equation, and that most runs never call: for ground states, and for finding vortices. */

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
