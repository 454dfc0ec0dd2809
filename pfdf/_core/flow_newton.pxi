# Newton's method on the lanes. A bus's unknowns are its angle and the logarithm of its magnitude. With
# T[i,j] = V[i] conj(Y[i,j] V[j]) and S[i] the sum of row i (Zhu et al. 2018, eq. 1), the Jacobian's blocks are
#
#     [[Im T, Re T], [-Re T, Im T]],   plus [[-Im S, Re S], [Re S, Im S]] on the diagonal.

cdef enum:
    # A state that one route does not solve takes the next.
    FAST = 0  # single-precision factors, kept while they serve, and limits that switch early and all at once
    DAMPED = 1  # double precision, short steps, and only the worst limits switch, close to a solution
    ROUTES = 2

# By route. Longer steps and earlier switching save iterations, and lose more states to the next route.
cdef int[ROUTES] MOST_ITERATIONS = [20, 150]
cdef int[ROUTES] MOST_SETBACKS = [2, 5]
cdef double[ROUTES] LONGEST_TURN_RAD = [1.0, 0.5]
cdef double[ROUTES] LONGEST_STRETCH = [0.3, 0.1]
cdef double[ROUTES] SWITCH_BELOW_PU = [0.03, 1e-3]
cdef double[ROUTES] SWITCHED_SHARE_OF_WORST = [0.0, 0.5]
# Factors are kept for a step after one that left less than this share of the mismatch. Such a step costs half as much.
cdef double KEEP_FACTORS_BELOW = 0.03
# Ladders may step before the flow is solved, after an iteration that left less than this share of the mismatch.
cdef double SURE_BELOW = 0.1
# As in `pfdf.grid.newton`.
cdef double FALL_THAT_COUNTS = 0.1


cdef void find_mismatch(Lanes lanes, real* pairs, double* worst) noexcept nogil:
    """Write each bus's power and mismatch, and each lane's largest excess over the tolerance, or NaN."""
    cdef Complex current
    cdef double largest[LANES]
    cdef double total[LANES]
    cdef double dp[LANES]
    cdef double dq[LANES]
    cdef const Complex* y
    cdef const Complex* v
    cdef const Draw* draw
    cdef Bus* bus
    cdef double tolerance, vm
    cdef intp i, at, k
    fill(largest, -1)
    fill(total, 0)
    for i in range(lanes.grid.size):
        fill(current.re, 0)
        fill(current.im, 0)
        for at in range(lanes.grid.y_start[i], lanes.grid.y_start[i + 1]):
            y, v = &lanes.y[at], &lanes.voltage[lanes.grid.y_column[at]]
            for k in range(LANES):
                current.re[k] = current.re[k] + y.re[k] * v.re[k] - y.im[k] * v.im[k]
                current.im[k] = current.im[k] + y.re[k] * v.im[k] + y.im[k] * v.re[k]
        bus, v, tolerance = &lanes.bus[i], &lanes.voltage[i], lanes.grid.tolerance[i]
        for k in range(LANES):
            dp[k] = v.re[k] * current.re[k] + v.im[k] * current.im[k]
            dq[k] = v.im[k] * current.re[k] - v.re[k] * current.im[k]
        store(&bus.p[0], &dp[0], 1)
        store(&bus.q[0], &dq[0], 1)
        if lanes.draw:
            draw = &lanes.draw[i]
            for k in range(LANES):
                vm = bus.vm[k]
                dp[k] += draw.current[0][k] * (vm - 1) + draw.impedance[0][k] * (vm * vm - 1)
                dq[k] += draw.current[1][k] * (vm - 1) + draw.impedance[1][k] * (vm * vm - 1)
        for k in range(LANES):
            bus.p_units[k], bus.q_units[k] = dp[k] - bus.p_given[k], dq[k] - bus.q_given[k]
            dp[k] = -bus.p_units[k] * bus.angle_free[k]
            dq[k] = (bus.q_limit[k] - bus.q_units[k]) * bus.magnitude_free[k]
            largest[k] = larger(larger(fabs(dp[k]), fabs(dq[k])) - tolerance, largest[k])
            total[k] += dp[k] + dq[k]
        for k in range(LANES):
            pairs[PAIR * i + k], pairs[PAIR * i + LANES + k] = <real>dp[k], <real>dq[k]
    for k in range(LANES):
        worst[k] = largest[k] if isfinite(total[k]) else NAN


