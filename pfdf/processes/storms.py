"""Outages whose failure rate follows a series, as in Statnett's MONSTER.

In a row with the failure rate ``a`` and the repair rate ``b``, the chance ``q`` that an element is out follows
``dq/dt = a (1 - q) - b q``. At any one moment the elements are independent. Over a row they are not quite, since their
chances rise and fall together, so the chance of a set of outages is averaged over the row by Gauss's quadrature.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
from scipy import sparse
from scipy.special import exprel, logsumexp

from pfdf._types import Floats, Ints

# A chance stays this far from 0 and 1, so that its logarithm is finite.
_LEAST_CHANCE, _MOST_CHANCE = 1e-30, 1 - 1e-12
_MOST_LOG = 600.0
# A row is cut into panels, each so many times as long as all before it, with so many points in each. The first panel is
# at most so many time constants long.
_PANEL_GROWTH, _POINTS, _FIRST_PANEL = 3.0, 4, 0.7


@dataclass(frozen=True, eq=False)
class StormLaw:
    """One element's rates. ``factor`` and ``hours`` are by row of the series, which is closed into a cycle."""

    mttf_h: float
    mttr_h: float
    factor: Floats
    hours: Floats

    @cached_property
    def at_start(self) -> Floats:
        """The chance of being out when each row begins."""
        rate, level = self._toward(slice(None))
        kept = np.exp(-rate * self.hours)
        steps = zip(kept.tolist(), (-level * np.expm1(-rate * self.hours)).tolist(), strict=True)
        from_zero = np.array(list(accumulate(steps, lambda q, step: step[0] * q + step[1], initial=0.0)))
        forgotten = np.append(0.0, np.cumsum(rate * self.hours))
        first = from_zero[-1] / -np.expm1(-forgotten[-1])
        return (from_zero + first * np.exp(-forgotten))[:-1]

    def chance(self, rows: Ints | slice, into_h: Floats | float) -> Floats:
        """Return the chance of being out, some hours into some rows."""
        rate, level = self._toward(rows)
        chance = self.at_start[rows] * np.exp(-rate * into_h) - level * np.expm1(-rate * into_h)
        return chance.clip(_LEAST_CHANCE, _MOST_CHANCE)

    def mean_chance(self) -> Floats:
        """Return the chance of being out, averaged over each row."""
        rate, level = self._toward(slice(None))
        return (level + (self.at_start - level) * exprel(-rate * self.hours)).clip(_LEAST_CHANCE, _MOST_CHANCE)

    def _toward(self, rows: Ints | slice) -> tuple[Floats, Floats]:
        """Return the rate at which the chance settles in some rows, and the level at which it would."""
        failing = self.factor[rows] / self.mttf_h
        return failing + 1 / self.mttr_h, failing / (failing + 1 / self.mttr_h)


