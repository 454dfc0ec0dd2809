"""Measured series, and the one joint input that they form on their common timestamps."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Floats, Ints
from pfdf._words import Assumption, counted
from pfdf.errors import PfdfError
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.tables import LARGEST_NUMBER, as_numbers

MOST_JOINT_VALUES = 50_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """One measured series.

    Attributes
    ----------
    values
        NaN where a value is missing.
    follows
        False for a row that comes after a gap in time.
    times
        Ascending and unique, or None if the rows have no dates.
    utc
        Whether the times are tied to UTC, and not to an unknown local clock.
    hours
        The length of each row, if they differ. ``step_h`` is then the shortest.
    """

    values: Floats
    step_h: float
    follows: Bools
    times: np.ndarray | None = None
    utc: bool = False
    name: str = ""
    notes: tuple[str, ...] = ()
    hours: Floats | None = None


@dataclass(frozen=True, eq=False)
class JointRecord:
    """Several series on the rows where all have a value: rows by series."""

    values: Floats
    step_h: float
    follows: Bools
    notes: tuple[str, ...]
    times: np.ndarray | None = None
    utc: bool = False
    hours: Floats | None = None


def record_from_data(data: Any, step_h: float | Floats | None) -> Record:
    """Take a pandas Series with dates, or any sequence of numbers and its step, or the hours of each of its rows."""
    values = as_numbers(data, 1)
    if values is None:
        raise PfdfError("series must be a pandas Series, or a flat array or list, of numbers")
    index = getattr(data, "index", None)
    if hasattr(index, "to_timestamp"):
        index = data.index.to_timestamp()
    if isinstance(step_h, np.ndarray):
        return uneven_record(values, index, step_h)
    if hasattr(index, "tz"):
        return dated_record(values, index, step_h)
    if step_h is None:
        raise PfdfError("the series has no dates, so it needs step_h, the hours from one value to the next")
    return Record(values=values, step_h=step_h, follows=np.ones(len(values), bool))


def dated_record(values: Floats, index: Any, step_h: float | None) -> Record:
    """Put values in the order of a pandas index of dates."""
    if index.hasnans:
        raise PfdfError("the index of the series has a missing time")
    times = (index if index.tz is None else index.tz_convert(None)).to_numpy().astype("datetime64[s]")
    order = np.argsort(times, kind="stable")
    steps_h = np.diff(times[order]) / np.timedelta64(1, "h")
    if not steps_h.all():
        twice = times[order][np.argmin(steps_h)]
        raise PfdfError(f"the series has two values at {twice}; if its clock changes, give the index a time zone")
    if step_h is None:
        lengths, counts = np.unique(steps_h, return_counts=True)
        step_h = float(lengths[np.argmax(counts)]) if len(lengths) else 1.0
    if (steps_h < 0.5 * step_h).any():
        near = times[order][np.argmin(steps_h)]
        raise PfdfError(f"the series steps by {step_h:g} h, but by {steps_h.min():g} h after {near}; resample it")
    follows = np.append(True, steps_h < 1.5 * step_h)[: len(values)]
    return Record(values=values[order], step_h=step_h, follows=follows, times=times[order], utc=index.tz is not None)


def uneven_record(values: Floats, index: Any, hours: Floats) -> Record:
    """Give each row its own length. Where the index has dates, a gap is a wait well beyond the end of a row."""
    if len(hours) != len(values) or not (hours > 0).all():
        raise PfdfError(f"step_h must be one number, or a length above 0 for each of the {len(values):,} rows")
    if not hasattr(index, "tz"):
        return Record(values=values, step_h=float(hours.min()), follows=np.ones(len(values), bool), hours=hours)
    order = dated_record(np.arange(len(values), dtype=float), index, 0.0)
    assert order.times is not None
    rows, waits_h = order.values.astype(np.intp), np.diff(order.times) / np.timedelta64(1, "h")
    follows = np.append(True, waits_h < 1.5 * np.maximum(hours[rows[:-1]], waits_h.min(initial=np.inf)))
    return replace(order, values=values[rows], step_h=float(hours.min()), follows=follows, hours=hours[rows])


def divided(record: Record, divisor: str | float) -> Record:
    """Check a record's values, and divide them by a number, by their "peak" or by their "mean"."""
    known = record.values[~np.isnan(record.values)]
    if len(known) < 2:
        raise PfdfError(f"a series needs at least two values, and this has {len(known)}")
    if np.abs(known).max() > LARGEST_NUMBER:
        raise PfdfError(f"the series holds {known[np.argmax(np.abs(known))]:g}, which cannot be a measurement")
    weights = None if record.hours is None else record.hours[~np.isnan(record.values)]
    base = (
        {"peak": known.max(), "mean": np.average(known, weights=weights)}[divisor]
        if isinstance(divisor, str)
        else divisor
    )
    if base < 1 / LARGEST_NUMBER:
        raise PfdfError(f"the series cannot be divided by its {divisor}, which is {base:g}")
    return replace(record, values=record.values / base)


