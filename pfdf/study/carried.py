"""The key ``carry_positions``: taps and shunts that start each row of a series where the row before left them."""

from dataclasses import replace

import numpy as np

from pfdf._types import Floats, Ints
from pfdf._words import Assumption, counted, listed
from pfdf.grid.controls.devices import steps_of
from pfdf.grid.controls.regulator import regulated
from pfdf.grid.controls.stepping import Stepping
from pfdf.operation.compiled import mean_flow
from pfdf.operation.model import Model, Operations
from pfdf.processes.tables import Table
from pfdf.processes.timetable import Derived
from pfdf.study.wiring import Wiring

_HOURS_PER_YEAR = 8760
# Rows are solved ahead from one position, and thrown away after the first that moves. These bound how many.
_FEWEST_ROWS = 8
_MOST_VOLTAGES = 100_000


def row_tap(top: Table, wiring: Wiring) -> int | None:
    """Return the tap of a signal that numbers the rows, if the study carries positions."""
    if not top.flag("carry_positions") or top.problems:
        return None
    if not wiring.timetable.taps:
        top.fail("carry_positions needs a series or profiles, whose rows give an order in time")
        return None
    return wiring.derive(Derived("the row's number", counts_rows=True))


def with_carried_positions(top: Table, model: Model, row_signal: int) -> Model:
    """Replay the series once, and let every state of a row start from where the replay began that row."""
    controls, series = model.controls, model.series
    found = [(part, rows) for part, rows in controls or () if isinstance(part, Stepping)]
    if controls is None or series is None or not found:
        top.fail("carry_positions needs a control that moves in steps, and none acts; set controls = true, or add one")
        return model
    ((stepping, rows),) = found
    settings = _replay(model, rows)
    parts = tuple(stepping.carrying(row_signal, settings[:, :-1]) if one is stepping else one for one in controls.parts)
    years, operations = series.row_hours.sum() / _HOURS_PER_YEAR, []
    for name, device, own in zip(stepping.names, stepping.devices, settings[:, 1:], strict=True):
        steps = int(np.abs(np.diff(steps_of(device).searchsorted(own))).sum())
        operations.append(Operations(name, steps, steps / years, own.min(), own.max()))
    notes = (*model.ac_notes, *_notes(model, operations))
    return replace(model, controls=replace(controls, parts=parts), ac_notes=notes, operations=tuple(operations))


def _replay(model: Model, rows: Ints) -> Floats:
    """Return the settings of some devices before each row, and after the last. A row with no solution moves none."""
    flow, series = mean_flow(model), model.series
    assert flow.controls is not None and series is not None
    count, most = len(series.values), max(_MOST_VOLTAGES // len(model.network.buses), _FEWEST_ROWS)
    settings, done, ahead = np.empty((len(rows), count + 1)), 0, _FEWEST_ROWS
    settings[:, 0] = flow.controls.saved[rows]
    while done < count:
        values, now = series.values[done : done + ahead].T, settings[:, done, None]
        signals = np.repeat(model.mean[:, None], values.shape[1], axis=1)
        signals[model.series_signals] = values
        points = model.operating_points(signals)
        start = flow.controls.start(points)
        start[rows] = now
        flows = regulated(flow, flow.controls, points, start)
        assert flows.settings is not None
        after = np.where(flows.solved, flows.settings[rows], now)
        moved = np.flatnonzero((after != now).any(axis=0))
        kept = moved[0] + 1 if len(moved) else after.shape[1]
        settings[:, done + 1 : done + 1 + kept] = after[:, :kept]
        done += kept
        ahead = int(np.clip(ahead // 2 + kept if len(moved) else 2 * ahead, _FEWEST_ROWS, most))
    return settings


def _notes(model: Model, operations: list[Operations]) -> list[str]:
    busiest = sorted(operations, key=lambda one: -one.operations)
    counts = [f"{one.control}, {counted(round(one.operations_per_year), 'operation')} a year" for one in busiest]
    notes = [f"Positions are carried from row to row: {listed(counts, 5, '; ')}."]
    if len(model.inputs) > 1:
        how = "with every other input at its mean and nothing failed"
        notes.append(Assumption(f"The position that a row starts from is that of the series replayed {how}."))
    return notes
