"""What a study's ``[remedy]`` table says, and what the remedy reports of each state."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.equipment import Cost
from pfdf.grid.network import Network

UNREMEDIED = "unremedied:system"


class Bands(NamedTuple):
    """Some elements, by position, and the least and the most that each may be set to."""

    at: Ints
    least: Floats
    most: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Remedy:
    """The settings. Every price is a cost for one MWh.

    Attributes
    ----------
    actions
        The names of those that are allowed.
    lost_load_price
        By bus.
    up_price, down_price, costs
        By generator. ``costs`` are those of production.
    infeed_price
        For curtailing a wind farm or an injection.
    dispatched, scheduled
        Mark the generators that may move both ways, and those that can only be curtailed. The rest are fixed.
    least_mw
        What each generator gives at least while it is available.
    shifters
        Branches, and their phase shifts in degrees.
    dc_lines, dc_receivers
        The generator at the from end of each DC line with the MW that it may take in, and the one at the to end.
    """

    dc: bool
    actions: tuple[str, ...]
    lost_load_price: Floats
    up_price: Floats
    down_price: Floats
    infeed_price: float
    costs: dict[int, Cost]
    dispatched: Bools
    scheduled: Bools
    least_mw: Floats
    shifters: Bands
    dc_lines: Bands
    dc_receivers: Ints


@dataclass(frozen=True, eq=False)
class Protection:
    """How faults are cleared and isolated, in a study with ``switching_h``.

    Attributes
    ----------
    switching_h
        For a fault on each branch, the time until it is isolated and the rest is supplied again.
    switchgear
        As `Network._switchgear`, with what the study adds and what is assumed.
    """

    switching_h: Floats
    switchgear: Ints


class Moves:
    """What the remedy did in some states. The last axis of every array runs over them.

    Attributes
    ----------
    shed_mw, curtailed_mw, cost_per_h
        By bus. ``shed_mw`` is all the load that is not served, that of de-energised buses included.
    storage_mw
        By bus, and positive for a discharge.
    redispatch_mw
        By generator, and positive for a rise.
    worth_per_mvah
        By branch: what one more MVA of rating would save. Above 0 wherever the rating binds.
    cut_off_mw, short_mw
        The part of the shedding that is at de-energised buses, and what the islands lack, each taken as one bus.
    split, collapsed
        Whether outages had split the grid, and whether the state had no solution before the remedy.
    unremedied, failed
        Whether a violation or an imbalance is left, and whether a linear program failed.
    programs
        The number of programs that went to the solver.
    """

    def __init__(self, network: Network, count: int) -> None:
        self.shed_mw, self.curtailed_mw, self.cost_per_h = np.zeros((3, len(network.buses), count))
        self.storage_mw = np.zeros((len(network.buses), count))
        self.redispatch_mw = np.zeros((len(network.generators), count))
        self.worth_per_mvah = np.zeros((len(network.branches), count))
        self.cut_off_mw, self.short_mw = np.zeros((2, count))
        self.split, self.collapsed, self.unremedied, self.failed = np.zeros((4, count), dtype=bool)
        self.programs = np.zeros(count, dtype=np.intp)

    def put(self, states: Ints, part: "Moves") -> None:
        """Overwrite some of the states."""
        for name, own in vars(self).items():
            own[..., states] = getattr(part, name)

    def repeat(self, originals: Ints) -> None:
        """Give each state the moves of its original. A copy has cost no programs."""
        copies = np.flatnonzero(originals != np.arange(len(originals)))
        for own in vars(self).values():
            own[..., copies] = own[..., originals[copies]]
        self.programs[copies] = 0
