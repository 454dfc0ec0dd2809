"""The ``profiles`` key: the active and reactive power of single elements row by row, or the network's own series."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pfdf._types import Floats
from pfdf._words import Assumption, counted, listed
from pfdf.errors import PfdfError, did_you_mean
from pfdf.grid.network import Network
from pfdf.processes.forms import ONE, Course
from pfdf.processes.frames import Frame, from_pandas, merge_shapes
from pfdf.processes.frames import from_records as from_records
from pfdf.processes.reading import Process, Unreadable, read_step
from pfdf.processes.records import Record
from pfdf.processes.tables import Table, as_numbers, quote
from pfdf.processes.timetable import read_time
from pfdf.study.wiring import Wiring

_TABLES = ("load", "sgen", "gen", "storage")
_QUANTITIES = ("p_mw", "q_mvar")
# Rows without dates that make a year of 364 to 366 days at one of these steps are taken as that year.
_USUAL_STEPS_MIN = (60, 30, 15, 10, 5, 1)


class Column(NamedTuple):
    """The element at a position of the network's `Elements` injects ``size`` times a tap, in MW or in Mvar."""

    element: int
    reactive: bool
    size: float
    tap: int


@dataclass(frozen=True)
class Profiles:
    """The powers that follow the rows, and what else the network's own series move.

    Attributes
    ----------
    courses
        By a key such as ``("branch", "rating_share")``, and then by the position of the generator, branch or bus.
    own
        Whether they are the network's own.
    """

    columns: list[Column] = field(default_factory=list)
    courses: dict[tuple[str, str], dict[int, Course]] = field(default_factory=dict)
    own: bool = False

    def of(self, table: str, quantity: str) -> dict[int, Course]:
        return self.courses.get((table, quantity), {})


@dataclass(frozen=True)
class _Fault:
    """Stands for a frame that could not be taken, until the study lists its faults."""

    cause: str


def compacted(profiles: Any) -> Any:
    """Return the key's value with ``("load", "p_mw")`` as nested tables, and each DataFrame as a small `Frame`."""
    if not isinstance(profiles, Mapping):
        return profiles
    nested: dict[Any, Any] = {}
    step_h = profiles.get("step_h")
    hours = as_numbers(step_h, 1) if hasattr(step_h, "__len__") else None
    for key, value in profiles.items():
        value = {key[1]: value} if isinstance(key, tuple) and len(key) == 2 else value
        name = key[0] if isinstance(key, tuple) and len(key) == 2 else key
        if isinstance(value, Mapping):
            earlier = nested[name] if isinstance(nested.get(name), dict) else {}
            nested[name] = earlier | {quantity: _compact(data, hours) for quantity, data in value.items()}
        else:
            nested[name] = value
    return nested


def _compact(data: Any, hours: Floats | None) -> Any:
    if not (hasattr(data, "columns") and hasattr(data, "to_numpy") and hasattr(data, "index")):
        return data
    try:
        return from_pandas(data, hours) if len(data.columns) else None
    except PfdfError as error:
        return _Fault(str(error))


def read_profiles(top: Table, network: Network | None, wiring: Wiring, reactive_limits: bool) -> Profiles:
    """Tap the study's profiles or, if it gives none, the network's own. Columns of one shape share a signal."""
    if top.content.get("profiles") is False:
        return Profiles()
    table = top.child("profiles")
    frames, own = _read_frames(table), not any(name in table for name in _TABLES)
    if network is not None and own:
        frames = _own_frames(Table(f"{network.source}, profiles", {}, top.problems), network)
    elif network is not None and network._profiles:
        wiring.notes.append(Assumption("The study has profiles of its own, so none of the network's series is used."))
    if not frames and table.ok and not top.problems and ("step_h" in table or "start" in table):
        table.fail("there is no profile for step_h or start to apply to")
    if not frames or network is None:
        return Profiles()
    positions = {key: _locate(table, network, key, frame) for key, frame in frames.items()}
    clock = _common_clock(table, frames, wiring.notes)
    if clock is None or not table.ok:
        return Profiles()
    shapes, profiles, known = _Shapes(table, wiring, clock, frames), Profiles(own=own), network._elements
    for (kind, quantity), frame in frames.items():
        for name, k, (shape, size) in zip(frame.columns, positions[kind, quantity], shapes.of[frame], strict=True):
            label = f"{kind} {name} {quantity}"
            if kind not in _TABLES:
                profiles.courses.setdefault((kind, quantity), {})[k] = Course(size, shapes.tap(shape, label))
                continue
            size *= float(known.sign[k] * known.scaling[k])
            bounds = known.qmin_mvar[k], known.qmax_mvar[k]
            if quantity == "q_mvar" and reactive_limits and np.isfinite(bounds).any():
                values = size * shapes.values[:, shape] if size else np.zeros(len(shapes.values))
                if not np.array_equal(clipped := values.clip(*bounds), values, equal_nan=True):
                    tap = _tap(table, wiring, label, replace(clock, values=clipped))
                    profiles.columns.append(Column(k, True, 1.0, tap))
                    continue
            profiles.columns.append(Column(k, quantity == "q_mvar", size, shapes.tap(shape, label)))
    return profiles


