/* The multigrid kernels' loops on a GPU. */

/* Calls task(indices) for each of this thread's points in a box of this size. */
template <class Task>
INLINE void each_point(const int64 *size, Task task) {
    const Box box = {{0, 0, 0}, {size[0], size[1], size[2]}};
    for (int64 nth = THREAD; nth < box_points(&box); nth += THREADS) {
        int64 index[DIM];
        box_index(&box, nth, index);
        task(index);
    }
}

KERNEL sweep(const Sweep s) {
    each_point(s.size, [&](const int64 *index) {
        Weights w[DIM];
        EACH_AXIS(axis) w[axis] = weights_along(&s, axis, index[axis]);
        const int64 offset = float_offset(&s.out, index);
        s.out.origin[offset] = swept(&s, s.result, offset, w);
    });
}

KERNEL transfer(const Transfer t) {
    each_point(t.size, [&](const int64 *index) {
        int64 n = 0, stride = 0; /* sums, because an index that varies would push the arrays out of registers */
        EACH_AXIS(axis) n += (axis == t.axis) * index[axis], stride += (axis == t.axis) * t.source.stride[axis];
        const real *line = t.source.origin + float_offset(&t.source, index) - n * stride;
        t.out.origin[float_offset(&t.out, index)] = transferred(&t, t.taps, line, stride, n);
    });
}
