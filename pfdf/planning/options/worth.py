"""Savings over the years: net present value, and the year in which a limit first fails.

Year 0 has the study's own load. An investment is paid at its start, and each year's saving comes at the year's end.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pfdf._types import HOURS_PER_YEAR, Floats
from pfdf.grid.outputs import UNSOLVED
from pfdf.operation.model import Model
from pfdf.operation.outputs.names import describe
from pfdf.operation.outputs.registry import kind_of
from pfdf.planning.options.means import Means
from pfdf.planning.options.outcomes import FIGURES
from pfdf.study.options import Price

_COST = FIGURES.index("cost")


def present_values(years: Sequence[Means], prices: Sequence[Price], discount_rate: float) -> dict[str, Floats]:
    """Return each option's net present value, and the same as a level sum for each year of its life.

    ``years`` are independent estimates. The last of them stands for all later ones too.
    """
    factors = np.zeros((len(years), len(prices)))
    for k, price in enumerate(prices):
        life = np.arange(price.life_years)
        np.add.at(factors[:, k], np.minimum(life, len(years) - 1), (1 + discount_rate) ** -(life + 1.0))
    saved = HOURS_PER_YEAR * np.array([one.mean[_COST, 1:] for one in years])
    covariance = HOURS_PER_YEAR**2 * np.array([one.covariance[_COST, 1:, 1:] for one in years])
    investment, _, upkeep = np.array(prices).T
    annuity = np.where(np.isnan(investment), np.nan, factors.sum(axis=0))
    npv = (factors * saved).sum(axis=0) - annuity * upkeep - investment
    yearly = np.einsum("yi,yij,yj->ij", factors / annuity, covariance, factors / annuity)
    variance, net = np.diagonal(yearly).clip(0), npv / annuity
    best = np.argmax(np.nan_to_num(net, nan=-np.inf))
    return {
        "price_per_year": investment / annuity + upkeep,
        "npv": npv,
        "npv_error": annuity * np.sqrt(variance),
        "net_per_year": net,
        "net_per_year_error": np.sqrt(variance),
        "behind_best_error": np.sqrt((variance + variance[best] - 2 * yearly[best]).clip(0)),
    }


def first_failures(years: Sequence[Means], number: int, model: Model, max_hours: float) -> list[dict[str, Any]]:
    """List the limits of one study that fail for more than ``max_hours`` in some year, the earliest first.

    ``earliest_year`` and ``latest_year`` are those of two standard errors more and less. NaN is none of the years.
    """
    hours = HOURS_PER_YEAR * np.array([one.failing[number] for one in years])
    errors = HOURS_PER_YEAR * np.sqrt([one.failing_variance[number] for one in years])
    fails = [hours + multiple * errors > max_hours for multiple in (0, 2, -2)]
    first, earliest, latest = (np.where(one.any(axis=0), one.argmax(axis=0), np.nan) for one in fails)
    limits = [(one.output, str(one.side), one.level, kind_of(one.output).unit) for one in model.limits]
    limits.append((UNSOLVED, "", np.nan, ""))
    return [
        dict(zip(("output", "side", "limit", "unit"), limits[k], strict=True))
        | {"element": describe(model.network, limits[k][0])}
        | {"first_year": float(first[k]), "earliest_year": float(earliest[k]), "latest_year": float(latest[k])}
        | {"hours_at_first": float(hours[0, k]), "hours_at_last": float(hours[-1, k])}
        for k in np.lexsort((-hours[-1], first))
        if not np.isnan(first[k])
    ]
