# Taps, phase shifters and shunts that move in steps, by the rule of `pfdf.grid.controls.stepping`.
#
# Each is a ladder, whose rungs add to a few admittances. A lane steps as soon as it is sure which of its ladders are
# outside their bands, and Newton's method goes on from where it is. The other lanes stay as they are.


ctypedef struct Climb:
    # One ladder in each lane.
    double seen[LANES]  # the voltage or the flow that it holds
    double last_error[LANES]
    intp rung[LANES]
    int move[LANES]
    int last_move[LANES]
    int reversals[LANES]
    bint able[LANES]
    bint stopped[LANES]
    bint outside[LANES]  # of its band, with room to move


@cython.final
cdef class Ladders:
    """The stepping controls of all states."""

    cdef intp count, most_rounds, most_reversals
    cdef double band_tolerance
    cdef const intp[::1] branch, own_bus, held_bus, direction
    cdef const intp[:, ::1] entries, next_rung, first_rung
    cdef const double[:, ::1] band, change
    cdef const unsigned char[::1] holds_flow, waits, connected

    def __init__(
        self, *, branch, own_bus, held_bus, holds_flow, band, direction, waits, connected, entries, change, next_rung,
        first_rung, most_rounds, most_reversals, band_tolerance,
    ):
        self.count, self.branch, self.own_bus, self.held_bus = len(branch), branch, own_bus, held_bus
        self.holds_flow, self.band, self.direction = holds_flow.view(np.uint8), band, direction
        self.waits, self.connected = waits.view(np.uint8), connected.view(np.uint8)
        self.entries, self.change, self.next_rung, self.first_rung = entries, change.view(float), next_rung, first_rung
        self.most_rounds, self.most_reversals, self.band_tolerance = most_rounds, most_reversals, band_tolerance


cdef inline void add_rung(Lanes lanes, intp ladder, intp k, double sign) noexcept nogil:
    cdef const double* change = &lanes.ladders.change[lanes.climbs[ladder].rung[k], 0]
    cdef intp j
    for j in range(4):
        lanes.y[lanes.ladders.entries[ladder, j]].re[k] += sign * change[2 * j]
        lanes.y[lanes.ladders.entries[ladder, j]].im[k] += sign * change[2 * j + 1]


cdef void restore_ladders(Lanes lanes) noexcept nogil:
    cdef intp ladder, j
    for ladder in range(lanes.ladders.count):
        for j in range(4):
            lanes.restore_entry(lanes.ladders.entries[ladder, j])


cdef void start_ladders(Lanes lanes, intp k, bint cut) noexcept nogil:
    """Put one lane's ladders on their first rungs. If it is ``cut``, its islands have just been found."""
    cdef Climb* climb
    cdef intp ladder, branch, own, held
    cdef bint closed, joined
    lanes.rounds[k] = lanes.shunts_turn[k] = 0
    for ladder in range(lanes.ladders.count):
        climb, branch = &lanes.climbs[ladder], lanes.ladders.branch[ladder]
        own, held = lanes.ladders.own_bus[ladder], lanes.ladders.held_bus[ladder]
        closed = branch < 0 or lanes.closed[LANES * branch + k] > 0
        joined = lanes.island(own) == lanes.island(held) if cut else lanes.ladders.connected[ladder]
        climb.able[k] = closed and joined and lanes.settings[own].kind[k] != ISOLATED
        climb.last_move[k] = climb.reversals[k] = climb.stopped[k] = climb.outside[k] = 0
        climb.rung[k] = lanes.ladders.first_rung[ladder, lanes.state[k]]
        if closed:
            add_rung(lanes, ladder, k, 1)


cdef void watch_ladders(Lanes lanes) noexcept nogil:
    """Read what each ladder holds: its bus's voltage, or the active power that enters its branch at that bus."""
    cdef Complex current
    cdef const Complex* v
    cdef intp ladder, branch, held, k
    for ladder in range(lanes.ladders.count):
        branch, held = lanes.ladders.branch[ladder], lanes.ladders.held_bus[ladder]
        if lanes.ladders.holds_flow[ladder]:
            end_current(lanes, branch, held != lanes.grid.branch_ends[branch, 0], &current)
            v = &lanes.voltage[held]
            for k in range(LANES):
                lanes.climbs[ladder].seen[k] = v.re[k] * current.re[k] + v.im[k] * current.im[k]
        else:
            store(&lanes.climbs[ladder].seen[0], &lanes.bus[held].vm[0], 1)


