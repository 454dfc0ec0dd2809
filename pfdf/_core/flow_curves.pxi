# Injections that follow their bus's voltage along a curve. `pfdf.grid.curves` is the same in NumPy.
#
# Newton's method sees one piece of each curve, extended without end, and the piece changes as a reactive limit does.
# On the curve itself it could jump to and fro across a steep piece for ever. Piece j lies between knots j - 1 and j.


@cython.final
cdef class Curves:
    """The curves of all states."""

    cdef intp count, knots
    cdef const intp[::1] bus
    cdef const unsigned char[::1] reactive, admittance_ends
    cdef const double[:, :, :] vm, power

    def __init__(self, *, bus, reactive, admittance_ends, vm, power):
        if vm.shape != power.shape or len(vm) != len(bus):
            raise ValueError("vm and power must be curves by knots by states")
        self.count, self.knots = vm.shape[:2]
        self.bus, self.vm, self.power = bus, vm, power
        self.reactive, self.admittance_ends = reactive.view(np.uint8), admittance_ends.view(np.uint8)


cdef inline void add_piece(Lanes lanes, intp curve, intp k, double sign) noexcept nogil:
    """Add a curve's present piece to what its bus injects, or with a sign of -1 take it away."""
    cdef intp piece = lanes.piece[LANES * curve + k], state = lanes.state[k], knot = max(piece - 1, 0)
    cdef intp i = lanes.curves.bus[curve], part = lanes.curves.reactive[curve]
    cdef double vm = lanes.curves.vm[curve, knot, state], power = sign * lanes.curves.power[curve, knot, state], slope
    if 0 < piece < lanes.curves.knots:
        slope = (sign * lanes.curves.power[curve, piece, state] - power) / (lanes.curves.vm[curve, piece, state] - vm)
        lanes.inject(i, k, part, power - slope * vm, slope, 0)
    elif lanes.curves.admittance_ends[curve]:
        lanes.inject(i, k, part, 0, 0, power / (vm * vm))
    else:
        lanes.inject(i, k, part, power, 0, 0)


cdef inline intp knots_below(Lanes lanes, intp curve, intp k, double vm, bint or_at) noexcept nogil:
    cdef intp knot, count = 0
    cdef double at
    for knot in range(lanes.curves.knots):
        at = lanes.curves.vm[curve, knot, lanes.state[k]]
        count += at < vm or (or_at and at == vm)
    return count


cdef void start_curves(Lanes lanes) noexcept nogil:
    cdef intp curve, k
    for curve in range(lanes.curves.count):
        for k in range(LANES):
            lanes.piece[LANES * curve + k] = knots_below(lanes, curve, k, lanes.bus[lanes.curves.bus[curve]].vm[k], 0)
            add_piece(lanes, curve, k, 1)


cdef inline double piece_excess(Lanes lanes, intp curve, intp k) noexcept nogil:
    """Return how far a voltage is above the end of its piece, or minus how far below, as `side_excess` weighs it."""
    cdef intp piece = lanes.piece[LANES * curve + k], i = lanes.curves.bus[curve]
    cdef double vm = lanes.bus[i].vm[k], above = 0, below = 0
    if lanes.settings[i].kind[k] == ISOLATED:
        return 0
    if piece < lanes.curves.knots:
        above = larger(vm - lanes.curves.vm[curve, piece, lanes.state[k]] - RETURN_MARGIN_PU, 0)
    if piece > 0:
        below = larger(lanes.curves.vm[curve, piece - 1, lanes.state[k]] - vm - RETURN_MARGIN_PU, 0)
    return Q_PER_VOLTAGE * (above - below)


cdef double worst_piece_excess(Lanes lanes, intp k) noexcept nogil:
    cdef double worst = 0
    cdef intp curve
    for curve in range(lanes.curves.count):
        worst = larger(worst, fabs(piece_excess(lanes, curve, k)))
    return worst


cdef bint switch_pieces(Lanes lanes, intp k, double least) noexcept nogil:
    """Move each curve of one lane whose excess is over ``least`` past one knot, and say whether there were any."""
    cdef bint moved = False, rising
    cdef double excess, passed
    cdef intp curve
    for curve in range(lanes.curves.count):
        excess = piece_excess(lanes, curve, k)
        if fabs(excess) > least:
            rising = excess > 0
            passed = lanes.curves.vm[curve, lanes.piece[LANES * curve + k] - 1 + rising, lanes.state[k]]
            add_piece(lanes, curve, k, -1)
            lanes.piece[LANES * curve + k] = knots_below(lanes, curve, k, passed, rising)
            add_piece(lanes, curve, k, 1)
            moved = True
    return moved
