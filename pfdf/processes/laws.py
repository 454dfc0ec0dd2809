"""Inputs given by a distribution alone, without a chronology."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfdf._types import Floats
from pfdf.errors import PfdfError, did_you_mean
from pfdf.processes.inputs import FiniteInput, Marginal
from pfdf.processes.tables import LARGEST_NUMBER, Table, quote

_NAMED_KEYS = {"normal": ("mean", "std"), "weibull": ("shape", "scale"), "beta": ("a", "b", "low", "high")}
LAW_KEYS = ("distribution", "parameters", *(key for keys in _NAMED_KEYS.values() for key in keys))

_MOST_VALUES = 100_000
_TAIL_LUMPED = 1e-14


@dataclass(frozen=True, eq=False)
class DiscreteLaw:
    """A law on finitely many ascending values, as a `Marginal`."""

    values: Floats
    probability: Floats

    def ppf(self, q: Any) -> Any:
        return self.values[np.searchsorted(np.cumsum(self.probability[:-1]), q)]

    def isf(self, q: Any) -> Any:
        return self.values[::-1][np.searchsorted(np.cumsum(self.probability[:0:-1]), q, side="right")]

    def mean(self) -> float:
        return float(self.probability @ self.values)

    def std(self) -> float:
        return math.sqrt(self.probability @ (self.values - self.mean()) ** 2)


def discrete_input(name: str, values: Floats, probability: Floats) -> FiniteInput:
    """Return an input that takes each value with its probability, in no order."""
    if len(values) != len(probability):
        raise PfdfError(f"there are {len(values)} values but {len(probability)} probabilities")
    if (probability < 0).any():
        raise PfdfError(f"probabilities cannot be negative, but one is {probability.min():g}")
    if abs(probability.sum() - 1) > 1e-4:
        raise PfdfError(f"the probabilities sum to {probability.sum():g}, not to 1")
    kept = np.flatnonzero(probability > 0)
    kept = kept[np.argsort(values[kept], kind="stable")]
    return FiniteInput(name, values[kept, None], probability[kept] / probability.sum(), None)


def read_law(name: str, table: Table) -> FiniteInput | Marginal | None:
    """Read a table with the key ``distribution``. A discrete law becomes a list of its values."""
    kind = table.content["distribution"]
    if not isinstance(kind, str):
        table.allow(["distribution"])
        law = kind
    elif kind in _NAMED_KEYS and "parameters" not in table:
        table.allow(["distribution", *_NAMED_KEYS[kind]])
        law = _named_law(kind, table)
    else:
        law = _scipy_law(kind, table)
    if not table.ok:
        return None
    _check(law)
    return _listed_law(name, law) if hasattr(getattr(law, "dist", law), "pmf") else law


def _named_law(kind: str, table: Table) -> Any:
    from scipy import stats

    if kind == "normal":
        return stats.norm(table.number("mean", 1.0), table.number("std", above=0))
    if kind == "weibull":
        return stats.weibull_min(table.number("shape", above=0), scale=table.number("scale", above=0))
    low, high = table.number("low", 0.0), table.number("high", 1.0)
    if high <= low:
        table.fail(f"high must be above low, but they are {high:g} and {low:g}")
    return stats.beta(table.number("a", above=0), table.number("b", above=0), loc=low, scale=high - low)


def _scipy_law(kind: str, table: Table) -> Any:
    from scipy import stats

    families = {
        key: one for key, one in vars(stats).items() if isinstance(one, stats.rv_continuous | stats.rv_discrete)
    }
    if kind not in families:
        if kind in _NAMED_KEYS:
            raise PfdfError(f'"{kind}" takes the keys {" and ".join(_NAMED_KEYS[kind])}, not parameters')
        hint = did_you_mean(kind[:60].lower(), [*_NAMED_KEYS, *families])
        raise PfdfError(f"distribution {quote(kind)} is not normal, weibull, beta or a law of scipy.stats{hint}")
    table.allow(["distribution", "parameters"])
    family, given = families[kind], table.child("parameters")
    shapes = (family.shapes or "").replace(",", " ").split()
    optional = {"loc": 0.0, "scale": 1.0} if isinstance(family, stats.rv_continuous) else {"loc": 0.0}
    given.allow([*shapes, *optional])
    parameters = {key: given.number(key, optional.get(key)) for key in [*shapes, *optional]}
    table.ok &= given.ok
    return _guarded(lambda: family(**parameters)) if table.ok else None


def _check(law: Any) -> None:
    if not all(callable(getattr(law, method, None)) for method in ("ppf", "isf", "mean", "std")):
        raise PfdfError(f"distribution must be a name in quotes or a frozen law of scipy.stats, not {quote(law)}")
    median, mean, std = _guarded(lambda: (float(law.ppf(0.5)), float(law.mean()), float(law.std())))
    if math.isnan(median):
        raise PfdfError("the parameters are outside the range that this distribution allows")
    if not (abs(mean) <= LARGEST_NUMBER and std <= LARGEST_NUMBER):
        raise PfdfError(f"the distribution needs a finite mean and standard deviation, but has {mean:g} and {std:g}")


def _guarded(call: Any) -> Any:
    """Run SciPy on a user's parameters, which it may meet with warnings or with errors of any kind."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return call()
        except (ArithmeticError, LookupError, MemoryError, RuntimeError, TypeError, ValueError) as error:
            raise PfdfError(f"the distribution cannot be evaluated: {error}") from None


def _listed_law(name: str, law: Any) -> FiniteInput:
    """List the values of a discrete law. Tails too light to list go to the outermost values."""
    family = getattr(law, "dist", law)
    if hasattr(family, "xk"):
        return discrete_input(name, np.array(family.xk + law.support()[0] - family.xk[0], float), family.pk)
    first, last = _guarded(lambda: (float(law.ppf(_TAIL_LUMPED)), float(law.isf(_TAIL_LUMPED))))
    if not 0 <= last - first < _MOST_VALUES:
        raise PfdfError(f"a discrete distribution may take at most {_MOST_VALUES:,} values")
    values = first + np.arange(round(last - first) + 1.0)
    probability = _guarded(lambda: law.pmf(values))
    probability[0] += law.cdf(first - 1)
    probability[-1] += law.sf(last)
    return discrete_input(name, values, np.nan_to_num(probability))
