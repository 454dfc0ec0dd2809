"""Risk indices, read from the curves of any method (Xia et al. 2019)."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pfdf.grid.network import Network
from pfdf.grid.outputs import Side
from pfdf.operation.outputs.names import describe
from pfdf.results.curve import Curve

RATED_VOLTAGE_PU, RATED_LOADING = 1.0, 100.0


def risk_indices(network: Network, curves: Mapping[str, Curve]) -> pd.DataFrame:
    """Tabulate the risk of each bus voltage and each rated branch, highest first within each kind."""
    rows = []
    for name in curves:
        if name.startswith("vm:"):
            rows.append((name, describe(network, name), "voltage", *voltage_risk(curves[name])))
        elif name.startswith("loading:"):
            rows.append((name, describe(network, name), "overload", *overload_risk(curves[name])))
    columns = {"output": str, "element": str, "kind": str, "risk": float, "risk_error": float}
    table = pd.DataFrame(rows, columns=list(columns)).astype(columns)
    return table.sort_values(["kind", "risk"], ascending=[True, False], kind="stable", ignore_index=True)


def voltage_risk(curve: Curve) -> tuple[float, float]:
    """Return the mean of |U - rated| / rated (Xia et al., eq. 24), and a bound on its error."""
    over, over_error = _mean_excess(curve, "above", RATED_VOLTAGE_PU)
    under, under_error = _mean_excess(curve, "below", RATED_VOLTAGE_PU)
    return (over + under) / RATED_VOLTAGE_PU, math.hypot(over_error, under_error) / RATED_VOLTAGE_PU


def overload_risk(curve: Curve) -> tuple[float, float]:
    """Return the mean of max(S - rating, 0) / rating (Xia et al., eq. 25), and a bound on its error."""
    excess, error = _mean_excess(curve, "above", RATED_LOADING)
    return excess / RATED_LOADING, error / RATED_LOADING


def _mean_excess(curve: Curve, side: Side, level: float) -> tuple[float, float]:
    """Integrate the tail past a level. It is linear between cuts, so the midpoint rule is exact."""
    cuts = curve._cuts.levels
    edges = np.unique(np.append(cuts[cuts > level] if side == "above" else cuts[cuts < level], level))
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    query = {side: middles}
    return float(widths @ curve.probability(**query)), float(widths @ curve.probability_error(**query))