def fault_of_factor(record: Record) -> str:
    """Say why a series cannot multiply a rate. Empty if it can."""
    if len(negative := np.flatnonzero(record.values < 0)):
        where = f"in row {negative[0] + 1}" if record.times is None else f"at {record.times[negative[0]]}"
        return f"is {record.values[negative[0]]:g} {where}, and cannot be negative"
    return "" if (record.values > 0).any() else "is 0 in every row, so nothing ever fails; leave the process out"


def checksum(record: Record) -> bytes:
    """Return a digest that two series share only if they are the same."""
    parts = (record.values, record.step_h, record.follows, record.times, record.utc, record.hours)
    return hashlib.sha256(b"|".join(np.asarray(part).tobytes() for part in parts if part is not None)).digest()


def join(records: Mapping[str, Record]) -> JointRecord:
    """Keep the rows at which every series has a value. Keys name the series in messages."""
    rows, notes = _common_rows(records)
    check_joint_size(len(next(iter(rows.values()))), len(records))
    values = np.column_stack([record.values[rows[name]] for name, record in records.items()])
    complete = ~np.isnan(values).any(axis=1)
    if not complete.all():
        lacking = ", ".join(name for name, column in zip(records, values.T, strict=True) if np.isnan(column).any())
        skipped = f"{(~complete).sum():,} of {len(values):,} rows"
        notes.append(Assumption(f"{skipped} are skipped for a missing value in {lacking}."))
    coarsest = max(records, key=lambda name: (records[name].hours is not None, records[name].step_h))
    kept = rows[coarsest][complete]
    follows = np.append(True, np.diff(kept) == 1)[: len(kept)] & records[coarsest].follows[kept]
    if not follows[1:].any():
        raise PfdfError(f"no two successive rows have a value in every series ({', '.join(records)})")
    follows[0] = True
    dated = next((name for name, record in records.items() if record.times is not None), coarsest)
    times, utc = records[dated].times, records[dated].utc
    times = None if times is None else times[rows[dated][complete]].astype("datetime64[s]")
    hours = _common_hours(records, {name: at[complete] for name, at in rows.items()})
    return JointRecord(values[complete], records[coarsest].step_h, follows, tuple(notes), times, utc, hours)


def _common_hours(records: Mapping[str, Record], rows: Mapping[str, Ints]) -> Floats | None:
    """Return the lengths of the rows that are kept, if some series gives them."""
    given = {name: record.hours[rows[name]] for name, record in records.items() if record.hours is not None}
    first = next(iter(given), "")
    for name, hours in given.items():
        if not np.allclose(hours, given[first]):
            raise PfdfError(f"{first} and {name} give their rows different lengths")
    return given.get(first)


def check_joint_size(rows: int, columns: int) -> None:
    if rows * columns > MOST_JOINT_VALUES:
        raise PfdfError(
            f"{columns:,} series of {rows:,} rows would not fit in memory (the limit is {MOST_JOINT_VALUES:,} values); "
            "use fewer series or a longer step"
        )


