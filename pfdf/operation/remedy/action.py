"""What an action of the remedy is. To add one, write its class in a file of its own, and list it in `actions`."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.grid.controls import Control
from pfdf.grid.points import OperatingPoints
from pfdf.operation.model import Model
from pfdf.operation.remedy.settings import Moves


@dataclass(frozen=True, eq=False, kw_only=True)
class Before:
    """States as the remedy finds them. The last axis of every array runs over the states.

    Attributes
    ----------
    own, whole
        The states after balancing, and the same with no load shed and no infeed curtailed.
    output_mw, balancing
        What each generator gives, the slack's balance included, and which generators take that balance.
    island, dead
        By bus. Islands are numbered through all the states.
    supply_mw
        By bus: the most that the actions which were asked so far can give.
    may_shed, may_curtail
        False in a state that is to do without, since it is only a store's return to its rest that could call for it.
    """

    signals: Floats
    own: OperatingPoints
    whole: OperatingPoints
    output_mw: Floats
    balancing: Bools
    island: Ints
    dead: Bools
    supply_mw: Floats
    may_shed: Bools
    may_curtail: Bools


class Ranges(NamedTuple):
    """Settings, as levers by states.

    ``start`` is the state's own, and moves are priced from ``origin``. A state with no solution is led toward ``idle``.
    """

    start: Floats
    origin: Floats
    least: Floats
    most: Floats
    idle: Floats

    def take(self, states: Ints | Bools) -> "Ranges":
        return Ranges(*(part[:, states] for part in self))


class Slopes(Protocol):
    """The derivatives of some rows of the linear programs. Each array is states by rows by elements."""

    @property
    def by_injection(self) -> Complexes | Floats:
        """By the MW (real part) and the Mvar (imaginary part) that each bus receives."""

    def by_shift(self, branches: Ints) -> Floats:
        """By the phase shift of some branches, in degrees."""


class Action:
    """Some *levers*: settings that can take any value in a range, at a price for each unit up and each unit down.

    It is shared by threads, so it keeps nothing of a state.

    Attributes
    ----------
    names
        The words of the key ``actions`` that allow it. One that is not allowed gives ranges of no width.
    can_move
        Whether it is allowed, and has a lever that can move.
    bus
        Where each lever's cost is counted.
    up_price, down_price
        By lever. Their sum cannot be negative.
    up_rank, down_rank
        Among moves that are equally dear, those of lower rank go first. Ranks are positive, and under 10.
    control
        What the flow needs in order to follow the levers, if `OperatingPoints` cannot hold them.
    moves_last
        Whether `moved` comes after that of the others, so that they do not take its power for load or infeed.
    """

    names: tuple[str, ...]
    can_move: bool
    bus: Ints
    up_price: Floats
    down_price: Floats
    up_rank: Floats
    down_rank: Floats
    control: Control | None = None
    moves_last = False

    def __init__(self, model: Model) -> None:
        assert model.remedy is not None
        self.model = model
        self.remedy = model.remedy

    def ranges(self, before: Before) -> Ranges:
        """Return where the levers stand and may go, and add what they can give to ``before.supply_mw``."""
        raise NotImplementedError

    def moved(self, points: OperatingPoints, setting: Floats) -> OperatingPoints:
        """Return `Before.whole`, which earlier actions may have changed, with the levers at some settings."""
        raise NotImplementedError

    def slopes(self, whole: OperatingPoints, slopes: Slopes) -> Floats:
        """Return the derivatives by the levers: states by rows by levers."""
        raise NotImplementedError

    def cost_per_h(self, ranges: Ranges, setting: Floats) -> Floats:
        """Return levers by states."""
        change = setting - ranges.origin
        return self.up_price[:, None] * change.clip(0) - self.down_price[:, None] * change.clip(max=0)

    def report(self, moves: Moves, before: Before, ranges: Ranges, setting: Floats) -> None:
        """Add the final settings to the MW of the ``moves``."""


def in_order(count: int) -> Floats:
    """Return ranks from 0 to 1. Their steps are uneven, so that sums of ranks do not tie either."""
    return np.sqrt(np.arange(1, count + 1) / (count + 1))
