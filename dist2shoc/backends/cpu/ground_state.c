/* The reduction of a ground-state search. It is a library of its own, so that other runs need not compile it. */

INLINE void ground_state_at(const Call *c, const Site *s, void *totals) {
    ground_state_task(c, s, totals);
    joint_task(c, s, true, totals);
}
KERNEL(ground_state) { reduce(c, sheet, ground_state_at, GROUND_STATE_SUMS, GROUND_STATE_TOTALS, thread); }
