"""The table ``[[voltage_set_point]]``: a set point that follows a process, such as the upstream grid's voltage."""

import numpy as np

from pfdf.grid.circuit import build_circuit
from pfdf.grid.controls.choice import Choice
from pfdf.grid.controls.released import holds_voltage
from pfdf.grid.network import Network
from pfdf.operation.set_points import SetPoints
from pfdf.processes.forms import Course
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.reading import Process
from pfdf.processes.records import Record
from pfdf.processes.tables import Table, quote
from pfdf.study.selection import label, select
from pfdf.study.wiring import Wiring

_SOUND_PU = (0.5, 1.5)
# A distribution must lie within those voltages but for this probability on either side.
_TAIL = 1e-9


def read_set_points(tables: list[Table], network: Network, wiring: Wiring, choice: Choice) -> SetPoints:
    """The units of one table share one copy of its process, and each sets the voltage of its whole bus."""
    courses, owners = {}, dict[int, Table]()
    holding = holds_voltage(network, build_circuit(network))
    for table in tables:
        table.allow(["generators", "process"])
        units, process = select(table, "generators", "generator", network, {}), wiring.process(table)
        if process is None or not _is_in_pu(table, process):
            continue
        tap = wiring.tap(wiring.variable(table, process, process.name, shared=True))
        for k in units:
            bus, name = int(network.generator_at[k]), f"generator {label(network, 'generator', k)}"
            if not holding[k]:
                table.fail(f"{name} holds no voltage: it is out of service, or gives a fixed reactive power")
            elif bus in choice.set_by:
                table.fail(f"the voltage of {name} is already set by {choice.set_by[bus]}")
            elif owners.setdefault(bus, table) is not table:
                table.fail(f"the voltage of {name} is already set by {owners[bus].place}")
            courses[bus] = Course(1.0, tap)
    return SetPoints(network, courses, wiring.forms)


def _is_in_pu(table: Table, process: Process) -> bool:
    law = process.law
    values = law.values if isinstance(law, FiniteInput | Record) else [law.ppf(_TAIL), law.isf(_TAIL)]
    low, high = np.nanmin(values), np.nanmax(values)
    if not _SOUND_PU[0] <= low <= high <= _SOUND_PU[1]:
        table.fail(
            f"a set point is in p.u., from {_SOUND_PU[0]:g} to {_SOUND_PU[1]:g}, and {quote(process.name)} runs from "
            f"{low:.4g} to {high:.4g}; if it is a series in kV, give it the nominal voltage as divide_by"
        )
    return table.ok
