INLINE void measure_at(const Call *c, const Site *s, void *totals) {
    measure_task(c, s, totals);
    measure_shared(c, s, totals);
}
KERNEL(measure) { reduce(c, sheet, measure_at, MEASURE_SUMS, MEASURE_TOTALS, thread); }
