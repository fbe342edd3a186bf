/* The kernels of a time stepper that treats the kinetic term apart, in Fourier space. */

KERNEL(local_step) {
    Call copy = *c;
    copy.local_step.out = in_plane(copy.local_step.out, sheet.plane);
    EACH_PACK(at) local_task(&copy, at);
}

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
