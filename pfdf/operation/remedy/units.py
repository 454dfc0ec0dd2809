"""Raising and lowering the generators."""

from dataclasses import replace

import numpy as np

from pfdf._types import Floats
from pfdf.grid.circuit import sum_by_bus
from pfdf.grid.points import OperatingPoints
from pfdf.operation.model import Model
from pfdf.operation.remedy.action import Action, Before, Ranges, Slopes, in_order
from pfdf.operation.remedy.settings import Moves


def output_range_mw(model: Model, features: Floats, schedule_mw: Floats) -> tuple[Floats, Floats]:
    """Return the least and the most that each generator can give, by states."""
    remedy = model.remedy
    assert remedy is not None
    capacity = model.capacity_mw[:, None] + model.capacity_map @ features
    least, most = schedule_mw.copy(), schedule_mw.copy()
    at = np.flatnonzero(remedy.dispatched)
    most[at] = capacity[at].clip(0)
    least[at] = np.minimum(remedy.least_mw[at, None], most[at]) * (most[at] > 0)
    at = np.flatnonzero(remedy.scheduled)
    if model.merit_order is not None:
        most[at] = np.maximum(capacity[at], most[at])
    least[at] = np.minimum(least[at], 0)
    return least, most


class Redispatch(Action):
    """A lever for each generator: its MW. Lowering a unit that follows a schedule of its own is curtailment."""

    names = ("redispatch", "curtail")

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        remedy = self.remedy
        self._free = remedy.dispatched & ("redispatch" in remedy.actions)
        self._free |= remedy.scheduled & ("curtail" in remedy.actions)
        self.can_move = bool((self._free & remedy.scheduled).any() or self._free.sum() > 1)
        self.bus = model.network.generator_at
        self.up_price = remedy.up_price
        self.down_price = remedy.down_price
        order = in_order(len(self.bus))
        self.up_rank = 1 + order
        # Where lowering is equally dear, the unit that saves most fuel goes first, and curtailment last.
        self.down_rank = 1 + order[np.argsort(np.argsort(-remedy.up_price, kind="stable"))] + 2 * remedy.scheduled

    def ranges(self, before: Before) -> Ranges:
        model, live = self.model, ~before.dead[self.bus]
        least, most = output_range_mw(model, model.features(before.signals), before.own.generation_mw)
        origin = before.output_mw * live
        free = self._free[:, None] | (before.balancing & self.remedy.dispatched[:, None])
        free &= before.may_curtail | ~self.remedy.scheduled[:, None]
        held = origin.clip(least, most)
        least, most = np.where(free, least, held) * live, np.where(free, most, held) * live
        before.supply_mw[:] += sum_by_bus(model.network, most)
        return Ranges(origin, origin, least, most, np.clip(0, least, most))

    def moved(self, points: OperatingPoints, setting: Floats) -> OperatingPoints:
        return replace(points, generation_mw=setting)

    def slopes(self, whole: OperatingPoints, slopes: Slopes) -> Floats:
        return slopes.by_injection.real[..., self.bus]

    def cost_per_h(self, ranges: Ranges, setting: Floats) -> Floats:
        # The flow gives the slack's balance even to a unit that has failed. Nobody is paid for taking that back.
        return super().cost_per_h(ranges, setting) * ((ranges.most != 0) | (ranges.least != 0))

    def report(self, moves: Moves, before: Before, ranges: Ranges, setting: Floats) -> None:
        model, remedy = self.model, self.remedy
        moves.redispatch_mw += (setting - ranges.origin) * remedy.dispatched[:, None]
        if remedy.scheduled.any():
            _, most = output_range_mw(model, model.features(before.signals), before.own.generation_mw)
            moves.curtailed_mw += sum_by_bus(model.network, (most - setting).clip(0) * remedy.scheduled[:, None])
