"""Wind turbines and farms (Zhu et al. 2018, eq. 31 to 34).

The turbines of one type give their power curve at the farm's wind speed, times the number that are available. That
number is one small chain, however many turbines there are.
"""

from dataclasses import dataclass
from fractions import Fraction
from math import inf, lcm

import numpy as np
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf.errors import PfdfError
from pfdf.processes.inputs import FiniteInput, Marginal

MOST_TURBINES = 10_000
_MOST_FLEET_STATES = 512
_FINEST_DERATING = 1000
_RARE_TAIL = 1e-14
_NEGLIGIBLE = 1e-30


@dataclass(frozen=True)
class QuadraticCurve:
    """The share of rated power at a wind speed (eq. 33). ``speed_factor`` takes the speed to hub height."""

    cut_in_m_s: float
    rated_m_s: float
    cut_out_m_s: float
    speed_factor: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.cut_in_m_s < self.rated_m_s < self.cut_out_m_s:
            raise PfdfError(
                "the wind speeds must rise from cut-in through rated to cut-out, "
                f"but are {self.cut_in_m_s:g}, {self.rated_m_s:g} and {self.cut_out_m_s:g} m/s"
            )

    @property
    def corners_m_s(self) -> Floats:
        """The measured speeds at which the curve bends or jumps."""
        return np.array([self.cut_in_m_s, self.rated_m_s, self.cut_out_m_s]) / self.speed_factor

    def __call__(self, speed_m_s: Floats) -> Floats:
        # The parabola is 0 at cut-in, 1 at the rated speed, and meets the cubic law halfway between them.
        speed = np.asarray(speed_m_s) * self.speed_factor
        halfway = ((self.cut_in_m_s + self.rated_m_s) / (2 * self.rated_m_s)) ** 3
        part = np.clip((speed - self.cut_in_m_s) / (self.rated_m_s - self.cut_in_m_s), 0, 1)
        share = part + (2 - 4 * halfway) * part * (part - 1)
        return np.where(speed < self.cut_out_m_s, np.clip(share, 0, 1), 0.0)


@dataclass(frozen=True)
class TabulatedCurve:
    """The share of rated power at a wind speed: linear between the points of a table, and 0 outside it."""

    speeds_m_s: tuple[float, ...]
    shares: tuple[float, ...]
    speed_factor: float = 1.0

    def __post_init__(self) -> None:
        speeds, shares = np.array(self.speeds_m_s, dtype=float), np.array(self.shares, dtype=float)
        if len(speeds) != len(shares) or len(speeds) < 2:
            raise PfdfError(
                f"a power curve needs two or more speeds and a power for each, not {len(speeds)} and {len(shares)}"
            )
        if not (np.isfinite(speeds).all() and speeds[0] >= 0 and np.all(np.diff(speeds) > 0)):
            raise PfdfError("the speeds of a power curve must start at 0 or more, and rise")
        # Makers' tables may peak a little over the nameplate; far more than that is a mistake of units.
        if not (shares.min() >= 0 and 0.5 <= shares.max() <= 1.25):
            raise PfdfError(
                "a power curve must not be negative, and must peak near the rated power, but runs from "
                f"{shares.min():.4g} to {shares.max():.4g} times that; are both in the same unit?"
            )

    @property
    def corners_m_s(self) -> Floats:
        """The measured speeds at which the curve bends or jumps."""
        return np.array(self.speeds_m_s) / self.speed_factor

    def __call__(self, speed_m_s: Floats) -> Floats:
        return np.interp(np.asarray(speed_m_s) * self.speed_factor, self.speeds_m_s, self.shares, left=0, right=0)


PowerCurve = QuadraticCurve | TabulatedCurve


def hub_speed_factor(measured_height_m: float, hub_height_m: float, shear: float = 1 / 7) -> float:
    """Return the wind speed at the hub over the measured one, by the power law."""
    if not (0 < measured_height_m < inf and 0 < hub_height_m < inf):
        raise PfdfError(f"heights must be positive, not {measured_height_m:g} and {hub_height_m:g} m")
    if not 0 <= shear <= 1:
        raise PfdfError(f"the shear exponent must lie between 0 and 1, not {shear:g}")
    return (hub_height_m / measured_height_m) ** shear


def mean_share(curve: PowerCurve, speed: Marginal) -> float:
    """Return the mean of a power curve under a law of wind speed, by quadrature between the curve's corners."""
    low, high = np.zeros(len(curve.corners_m_s)), np.ones(len(curve.corners_m_s))
    for _ in range(52):
        middle = (low + high) / 2
        under = speed.ppf(middle) < curve.corners_m_s
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    edges = np.union1d(np.linspace(0, 1, 257), low)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    widths = np.diff(edges)[:, None] / 2
    return float(np.sum(widths * weights * curve(speed.ppf(edges[:-1, None] + widths * (nodes + 1)))))


