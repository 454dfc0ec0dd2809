# Read outputs from the solved lanes. Each is multiplied by its scale, and those of two ends have one for each.

cdef enum:
    # The kinds, as in `pfdf.grid.compiled.Reading`.
    MAGNITUDE, ANGLE, BUS_KIND, LIMIT_SIDE, SLACK_POWER, SUSCEPTANCE, LOAD_LOST, GRID_LOSSES, HUNTED
    ACTIVE, REACTIVE, APPARENT, GREATER_APPARENT, GREATER_CURRENT, LOSSES
    RUNG, HUNTING


cdef inline void end_current(Lanes lanes, intp branch, bint to_end, Complex* out) noexcept nogil:
    """The current into one end of a branch: y[0] V_from + y[1] V_to, for two complex y, and what its ladder adds."""
    cdef const Complex* first = &lanes.voltage[lanes.grid.branch_ends[branch, 0]]
    cdef const Complex* second = &lanes.voltage[lanes.grid.branch_ends[branch, 1]]
    cdef const double* y = &lanes.grid.branch_y[branch, 4 * to_end]
    cdef double g = y[0], b = y[1], other_g = y[2], other_b = y[3]
    cdef intp ladder = lanes.ladder_of[branch], k
    for k in range(LANES):
        out.re[k] = g * first.re[k] - b * first.im[k] + other_g * second.re[k] - other_b * second.im[k]
        out.im[k] = g * first.im[k] + b * first.re[k] + other_g * second.im[k] + other_b * second.re[k]
    if ladder >= 0:
        for k in range(LANES):
            y = &lanes.ladders.change[lanes.climbs[ladder].rung[k], 4 * to_end]
            out.re[k] += y[0] * first.re[k] - y[1] * first.im[k] + y[2] * second.re[k] - y[3] * second.im[k]
            out.im[k] += y[0] * first.im[k] + y[1] * first.re[k] + y[2] * second.im[k] + y[3] * second.re[k]


cdef inline void read_branch(Lanes lanes, intp kind, intp branch, const double* scale, double* out) noexcept nogil:
    cdef intp start = lanes.grid.branch_ends[branch, 0], end = lanes.grid.branch_ends[branch, 1], k
    cdef const Complex* v = &lanes.voltage[start]
    cdef const Complex* far_v = &lanes.voltage[end]
    cdef const double* near_vm = lanes.bus[start].vm
    cdef const double* far_vm = lanes.bus[end].vm
    cdef double near_scale = scale[0], far_scale = scale[1] * (kind != APPARENT), by_power = kind != GREATER_CURRENT
    cdef Complex near, far
    cdef double a, b
    end_current(lanes, branch, False, &near)
    if kind == ACTIVE:
        for k in range(LANES):
            out[k] = near_scale * (v.re[k] * near.re[k] + v.im[k] * near.im[k])
    elif kind == REACTIVE:
        for k in range(LANES):
            out[k] = near_scale * (v.im[k] * near.re[k] - v.re[k] * near.im[k])
    elif kind == LOSSES:
        end_current(lanes, branch, True, &far)
        for k in range(LANES):
            a = v.re[k] * near.re[k] + v.im[k] * near.im[k]
            out[k] = near_scale * (a + far_v.re[k] * far.re[k] + far_v.im[k] * far.im[k])
    else:
        end_current(lanes, branch, True, &far)
        for k in range(LANES):
            a, b = near_scale * (1 + by_power * (near_vm[k] - 1)), far_scale * (1 + by_power * (far_vm[k] - 1))
            out[k] = sqrt(larger(
                a * a * (near.re[k] * near.re[k] + near.im[k] * near.im[k]),
                b * b * (far.re[k] * far.re[k] + far.im[k] * far.im[k]),
            ))
    for k in range(LANES):
        out[k] = out[k] if lanes.closed[LANES * branch + k] > 0 else 0


cdef inline void read_bus(Lanes lanes, intp kind, intp i, double scale, double* out) noexcept nogil:
    cdef const double* source = &lanes.bus[i].vm[0] if kind == MAGNITUDE else &lanes.bus[i].va[0]
    cdef const BusSettings* settings = &lanes.settings[i]
    cdef intp k
    if kind <= ANGLE:
        for k in range(LANES):
            out[k] = scale * source[k]
    elif kind == SLACK_POWER:
        for k in range(LANES):
            out[k] = scale * lanes.bus[i].p_units[k] * (settings.kind[k] == REFERENCE)
    elif kind == SUSCEPTANCE:
        for k in range(LANES):
            out[k] = scale * added_susceptance(lanes, i, k)
    else:
        for k in range(LANES):
            out[k] = PV if settings.kind[k] == REMOTE else settings.kind[k]
            out[k] = settings.side[k] if kind == LIMIT_SIDE else PQ if settings.side[k] else out[k]


cdef void read_load_lost(Lanes lanes, double scale, double* out) noexcept nogil:
    """Add up the load of the de-energised buses, less those that the network itself marks as isolated."""
    cdef intp i, k
    fill(out, 0)
    for i in range(lanes.grid.size):
        if not lanes.grid.absent[i]:
            for k in range(LANES):
                out[k] += scale * larger(lanes.settings[i].p_load[k], 0) if lanes.settings[i].kind[k] == ISOLATED else 0


cdef void read_grid_losses(Lanes lanes, const double* scale, double* out) noexcept nogil:
    cdef double one[LANES]
    cdef intp branch, k
    fill(out, 0)
    for branch in range(lanes.grid.branch_ends.shape[0]):
        read_branch(lanes, LOSSES, branch, scale, one)
        for k in range(LANES):
            out[k] += one[k]


cdef void read_ladder(Lanes lanes, intp kind, intp ladder, double* out) noexcept nogil:
    cdef intp k
    for k in range(LANES):
        out[k] = lanes.climbs[ladder].rung[k] if kind == RUNG else is_hunting(lanes, ladder, k)


cdef void read_hunted(Lanes lanes, double* out) noexcept nogil:
    cdef intp ladder, k
    fill(out, 0)
    for ladder in range(lanes.ladders.count):
        for k in range(LANES):
            out[k] = larger(out[k], is_hunting(lanes, ladder, k))


cdef void read_outputs(Lanes lanes, Readout readout, intp used, double[:, ::1] values) noexcept nogil:
    cdef bint plain = used == LANES and lanes.state[LANES - 1] - lanes.state[0] == LANES - 1
    cdef double out[LANES]
    cdef intp output, kind, k
    for k in range(LANES):
        plain &= lanes.solved[k]
    for output in range(readout.kind.shape[0]):
        kind = readout.kind[output]
        if kind >= RUNG:
            read_ladder(lanes, kind, readout.element[output], out)
        elif kind >= ACTIVE:
            read_branch(lanes, kind, readout.element[output], &readout.scale[output, 0], out)
        elif kind == LOAD_LOST:
            read_load_lost(lanes, readout.scale[output, 0], out)
        elif kind == HUNTED:
            read_hunted(lanes, out)
        elif kind == GRID_LOSSES:
            read_grid_losses(lanes, &readout.scale[output, 0], out)
        else:
            read_bus(lanes, kind, readout.element[output], readout.scale[output, 0], out)
        if plain:
            store(&values[output, lanes.state[0]], &out[0], 1)
        else:
            for k in range(used):
                values[output, lanes.state[k]] = out[k] if lanes.solved[k] else NAN