cdef inline void fill_jacobian_row(Lanes lanes, real* lu, intp i) noexcept nogil:
    cdef const Complex* own = &lanes.voltage[i]
    cdef const Bus* bus = &lanes.bus[i]
    cdef const Complex* y
    cdef const Complex* v
    cdef const Draw* draw
    cdef real m[BLOCK]
    cdef real* block
    cdef double re, im, vm
    cdef intp at, k
    for at in range(lanes.grid.y_start[i], lanes.grid.y_start[i + 1]):
        y, v = &lanes.y[at], &lanes.voltage[lanes.grid.y_column[at]]
        for k in range(LANES):
            re, im = y.re[k] * v.re[k] - y.im[k] * v.im[k], y.re[k] * v.im[k] + y.im[k] * v.re[k]
            m[k] = m[PAIR + LANES + k] = <real>(own.im[k] * re - own.re[k] * im)
            m[LANES + k] = <real>(own.re[k] * re + own.im[k] * im)
            m[PAIR + k] = -m[LANES + k]
        store(lu + BLOCK * lanes.slot[lanes.grid.y_column[at]], &m[0], 4)
    block = lu + BLOCK * lanes.slot[i]
    for k in range(LANES):
        m[k], m[LANES + k] = block[k] - <real>bus.q[k], block[LANES + k] + <real>bus.p[k]
        m[PAIR + k], m[PAIR + LANES + k] = block[PAIR + k] + <real>bus.p[k], block[PAIR + LANES + k] + <real>bus.q[k]
    if lanes.draw:
        draw = &lanes.draw[i]
        for k in range(LANES):
            vm = bus.vm[k]
            m[LANES + k] += <real>(vm * (draw.current[0][k] + 2 * draw.impedance[0][k] * vm))
            m[PAIR + LANES + k] += <real>(vm * (draw.current[1][k] + 2 * draw.impedance[1][k] * vm))
    store(block, &m[0], 4)


cdef void factor_jacobian(Lanes lanes, real* lu, real* negative) noexcept nogil:
    """Build and eliminate the Jacobian row by row, while each is in the cache. Count the negative pivots."""
    cdef intp i, at
    clear(negative, 1)
    for i in range(lanes.grid.size):
        for at in range(lanes.grid.lu_start[i], lanes.grid.lu_start[i + 1]):
            lanes.slot[lanes.grid.lu_column[at]] = at
            clear(lu + BLOCK * at, 4)
        fill_jacobian_row(lanes, lu, i)
        if lanes.plants.count:
            patch_jacobian_row(lanes, lu, i)
        eliminate_row(lanes.grid, lu, i, lanes.slot)
        invert_pivot(lu + BLOCK * lanes.grid.lu_diagonal[i], &lanes.bus[i], negative)


