# Generators that hold a remote bus. `pfdf.grid.controls.continuous` finds the same state in a loop round the flow.
#
# The plants of a group give Q = share * level, within their limits. While one of them is within its limits, the remote
# bus is at its target, and minus the level takes the place of that bus's magnitude among the unknowns. Its column then
# holds the shares, in the plants' rows of Q. The order of elimination puts the bus after a path to each plant, so that
# its pivot is not zero.


ctypedef struct Group:
    double level[LANES]
    double step[LANES]  # in the level
    double holding[LANES]  # 1 while the bus is at its target, or 0


@cython.final
cdef class Plants:
    """The groups of plants of all states."""

    cdef intp count
    cdef double lowest, highest
    cdef const intp[::1] held_bus, start, bus, patch_start
    cdef const intp[:, ::1] patches
    cdef const double[::1] target, share
    cdef const unsigned char[::1] connected

    def __init__(self, *, held_bus, target, start, bus, share, connected, patch_start, patches, set_points):
        self.count, self.held_bus, self.target = len(held_bus), held_bus, target
        self.start, self.bus, self.share, self.connected = start, bus, share, connected.view(np.uint8)
        self.patch_start, self.patches = patch_start, patches
        self.lowest, self.highest = set_points


cdef inline bint follows(Lanes lanes, intp plant, intp k) noexcept nogil:
    cdef const BusSettings* settings = &lanes.settings[lanes.plants.bus[plant]]
    return settings.kind[k] == REMOTE and settings.side[k] == 0


cdef void place_group(Lanes lanes, intp group, intp k) noexcept nogil:
    """Give each plant its share or its limit, by its side, and put the bus at its target if any has room."""
    cdef const BusSettings* settings
    cdef bint holding = False
    cdef intp plant, i
    for plant in range(lanes.plants.start[group], lanes.plants.start[group + 1]):
        i = lanes.plants.bus[plant]
        settings = &lanes.settings[i]
        if follows(lanes, plant, k):
            lanes.bus[i].q_limit[k] = lanes.plants.share[plant] * lanes.groups[group].level[k]
            holding = True
        elif settings.kind[k] == REMOTE:
            lanes.bus[i].q_limit[k] = settings.q_max[k] if settings.side[k] > 0 else settings.q_min[k]
    lanes.groups[group].holding[k] = holding
    if holding:
        lanes.move(lanes.plants.held_bus[group], k, lanes.plants.target[group], 0)


cdef void start_plants(Lanes lanes, intp k, bint cut) noexcept nogil:
    """A plant that is a slack, or is not in one island with its bus, holds its own."""
    cdef intp group, plant, i, held
    cdef bint joined
    for group in range(lanes.plants.count):
        held = lanes.plants.held_bus[group]
        for plant in range(lanes.plants.start[group], lanes.plants.start[group + 1]):
            i = lanes.plants.bus[plant]
            joined = lanes.island(i) == lanes.island(held) if cut else lanes.plants.connected[plant]
            if lanes.settings[i].kind[k] != PV:
                continue
            if joined and lanes.settings[held].kind[k] != REFERENCE:
                lanes.settings[i].kind[k] = REMOTE
                lanes.bus[i].magnitude_free[k] = 1
            else:
                put_on_side(lanes, i, k, lanes.settings[i].side[k])
        lanes.groups[group].level[k] = 0
        place_group(lanes, group, k)


cdef inline void patch_jacobian_row(Lanes lanes, real* lu, intp i) noexcept nogil:
    """Replace the derivatives by the magnitudes that are held. A patch is a group, and its plant in this row or -1."""
    cdef const double* holding
    cdef real* block
    cdef intp at, group, plant, k
    for at in range(lanes.plants.patch_start[i], lanes.plants.patch_start[i + 1]):
        group, plant = lanes.plants.patches[at, 0], lanes.plants.patches[at, 1]
        block, holding = lu + BLOCK * lanes.slot[lanes.plants.held_bus[group]], lanes.groups[group].holding
        for k in range(LANES):
            if holding[k]:
                block[LANES + k] = 0
                block[PAIR + LANES + k] = 0
            if plant >= 0 and follows(lanes, plant, k):
                block[PAIR + LANES + k] = <real>lanes.plants.share[plant]


