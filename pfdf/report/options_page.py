"""What the report shows of a table of `compare_options`. It leads the page."""

from typing import Any

import pandas as pd

from pfdf.report import options_findings as findings
from pfdf.report.findings import records
from pfdf.report.options_plots import draw_options, options_height
from pfdf.report.pictures import picture
from pfdf.report.planning_page import planning_part, tables_by_year
from pfdf.study.study import Study

_SAMPLED = (
    "With the same states, a saving is more precise than the difference of two separate studies. A rare state that was "
    "never drawn is not in the errors."
)
_TRUST = [
    "The operator acts at once: there are no ramps, start-up times or cascades.",
    "No method corrects its inputs: the figures are as good as the prices and the assumptions above.",
]


def options_part(table: pd.DataFrame) -> dict[str, Any]:
    """Return what the template shows of the options."""
    height, failures = options_height(table), findings.failures_table(table)
    alt = "What each option saves and costs in a year"
    return {
        "headline": findings.headline(table),
        "context": findings.context(table),
        "picture": picture(lambda page: draw_options(page, table), 10.5, height, alt, phone_height=height + 0.2),
        "worth": findings.worth_table(table),
        "legend": findings.legend(table),
        "described": [(row.option, row.description) for row in records(findings.ranked(table)) if row.description],
        "warnings": table.attrs.get("warnings", ()),
        "savings": findings.savings_table(table),
        "failures": failures,
        "failures_legend": findings.failures_legend(table) if failures.rows else "",
    }


def options_page(table: pd.DataFrame, study: Study | None) -> dict[str, Any]:
    """Return what the template shows of options that have the page to themselves."""
    by_year = tables_by_year(study.name, study._model) if study else []
    return {
        "kind": "Options compared",
        "run": "",
        "options": options_part(table),
        "planning": [planning_part(one, study) for one in by_year],
        "warnings": [],
        "facts": [("Year", "8,760 hours. Figures are long-run means, not forecasts.")],
        "trust": [*options_trust(table), *_TRUST],
    }


def options_trust(table: pd.DataFrame) -> list[str]:
    basis = [f"The options' figures come from {table.attrs['basis']}."] if "basis" in table.attrs else []
    return basis + [_SAMPLED] * (table.attrs.get("seed") is not None)