class _Shapes:
    """The shapes of all frames together. ``of`` has each column's shape, which is -1 for zeros, and its size."""

    def __init__(self, table: Table, wiring: Wiring, clock: Record, frames: dict[tuple[str, str], Frame]) -> None:
        self._table, self._wiring, self._clock = table, wiring, clock
        self._taps = {-1: ONE}
        self.values, shape_of, scale = merge_shapes(np.hstack([frame.shapes for frame in frames.values()]))
        self.of: dict[Frame, list[tuple[int, float]]] = {}
        first = 0
        for frame in frames.values():
            self.of[frame] = [
                (int(shape_of[at]), float(size * scale[at])) if size else (-1, 0.0)
                for at, size in zip(first + frame.shape_of, frame.scale, strict=True)
            ]
            first += frame.shapes.shape[1]

    def tap(self, shape: int, name: str) -> int:
        if shape not in self._taps:
            record = replace(self._clock, values=self.values[:, shape])
            self._taps[shape] = _tap(self._table, self._wiring, name, record)
        return self._taps[shape]


def _own_frames(table: Table, network: Network) -> dict[tuple[str, str], Frame]:
    """Return the network's profiles, those of power first and in the order of a study's."""
    frames = {}
    for key in dict.fromkeys([*product(_TABLES, _QUANTITIES), *network._profiles]):
        profile = network._profiles.get(key)
        frame = profile and _compact(profile.frame(), profile.hours)
        if isinstance(frame, Frame):
            frames[key] = frame
        elif isinstance(frame, _Fault):
            table.fail(f"{' '.join(key)}: {frame.cause}")
    return frames


def _tap(table: Table, wiring: Wiring, name: str, record: Record) -> int:
    return wiring.tap(wiring.variable(table, Process(name, record), name, shared=True))


def _read_frames(table: Table) -> dict[tuple[str, str], Frame]:
    table.allow([*_TABLES, "step_h", "start"])
    frames = {}
    for kind in _TABLES:
        if kind in table and not isinstance(table.content[kind], Mapping):
            table.fail(f'name the quantity too: ("{kind}", "p_mw") in Python, or {kind}.p_mw in a study file')
            continue
        group = table.child(kind)
        group.allow(_QUANTITIES)
        for quantity in _QUANTITIES:
            frame = group.content.get(quantity)
            if isinstance(frame, Frame):
                frames[kind, quantity] = frame
            elif isinstance(frame, _Fault):
                table.fail(f"{kind} {quantity}: {frame.cause}")
            elif frame is not None and not isinstance(frame, Unreadable):
                table.fail(f"{kind} {quantity} must be a DataFrame, or in a study file the name of a file")
    return frames


def _locate(table: Table, network: Network, key: tuple[str, str], frame: Frame) -> list[int]:
    """Return the position among the network's elements of each column, which holds an index or a name."""
    known, kind = network._elements, key[0]
    if kind == "bus":
        return [network.bus_position[int(name)] for name in frame.columns]
    if kind not in _TABLES:
        labels = network.generator_position if kind == "generator" else network.branch_position
        return [labels[name] for name in frame.columns]
    own = [k for k, name in enumerate(known.table) if name == kind]
    uses = Counter(known.name[k] for k in own)
    position = {known.name[k]: k for k in own if known.name[k] and uses[known.name[k]] == 1}
    position |= {f"{kind}.{known.index[k]}": k for k in own} | {str(known.index[k]): k for k in own}
    if missing := [name for name in frame.columns if name not in position]:
        hint = (
            did_you_mean(missing[0][:60], [name for name in uses if name]) if own else f", which has no {kind} at all"
        )
        if uses[missing[0]] > 1:
            hint = f" by that name alone: {uses[missing[0]]} have it, so use the index"
        names = listed([name if name.isdecimal() else quote(name) for name in missing])
        table.fail(f"{' '.join(key)}: there is no {kind} {names} in {network.source}{hint}")
    found = [position[name] for name in frame.columns if name in position]
    if twice := [str(known.index[k]) for k, count in Counter(found).items() if count > 1]:
        table.fail(f"{' '.join(key)}: {kind} {listed(twice)} has more than one column")
    return found


