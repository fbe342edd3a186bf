/* The kernels that need no equation, and that most runs never call: they serve ground states. */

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
