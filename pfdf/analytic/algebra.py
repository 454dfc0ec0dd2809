"""The probability-frequency distribution function, and its algebra (Zhu et al. 2018, section III-B)."""

from functools import reduce
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf.analytic.arguments import LARGEST, TOLERANCE, as_finite, as_matrix, as_numbers, as_stationary_flux, as_vector
from pfdf.analytic.discrete import Discrete, added, bounded, constant, incremental_frequency, merged, scaled
from pfdf.analytic.totals import weighted_total
from pfdf.errors import PfdfError
from pfdf.processes.chains import chain_from_rates
from pfdf.processes.fitting import fit_chain
from pfdf.results.curve import mean_duration, one_side
from pfdf.study.study import Study, model_of


class PFDF:
    """How likely a stationary random variable is to take each value, and how often it crosses each level.

    ``a * x + b * y + c`` is the PFDF of that sum. Every operand counts as independent of the others, so ``x + x``
    is the sum of two copies, and differs from ``2 * x``. A PFDF never changes.

    Parameters
    ----------
    values
        The value in each state, in any order; states may share a value.
    probabilities
        The probability of each state.
    flux_per_h : array_like or sparse matrix, optional
        Transitions per hour from row to column: the row's probability times the rate. Each state must be entered
        as often as it is left. Without it there are probabilities, but no frequencies or durations.

    Examples
    --------
    >>> import pfdf
    >>> unit = pfdf.PFDF.from_chain([0, 100], [[0, 1 / 50], [1 / 950, 0]])
    >>> margin = unit + unit - 80
    >>> round(margin.probability(below=0), 6), round(margin.duration(below=0), 6)
    (0.0025, 25.0)
    """

    __array_ufunc__ = None  # A NumPy number on the left of an operator hands over to this class.
    _law: Discrete
    _timed: bool

    def __init__(self, values: ArrayLike, probabilities: ArrayLike, flux_per_h: Any = None) -> None:
        levels, weights = as_vector(values, "values"), as_vector(probabilities, "probabilities")
        if len(weights) != len(levels):
            raise PfdfError(f"there are {len(levels)} values but {len(weights)} probabilities")
        if weights.min() < 0 or abs(weights.sum() - 1) > TOLERANCE:
            raise PfdfError(
                f"probabilities must be at least 0 and sum to 1, but the least is {weights.min():g} "
                f"and the sum {weights.sum():.9g}"
            )
        increments = np.zeros(len(levels))
        if flux_per_h is not None:
            increments = incremental_frequency(levels, as_stationary_flux(flux_per_h, weights))
        self._law = bounded(merged(levels, weights / weights.sum(), increments, float(np.abs(levels).max())))
        self._timed = flux_per_h is not None

    @classmethod
    def from_chain(cls, values: ArrayLike, rates_per_h: Any) -> "PFDF":
        """Return the PFDF of a Markov chain.

        Parameters
        ----------
        values
            The value in each state.
        rates_per_h : array_like or sparse matrix
            Row ``i`` holds the rates out of state ``i``.

        Returns
        -------
        PFDF
            Of the chain's steady state.

        Examples
        --------
        >>> import pfdf
        >>> round(pfdf.PFDF.from_chain([0, 100], [[0, 1 / 50], [1 / 950, 0]]).mean, 6)
        95.0
        """
        chain = chain_from_rates("chain", as_vector(values, "values"), as_matrix(rates_per_h, "rates_per_h"))
        return cls(chain.values[:, 0], chain.probability, chain.flux)

    @classmethod
    def from_series(
        cls, values: ArrayLike, *, step_h: float = 1.0, states: int | Literal["auto"] | None = None
    ) -> "PFDF":
        """Return the PFDF of evenly spaced measurements, closed into a cycle.

        Parameters
        ----------
        values
            The measurements. A NaN is a gap, and the values on its two sides count as successive.
        step_h
            The hours between them.
        states
            The number of states of a Markov chain to fit to them (eq. 6 to 13). None takes them as they are.

        Returns
        -------
        PFDF
            Of the measurements, or of the fitted chain.

        Examples
        --------
        >>> import pfdf
        >>> pfdf.PFDF.from_series([1, 5, 5, 2], step_h=0.5).duration(above=5)
        1.0
        """
        series = as_vector(values, "values", gaps=True)
        if not (isinstance(step_h, Real) and 0 < step_h < np.inf):
            raise PfdfError(f"step_h must be a positive number, not {step_h!r}")
        if states is not None:
            chain = fit_chain("series", series, step_h, states).chain
            return cls(chain.values[:, 0], chain.probability, chain.flux)
        rows = np.flatnonzero(~np.isnan(series))
        if not len(rows):
            raise PfdfError("the series has no values")
        ends = np.arange(len(rows))
        flux = sparse.csr_array(
            (np.full(len(ends), 1 / (len(ends) * step_h)), ((ends - 1) % len(rows), ends)), shape=(len(rows), len(rows))
        )
        levels, weights = series[rows], np.full(len(rows), 1 / len(rows))
        return cls._of(merged(levels, weights, incremental_frequency(levels, flux), np.abs(levels).max()), True)

    @classmethod
    def from_injection(cls, study: Study, bus: int) -> "PFDF":
        """Return the PFDF of what a study's wind farms and injections feed in at a bus (eq. 31 to 40).

        Parameters
        ----------
        study
            From `load_study`, or built in Python.
        bus
            The bus's number.

        Returns
        -------
        PFDF
            In MW. The bus's loads and units are not in it.

        Examples
        --------
        >>> import pfdf
        >>> feed = {"bus": 9, "p_mw": 20, "process": {"mttf_h": 90, "mttr_h": 10}}
        >>> study = pfdf.Study(pfdf.load_study("ieee14").network, injection=feed)
        >>> round(pfdf.PFDF.from_injection(study, 9).mean, 6)
        18.0
        """
        model = model_of(study, "PFDF.from_injection")
        at = model.network.bus_position.get(bus) if isinstance(bus, Real) else None
        if at is None:
            raise PfdfError(f"{model.name}: bus {bus!r} is not in {model.network.source}")
        weights, fixed_mw = model.injection_map[[at]].toarray()[0].real, model.injection_mva[at].real
        if not (weights.any() or fixed_mw):
            raise PfdfError(f"{model.name}: no farm or injection feeds in active power at bus {bus}")
        total = weighted_total(model, weights)
        return cls._of(reduce(added, map(bounded, total.terms), constant(fixed_mw)), not total.timeless)

    @classmethod
    def _of(cls, law: Discrete, timed: bool) -> "PFDF":
        if not law.magnitude < LARGEST:
            raise PfdfError(f"the values of a PFDF must stay under {LARGEST:g} in size")
        new = cls.__new__(cls)
        new._law, new._timed = bounded(law), timed
        return new

    @property
    def values(self) -> Floats:
        """The distinct values, rising."""
        return self._law.values.copy()

    @property
    def probabilities(self) -> Floats:
        """The probability of each value."""
        return self._law.probability.copy()

    @property
    def incremental_frequency(self) -> Floats:
        """Per hour; its sum over the values at or below a level is the frequency of that set (eq. 14 and 29)."""
        return self._timed_law.increments.copy()

    @property
    def decremental_frequency(self) -> Floats:
        """Per hour; its sum over the values at or above a level is the frequency of that set (eq. 19 and 28)."""
        return -self._timed_law.increments

    @property
    def level_error(self) -> float:
        """The most that rounding has moved the variable, in its own unit: 0 if exact, and NaN if not known."""
        return self._law.error

    @property
    def mean(self) -> float:
        """The expected value."""
        return float(self._law.probability @ self._law.values)

    @property
    def std(self) -> float:
        """The standard deviation."""
        return float(np.sqrt(self._law.probability @ (self._law.values - self.mean) ** 2))

    def probability(self, *, above: ArrayLike | None = None, below: ArrayLike | None = None) -> Any:
        """Return the probability of being at or past a level (eq. 26 and 27).

        Parameters
        ----------
        above, below
            A level, or an array of levels. Give one of the two.

        Returns
        -------
        float or numpy.ndarray
            One for each level.

        Examples
        --------
        >>> import pfdf
        >>> pfdf.PFDF.from_series([1, 5, 5, 2]).probability(above=2)
        0.75
        """
        return _read(self._law.above if below is None else self._law.below, self._cut(above, below))

    def frequency(self, *, above: ArrayLike | None = None, below: ArrayLike | None = None) -> Any:
        """Return how often the variable enters the set at or past a level (eq. 28 and 29).

        Parameters
        ----------
        above, below
            A level, or an array of levels. Give one of the two.

        Returns
        -------
        float or numpy.ndarray
            Entries per hour, for each level.

        Examples
        --------
        >>> import pfdf
        >>> pfdf.PFDF.from_series([1, 5, 5, 2]).frequency(above=2)
        0.25
        """
        return _read(self._timed_law.crossings, self._cut(above, below))

    def duration(self, *, above: ArrayLike | None = None, below: ArrayLike | None = None) -> Any:
        """Return the mean stay at or past a level (eq. 30).

        Parameters
        ----------
        above, below
            A level, or an array of levels. Give one of the two.

        Returns
        -------
        float or numpy.ndarray
            Hours, for each level: 0 if never there, and infinite if always.

        Examples
        --------
        >>> import pfdf
        >>> pfdf.PFDF.from_series([1, 5, 5, 2]).duration(above=2)
        3.0
        """
        return mean_duration(self.probability(above=above, below=below), self.frequency(above=above, below=below))

    def quantile(self, q: ArrayLike) -> Any:
        """Return the lowest value with a probability of at least ``q`` at or below it.

        Parameters
        ----------
        q
            From 0 to 1, or an array of such shares.

        Returns
        -------
        float or numpy.ndarray
            One of `values`, for each share.

        Examples
        --------
        >>> import pfdf
        >>> pfdf.PFDF.from_series([1, 5, 5, 2]).quantile(0.5)
        2.0
        """
        share, law = as_numbers(q, "q"), self._law
        if not np.all((share >= 0) & (share <= 1)):
            raise PfdfError(f"a quantile must lie between 0 and 1, not {share}")
        low = np.searchsorted(law.below[1:], share * (1 - 1e-12))
        high = np.searchsorted(-law.above[1:], (share - 1) * (1 + 1e-12))
        return _read(law.values, np.where(share <= 0.5, low, high))

    def __add__(self, other: "PFDF | float") -> "PFDF":
        if isinstance(other, PFDF):
            return self._of(added(self._law, other._law), self._timed and other._timed)
        if isinstance(other, Real):
            return self._of(added(self._law, constant(as_finite(other))), self._timed)
        return NotImplemented

    __radd__ = __add__

    def __mul__(self, factor: float) -> "PFDF":
        return (
            self._of(scaled(self._law, as_finite(factor)), self._timed) if isinstance(factor, Real) else NotImplemented
        )

    __rmul__ = __mul__

    def __neg__(self) -> "PFDF":
        return self * -1

    def __sub__(self, other: "PFDF | float") -> "PFDF":
        return self + other * -1.0 if isinstance(other, PFDF | Real) else NotImplemented

    def __rsub__(self, other: float) -> "PFDF":
        return (-self).__add__(other)

    def __truediv__(self, divisor: float) -> "PFDF":
        if not isinstance(divisor, Real):
            return NotImplemented
        if divisor == 0:
            raise PfdfError("a PFDF cannot be divided by 0")
        return self * (1 / as_finite(divisor))

    def __repr__(self) -> str:
        values = self._law.values
        span = f"{len(values):,} values from {values[0]:.6g} to {values[-1]:.6g}" if len(values) > 1 else "one value"
        rounded = f", level error {self.level_error:.2g}" if self.level_error > 0 else ""
        return f"<PFDF: {span}, mean {self.mean:.6g}, std {self.std:.3g}{rounded}>"

    @property
    def _timed_law(self) -> Discrete:
        if not self._timed:
            raise PfdfError("this PFDF has no frequency or duration: part of it was given by probabilities alone")
        return self._law

    def _cut(self, above: ArrayLike | None, below: ArrayLike | None) -> Ints:
        """Return how many values lie under the cut. A value that ties with the level is in the set asked for."""
        side, levels = one_side(above, below)
        if side == "below":
            return np.searchsorted(self._law.values, levels + self._law.tie, side="right")
        return np.searchsorted(self._law.values, levels - self._law.tie, side="left")


def _read(column: Floats, positions: Ints) -> Any:
    return column[positions] if np.ndim(positions) else float(column[positions])