cdef void take_step(Lanes lanes, real* pairs, const bint* going, int route) noexcept nogil:
    """Move the voltages of the lanes that go on, by as much of their step as the route allows."""
    cdef real longest[PAIR]
    cdef double share[LANES]
    cdef Complex factor
    cdef Bus* bus
    cdef Complex* v
    cdef real size
    cdef double turn, stretch, t, re
    cdef intp i, k
    take_out_levels(lanes, pairs)
    clear(&longest[0], 2)
    for i in range(lanes.grid.size):
        for k in range(PAIR):
            size = pairs[PAIR * i + k] if pairs[PAIR * i + k] > 0 else -pairs[PAIR * i + k]
            longest[k] = size if size > longest[k] else longest[k]
    for k in range(LANES):
        turn, stretch = longest[k] / LONGEST_TURN_RAD[route], longest[LANES + k] / LONGEST_STRETCH[route]
        lanes.last_step[k] = larger(longest[k], longest[LANES + k])
        share[k] = going[k] / larger(larger(turn, stretch), 1)
    for i in range(lanes.grid.size):
        bus, v = &lanes.bus[i], &lanes.voltage[i]
        for k in range(LANES):
            factor.re[k], factor.im[k] = pairs[PAIR * i + LANES + k], pairs[PAIR * i + k]
        for k in range(LANES):
            turn = share[k] * factor.im[k] if share[k] > 0 else 0
            stretch = 1 + (share[k] * factor.re[k] if share[k] > 0 else 0)
            bus.va[k] += turn
            bus.vm[k] *= stretch
            # The series of the cosine and the sine, which are right to 2e-11 up to one radian.
            t = turn * turn
            factor.re[k] = stretch * (1 + t * (-1 / 2. + t * (1 / 24. + t * (-1 / 720. + t * (
                1 / 40320. + t * (-1 / 3628800. + t * (1 / 479001600.)))))))
            factor.im[k] = stretch * turn * (1 + t * (-1 / 6. + t * (1 / 120. + t * (-1 / 5040. + t * (
                1 / 362880. + t * (-1 / 39916800. + t * (1 / 6227020800.)))))))
        for k in range(LANES):
            re = v.re[k] * factor.re[k] - v.im[k] * factor.im[k]
            v.re[k], v.im[k] = re, v.re[k] * factor.im[k] + v.im[k] * factor.re[k]
    step_levels(lanes, share)


cdef void refuse_lower_solutions(Lanes lanes, real* lu, real* negative) noexcept nogil:
    """Mark as unsolved the lanes that lie past the nose, by the criterion of `pfdf.grid.newton.past_the_nose`."""
    cdef real* pairs = <real*>lanes.steps
    cdef const Complex* own
    cdef const Complex* y
    cdef const Complex* v
    cdef double re, im, held, lowest, highest
    cdef intp i, at, k
    factor_jacobian(lanes, lu, negative)
    clear(pairs, 2 * lanes.grid.size)
    for i in range(lanes.grid.size):
        own = &lanes.voltage[i]
        for at in range(lanes.grid.y_start[i], lanes.grid.y_start[i + 1]):
            y, v = &lanes.y[at], &lanes.voltage[lanes.grid.y_column[at]]
            for k in range(LANES):
                held = 1 - lanes.bus[lanes.grid.y_column[at]].magnitude_free[k]
                re, im = y.re[k] * v.re[k] - y.im[k] * v.im[k], y.re[k] * v.im[k] + y.im[k] * v.re[k]
                pairs[PAIR * i + k] -= <real>(held * (own.re[k] * re + own.im[k] * im))
                pairs[PAIR * i + LANES + k] -= <real>(held * (own.im[k] * re - own.re[k] * im))
        if lanes.draw:
            for k in range(LANES):
                held = (1 - lanes.bus[i].magnitude_free[k]) * lanes.bus[i].vm[k]
                re = lanes.draw[i].current[0][k] + 2 * lanes.draw[i].impedance[0][k] * lanes.bus[i].vm[k]
                pairs[PAIR * i + k] -= <real>(held * re)
        for k in range(LANES):
            pairs[PAIR * i + k] -= <real>((1 - lanes.bus[i].magnitude_free[k]) * lanes.bus[i].p[k])
    substitute(lanes.grid, lu, pairs)
    for k in range(LANES):
        lowest, highest = 0, 1
        for i in range(lanes.grid.size):
            lowest = smaller(lowest, pairs[PAIR * i + LANES + k])
            highest = larger(highest, pairs[PAIR * i + LANES + k])
        lanes.solved[k] &= lowest >= -FALL_THAT_COUNTS * highest


