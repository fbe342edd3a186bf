/* The kernels for work in Fourier space: for mean fields, and for a scheme that has no stencil. */

#if MEAN_FIELD
KERNEL(density) { const Call copy = *c; EACH_PACK(at) density_task(&copy, at); }
#endif

#if STORED_DERIVATIVES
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
#endif
