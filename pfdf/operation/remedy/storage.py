"""Discharging and charging the stores. Their `Offer` says what each can do in a state."""

from dataclasses import replace

import numpy as np

from pfdf._types import Floats
from pfdf.grid.points import OperatingPoints
from pfdf.operation.model import Model
from pfdf.operation.remedy.action import Action, Before, Ranges, Slopes, in_order
from pfdf.operation.remedy.loads import Shed
from pfdf.operation.remedy.settings import Moves


class Storage(Action):
    """Three levers for each store, whose MW add up.

    One serves the limits. One starts at the power that returns the store to its rest, and one at the surplus that
    balancing has curtailed, so that the remedy gives those up only where it must.
    """

    names = ("storage",)
    moves_last = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.can_move = model.stores is not None
        self.bus = np.empty(0, dtype=np.intp)
        if model.stores is None:
            return
        self._stores = stores = model.stores
        remedy, count = self.remedy, len(stores)
        self._shed = Shed(model)
        self.bus = np.tile(stores.bus, 3)
        # A reserve comes after any redispatch and before any shedding, by the same factor.
        dearest = max(remedy.up_price.max() + remedy.down_price.max(), 1.0)
        lost_load = remedy.lost_load_price.min()
        reserve = np.full(count, min(np.sqrt(dearest * lost_load), lost_load / 2))
        curtailing = np.full(count, remedy.down_price[remedy.scheduled].min(initial=remedy.infeed_price))
        self.up_price = np.concatenate([np.where(np.isnan(stores.price), reserve, stores.price), reserve, 0 * reserve])
        self.down_price = np.concatenate([curtailing, reserve, 0 * reserve])
        order = in_order(count) / 4
        self.up_rank = np.concatenate([3 + order, 2.5 + order, 2.25 + order])
        self.down_rank = np.tile(2.5 + order, 3)

    def ranges(self, before: Before) -> Ranges:
        offer, live = self._stores.offer(before.signals), ~before.dead[self._stores.bus]
        least, most, back = offer.least_mw * live, offer.most_mw * live, offer.return_mw * live
        room = np.minimum(-least, most - least).clip(0)
        surplus_mw = self.model.dispatch(before.signals).curtailed_mw
        absorbed = -room * np.minimum(surplus_mw / np.maximum(room.sum(axis=0), 1e-300), 1)
        before.supply_mw[self._stores.bus] += most
        none = np.zeros(least.shape)
        start = np.vstack([none.clip(least, most), none, none])
        return Ranges(
            start,
            np.vstack([none, back, absorbed]),
            np.vstack([least - absorbed, back.clip(max=0), absorbed]),
            np.vstack([most, back.clip(0), none]),
            start,
        )

    def moved(self, points: OperatingPoints, setting: Floats) -> OperatingPoints:
        injection = points.injection_mva.copy()
        injection[self._stores.bus] += self._net_mw(setting)
        return replace(points, injection_mva=injection)

    def slopes(self, whole: OperatingPoints, slopes: Slopes) -> Floats:
        return slopes.by_injection.real[..., self.bus]

    def cost_per_h(self, ranges: Ranges, setting: Floats) -> Floats:
        # The other prices only rank the moves.
        return np.pad(np.nan_to_num(self._stores.price), (0, 2 * len(self._stores)))[:, None] * setting.clip(0)

    def report(self, moves: Moves, before: Before, ranges: Ranges, setting: Floats) -> None:
        moves.storage_mw[self._stores.bus] += self._net_mw(setting)
        if before.dead[self._stores.bus].any():
            self._supply_dead_islands(moves, before)

    def _net_mw(self, setting: Floats) -> Floats:
        return setting.reshape(3, len(self._stores), -1).sum(axis=0)

    def _supply_dead_islands(self, moves: Moves, before: Before) -> None:
        """An island with no unit has no flow. Its stores serve its load as one bus, and `Shed` counts the rest."""
        stores, shed, size = self._stores, self._shed, before.island.max() + 1
        load_mw = shed.power_mva(before.whole).real * before.dead[shed.bus]
        most_mw = stores.offer(before.signals).most_mw.clip(0) * before.dead[stores.bus]
        island_load_mw = np.bincount(before.island[shed.bus].ravel(), load_mw.ravel(), size)
        island_most_mw = np.bincount(before.island[stores.bus].ravel(), most_mw.ravel(), size)
        island_mw = np.minimum(island_load_mw, island_most_mw)
        served_mw = load_mw * (island_mw / np.maximum(island_load_mw, 1e-300))[before.island[shed.bus]]
        given_mw = most_mw * (island_mw / np.maximum(island_most_mw, 1e-300))[before.island[stores.bus]]
        moves.storage_mw[stores.bus] += given_mw
        moves.cost_per_h[stores.bus] += np.nan_to_num(stores.price)[:, None] * given_mw
        moves.shed_mw[shed.bus] -= served_mw
        moves.cost_per_h[shed.bus] -= shed.up_price[:, None] * served_mw
        moves.cut_off_mw -= served_mw.sum(axis=0)
        moves.short_mw -= served_mw.sum(axis=0)
