# Reactive limits, and the continuous shunts that hold their own bus. `pfdf.grid.reactive` states the rule.
#
# A bus's side counts the stages outward from its set point, upward as its voltage falls:
#
#     0  the units hold the set point          2  the shunts hold the edge of their band
#     1  the units stand at a limit            3  the shunts stand at a limit too

# A bus leaves a stage when its voltage is this far past the end of it; round-off must not do that.
cdef double RETURN_MARGIN_PU = 1e-9
# To rank a voltage past its set point beside a Q past its limit: a typical short-circuit power, in p.u.
cdef double Q_PER_VOLTAGE = 20.0


cdef inline double shunt_room(Lanes lanes, intp i, int side) noexcept nogil:
    """Return the susceptance that a bus's shunts can add on a positive side, or take away on a negative one."""
    return lanes.grid.shunt_ranges[i, 2 if side > 0 else 3]


cdef inline double band_edge(Lanes lanes, intp i, intp k, int side) noexcept nogil:
    """Return the voltage at which the shunts take over from the units."""
    if side > 0:
        return smaller(lanes.grid.shunt_ranges[i, 0], lanes.settings[i].set_point[k])
    return larger(lanes.grid.shunt_ranges[i, 1], lanes.settings[i].set_point[k])


cdef inline double spent_susceptance(Lanes lanes, intp i, int side) noexcept nogil:
    return side // 3 * shunt_room(lanes, i, side)


cdef void put_on_side(Lanes lanes, intp i, intp k, int side) noexcept nogil:
    cdef BusSettings* settings = &lanes.settings[i]
    if abs(side) == 3 or abs(settings.side[k]) == 3:
        lanes.inject(i, k, 1, 0, 0, spent_susceptance(lanes, i, side) - spent_susceptance(lanes, i, settings.side[k]))
    settings.side[k] = side
    lanes.bus[i].magnitude_free[k] = side & 1
    lanes.bus[i].q_limit[k] = settings.q_max[k] if side > 0 else settings.q_min[k] if side < 0 else 0
    if not side & 1:
        lanes.move(i, k, band_edge(lanes, i, k, side) if side else settings.set_point[k], 0)


cdef inline double side_excess(Lanes lanes, intp i, intp k) noexcept nogil:
    """Return how far a bus is past the end of its stage, in p.u. of Q. It is positive if it wants a higher side."""
    cdef const BusSettings* settings = &lanes.settings[i]
    cdef double q = lanes.bus[i].q_units[k], vm = lanes.bus[i].vm[k], tolerance = lanes.grid.tolerance[i]
    cdef int side = settings.side[k], sign = -1 if side < 0 else 1
    cdef double outward = 0, inward
    if settings.kind[k] > PV or side == 0 and settings.q_min[k] <= q <= settings.q_max[k]:
        return 0
    if side == 0:
        outward = q - settings.q_max[k] - tolerance
        inward = settings.q_min[k] - q - tolerance
    elif sign * side == 1:
        if shunt_room(lanes, i, side):
            outward = Q_PER_VOLTAGE * (sign * (band_edge(lanes, i, k, side) - vm) - RETURN_MARGIN_PU)
        inward = Q_PER_VOLTAGE * (sign * (vm - settings.set_point[k]) - RETURN_MARGIN_PU)
        if settings.q_max[k] <= settings.q_min[k] and not shunt_room(lanes, i, -side):
            inward = 0
    elif sign * side == 2:
        q = sign * (q - lanes.bus[i].q_limit[k])
        outward = q - shunt_room(lanes, i, side) * vm * vm - tolerance
        inward = -q - tolerance
    else:
        inward = Q_PER_VOLTAGE * (sign * (vm - band_edge(lanes, i, k, side)) - RETURN_MARGIN_PU)
    return sign * (larger(outward, 0) - larger(inward, 0))


cdef inline bint stage_is_empty(Lanes lanes, intp i, intp k, int side) noexcept nogil:
    if side == 0:
        return lanes.settings[i].q_max[k] <= lanes.settings[i].q_min[k]
    if abs(side) > 1 or not shunt_room(lanes, i, side):
        return False
    return band_edge(lanes, i, k, side) == lanes.settings[i].set_point[k]


cdef void next_side(Lanes lanes, intp i, intp k, int way) noexcept nogil:
    """Move a bus to the next stage that is not empty, and on from there while its voltage has not changed."""
    cdef double vm = lanes.bus[i].vm[k]
    cdef int side
    while True:
        side = lanes.settings[i].side[k] + way
        while stage_is_empty(lanes, i, k, side):
            side += way
        put_on_side(lanes, i, k, side)
        if lanes.bus[i].vm[k] != vm or not way * side_excess(lanes, i, k) > 0:
            return


cdef double worst_side_excess(Lanes lanes, intp k) noexcept nogil:
    cdef double worst = 0
    cdef intp at
    for at in range(lanes.grid.switching_buses.shape[0]):
        worst = larger(worst, fabs(side_excess(lanes, lanes.grid.switching_buses[at], k)))
    return worst


cdef bint switch_sides(Lanes lanes, intp k, double least) noexcept nogil:
    """Move the buses of one lane whose excess is over ``least``, and say whether there were any."""
    cdef bint moved = False
    cdef double excess
    cdef intp at, i
    for at in range(lanes.grid.switching_buses.shape[0]):
        i = lanes.grid.switching_buses[at]
        excess = side_excess(lanes, i, k)
        if fabs(excess) > least:
            next_side(lanes, i, k, 1 if excess > 0 else -1)
            moved = True
    return moved


cdef inline double added_susceptance(Lanes lanes, intp i, intp k) noexcept nogil:
    """Return how far a solved bus's shunts have moved."""
    cdef const Bus* bus = &lanes.bus[i]
    if abs(lanes.settings[i].side[k]) == 2:
        return (bus.q_units[k] - bus.q_limit[k]) / (bus.vm[k] * bus.vm[k])
    return spent_susceptance(lanes, i, lanes.settings[i].side[k])
