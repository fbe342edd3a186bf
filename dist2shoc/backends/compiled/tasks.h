/* What the stage kernels and the operations on fields do at one site. Each back end has its own loops round these. */

/* ---- One stage: leapfrog's; or out = start + weight psi_t; or the combination that ends an RK4 step ---- */

typedef struct { Value start, y2, y3; } Earlier; /* psi at the step's start, Y2 and Y3 */

INLINE Earlier earlier_values(const Call *c, GridPoint at, bool last) {
    Earlier e = {value_at(&c->stage.start, at), zero(), zero()};
    if (last) e.y2 = value_at(&c->stage.y2, at), e.y3 = value_at(&c->stage.y3, at);
    return e;
}

/* Returns the stage's result at a site. `kind` is the wall that the point lies on, or OPEN; `last` selects the
 * combination that ends the step; and `local_force` is that at the stencil's centre. */
INLINE Value rk4_stage_value(const Call *c, const Site *s, int kind, bool last, Value local_force) {
    Earlier e = earlier_values(c, site_point(s), last);
    if (kind == DIRICHLET) return e.start;
    Value psi = centre(c, s), rate = zero();
    if (kind == OPEN || is_msd(kind)) rate = damped(c, s->centre, interior_terms(c, s, local_force).g);
    Value v = potential(c, site_point(s));
    if (kind != OPEN) {
        psi = site_psi(c, s);
        Value local = add_local_term(c, site_point(s), v, psi,
                                     local_force_at(c, s, site_point(s), to_site_point(s)), zero());
        rate = wall_rule(kind, psi, damped(c, s->centre, local), rate, centre(c, s));
    }
    if (!last) return zero_if_in_wall(v, add_scaled(broadcast(c->stage.weight), times_i(rate), e.start));
    /* (Y2 + 2 Y3 + Y4 - psi) / 3, as changes to psi: else the rounding of 1/3 would drift the norm. */
    Value change = add(subtract(e.y2, e.start), subtract(psi, e.start));
    change = scaled(broadcast((real)(1.0 / 3)), add_scaled(broadcast(2), subtract(e.y3, e.start), change));
    return zero_if_in_wall(v, add(e.start, add_scaled(broadcast(c->stage.weight), times_i(rate), change)));
}

/* Returns the result of a Runge-Kutta stage or a leapfrog kick, with the arguments of rk4_stage_value(). */
INLINE Value stage_value(const Call *c, const Site *s, int kind, bool last, Value local_force) {
#if LEAPFROG
    return kicked(c, s, kind, last);
#else
    return rk4_stage_value(c, s, kind, last, local_force);
#endif
}

/* Does the same as stage_value(), and evaluates the local force itself. */
INLINE Value stage_value_at(const Call *c, const Site *s, int kind, bool last) {
    return stage_value(c, s, kind, last, local_force_at(c, s, s->centre, 0));
}

/* Stores the stage's result for all components at a point off the walls. They share the work of their local forces. */
INLINE void bulk_task(const Call *c, Site *s, State psi, bool last) {
    const State local_force = force(c, s->centre, psi);
    EACH_COMPONENT(n) {
        s->centre.component = n;
        put(&c->stage.out, s->centre, stage_value(c, s, OPEN, last, local_force.component[n]));
    }
}

/* Lets the local terms act on all components of a leapfrog stage's result, at a point off the walls. */
INLINE void end_leapfrog_stage(const Call *c, GridPoint at) {
#if LEAPFROG
    local_task(c, at, state_in(&c->stage.out, at), &c->stage.out, c->stage.local_dt, 1);
#endif
}
/* Returns whether a stage needs end_leapfrog_stage(). */
INLINE bool has_local_step(const Call *c) { return LEAPFROG && !MEAN_FIELD && c->stage.local_dt; }

/* Stores the stage's result for one component at any point. The last component's call completes the point. */
INLINE void stage_task(const Call *c, const Site *s, int kind, bool last) {
    put(&c->stage.out, site_point(s), stage_value_at(c, s, kind, last));
    if (has_local_step(c) && kind == OPEN && s->centre.component == COMPONENTS - 1) end_leapfrog_stage(c, s->centre);
}

/* ---- The compact steps that are stored ---- */

/* Stores D, for the schemes that keep it everywhere. A point beside a wall stores the wall's D too. */
INLINE void differences_task(const Call *c, const Site *s) {
    if (wall_kind(c, s) != OPEN) return;
    if (SCHEME == SINGLE_STORAGE) put(&c->second_order_laplacian, s->centre, central_laplacian(c, s));
    EACH_AXIS(axis) {
        const View *d = stored_d_field(c, axis);
        if (SCHEME == MULTI_STORAGE) put(d, s->centre, second_difference_along(c, s, axis));
        UNROLL for (int side = -1; side <= 1; side += 2) {
            if (!is_wall(s->place[axis].beside[side > 0])) continue;
            Value wall = wall_laplacian(c, s, axis, side);
            if (SCHEME == MULTI_STORAGE) wall = normal_part(c, s, axis, side, wall);
            put(d, moved(s->centre, axis, side), wall);
        }
    }
}

/* Stores one compact step at a point on a face of the patch, for the rank beyond that face. */
INLINE void face_task(const Call *c, const Site *s, int axis) {
    if (wall_kind(c, s) != OPEN) return;
    const int side = s->centre.index[axis] != 0;
#if STEPS > 2
    const int steps = c->face_step.step; /* each call below has a constant count, so that its loops unroll */
    const PartialSums sums = steps == 1                 ? partial_sums_near_ends(c, s, axis, 1)
                             : steps == 2 || STEPS == 3 ? partial_sums_near_ends(c, s, axis, 2)
                                                        : partial_sums_near_ends(c, s, axis, STEPS - 1);
    const Test goes_up = broadcast(side) > broadcast(0);
    put(&c->faces[axis], face_point(s, axis, side, 0, 0), select_value(goes_up, sums.from[0].sum, sums.from[1].sum));
    put(&c->faces[axis], face_point(s, axis, side, 0, 1),
        select_value(goes_up, sums.from[0].moment, sums.from[1].moment));
#else
    put(&c->faces[axis], face_point(s, axis, side, 0, 0), first_step(along(c, s, axis, -1), along(c, s, axis, 1)));
#endif
}

/* ---- Pointwise ---- */

/* Multiplies `out` by `factor`. */
INLINE void multiply_task(const ProductArguments *product, GridPoint at) {
    Value psi = value_at(&product->out, at), factor = value_at(&product->factor, at);
    put(&product->out, at, add_scaled(factor.part[IM], times_i(psi), scaled(factor.part[RE], psi)));
}

/* Sets psi to minus zero within hard walls. Adding zero clears any minus zero outside them. */
INLINE void zero_inside_walls_task(const Call *c, GridPoint at) {
    put(&c->psi, at, zero_if_in_wall(potential(c, at), add(value_at(&c->psi, at), zero())));
}

/* Stores out = out_weight out + f_weight f + g_weight g. */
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
