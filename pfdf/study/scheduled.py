"""Phase shifts and voltage set points that follow the network's own series. They act as controls, in every study."""

from dataclasses import replace

import numpy as np

from pfdf._types import Floats
from pfdf.grid.circuit import branch_admittances
from pfdf.grid.controls import Control, Controls
from pfdf.grid.network import PV, REFERENCE, Network
from pfdf.grid.points import Overrides, Schedule
from pfdf.operation.model import Model
from pfdf.operation.set_points import SetPoints
from pfdf.processes.forms import Course, Form
from pfdf.processes.tables import Table
from pfdf.study.profiles import Profiles


class ScheduledShifts(Control):
    """It is not `in_flow`, since the compiled flow reads a branch's own power with its saved admittances."""

    def __init__(self, network: Network, courses: dict[int, Course], forms: dict[int, Form]) -> None:
        self.at = np.array(list(courses), dtype=np.intp)
        names = [f"the phase shift of branch {network.branches.label[k]}" for k in courses]
        super().__init__(names, network.branches.shift_deg[self.at], network.from_at[self.at])
        self._sizes = np.array([course.size for course in courses.values()])
        self._signals = np.array([forms[course.tap][0][0] for course in courses.values()], dtype=np.intp)
        self._admittances = branch_admittances(network)[:, self.at, None]

    def start(self, schedule: Schedule) -> Floats:
        if schedule.signals is None:
            return super().start(schedule)
        return self._sizes[:, None] * schedule.signals[self._signals]

    def overrides(self, schedule: Schedule, settings: Floats) -> Overrides:
        turn = np.exp(1j * np.radians(settings - self.saved[:, None]))
        admittance = self._admittances * np.array([np.ones_like(turn), turn, turn.conj(), np.ones_like(turn)])
        return replace(Overrides.none(len(schedule)), branch_rows=self.at, branch_admittance=admittance)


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
    controls = controls.plus(SetPoints(network, set_points, forms))
    if model.controls:
        mean = model.operating_points(model.mean[:, None])
        moved = model.controls.overrides(mean, model.controls.start(mean))
        if shifts.keys() & set(moved.branch_rows.tolist()) or set_points.keys() & set(moved.set_point_buses.tolist()):
            top.fail(f"a control moves a transformer or a set point that follows a series of {network.source}")
    return replace(model, controls=controls)
