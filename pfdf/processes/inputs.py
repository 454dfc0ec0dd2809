"""The two forms in which every method sees an input: finitely many states, or distributions with a copula."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pfdf._types import Floats
from pfdf.processes.storms import StormLaw


@dataclass(frozen=True, eq=False)
class FiniteInput:
    """A stationary process on finitely many states.

    Copies of one chain share the same ``values``, ``probability`` and ``flux`` objects, so work done for one can
    be kept, by identity, for the others.

    Attributes
    ----------
    values
        The signals in each state: states by signals.
    probability
        Positive, with sum 1.
    flux
        Transitions per hour from row to column, with an empty diagonal. None where there is no chronology.
    cycle_h
        For a measured series, its length. Its states are then visited in order, each for ``probability * cycle_h``
        hours. None for a Markov chain.
    times, utc
        For a series with dates, the time at which each state begins, and whether that is in UTC.
    step_h, signal_names
        For a series, the hours of one state, or None if they differ, and the name of the series behind each signal.
    after_gaps
        For a series, the states that come after a gap in the record.
    storm
        For an outage whose failure rate follows the series, its law. The other fields then hold its means over time,
        and it is not independent of the series: see `Storms`.
    """

    name: str
    values: Floats
    probability: Floats
    flux: sparse.csr_array | None
    cycle_h: float | None = None
    times: np.ndarray | None = None
    utc: bool = False
    step_h: float | None = None
    signal_names: tuple[str, ...] = ()
    after_gaps: tuple[int, ...] = ()
    storm: StormLaw | None = None

    @property
    def mean(self) -> Floats:
        return self.probability @ self.values

    @property
    def row_hours(self) -> Floats:
        """The length of each row of a series."""
        assert self.cycle_h is not None
        return self.probability * self.cycle_h if self.step_h is None else np.full(len(self.values), self.step_h)

    @cached_property
    def width(self) -> int:
        """The number of signals."""
        return self.values.shape[1]


class Marginal(Protocol):
    """A law on the real line; a frozen ``scipy.stats`` distribution is one."""

    def ppf(self, q: Any) -> Any: ...
    def isf(self, q: Any) -> Any: ...
    def mean(self) -> Any: ...
    def std(self) -> Any: ...


@dataclass(frozen=True, eq=False)
class CopulaInput:
    """Variables with any marginal laws, joined by a Gaussian copula (Nataf). It has no chronology.

    Attributes
    ----------
    factor
        The lower Cholesky factor of the correlation of the variables' normal scores.
    channels
        For each signal, the variable that it reads and a picklable function of it (a power curve), or None.
    mean
        The mean of each signal.
    """

    name: str
    marginals: tuple[Marginal, ...]
    factor: Floats
    channels: tuple[tuple[int, Callable[[Floats], Floats] | None], ...]
    mean: Floats

    @property
    def width(self) -> int:
        """The number of signals."""
        return len(self.channels)

    def signals(self, scores: Floats) -> Floats:
        """Map correlated normal scores (variables by samples) to signals (signals by samples)."""
        variables = [value_at_score(marginal, row) for marginal, row in zip(self.marginals, scores, strict=True)]
        return np.array([variables[k] if curve is None else curve(variables[k]) for k, curve in self.channels])


Input = FiniteInput | CopulaInput


def timeless_names(inputs: Iterable[Input]) -> list[str]:
    """Return the names of the inputs that have no chronology."""
    return [one.name for one in inputs if isinstance(one, CopulaInput) or one.flux is None]


def value_at_score(marginal: Marginal, scores: Floats) -> Floats:
    """Return the quantiles of a law at standard normal scores, accurately in both tails."""
    from scipy.special import ndtr

    tail, upper = ndtr(-np.abs(scores)), scores > 0
    values = np.empty(scores.shape)
    values[upper], values[~upper] = marginal.isf(tail[upper]), marginal.ppf(tail[~upper])
    return values