cdef inline void take_out_levels(Lanes lanes, real* pairs) noexcept nogil:
    """Move the steps in the levels out of a solution, which then holds voltages alone."""
    cdef real* magnitude
    cdef intp group, k
    for group in range(lanes.plants.count):
        magnitude = pairs + PAIR * lanes.plants.held_bus[group] + LANES
        for k in range(LANES):
            lanes.groups[group].step[k] = -magnitude[k] if lanes.groups[group].holding[k] else 0
            magnitude[k] = 0 if lanes.groups[group].holding[k] else magnitude[k]


cdef inline void step_levels(Lanes lanes, const double* share) noexcept nogil:
    cdef intp group, k
    for group in range(lanes.plants.count):
        for k in range(LANES):
            if share[k] > 0 and lanes.groups[group].holding[k]:
                lanes.groups[group].level[k] += share[k] * lanes.groups[group].step[k]
                place_group(lanes, group, k)


cdef inline double plant_excess(Lanes lanes, intp group, intp plant, intp k) noexcept nogil:
    """Return how far a plant breaks the rule of reactive limits, in p.u. of Q. It keeps the rule at 0 or less."""
    cdef intp i = lanes.plants.bus[plant]
    cdef const BusSettings* settings = &lanes.settings[i]
    cdef double asked = lanes.plants.share[plant] * lanes.groups[group].level[k], above
    if settings.kind[k] != REMOTE or settings.q_max[k] <= settings.q_min[k] and settings.side[k]:
        return 0
    if settings.side[k] == 0:
        return larger(asked - settings.q_max[k], settings.q_min[k] - asked) - lanes.grid.tolerance[i]
    if lanes.groups[group].holding[k]:
        return settings.side[k] * (lanes.bus[i].q_limit[k] - asked) - lanes.grid.tolerance[i]
    above = lanes.bus[lanes.plants.held_bus[group]].vm[k] - lanes.plants.target[group]
    return Q_PER_VOLTAGE * (settings.side[k] * above - RETURN_MARGIN_PU)


cdef double worst_plant_excess(Lanes lanes, intp k) noexcept nogil:
    cdef double worst = 0
    cdef intp group, plant
    for group in range(lanes.plants.count if lanes.grid.reactive_limits else 0):
        for plant in range(lanes.plants.start[group], lanes.plants.start[group + 1]):
            worst = larger(worst, plant_excess(lanes, group, plant, k))
    return worst


cdef bint switch_plants(Lanes lanes, intp k, double least) noexcept nogil:
    """Move one lane's plants whose excess is over ``least`` to and from their limits, and say whether any moved."""
    cdef BusSettings* settings
    cdef bint moved, any_moved = False
    cdef intp group, plant
    for group in range(lanes.plants.count if lanes.grid.reactive_limits else 0):
        moved = False
        for plant in range(lanes.plants.start[group], lanes.plants.start[group + 1]):
            if plant_excess(lanes, group, plant, k) > least:
                settings = &lanes.settings[lanes.plants.bus[plant]]
                if settings.side[k]:
                    settings.side[k] = 0
                else:
                    settings.side[k] = 1 if lanes.bus[lanes.plants.bus[plant]].q_limit[k] > settings.q_max[k] else -1
                moved = True
        if moved:
            place_group(lanes, group, k)
            any_moved = True
    return any_moved


cdef bint strays(Lanes lanes, intp k) noexcept nogil:
    """Say whether a plant's own voltage has left the range in which the loop round the flow would keep it."""
    cdef intp plant, i
    for plant in range(lanes.plants.bus.shape[0]):
        i = lanes.plants.bus[plant]
        if lanes.settings[i].kind[k] == REMOTE and not lanes.plants.lowest < lanes.bus[i].vm[k] < lanes.plants.highest:
            return True
    return False