class Storms:
    """All the outages of a model that follow the weather. ``inputs`` are their numbers in it.

    A list of states is given by the ``rows`` of the series and by ``out``: states by outages, with a 1 for each that is
    out. A *chance* is that of exactly those outages, given the row.
    """

    def __init__(self, inputs: Sequence[int], laws: Sequence[StormLaw]) -> None:
        self.inputs = np.array(inputs, dtype=np.intp)
        number = {law: k for k, law in enumerate(dict.fromkeys(laws))}
        self.laws = list(number)
        self.law_of = np.array([number[law] for law in laws], dtype=np.intp)
        self.hours = laws[0].hours

    def __len__(self) -> int:
        return len(self.inputs)

    @cached_property
    def mean(self) -> Floats:
        """Rows by laws: the chance of being out."""
        return np.column_stack([law.mean_chance() for law in self.laws])

    @cached_property
    def overall(self) -> Floats:
        """By outage: the chance of being out, averaged over all time."""
        return np.average(self.mean, axis=0, weights=self.hours)[self.law_of]

    def ratios(self, rows: Ints, out: sparse.csr_array) -> Floats:
        """Return each state's chance over what it would be for independent outages, each with its `overall` one."""
        independent = np.log1p(-self.overall).sum() + out @ np.log(self.overall / (1 - self.overall))
        return np.exp((self.log_chance(rows, out) - independent).clip(max=_MOST_LOG))

    def chances_at(self, rows: Ints, into_h: Floats) -> Floats:
        """Return outages by states: the chance of being out, some hours into some rows."""
        return np.array([law.chance(rows, into_h) for law in self.laws])[self.law_of]

    def failures_per_h(self, rows: Ints, outages: Ints) -> Floats:
        """Return the failure rates of some outages, each in its own row."""
        rates = np.empty(len(rows))
        for law, own in self._by_law(outages):
            rates[own] = law.factor[rows[own]] / law.mttf_h
        return rates

    def repairs_per_h(self, outages: Ints) -> Floats:
        return np.array([1 / law.mttr_h for law in self.laws])[self.law_of[outages]]

    def log_chance(self, rows: Ints, out: sparse.csr_array) -> Floats:
        """Return the logarithm of each state's chance, averaged over its row."""
        shares, weights = self._points
        return logsumexp(self._logs_at(shares, self._none_out, rows, out), axis=0, b=weights[:, None])

    def log_chance_at_start(self, rows: Ints, out: sparse.csr_array) -> Floats:
        """Return the same at the moment when the row begins."""
        return self._logs_at(np.zeros(1), self._none_out_at_start, rows, out)[0]

    def log_product(self, rows: Ints, out: sparse.csr_array) -> Floats:
        """Return the same for outages that are independent all through the row, each with its `mean`."""
        entries = out.tocoo()
        chance = self.mean[rows[entries.row], self.law_of[entries.col]]
        return self._none_out_by_means[rows] + np.bincount(entries.row, np.log(chance / (1 - chance)), len(rows))

    def _logs_at(self, shares: Floats, none_out: Floats, rows: Ints, out: sparse.csr_array) -> Floats:
        """Return points by states, for points at some ``shares`` of each row."""
        entries = out.tocoo()
        odds = np.empty((len(shares), entries.nnz))
        for law, own in self._by_law(entries.col):
            at = rows[entries.row[own]]
            chance = law.chance(at, shares[:, None] * self.hours[at])
            odds[:, own] = np.log(chance / (1 - chance))
        return none_out[:, rows] + [np.bincount(entries.row, one, len(rows)) for one in odds]

    def _by_law(self, outages: np.ndarray) -> list[tuple[StormLaw, Ints]]:
        law = self.law_of[outages]
        order = np.argsort(law, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(law[order])) + 1) if len(order) else []
        return [(self.laws[law[own[0]]], own) for own in groups]

    @cached_property
    def _points(self) -> tuple[Floats, Floats]:
        """The points of the quadrature as shares of a row, and their weights. The chances move fastest at its start."""
        longest = max(float(((law.factor / law.mttf_h + 1 / law.mttr_h) * self.hours).max()) for law in self.laws)
        panels = int(np.ceil(np.log(max(longest / _FIRST_PANEL, 1)) / np.log(_PANEL_GROWTH)))
        edges = np.append(0.0, _PANEL_GROWTH ** np.arange(-panels, 1))
        points, weights = np.polynomial.legendre.leggauss(_POINTS)
        widths = np.diff(edges)[:, None]
        return (edges[:-1, None] + widths * (points + 1) / 2).ravel(), (widths * weights / 2).ravel()

    @cached_property
    def _none_out(self) -> Floats:
        return self._log_none_out(self._points[0])

    @cached_property
    def _none_out_at_start(self) -> Floats:
        return self._log_none_out(np.zeros(1))

    @cached_property
    def _none_out_by_means(self) -> Floats:
        return np.log1p(-self.mean) @ np.bincount(self.law_of)

    def _log_none_out(self, shares: Floats) -> Floats:
        logs = np.zeros((len(shares), len(self.hours)))
        for law, count in zip(self.laws, np.bincount(self.law_of), strict=True):
            logs += count * np.log1p(-law.chance(slice(None), shares[:, None] * self.hours))
        return logs
