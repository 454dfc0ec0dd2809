"""Turn the tally of a run into the tables of its result."""

from typing import Any

import numpy as np
import pandas as pd

from pfdf._types import HOURS_PER_YEAR, Floats, Ints
from pfdf.cascading.scenario import Scenario
from pfdf.cascading.tally import CONDITIONS, HOURS, Tally, cascade_rows

CAUSES = ("cascade", "shortage", "outage")


def summarise(scenario: Scenario, tally: Tally) -> dict[str, Any]:
    """Return the estimates and tables of a `CascadeResult`, by field."""
    annual = np.concatenate(tally.annual)
    losses = {"eens": annual.sum(axis=1), **dict(zip(CAUSES, annual.T, strict=True))}
    cascades, events = _cascades_and_events(scenario, np.concatenate(tally.cascades), np.concatenate(tally.events))
    trips = events.loc[events["event"] == "trip", "branch"].value_counts()
    return {
        **{f"{name}_mwh": float(values.mean()) for name, values in losses.items()},
        **{f"{name}_standard_error_mwh": _standard_error(values) for name, values in losses.items()},
        "annual": pd.DataFrame(
            {"year": np.arange(1, len(annual) + 1), "ens_mwh": losses["eens"]}
            | {f"{cause}_mwh": losses[cause] for cause in CAUSES}
        ),
        "edns_by_hour": _by_hour(tally),
        "edns_by_load": _by_load(scenario, tally),
        "branches": _branches(scenario, tally, trips),
        "cascades": cascades,
        "events": events,
        **_hours(tally),
    }


def _hours(tally: Tally) -> dict[str, Any]:
    """Return the hours with loss, those in which cascades start, and the percentiles of all hours."""
    hours, sampled = pd.DataFrame(np.concatenate(tally.loss_hours)), np.concatenate(tally.conditions)
    hours["year"] += 1
    starts = hours.pop("starts")
    lossy = hours[hours["dns_mw"] > 0].reset_index(drop=True)
    percentiles = {name: np.percentile(sampled[:, k], range(101)) for k, name in enumerate(CONDITIONS) if len(sampled)}
    return {
        "loss_hours": lossy,
        "worst_hour": _worst_hour(lossy, sampled, tally.unrecorded_years + 1),
        "_start_hours": hours[starts].reset_index(drop=True),
        "_percentiles": pd.DataFrame(percentiles, dtype=float),
        "_recorded_years": tally.recorded_years,
    }


def _worst_hour(lossy: pd.DataFrame, sampled: np.ndarray, first_year: int) -> pd.DataFrame:
    """Follow the hour of the largest loss through the sampled years."""
    years = pd.RangeIndex(first_year, first_year + len(sampled), name="year")
    lossy = lossy[lossy["year"].isin(years)]
    if lossy.empty:
        return lossy
    hour = int(lossy["hour"].iloc[lossy["dns_mw"].argmax()])
    table = lossy[lossy["hour"] == hour].set_index("year").reindex(years, fill_value=0).assign(hour=hour)
    table[list(CONDITIONS)] = sampled[:, :, hour].astype(float)
    return table.reset_index()


def trace_table(rows: Floats) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=["time_h", "flow_mw", "temperature_c", "ambient_c", "wind_m_s", "in_service"])
    return table.astype({"in_service": bool})


def _standard_error(values: Floats) -> float:
    # Taking off the first year makes equal years give exactly 0.
    return float((values - values[0]).std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else np.nan


def _by_hour(tally: Tally) -> pd.DataFrame:
    load, *lost = tally.by_hour / tally.years
    return pd.DataFrame({"hour": np.arange(HOURS), "load_mw": load, "edns_mw": sum(lost), "cascade_mw": lost[0]})


def _by_load(scenario: Scenario, tally: Tally) -> pd.DataFrame:
    bands = np.flatnonzero(tally.by_load[0])
    hours, *lost = tally.by_load[:, bands]
    return pd.DataFrame(
        {
            "load_mw": (bands + 0.5) * scenario.load_band_mw,
            "hours_per_year": hours / tally.years,
            "edns_mw": sum(lost) / hours,
            "cascade_mw": lost[0] / hours,
        }
    )


def _branches(scenario: Scenario, tally: Tally, trips: "pd.Series[int]") -> pd.DataFrame:
    branches, heat = scenario.model.network.branches, scenario.heat
    tripped_h, failed_h, overloaded_h = tally.by_branch / tally.years
    return pd.DataFrame(
        {
            "branch": branches.label,
            "from_bus": branches.from_bus,
            "to_bus": branches.to_bus,
            "rating_mva": _finite(heat.rating_mw),
            "trip_temperature_c": _finite(heat.trip_temperature_c),
            "peak_temperature_c": np.where(np.isfinite(heat.rating_mw), tally.hottest_c, np.nan),
            "overload_h_per_year": overloaded_h,
            "trips_per_year": trips.reindex(branches.label, fill_value=0).to_numpy() / tally.years,
            "unavailability": tripped_h / HOURS_PER_YEAR,
            "outage_unavailability": failed_h / HOURS_PER_YEAR,
        }
    )


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


def _cascades_and_events(
    scenario: Scenario, cascades: np.ndarray, events: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    labels = np.array(scenario.model.network.branches.label, dtype=object)[events["branch"]]
    owner = cascade_rows(cascades, events)
    trips = np.bincount(owner[events["trip"]], minlength=len(cascades))
    table = {
        "cascade": np.arange(1, len(cascades) + 1),
        "year": cascades["year"] + 1,
        "start_h": cascades["start_h"],
        "duration_h": cascades["duration_h"],
        "trips": trips,
        "order": pd.Series(_orders(labels[events["trip"]].tolist(), trips), dtype=str),
        **{name: cascades[name] for name in ("islands", "peak_shed_mw", "energy_mwh")},
    }
    log = {
        "cascade": owner + 1,
        "year": events["year"] + 1,
        "time_h": events["time_h"],
        "event": pd.Series(np.array(["reconnect", "trip"], dtype=object)[events["trip"].astype(np.intp)], dtype=str),
        "branch": pd.Series(labels, dtype=str),
        "islands": events["islands"],
        "shed_mw": events["shed_mw"],
    }
    return pd.DataFrame(table), pd.DataFrame(log)


def _orders(tripped: list[str], counts: Ints) -> list[str]:
    ends = np.cumsum(counts).tolist()
    return [", ".join(tripped[end - count : end]) for end, count in zip(ends, counts.tolist(), strict=True)]
