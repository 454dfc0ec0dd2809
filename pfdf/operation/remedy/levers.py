"""The levers of all actions as one list, and the grid that they act on."""

from copy import copy
from itertools import pairwise

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.grid.batch import BatchFlow
from pfdf.grid.controls import Controls
from pfdf.grid.points import Flows, OperatingPoints
from pfdf.operation.model import Model
from pfdf.operation.remedy.ac import AcSlopes
from pfdf.operation.remedy.action import Before, Ranges, Slopes
from pfdf.operation.remedy.actions import actions_of
from pfdf.operation.remedy.dc import DcFlow, DcSlopes
from pfdf.operation.remedy.program import by_width
from pfdf.operation.remedy.rows import BALANCE, UNUSED, Rows
from pfdf.operation.remedy.settings import Moves

# In the programs the median price is this, and a rank adds a small step to a price. That makes each optimum unique, so
# that it does not matter which basis finds it.
_MEDIAN_PRICE = 100.0
_PRICE_OF_RANK = 1e-3
# A program may miss a row, at this many times the dearest price for each MW of the row's most effective lever.
_LIMIT_PENALTY = 1e3
_BALANCE_PENALTY = 1e4


class Levers:
    """Settings are levers by states.

    Attributes
    ----------
    flow, ac_flow
        The remedy's own flow, AC or DC, and the AC one. Both follow the levers.
    up, down, money
        The prices in the programs, and what one unit of those is in the study's money.
    penalty
        The price of missing each of the ``rows``.
    loads, price_class
        The levers that shed load, and a number for each one's price.
    """

    def __init__(self, model: Model, flow: BatchFlow) -> None:
        assert model.remedy is not None
        self.actions = actions_of(model)
        self.rows = Rows(model)
        self.sheds = "shed" in model.remedy.actions
        self._parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *(len(one.bus) for one in self.actions)]))]
        if added := [one.control for one in self.actions if one.control is not None]:
            flow = copy(flow)
            for control in added:
                flow.controls = (flow.controls or Controls()).plus(control)
        self.ac_flow = flow
        self.flow = DcFlow(flow, flow.controls) if model.remedy.dc else flow
        up, down, up_rank, down_rank = (
            np.concatenate([getattr(one, name) for one in self.actions])
            for name in ("up_price", "down_price", "up_rank", "down_rank")
        )
        prices = np.append(model.remedy.up_price, model.remedy.down_price)
        prices = prices if prices.any() else np.append(up, _MEDIAN_PRICE)
        self.money = float(np.median(prices[prices > 0])) / _MEDIAN_PRICE
        self.up = up / self.money + _PRICE_OF_RANK * up_rank
        self.down = down / self.money + _PRICE_OF_RANK * down_rank
        self.loads = np.flatnonzero(down < 0)
        self.price_class = np.unique(up[self.loads], return_inverse=True)[1]
        self.penalty = self._penalties()

    def __len__(self) -> int:
        return len(self.up)

    def _penalties(self) -> Floats:
        """Shedding one MW, with the move that balances it, mends a row by two at most.

        So a penalty under half its price sheds no load. A high voltage gets that one: no operator sheds for it.
        """
        rows, dearest = self.rows, max(self.up.max(), self.down.max())
        penalty = dearest * np.where(rows.kind == BALANCE, _BALANCE_PENALTY, _LIMIT_PENALTY)
        if self.sheds and len(self.loads):
            others = np.delete([self.up, self.down], self.loads, axis=1)
            penalty[rows.high_voltage] = max(0.45 * self.up[self.loads].min(), 10 * others.max())
        return penalty

    def ranges(self, before: Before) -> Ranges:
        return Ranges(*map(np.vstack, zip(*(one.ranges(before) for one in self.actions), strict=True)))

    def moved(self, whole: OperatingPoints, setting: Floats) -> OperatingPoints:
        """Return the states with the levers at some settings."""
        for action, part in sorted(zip(self.actions, self._parts, strict=True), key=lambda pair: pair[0].moves_last):
            whole = action.moved(whole, setting[part])
        return whole

    def slopes(
        self, whole: OperatingPoints, points: OperatingPoints, flows: Flows, listed: Ints, scale: Floats, angle: Floats
    ) -> Floats:
        """Return the slopes of the ``listed`` rows, each times its ``scale``: states by rows by levers."""
        slopes = np.zeros((*listed.shape, len(self)))
        for at, width in by_width(listed != UNUSED):
            own = (flows.take(at), listed[at, :width], scale[at, :width])
            found: Slopes
            if isinstance(self.flow, DcFlow):
                found = DcSlopes(self.flow, self.rows, *own)
            else:
                found = AcSlopes(self.flow, self.rows, points.take(at), *own, angle[at, :width])
            some = whole.take(at)
            for action, part in zip(self.actions, self._parts, strict=True):
                slopes[at, :width, part] = action.slopes(some, found)
        return slopes

    def cost(self, origin: Floats, setting: Floats) -> Floats:
        """Return each state's cost in the programs' own terms. A lever whose price is earned back counts from 0."""
        change = setting - origin
        return self.up @ change.clip(0) - self.down @ change.clip(max=0) - self.down.clip(max=0) @ origin

    def report(self, moves: Moves, before: Before, ranges: Ranges, setting: Floats) -> None:
        for action, part in zip(self.actions, self._parts, strict=True):
            own = Ranges(*(one[part] for one in ranges))
            action.report(moves, before, own, setting[part])
            np.add.at(moves.cost_per_h, action.bus, action.cost_per_h(own, setting[part]))
