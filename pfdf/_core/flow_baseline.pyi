"""The compiled AC flow. All quantities are in p.u. and radians, and buses are numbered in the order of elimination."""

from pfdf._types import Bools, Complexes, Floats, Ints

class Grid:
    """What all states of a network share.

    Parameters
    ----------
    lu_start, lu_diagonal, lu_column
        The pattern of the factors, by rows: see `pfdf._core.ordering`.
    y_start, y_column, y
        The bus admittance matrix, by rows.
    kind, tolerance, set_point : (buses,)
        1 PQ, 2 PV, 3 reference or 4 de-energised; the mismatch that a bus may keep; and the voltage that it holds.
    start : (2, buses, 3)
        The base case with its reactive limits, then without: magnitude, angle, and side (1 at Qmax, -1 at Qmin).
    zip_shares : (buses or 0, 4)
        The constant-current and constant-impedance shares of each load's P, then of its Q.
    branch_ends : (branches, 2)
    branch_entries, branch_y : (branches, 4)
        Where the from-from, from-to, to-from and to-to admittances lie in ``y``, and their values. They are -1 and 0
        for a branch that is never closed.
    unit_start : (buses + 1,)
        Bus ``i`` has the units from ``unit_start[i]`` up to ``unit_start[i + 1]``.
    unit_q_range : (units, 2)
    unit_powered : (units,)
        Whether a unit can keep an island energised.
    slack_angle, slack_rank, slack_heir : (buses,)
        The angle that a bus holds as a slack. An island's slack is its bus of the highest rank, which is infinite for
        a reference bus and negative for a bus that cannot serve. If it has an ``orphaned`` bus and no reference, the
        highest heir takes over.
    orphaned, absent : (buses,)
        Reference buses with no unit in service, and buses whose load never counts as lost.
    shunt_ranges : (buses, 4)
        The two edges of the band that a bus's continuous shunts hold, and the susceptance that they can add and take
        away. A PQ bus that has some needs a ``set_point`` within the band, and a PV bus needs reactive limits.
    """

    def __init__(
        self,
        *,
        lu_start: Ints,
        lu_diagonal: Ints,
        lu_column: Ints,
        y_start: Ints,
        y_column: Ints,
        y: Complexes,
        kind: Ints,
        tolerance: Floats,
        set_point: Floats,
        start: Floats,
        zip_shares: Floats,
        branch_ends: Ints,
        branch_entries: Ints,
        branch_y: Complexes,
        unit_start: Ints,
        unit_q_range: Floats,
        unit_powered: Bools,
        slack_angle: Floats,
        slack_rank: Floats,
        slack_heir: Floats,
        orphaned: Bools,
        absent: Bools,
        reactive_limits: bool,
        shunt_ranges: Floats,
    ) -> None: ...

class States:
    """What differs from state to state.

    Parameters
    ----------
    features : (features, states)
    map_start, map_column, map_value
        A sparse matrix on the features, with four rows for each bus: its supply of P and Q, then its load.
    branches, branch_out : (rows,) and (rows, states)
        Branches that can be out, and where they are. A branch may be listed more than once.
    units, unit_buses, unit_out
        The same for units, with their buses.
    added_entries, added_y : (rows,) and (rows, states)
        Entries of ``y``, and what each state adds to them.
    set_buses, set_points : (rows,) and (rows, states)
        Buses whose set point differs by state. With NaN, the bus's units hold no voltage and give no reactive power.
    start : (3, buses or 0, states)
        The magnitudes, angles and sides that the states start from, in place of the grid's.
    nearby
        Whether each state is better started from the solution of the one eight before it than from the base case.
        That is done where only the injections differ.
    """

    def __init__(
        self,
        *,
        features: Floats,
        map_start: Ints,
        map_column: Ints,
        map_value: Floats,
        branches: Ints,
        branch_out: Bools,
        units: Ints,
        unit_buses: Ints,
        unit_out: Bools,
        added_entries: Ints,
        added_y: Complexes,
        set_buses: Ints,
        set_points: Floats,
        start: Floats,
        nearby: bool,
    ) -> None: ...

class Curves:
    """Injections that follow the voltage: the fields of `pfdf.grid.curves.Curves`."""

    def __init__(self, *, bus: Ints, reactive: Bools, admittance_ends: Bools, vm: Floats, power: Floats) -> None: ...

class Plants:
    """The generators that hold a remote bus: the fields of `pfdf.grid.plants.Plants`, and these.

    A state is left unsolved if a plant's own voltage leaves the two ``set_points``, or a pivot is negative.

    Parameters
    ----------
    connected : (plants,)
        Whether it is in one island with the bus that it holds while no branch is out.
    patch_start, patches : (buses + 1,) and (patches, 2)
        For each row of the Jacobian, the groups whose bus has an entry in it, each with its plant there or -1.
    """

    def __init__(
        self,
        *,
        held_bus: Ints,
        target: Floats,
        start: Ints,
        bus: Ints,
        share: Floats,
        connected: Bools,
        patch_start: Ints,
        patches: Ints,
        set_points: tuple[float, float],
    ) -> None: ...

class Ladders:
    """The controls that move in steps: the fields of `pfdf.grid.ladders.Ladders`, and these.

    Parameters
    ----------
    entries : (ladders, 4)
        Where the four parts of each ``change`` lie in the grid's ``y``.
    connected : (ladders,)
        Whether its two buses are in one island while no branch is out.
    first_rung : (ladders, states)
    most_rounds, most_reversals, band_tolerance
        The constants of `pfdf.grid.ladders`.
    """

    def __init__(
        self,
        *,
        branch: Ints,
        own_bus: Ints,
        held_bus: Ints,
        holds_flow: Bools,
        band: Floats,
        direction: Ints,
        waits: Bools,
        connected: Bools,
        entries: Ints,
        change: Complexes,
        next_rung: Ints,
        first_rung: Ints,
        most_rounds: int,
        most_reversals: int,
        band_tolerance: float,
    ) -> None: ...

class Readout:
    """The outputs to read: each one's `pfdf.grid.compiled.Reading`, its bus or branch, and a scale for each end."""

    def __init__(self, *, kind: Ints, element: Ints, scale: Floats) -> None: ...

def solve(
    grid: Grid,
    states: States,
    curves: Curves,
    plants: Plants,
    ladders: Ladders,
    readout: Readout,
    values: Floats,
    solved: Bools,
) -> None:
    """Write ``values`` (outputs, states) and ``solved`` (states,). Python's lock is released meanwhile."""
