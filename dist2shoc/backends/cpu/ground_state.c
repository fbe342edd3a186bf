/* The kernels of a ground-state search. They are a library of their own, so that other runs need not compile it. */

INLINE void ground_state_at(const Call *c, const Site *s, void *totals) {
    ground_state_task(c, s, totals);
    joint_task(c, s, true, totals);
}
KERNEL(ground_state) { reduce(c, sheet, ground_state_at, GROUND_STATE_SUMS, GROUND_STATE_TOTALS, thread); }

INLINE void to_preconditioner_at(const Call *c, const Site *s, void *unused) { to_preconditioner_task(c, s); }
KERNEL(to_preconditioner) {
    const Call call = *c;
    visit(&call, sheet, to_preconditioner_at, 0);
}

INLINE void preconditioned_sums_at(const Call *c, const Site *s, void *totals) { preconditioned_task(c, s, totals); }
KERNEL(preconditioned) { reduce(c, sheet, preconditioned_sums_at, PRECONDITIONED_SUMS, PRECONDITIONED_TOTALS, thread); }

KERNEL(zero_in_huge_potential) {
    EACH_PACK(at) EACH_SELECTED(c, n) {
        at.component = n, at.lanes.end = smaller(LANES, sheet.columns.end - at.index[LAST]);
        zero_in_huge_potential_task(c, at);
    }
}
