/* The GPU's kernels. Threads lie side by side along the contiguous axis, so that accesses are coalesced.
 * source.py writes fix_shape() and fix_strides(), which make neighbours constant offsets, and let the compiler drop
 * the code for other boundaries. */

/* The argument of a kernel: a call, and the boxes to run it on, of which a shell has at most six. */
typedef struct {
    Call call;
    Box boxes[6];
    int64 ends[6]; /* how many points the boxes hold, up to and including each */
    int64 march;   /* planes to a thread, in the bulk */
} Job;

/* With many components a job is too large to be an argument, and lies in device memory. */
#if JOB_IS_IN_MEMORY
#define JOB_ARGUMENT const Job &__restrict__ job
#else
#define JOB_ARGUMENT const Job job
#endif

/* Returns the call of a stage kernel, with all that is known at compile time filled in. */
INLINE Call stage_call(const Job &job) {
    Call c = fix_shape(job.call);
    fix_strides(c.stage.start), fix_strides(c.stage.y2), fix_strides(c.stage.y3), fix_strides(c.stage.out);
    return c;
}

/* ---- The bulk: one box that is clear of all ends ----
 * A thread keeps one (y, z) and marches along x with its x neighbours in registers. Those within a plane come
 * from cache. Nothing branches, so all of a point's loads are on their way before the first is needed. */

/* Returns the call with its origin moved to a point. Fields share their layout, so one count, `point`, serves all. */
INLINE Call centred_on(Call c, const int64 *index, int64 point) {
    View *fields[] = {&c.psi, &c.stage.start, &c.stage.y2, &c.stage.y3, &c.stage.out};
    UNROLL for (View *field : fields) field->origin += PARTS * point;
    if (SCHEME == MULTI_STORAGE) EACH_AXIS(axis) c.second_differences[axis].origin += PARTS * point;
    if (SCHEME == SINGLE_STORAGE) c.second_order_laplacian.origin += PARTS * point;
    UNROLL for (View &table : c.tables) {
        bool is_whole = table.stride[0] && table.stride[LAST];
        if (is_whole) table.origin += point;
        else EACH_AXIS(axis) table.origin += index[axis] * table.stride[axis];
    }
    EACH_AXIS(axis) c.coordinates[axis] += index[axis];
    return c;
}

/* Runs a stage on this thread's line of points along x. */
template <bool last>
INLINE void march(const Job &job) {
    const Call c = stage_call(job);
    const Box &box = job.boxes[0];
    int64 index[DIM], end;
#if DIM == 1
    index[0] = box.low[0] + THREAD, end = smaller(index[0] + 1, box.high[0]);
#else
    unsigned across = ((unsigned)c.size[LAST] + blockDim.x - 1) / blockDim.x, block = blockIdx.x / across;
    index[LAST] = blockIdx.x % across * blockDim.x + threadIdx.x;
#if DIM == 3
    unsigned down = ((unsigned)c.size[1] + blockDim.y - 1) / blockDim.y;
    index[1] = block % down * blockDim.y + threadIdx.y, block /= down;
#endif
    index[0] = box.low[0] + block * job.march, end = smaller(index[0] + job.march, box.high[0]);
    EACH_AXIS(axis) if (axis && !is_inside(&c, axis, index[axis])) return;
#endif
    if (index[0] >= end) return;

    Site s = {};
    int64 point = 0;
    EACH_AXIS(axis) locate_inside(&c, &s, axis, 0), point += index[axis] * (c.psi.stride[axis] / PARTS);
    State window[2 * REACH + 1];
    s.window = window;
    Call here = centred_on(c, index, point);
    UNROLL for (int d = -REACH; d < REACH; ++d) window[REACH + d + 1] = state_at(&here, &s, step(&s, 0, d));
#pragma unroll 1 /* unrolled, the last stage has too few registers to issue its loads together */
    for (int left = end - index[0]; left; --left, ++index[0], point += c.psi.stride[0] / PARTS) {
        here = centred_on(c, index, point);
        UNROLL for (int n = 0; n < 2 * REACH; ++n) window[n] = window[n + 1];
        window[2 * REACH] = state_at(&here, &s, step(&s, 0, REACH));
#if LEAPFROG && !MEAN_FIELD
        const State psi = kicked_state(&here, &s, last);
        local_task(&here, s.centre, psi, &here.stage.out, here.stage.local_dt, 1);
#else
        bulk_task(&here, &s, window[REACH], last);
#endif
    }
}

