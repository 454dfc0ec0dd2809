"""The order in which a reader meets the violations: by what they do, not by how often they happen."""

import numpy as np
import pandas as pd

from pfdf._types import HOURS_PER_YEAR
from pfdf.grid.outputs import LOST, UNSOLVED

MINUTE_A_YEAR = 1 / (60 * HOURS_PER_YEAR)
_LOST_LOAD, _COST, _ENERGY, _VOLTAGE, _OTHER = range(5)


def by_consequence(rows: pd.DataFrame) -> pd.DataFrame:
    """Sort rows of `Result.violations`: lost load, then cost, energy over a limit, and the depth of a voltage.

    Rows under a minute a year come last, likeliest first.
    """
    kind = rows.output.str.partition(":")[0].to_numpy() if len(rows) else np.empty(0, dtype=object)
    probability = rows.probability.to_numpy()
    energy = rows.excess_mwh_per_year.to_numpy()
    loses_load = (kind == "shed") | rows.output.isin([LOST, UNSOLVED]).to_numpy()
    classes = [loses_load, kind == "cost", np.isfinite(energy), kind == "vm"]
    rank = np.select(classes, [_LOST_LOAD, _COST, _ENERGY, _VOLTAGE], _OTHER)
    sizes = [energy, probability * rows.expected_excess.to_numpy(), energy, _live_depth(rows)]
    size = np.nan_to_num(np.select(classes, sizes, probability))
    rare = probability < MINUTE_A_YEAR
    return rows.iloc[np.lexsort((-probability, -size * ~rare, rank * ~rare, rare))]


def _live_depth(rows: pd.DataFrame) -> np.ndarray:
    """Return a voltage's mean excess while its bus has a supply. A dead bus is counted by the load that it loses."""
    probability, dead = rows.probability.to_numpy(), rows.cut_off_probability.to_numpy()
    excess = probability * rows.expected_excess.to_numpy() - dead * rows.limit.to_numpy()
    return np.divide(excess, probability - dead, out=np.zeros(len(rows)), where=dead < probability / 2)
