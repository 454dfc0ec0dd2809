"""The content of the report on a result of `solve` or `simulate`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from pfdf._words import counted
from pfdf.errors import PfdfError
from pfdf.grid.outputs import Limit
from pfdf.report.assumptions import limits_fact
from pfdf.report.curves import CurvePanels
from pfdf.report.driver_bars import plot_drivers
from pfdf.report.findings import DOUBT_MARK, Findings, first_varying, leading, records
from pfdf.report.grid_map import grid_picture, risk_colour, violation_probabilities
from pfdf.report.pictures import Picture, picture
from pfdf.report.verification import Verification
from pfdf.report.wording import capitalised, condition, extent, figure, level, percent, sentence, span
from pfdf.results.result import Result
from pfdf.results.violations import TRUSTED_ERROR

if TYPE_CHECKING:
    from pfdf.inputs.study import Study

_STATEMENTS, _CURVES, _DRIVERS, _DRIVER_BARS = 5, 5, 3, 5
_OPEN_ROWS, _FOLDED_ROWS, _NEAREST_ROWS = 15, 500, 10

_METHODS = {
    "multilinear": "The figures are computed, not sampled: the inputs' states are split into regions, the AC flow is"
    " solved in each, and the inputs' distributions are convolved (after Zhu et al. 2018). Exact AC flows in the"
    " tails then estimate the error.",
    "linear": "The AC flow is linearized once, at the mean, and the inputs' distributions are convolved (Zhu et al."
    " 2018). The tails, where the limits lie, are where this is least accurate.",
}
_ENUMERATION = "The inputs have so few states that each was solved by the full AC flow, with no approximation."
_SIMULATION = (
    "Every state was solved by the full AC flow, so the only error of the method is sampling noise. A figure after ±"
    " is one standard error."
)


def violations_page(result: Result, study: "Study | None", verification: Verification | None) -> dict[str, Any]:
    """Return what the template shows."""
    check = None if verification is None else verification.check
    findings = Findings(result)
    shown = findings.violated if len(findings.violated) else findings.clear
    rows = records(first_varying(shown, _CURVES))
    risks = violation_probabilities(result.network, findings.table)
    return {
        "kind": "Voltage and branch limits",
        "run": findings.run(),
        "headline": findings.headline(),
        "worst": [_statement(findings, row) for row in records(leading(findings.violated, _STATEMENTS))],
        "warnings": findings.warnings(),
        "verification": verification,
        "tables": _tables(findings),
        "grid": grid_picture(result.network, *risks),
        "details_title": "The worst violations, one by one" if len(findings.violated) else "The nearest limits",
        "details": [_detail(result, row, study if k < _DRIVERS else None, check) for k, row in enumerate(rows)],
        "facts": [limits_fact(result._limits), ("Year", "8,760 hours. Figures are long-run means, not forecasts.")],
        "trust": list(_trust(findings, study, check)),
    }


def _statement(findings: Findings, row: Any) -> dict[str, Any]:
    return {
        "condition": capitalised(condition(row)),
        "extent": extent(row),
        "colour": risk_colour(row.probability),
        "doubted": findings.doubted(row),
    }


def _tables(findings: Findings) -> list[dict[str, Any]]:
    violated, parts = findings.violated, []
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


def _detail(result: Result, row: Any, study: "Study | None", check: Result | None) -> dict[str, Any]:
    limit = Limit(row.output, row.side, row.limit)
    panels = CurvePanels(result, row.output, limit, check if check is not None and row.output in check else None)
    title = f"{capitalised(row.element)}: {row.output} {level(row)}"

    def panel(quantity: str) -> Picture:
        return picture(lambda page: panels.draw(page.subplots(), quantity), 3.6, 2.8, f"{title}, {quantity}")

    drivers = _drivers(study, limit) if study is not None and 0 < row.probability < 1 - 1e-9 else None
    return {
        "title": title,
        "panels": [panel(quantity) for quantity in panels.quantities],
        "driver_text": "" if drivers is None else _driver_text(drivers),
        "drivers": None if drivers is None else _driver_picture(drivers),
    }


def _driver_picture(drivers: pd.DataFrame) -> Picture | None:
    """Return the bars, unless one input is all that matters."""
    if (drivers[["probability_share", "frequency_share"]].abs().max(axis="columns") > 0.01).sum() < 2:
        return None
    height = 0.9 + 0.33 * min(len(drivers), _DRIVER_BARS + 1)
    words = "Each input's share of the violation"
    return picture(
        lambda page: plot_drivers(drivers, top=_DRIVER_BARS, figure=page), 5.8, height, words, phone_height=height
    )


def _drivers(study: "Study", limit: Limit) -> pd.DataFrame | None:
    """Return the drivers, where the analytic method finds any: a simulation may see what it cannot."""
    from pfdf.analytic.drivers import drivers

    if len(study._model.inputs) < 2:
        return None
    try:
        table = drivers(study, limit.output, **{limit.side: limit.threshold})
    except PfdfError:
        return None
    return table if (table.probability_share > 0).any() else None


def _driver_text(drivers: pd.DataFrame) -> str:
    first = records(drivers.nlargest(1, "probability_share"))[0]
    text = f"The main driver is {first.input}, with {percent(first.probability_share)} of the probability"
    if drivers.frequency_share.notna().any():
        starter = records(drivers.nlargest(1, "frequency_share"))[0]
        who = " and" if starter.input == first.input else f"; {starter.input} starts"
        text += f"{who} {percent(starter.frequency_share)} of the events"
    return sentence(text)


def _trust(findings: Findings, study: "Study | None", check: Result | None) -> Iterator[str]:
    yield from _accuracy(findings)
    yield from findings.gaps()
    yield from findings.scope()
    for one in study._model.inputs if study else ():
        if hours := getattr(one, "cycle_h", None):
            yield f"The measured series cover {span(hours, 4)}. Conditions that they do not hold count as impossible."
    if findings.simulated and study is not None and len(findings.violated):
        yield "Drivers come from the analytic method, not from the simulation."
    if check is None and not findings.simulated:
        yield "These figures have not been checked by simulation. pfdf run --verify does that."
    yield "No method corrects its inputs: the figures are as good as the assumptions above."


def _accuracy(findings: Findings) -> Iterator[str]:
    method, violated, floor = findings.result.method, findings.violated, findings.floor
    if method == "multilinear" and len(findings.table) and floor == 0:
        yield _ENUMERATION
        return
    yield _METHODS.get(method, _SIMULATION)
    if findings.has_errors and len(violated):
        sure = int(violated.trusted.sum())
        others = f" The others are marked {DOUBT_MARK}." if sure < len(violated) else ""
        yield (
            f"For {sure:,} of {counted(len(violated), 'violated limit')}, the estimated error is under"
            f" {percent(TRUSTED_ERROR)} of the probability, or under a second a year.{others}"
        )
    if floor and not findings.simulated:
        yield f"Probabilities under {figure(floor, 1)} lie below the numerical floor, and count as none."