/* The plain equation's stages fit in the 80 registers that let six blocks be resident. */
#if LAUNCHES_STAGE
#define BULK_KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, IS_PLAIN ? 6 : 1)
BULK_KERNEL stage(JOB_ARGUMENT) { march<false>(job); }
BULK_KERNEL last_stage(JOB_ARGUMENT) { march<true>(job); }
#endif

/* ---- Any point: walls, halos and all ---- */

INLINE GridPoint grid_point_at(const int64 *index) {
    GridPoint at = {};
    at.alone = true;
    EACH_AXIS(axis) at.index[axis] = index[axis];
    return at;
}
/* Returns the site at these indices, located along every axis. */
INLINE Site site_at(const Call *c, const int64 *index) {
    Site s = {};
    s.centre.alone = true;
    EACH_AXIS(axis) locate(c, &s, axis, index[axis]);
    s.row = row_offset(&c->psi, s.centre);
    return s;
}

/* Calls task(call, indices) for each point of this thread. Threads stride over the boxes, so any size fits. */
template <class Task>
INLINE void each_index(const Job &job, const Call c, Task task) {
    for (int64 nth = THREAD; nth < job.ends[5]; nth += THREADS) {
        Box box = job.boxes[0];
        int64 before = 0, index[DIM];
        UNROLL for (int n = 1; n < 6; ++n) if (nth >= job.ends[n - 1]) box = job.boxes[n], before = job.ends[n - 1];
        box_index(&box, nth - before, index);
        task(&c, index);
    }
}
/* Calls task(call, site) for each point of this thread, and each selected component. */
template <class Task>
INLINE void visit(const Job &job, const Call call, Task task) {
    each_index(job, call, [&](const Call *c, const int64 *index) {
        Site s = site_at(c, index);
#pragma unroll 1
        EACH_SELECTED(c, n) s.centre.component = n, task(c, &s);
    });
}
#define AT_SITE(statement) [](const Call *c, const Site *s) { statement; }

#if LAUNCHES_LOCAL_STEP
KERNEL local_step(JOB_ARGUMENT) {
    Call call = fix_shape(job.call);
    fix_strides(call.local_step.out);
    each_index(job, call, [](const Call *c, const int64 *index) { local_step_task(c, grid_point_at(index)); });
}
#endif
#if LAUNCHES_STAGE
KERNEL stage_shell(JOB_ARGUMENT) { visit(job, stage_call(job), AT_SITE(stage_task(c, s, wall_kind(c, s), false))); }
KERNEL last_stage_shell(JOB_ARGUMENT) {
    visit(job, stage_call(job), AT_SITE(stage_task(c, s, wall_kind(c, s), true)));
}
#endif
#if LEAPFROG
/* A kick in place stores only the part that it changes. Beside a hard wall other threads read that part too, but only
 * to see whether it is minus zero, which no kick changes. */
template <bool is_imaginary>
INLINE void kick_part(const Call *c, const Site *s) {
    if (wall_kind(c, s) == OPEN)
        address(&c->psi, s->centre)[is_imaginary] = kicked(c, s, OPEN, is_imaginary).part[is_imaginary];
}
KERNEL kick_in_place(JOB_ARGUMENT) {
    if (job.call.stage.is_imaginary) visit(job, stage_call(job), AT_SITE(kick_part<true>(c, s)));
    else visit(job, stage_call(job), AT_SITE(kick_part<false>(c, s)));
}
#endif

#if STORES_D
KERNEL differences(JOB_ARGUMENT) { visit(job, fix_shape(job.call), AT_SITE(differences_task(c, s))); }
#elif SCHEME == COMPACT
template <int axis>
INLINE void step_along(const Job &job) { visit(job, fix_shape(job.call), AT_SITE(face_task(c, s, axis))); }
KERNEL face_step(JOB_ARGUMENT) { PENCILS && job.call.face_step.axis ? step_along<PENCILS>(job) : step_along<0>(job); }
#endif

