/* Orders 6 and 8: three and four compact steps along an axis, taken as partial stencil sums.
 *
 * Taken as powers of D, the steps would cost a point 2.5 times the arithmetic. So they are regrouped by Horner's
 * rule into two partial sums, one from each side. In each step a point takes its neighbour's partial sum from the
 * step before, and adds its own psi times a weight. After the last step the two add up to the second derivative.
 *
 * A wall reflects a partial sum and changes its sign; where psi is 0 on it, that is the odd extension.
 * A sum's moment weights its points by their distance, which gives the first derivative, (Lap x - x Lap) psi / 2.
 * That is antisymmetric wherever the Laplacian is symmetric, so Lz stays Hermitian beside any zero wall.
 */
#if STEPS > 2
typedef struct { Value sum, moment; } PartialSum;
typedef struct { PartialSum from[2]; Value highest_difference; } PartialSums; /* from below and above */

#define EACH_STEP(step, steps) UNROLL for (int step = 1; step <= steps; ++step)

INLINE real step_weight(int step) {
    const real weights[] = STEP_WEIGHTS;
    return weights[step];
}
/* Returns a point's partial sum after a step, given its neighbour's from the step before. */
INLINE PartialSum take_step(int step, Value psi, PartialSum neighbours) {
    Value moment = step == 1 ? neighbours.sum : add(neighbours.moment, neighbours.sum);
    PartialSum updated = {add_scaled(broadcast(step_weight(step)), psi, neighbours.sum), moment};
    return updated;
}
INLINE PartialSum first_partial_sum(Value psi) {
    PartialSum first = {psi, zero()};
    return first;
}

/* Keeps the centre's two partial sums after a step, and adds their term of the highest difference, -(-D)^STEPS psi. */
INLINE void record_step(PartialSums *sums, int step, PartialSum below, PartialSum above) {
    const real weights[] = HIGHEST_DIFFERENCE_WEIGHTS;
    const Value so_far = step ? sums->highest_difference : zero();
    sums->highest_difference = add_scaled(broadcast(weights[step]), add(below.sum, above.sum), so_far);
    sums->from[0] = below, sums->from[1] = above;
}

/* ---- Clear of all ends ---- */

/* Returns the partial sum that reaches psi[0] from side d = -1 or 1 in this many steps. */
INLINE PartialSum open_partial_sum(const Value *psi, int d, int steps) {
    PartialSum partial = first_partial_sum(psi[d * steps]);
    EACH_STEP(step, steps) partial = take_step(step, psi[d * (steps - step)], partial);
    return partial;
}
/* Returns both partial sums at a point with no wall or other rank within reach. */
INLINE PartialSums open_partial_sums(const Value *psi) {
    PartialSums sums;
    UNROLL for (int step = 0; step <= STEPS; ++step)
        record_step(&sums, step, open_partial_sum(psi, -1, step), open_partial_sum(psi, 1, step));
    return sums;
}

/* ---- Near a wall or another rank. The arithmetic is the same, and so are the bits. ---- */

/* Returns the reflection of `arriving` where psi marks a hard wall, and `usual` elsewhere. */
INLINE PartialSum unless_reflected(Value psi, PartialSum usual, PartialSum arriving) {
    PartialSum partial = {unless_in_wall(psi, usual.sum, negated(arriving.sum)),
                          unless_in_wall(psi, usual.moment, arriving.moment)};
    return partial;
}

/* Returns the reflection of `arriving` from a wall of the box, as if it had come from the points of ghost_value(). */
INLINE PartialSum off_wall(int kind, int step, Value psi, Value d, PartialSum arriving) {
    number ratio = wall_ratio(kind, psi, d), psi_weight = broadcast(0), d_weight = broadcast(0);
    UNROLL for (int n = 0; n < STEPS; ++n) if (n <= step)
        psi_weight += 2 * step_weight(step - n), d_weight += step_weight(step - n) * weight_of_d(n, ratio);
    arriving.sum = add_scaled(psi_weight, psi, add_scaled(d_weight, d, negated(arriving.sum)));
    return arriving;
}

