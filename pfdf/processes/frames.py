"""Wide tables of profiles, kept as a few shapes and a multiple of one of them for each column."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.errors import PfdfError
from pfdf.processes.records import Record, dated_record, uneven_record
from pfdf.processes.tables import LARGEST_NUMBER, quote

# Columns are compared by this many random projections. That two which differ by a thousand times the tolerance
# should agree in all of them has a chance of about 1e-21.
_PROJECTIONS = 8
_SAME_SHAPE = 1e-12


@dataclass(frozen=True, eq=False, kw_only=True)
class Frame:
    """Column ``k`` is ``scale[k] * shapes[:, shape_of[k]]``. One of zeros has the scale 0, and no shape.

    Attributes
    ----------
    clock
        The rows' times. Without dates its values are the rows' numbers, and its step may be NaN for unknown.
    """

    columns: tuple[str, ...]
    shapes: Floats
    shape_of: Ints
    scale: Floats
    clock: Record


def from_pandas(data: Any, hours: Floats | None = None) -> Frame:
    """Take a DataFrame whose index holds dates, or the numbers of the steps, and perhaps the length of each row."""
    try:
        values = data.to_numpy(dtype=float)
    except (TypeError, ValueError):
        name = next((name for name, kind in data.dtypes.items() if kind.kind not in "fiu"), "")
        raise PfdfError(f"column {quote(name)} holds something other than numbers") from None
    if any(kind.kind in "mMc" for kind in set(data.dtypes)):
        name = next(name for name, kind in data.dtypes.items() if kind.kind in "mMc")
        raise PfdfError(f"column {quote(name)} holds no power; make the times the index")
    index = data.index.to_timestamp() if hasattr(data.index, "to_timestamp") else data.index
    names = [str(int(name) if isinstance(name, float) and name.is_integer() else name) for name in data.columns]
    if hasattr(index, "tz"):
        rows = np.arange(len(index), dtype=float)
        clock = dated_record(rows, index, None) if hours is None else uneven_record(rows, index, hours)
        frame = _merged(names, values, clock)
        return replace(frame, shapes=frame.shapes[clock.values.astype(np.intp)])
    if index.dtype.kind not in "iuf" or not (np.diff(steps := index.to_numpy(dtype=float)) > 0).all():
        raise PfdfError("the index must hold dates (see pandas.to_datetime), or the rising numbers of the steps")
    if hours is not None:
        return _merged(names, values, uneven_record(steps, None, hours))
    strides = np.diff(steps)
    follows = np.append(True, strides < 1.5 * strides.min(initial=np.inf))
    return _merged(names, values, Record(values=steps, step_h=np.nan, follows=follows))


def from_records(columns: Mapping[str, Record]) -> Frame:
    """Take the columns of a file, which share their times."""
    first = next(iter(columns.values()))
    clock = replace(first, values=np.arange(len(first.values), dtype=float))
    return _merged(list(columns), np.array([one.values for one in columns.values()]).T, clock)


def merge_shapes(values: Floats) -> tuple[Floats, Ints, Floats]:
    """Return shapes with a peak of 1 (rows by shapes), and for each column its shape and its multiple of it.

    A column with a missing value keeps a shape to itself.
    """
    projected = np.random.default_rng(0).standard_normal((_PROJECTIONS, len(values))) @ values
    size = np.copysign(np.linalg.norm(projected, axis=0), projected[0])
    moving = np.flatnonzero(size != 0)
    direction = projected[:, moving] / size[moving]
    order = np.argsort(direction[0], kind="stable")
    same = np.abs(np.diff(direction[:, order], prepend=np.inf)).max(axis=0) <= _SAME_SHAPE
    group = np.empty(len(moving), dtype=np.intp)
    group[order] = np.cumsum(~same) - 1
    # Shapes are numbered by their first columns, so that round-off cannot change their order.
    leader = moving[np.unique(group, return_index=True)[1]][group]
    leaders, own = np.unique(leader, return_inverse=True)
    shapes = values[:, leaders]
    peak = shapes[np.abs(np.nan_to_num(shapes)).argmax(axis=0), np.arange(len(leaders))]
    peak = np.where(np.abs(peak) > 0, peak, 1.0)
    shape_of, scale = np.full(values.shape[1], -1), np.zeros(values.shape[1])
    shape_of[moving], scale[moving] = own, peak[own] * np.where(moving == leader, 1.0, size[moving] / size[leader])
    return shapes / peak, shape_of, scale


def _merged(names: list[str], values: Floats, clock: Record) -> Frame:
    if len(values) < 2:
        raise PfdfError(f"a profile needs at least two rows, and this has {len(values)}")
    peaks = np.fmax(np.fmax.reduce(values, axis=0), -np.fmin.reduce(values, axis=0))
    for k in np.flatnonzero(~(peaks <= LARGEST_NUMBER))[:1]:
        cause = "has no value" if np.isnan(peaks[k]) else f"holds {peaks[k]:g}, which cannot be a power"
        raise PfdfError(f"column {quote(names[k])} {cause}")
    shapes, shape_of, scale = merge_shapes(values)
    return Frame(columns=tuple(names), shapes=shapes, shape_of=shape_of, scale=scale, clock=clock)