cdef inline double band_error(Lanes lanes, intp ladder, intp k) noexcept nogil:
    cdef double seen = lanes.climbs[ladder].seen[k]
    return smaller(larger(seen, lanes.ladders.band[ladder, 0]), lanes.ladders.band[ladder, 1]) - seen


cdef inline bint is_sure(Lanes lanes, intp ladder, intp k, double uncertainty) noexcept nogil:
    """Say whether a ladder's move stands though the voltages may yet change. A flow or a reversal needs them exact."""
    cdef const Climb* climb = &lanes.climbs[ladder]
    cdef double low = lanes.ladders.band[ladder, 0], high = lanes.ladders.band[ladder, 1]
    if lanes.ladders.holds_flow[ladder] or climb.move[k] * climb.last_move[k] < 0:
        return False
    return smaller(fabs(climb.seen[k] - low), fabs(climb.seen[k] - high)) > uncertainty + lanes.ladders.band_tolerance


cdef bint step_ladders(Lanes lanes, intp k, double uncertainty) noexcept nogil:
    """Move each ladder of one lane that is outside its band by one rung, and say whether any moved.

    ``uncertainty`` is how far the voltages may be from their solution, in p.u.
    """
    cdef bint wanting[2]  # of those that do not wait, and of those that do
    cdef bint moved = False
    cdef Climb* climb
    cdef double error
    cdef intp ladder
    wanting[0] = wanting[1] = False
    for ladder in range(lanes.ladders.count):
        climb, error = &lanes.climbs[ladder], band_error(lanes, ladder, k)
        climb.move[k] = <int>lanes.ladders.direction[ladder] * (1 if error > 0 else -1)
        climb.outside[k] = (
            climb.able[k]
            and fabs(error) >= lanes.ladders.band_tolerance
            and lanes.ladders.next_rung[climb.rung[k], climb.move[k] > 0] >= 0
        )
        if climb.stopped[k] or not climb.outside[k]:
            climb.move[k] = 0
        if uncertainty and climb.able[k] and not is_sure(lanes, ladder, k, uncertainty):
            return False
        wanting[lanes.ladders.waits[ladder]] |= climb.move[k] != 0
    if not (wanting[0] or wanting[1]) or lanes.rounds[k] + 1 >= lanes.ladders.most_rounds:
        return False
    lanes.rounds[k] += 1
    lanes.shunts_turn[k] = wanting[1] and (lanes.shunts_turn[k] or not wanting[0])
    for ladder in range(lanes.ladders.count):
        if lanes.climbs[ladder].move[k] and lanes.ladders.waits[ladder] == lanes.shunts_turn[k]:
            moved |= take_rung(lanes, ladder, k)
    return moved


cdef bint take_rung(Lanes lanes, intp ladder, intp k) noexcept nogil:
    """Make a ladder's move, unless it has turned round too often and stands at the better of its two rungs."""
    cdef Climb* climb = &lanes.climbs[ladder]
    cdef double error = fabs(band_error(lanes, ladder, k))
    if climb.move[k] * climb.last_move[k] < 0:
        climb.reversals[k] += 1
        climb.stopped[k] = climb.reversals[k] + (error <= climb.last_error[k]) > lanes.ladders.most_reversals
    climb.last_move[k], climb.last_error[k] = climb.move[k], error
    if climb.stopped[k]:
        return False
    add_rung(lanes, ladder, k, -1)
    climb.rung[k] = lanes.ladders.next_rung[climb.rung[k], climb.move[k] > 0]
    add_rung(lanes, ladder, k, 1)
    return True


cdef inline bint is_hunting(Lanes lanes, intp ladder, intp k) noexcept nogil:
    """A phase shifter with a single target is meant to stop at the nearer of two rungs."""
    cdef const double* band = &lanes.ladders.band[ladder, 0]
    cdef bint single = lanes.ladders.holds_flow[ladder] and band[0] == band[1]
    return lanes.climbs[ladder].outside[k] and not (single and lanes.climbs[ladder].stopped[k])
