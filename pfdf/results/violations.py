"""The table of limits, worst first."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pfdf._types import HOURS_PER_YEAR
from pfdf.grid.network import Network
from pfdf.grid.outputs import Limit, describe
from pfdf.results.curve import Curve, mean_duration

# A row is trusted when its error is under this share of its probability, or under one second a year.
TRUSTED_ERROR = 0.25
NEGLIGIBLE_PROBABILITY = 1 / (3600 * HOURS_PER_YEAR)

COLUMNS = {
    "output": str,
    "element": str,
    "side": str,
    "limit": float,
    "unit": str,
    "probability": float,
    "hours_per_year": float,
    "events_per_year": float,
    "duration_h": float,
    "probability_error": float,
    "trusted": bool,
    "below_floor": bool,
    "mean": float,
    "margin_sd": float,
}


def violations(network: Network, limits: Sequence[Limit], curves: Mapping[str, Curve]) -> pd.DataFrame:
    """Tabulate the limits whose outputs were solved. Those never violated follow, nearest first."""
    rows = [_row(network, limit, curves[limit.output]) for limit in limits if limit.output in curves]
    table = pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)
    return table.sort_values(["probability", "margin_sd"], ascending=[False, True], kind="stable", ignore_index=True)


def _row(network: Network, limit: Limit, curve: Curve) -> tuple[object, ...]:
    query = {limit.side: limit.threshold}
    probability = curve.probability(**query)
    frequency = np.nan if curve._cuts.frequency is None else curve.frequency(**query)
    error = curve.probability_error(**query) + curve.omitted_probability
    margin = (limit.threshold - curve.mean) * (1 if limit.side == "above" else -1)
    return (
        limit.output,
        describe(network, limit.output),
        limit.side,
        limit.level,
        curve.unit,
        probability,
        probability * HOURS_PER_YEAR,
        frequency * HOURS_PER_YEAR,
        mean_duration(probability, frequency) if probability > 0 else 0.0 * frequency,
        error,
        error <= max(TRUSTED_ERROR * probability, NEGLIGIBLE_PROBABILITY),
        probability == 0,
        curve.mean,
        margin / curve.std if curve.std > 0 else np.copysign(np.inf, margin),
    )
