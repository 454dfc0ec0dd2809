"""The hours with loss, split into quadrants of load and loss (Sansavini et al. 2014, Table IV and Figures 11 to 16)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfdf._types import HOURS_PER_YEAR, Floats, Ints
from pfdf.errors import PfdfError

CAUSES = ("ambient_c", "wind_m_s", "infeed_mw")
QUADRANTS = {
    1: "low load, large loss",
    2: "low load, small loss",
    3: "high load, small loss",
    4: "high load, large loss",
}
_PERCENTILES = {"p5": 5, "median": 50, "p95": 95}


class Record(NamedTuple):
    """What a run kept of the hours of some years. The tables are those of a `CascadeResult`."""

    study_name: str
    years: int
    loss_hours: pd.DataFrame
    start_hours: pd.DataFrame
    percentiles: pd.DataFrame
    edns_by_hour: pd.DataFrame


@dataclass(frozen=True)
class Quadrants:
    """A total load, and the losses that count as large at or under it, and over it."""

    load_mw: float
    dns_mw: tuple[float, float]

    @classmethod
    def of(cls, record: Record, load_mw: Any, dns_mw: Any) -> "Quadrants":
        """Check the caller's bounds. The defaults halve the hours by load, and then each side's energy by loss."""
        if not record.years:
            raise PfdfError(
                f"{record.study_name}: an earlier pfdf simulated these years and kept no hours; run it again"
            )
        loads, losses = (record.loss_hours[name].to_numpy() for name in ("load_mw", "dns_mw"))
        if load_mw is None:
            load_mw = np.median(loads) if len(loads) else record.edns_by_hour["load_mw"].median()
        (load_mw,) = _bounds("load_mw", load_mw, 1, "a number")
        if dns_mw is None:
            dns_mw = _halving_energy(losses[loads <= load_mw]), _halving_energy(losses[loads > load_mw])
        low, high = _bounds("dns_mw", dns_mw, 2, "a number, or one for low load and one for high load,")
        return cls(load_mw, (low, high))

    def numbers(self, hours: pd.DataFrame) -> Ints:
        """Return the quadrant of each hour with loss, as the paper numbers them."""
        high = hours["load_mw"].to_numpy() > self.load_mw
        large = hours["dns_mw"].to_numpy() > np.where(high, self.dns_mw[1], self.dns_mw[0])
        return np.where(high, 3 + large, 2 - large)


def causes_table(record: Record, quadrants: Quadrants) -> pd.DataFrame:
    """Return a row for each quadrant, one for the hours in which cascades start, and one for all hours."""
    hours, years, rows = record.loss_hours, record.years, {}
    numbers = quadrants.numbers(hours)
    for number in QUADRANTS:
        inside, high = hours[numbers == number], number > 2
        loads = (quadrants.load_mw, np.inf) if high else (0.0, quadrants.load_mw)
        losses = (quadrants.dns_mw[high], np.inf) if number in (1, 4) else (0.0, quadrants.dns_mw[high])
        rows[str(number)] = [*loads, *losses, len(inside) / years, *_energies(inside, years), *_spread(inside)]
    starts = record.start_hours
    rows["cascade starts"] = [0, np.inf, 0, np.inf, len(starts) / years, *_energies(starts, years), *_spread(starts)]
    rows["all hours"] = [0, np.inf, 0, np.inf, HOURS_PER_YEAR, *_energies(hours, years), *_spread(record.percentiles)]
    columns = ["load_from_mw", "load_to_mw", "dns_from_mw", "dns_to_mw", "hours_per_year", "ens_mwh", "cascade_mwh"]
    columns += [f"{name}_{cause}" for cause in CAUSES for name in _PERCENTILES]
    return pd.DataFrame.from_dict(rows, orient="index", columns=pd.Index(columns), dtype=float).rename_axis("quadrant")


def _energies(hours: pd.DataFrame, years: int) -> list[float]:
    return [hours[name].sum() / years for name in ("dns_mw", "cascade_mw")]


def _spread(hours: pd.DataFrame) -> list[float]:
    return [float(hours[cause].quantile(percent / 100)) for cause in CAUSES for percent in _PERCENTILES.values()]


def _halving_energy(losses_mw: Floats) -> float:
    """Return the loss over which the hours hold half the energy, or a little more."""
    ordered = np.append(0.0, np.sort(losses_mw))
    energy = np.cumsum(ordered)
    return float(ordered[np.searchsorted(energy, energy[-1] / 2, side="right") - 1])


def _bounds(name: str, given: Any, count: int, words: str) -> list[float]:
    try:
        values = np.broadcast_to(np.asarray(given, dtype=float), count)
    except (TypeError, ValueError):
        values = np.full(count, np.nan)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise PfdfError(f"causes: {name} must be {words} in MW and not negative, not {given!r}")
    return values.tolist()
