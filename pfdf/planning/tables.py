"""What the planning tables have in common: how to tell them apart, and what they carry in ``attrs``."""

from typing import Any

import pandas as pd

from pfdf._words import counted
from pfdf.planning.conditions import Conditions

_TELLING_COLUMNS = {
    "events": {"output", "side", "start", "duration_h", "peak", "cut_short"},
    "any_violation": {"kind", "side", "limits", "probability", "longest_h"},
    "timed_limits": {"output", "allowed_minutes", "required_share", "breaches_per_year"},
    "contingencies": {"outage", "outcome", "added_hours_per_year", "risk_share"},
    "hosting_capacity": {"bus", "capacity_mw", "already_violated"},
    "uptake": {"share", "output", "chance", "reinforce_order"},
    "weather_years": {"year", "output", "mean_hours_per_year", "worst"},
    "compare_options": {"option", "saved_cost_per_year", "saved_mwh_per_year", "npv"},
}
MAKERS = (
    "events, any_violation, timed_limits, contingencies, hosting_capacity, uptake, weather_years or compare_options"
)


def maker_of(table: Any) -> str | None:
    """Return the name of the function that made a table, which may since have been filtered or sorted."""
    columns = set(table.columns) if isinstance(table, pd.DataFrame) else set()
    return next((name for name, telling in _TELLING_COLUMNS.items() if telling <= columns), None)


def labelled(table: pd.DataFrame, study_name: str, conditions: Conditions, notes: list[str]) -> pd.DataFrame:
    """Keep with a table what it rests on, and what its reader should know."""
    table.attrs = {"study_name": study_name, "years": conditions.years, "seed": conditions.seed}
    table.attrs |= {"basis": basis(conditions), "notes": tuple(dict.fromkeys(notes))}
    return table


def basis(conditions: Conditions) -> str:
    """Say which states were replayed."""
    if conditions.seed is None:
        return f"the {len(conditions):,} rows of the series" if len(conditions) > 1 else "the study's one state"
    if not conditions.timed:
        return f"{counted(len(conditions), 'sample')}, seed {conditions.seed}"
    return f"{conditions.years:.3g} simulated year{'s' * (conditions.years != 1)}, seed {conditions.seed}"
