/* The reductions that a run makes of its state: the observables, and how well the grid resolves it. */

INLINE void observables_at(const Call *c, const Site *s, void *totals) {
    observables_task(c, s, totals);
    joint_task(c, s, false, totals);
}
KERNEL(observables) { reduce(c, sheet, observables_at, OBSERVABLES_SUMS, OBSERVABLES_TOTALS, thread); }

INLINE void resolution_at(const Call *c, const Site *s, void *totals) { resolution_task(c, s, totals); }
KERNEL(resolution) { reduce(c, sheet, resolution_at, RESOLUTION_SUMS, RESOLUTION_TOTALS, thread); }
