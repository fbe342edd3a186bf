/* What the kernels do at a site. Each back end has its own loops round these. */

/* ---- One RK4 stage: out = start + weight psi_t, or the combination that ends the step ---- */

typedef struct { Value start, second, third; } Earlier; /* psi at the step's start, Y2 and Y3 */

INLINE Earlier earlier_values(const Call *c, GridPoint at, bool last) {
    Earlier e = {value_at(&c->stage.start, at), zero(), zero()};
    if (last) e.second = value_at(&c->stage.y2, at), e.third = value_at(&c->stage.y3, at);
    return e;
}

/* psi_t / i */
INLINE Value damped(const Call *c, GridPoint at, Value g) {
    return DAMPING ? add_scaled(broadcast(-OWN(at, damping)), times_i(g), g) : g;
}

/* `kind` is the wall that the point lies on, or OPEN. `pushed` is the force at the stencil's centre. */
INLINE Value pushed_result(const Call *c, const Site *s, int kind, bool last, Value pushed) {
    Earlier e = earlier_values(c, own_point(s), last);
    if (kind == DIRICHLET) return e.start;
    Value psi = centre(c, s), rate = zero();
    if (kind == OPEN || is_msd(kind)) rate = damped(c, s->centre, interior_terms(c, s, pushed).g);
    Value v = potential(c, own_point(s));
    if (kind != OPEN) {
        psi = own_psi(c, s);
        Value local = add_local_term(c, own_point(s), v, psi, pushed_at(c, s, own_point(s), to_own_point(s)), zero());
        rate = wall_rule(kind, psi, damped(c, s->centre, local), rate, centre(c, s));
    }
    if (!last) return zero_if_in_wall(v, add_scaled(broadcast(c->stage.weight), times_i(rate), e.start));
    /* (Y2 + 2 Y3 + Y4 - psi) / 3, as changes to psi: else the rounding of 1/3 would drift the norm. */
    Value change = add(subtract(e.second, e.start), subtract(psi, e.start));
    change = scaled(broadcast((real)(1.0 / 3)), add_scaled(broadcast(2), subtract(e.third, e.start), change));
    return zero_if_in_wall(v, add(e.start, add_scaled(broadcast(c->stage.weight), times_i(rate), change)));
}

INLINE Value stage_result(const Call *c, const Site *s, int kind, bool last) {
    return pushed_result(c, s, kind, last, pushed_at(c, s, s->centre, 0));
}

/* Off the walls: all components, which share the work of their forces. */
INLINE void bulk_task(const Call *c, Site *s, State psi, bool last) {
    const State pushed = force(c, s->centre, psi);
    EACH_COMPONENT(n) {
        s->centre.component = n;
        put(&c->stage.out, s->centre, pushed_result(c, s, OPEN, last, pushed.of[n]));
    }
}

INLINE void stage_task(const Call *c, const Site *s, bool last) {
    put(&c->stage.out, own_point(s), stage_result(c, s, wall_kind(c, s), last));
}

/* ---- The compact steps that are stored ---- */

/* For the schemes that keep D everywhere. A point beside a wall stores the wall's D too. */
INLINE void differences_task(const Call *c, const Site *s) {
    if (wall_kind(c, s) != OPEN) return;
    if (SCHEME == SINGLE_STORAGE) put(&c->second_order_laplacian, s->centre, central_laplacian(c, s));
    EACH_AXIS(axis) {
        const View *d = stored_d_field(c, axis);
        if (SCHEME == MULTI_STORAGE) put(d, s->centre, centred_difference(c, s, axis));
        UNROLL for (int side = -1; side <= 1; side += 2) {
            if (!is_wall(s->place[axis].beside[side > 0])) continue;
            Value wall = wall_laplacian(c, s, axis, side);
            if (SCHEME == MULTI_STORAGE) wall = normal_part(c, s, axis, side, wall);
            put(d, moved(s->centre, axis, side), wall);
        }
    }
}

/* For the rank beyond a face: one compact step across it. */
INLINE void face_task(const Call *c, const Site *s, int axis) {
    if (wall_kind(c, s) != OPEN) return;
    const int side = s->centre.index[axis] != 0;
#if STEPS > 2
    const Carries found = c->face_step.step == 1 ? carries_near_ends(c, s, axis, 1)
        : c->face_step.step == 2 || STEPS == 3 ? carries_near_ends(c, s, axis, 2) : carries_near_ends(c, s, axis, STEPS - 1);
    const Test goes_up = broadcast(side) > broadcast(0);
    put(&c->faces[axis], face_point(s, axis, side, 0, 0), select_value(goes_up, found.from[0].sum, found.from[1].sum));
    put(&c->faces[axis], face_point(s, axis, side, 0, 1), select_value(goes_up, found.from[0].moment, found.from[1].moment));
#else
    put(&c->faces[axis], face_point(s, axis, side, 0, 0), first_step(along(c, s, axis, -1), along(c, s, axis, 1)));
#endif
}

/* ---- Pointwise ---- */

INLINE void multiply_task(const ProductArguments *product, GridPoint at) {
    Value psi = value_at(&product->out, at), factor = value_at(&product->factor, at);
    put(&product->out, at, add_scaled(factor.part[IM], times_i(psi), scaled(factor.part[RE], psi)));
}

/* Adding zero leaves no minus zero outside the walls. */
INLINE void zero_inside_walls_task(const Call *c, GridPoint at) {
    put(&c->psi, at, zero_if_in_wall(potential(c, at), add(value_at(&c->psi, at), zero())));
}

/* out = out_weight out + f_weight f + g_weight g */
INLINE void combine_task(const CombinationArguments *terms, GridPoint at) {
    Value sum = scaled(broadcast(terms->out_weight), value_at(&terms->out, at));
    sum = add_scaled(broadcast(terms->f_weight), value_at(&terms->f, at), sum);
    put(&terms->out, at, add_scaled(broadcast(terms->g_weight), value_at(&terms->g, at), sum));
}

#if MEAN_FIELD
/* Stores the density of all components together. */
INLINE void density_task(const Call *c, GridPoint at) {
    number density = broadcast(0);
    EACH_COMPONENT(n) at.component = n, density += dot(value_at(&c->psi, at), value_at(&c->psi, at));
    *(unaligned *)(c->density.origin + row_offset(&c->density, at) + at.index[LAST]) = density;
}
#endif
