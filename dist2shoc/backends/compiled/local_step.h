/* The local step of a splitting method: the terms that take no derivative, integrated at each point on its own. */

/* Returns psi after the time dt under those terms. leapfrog.h or split_step.h defines it. */
INLINE State after_local_terms(const Call *c, GridPoint at, State psi, real dt);

/* Returns V, or 0 within a hard wall. */
INLINE Value finite_potential(const Call *c, GridPoint at) {
    return unless_infinite(potential(c, at), potential(c, at), zero());
}

/* Returns s + quintic |psi|^2. */
INLINE number strength_at(const Call *c, GridPoint at, number density) {
    const number s = broadcast(COEFFICIENT(at, s));
    return QUINTIC ? fmadd(broadcast(COEFFICIENT(at, quintic)), density, s) : s;
}

/* Returns w, for a force that is w psi with a real w. */
INLINE number frequency_of(Value psi, Value local_force) {
    return select(dot(psi, psi) > broadcast(0), dot(psi, local_force) / dot(psi, psi), broadcast(0));
}

/* Returns all components of a field at a point. */
INLINE State state_in(const View *field, GridPoint at) {
    State state;
    EACH_COMPONENT(n) at.component = n, state.component[n] = value_at(field, at);
    return state;
}

/* Stores in `out` a state after the local terms have acted for the time dt, `repeats` times over. */
INLINE void local_task(const Call *c, GridPoint at, State state, const View *out, real dt, int repeats) {
    while (repeats--) state = after_local_terms(c, at, state, dt);
    EACH_COMPONENT(n) {
        at.component = n;
        const Value z = state.component[n];
        put(out, at, HARD_WALLS ? zero_if_in_wall(potential(c, at), add(z, zero())) : z);
    }
}

/* Returns whether a point lies on a dirichlet wall, where psi keeps its value and V may be singular. */
INLINE Test is_on_dirichlet_wall(const Call *c, GridPoint at) {
    Test is_on_wall = is_lane(-1);
    EACH_AXIS(axis) EACH_SIDE(side) if (end_of(c, axis, side) == DIRICHLET) {
        const int64 distance = side * (c->size[axis] - 1) - at.index[axis];
        if (axis == LAST) is_on_wall |= is_lane(distance);
        else is_on_wall |= broadcast(distance == 0) > broadcast(0);
    }
    return is_on_wall;
}

/* The kernel local_step at any point. */
INLINE void local_step_task(const Call *c, GridPoint at) {
    const LocalStepArguments *step = &c->local_step;
    const State before = state_in(&c->psi, at);
    local_task(c, at, before, &step->out, step->dt, step->repeats);
    const Test is_fixed = is_on_dirichlet_wall(c, at);
    EACH_COMPONENT(n) if (LEAPFROG) {
        at.component = n;
        put(&step->out, at, select_value(is_fixed, before.component[n], value_at(&step->out, at)));
    }
}
