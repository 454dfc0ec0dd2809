"""Voltage set points that follow a signal."""

import numpy as np

from pfdf._types import Floats
from pfdf.grid.circuit import build_circuit
from pfdf.grid.controls import Control
from pfdf.grid.network import Network
from pfdf.grid.points import Overrides, Schedule
from pfdf.processes.forms import Course, Form, value_of


class SetPoints(Control):
    """Buses whose set point follows a signal. The wiring fills ``forms`` when it is built."""

    in_flow = True

    def __init__(self, network: Network, courses: dict[int, Course], forms: dict[int, Form]) -> None:
        buses, saved = np.array(list(courses), dtype=np.intp), build_circuit(network).vm
        super().__init__([f"the set point of bus {network.buses.number[bus]}" for bus in buses], saved[buses], buses)
        self._courses, self._forms = list(courses.values()), forms

    def start(self, schedule: Schedule) -> Floats:
        return super().start(schedule) if schedule.signals is None else self.values(schedule.signals)

    def values(self, signals: Floats) -> Floats:
        """Return the set points, buses by states."""
        return np.array([size * value_of(self._forms[tap], signals) for size, tap in self._courses])

    def overrides(self, schedule: Schedule, settings: Floats) -> Overrides:
        return Overrides.of_set_points(self.held_bus, settings)
