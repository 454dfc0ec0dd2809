"""Steering the flows at no price: phase shifters, and the set points of DC lines."""

from dataclasses import replace

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.grid.circuit import branch_admittances
from pfdf.grid.controls import Control
from pfdf.grid.network import Network
from pfdf.grid.points import OperatingPoints, Overrides, Schedule
from pfdf.operation.model import Model
from pfdf.operation.remedy.action import Action, Before, Ranges, Slopes, in_order


class _Steering(Action):
    names = ("shift",)

    def _place(self, bus: Ints) -> None:
        self.can_move = "shift" in self.remedy.actions
        self.bus = bus if self.can_move else bus[:0]
        self.up_price = self.down_price = np.zeros(len(bus))
        self.up_rank = self.down_rank = (1 + in_order(len(bus))) / 4


class PhaseShifts(_Steering):
    """A lever for each shifter: its angle in degrees."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._bands = self.remedy.shifters
        self._place(model.network.from_at[self._bands.at])
        self.control = _SetAngles(model.network, self._bands.at)

    def ranges(self, before: Before) -> Ranges:
        at, least, most = self._bands
        saved, ones = self.model.network.branches.shift_deg[at], np.ones(len(before.own))
        ends = (saved, saved, np.minimum(least, saved), np.maximum(most, saved), saved)
        return Ranges(*(np.outer(one, ones) for one in ends))

    def moved(self, points: OperatingPoints, setting: Floats) -> OperatingPoints:
        return replace(points, signals=setting if points.signals is None else np.vstack([points.signals, setting]))

    def slopes(self, whole: OperatingPoints, slopes: Slopes) -> Floats:
        return slopes.by_shift(self._bands.at)


class _SetAngles(Control):
    """Gives the flow the angles that `PhaseShifts` has put under the signals."""

    in_flow = True

    def __init__(self, network: Network, at: Ints) -> None:
        names = [f"the phase shift of branch {network.branches.label[k]}" for k in at]
        super().__init__(names, network.branches.shift_deg[at], network.from_at[at])
        self._at = at
        self._admittances = branch_admittances(network)[:, at, None]

    def start(self, schedule: Schedule) -> Floats:
        return super().start(schedule) if schedule.signals is None else schedule.signals[-len(self) :]

    def overrides(self, schedule: Schedule, settings: Floats) -> Overrides:
        turn = np.exp(1j * np.radians(settings - self.saved[:, None]))
        admittance = self._admittances * np.array([np.ones_like(turn), turn, turn.conj(), np.ones_like(turn)])
        return replace(Overrides.none(len(schedule)), branch_rows=self._at, branch_admittance=admittance)


class DcLines(_Steering):
    """A lever for each line: the MW that it takes in beyond its schedule. Its losses stay those of the schedule."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._senders = self.remedy.dc_lines.at
        self._receivers = self.remedy.dc_receivers
        self._far_bus = model.network.generator_at[self._receivers]
        self._place(model.network.generator_at[self._senders])

    def ranges(self, before: Before) -> Ranges:
        bands, sent = self.remedy.dc_lines, -before.own.generation_mw[self._senders]
        running = self.model.network.generators.in_service[:, None] & ~before.dead[self.model.network.generator_at]
        if before.own.unit_available is not None:
            running &= before.own.unit_available
        works, none = running[self._senders] & running[self._receivers], np.zeros(sent.shape)
        least, most = (bands.least[:, None] - sent).clip(max=0), (bands.most[:, None] - sent).clip(0)
        return Ranges(none, none, least * works, most * works, none)

    def moved(self, points: OperatingPoints, setting: Floats) -> OperatingPoints:
        generation = points.generation_mw.copy()
        generation[self._senders] -= setting
        generation[self._receivers] += setting
        return replace(points, generation_mw=generation)

    def slopes(self, whole: OperatingPoints, slopes: Slopes) -> Floats:
        return slopes.by_injection.real[..., self._far_bus] - slopes.by_injection.real[..., self.bus]
