"""What a result says, as sentences and tables of text. The command line prints them and the report sets them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pfdf._estimate import figure, with_error
from pfdf._types import HOURS_PER_YEAR
from pfdf._words import counted
from pfdf.grid.outputs import LOST, UNSOLVED
from pfdf.report.names import output_words
from pfdf.report.ranking import MINUTE_A_YEAR, by_consequence
from pfdf.report.wording import (
    NEARLY_ALWAYS,
    condition,
    digits_of,
    extent,
    has_excess,
    how_often,
    is_held,
    level,
    percent,
    sentence,
    span,
    violation,
    with_unit,
)
from pfdf.results.result import LINEAR_CAVEAT, Result
from pfdf.results.violations import TRUSTED_ERROR

METHODS = {
    "multilinear": "the multilinear method",
    "linear": "the linear method",
    "sequential": "sequential simulation",
    "mc": "Monte Carlo sampling",
    "lhs": "Latin hypercube sampling",
}
_ANALYTIC = ("multilinear", "linear")
DOUBT_MARK = "?"
_REACH = 1e-4
# A simulation that saw no event states the error of which this multiple is its 95% bound.
_STANDARD_ERRORS_95 = 1.95996
_WORTH_A_PLACE = 1e-6
_HOW_MUCH = {
    True: ("for an hour a year or more", "but for less than an hour a year"),
    False: ("with a probability of 0.01% or more", "but with a probability under 0.01%"),
}


@dataclass(frozen=True)
class TextTable:
    """Cells ready to show. The first ``words`` columns hold words, and the rest figures."""

    header: list[str]
    rows: list[list[str]]
    words: int = 1
    doubted: list[bool] = field(default_factory=list)


def records(table: pd.DataFrame) -> list[Any]:
    """Return a table's rows, with its columns as attributes."""
    return list(table.itertuples())


