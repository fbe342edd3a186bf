/* The kernels that read V but do not depend on the scheme: the stability bounds, and emptying hard walls. */

INLINE void bounds_at(const Call *c, const Site *s, void *totals) { stability_bounds_task(c, s, totals); }
KERNEL(stability_bounds) { reduce(c, sheet, bounds_at, STABILITY_BOUNDS_SUMS, STABILITY_BOUNDS_TOTALS, thread); }

#if HARD_WALLS
KERNEL(zero_inside_walls) { EACH_PACK(at) EACH_SELECTED(c, n) at.component = n, zero_inside_walls_task(c, at); }
#endif
