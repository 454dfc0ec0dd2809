"""Phase shifts and voltage set points that follow the network's own series. They act as controls, in every study."""

from dataclasses import replace

import numpy as np

from pfdf._types import Floats
from pfdf.grid.circuit import branch_admittances
from pfdf.grid.controls import Control, Controls
from pfdf.grid.network import PV, REFERENCE, Network
from pfdf.grid.points import Overrides, Schedule
from pfdf.inputs.model import Model
from pfdf.inputs.profiles import Course, Profiles
from pfdf.inputs.tables import Table
from pfdf.inputs.wiring import Form


class _Scheduled(Control):
    """Each device's setting is a multiple of one signal."""

    def __init__(self, names: list[str], saved: Floats, courses: dict[int, Course], forms: dict[int, Form]) -> None:
        super().__init__(names, saved, np.zeros(len(names), dtype=np.intp))
        self.at = np.array(list(courses), dtype=np.intp)
        self._sizes = np.array([course.size for course in courses.values()])
        self._signals = np.array([forms[course.tap][0][0] for course in courses.values()], dtype=np.intp)

    def start(self, schedule: Schedule) -> Floats:
        if schedule.signals is None:
            return super().start(schedule)
        return self._sizes[:, None] * schedule.signals[self._signals]


class ScheduledShifts(_Scheduled):
    """It is not `in_flow`, since the compiled flow reads a branch's own power with its saved admittances."""

    def __init__(self, network: Network, courses: dict[int, Course], forms: dict[int, Form]) -> None:
        names = [f"the phase shift of branch {network.branches.label[k]}" for k in courses]
        super().__init__(names, network.branches.shift_deg[list(courses)], courses, forms)
        self.held_bus = network.from_at[self.at]
        self._admittances = branch_admittances(network)[:, self.at, None]

    def overrides(self, schedule: Schedule, settings: Floats) -> Overrides:
        turn = np.exp(1j * np.radians(settings - self.saved[:, None]))
        admittance = self._admittances * np.array([np.ones_like(turn), turn, turn.conj(), np.ones_like(turn)])
        return replace(Overrides.none(len(schedule)), branch_rows=self.at, branch_admittance=admittance)


class ScheduledSetPoints(_Scheduled):
    in_flow = True

    def __init__(self, network: Network, courses: dict[int, Course], forms: dict[int, Form]) -> None:
        units, held_pu = network.generators, np.ones(len(network.buses))
        held_pu[network.generator_at[units.in_service]] = units.vg_pu[units.in_service]
        names = [f"the set point of bus {network.buses.number[k]}" for k in courses]
        super().__init__(names, held_pu[list(courses)], courses, forms)
        self.held_bus = self.at

    def overrides(self, schedule: Schedule, settings: Floats) -> Overrides:
        return Overrides.of_set_points(self.at, settings)


def with_scheduled_settings(top: Table, model: Model, profiles: Profiles, forms: dict[int, Form]) -> Model:
    """Add the controls that play such series. No other control may move the same branch or set point."""
    network = model.network
    running = network.generator_at[network.generators.in_service]
    holding = set(running[np.isin(network.buses.kind[running], (PV, REFERENCE))].tolist())
    shifts = {k: one for k, one in profiles.of("branch", "shift_deg").items() if network.branches.in_service[k]}
    set_points = {k: one for k, one in profiles.of("bus", "vm_pu").items() if k in holding}
    if not (shifts or set_points):
        return model
    controls = (model.controls or Controls()).plus(ScheduledShifts(network, shifts, forms))
    controls = controls.plus(ScheduledSetPoints(network, set_points, forms))
    if model.controls:
        mean = model.operating_points(model.mean[:, None])
        moved = model.controls.overrides(mean, model.controls.start(mean))
        if shifts.keys() & set(moved.branch_rows.tolist()) or set_points.keys() & set(moved.set_point_buses.tolist()):
            top.fail(f"a control moves a transformer or a set point that follows a series of {network.source}")
    return replace(model, controls=controls)