def lump_fleet(name: str, turbine: FiniteInput, count: int) -> tuple[FiniteInput, tuple[str, ...]]:
    """Return the sum of ``count`` independent copies of a turbine's chain (eq. 32), and notes on any rounding.

    A state is a total, and its flux is that of all the joint states with that total. So the probability and the
    crossing frequency of any function of the total are exact.
    """
    shares = turbine.values[:, 0]
    if not 1 <= count <= MOST_TURBINES:
        raise PfdfError(f"the count of turbines must be from 1 to {MOST_TURBINES:,}, not {count}")
    if not (shares.min() >= 0 and shares.max() <= 1):
        raise PfdfError(
            f"a turbine's states are shares of its rating, from 0 to 1, not {shares.min():g} to {shares.max():g}"
        )
    parts = _parts_per_turbine(shares)
    steps = np.rint(shares * parts).astype(np.intp)
    notes = []
    if np.abs(steps / parts - shares).max() > 1e-12:
        notes.append(f"{name}: derated states are rounded to {1 / parts:g} of a turbine's rating")

    one = np.bincount(steps, turbine.probability).astype(float)
    lowest, others = _sum_of_copies(one, count - 1)
    probability = np.convolve(others, one)
    totals = (lowest + np.arange(len(probability))) / parts
    state, width = _group_totals(probability)
    if width > 1:
        notes.append(f"{name}: totals less than {width / parts:.3g} turbines apart share a state, at their mean")
    flux = None if turbine.flux is None else _fleet_flux(turbine.flux, steps, count * others, state)
    weights = np.bincount(state, probability)
    values = np.bincount(state, probability * totals) / weights
    nearest = np.rint(values * parts) / parts
    values = np.where(np.abs(values - nearest) < 1e-12 * count, nearest, values)
    return FiniteInput(name, values[:, None], weights / weights.sum(), flux), tuple(notes)


def _parts_per_turbine(shares: Floats) -> int:
    """Return the fewest equal parts of a turbine that measure all its states, or else the most allowed."""
    fractions = [Fraction(share).limit_denominator(_FINEST_DERATING) for share in shares]
    exact = np.allclose(np.array(fractions, dtype=float), shares, rtol=0, atol=1e-12)
    return min(lcm(*(one.denominator for one in fractions)), _FINEST_DERATING) if exact else _FINEST_DERATING


def _sum_of_copies(law: Floats, copies: int) -> tuple[int, Floats]:
    """Return the lowest total of independent copies of a law on 0, 1, 2 ..., and the law from there up."""
    lowest, total = 0, np.ones(1)
    for bit in f"{copies:b}":
        total = np.convolve(total, total)
        total = np.convolve(total, law) if bit == "1" else total
        kept = np.flatnonzero(total > _NEGLIGIBLE)
        lowest, total = 2 * lowest + int(kept[0]), total[kept[0] : kept[-1] + 1]
    return lowest, total


def _group_totals(probability: Floats) -> tuple[Ints, int]:
    """Return the state of each total, and how many neighbouring totals share one. Rare tails join the end states."""
    common = (np.cumsum(probability) > _RARE_TAIL) & (np.cumsum(probability[::-1])[::-1] > _RARE_TAIL)
    reached = np.flatnonzero(common & (probability > _NEGLIGIBLE))
    width = 1 if len(reached) <= _MOST_FLEET_STATES else int(reached[-1] - reached[0]) // (_MOST_FLEET_STATES - 1) + 1
    firsts = reached[np.unique(reached // width, return_index=True)[1]]
    return np.searchsorted(firsts[1:], np.arange(len(probability)), side="right"), width


def _fleet_flux(flux: sparse.csr_array, steps: Ints, others: Floats, state: Ints) -> sparse.csr_array:
    """Return the flux between a fleet's states: any one turbine moves while the others hold some total."""
    size, moves = state[-1] + 1, flux.tocoo()
    held = np.flatnonzero(others)
    total = np.zeros((size, size))
    for start, end, rate in zip(steps[moves.row], steps[moves.col], moves.data, strict=True):
        before, after = state[held + start], state[held + end]
        moved = before != after
        np.add.at(total, (before[moved], after[moved]), rate * others[held[moved]])
    return sparse.csr_array(total)
