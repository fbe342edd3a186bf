/* What the kernels do at a point. Each task handles `count` points of a row, from column k. */

/* ---- One RK4 stage ---- */

typedef struct {
    const point *start, *second, *third; /* psi at the step's start, Y2 and Y3, in the point's row */
    point *out;
    real weight; /* of psi_t */
} Update;

/* psi_t / i */
INLINE cplx damped(const Problem *p, cplx g) {
    return DAMPING ? fmadd(both(-p->damping), times_i(g), g) : g;
}

/* The update, given `rate`: psi_t / i at the stencil's centre. */
INLINE void finish_stage(const Problem *p, const Site *s, const Update *u, bool last, cplx rate, int64 k, int count) {
    int kind = wall_kind(p, s);
    if (kind == DIRICHLET) {
        store(u->out + k, load(u->start + k), count);
        return;
    }
    cplx psi = centre(s);
    if (kind != NOTHING) {
        psi = psi_at(s, own_offset(p, s));
        rate = wall_rule(kind, psi, damped(p, local_term(p, s, psi, own_offset(p, s))), rate, centre(s));
    }
    cplx start = load(u->start + k), turn = make(-u->weight, u->weight);
    if (!last) {
        store(u->out + k, fmadd(turn, swap_parts(rate), start), count);
        return;
    }
    /* (Y2 + 2 Y3 + Y4 - psi) / 3, as changes to psi: else the rounding of 1/3 would drift the norm. */
    cplx change = fmadd(both(2), load(u->third + k) - start, (load(u->second + k) - start) + (psi - start));
    store(u->out + k, start + fmadd(turn, swap_parts(rate), both((real)(1.0 / 3)) * change), count);
}

INLINE void stage_task(const Problem *p, const Site *s, const Update *u, bool last, int64 k, int count) {
    bool needs_stencil = wall_kind(p, s) == NOTHING || wall_kind(p, s) == MSD;
    finish_stage(p, s, u, last, needs_stencil ? damped(p, interior_terms(p, s).g) : both(0), k, count);
}

/* ---- Step 1 of the schemes that store D. A point beside a wall stores the wall's D too. ---- */

INLINE void differences_task(const Problem *p, const Site *s, int count) {
    if (wall_kind(p, s) != NOTHING) return;
    point *d = (point *)s->d + column(s);
    if (SCHEME == SINGLE_STORAGE) store(d, central_laplacian(p, s), count);
    EACH_AXIS(axis) {
        point *own = SCHEME == MULTI_STORAGE ? d + axis * p->field : d;
        if (SCHEME == MULTI_STORAGE) store(own, centred_difference(s, axis), count);
        UNROLL for (int side = -1; side <= 1; side += 2) {
            if (!is_wall(s->place[axis].beside[side > 0])) continue;
            cplx wall = wall_laplacian(p, s, axis, side);
            if (SCHEME == MULTI_STORAGE) wall = normal_part(p, s, axis, side, wall);
            store(own + side * p->stride[axis], wall, count);
        }
    }
}

/* ---- Integrals by the trapezoid rule, and the residual (H - shift) psi ---- */

typedef struct {
    point *residual;       /* in the point's row; null if not wanted */
    const point *velocity; /* the relaxation's momentum, likewise */
    real shift;
} Probe;

INLINE void measure_task(const Problem *p, const Site *s, const Probe *probe, total *sums, int64 k, int count) {
    Terms t = interior_terms(p, s);
    int kind = wall_kind(p, s);
    int64 own = own_offset(p, s);
    cplx psi = psi_at(s, own);
    if (kind != NOTHING) {
        cplx n_psi = local_term(p, s, psi, own);
        t.g = wall_rule(kind, psi, n_psi, t.g, centre(s));
        t.laplacian = fmadd(both(-p->rotation), t.angular, t.g - n_psi);
    }
    real weight = 1;
    EACH_AXIS(axis) {
        int64 n = s->place[axis].index - s->place[axis].inward;
        bool at_end = (n == 0 && end_of(p, axis, 0) >= NEUMANN)
                   || (n == p->size[axis] - 1 && end_of(p, axis, 1) >= NEUMANN);
        if (at_end) weight *= (real)0.5;
    }
    cplx weighted = both(weight) * psi, density = dot(psi, psi);
    add_dot(&sums[SUM_NORM], weighted, psi, count);
    add_dot(&sums[SUM_KINETIC], weighted, both(-1) * t.laplacian, count);
    add_dot(&sums[SUM_POTENTIAL], weighted, real_part(potential_at(s, own)) * psi, count);
    add_dot(&sums[SUM_QUARTIC], weighted, density * psi, count);
    if (QUINTIC) add_dot(&sums[SUM_SEXTIC], weighted, density * density * psi, count);
    add_dot(&sums[SUM_ANGULAR], weighted, t.angular, count);
    keep_larger(&sums[MAX_DENSITY], density, count);
    EACH_AXIS(axis) {
        cplx x = coordinate(p, s, axis, -s->place[axis].inward);
        add_dot(&sums[SUM_X + axis], weighted, x * psi, count);
        add_dot(&sums[SUM_XX + axis], weighted, x * x * psi, count);
    }
    if (!probe->residual) return;
    cplx residual = fmadd(both(-probe->shift), psi, both(-1) * t.g);
    store(probe->residual + k, residual, count);
    add_dot(&sums[SUM_RESIDUAL], both(weight) * residual, residual, count);
    add_dot(&sums[SUM_RESIDUAL_PSI], weighted, residual, count);
    if (!probe->velocity) return;
    cplx velocity = load(probe->velocity + k);
    add_dot(&sums[SUM_VELOCITY_RESIDUAL], both(weight) * velocity, residual, count);
    add_dot(&sums[SUM_VELOCITY_PSI], weighted, velocity, count);
}

/* ---- Tasks that need no place ---- */

/* The default scheme's only stored D: along x, on a face of the slab. */
INLINE void face_task(const Problem *p, const point *psi, point *d, int count) {
    store(d, second_difference(load(psi - p->stride[0]), load(psi), load(psi + p->stride[0])), count);
}

INLINE void combine_task(point *out, real a, const point *f, real b, const point *g, real c, int count) {
    store(out, fmadd(both(c), load(g), fmadd(both(b), load(f), both(a) * load(out))), count);
}
