"""Which states an outage violates, without solving those that are far from every limit.

A pilot of extreme and ordinary states is solved with the element out. Each limit's excess is then fitted, by least
squares, to a few features of the intact states and to its own intact excess. A state is solved if the fit puts it
within some multiple of the fit's worst error from any limit, or from a limit's peak. Every state so solved tests the
fit again, and widens that margin if it must. A poor fit thus costs flows, up to all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pfdf._random import stream
from pfdf._types import Bools, Floats, Ints
from pfdf.operation.lost_load import Islands
from pfdf.planning.outages import Outage
from pfdf.planning.replay import Excess, Replay

Solve = Callable[[Ints], Excess]
# Arrays of limits by states are kept in single precision.
Singles = np.ndarray

# The margin, in multiples of the worst error seen. benchmarks/planning.py counts the misses against a full replay.
_SAFETY = 2.5
# Principal components of the signals, those of them whose products are taken, and those of what they leave
# unexplained in the intact grid (reactive limits, merit order). More fit better, and need a larger pilot.
_LINEAR, _QUADRATIC, _NONLINEAR = 16, 6, 24
# The pilot's states: the furthest in random directions, the most unusual, and an even spread.
_DIRECTIONS, _OUTLIERS, _SPREAD = 400, 160, 160
# With fewer states than this, the pilot and the fit would cost more than they save.
_LEAST_STATES = 2000
# The fit is in single precision, so it is never trusted nearer than this share of the largest excess.
_PRECISION = 2e-6
# A peak is sought to this share of its output's size.
_PEAK_TOLERANCE = 1e-4
# A fit that leaves this share of the states in doubt is not trusted with the rest.
_POOR_FIT = 0.7
# Limits are guessed this many at a time, to stay in the cache.
_LIMITS_AT_ONCE = 16


@dataclass(eq=False)
class Outcome:
    """What a replay found.

    Attributes
    ----------
    violated
        A row for each limit, one for no solution and one for load cut off, by states.
    peak
        The largest excess of each limit, NaN for no solution, and the most load cut off.
    solved
        The states that took a flow.
    """

    violated: Bools
    peak: Floats
    solved: Bools
    hunted: int = 0

    @classmethod
    def empty(cls, limits: int, states: int) -> "Outcome":
        return cls(np.zeros((limits + 2, states), bool), np.full(limits + 2, np.nan), np.zeros(states, bool))

    def add(self, states: Ints, found: Excess) -> None:
        """Take in states that were solved."""
        self.violated[:, states], self.solved[states] = marks(found), True
        peak = found.values.max(axis=1) if found.solved.all() else np.fmax.reduce(found.values, axis=1)
        np.fmax(self.peak[:-2], peak, out=self.peak[:-2])
        self.peak[-1] = np.fmax(self.peak[-1], found.load_lost_mw.max())
        self.hunted += int(found.hunted.sum())


def marks(found: Excess) -> Bools:
    """Return the rows of `Outcome.violated` for some states."""
    return np.vstack([found.violated, found.load_lost_mw > 0])


class Screen:
    """The intact grid in every state, and what each outage's fit shares. It may be used by threads, and pickles.

    ``signals`` gives the signals of some states, and ``intact`` solves them. Without ``screen``, with a remedy, or
    with controls that move in steps, every state is solved.
    """

    def __init__(
        self, replay: Replay, count: int, signals: Callable[[Ints], Floats], intact: Solve, *, screen: bool = True
    ) -> None:
        self._replay, self.intact = replay, Outcome.empty(len(replay.limits), count)
        self.screens = screen and count >= _LEAST_STATES and replay.model.controls is None and bool(replay.limits)
        self.screens &= replay.model.remedy is None
        excess = np.empty((len(replay.limits), count if self.screens else 0), np.float32)
        for part in replay.parts(np.arange(count)):
            self.intact.add(part, found := intact(part))
            if self.screens:
                excess[:, part] = np.nan_to_num(found.values)
        # Near a collapse the outputs follow no fit.
        self.screens &= not self.intact.violated[-2].any()
        if self.screens:
            self._islands = Islands(replay.model)
            self._prepare(excess, signals)

    def outcome(self, solve: Solve, outage: Outage) -> Outcome:
        """Replay one outage. No smooth fit follows one that can cut off load, or that changes which units run."""
        outcome = Outcome.empty(len(self._replay.limits), len(self.intact.solved))
        recommits = bool(outage.units and self._replay.model.merit_order)
        if self.screens and not recommits and not self._islands.stranded_by(np.array(outage.branches, np.intp)):
            self._settle(outcome, solve)
            # No fit tells where a solution is lost, or how much load is cut off.
            lost = (outcome.violated[-2:] & ~self.intact.violated[-2:]).any()
            if not lost and outcome.solved.mean() < _POOR_FIT:
                return outcome
        for part in self._replay.parts(np.flatnonzero(~outcome.solved)):
            outcome.add(part, solve(part))
        return outcome

    def _prepare(self, excess: Singles, signals: Callable[[Ints], Floats]) -> None:
        model, count = self._replay.model, excess.shape[1]
        parts = list(self._replay.parts(np.arange(count)))
        project = _components(signals(np.linspace(0, count - 1, 4 * _SPREAD).astype(np.intp)), _LINEAR)
        blocks = [(project(given := signals(part)), (given[model.outage_signals] == 0).any(axis=0)) for part in parts]
        linear, rewired = (np.concatenate(column, axis=-1) for column in zip(*blocks, strict=True))
        first, second = np.triu_indices(min(len(linear), _QUADRATIC))
        features = np.vstack([np.ones(count), linear, linear[first] * linear[second]])
        self._range = np.abs(excess).max(axis=1)
        self._sizes = np.abs(self._replay.thresholds) + self._range
        extremes, spread = np.append(excess.argmax(axis=1), excess.argmin(axis=1)), excess.std(axis=1)
        self._intact_top = excess.max(axis=1)
        whole, rest = excess, _unexplained(excess, features)
        scale = (spread + _PEAK_TOLERANCE * self._sizes)[:, None]
        nonlinear = _components(rest[:, :: max(count // 1000, 1)] / scale, _NONLINEAR, standardise=False)
        features = _orthonormal(np.vstack([features, np.hstack([nonlinear(rest[:, at] / scale) for at in parts])]))
        self._features, self._own = features.astype(np.float32), _unexplained(rest, features)
        unusual = np.argsort(-(features**2).sum(axis=0))[:_OUTLIERS]
        directions = stream(0).standard_normal((_DIRECTIONS, len(linear))) * 0.8 ** np.arange(len(linear))
        furthest = [(direction @ linear).argmax() for direction in directions]
        apart = rewired | self.intact.violated[-1]
        chosen = np.concatenate([extremes, unusual, furthest, np.linspace(0, count - 1, _SPREAD)]).astype(np.intp)
        self._pilot, self._apart = np.setdiff1d(chosen, np.flatnonzero(apart)), np.flatnonzero(apart)
        self.screens = 3 * len(features) <= len(self._pilot) < count / 2
        self._intact_pilot = whole[:, self._pilot]
        self._inverse = np.linalg.pinv(features[:, self._pilot], rcond=1e-6)
        self._leverage = np.einsum("sf,fs->s", self._inverse, features[:, self._pilot]).clip(0, 0.9)
        own = self._own[:, self._pilot]
        self._own_rest = own - own @ self._inverse @ features[:, self._pilot]

    def _settle(self, outcome: Outcome, solve: Solve) -> None:
        """Solve the pilot and the states in doubt, and mark the others by the fit."""
        found = [solve(part) for part in self._replay.parts(self._pilot)]
        for part, one in zip(self._replay.parts(self._pilot), found, strict=True):
            outcome.add(part, one)
        if outcome.violated[-2:].any():
            return
        for part in self._replay.parts(self._apart):
            outcome.add(part, solve(part))
        excess = np.hstack([one.values for one in found], dtype=np.float32)
        fit, change = self._fit(excess), excess - self._intact_pilot
        reach = np.maximum(excess.max(axis=1), self._intact_top + change.max(axis=1)) + np.ptp(change, axis=1)
        checked, round_off = np.full(len(reach), -1.0), _PRECISION * np.maximum(self._range, np.abs(excess).max(axis=1))
        while True:
            margin = (_SAFETY * fit.error + round_off).astype(np.float32)
            limits, checked = np.flatnonzero((reach + margin > 0) & (margin > checked)), margin
            if not len(states := self._guess(outcome, fit, limits, margin)):
                return
            for part in self._replay.parts(states):
                outcome.add(part, one := solve(part))
                missed = fit.at(slice(None), self._features[:, part], self._own[:, part]) - one.values
                np.fmax(fit.error, np.abs(missed, out=missed).max(axis=1), out=fit.error)

    def _guess(self, outcome: Outcome, fit: "_Fit", limits: Ints, margin: Floats) -> Ints:
        """Mark the states that the fit says violate some limits. Return those in doubt that are not yet solved."""
        top = (np.maximum(outcome.peak[:-2], 0) + _PEAK_TOLERANCE * self._sizes - margin).astype(np.float32)
        open_, doubtful = ~outcome.solved, np.zeros_like(outcome.solved)
        for start in range(0, len(limits), _LIMITS_AT_ONCE):
            some = limits[start : start + _LIMITS_AT_ONCE]
            guess = fit.at(some, self._features, self._own[some])
            outcome.violated[some] |= (guess > 0) & open_
            doubtful |= (guess > top[some, None]).any(axis=0)
            doubtful |= (np.abs(guess, out=guess) <= margin[some, None]).any(axis=0)
        return np.flatnonzero(doubtful & open_)

    def _fit(self, excess: Singles) -> "_Fit":
        """Fit the pilot. The error in each of its states is that of a fit made without it."""
        rest = self._own_rest
        noise = len(self._pilot) * (_PRECISION * self._sizes) ** 2
        own_weight = ((excess * rest).sum(axis=1) + noise) / ((rest**2).sum(axis=1) + noise + 1e-300)
        excess = excess - own_weight[:, None] * self._own[:, self._pilot]
        weights = excess @ self._inverse
        error = np.abs(excess - weights @ self._features[:, self._pilot]) / (1 - self._leverage)
        return _Fit(weights.astype(np.float32), own_weight.astype(np.float32), error.max(axis=1))


@dataclass(frozen=True, eq=False)
class _Fit:
    """Each limit's weights on the features and on its own intact excess, and the worst error seen."""

    weights: Singles
    own_weight: Singles
    error: Floats

    def at(self, limits: Ints | slice, features: Singles, own: Singles) -> Singles:
        """Return the fitted excess, limits by states. ``own`` is overwritten."""
        own *= self.own_weight[limits, None]
        own += self.weights[limits] @ features
        return own


