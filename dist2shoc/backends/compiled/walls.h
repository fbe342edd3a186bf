/* Where V is infinite, and where it counts for nothing. */

/* A point within a hard wall holds minus zero in both parts, and no other point does. So a stencil knows the
 * walls among its neighbours from the values that it reads anyway, on whichever rank they lie. */
INLINE Test is_held(Value psi) { return is_minus_zero(psi.part[RE]) & is_minus_zero(psi.part[IM]); }
INLINE Value unless_held(Value psi, Value usual, Value if_held) {
    return HARD_WALLS ? select_value(is_held(psi), if_held, usual) : usual;
}
INLINE Value unless_walled(Value v, Value usual, Value if_walled) {
    return HARD_WALLS ? select_value(v.part[RE] == broadcast(PLUS_INFINITY), if_walled, usual) : usual;
}
INLINE Value zero_if_in_wall(Value v, Value psi) { return unless_walled(v, psi, negated(zero())); }

/* V may be singular on a dirichlet wall. It is ignored if psi is 0, or if it is beyond all that the grid resolves. */
INLINE Test counts_on_wall(const Call *c, Value v, Value psi) {
    return (absolute(v.part[RE]) + absolute(v.part[IM]) <= broadcast(c->wall_limit)) & (dot(psi, psi) > broadcast(0));
}

/* V, or 0 where it is ignored, at a point that lies on this kind of wall or on none. */
INLINE Value counted_potential(const Call *c, GridPoint at, int kind, Value psi) {
    Value v = potential(c, at);
    if (kind == DIRICHLET) v = select_value(counts_on_wall(c, v, psi), v, zero());
    return unless_walled(v, v, zero());
}