def cyclic_input(
    name: str, signals: Floats, joint: JointRecord, signal_names: Sequence[str] = ()
) -> tuple[FiniteInput, list[str]]:
    """Return the input whose states are the rows, with flux from each to the next and from the last to the first.

    The rows on the two sides of a gap follow each other too. A level that lies between them was crossed in the gap,
    and with every entry matched by an exit, all methods count the same events.
    """
    rows = len(signals)
    if joint.hours is None:
        step_h, cycle_h = joint.step_h, rows * joint.step_h
        probability = np.full(rows, 1 / rows)
    else:
        step_h, cycle_h = None, float(joint.hours.sum())
        probability = joint.hours / cycle_h
    targets = np.arange(rows)
    flux = sparse.csr_array((np.full(rows, 1 / cycle_h), ((targets - 1) % rows, targets)), shape=(rows, rows))
    notes = list(joint.notes)
    after_gaps = tuple(np.flatnonzero(~joint.follows).tolist())
    if after_gaps:
        notes.append(
            Assumption(
                f"The measured series have {counted(len(after_gaps), 'gap')} in {rows:,} rows. The time in a gap is "
                "left out, and the rows on its two sides count as successive."
            )
        )
    clock = (cycle_h, joint.times, joint.utc, step_h)
    return FiniteInput(name, signals, probability, flux, *clock, tuple(signal_names), after_gaps), notes


def _common_rows(records: Mapping[str, Record]) -> tuple[dict[str, Ints], list[str]]:
    times = {name: record.times for name, record in records.items() if record.times is not None}
    if len(times) < len(records):
        return _rows_by_position(records, times)
    if len({record.utc for record in records.values()}) > 1:
        fixed, local = (next(name for name in records if records[name].utc is utc) for utc in (True, False))
        raise PfdfError(f"the times of {fixed} have a time zone and those of {local} have none; give it its timezone")
    distinct = {id(stamps): stamps for stamps in times.values()}.values()
    common = reduce(lambda a, b: np.intersect1d(a, b, assume_unique=True), distinct)
    if len(common) < 2:
        raise PfdfError(
            f"the times of the series do not overlap: {_spans(records)}. Series move together on their common "
            "timestamps; give one of them `states` to make it an independent chain"
        )
    notes: list[str] = [
        Assumption(f"{name}: {len(one) - len(common):,} of {len(one):,} rows are skipped, at times that others lack.")
        for name, one in times.items()
        if len(one) > len(common)
    ]
    return {name: np.searchsorted(stamps, common) for name, stamps in times.items()}, notes


def _rows_by_position(records: Mapping[str, Record], times: dict[str, np.ndarray]) -> tuple[dict[str, Ints], list[str]]:
    uneven = any(record.hours is not None for record in records.values())
    shapes = {(len(record.values), uneven or round(record.step_h, 9)) for record in records.values()}
    stamps = list(times.values())
    gaps = bool(times) and not all(record.follows[1:].all() for record in records.values())
    if len(shapes) > 1 or gaps or not all(np.array_equal(stamps[0], other) for other in stamps[1:]):
        raise PfdfError(
            f"series without dates are matched row by row, but the rows differ: {_spans(records)}. "
            "Give them dates, or give one of them `states` to make it an independent chain"
        )
    undated = ", ".join(name for name in records if name not in times)
    note = Assumption(f"Without dates, {undated} is matched to the other series row by row.")
    return dict.fromkeys(records, np.arange(shapes.pop()[0])), [note] if times else []


def _spans(records: Mapping[str, Record]) -> str:
    spans: dict[str, str] = {}
    for name, record in records.items():
        dates = "without dates" if record.times is None else f"from {record.times[0]} to {record.times[-1]}"
        spans.setdefault(f"{len(record.values):,} rows of {record.step_h:g} h {dates}", name)
    return "; ".join(f"{name} has {span}" for span, name in spans.items())
