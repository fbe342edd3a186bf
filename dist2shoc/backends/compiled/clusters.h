/* Joins adjacent vortices in 2-D into clusters, by a union-find that threads can share. */

typedef struct {
    int64 items;             /* the vortices */
    const double *crossings; /* as find_vortices lists them: row of cells by row, and in order along each */
    const int64 *row_starts; /* in that list, with one more at the end */
    int64 rows, first_row;
    int *to_parent; /* how far before each vortex its parent is; 0 for a cluster's root */
    int *roots, *net_charges; /* of each vortex's cluster; and at each root, that cluster's */
} Clustering;

INLINE int root_of(const Clustering *job, int vortex) {
    for (int step; (step = atomic_read(job->to_parent + vortex));) vortex -= step;
    return vortex;
}

INLINE void unite(const Clustering *job, int a, int b) {
    while ((a = root_of(job, a)) != (b = root_of(job, b)))
        if (!atomic_replace(job->to_parent + larger(a, b), 0, larger(a, b) - smaller(a, b))) return;
}

/* Unites a vortex with each earlier one that is adjacent. */
ITEM_KERNEL(link_vortices, Clustering) {
    const double x = job->crossings[3 * item], y = job->crossings[3 * item + 1];
    const int64 lowest = (int64)ceil(x - MERGE_DISTANCE) - 1 - job->first_row, highest = (int64)x - job->first_row;
    for (int64 row = larger(lowest, 0); row <= smaller(highest, job->rows - 1); ++row) {
        const int64 end = smaller(job->row_starts[row + 1], item);
        int64 other = job->row_starts[row];
        for (int64 count = end - other; count > 1; count -= count / 2)
            other += job->crossings[3 * (other + count / 2) + 1] < y - MERGE_DISTANCE ? count / 2 : 0;
        for (; other < end && job->crossings[3 * other + 1] <= y + MERGE_DISTANCE; ++other) {
            const double dx = job->crossings[3 * other] - x, dy = job->crossings[3 * other + 1] - y;
            if (dx * dx + dy * dy <= MERGE_DISTANCE * MERGE_DISTANCE) unite(job, item, other);
        }
    }
}

ITEM_KERNEL(add_up_charges, Clustering) {
    job->roots[item] = root_of(job, item);
    atomic_add(job->net_charges + job->roots[item], (int)job->crossings[3 * item + 2]);
}