def _components(sample: Floats, most: int, *, standardise: bool = True) -> Callable[[Floats], Floats]:
    """Return the map onto the leading principal components of a sample (variables by states), of variance 1."""
    mean, spread = sample.mean(axis=1, keepdims=True), sample.std(axis=1, keepdims=True)
    scale = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 1e-9) if standardise else 1.0
    scaled = (sample - mean) * scale
    sketch = np.linalg.qr(scaled @ stream(0).standard_normal((sample.shape[1], 2 * most)))[0]
    vectors, sizes, _ = np.linalg.svd(sketch.T @ scaled / np.sqrt(sample.shape[1]), full_matrices=False)
    kept = np.flatnonzero(sizes > 1e-4)[:most]
    matrix = (sketch @ vectors[:, kept] / sizes[kept] * scale).T
    return lambda values: matrix @ values - matrix @ mean


def _orthonormal(features: Floats) -> Floats:
    """Return uncorrelated rows of mean square 1, which span what the features do."""
    sizes, vectors = np.linalg.eigh(features @ features.T / features.shape[1])
    kept = sizes > 1e-10 * sizes.max()
    return (vectors[:, kept] / np.sqrt(sizes[kept])).T @ features


def _unexplained(values: Singles, features: Floats) -> Singles:
    """Return what least squares on the features leaves of each row, in single precision."""
    basis = _orthonormal(features).astype(np.float32)
    return values - (values @ basis.T / np.float32(basis.shape[1])) @ basis