#if HAS_REDUCTIONS /* and so no time step: the rest serves every time stepper */
KERNEL multiply(JOB_ARGUMENT) {
    Call call = fix_shape(job.call);
    fix_strides(call.product.out), fix_strides(call.product.factor);
    visit(job, call, AT_SITE(multiply_task(&c->product, site_point(s))));
}
KERNEL combine(JOB_ARGUMENT) {
    Call call = fix_shape(job.call);
    fix_strides(call.combination.out), fix_strides(call.combination.f), fix_strides(call.combination.g);
    visit(job, call, AT_SITE(combine_task(&c->combination, site_point(s))));
}
#if MEAN_FIELD
KERNEL density(JOB_ARGUMENT) {
    each_index(job, fix_shape(job.call), [](const Call *c, const int64 *at) { density_task(c, grid_point_at(at)); });
}
#endif
#if HARD_WALLS
KERNEL zero_inside_walls(JOB_ARGUMENT) {
    visit(job, fix_shape(job.call), AT_SITE(zero_inside_walls_task(c, site_point(s))));
}
#endif

/* ---- Reductions. `results` has a row for each total, and a column for each thread. ---- */

/* Runs each task over the thread's points, in a pass of its own so that it has all the registers. */
template <int sums, int count, class... Tasks>
INLINE void reduce(const Job &job, const Call call, Tasks... tasks) {
    total in_registers[count], *column = (total *)job.call.results + THREAD;
    total *totals = TOTALS_IN_MEMORY ? column : in_registers;
    UNROLL for (int n = 0; n < count; ++n) TOTAL(n) = n < sums ? 0 : -PLUS_INFINITY;
    const auto pass = [&](auto task) { visit(job, call, [&](const Call *c, const Site *s) { task(c, s, totals); }); };
    (pass(tasks), ...);
    UNROLL for (int n = 0; n < count; ++n) column[n * THREADS] = TOTAL(n);
}
#define REDUCE(name, call, ...) reduce<name##_SUMS, name##_TOTALS>(job, call, __VA_ARGS__)
#define PASS(statement) [](const Call *c, const Site *s, total *totals) { statement; }

KERNEL observables(JOB_ARGUMENT) {
    REDUCE(OBSERVABLES, fix_shape(job.call), PASS(observables_task(c, s, totals)),
           PASS(joint_task(c, s, false, totals)));
}
KERNEL resolution(JOB_ARGUMENT) { REDUCE(RESOLUTION, fix_shape(job.call), PASS(resolution_task(c, s, totals))); }
KERNEL stability_bounds(JOB_ARGUMENT) {
    REDUCE(STABILITY_BOUNDS, fix_shape(job.call), PASS(stability_bounds_task(c, s, totals)));
}

/* ---- The ground-state search ---- */

INLINE Call search_call(const Job &job) {
    Call call = fix_shape(job.call);
    fix_strides(call.search.gradient), fix_strides(call.search.direction);
    return call;
}
KERNEL ground_state(JOB_ARGUMENT) {
    REDUCE(GROUND_STATE, search_call(job), PASS(ground_state_task(c, s, totals)), PASS(joint_task(c, s, true, totals)));
}
KERNEL to_preconditioner(JOB_ARGUMENT) { visit(job, search_call(job), AT_SITE(to_preconditioner_task(c, s))); }
KERNEL preconditioned(JOB_ARGUMENT) {
    REDUCE(PRECONDITIONED, search_call(job), PASS(preconditioned_task(c, s, totals)));
}
KERNEL zero_in_huge_potential(JOB_ARGUMENT) {
    visit(job, fix_shape(job.call), AT_SITE(zero_in_huge_potential_task(c, site_point(s))));
}

/* Folds each row of `partial` into BLOCK numbers, one block to a row. The first `sums` rows are added. */
KERNEL fold(const double *partial, int64 width, int sums, double *folded) {
    const double *row = partial + blockIdx.x * width;
    double result = row[threadIdx.x];
    for (int64 n = BLOCK + threadIdx.x; n < width; n += BLOCK)
        result = (int)blockIdx.x < sums ? result + row[n] : row[n] > result ? row[n] : result;
    folded[THREAD] = result;
}
#endif
