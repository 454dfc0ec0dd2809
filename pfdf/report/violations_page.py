"""The content of the report on a result of `solve` or `simulate`."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from pfdf._estimate import figure
from pfdf._words import counted
from pfdf.grid.outputs import Limit
from pfdf.planning.tables import maker_of
from pfdf.report.assumptions import limits_fact
from pfdf.report.curves import CurvePanels
from pfdf.report.driver_bars import plot_drivers
from pfdf.report.findings import DOUBT_MARK, Findings, first_varying, records
from pfdf.report.grid_map import grid_picture, violation_probabilities
from pfdf.report.options_page import options_part, options_trust
from pfdf.report.pictures import Picture, picture
from pfdf.report.planning_page import planning_part, replayed_tables
from pfdf.report.problems import Problem, worst_problems
from pfdf.report.style import AMBER, RED
from pfdf.report.verification import Verification
from pfdf.report.wording import capitalised, has_excess, is_held, level, percent, span
from pfdf.results.result import Result
from pfdf.results.violations import TRUSTED_ERROR

if TYPE_CHECKING:
    from pfdf.study.study import Study

_ON_THE_FIRST_SCREEN = ("weather_years", "any_violation", "timed_limits")
_CURVES, _DRIVER_BARS = 3, 5
_OPEN_ROWS, _FOLDED_ROWS, _NEAREST_ROWS = 15, 500, 10

_METHODS = {
    "multilinear": "The curves come from convolving the inputs' distributions (after Zhu et al. 2018), or from a sample"
    " of exact AC flows where that does not apply. Further exact flows, chosen where a violation is likely, settle each"
    " limit and give its standard error.",
    "linear": "The AC flow is linearized once, at the mean, and the inputs' distributions are convolved (Zhu et al."
    " 2018). The tails, where the limits lie, are where this is least accurate.",
}
_ENUMERATION = "Every state of the inputs was solved by the full AC flow"
_ASSUMED = ". Some of the input was left out or approximated, as the lines marked Assumed say."
_SIMULATION = (
    "Every state was solved by the full AC flow, so the only error of the method is sampling noise. A figure after ±"
    " is one standard error."
)


def violations_page(
    result: Result, study: "Study | None", verification: Verification | None, tables: Sequence[pd.DataFrame] = ()
) -> dict[str, Any]:
    """Return what the template shows."""
    check = None if verification is None else verification.check
    findings = Findings(result)
    problems = worst_problems(findings, study)
    detailed = [one for one in problems if not is_held(one.row.margin_sd)][:_CURVES]
    shown = findings.violated if len(findings.violated) else findings.clear
    detailed = detailed or [Problem(row, []) for row in records(first_varying(shown, _CURVES))[:_CURVES]]
    options = next((one for one in tables if maker_of(one) == "compare_options"), None)
    tables = [one for one in tables if maker_of(one) != "compare_options"]
    own = replayed_tables(findings, study) if study is not None else []
    tables = [*(one for one in own if maker_of(one) not in map(maker_of, tables)), *tables]
    # Its few bars would only repeat the table of the system as a whole, and each plot takes time.
    planning = [planning_part(table, study, plotted=maker_of(table) != "any_violation") for table in tables]
    system = [part["summary"].headline for part in planning if part["id"] in _ON_THE_FIRST_SCREEN]
    details = [_detail(result, one, check) for one in detailed]
    risks = violation_probabilities(result.network, findings.table)
    return {
        "kind": "Voltage and branch limits" if options is None else "Options compared",
        "options": None if options is None else options_part(options),
        "run": findings.run(),
        "headline": findings.headline(),
        "system": [*system, *filter(None, [findings.remedy(), findings.losses()])],
        "worst": [(one, _colour(one.row)) for one in problems],
        "others": len(findings.violated) - sum(1 + len(one.others) for one in problems),
        "warnings": findings.warnings(),
        "verification": verification,
        "tables": _tables(findings),
        "grid": grid_picture(result.network, *risks),
        "planning": planning,
        "details_title": "The worst violations, one by one" if len(findings.violated) else "The nearest limits",
        "details": [one for one in details if one["panels"] or one["drivers"]],
        "facts": [limits_fact(result._limits), ("Year", "8,760 hours. Figures are long-run means, not forecasts.")],
        "notes": [note for table in (*tables, options) if table is not None for note in table.attrs.get("notes", ())],
        "trust": [*(() if options is None else options_trust(options)), *_trust(findings, study, check)],
    }


def _colour(row: Any) -> str:
    """Red is for lost load and for energy past a limit, and amber for the rest."""
    return RED if row.excess_mwh_per_year > 0 else AMBER


def _tables(findings: Findings) -> list[dict[str, Any]]:
    violated, parts = findings.listed, []
    if len(violated):
        parts.append(("", findings.limits(violated.head(_OPEN_ROWS)), False))
    if len(more := violated.iloc[_OPEN_ROWS : _OPEN_ROWS + _FOLDED_ROWS]):
        caption = f"The next {counted(len(more), 'limit')}"
        if left := len(violated) - _OPEN_ROWS - len(more):
            caption += f" (a CSV export also holds the {left:,} that are violated less)"
        parts.append((caption, findings.limits(more), True))
    if len(findings.clear):
        caption = f"{findings.rest()} The nearest of them" if len(violated) else "These limits come nearest."
        parts.append((caption, findings.nearest(findings.clear.head(_NEAREST_ROWS)), bool(len(violated))))
    return [{"caption": caption, "table": table, "folded": folded} for caption, table, folded in parts]


def _detail(result: Result, problem: Problem, check: Result | None) -> dict[str, Any]:
    row, drivers = problem.row, problem.drivers
    limit = Limit(row.output, row.side, row.limit)
    panels = CurvePanels(result, row.output, limit, check if check is not None and row.output in check else None)
    title = f"{capitalised(row.element)}: {level(row)}"

    def panel(quantity: str) -> Picture:
        return picture(lambda page: panels.draw(page.subplots(), quantity), 3.6, 2.8, f"{title}, {quantity}")

    return {
        "title": title,
        "panels": [panel(quantity) for quantity in panels.quantities if _resolves(result, row)],
        "drivers": None if drivers is None else _driver_picture(drivers),
    }


def _resolves(result: Result, row: Any) -> bool:
    """Tell whether a curve reaches the mean depth of a violation. One from a sample may end short of a rare one."""
    if not has_excess(row):
        return True
    depth = 0.9 * row.expected_excess * (1 if row.side == "above" else -1)
    return bool(result[row.output].probability(**{row.side: row.limit + depth}) > 0)


def _driver_picture(drivers: pd.DataFrame) -> Picture | None:
    """Return the bars, unless one input is all that matters."""
    if (drivers[["probability_share", "frequency_share"]].abs().max(axis="columns") > 0.01).sum() < 2:
        return None
    height = 0.9 + 0.33 * min(len(drivers), _DRIVER_BARS + 1)
    words = "Each input's share of the violation"
    return picture(lambda page: plot_drivers(drivers, top=_DRIVER_BARS, figure=page), 4.4, height, words)


def _trust(findings: Findings, study: "Study | None", check: Result | None) -> Iterator[str]:
    yield from _accuracy(findings)
    yield from findings.gaps()
    yield from findings.scope()
    for one in study._model.inputs if study else ():
        if hours := getattr(one, "cycle_h", None):
            yield f"The measured series cover {span(hours, 4)}. Conditions that they do not hold count as impossible."
    if findings.simulated and study is not None and len(findings.violated):
        yield "Drivers come from flows of their own, not from the simulation."
    if check is None and not findings.simulated:
        yield "These figures have not been checked by simulation. pfdf run --verify does that."
    yield "No method corrects its inputs: the figures are as good as the assumptions above."


def _accuracy(findings: Findings) -> Iterator[str]:
    method, violated, floor = findings.result.method, findings.violated, findings.floor
    if findings.exhaustive:
        yield _ENUMERATION + (_ASSUMED if findings.result.assumptions else ", with no approximation.")
        return
    yield _METHODS.get(method, _SIMULATION)
    if findings.has_errors and len(violated):
        sure = int(violated.trusted.sum())
        others = f" The others are marked {DOUBT_MARK}." if sure < len(violated) else ""
        yield (
            f"For {sure:,} of {counted(len(violated), 'violated limit')}, the figures should be off by less than"
            f" {percent(TRUSTED_ERROR)}, or by less than a second a year.{others}"
        )
    if floor and not findings.simulated:
        yield f"Probabilities under {figure(floor, 1)} lie below the numerical floor, and are not found."
