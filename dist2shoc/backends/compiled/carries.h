/* Orders 6 and 8: three and four compact steps along an axis.
 *
 * Taken as powers of D, the steps would cost a point 2.5 times the arithmetic. So they are regrouped by Horner's
 * rule into two carries, one from each side. In each step a point takes its neighbour's carry from the step
 * before, and adds its own share of psi. After the last, the two add up to the second derivative.
 *
 * A wall reflects a carry, with the sign changed; where psi is 0 on it, that is the odd extension.
 * A carry's moment weights its points by their distance, which gives the first derivative, (Lap x - x Lap) psi / 2.
 * That is antisymmetric wherever the Laplacian is symmetric, so Lz stays Hermitian beside any zero wall.
 */
#if STEPS > 2
typedef struct { Value sum, moment; } Carry;
typedef struct { Carry from[2]; Value finest; } Carries; /* from below and above */

#define EACH_STEP(step, steps) UNROLL for (int step = 1; step <= steps; ++step)

INLINE real step_weight(int step) {
    const real weights[] = STEP_WEIGHTS;
    return weights[step];
}
INLINE Carry take_step(int step, Value psi, Carry neighbours) {
    Value moment = step == 1 ? neighbours.sum : add(neighbours.moment, neighbours.sum);
    Carry own = {add_scaled(broadcast(step_weight(step)), psi, neighbours.sum), moment};
    return own;
}
INLINE Carry first_carry(Value psi) {
    Carry own = {psi, zero()};
    return own;
}

/* The last power of D is a sum over the steps too. */
INLINE void note_step(Carries *found, int step, Carry below, Carry above) {
    const real weights[] = FINEST_WEIGHTS;
    found->finest = add_scaled(broadcast(weights[step]), add(below.sum, above.sum), step ? found->finest : zero());
    found->from[0] = below, found->from[1] = above;
}

/* ---- Clear of all ends ---- */

INLINE Carry open_carry(const Value *psi, int d, int steps) {
    Carry carry = first_carry(psi[d * steps]);
    EACH_STEP(step, steps) carry = take_step(step, psi[d * (steps - step)], carry);
    return carry;
}
INLINE Carries open_carries(const Value *psi) {
    Carries found;
    UNROLL for (int step = 0; step <= STEPS; ++step)
        note_step(&found, step, open_carry(psi, -1, step), open_carry(psi, 1, step));
    return found;
}

/* ---- Near a wall or another rank. The arithmetic is the same, and so are the bits. ---- */

INLINE Carry unless_reflected(Value psi, Carry usual, Carry arriving) {
    Carry carry = {unless_held(psi, usual.sum, negated(arriving.sum)), unless_held(psi, usual.moment, arriving.moment)};
    return carry;
}

/* What comes off a wall of the box, as if from the points of ghost_value(). */
INLINE Carry off_wall(int kind, int step, Value psi, Value d, Carry arriving) {
    number ratio = wall_ratio(kind, psi, d), of_psi = broadcast(0), of_d = broadcast(0);
    UNROLL for (int n = 0; n < STEPS; ++n) if (n <= step)
        of_psi += 2 * step_weight(step - n), of_d += step_weight(step - n) * share_of_d(n, ratio);
    arriving.sum = add_scaled(of_psi, psi, add_scaled(of_d, d, negated(arriving.sum)));
    return arriving;
}

/* Of the carry that comes off a wall, if it has met no other end. */
INLINE Value sum_off_wall(const Call *c, const Site *s, int axis, int side, Value d_on_wall) {
    const int d = 2 * side - 1, gap = s->place[axis].gap[side], steps = STEPS - gap;
    Carry carry = first_carry(along(c, s, axis, d * (gap - steps)));
    EACH_STEP(step, STEPS - 1) if (step <= steps) {
        Value psi = along(c, s, axis, d * (gap - steps + step));
        carry = take_step(step, psi, carry);
        if (step == steps) carry = off_wall(c->boundary[axis], step, psi, d_on_wall, carry);
    }
    return carry.sum;
}

RARE Value near_wall_d(const Call *c, const Site *s, int axis, int side) {
    WITH_KNOWN(a, axis) {
        Site next_to_wall;
        place_beside_end(s, a, side, &next_to_wall);
        return wall_d(c, &next_to_wall, a, 2 * side - 1);
    }
    return zero();
}

/* After so many steps, which are taken at every point that the centre depends on. */
INLINE Carries carries_near_ends(const Call *c, const Site *s, int axis, int steps) {
    const Place *place = &s->place[axis];
    Value psi[2 * STEPS + 1];
    Carry from[2][2 * STEPS + 1];
    Carries found;
#define WALL_D(side) is_wall(place->beside[side]) && place->gap[side] < steps ? near_wall_d(c, s, axis, side) : zero()
    const Value d_below = WALL_D(0), d_above = WALL_D(1);
    UNROLL for (int n = STEPS - steps; n <= STEPS + steps; ++n)
        from[0][n] = from[1][n] = first_carry(psi[n] = along(c, s, axis, n - STEPS));
    note_step(&found, 0, from[0][STEPS], from[1][STEPS]);
    EACH_STEP(step, steps) {
        Carry below = from[0][STEPS + step - steps - 1];
        UNROLL for (int offset = step - steps; offset <= steps - step; ++offset) {
            const int n = STEPS + offset;
            Carry own[2] = {take_step(step, psi[n], below), take_step(step, psi[n], from[1][n + 1])};
            EACH_SIDE(side) {
                const int gap = side ? offset : -offset, end = place->beside[side];
                if (gap < 0 || gap != place->gap[side]) continue;
                if (end == NEUMANN) own[side] = own[!side];
                else if (gap && is_wall(end))
                    own[side] = off_wall(end, step, psi[n], side ? d_above : d_below, own[!side]);
                else if (gap && end == HALO)
                    own[side].sum = face_value(c, s, axis, side, step, 0),
                    own[side].moment = face_value(c, s, axis, side, step, 1);
            }
            below = from[0][n];
            EACH_SIDE(side) from[side][n] = unless_reflected(psi[n], own[side], own[!side]);
        }
        note_step(&found, step, from[0][STEPS], from[1][STEPS]);
    }
    return found;
}

RARE Carries any_carries(const Call *c, const Site *s, int axis) {
    Carries found = {};
    WITH_KNOWN(a, axis) found = carries_near_ends(c, s, a, STEPS);
    if (!MEASURES) found.finest = zero();
    if (!MEASURES && !HAS_SLOPES) found.from[0].moment = found.from[1].moment = zero();
    return found;
}

INLINE Carries carries(const Call *c, const Site *s, int axis) {
    if (s->place[axis].beside[0] != OPEN || s->place[axis].beside[1] != OPEN) return any_carries(c, s, axis);
    Value psi[2 * STEPS + 1];
    Test has_walls = is_held(centre(c, s));
    UNROLL for (int n = 0; n <= 2 * STEPS; ++n) has_walls |= is_held(psi[n] = along(c, s, axis, n - STEPS));
    return HARD_WALLS && any_true(has_walls) ? any_carries(c, s, axis) : open_carries(psi + STEPS);
}
#endif
