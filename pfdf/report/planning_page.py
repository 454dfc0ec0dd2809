"""The parts of a report that show planning tables, beside a result or on a page of their own."""

from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pfdf._words import counted
from pfdf._workers import Workers
from pfdf.grid.outputs import UNSOLVED
from pfdf.operation.model import Model
from pfdf.planning.chronicle import Chronicle
from pfdf.planning.conditions import conditions_of
from pfdf.planning.replay import UNSOLVED as NO_SOLUTION
from pfdf.planning.replay import Replay
from pfdf.planning.tables import maker_of
from pfdf.planning.years import years_of, years_table
from pfdf.report.findings import Findings, TextTable
from pfdf.report.grid_map import capacity_picture
from pfdf.report.pictures import Picture, picture
from pfdf.report.planning_findings import summarise
from pfdf.report.planning_plots import natural_height, panel_count, plot_planning

if TYPE_CHECKING:
    from pfdf.study.study import Study

_OPEN_ROWS, _FOLDED_ROWS = 10, 500
# The replay that a report makes for itself is this share of the default one, so that the page takes seconds.
_EFFORT = 0.25
# It simulates each weather year so many times, if some inputs are random.
_REPEATS = 2
# A limit with fewer simulated spells than this has no statistics worth showing.
_LEAST_SPELLS = 10
_METHOD = "Each state was solved by the full AC flow. A figure after ± is one standard error of the sampling."


def replayed_tables(findings: Findings, study: "Study", threads: int | None = None) -> list[pd.DataFrame]:
    """Return the tables that one short replay gives, for the limits that a result holds."""
    model = study._model
    limits = [limit for limit in model.limits if limit.output in findings.result]
    if not len(findings.listed):
        return []
    conditions = conditions_of(model, None, 0, effort=_EFFORT)
    chronicle = Chronicle(study.name, Replay(model, limits), conditions, Workers(threads, progress=None))
    tables = [chronicle.any_violation()]
    if conditions.timed:
        tables += [_of_worst(chronicle.events(), findings.listed), chronicle.timed_limits()]
    tables[:0] = tables_by_year(study.name, replace(model, limits=tuple(limits)), threads)
    return [table for table in tables if len(table)]


def tables_by_year(name: str, model: Model, threads: int | None = None) -> list[pd.DataFrame]:
    """Return the table of the weather years, if the series hold several."""
    if len(years_of(model)[0]) < 2:
        return []
    return [years_table(name, model, 1, _REPEATS, 0, Workers(threads, progress=None))]


def _of_worst(spells: pd.DataFrame, ranked: pd.DataFrame) -> pd.DataFrame:
    """Keep the spells of the limits of most consequence, which slight and lasting violations would otherwise bury."""
    keys = list(zip(spells.output, spells.side, strict=True))
    seen = Counter(keys)
    least = 1 if spells.attrs["seed"] is None else _LEAST_SPELLS
    limits = zip(ranked.output.replace({UNSOLVED: NO_SOLUTION}), ranked.side, strict=True)
    worst = [key for key in limits if seen[key] >= least][:_OPEN_ROWS]
    kept = spells.loc[np.array([key in worst for key in keys], dtype=bool)]
    kept.attrs["ranking"] = worst
    if len(worst) < len(seen):
        kept.attrs["basis"] += (
            f", for the {counted(len(worst), 'limit')} of most consequence among those seen often enough"
        )
    return kept


def planning_part(table: pd.DataFrame, study: "Study | None", *, plotted: bool = True) -> dict[str, Any]:
    """Return what the template shows of one table."""
    summary = summarise(table)
    text, more = summary.table, len(summary.table.rows) - _OPEN_ROWS
    caption = f"The next {min(more, _FOLDED_ROWS):,}" + f" (a CSV export holds all {len(text.rows):,})" * (
        more > _FOLDED_ROWS
    )
    return {
        "id": maker_of(table),
        "summary": summary,
        "basis": f"From {table.attrs['basis']}." if "basis" in table.attrs else "",
        "open": TextTable(text.header, text.rows[:_OPEN_ROWS], text.words),
        "folded": TextTable(text.header, text.rows[_OPEN_ROWS : _OPEN_ROWS + _FOLDED_ROWS], text.words),
        "caption": caption,
        "picture": _picture(table, study, summary.title) if plotted and text.rows else None,
    }


def planning_page(table: pd.DataFrame, study: "Study | None") -> dict[str, Any]:
    """Return what the template shows of a table that has the page to itself."""
    part, flows = planning_part(table, study), table.attrs.get("power_flows")
    trust = [_METHOD, "No method corrects its inputs: the figures are as good as the assumptions above."]
    if table.attrs.get("screened"):
        trust.insert(1, "Rows that a checked fit puts far from every limit took no flow. --no-screen solves them all.")
    return {
        "kind": part["summary"].title,
        "run": part["basis"].rstrip(".") + (f"; {counted(flows, 'AC flow')}" if flows else ""),
        "planning": [part],
        "warnings": [],
        "facts": [("Year", "8,760 hours. A longer or shorter series is scaled to it.")],
        "trust": trust,
    }


def _picture(table: pd.DataFrame, study: "Study | None", title: str) -> Picture:
    if maker_of(table) == "hosting_capacity" and study is not None:
        return capacity_picture(study.network, table.bus.to_numpy(), table.capacity_mw.to_numpy())
    height = natural_height(table)
    return picture(
        lambda page: plot_planning(table, figure=page),
        10.5,
        height,
        title,
        phone_height=0.9 * height * panel_count(table),
    )
