"""The worst few problems of a result: the limits that share a cause, and when, why and how sure."""

import calendar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from pfdf._estimate import figure
from pfdf._types import Ints
from pfdf._words import counted, listed
from pfdf.grid.outputs import Limit
from pfdf.operation.model import Model
from pfdf.planning.causes import ALWAYS, LEAST_SEEN, Occurrences
from pfdf.planning.outages import select_outages
from pfdf.report.findings import Findings, leading, records
from pfdf.report.names import input_words
from pfdf.report.wording import NEARLY_ALWAYS, capitalised, condition, extent, has_excess, percent, sentence, violation
from pfdf.results.result import Result

if TYPE_CHECKING:
    from pfdf.study.study import Study

# So many of the worst limits are grouped before their drivers are known, so many get drivers, and so many are shown.
_EXAMINED, _HEADS, _PROBLEMS = 300, 8, 4
# A failure is the cause of a violation if it adds this share of it.
_MAIN_SHARE = 0.5
# "Mostly" is this share of the violated rows, and "most often" so many times what an even spread would give.
_MOSTLY, _UNEVEN = 0.8, 1.25
# Violations less likely than this head a problem only if there is no other.
_WORTH_A_PLACE = 1e-6
_ALWAYS_WHY = "No input causes it: look at the set points, taps and limits in the network."


@dataclass(frozen=True, eq=False)
class Problem:
    """The worst limit of a group (a row of `Result.violations`), the rows that follow it, and words on it."""

    row: Any
    others: list[Any]
    drivers: pd.DataFrame | None = None
    why: str = ""
    when: str = ""
    sure: str = ""

    @property
    def condition(self) -> str:
        return capitalised(condition(self.row))

    @property
    def extent(self) -> str:
        return extent(self.row)

    @property
    def answers(self) -> list[tuple[str, str]]:
        """The questions that have an answer."""
        names = listed([_briefly(row) for row in self.others], 3, "; ")
        also = f"{counted(len(self.others), 'more limit')}: {names.rstrip('.')}." if self.others else ""
        pairs = {
            "How far": _severity(self.row),
            "When": self.when,
            "Why": self.why,
            "How sure": self.sure,
            "With it": also,
        }
        return [pair for pair in pairs.items() if pair[1]]


def _briefly(row: Any) -> str:
    return f"{row.element} {'overloaded' if (row.unit, row.limit) == ('%', 100) else violation(row)}"


# A command that prints the problems and then writes a report finds them once.
_found: WeakKeyDictionary[Result, tuple["Study", list[Problem]]] = WeakKeyDictionary()


def worst_problems(findings: Findings, study: "Study | None") -> list[Problem]:
    """Group the violated limits, worst first. Without the study, each stands alone and has no when or why."""
    if study is None or not len(findings.violated):
        return [Problem(row, [], sure=_sure(findings, row)) for row in records(leading(findings.violated, _PROBLEMS))]
    if findings.result not in _found or _found[findings.result][0] is not study:
        _found[findings.result] = study, _grouped(findings, study._model)
    return _found[findings.result][1]


def _heads(violated: pd.DataFrame, seen: Occurrences) -> list[int]:
    """Return the limits that may head a problem: not those that plainly follow a worse one."""
    heads, free = [], np.ones(len(violated), bool)
    for k in range(min(len(violated), _EXAMINED)):
        if free[k]:
            heads.append(k)
            free &= ~seen.followers(k, violated.probability.to_numpy(), None, 1.0)
    return leading(violated.iloc[[*heads, *range(_EXAMINED, len(violated))]], _HEADS).index.tolist()


def _grouped(findings: Findings, model: Model) -> list[Problem]:
    violated = findings.violated.reset_index(drop=True)
    rows, probability = records(violated), violated.probability.to_numpy()
    limits = [Limit(row.output, row.side, row.limit) for row in rows]
    seen = Occurrences(model, limits)
    heads = _heads(violated, seen)
    drivers = _drivers(model, {k: limits[k] for k in heads if probability[k] <= ALWAYS})
    free, problems, kinds = np.ones(len(rows), bool), list[Problem](), set[tuple[str, str]]()
    for k in heads:
        kind = rows[k].output.partition(":")[0], rows[k].side
        if (
            not free[k]
            or (len(problems) >= _PROBLEMS and kind in kinds)
            or (problems and probability[k] < _WORTH_A_PLACE)
        ):
            continue
        shares, failure, share = drivers.get(k), None, 1.0
        if shares is not None and (first := records(shares)[0]).probability_share >= _MAIN_SHARE:
            failure, share = seen.failures.get(first.input), first.probability_share
        free[k] = False
        group = np.flatnonzero(free & seen.followers(k, probability, failure, share))
        free[group] = False
        kinds.add(kind)
        when = "" if probability[k] > NEARLY_ALWAYS else _when(model, seen.rows(k, failure))
        why = _why(model, shares, seen, k, failure) if probability[k] <= ALWAYS else _ALWAYS_WHY
        if shares is not None:
            shares = shares.assign(input=[input_words(model, name) for name in shares.input])
        problems.append(Problem(rows[k], [rows[j] for j in group], shares, why, when, _sure(findings, rows[k])))
    return problems


