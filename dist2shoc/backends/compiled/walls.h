/* Hard walls, where V is infinite and psi is 0; and the points on the box's walls where V is ignored. */

/* A point within a hard wall holds minus zero in both parts, and no other point does. So a stencil knows the
 * walls among its neighbours from the values that it reads anyway, on whichever rank they lie. */
INLINE Test is_in_wall(Value psi) { return is_minus_zero(psi.part[RE]) & is_minus_zero(psi.part[IM]); }
/* Returns `in_wall` where psi marks a point within a hard wall, and `usual` elsewhere. */
INLINE Value unless_in_wall(Value psi, Value usual, Value in_wall) {
    return HARD_WALLS ? select_value(is_in_wall(psi), in_wall, usual) : usual;
}
/* Returns `if_infinite` where the potential v is infinite, and `usual` elsewhere. */
INLINE Value unless_infinite(Value v, Value usual, Value if_infinite) {
    return HARD_WALLS ? select_value(v.part[RE] == broadcast(PLUS_INFINITY), if_infinite, usual) : usual;
}
/* Returns minus zero where the potential v is infinite, and psi elsewhere. */
INLINE Value zero_if_in_wall(Value v, Value psi) { return unless_infinite(v, psi, negated(zero())); }

/* Returns whether V counts on a dirichlet wall, where it may be singular. It does not if psi is 0 there, or if it is
 * larger than any frequency that the grid resolves. */
INLINE Test counts_on_wall(const Call *c, Value v, Value psi) {
    return (absolute(v.part[RE]) + absolute(v.part[IM]) <= broadcast(c->wall_limit)) & (dot(psi, psi) > broadcast(0));
}

/* Returns V, or 0 where it is ignored. `kind` is the wall that the point lies on, or OPEN. */
INLINE Value counted_potential(const Call *c, GridPoint at, int kind, Value psi) {
    Value v = potential(c, at);
    if (kind == DIRICHLET) v = select_value(counts_on_wall(c, v, psi), v, zero());
    return unless_infinite(v, v, zero());
}
