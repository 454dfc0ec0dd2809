"""Describe each measured series of a study: its span, step, gaps and range."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pfdf._types import Floats
from pfdf._words import counted
from pfdf.io.series.clock import span
from pfdf.processes.frames import Frame
from pfdf.processes.records import Record
from pfdf.study.study import Study


def series_facts(study: Study, most: int | None = None) -> list[str]:
    """Return a line for each series as its file gives it, and one for the rows that they have in common."""
    lines = list(_lines(study._keys, ""))
    joint, count = study._model.series, len(lines)
    if most is not None and count > most + 1:
        lines[most:] = [f"`pfdf check` shows the {count - most:,} other series."]
    if joint is not None and joint.step_h and count != 1:
        dates = _dates(joint.times, joint.utc)
        lines.append(f"Together: {counted(len(joint.values), 'row')} of {span(3600 * joint.step_h)}, {dates}.")
    return lines


def _lines(value: Any, place: str) -> Iterator[str]:
    if isinstance(value, Record):
        words = _describe(value, ~np.isnan(value.values), value.values)
        yield f'Series "{value.name}" of {place.removesuffix(".series")}: {words}'
    elif isinstance(value, Frame) and value.shapes.size:
        moving = np.flatnonzero(value.scale)
        ends = np.array([np.nanmin(value.shapes, axis=0), np.nanmax(value.shapes, axis=0)])
        extremes = np.append(ends[:, value.shape_of[moving]] * value.scale[moving], value.scale[value.scale == 0])
        words = _describe(value.clock, np.isfinite(value.shapes.sum(axis=1)), extremes, mean=False)
        yield f"Series {place}, {counted(len(value.columns), 'column')}: {words}"
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _lines(item, f"{place}.{key}".lstrip("."))
    elif isinstance(value, list):
        for k, item in enumerate(value, 1):
            yield from _lines(item, f"{place} {k}") if isinstance(item, dict) else ()


def _describe(clock: Record, known: np.ndarray, values: Floats, *, mean: bool = True) -> str:
    rows = np.flatnonzero(known)
    times = None if clock.times is None else clock.times[rows]
    step_s = 3600 * clock.step_h
    lengths = np.diff(rows) * step_s if times is None else np.diff(times).astype("timedelta64[s]").astype(float)
    absent = lengths[lengths > 1.5 * step_s] - step_s
    gaps = f"{counted(len(absent), 'gap')} of {span(absent.sum())} in all" if len(absent) else "no gaps"
    step = f"step {span(step_s)}" if step_s > 0 else "no step of its own"
    size = f"range {np.nanmin(values):.6g} to {np.nanmax(values):.6g}" + f", mean {np.nanmean(values):.6g}" * mean
    return f"{counted(len(rows), 'value')} {_dates(times, clock.utc)}; {step}; {gaps}; {size}."


def _dates(times: np.ndarray | None, utc: bool) -> str:
    if times is None or not len(times):
        return "without dates"
    first, last = (str(time.astype("datetime64[m]")).replace("T", " ") for time in (times[0], times[-1]))
    return f"from {first} to {last}" + " UTC" * utc