/* Returns the value of the partial sum that a wall reflects towards the site. It must meet no other end. */
INLINE Value sum_off_wall(const Call *c, const Site *s, int axis, int side, Value d_on_wall) {
    const int d = 2 * side - 1, gap = s->place[axis].gap[side], steps = STEPS - gap;
    PartialSum partial = first_partial_sum(along(c, s, axis, d * (gap - steps)));
    EACH_STEP(step, STEPS - 1) if (step <= steps) {
        Value psi = along(c, s, axis, d * (gap - steps + step));
        partial = take_step(step, psi, partial);
        if (step == steps) partial = off_wall(c->boundary[axis], step, psi, d_on_wall, partial);
    }
    return partial.sum;
}

/* Returns the normal D on the wall on one side, for a site within the stencil's reach of it. */
RARE Value near_wall_d(const Call *c, const Site *s, int axis, int side) {
    WITH_KNOWN(a, axis) {
        Site next_to_wall;
        place_beside_end(s, a, side, &next_to_wall);
        return wall_d(c, &next_to_wall, a, 2 * side - 1);
    }
    return zero();
}

/* Returns the centre's partial sums after this many steps, which it takes at every point that the centre depends on. */
INLINE PartialSums partial_sums_near_ends(const Call *c, const Site *s, int axis, int steps) {
    const Place *place = &s->place[axis];
    Value psi[2 * STEPS + 1];
    PartialSum from[2][2 * STEPS + 1];
    PartialSums sums;
#define WALL_D(side) is_wall(place->beside[side]) && place->gap[side] < steps ? near_wall_d(c, s, axis, side) : zero()
    const Value d_below = WALL_D(0), d_above = WALL_D(1);
    UNROLL for (int n = STEPS - steps; n <= STEPS + steps; ++n)
        from[0][n] = from[1][n] = first_partial_sum(psi[n] = along(c, s, axis, n - STEPS));
    record_step(&sums, 0, from[0][STEPS], from[1][STEPS]);
    EACH_STEP(step, steps) {
        PartialSum below = from[0][STEPS + step - steps - 1];
        UNROLL for (int offset = step - steps; offset <= steps - step; ++offset) {
            const int n = STEPS + offset;
            PartialSum updated[2] = {take_step(step, psi[n], below), take_step(step, psi[n], from[1][n + 1])};
            EACH_SIDE(side) {
                const int gap = side ? offset : -offset, end = place->beside[side];
                if (gap < 0 || gap != place->gap[side]) continue;
                if (end == NEUMANN) updated[side] = updated[!side];
                else if (gap && is_wall(end))
                    updated[side] = off_wall(end, step, psi[n], side ? d_above : d_below, updated[!side]);
                else if (gap && end == HALO)
                    updated[side].sum = face_value(c, s, axis, side, step, 0),
                    updated[side].moment = face_value(c, s, axis, side, step, 1);
            }
            below = from[0][n];
            EACH_SIDE(side) from[side][n] = unless_reflected(psi[n], updated[side], updated[!side]);
        }
        record_step(&sums, step, from[0][STEPS], from[1][STEPS]);
    }
    return sums;
}

/* Returns the partial sums after all steps, near any end. Zeroing what no caller reads lets the compiler drop it. */
RARE PartialSums any_partial_sums(const Call *c, const Site *s, int axis) {
    PartialSums sums = {};
    WITH_KNOWN(a, axis) sums = partial_sums_near_ends(c, s, a, STEPS);
    if (!HAS_REDUCTIONS) sums.highest_difference = zero();
    if (!HAS_REDUCTIONS && !HAS_FIRST_DERIVATIVES) sums.from[0].moment = sums.from[1].moment = zero();
    return sums;
}

/* Returns the centre's partial sums along an axis, by the cheap route if no end or hard wall is within reach. */
INLINE PartialSums partial_sums(const Call *c, const Site *s, int axis) {
    if (s->place[axis].beside[0] != OPEN || s->place[axis].beside[1] != OPEN) return any_partial_sums(c, s, axis);
    Value psi[2 * STEPS + 1];
    Test has_walls = is_in_wall(centre(c, s));
    UNROLL for (int n = 0; n <= 2 * STEPS; ++n) has_walls |= is_in_wall(psi[n] = along(c, s, axis, n - STEPS));
    return HARD_WALLS && any_true(has_walls) ? any_partial_sums(c, s, axis) : open_partial_sums(psi + STEPS);
}
#endif