def leading(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    """Return the first rows, and the worst of any other kind, lest many high voltages hide the one overload."""
    kinds = pd.Series([(row.output.partition(":")[0], row.side) for row in records(rows)], rows.index, dtype=object)
    return rows[(np.arange(len(rows)) < most) | (~kinds.duplicated() & (rows.probability >= _WORTH_A_PLACE))]


def first_varying(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    """Return the leading rows whose outputs vary, if any do: a held value has no curve to draw or to check."""
    varying = rows[~is_held(rows.margin_sd)]
    return leading(varying if len(varying) else rows, most)


class Findings:
    """The violations of one result, and the doubts about them.

    ``table`` has a row for each limit, and is cut into ``violated`` and ``clear``. ``listed`` is ``violated`` with the
    row for the states that have no solution. Both are in order of consequence.
    """

    def __init__(self, result: Result) -> None:
        self.result = result
        every = result.violations()
        self.listed = by_consequence(every[every.probability > 0])
        self.table = every[every.output != UNSOLVED].reset_index(drop=True)
        self.violated = by_consequence(self.table[self.table.probability > 0])
        self.clear = self.table[self.table.probability == 0]
        self.simulated = result.method not in _ANALYTIC
        self.timed = bool(self.table.events_per_year.notna().any())
        self.has_errors = bool(self.table.probability_error.notna().any())

    @property
    def exhaustive(self) -> bool:
        """Whether every state of the inputs was solved, so that what was not found does not happen."""
        if self.simulated:
            return bool(len(self.table) and (self.table.probability_error == 0).all())
        curves = self.result.settings.get("curves")
        # A result saved by version 0.1 does not say how its curves came, but has no floor if they are exact.
        unstated = curves is None and self.result.method == "multilinear" and len(self.table) > 0
        return curves == "exact" or (unstated and self.floor == 0)

    @property
    def floor(self) -> float:
        """The smallest probability that the curves of the worst and nearest limits resolve."""
        return max((self.result[name].floor for name in self.table.output.head(200)), default=0.0)

    def run(self) -> str:
        """Say what was solved and how."""
        result, network = self.result, self.result.network
        sizes = f"{counted(len(network.buses), 'bus', 'buses')}, {counted(len(network.branches), 'branch', 'branches')}"
        method = METHODS.get(result.method, result.method)
        return f"{sizes}; {method}, {counted(result.power_flows, 'AC flow')}"

    def headline(self) -> str:
        """Say how many limits are violated. If none is, say whether some states have no solution."""
        if len(self.listed) and not len(self.violated):
            return f"{self._count()} {self.statement(records(self.listed)[0])}"
        return self._count()

    def _count(self) -> str:
        limits, violated = len(self.table), len(self.violated)
        if not limits:
            return "There is no limit to check: none of the solved outputs has a voltage band or a rating."
        if not violated:
            where = " where the AC flow solves" * bool(self.result.unsolved_probability)
            if self.exhaustive:
                return f"No limit is violated{where} ({limits:,} checked, in every state)."
            return f"No violation was found{where} ({counted(limits, 'limit')} checked){self._largest_bound()}."
        often = int((self.violated.probability >= (1 / HOURS_PER_YEAR if self.timed else 1e-4)).sum())
        text = (
            f"{often or violated:,} of {counted(limits, 'limit')} "
            f"{'is' if (often or violated) == 1 else 'are'} violated"
        )
        often_words, seldom_words = _HOW_MUCH[self.timed]
        if not often:
            return f"{text}, {seldom_words}."
        return f"{text} {often_words}" + (f", and {violated - often:,} more rarely." if violated > often else ".")

    def statement(self, row: Any) -> str:
        """Put one row of the table into a sentence."""
        return sentence(f"{condition(row)} {extent(row)}")

    def doubted(self, row: Any) -> bool:
        """Whether a row is marked. A method with no error figure has one caveat in place of a mark on every row."""
        unseen = self.simulated and row.probability == 0
        return self.has_errors and not row.trusted and not unseen

    def limits(self, rows: pd.DataFrame) -> TextTable:
        """Tabulate rows of the table."""
        header = ["Output", "Element", "Limit", "Probability", "Hours/year"]
        header += ["Events/year", "Duration h"] if self.timed else []
        listed = records(rows)
        cells = [[self._name(row), row.element, violation(row), *self._figures(row)][: len(header)] for row in listed]
        for row, own in zip(listed, cells, strict=True):
            own.insert(3, f"by {with_unit(figure(row.expected_excess, 2), row.unit)}" if has_excess(row) else "")
        return TextTable([*header[:3], "Mean excess", *header[3:]], cells, 4, [self.doubted(row) for row in listed])

    def _name(self, row: Any) -> str:
        return output_words(self.result.network, row.output)

    def rare(self, rows: pd.DataFrame) -> str:
        """Sum up rows that are each violated for under a minute a year."""
        size = "for under a minute a year" if self.timed else f"with a probability under {figure(MINUTE_A_YEAR, 1)}"
        return f"{counted(len(rows), 'more limit')}: each violated {size}"

    def nearest(self, rows: pd.DataFrame) -> TextTable:
        """Tabulate limits that are not violated, with how near they come."""
        listed = records(rows)
        cells = [
            [
                self._name(row),
                row.element,
                level(row),
                self._none(row),
                figure(row.mean, 4),
                self._reach(row),
                _margin(row.margin_sd),
            ]
            for row in listed
        ]
        header = ["Output", "Element", "Limit", "Probability", "Mean", f"Worst {percent(_REACH, 1)}", "Margin in sd"]
        return TextTable(header, cells, 3, [self.doubted(row) for row in listed])

    def outputs(self, names: list[str]) -> TextTable:
        """Tabulate the mean, spread and extreme quantiles of outputs."""
        cells = [
            [curve.name, curve.unit, *(figure(x, 4) for x in (curve.mean, curve.std, *curve.quantile([0.01, 0.99])))]
            for curve in map(self.result.__getitem__, names)
        ]
        return TextTable(["Output", "Unit", "Mean", "Std", "1% quantile", "99% quantile"], cells, 2)

    def rest(self) -> str:
        """Say what is known of the limits that are not violated."""
        others = counted(len(self.clear), "other limit")
        return (
            f"{others}: violated in no state." if self.exhaustive else f"{others}: none found{self._largest_bound()}."
        )

    def _bound(self, row: Any) -> float:
        """Return the probability that a violation which was not found may have. NaN if the method has no bound."""
        if not row.probability_error > 0:
            return math.nan
        return float(_STANDARD_ERRORS_95 * row.probability_error if self.simulated else row.probability_error)

    def _largest_bound(self) -> str:
        bounds = np.array([self._bound(row) for row in records(self.clear)])
        if not len(bounds) or np.isnan(bounds).any():
            return ", which does not rule out rarer events"
        return f"; each has a probability under {_rounded_up(bounds.max())}"

    def losses(self) -> str:
        """Say what energy the branches lose. Empty if the result does not hold that."""
        if "losses:system" not in self.result or (self.remedy() and not self.result["losses:system"].mean):
            return ""
        curve = self.result["losses:system"]
        energy, where = (
            figure(curve.mean * HOURS_PER_YEAR, 3),
            " where the AC flow solves" * bool(self.result.unsolved_probability),
        )
        return f"The branches lose {figure(curve.mean, 3)} MW on average{where}, or {energy} MWh a year."

    def remedy(self) -> str:
        """Say what the remedy does and costs in a year. Empty if the result does not hold its cost."""
        if "cost:system" not in self.result:
            return ""
        words = {"cost": "costs {}", "redispatch": "raises units by {} MWh", "curtailed": "curtails {} MWh"}
        curves = {text: self.result.get(f"{kind}:system") for kind, text in (words | {"shed": "sheds {} MWh"}).items()}
        parts = [
            text.format(with_error(curve.mean * HOURS_PER_YEAR, curve.mean_error * HOURS_PER_YEAR))
            for text, curve in curves.items()
            if curve is not None
        ]
        return f"The figures are those after the remedy. In a year it {'; '.join(parts)}."

    def warnings(self) -> list[str]:
        """List what a reader must know before using any figure."""
        return [*self.gaps(), *self._doubts()]

    def gaps(self) -> list[str]:
        """Say if the run is unfinished, or some states have no AC solution."""
        partial = "Partial result: the run was interrupted, and the figures cover only what was simulated."
        return [partial] * self.result.partial + ([_unsolved(self.result)] if self.result.unsolved_probability else [])

    def _doubts(self) -> Iterator[str]:
        if self.result.method == "linear":
            yield LINEAR_CAVEAT
        cure = "simulate for longer" if self.simulated else "raise the effort, or check by simulation"
        if marked := sum(map(self.doubted, records(self.listed))):
            rows = f"{counted(marked, 'limit')} marked {DOUBT_MARK}"
            yield f"{rows} may be off by more than {percent(TRUSTED_ERROR)}: {cure}."
        if errors := [row.probability_error for row in records(self.clear) if self.doubted(row)]:
            rows = f"{counted(len(errors), 'limit')} with no violation found, also marked {DOUBT_MARK},"
            yield f"{rows} may yet be violated with a probability of up to {figure(max(errors), 1)}."

    def scope(self) -> list[str]:
        """List what the figures leave out."""
        result, lines = self.result, []
        if result.omitted_probability > 0:
            lines.append(
                f"Outage states of total probability {figure(result.omitted_probability, 2)} were left out,"
                " so no probability is off by more than that on their account."
            )
        # A row of the table says this more precisely.
        if result.load_lost_mw > 0 and LOST not in self.violated.output.to_numpy():
            lines.append(
                f"Load lost in islands that are dead or short: {figure(result.load_lost_mw, 2)} MW on average."
            )
        if len(self.table) and not self.timed:
            lines.append(sentence(f"no events or durations: {self.result[self.table.output[0]]._why_timeless}"))
        if not any(limit.output.startswith("vm:") for limit in result._limits):
            lines.append("No bus has a voltage band, so voltages were not checked. [[limit]] in the study sets one.")
        if not any(limit.output.startswith("loading:") for limit in result._limits):
            lines.append("No branch has a rating, so overloads were not checked. [[limit]] in the study sets ratings.")
        if unsolved := len(result._limits) - len(self.table):
            lines.append(f"Not checked, since their outputs were not asked for: {counted(unsolved, 'limit')}.")
        return lines

    def _figures(self, row: Any) -> list[str]:
        if row.probability == 0:
            return [self._none(row), "-", "-", "-"]
        digits = digits_of(row)
        probability = figure(row.probability, digits)
        if row.probability > NEARLY_ALWAYS:
            stay = "always" if math.isinf(row.duration_h) else "nearly always"
            return [probability, figure(row.hours_per_year, digits), "-", stay]
        return [
            with_error(row.probability, row.probability_error) if self.simulated else probability,
            figure(row.hours_per_year, digits),
            "-" if math.isnan(row.duration_h) else figure(row.events_per_year, digits),
            "always" if math.isinf(row.duration_h) else figure(row.duration_h, 2),
        ]

    def _none(self, row: Any) -> str:
        if self.exhaustive:
            return "0"
        bound = self._bound(row)
        return "none found" if math.isnan(bound) else f"none found, <{_rounded_up(bound)}"

    def _reach(self, row: Any) -> str:
        reach = self.result[row.output].quantile(_REACH if row.side == "below" else 1 - _REACH)
        # What is rarer still can carry the mean past this level, which is then no worst case.
        passed = reach > row.mean if row.side == "below" else reach < row.mean
        return "-" if passed and figure(reach, 4) != figure(row.mean, 4) else figure(reach, 4)


def _rounded_up(bound: float) -> str:
    """Write a bound to one digit, so that it still holds."""
    step = 10.0 ** math.floor(math.log10(bound))
    return figure(math.ceil(bound / step - 1e-9) * step, 1)


def _margin(deviations: float) -> str:
    return "held" if is_held(deviations) else figure(deviations, 2)


def _unsolved(result: Result) -> str:
    probability, frequency = result.unsolved_probability, result.unsolved_frequency
    text = f"The AC flow has no solution with probability {figure(probability, 2)}"
    if frequency:
        text += f" ({span(probability * HOURS_PER_YEAR)} a year, entered {how_often(frequency * HOURS_PER_YEAR)})"
    return f"{text}. Those states, which may be voltage collapse, come on top of every figure here."
