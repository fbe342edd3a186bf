/* The kernels for work in Fourier space: for mean fields, and for a scheme that has no stencil. */

#if MEAN_FIELD
KERNEL(density) { const Call copy = *c; EACH_PACK(at) density_task(&copy, at); }
#endif

#if STORED_DERIVATIVES
/* These copy psi to and from an ordinary array of complex numbers, which a Fourier transform can take. */
#define IN_ARRAY(at) ((unaligned *)(array.origin + row_offset(&array, at) + 2 * at.index[LAST]))

/* EVERY_OTHER(count, n) lists n, n + 2 and so on. PAIRS(count, n) lists n, n + LANES, n + 1, n + 1 + LANES and so on. */
#define EVERY_OTHER_2(n) (n), (n) + 2
#define EVERY_OTHER_4(n) EVERY_OTHER_2(n), EVERY_OTHER_2(n + 4)
#define EVERY_OTHER_8(n) EVERY_OTHER_4(n), EVERY_OTHER_4(n + 8)
#define EVERY_OTHER_16(n) EVERY_OTHER_8(n), EVERY_OTHER_8(n + 16)
#define EVERY_OTHER(count, n) JOIN(EVERY_OTHER_, count)(n)
#define PAIRS_2(n) (n), (n) + LANES
#define PAIRS_4(n) PAIRS_2(n), PAIRS_2(n + 1)
#define PAIRS_8(n) PAIRS_4(n), PAIRS_4(n + 2)
#define PAIRS_16(n) PAIRS_8(n), PAIRS_8(n + 4)
#define PAIRS(count, n) JOIN(PAIRS_, count)(n)

KERNEL(to_array) {
    const View psi = in_plane(c->psi, sheet.plane), array = in_plane(c->array, sheet.plane);
    EACH_PACK(at) {
        const Value z = value_at(&psi, at);
        IN_ARRAY(at)[0] = SHUFFLE(z.part[RE], z.part[IM], PAIRS(LANES, 0));
        IN_ARRAY(at)[1] = SHUFFLE(z.part[RE], z.part[IM], PAIRS(LANES, LANES / 2));
    }
}

KERNEL(from_array) {
    const View psi = in_plane(c->psi, sheet.plane), array = in_plane(c->array, sheet.plane);
    EACH_PACK(at) {
        const number low = IN_ARRAY(at)[0], high = IN_ARRAY(at)[1];
        put(&psi, at,
            from_parts(SHUFFLE(low, high, EVERY_OTHER(LANES, 0)), SHUFFLE(low, high, EVERY_OTHER(LANES, 1))));
    }
}
#endif