def _drivers(model: Model, limits: dict[int, Limit]) -> dict[int, pd.DataFrame]:
    """Return the drivers of those limits for which any are found: a simulation may see what `drivers` does not."""
    from pfdf.analytic.drivers import drivers_of

    tables = zip(limits, drivers_of(model, list(limits.values())), strict=True)
    return {k: _toward_violation(table) for k, table in tables if (table.probability_share > 0).any()}


def _toward_violation(drivers: pd.DataFrame) -> pd.DataFrame:
    """Share the probability among the inputs that push toward the limit. With those that pull back, some pass 100%."""
    push = drivers.probability_share.clip(lower=0)
    return drivers.assign(probability_share=push / push.sum())


def _why(model: Model, drivers: pd.DataFrame | None, seen: Occurrences, limit: int, failure: int | None) -> str:
    if drivers is None:
        return ""
    elements = {one.cause: one.element for one in select_outages(model, "failing")} if seen.failures else {}
    parts = list[str]()
    for row in records(drivers[drivers.probability_share >= min(0.1, drivers.probability_share.max())].head(3)):
        if row.input in seen.failures:
            name = f"the outage of {elements.get(seen.failures[row.input], input_words(model, row.input))}"
        else:
            name = f"{seen.direction(row.input, limit, failure)} {input_words(model, row.input)}".strip()
        parts.append(f"{name} ({int(100 * row.probability_share + 1e-6)}%{' of the cause' * (not parts)})")
    return sentence(", then ".join(parts))


def _when(model: Model, rows: Ints) -> str:
    series = model.series
    if series is None or series.times is None or len(rows) < 2 * LEAST_SEEN:
        return ""
    times, parts = pd.DatetimeIndex(series.times), list[str]()
    month, hour = times.month.to_numpy() - 1, times.hour.to_numpy()
    if len(np.unique(month)) > 2:
        how, first, last = _stretch(np.bincount(month[rows], None, 12), np.bincount(month, None, 12))
        start, end = calendar.month_name[first + 1], calendar.month_name[last + 1]
        months = f"in {start}" if first == last else f"from {start} to {end}"
        parts.append(f"{how} {months}" if how else "all through the year")
    if len(np.unique(hour)) == 24:
        how, first, last = _stretch(np.bincount(hour[rows], None, 24), np.bincount(hour))
        parts.append(f"{how} between {first:02}:00 and {last + 1:02}:00{' UTC' * series.utc}" if how else "at any hour")
    return sentence("; ".join(parts)) if parts else ""


def _stretch(violated: Ints, rows: Ints) -> tuple[str, int, int]:
    """Find the shortest run of months or hours that holds most violations, or else a quarter that has the most.

    Return a word for which it is, or nothing if they are spread evenly, and the run's first and last place.
    """
    size, total = len(violated), violated.sum()
    before, rows_before = (np.append(0, np.cumsum(np.tile(counts, 2))) for counts in (violated, rows))
    runs = [(length, "mostly") for length in range(1, size // 2 + 1)] + [(size // 4, "most often")]
    for length, word in runs:
        held = before[length : length + size] - before[:size]
        first = int(held.argmax())
        even = total * (rows_before[first + length] - rows_before[first]) / rows.sum()
        if held[first] > max(_UNEVEN * even, even + 3 * np.sqrt(even), _MOSTLY * total * (word == "mostly")):
            return word, first, (first + length - 1) % size
    return "", 0, 0


def _severity(row: Any) -> str:
    excess, energy = row.expected_excess, row.excess_mwh_per_year
    if not has_excess(row):
        return ""
    unit = "% of the rating" if row.unit == "%" else f" {row.unit}"
    past = " past the limit" * bool(row.limit)
    text = f"{figure(excess, 2)}{unit}{past}, on average while it lasts"
    return sentence(text + (f"; {figure(energy, 2)} MWh a year{past}" if energy > 0 else ""))


def _sure(findings: Findings, row: Any) -> str:
    if not findings.has_errors:
        return "This method gives no error."
    if row.probability_error == 0:
        if assumptions := findings.result.assumptions:
            return (
                f"There is no sampling error, but the figures rest on {counted(len(assumptions), 'assumption')} above."
            )
        return "Exact for these inputs: there is no sampling error."
    errors = [f"{percent(row.probability_error / row.probability, 1)} of the hours"]
    if row.events_error > 0 and row.events_per_year > 0 and row.probability <= NEARLY_ALWAYS:
        errors.append(f"{percent(row.events_error / row.events_per_year, 1)} of the events")
    return sentence(f"{'in doubt: ' * findings.doubted(row)}the error is about {' and '.join(errors)}")
