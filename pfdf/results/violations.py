"""The table of limits, worst first."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pfdf._types import HOURS_PER_YEAR
from pfdf.grid.network import Network
from pfdf.grid.outputs import UNSOLVED, Limit
from pfdf.operation.outputs.names import describe
from pfdf.operation.outputs.registry import KINDS
from pfdf.results.curve import Curve, mean_duration

# A trusted row is off by less than this share of its figures.
TRUSTED_ERROR = 0.25
# An error of under one second a year does not count against a row, nor one of two minutes where no violation was found.
NEGLIGIBLE_PROBABILITY = 1 / (3600 * HOURS_PER_YEAR)
_NEGLIGIBLE_IF_NONE_FOUND = 120 * NEGLIGIBLE_PROBABILITY
# Nor does an error in the frequency of one event in a century.
_NEGLIGIBLE_FREQUENCY = 0.01 / HOURS_PER_YEAR
# A dead bus has 0 p.u., which a curve's cells may blur. No bus that has a supply is solved at so low a voltage.
_DEAD_PU = 0.1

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
    "events_error": float,
    "expected_excess": float,
    "excess_mwh_per_year": float,
    "cut_off_probability": float,
}


def violations(
    network: Network,
    limits: Sequence[Limit],
    curves: Mapping[str, Curve],
    trusted_error: float,
    rating_in_force: Mapping[str, float],
) -> pd.DataFrame:
    """Tabulate limits by their probability. Those with no violation found follow, nearest first."""
    # A curve may be made anew each time that it is asked for, so the limits of one output are read together.
    places: dict[str, list[int]] = defaultdict(list)
    for place, limit in enumerate(limits):
        places[limit.output].append(place)
    found: dict[int, tuple[object, ...]] = {}
    for output, own in places.items():
        curve = curves[output]
        found |= {place: _row(network, limits[place], curve, trusted_error) for place in own}
    rows = [found[place] for place in sorted(found)]
    table = pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)
    table["excess_mwh_per_year"] *= [rating_in_force.get(output, 1.0) for output in table["output"]]
    return table.sort_values(["probability", "margin_sd"], ascending=[False, True], kind="stable", ignore_index=True)


def _row(network: Network, limit: Limit, curve: Curve, trusted_error: float) -> tuple[object, ...]:
    query, timed = {limit.side: limit.threshold}, curve._cuts.frequency is not None
    probability = curve.probability(**query)
    error = curve.probability_error(**query) + curve.omitted_probability
    frequency = curve.frequency(**query) if timed else np.nan
    frequency_error = curve.frequency_error(**query) if timed else np.nan
    duration = mean_duration(probability, frequency) if probability > 0 else 0.0 * frequency
    negligible = error <= (NEGLIGIBLE_PROBABILITY if probability > 0 else _NEGLIGIBLE_IF_NONE_FOUND)
    allowed_frequency_error = max(trusted_error * frequency, _NEGLIGIBLE_FREQUENCY * (probability > 0.5))
    unsure_of_events = timed and (frequency_error > allowed_frequency_error or np.isnan(duration))
    excess = _mean_excess(curve, limit) if probability > 0 else 0.0
    if limit.output == UNSOLVED:
        excess = np.nan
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
        duration,
        error,
        negligible or (error <= trusted_error * probability and not unsure_of_events),
        probability == 0,
        curve.mean,
        margin / curve.std if curve.std > 0 else np.copysign(np.inf, margin),
        frequency_error * HOURS_PER_YEAR,
        excess / probability if probability > 0 else 0.0,
        excess * HOURS_PER_YEAR * _mw_per_unit(network, limit.output),
        _cut_off_probability(curve, limit) if probability > 0 else 0.0,
    )


def _cut_off_probability(curve: Curve, limit: Limit) -> float:
    """Return the part of a low voltage's probability in which the bus is dead."""
    if limit.side != "below" or not limit.output.startswith("vm:"):
        return 0.0
    return float(curve.probability(below=min(_DEAD_PU, limit.threshold)))


def _mean_excess(curve: Curve, limit: Limit) -> float:
    """Return how far past its limit an output lies, on average over all time: the integral of its tail."""
    measured = curve._excess_above if limit.side == "above" else curve._excess_below
    if not np.isnan(measured):
        return measured
    cuts, sign = curve._cuts, 1 if limit.side == "above" else -1
    distance, tail = (sign * (cuts.levels - limit.threshold))[::sign], (cuts.above if sign > 0 else cuts.below)[::sign]
    at_limit = curve.probability(**{limit.side: limit.threshold})
    return float(np.trapezoid(np.append(at_limit, tail[distance > 0]), np.append(0.0, distance[distance > 0])))


def _mw_per_unit(network: Network, output: str) -> float:
    """Return the MW, or MVA, in one unit of an output. NaN if it is no power."""
    kind, _, element = output.partition(":")
    if kind == "loading":
        return network.branches.rating_mva[network.branch_position[element]] / 100
    return 1.0 if kind in KINDS and KINDS[kind].is_power else np.nan
