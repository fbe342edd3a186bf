INLINE void survey_at(const Call *c, const Site *s, void *totals) { survey_task(c, s, totals); }
KERNEL(survey) { reduce(c, sheet, survey_at, SURVEY_SUMS, SURVEY_TOTALS, thread); }

#if HARD_WALLS
KERNEL(zero_inside_walls) { EACH_PACK(at) EACH_WANTED(c, n) at.component = n, zero_inside_walls_task(c, at); }
#endif
