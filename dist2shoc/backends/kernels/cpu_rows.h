/* The CPU's loops over one row: a bare vector loop through its middle, and care at its ends. */
#ifdef __SSE__
typedef unsigned FloatMode;
#define GET_MODE() __builtin_ia32_stmxcsr()
#define SET_MODE(mode) __builtin_ia32_ldmxcsr(mode)
#define FLUSH_TO_ZERO 0x8040
#elif defined(__aarch64__)
typedef unsigned long FloatMode;
#define GET_MODE() ({ FloatMode mode; __asm__ volatile("mrs %0, fpcr" : "=r"(mode)); mode; })
#define SET_MODE(mode) __asm__ volatile("msr fpcr, %0" : : "r"(mode) : "memory")
#define FLUSH_TO_ZERO (1 << 24)
#else
typedef int FloatMode;
#define GET_MODE() 0
#define SET_MODE(mode) (void)(mode)
#define FLUSH_TO_ZERO 0
#endif

#define NOINLINE static __attribute__((noinline))

INLINE int64 smaller(int64 a, int64 b) { return a < b ? a : b; }
INLINE int64 larger(int64 a, int64 b) { return a > b ? a : b; }

/* Whether no boundary is within a stencil's reach of index n. */
INLINE bool is_inside(const Problem *p, int axis, int64 n) { return n >= 2 && n < p->size[axis] - 2; }

/* Puts the site on column k, and returns how many points from there can go together. */
INLINE int next_pack(const Problem *p, Site *s, int64 k, int64 end) {
    if (is_inside(p, LAST, k)) {
        s->place[LAST] = locate_inside(1, k);
        return smaller(PACK, smaller(end, p->size[LAST] - 2) - k);
    }
    s->place[LAST] = locate(p, LAST, k);
    return 1;
}

/* Whether the row is clear of walls and halos, its own two ends apart. */
INLINE bool is_clear(const Site *row) {
    bool clear = true;
    EACH_AXIS(axis) if (axis < LAST) clear &= !(row->place[axis].beside[0] | row->place[axis].beside[1]);
    return clear;
}

/* A copy of a clear row, from which the compiler can tell that no boundary code is needed. */
INLINE Site cleared(const Site *row) {
    Site s = *row;
    EACH_AXIS(axis) s.place[axis].inward = s.place[axis].beside[0] = s.place[axis].beside[1] = NOTHING;
    return s;
}

/* The columns of [begin, end) that go in whole packs, away from the row's ends. */
typedef struct { int64 begin, end; } Span;
INLINE Span middle_of(const Problem *p, int64 begin, int64 end) {
    int64 first = larger(begin, 2), packs = (smaller(end, p->size[LAST] - 2) - first) / PACK;
    return packs > 0 ? (Span){first, first + packs * PACK} : (Span){end, end};
}

NOINLINE void stage_anywhere(const Problem *p, const Site *row, const Update *u, bool last, int64 k, int64 end) {
    Site s = *row;
    for (int count; k < end; k += count) {
        count = next_pack(p, &s, k, end);
        stage_task(p, &s, u, last, k, count);
    }
}

/* The two columns at one end of a clear row: locate(), with all but the boundary's kind known. */
INLINE void stage_end(const Problem *p, const Site *row, const Update *u, bool last, int side) {
    Site s = cleared(row);
    int64 outer = side ? p->size[LAST] - 1 : 0;
    int in = side ? -1 : 1, kind = boundary(p, LAST);
    if (is_wall(kind)) {
        s.place[LAST] = locate_inside(1, outer + in);
        s.place[LAST].beside[side] = kind;
        cplx rate = damped(p, interior_terms(p, &s).g);
        finish_stage(p, &s, u, last, rate, outer + in, 1);
        s.place[LAST].inward = in;
        finish_stage(p, &s, u, last, rate, outer, 1);
        return;
    }
    for (int64 k = outer; k != outer + 2 * in; k += in) {
        s.place[LAST] = locate_inside(1, k);
        s.place[LAST].step[2 - in] = stored_index(p, LAST, k - in) - k;
        s.place[LAST].step[2 - 2 * in] = stored_index(p, LAST, k - 2 * in) - k;
        stage_task(p, &s, u, last, k, 1);
    }
}

/* The hot loop. Its arguments are copies, which cannot alias the output and so stay in registers. */
INLINE void stage_middle(const Problem p, Site s, const Update u, bool last, Span span) {
    for (int64 k = span.begin; k < span.end; k += PACK) {
        s.place[LAST] = locate_inside(1, k);
        stage_task(&p, &s, &u, last, k, PACK);
        if (DIM > 1) __builtin_prefetch(s.psi + step(&s, 0, REACH) + k + 512 / sizeof(point));
    }
}

NOINLINE void stage_row(const Problem *p, const Site *row, const Update *u, bool last, int64 begin, int64 end) {
    Span middle = middle_of(p, begin, end);
    bool clear = is_clear(row);
    if (!clear) stage_middle(*p, *row, *u, last, middle);
    else if (last) stage_middle(*p, cleared(row), *u, true, middle);
    else stage_middle(*p, cleared(row), *u, false, middle);
    if (DIM > 1 && clear && middle.begin < middle.end) {
        stage_end(p, row, u, last, 0);
        stage_end(p, row, u, last, 1);
        begin += 2, end -= 2;
    }
    if (begin < middle.begin) stage_anywhere(p, row, u, last, begin, middle.begin);
    if (middle.end < end) stage_anywhere(p, row, u, last, middle.end, end);
}

#if STORES_D
NOINLINE void differences_anywhere(const Problem *p, const Site *row, int64 k, int64 end) {
    Site s = *row;
    for (int count; k < end; k += count) {
        count = next_pack(p, &s, k, end);
        differences_task(p, &s, count);
    }
}

NOINLINE void differences_row(const Problem *problem, const Site *row, int64 begin, int64 end) {
    const Problem p = *problem;
    Span middle = is_clear(row) ? middle_of(problem, begin, end) : (Span){end, end};
    differences_anywhere(problem, row, begin, middle.begin);
    Site s = cleared(row);
    for (int64 k = middle.begin; k < middle.end; k += PACK) {
        s.place[LAST] = locate_inside(1, k);
        differences_task(&p, &s, PACK);
    }
    differences_anywhere(problem, row, middle.end, end);
}
#endif

/* Adds a row to `sums`. Runs are short, so that single precision loses little before double takes over. */
NOINLINE void measure_row(const Problem *p, const Site *row, const Probe *probe, double *sums, int64 k, int64 end) {
    Site s = *row;
    while (k < end) {
        total run[SUMS] = {{0}};
        for (int packs = 0, count; packs < 256 && k < end; ++packs, k += count) {
            count = next_pack(p, &s, k, end);
            measure_task(p, &s, probe, run, k, count);
        }
        for (int lane = 0; lane < LANES; ++lane) {
            for (int n = 0; n < MAX_DENSITY; ++n) sums[n] += run[n][lane];
            if (run[MAX_DENSITY][lane] > sums[MAX_DENSITY]) sums[MAX_DENSITY] = run[MAX_DENSITY][lane];
        }
    }
}