cdef bint switch_limits(Lanes lanes, intp k, int route) noexcept nogil:
    """Move one lane's buses between their sides, and its curves between their pieces. Say whether any moved."""
    cdef double least = 0
    if SWITCHED_SHARE_OF_WORST[route]:
        least = larger(worst_side_excess(lanes, k), larger(worst_piece_excess(lanes, k), worst_plant_excess(lanes, k)))
        least *= SWITCHED_SHARE_OF_WORST[route]
    return switch_sides(lanes, k, least) | switch_pieces(lanes, k, least) | switch_plants(lanes, k, least)


cdef void newton(Lanes lanes, real* lu, int route, bint warm) noexcept nogil:
    """Iterate until every lane is solved or given up. A lane that has finished does not move again.

    ``warm`` lanes hold the solutions of the states before, and take a step with those factors whatever their mismatch.
    """
    cdef real* pairs = <real*>lanes.steps
    cdef real* negative = <real*>&lanes.negative_pivots[0]
    cdef real* negative_at_start = negative + LANES
    cdef double worst[LANES]
    cdef double last[LANES]
    cdef double least[LANES]
    cdef int setbacks[LANES]
    cdef int iterations[LANES]  # since the ladders last moved
    cdef bint going[LANES]
    cdef bint switched[LANES]
    cdef bint any_switched, any_going, stale, near, doubtful = False
    cdef bint switches = lanes.grid.switching_buses.shape[0] or lanes.curves.count or lanes.plants.count
    cdef intp k
    for k in range(LANES):
        lanes.solved[k], going[k], setbacks[k], least[k], last[k] = False, True, 0, 1e300, 0
        iterations[k] = 0
    if warm and lanes.factored:
        find_mismatch(lanes, pairs, last)
        substitute(lanes.grid, lu, pairs)
        take_step(lanes, pairs, going, route)
    else:
        lanes.factored = False
        clear(negative, 2)
    while True:
        find_mismatch(lanes, pairs, worst)
        watch_ladders(lanes)
        any_switched = any_going = stale = False
        for k in range(LANES):
            switched[k] = going[k] and worst[k] < SWITCH_BELOW_PU[route] and switch_limits(lanes, k, route)
            # While the mismatch falls fast, the voltages have less far to go than they went in the last step.
            near = worst[k] <= SURE_BELOW * larger(last[k], 0) and (worst[k] < SWITCH_BELOW_PU[route] or not switches)
            if lanes.ladders.count and going[k] and not switched[k] and near:
                if step_ladders(lanes, k, lanes.last_step[k] if worst[k] > 0 else 0):
                    switched[k] = True
                    iterations[k] = setbacks[k] = 0
            any_switched |= switched[k]
        if any_switched:
            find_mismatch(lanes, pairs, worst)
        for k in range(LANES):
            if switched[k]:
                least[k], last[k] = larger(worst[k], 0), 0
            elif going[k] and worst[k] <= 0:
                # A pivot turns negative at the nose, which a long step can pass.
                lanes.solved[k], going[k] = negative[k] <= negative_at_start[k] or route != FAST, False
                if lanes.plants.count:
                    lanes.solved[k] = negative[k] == 0 and not strays(lanes, k)
            elif going[k]:
                setbacks[k] += worst[k] >= least[k]
                least[k] = smaller(worst[k], least[k])
                going[k] = isfinite(worst[k]) and setbacks[k] <= MOST_SETBACKS[route]
            iterations[k] += 1
            going[k] &= iterations[k] < MOST_ITERATIONS[route]
            any_going |= going[k]
            stale |= going[k] and (switched[k] or route != FAST or worst[k] > KEEP_FACTORS_BELOW * last[k])
            last[k] = worst[k]
            doubtful |= lanes.solved[k] and negative[k] > 0 and route != FAST
        if not any_going:
            break
        if stale:
            factor_jacobian(lanes, lu, negative)
        if not lanes.factored:
            # A start that the caller gives may itself lie past the nose, once a control has moved.
            if not lanes.states.start.shape[1]:
                store(negative_at_start, negative, 1)
            lanes.factored = True
        substitute(lanes.grid, lu, pairs)
        take_step(lanes, pairs, going, route)
    if doubtful:
        refuse_lower_solutions(lanes, lu, negative)
