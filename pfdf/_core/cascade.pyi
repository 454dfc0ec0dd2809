"""The inner loop of a cascade: balance each island, solve its DC flow, and heat its lines.

Powers are in MW and times in hours. An injection is positive into the grid, and a flow from a branch's from end to its
to end. Buses and branches are counted from 0. Every array is C-contiguous, and is kept, not copied. It is only read
unless it is marked *out*. Only `Topology.flows` checks a shape.
"""

from typing import Any

from pfdf._core.heating import Heating
from pfdf._types import Floats, Ints

class Topology:
    """The islands of one set of closed branches, and the factors of its DC flow. Threads may share it.

    Parameters
    ----------
    island : buses
        Each bus's island, numbered from 0 with no gaps.
    from_at, to_at : branches
        The buses at the two ends.
    susceptance : branches
        In MW per radian, and 0 for an open branch.
    shift : branches
        In radians. A flow is ``susceptance * (angle[from_at] - angle[to_at] - shift)``.
    factors
        From `scipy.sparse.linalg.splu`, of the susceptance matrix with one bus of each island tied to earth.
    """

    islands: int
    island: memoryview
    def __init__(
        self, island: Ints, from_at: Ints, to_at: Ints, susceptance: Floats, shift: Floats, factors: Any
    ) -> None: ...
    def flows(self, injection: Floats) -> Floats:
        """Return one flow per branch, for one injection per bus. An island's earthed bus takes its imbalance."""

class Dispatcher:
    """Balances each island by itself, for one thread.

    Parameters
    ----------
    unit_at : units
        Each unit's bus.
    order : units
        The units, in the order in which they are kept running when their minima exceed the load.
    least, most : units
        Pmin and Pmax. A negative Pmin takes power.
    buses
        Their number.
    dispatched
        Whether the schedule already suits the islands. No unit then stops or goes below it, and a surplus is curtailed.

    Attributes
    ----------
    output : units, out
        What each unit gives, as last balanced.
    injection : buses, out
        The outputs and the infeed that is kept, less the load that is served. `Stepper.advance` overwrites both, and
        may leave them as they are for any of its three topologies.
    """

    output: memoryview
    injection: memoryview
    def __init__(
        self, unit_at: Ints, order: Ints, least: Floats, most: Floats, buses: int, dispatched: bool
    ) -> None: ...
    def load(self, demand: Floats, infeed: Floats, schedule: Floats, available: Floats) -> None:
        """Take a block of steps.

        Parameters
        ----------
        demand, infeed : buses by steps
            The load that can be shed, and the infeed that can be curtailed. Neither is negative.
        schedule : units by steps
            The output that each unit starts from.
        available : units by steps
            From 0 to 1: a factor on Pmax, and on a negative Pmin.
        """

    def shed(self, topology: Topology, step: int) -> float:
        """Balance one step of the block, set `output` and `injection`, and return the MW shed in all islands."""

class Stepper:
    """The flows and temperatures of the branches, carried through time by one thread.

    Parameters
    ----------
    dispatcher
        Loaded with the same block of steps as the stepper.
    heating : in and out
        Its temperatures move with `time`.
    rating : branches
        In MW, infinite for an unrated branch.
    traced
        The branch that ``trace`` follows, or -1 for none.

    Attributes
    ----------
    flows : branches, out
        The last that were solved. They are 0 in an island with no running unit and no infeed.
    hottest, overloaded : branches, out
        Over all blocks so far: the highest temperature in °C after any solved flow, and the hours above the rating.
    time
        How far it has run.
    first_shed, peak_shed, cascade_energy, solved
        Of the last `advance`: all the MW shed at its start, the most MW and the MWh that the trips cost, and the number
        of flows solved.
    """

    flows: memoryview
    hottest: memoryview
    overloaded: memoryview
    time: float
    first_shed: float
    peak_shed: float
    cascade_energy: float
    solved: int
    def __init__(self, dispatcher: Dispatcher, heating: Heating, rating: Floats, traced: int) -> None: ...
    def load(
        self,
        times: Floats,
        ambient: Floats,
        wind: Floats,
        irradiance: Floats,
        *,
        lost: Floats,
        loading: Floats,
        trace: Floats,
    ) -> None:
        """Take a block of steps, and go to its start. If that is time 0, the lines are as warm as the air.

        Parameters
        ----------
        times : steps + 1
            The start of each step, and the end of the last.
        ambient, wind, irradiance : steps
            In °C, m/s and W/m².
        lost : steps by 3, in and out
            `advance` adds the MWh lost to the trips, to a shortage in the intact network, and to the outages.
        loading : steps, in and out
            `advance` raises it to the highest ``|flow| / rating`` of the branches that can trip, while none has.
        trace : at least steps by 5, out
            Each `advance` writes the first `solved` rows, if a branch is traced. A row has the time at which a flow
            was solved, that branch's flow and temperature then, the ambient temperature and the wind.
        """

    def advance(self, now: Topology, untripped: Topology, intact: Topology, until: float) -> int:
        """Run up to a time within the block, or to the first trip. Return the branch that trips, or -1.

        Of branches that trip together, the first is returned. The caller opens it.

        Parameters
        ----------
        now
            The network as it stands.
        untripped
            The network with its outages alone. While no branch is tripped, it must be the same object as ``now``.
        intact
            The network with neither trips nor outages.
        until
            From `time` to the end of the block.
        """
