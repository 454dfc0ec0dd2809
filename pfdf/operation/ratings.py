"""What a branch's loading is measured against: its rating at each end, and the rules that move it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.network import Network

# A rating that a distribution or a series takes to zero or below keeps this share, so that loadings stay finite.
LEAST_FACTOR = 1e-3


class RatingRule(Protocol):
    """A factor on the ratings of some branches, which depends on some signals."""

    @property
    def rows(self) -> Ints: ...
    @property
    def signals(self) -> Ints: ...
    def factor(self, signals: Floats) -> Floats:
        """Return rows by states, or one row for all, given every signal of the model."""


@dataclass(frozen=True, eq=False)
class ProcessRating:
    """Ratings times a process, which is ``constant + weights @ signals``."""

    rows: Ints
    signals: Ints
    weights: Floats
    constant: float

    def factor(self, signals: Floats) -> Floats:
        return np.maximum(self.constant + self.weights @ signals[self.signals], LEAST_FACTOR)[None]


@dataclass(frozen=True, eq=False)
class SeriesRating:
    """Each rating times a series of its own, which is ``sizes`` times a signal."""

    rows: Ints
    signals: Ints
    sizes: Floats

    def factor(self, signals: Floats) -> Floats:
        return np.maximum(self.sizes[:, None] * signals[self.signals], LEAST_FACTOR)


@dataclass(frozen=True, eq=False)
class SeasonalRating:
    """Ratings times a table of rows by months. Its one signal is the month, from 0."""

    rows: Ints
    signals: Ints
    by_month: Floats

    def factor(self, signals: Floats) -> Floats:
        return self.by_month[:, np.rint(signals[self.signals[0]]).astype(np.intp).clip(0, 11)]


@dataclass(frozen=True, eq=False)
class EmergencyRating:
    """Ratings times ``scale`` while any of the signals is zero, which means that something is out.

    ``for_units`` is whether the outage of a unit counts, and not only that of a branch.
    """

    rows: Ints
    signals: Ints
    scale: Floats
    for_units: bool

    def factor(self, signals: Floats) -> Floats:
        return np.where((signals[self.signals] == 0).any(axis=0), self.scale[:, None], 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Ratings:
    """The ratings of all branches. The arrays have a row for the from end and one for the to end.

    With ``S`` the power and ``V`` the voltage in p.u. at an end, the loading is the larger of the two ends'
    ``|S| / ends_mva``, or ``|S| / V / ends_mva`` where ``in_current``, over the product of the rules' factors.

    Attributes
    ----------
    ends_mva
        The fixed rating, at a voltage of 1 p.u. Infinite where there is none.
    ka_per_mva
        The output ``i`` is the larger of the two ends' ``|S| / V * ka_per_mva``. It is 0 at a transformer's to end.
    idle_rules
        Emergency ratings that no outage of the study calls for. A contingency does.
    """

    in_current: Bools
    ends_mva: Floats
    ka_per_mva: Floats
    rules: tuple[RatingRule, ...] = ()
    idle_rules: tuple[EmergencyRating, ...] = ()

    @property
    def by_current(self) -> bool:
        """Whether any branch is rated in current."""
        return bool(self.in_current.any())

    def factor(self, signals: Floats, branches: Ints | None = None) -> Floats | None:
        """Return the factor on the fixed ratings of all branches, or of some (by states). None if no rule acts."""
        count, factor = self.ends_mva.shape[1], None
        branches = np.arange(count) if branches is None else branches
        for rule in self.rules:
            place = np.full(count, -1)
            place[rule.rows] = np.arange(len(rule.rows))
            if len(at := np.flatnonzero(place[branches] >= 0)):
                own = rule.factor(signals)
                factor = np.ones((len(branches), signals.shape[1])) if factor is None else factor
                factor[at] *= own if len(own) == 1 else own[place[branches[at]]]
        return factor


def fixed_ratings(network: Network, *, by_current: bool | Bools) -> Ratings:
    """Return the network's own ratings, in current for all branches or for some."""
    in_current = np.full(len(network.branches), by_current)
    rating, kv = network.branches.rating_mva, network.buses.base_kv[np.array([network.from_at, network.to_at])]
    ends_mva = np.tile(rating, (2, 1))
    if network._rated_kv is not None:
        ends_mva = np.where(in_current & (kv > 0), np.sqrt(3) * kv * network._rated_ka, ends_mva)
    ka_per_mva = np.divide(1 / np.sqrt(3), kv, out=np.zeros(kv.shape), where=(kv > 0) & (kv == kv[0]))
    return Ratings(in_current=in_current, ends_mva=np.where(ends_mva > 0, ends_mva, np.inf), ka_per_mva=ka_per_mva)