def _common_clock(table: Table, frames: dict[tuple[str, str], Frame], notes: list[str]) -> Record | None:
    """Return the times that all the frames must share, with the step and the start that the table gives."""
    (first, clock), *others = ((" ".join(key), frame.clock) for key, frame in frames.items())
    for name, other in others:
        if difference := _difference(clock, other):
            table.fail(f"{first} and {name} must have the same times, but {difference}")
            return None
    notes += [note for frame in frames.values() for note in frame.clock.notes]
    step_h = read_step(table) if "step_h" in table else clock.step_h
    start = read_time(table, "start") if "start" in table else None
    if isinstance(step_h, np.ndarray):
        return _uneven_clock(table, clock, step_h, start)
    if clock.hours is not None and "step_h" not in table:
        return _uneven_clock(table, clock, clock.hours, start)
    if clock.hours is not None and clock.times is None:
        notes.append(Assumption("The rows last step_h each, and the lengths that the network gives them are unused."))
        clock = replace(clock, hours=None)
    elif clock.hours is not None:
        table.fail(f"{first} has dates and rows of unequal length, so leave out step_h, or give the length of each")
    elif clock.times is not None and (start or ("step_h" in table and not np.isclose(step_h, clock.step_h))):
        table.fail(f"start and step_h are for rows without dates; {first} has dates, {clock.step_h:g} h apart")
    if not table.ok:
        return None
    if np.isnan(step_h):
        rows = len(clock.values)
        year = [minutes for minutes in _USUAL_STEPS_MIN if rows * minutes / 1440 in (364, 365, 366)]
        step_h = year[0] / 60 if year else 1.0
        notes.append(
            Assumption(
                f"The profiles have no dates, so each of their {counted(rows, 'row')} is taken as {step_h:.4g} h"
                f"{', which makes a year' if year else ''}. Frequencies and durations rest on that; step_h in "
                "profiles gives another step."
            )
        )
    if start is None:
        return replace(clock, step_h=step_h, notes=())
    steps = (clock.values - clock.values[0]) / np.diff(clock.values).min()
    times = start[0] + np.rint(steps * step_h * 3600).astype("timedelta64[s]")
    return replace(clock, step_h=step_h, times=times, utc=start[1], notes=())


def _uneven_clock(
    table: Table, clock: Record, hours: Floats, start: tuple[np.datetime64, bool] | None
) -> Record | None:
    if table.ok and (len(hours) != len(clock.values) or not (hours > 0).all()):
        table.fail(f"step_h must be one number, or a length above 0 for each of the {len(clock.values):,} rows")
    if start and clock.times is not None:
        table.fail("start is for rows without dates")
    if not table.ok:
        return None
    if clock.hours is not None and clock.times is not None:
        hours = hours[clock.values.astype(np.intp)] if "step_h" in table else hours  # The rows are sorted by now.
    clock = replace(clock, step_h=float(hours.min()), hours=hours, notes=())
    if start is None:
        return clock
    times = start[0] + np.rint((np.cumsum(hours) - hours) * 3600).astype("timedelta64[s]")
    return replace(clock, times=times, utc=start[1])


def _difference(one: Record, other: Record) -> str:
    """Say how the rows of two frames differ. Empty if they do not."""
    if (one.times is None) != (other.times is None):
        return "only one of them has dates"
    if one.utc != other.utc:
        return "only one of them has a time zone"
    a, b = (clock.values.astype(object) if clock.times is None else clock.times for clock in (one, other))
    if len(a) != len(b):
        return f"one has {len(a):,} rows from {a[0]} to {a[-1]}, and the other {len(b):,} from {b[0]} to {b[-1]}"
    for k in np.flatnonzero(a != b)[:1]:
        return f"row {k + 1} is at {a[k]} in one and at {b[k]} in the other"
    known = not np.isnan(one.step_h) and not np.isnan(other.step_h)
    return f"they step by {one.step_h:g} h and {other.step_h:g} h" if known and one.step_h != other.step_h else ""
