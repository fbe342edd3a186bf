/* Split-step's kernels. */

KERNEL(local_step) { const Call copy = for_plane(c, sheet.plane); EACH_PACK(at) local_task(&copy, at); }

/* `out` is an array of complex numbers, whose rows have room for whole packs. */
#define IN_ARRAY(at) (c->out.origin + row_offset(&c->out, at) + 2 * at.index[LAST])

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
