"""The risk that regulation drives a unit out of its band, or makes it ramp too fast (Huang et al. 2018)."""

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pfdf._types import Floats
from pfdf.errors import PfdfError
from pfdf.grid.network import Network
from pfdf.grid.outputs import LIMIT_TOLERANCE, Limit, Side
from pfdf.operation.outputs.names import describe
from pfdf.results.curve import Curve
from pfdf.results.result import Result

# The normal scores over which a ramp's first forecast is integrated.
_SCORES = np.linspace(-8, 8, 4001)


def regulation_risk(result: Result) -> pd.DataFrame:
    """Return the probability that regulation drives each generator out of its band (Huang et al. 2018, eq. 30).

    Parameters
    ----------
    result
        From `solve` or `simulate`, of a study whose balance mode is ``"frequency"``. A regulating unit's band is
        Pmin to Pmax, unless the study sets limits on its ``pg`` output. A failed unit is at 0 MW.

    Returns
    -------
    pandas.DataFrame
        One row per generator with a band, worst first: ``output``, ``element``, ``lower_mw``, ``upper_mw``,
        ``probability_below``, ``probability_above``, their sum ``probability``, and ``probability_error``.

    Examples
    --------
    >>> import pfdf
    >>> result = pfdf.simulate(pfdf.load_study("ieee14"), samples=200, rng=1, outputs=["pg:2"])
    >>> pfdf.regulation_risk(result)["output"].tolist()
    ['pg:2']
    """
    names = _generator_outputs(result)
    given, rows = {(limit.output, limit.side): limit for limit in result._limits}, []
    for name in names:
        if (name, "below") not in given and (name, "above") not in given:
            continue
        curve = result[name]
        lower = given.get((name, "below"), Limit(name, "below", -math.inf))
        upper = given.get((name, "above"), Limit(name, "above", math.inf))
        below, above = curve.probability(below=lower.threshold), curve.probability(above=upper.threshold)
        errors = curve.probability_error(below=lower.threshold), curve.probability_error(above=upper.threshold)
        rows.append((name, lower.level, upper.level, below, above, below + above, math.hypot(*errors)))
    return _worst_first(result.network, rows, ["lower_mw", "upper_mw", "probability_below", "probability_above"])


def ramp_risk(
    before: Result,
    after: Result,
    *,
    minutes: float,
    limit_mw_per_min: float | Mapping[int | str, float],
    correlation: float = 0.0,
) -> pd.DataFrame:
    """Return the probability that generators must ramp too fast between two forecasts (Huang et al. 2018, eq. 32).

    Parameters
    ----------
    before, after
        The results of the two forecasts' studies, in balance mode ``"frequency"``, from any method.
    minutes
        The time between them.
    limit_mw_per_min
        The fastest ramp, up or down: one number for every generator, or a mapping from generator rows to numbers.
    correlation
        Between a generator's outputs at the two times, as a Gaussian copula. 0 takes the forecast errors as
        independent, which overstates the ramps if the errors persist.

    Returns
    -------
    pandas.DataFrame
        One row per generator, worst first: ``output``, ``element``, ``limit_mw_per_min``, ``mean_mw_per_min``,
        ``probability_up``, ``probability_down``, their sum ``probability``, and a bound ``probability_error``.

    Examples
    --------
    >>> import pfdf
    >>> now = pfdf.load_study("ieee14")
    >>> studies = now, now.replace(load_scale=1.03)
    >>> before, after = (pfdf.simulate(study, samples=200, rng=1, outputs=["pg:2"]) for study in studies)
    >>> pfdf.ramp_risk(before, after, minutes=15, limit_mw_per_min=1.0)["output"].tolist()
    ['pg:2']
    """
    names = _generator_outputs(before)
    _generator_outputs(after)
    _require_between("minutes", minutes, 0, math.inf)
    _require_between("correlation", correlation, -1, 1)
    if isinstance(limit_mw_per_min, Mapping):
        limits = {f"pg:{str(row).removeprefix('pg:')}": limit for row, limit in limit_mw_per_min.items()}
    else:
        limits = dict.fromkeys(names, limit_mw_per_min)
    rows = []
    for name, limit in limits.items():
        _require_between(f"limit_mw_per_min of {name}", limit, 0, math.inf)
        first, second, step_mw = before[name], after[name], limit * minutes + LIMIT_TOLERANCE
        (up, up_error), (down, down_error) = (
            _rise_probability(*pair, step_mw, correlation) for pair in ((first, second), (second, first))
        )
        mean = (second.mean - first.mean) / minutes
        rows.append((first.name, limit, mean, up, down, up + down, math.hypot(up_error, down_error)))
    return _worst_first(
        before.network, rows, ["limit_mw_per_min", "mean_mw_per_min", "probability_up", "probability_down"]
    )


def _rise_probability(first: Curve, second: Curve, step: float, correlation: float) -> tuple[float, float]:
    """Return P(second - first >= step), and the error that it takes from the two curves."""
    probability, from_second = _past_offset(first, second, "above", step, correlation)
    _, from_first = _past_offset(second, first, "below", -step, correlation)
    return probability, math.hypot(from_first, from_second)


def _past_offset(given: Curve, other: Curve, side: Side, offset: float, correlation: float) -> tuple[float, float]:
    """Return P(other is at or past given + offset), and its change if other's tail were one error larger."""
    solved, other_solved = given._cuts.below[-1], other._cuts.below[-1]
    edges = np.union1d(_SCORES, ndtri((given._cuts.below / solved).clip(0, 1)).clip(_SCORES[0], _SCORES[-1]))
    scores, weights = (edges[1:] + edges[:-1]) / 2, np.diff(ndtr(edges)) * solved * other_solved
    query = {side: given.quantile(ndtr(scores)) + offset}
    pull = correlation * scores * (1 if side == "above" else -1)

    def mean_tail(tail: Floats) -> float:
        return float(weights @ ndtr((ndtri((tail / other_solved).clip(0, 1)) + pull) / math.sqrt(1 - correlation**2)))

    tail = other.probability(**query)
    return mean_tail(tail), mean_tail(tail + other.probability_error(**query)) - mean_tail(tail)


def _generator_outputs(result: Result) -> list[str]:
    if not isinstance(result, Result):
        raise PfdfError(f"a result of solve or simulate is needed, not {result!r}")
    names = [name for name in result if name.startswith("pg:")]
    if not names:
        raise PfdfError(
            f'{result.study_name}: the result has no generator outputs. They need balance mode "frequency", '
            'and "pg" among outputs= if that is given'
        )
    return names


def _require_between(what: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, Real) or not low < float(value) < high:
        wanted = "a positive number" if high == math.inf else f"over {low} and under {high}"
        raise PfdfError(f"{what} must be {wanted}, not {value!r}")


def _worst_first(network: Network, rows: list, columns: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=["output", *columns, "probability", "probability_error"])
    table.insert(1, "element", [describe(network, name) for name in table["output"]])
    return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)
