"""Shedding load, and curtailing wind farms and injections. Each falls at its own power factor."""

from dataclasses import replace

import numpy as np

from pfdf._types import Complexes, Floats, Ints
from pfdf.grid.network import ISOLATED
from pfdf.grid.points import OperatingPoints
from pfdf.operation.model import Model
from pfdf.operation.remedy.action import Action, Before, Ranges, Slopes, in_order
from pfdf.operation.remedy.settings import Moves


class _Reduction(Action):
    """A lever for each bus: the MW by which its load falls (``draws`` is 1), or its infeed (-1).

    A negative injection is load, and a negative demand is infeed.
    """

    draws: int

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        found = (self.draws * model.demand_mva.real > 0) | (self.draws * model.injection_mva.real < 0)
        # A signal may have either sign, unless every input has a list of values that says otherwise.
        signed = any(np.min(getattr(one, "values", -1), initial=0) < 0 for one in model.inputs)
        for matrix, sign in ((model.demand_map, self.draws), (model.injection_map, -self.draws)):
            rows = np.repeat(np.arange(len(found)), np.diff(matrix.indptr))
            found[rows[signed | (sign * matrix.data.real > 0)]] = True
        self.bus = np.flatnonzero(found & (model.network.buses.kind != ISOLATED))
        self.can_move = self.names[0] in self.remedy.actions

    def power_mva(self, points: OperatingPoints) -> Complexes:
        """Return the load, or the infeed: levers by states."""
        demand, injection = self.draws * points.demand_mva[self.bus], -self.draws * points.injection_mva[self.bus]
        return demand * (demand.real > 0) + injection * (injection.real > 0)

    def moved(self, points: OperatingPoints, setting: Floats) -> OperatingPoints:
        if not setting.any():
            return points
        whole_mw = self.power_mva(points).real
        share = setting / np.where(whole_mw > 0, whole_mw, 1.0)
        demand, injection = points.demand_mva.copy(), points.injection_mva.copy()
        demand[self.bus] *= 1 - share * (self.draws * demand.real[self.bus] > 0)
        injection[self.bus] *= 1 - share * (self.draws * injection.real[self.bus] < 0)
        return replace(points, demand_mva=demand, injection_mva=injection)

    def slopes(self, whole: OperatingPoints, slopes: Slopes) -> Floats:
        by_injection = slopes.by_injection[..., self.bus]
        if not np.iscomplexobj(by_injection):
            return self.draws * by_injection.real
        power = self.power_mva(whole).T[:, None]
        mvar_per_mw = power.imag / np.where(power.real > 0, power.real, np.inf)
        return self.draws * (by_injection.real + mvar_per_mw * by_injection.imag)

    def _range_mw(self, before: Before) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the whole power, what balancing has taken off it, and the least and the most that may be."""
        whole, dead = self.power_mva(before.whole).real, before.dead[self.bus]
        start = np.where(dead, whole, whole - self.power_mva(before.own).real)
        allowed = before.may_shed if self.draws > 0 else before.may_curtail
        return whole, start, whole * dead, np.where(allowed | dead, whole if self.can_move else start, 0.0)


class CurtailInfeed(_Reduction):
    names = ("curtail",)
    draws = -1

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.up_price = np.full(len(self.bus), self.remedy.infeed_price)
        self.down_price = np.zeros(len(self.bus))
        self.up_rank = 4 + in_order(len(self.bus))
        self.down_rank = in_order(len(self.bus))

    def ranges(self, before: Before) -> Ranges:
        whole, start, least, most = self._range_mw(before)
        before.supply_mw[self.bus] += whole - least
        return Ranges(start, start, least, most, most)

    def report(self, moves: Moves, before: Before, ranges: Ranges, setting: Floats) -> None:
        moves.curtailed_mw[self.bus] += setting


class Shed(_Reduction):
    """Its origin shares each island's shortage in proportion to load, among the buses whose price is lowest.

    Shedding less than that earns the price back, so the origin only settles ties.
    """

    names = ("shed",)
    draws = 1

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.up_price = self.remedy.lost_load_price[self.bus]
        self.down_price = -self.up_price
        self.up_rank = 6 + in_order(len(self.bus))
        self.down_rank = 7 - in_order(len(self.bus))

    def ranges(self, before: Before) -> Ranges:
        whole, start, least, most = self._range_mw(before)
        island, sheddable = before.island[self.bus], most - least
        lacking = -before.supply_mw
        lacking[self.bus] += whole - least
        if self.remedy.dc:
            lacking += self.model.network.buses.gs_mw[:, None] * ~before.dead
        shortage = np.bincount(before.island.ravel(), lacking.ravel()).clip(0)
        return Ranges(start, least + self._shared(shortage, island, sheddable), least, most, most)

    def _shared(self, shortage_mw: Floats, island: Ints, load_mw: Floats) -> Floats:
        shed = np.zeros(load_mw.shape)
        for price in np.unique(self.up_price):
            if not shortage_mw.any():
                break
            at = self.up_price == price
            total = np.bincount(island[at].ravel(), load_mw[at].ravel(), len(shortage_mw))
            taken = np.minimum(shortage_mw, total)
            shed[at] = load_mw[at] * (taken / np.where(total > 0, total, 1.0))[island[at]]
            shortage_mw = shortage_mw - taken
        return shed

    def cost_per_h(self, ranges: Ranges, setting: Floats) -> Floats:
        return self.up_price[:, None] * setting

    def report(self, moves: Moves, before: Before, ranges: Ranges, setting: Floats) -> None:
        moves.shed_mw[self.bus] += setting
        moves.short_mw += ranges.origin.sum(axis=0)
        moves.cut_off_mw += (setting * before.dead[self.bus]).sum(axis=0)
