"""A study reduced to arrays: independent inputs, and how their signals move the grid.

Every method works on this form alone. Each input owns a run of scalar *signals*. The *features* are the signals,
followed by some products of two signals from different inputs (a turbine's power curve times its availability).
Loads, injections and unit outputs are linear in the features.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf._words import listed
from pfdf.grid.network import Network
from pfdf.grid.outputs import Limit
from pfdf.grid.points import OperatingPoints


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
        hours, and a step that has no flux is a gap in the record, not a transition. None for a Markov chain.
    """

    name: str
    values: Floats
    probability: Floats
    flux: sparse.csr_array | None
    cycle_h: float | None = None

    @property
    def mean(self) -> Floats:
        return self.probability @ self.values

    @property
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


@dataclass(frozen=True, eq=False)
class Allocation:
    """Who takes up the inputs' surplus over their mean (Huang et al. 2018, eq. 6).

    Regime ``r`` holds while the size of the surplus is at most ``bounds_mw[r]``; the last regime has no bound.
    In it the generators fall, and the loads rise, by their shares of the surplus. The slack takes the rest.

    Attributes
    ----------
    generator_shares, load_shares
        Regimes by generators, and regimes by buses.
    hz_per_mw
        The frequency deviation per MW of surplus in each regime. None unless the mode is "frequency".
    """

    bounds_mw: Floats
    generator_shares: Floats
    load_shares: Floats
    hz_per_mw: Floats | None = None

    def regime(self, surplus_mw: Floats) -> Ints:
        return np.searchsorted(self.bounds_mw, np.abs(surplus_mw))


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """The inputs of a study and their effect on its network.

    Attributes
    ----------
    name
        The study's file or name, for messages.
    products
        Pairs of signals; each pair adds a feature.
    demand_mva, injection_mva, generation_mw
        The parts that no input moves, by bus, bus and generator.
    demand_map, injection_map, generation_map
        What each feature adds to them, in the same units.
    unit_rows, unit_signals
        Generators that can fail, and the signal that is zero when each has.
    outage_rows, outage_signals
        Branches that can fail, and the signal that is zero when each has. Such a signal is the only one of a
        `FiniteInput`, and moves nothing else.
    notes
        What the user should know about the inputs: rows skipped, gaps, approximations.
    ac_notes
        Those of the notes that hold for the AC flow alone, where the units' limits do not bind.
    """

    name: str
    network: Network
    inputs: tuple[Input, ...]
    products: Ints
    demand_mva: Complexes
    injection_mva: Complexes
    generation_mw: Floats
    demand_map: sparse.csr_array
    injection_map: sparse.csr_array
    generation_map: sparse.csr_array
    unit_rows: Ints
    unit_signals: Ints
    outage_rows: Ints
    outage_signals: Ints
    allocation: Allocation
    reactive_limits: bool
    limits: tuple[Limit, ...]
    notes: tuple[str, ...] = ()
    ac_notes: tuple[str, ...] = ()

    @cached_property
    def starts(self) -> Ints:
        """Input ``k`` owns signals ``starts[k]`` up to ``starts[k + 1]``."""
        return np.cumsum([0, *(one.width for one in self.inputs)])

    @cached_property
    def mean(self) -> Floats:
        """The mean of every signal."""
        return np.concatenate([np.empty(0), *(one.mean for one in self.inputs)])

    @cached_property
    def surplus_map(self) -> Floats:
        """The active power that each feature adds to the system, in MW."""
        gain = self.injection_map.sum(axis=0) - self.demand_map.sum(axis=0)
        return np.real(gain) + self.generation_map.sum(axis=0)

    @property
    def regulated(self) -> bool:
        """Whether generator outputs and the system frequency are outputs."""
        return self.allocation.hz_per_mw is not None

    @property
    def timeless_inputs(self) -> list[str]:
        """The names of the inputs that have no chronology. Any one of them rules out frequencies."""
        return timeless_names(self.inputs)

    @cached_property
    def why_timeless(self) -> str:
        """Which inputs rule out frequencies, in words. Empty if none does."""
        names = self.timeless_inputs
        return f"some inputs have probabilities but no rates or timestamps ({listed(names, 3)})" if names else ""

    def features(self, signals: Floats) -> Floats:
        """Append the products to signals (signals by states)."""
        if not len(self.products):
            return signals
        return np.concatenate([signals, signals[self.products[:, 0]] * signals[self.products[:, 1]]])

    def surplus_mw(self, signals: Floats) -> Floats:
        """Return the inputs' total active power less its mean (Huang et al. 2018, eq. 10)."""
        return self.surplus_map @ self.features(signals) - self.surplus_map @ self.features(self.mean)

    def frequency_deviation_hz(self, signals: Floats) -> Floats:
        """Return the steady frequency deviation of each state (Huang et al. 2018, eq. 2)."""
        surplus, slopes = self.surplus_mw(signals), self.allocation.hz_per_mw
        return np.zeros_like(surplus) if slopes is None else surplus * slopes[self.allocation.regime(surplus)]

    def operating_points(self, signals: Floats) -> OperatingPoints:
        """Return the balanced state of the grid for each column of signals."""
        features, surplus = self.features(signals), self.surplus_mw(signals)
        demand = self.demand_mva[:, None] + self.demand_map @ features
        generation = self.generation_mw[:, None] + self.generation_map @ features
        allocation = self.allocation
        by_regime = surplus * (allocation.regime(surplus) == np.arange(len(allocation.load_shares))[:, None])
        if allocation.generator_shares.any():
            generation -= allocation.generator_shares.T @ by_regime
        if allocation.load_shares.any():
            demand += allocation.load_shares.T @ by_regime
        return OperatingPoints(
            demand_mva=demand,
            injection_mva=self.injection_mva[:, None] + self.injection_map @ features,
            generation_mw=generation,
            unit_available=_statuses(self.network.generators.in_service, self.unit_rows, signals[self.unit_signals]),
            branch_in_service=_statuses(
                self.network.branches.in_service, self.outage_rows, signals[self.outage_signals]
            ),
        )


def _statuses(in_service: Bools, rows: Ints, signals: Floats) -> Bools | None:
    if not len(rows):
        return None
    statuses = np.repeat(in_service[:, None], signals.shape[1], axis=1)
    statuses[rows] &= signals != 0
    return statuses
