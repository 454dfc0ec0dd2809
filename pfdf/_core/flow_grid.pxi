# The arguments of the flow, as typed arrays. Buses are numbered in the order of elimination.


@cython.final
cdef class Grid:
    """What all states of a network share."""

    cdef intp size
    cdef const intp[::1] lu_start, lu_diagonal, lu_column, y_start, y_column, kind, unit_start
    cdef const intp[::1] switching_buses, shunt_buses
    cdef const intp[:, ::1] branch_ends, branch_entries
    cdef const double[::1] tolerance, set_point, slack_angle, slack_rank, slack_heir
    cdef const double[:, ::1] y, branch_y, zip_shares, unit_q_range, shunt_ranges
    cdef const double[:, :, ::1] start
    cdef double[:, :, ::1] start_phasor
    cdef const unsigned char[::1] unit_powered, orphaned, absent
    cdef bint reactive_limits, stand_ins

    def __init__(
        self, *, lu_start, lu_diagonal, lu_column, y_start, y_column, y, kind, tolerance, set_point, start, zip_shares,
        branch_ends, branch_entries, branch_y, unit_start, unit_q_range, unit_powered, slack_angle, slack_rank,
        slack_heir, orphaned, absent, reactive_limits, shunt_ranges,
    ):
        self.size, self.kind, self.tolerance = len(kind), kind, tolerance
        self.lu_start, self.lu_diagonal, self.lu_column = lu_start, lu_diagonal, lu_column
        self.y_start, self.y_column, self.y = y_start, y_column, y.view(float).reshape(-1, 2)
        self.set_point, self.start, self.zip_shares = set_point, start, zip_shares
        self.start_phasor = np.stack([np.cos(start[:, :, 1]), np.sin(start[:, :, 1])], axis=-1)
        self.branch_ends, self.branch_entries, self.branch_y = branch_ends, branch_entries, branch_y.view(float)
        self.unit_start, self.unit_q_range, self.unit_powered = unit_start, unit_q_range, unit_powered.view(np.uint8)
        self.slack_angle, self.slack_rank, self.slack_heir = slack_angle, slack_rank, slack_heir
        self.orphaned, self.absent = orphaned.view(np.uint8), absent.view(np.uint8)
        self.reactive_limits = reactive_limits
        # An island that the network itself leaves without a reference goes dead when its units fail.
        self.stand_ins = np.any((kind == REFERENCE) & np.isfinite(slack_rank))
        self.shunt_ranges = shunt_ranges
        has_shunts = shunt_ranges[:, 2:].any(axis=1)
        self.shunt_buses = np.flatnonzero(has_shunts)
        self.switching_buses = np.flatnonzero((kind == PV) & reactive_limits | has_shunts)


@cython.final
cdef class States:
    """What differs from state to state."""

    cdef intp count
    cdef bint nearby
    cdef const double[:, ::1] features, set_points
    cdef const double[:, :, ::1] added_y, start
    cdef const double[::1] map_value
    cdef const intp[::1] map_start, map_column, branches, units, unit_buses, added_entries, set_buses
    cdef const unsigned char[:, ::1] branch_out, unit_out

    def __init__(
        self, *, features, map_start, map_column, map_value, branches, branch_out, units, unit_buses, unit_out,
        added_entries, added_y, set_buses, set_points, start, nearby,
    ):
        self.nearby = nearby
        self.count, self.features = features.shape[1], features
        for rows, table in (branches, branch_out), (units, unit_out), (added_entries, added_y), (set_buses, set_points):
            if table.shape != (len(rows), self.count):
                raise ValueError(f"a table of {len(rows)} rows by {self.count} states has the shape {table.shape}")
        self.map_start, self.map_column, self.map_value = map_start, map_column, map_value
        self.branches, self.branch_out = branches, branch_out.view(np.uint8)
        self.units, self.unit_buses, self.unit_out = units, unit_buses, unit_out.view(np.uint8)
        self.added_entries, self.added_y = added_entries, added_y.view(float).reshape(*added_y.shape, 2)
        self.set_buses, self.set_points = set_buses, set_points
        if start.shape[::2] != (3, self.count):
            raise ValueError(f"a start of 3 by buses by {self.count} states has the shape {start.shape}")
        self.start = start


@cython.final
cdef class Readout:
    """The outputs to read from each solved state."""

    cdef const intp[::1] kind, element
    cdef const double[:, ::1] scale

    def __init__(self, *, kind, element, scale):
        self.kind, self.element, self.scale = kind, element, scale
