"""The hours for which one placement violates each limit, without a flow for every state.

Sensitivities predict how much headroom the placement takes in each state. A pilot of exact flows corrects that for
curvature, and measures the error that is left. States that are predicted within some multiple of that error from a
limit are in doubt, and are solved. Each of those tests the prediction again, and widens the margin if it must.
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pfdf._types import Bools, Floats, Ints
from pfdf.planning.conditions import Conditions
from pfdf.planning.headroom import headroom, responds_smoothly
from pfdf.planning.homes import Homes, Placement
from pfdf.planning.newcomer import rebalanced
from pfdf.planning.replay import Replay
from pfdf.planning.screening import Singles

# The margin, in multiples of the worst error seen. benchmarks/distribution.py counts the misses against full replays.
_SAFETY = 2.0
# The pilot has this many states of each of three kinds: extreme, spread over the added power, and spread over time.
_PILOT = 24
# A limit that is predicted to be violated in n states, more than this, has only this share of n of its doubts solved.
_EXACT_STATES = 200
# With fewer states, predicting costs more than it saves. With more rows times states, it takes too much memory.
_LEAST_STATES, _MOST_VALUES = 2000, 100_000_000
# Predictions are in single precision, so none is trusted nearer than this share of its limit's level.
_PRECISION = 1e-6


class Placements:
    """Counts hours for the placements of some homes. It may be shared by threads, and pickles.

    Hours are a year's: one figure for each limit, one for no solution, and one for any of them.
    """

    def __init__(self, homes: Homes, conditions: Conditions, *, screen: bool) -> None:
        self.homes, self.conditions = homes, conditions
        self.replay = Replay(homes.model)
        self._hours = conditions.hours / conditions.years
        self._slack_balances = homes.model.balance_mode == "slack" and not homes.rescale.any()
        self.base_hours = self.replayed(Placement(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0)))
        limits, count = self.replay.limits, len(conditions)
        self.screens = (
            screen
            and self._slack_balances
            and responds_smoothly(homes.model)
            and not self.base_hours[-2]
            and count >= _LEAST_STATES
            and 0 < 2 * len(limits) * count <= _MOST_VALUES
        )
        if self.screens:
            self._prepare()

    def hours(self, placement: Placement, rng: np.random.Generator) -> tuple[Floats, int]:
        """Return a placement's hours, and the flows that they took."""
        if not len(placement.homes):
            return self.base_hours, 0
        found = self._screened(placement, rng) if self.screens else None
        return found or (self.replayed(placement), len(self.conditions))

    def replayed(self, placement: Placement) -> Floats:
        """Solve every state."""
        homes, replay = self.homes, self.replay
        if not self._slack_balances:
            means = np.bincount(placement.homes, placement.means, len(homes)).astype(float)
            replay = rebalanced(replay, len(homes.model.inputs) - 1, means, homes.bus, homes.mva.real, homes.rescale)
        hours = np.zeros(len(replay.limits) + 2)
        for part in replay.parts(np.arange(len(self.conditions))):
            violated = replay.excess(self._signals(placement, part)).violated
            some = np.flatnonzero(violated.any(axis=0))
            hours[:-1] += violated[:, some] @ self._hours[part[some]]
            hours[-1] += self._hours[part[some]].sum()
        return hours

    def _signals(self, placement: Placement, states: Ints) -> Floats:
        signals = self.conditions.signals(states)
        signals[-len(self.homes) :] = self.homes.signals(placement, self.conditions.row[states])
        return signals

    def _prepare(self) -> None:
        """Keep the headroom of every state, and how much of it each home takes in the mean state."""
        homes, model = self.homes, self.homes.model
        self._headroom = headroom(model, self.replay.limits, homes.mva[np.abs(homes.mva).argmax()])
        self._evaluator = self.replay.evaluator.of(self._headroom.outputs)
        parts = self.replay.parts(np.arange(len(self.conditions)))
        self._base = np.hstack([self._rooms(self.conditions.signals(part)).astype(np.float32) for part in parts])
        self._least = self._base.min(axis=1)
        self._record = homes.record.astype(np.float32)
        row = self.conditions.row
        self._rows = slice(None) if np.array_equal(row, np.arange(len(row))) else row
        self._round_off = _PRECISION * np.abs(self._headroom.threshold)
        # A step this small keeps to the tangent, and is still far above the flow's tolerance.
        step = 0.1 / (np.abs(homes.record).max() or 1.0)
        signals = np.repeat(model.mean[:, None], len(homes) + 1, axis=1)
        signals[-len(homes) :, 1:] = step * np.eye(len(homes))
        rooms = self._rooms(signals)
        self._slopes = (rooms[:, :1] - rooms[:, 1:]) / step
        self.screens = bool(np.isfinite(self._slopes).all())

    def _rooms(self, signals: Floats) -> Floats:
        return self._headroom.of(self._evaluator.values(signals).values)

    def _solve(self, placement: Placement, states: Ints) -> Floats:
        return np.hstack([self._rooms(self._signals(placement, part)) for part in self.replay.parts(states)])

    @cached_property
    def _loading(self) -> Floats:
        """One figure for how loaded the grid is in each state: the leading component of the headroom."""
        sample = self._base[:, :: max(self._base.shape[1] // 1000, 1)].astype(float)
        spread = sample.std(axis=1) + self._round_off + 1e-30
        centred = (sample - sample.mean(axis=1, keepdims=True)) / spread[:, None]
        component = (np.linalg.svd(centred, full_matrices=False).U[:, 0] / spread).astype(np.float32) @ self._base
        return (component - component.mean()) / (component.std() or 1.0)

    def _screened(self, placement: Placement, rng: np.random.Generator) -> tuple[Floats, int] | None:
        """Return the hours and the flows, or None if some state has no solution: no prediction tells which do."""
        starts, own = np.unique(placement.starts, return_inverse=True)
        members = np.eye(len(starts))[own]
        profiles = sliding_window_view(self._record, self.conditions.row.max() + 1)[starts][:, self._rows]
        slopes = (self._slopes[:, placement.homes] @ members).astype(np.float32)
        added = np.dot((self.homes.mva.real[placement.homes] @ members).astype(np.float32), profiles)
        solved = _pilot(added, self._loading, rng)
        exact = self._solve(placement, solved)
        if np.isnan(exact).any():
            return None
        change = _Change(slopes, profiles, added, self._loading)
        change.fit(solved, self._base[:, solved] - exact)
        lots, pilot = rng.random(len(added), np.float32), solved
        margin = np.zeros(len(exact))
        while True:
            error = np.abs(self._base[:, solved] - change.at(slice(None), solved) - exact).max(axis=1)
            if (error <= margin)[self._least - change.most < _SAFETY * error].all() and margin.any():
                break
            margin = np.maximum(margin, _SAFETY * error + self._round_off)
            rows = np.flatnonzero(self._least - change.most < margin)
            states, predicted, chance = self._predict(change, rows, margin[rows].astype(np.float32))
            chance[np.isin(states, pilot)] = 1
            more = np.setdiff1d(states[lots[states] < chance], solved, assume_unique=True)
            if len(more):
                exact, solved = np.hstack([exact, self._solve(placement, more)]), np.append(solved, more)
                if np.isnan(exact).any():
                    return None
        hours = self._counted(
            rows, states, predicted < 0, np.where(lots[states] < chance, chance, 1), solved, exact < 0
        )
        return hours, len(solved)

    def _predict(self, change: "_Change", rows: Ints, margin: Singles) -> tuple[Ints, Floats, Floats]:
        """Return the states that may violate some rows, their headroom, and the chance with which each is solved."""
        base, margin = self._base[rows], margin[:, None]
        states = np.flatnonzero((base - change.bound(rows) < margin).any(axis=0))
        predicted = base[:, states] - change.at(rows, states)
        share = _EXACT_STATES / np.count_nonzero(predicted < 0, axis=1).clip(_EXACT_STATES)
        chance = ((np.abs(predicted) < margin) * share.astype(np.float32)[:, None]).max(axis=0, initial=0)
        if len(states):
            # The worst state of each row is always solved: it confirms the violation, and tests the fit at its far end.
            chance[predicted.argmin(axis=1)] = 1
        return states, predicted, chance

    def _counted(
        self, rows: Ints, states: Ints, predicted: Bools, chance: Floats, solved: Ints, exact: Bools
    ) -> Floats:
        """Add up the predicted hours, and correct them by the solved states, each over its chance of being solved."""
        limits, hours = len(self.replay.limits), self._hours
        _, among, place = np.intersect1d(states, solved, assume_unique=True, return_indices=True)
        guessed, weights = np.zeros_like(exact), hours[solved]
        guessed[np.ix_(rows, place)] = predicted[:, among]
        weights[place] /= chance[among]
        by_row = (exact.astype(float) - guessed) @ weights
        by_row[rows] += predicted @ hours[states]
        # A row is violated only if an exact flow says so, and then for at least the hours that were seen.
        seen = exact @ hours[solved]
        by_limit = np.bincount(self._headroom.limit, np.where(seen > 0, np.maximum(by_row, seen), 0), limits)
        union = predicted.any(axis=0) @ hours[states] + (1.0 * exact.any(axis=0) - guessed.any(axis=0)) @ weights
        return np.append(by_limit, [0, np.clip(union, by_limit.max(), by_limit.sum())]).clip(max=hours.sum())


class _Change:
    """The headroom that a placement takes: its linear part, times a gain that follows the grid's loading."""

    def __init__(self, slopes: Singles, profiles: Singles, added: Singles, loading: Singles) -> None:
        self._slopes, self._profiles = slopes, profiles
        self._features = np.array([np.ones_like(added), added / (np.abs(added).max() or 1), loading])

    def fit(self, states: Ints, exact: Floats) -> None:
        """Fit each row's gain by least squares, and bound it over all states."""
        linear = (self._slopes @ self._profiles[:, states]).astype(float)
        design = linear[:, None] * self._features[:, states]
        normal = design @ design.transpose(0, 2, 1)
        # The ridge keeps the gain at 1 where the pilot says nothing of it.
        normal += (1e-6 * normal[:, :1, :1] + 1e-300) * np.eye(3)
        weights = np.linalg.solve(normal, design @ (exact - linear)[..., None])[..., 0] + [1, 0, 0]
        self._weights = weights.astype(np.float32)
        ends = weights[..., None] * np.array([self._features.min(axis=1), self._features.max(axis=1)]).T
        self._gains = np.array([ends.min(axis=2).sum(axis=1), ends.max(axis=2).sum(axis=1)], np.float32)
        reach = self._slopes[..., None] * np.array([self._profiles.min(axis=1), self._profiles.max(axis=1)]).T
        extremes = np.array([reach.min(axis=2).sum(axis=1), reach.max(axis=2).sum(axis=1)])
        self.most = (self._gains[:, None] * extremes).max(axis=(0, 1))

    def at(self, rows: Ints | slice, states: Ints) -> Floats:
        """Return the prediction: rows by states."""
        change = np.dot(self._slopes[rows], self._profiles[:, states])
        change *= self._weights[rows] @ self._features[:, states]
        return change

    def bound(self, rows: Ints) -> Floats:
        """Return, for all states, a figure that the prediction does not exceed."""
        linear = np.dot(self._slopes[rows], self._profiles)
        low, high = self._gains[:, rows, None]
        return np.maximum(low * linear, high * linear)


def _pilot(added: Floats, loading: Floats, rng: np.random.Generator) -> Ints:
    """Choose states at the edge of the cloud of added power and loading, states with much added, and any states."""
    some = np.append(np.arange(0, len(added), len(added) // _LEAST_STATES | 1), [added.argmin(), added.argmax()])
    angles = np.linspace(0, 2 * np.pi, _PILOT, endpoint=False)
    cloud = np.array([added[some] / (added[some].std() or 1), loading[some]])
    extreme = (np.array([np.cos(angles), np.sin(angles)]).T @ cloud).argmax(axis=1)
    spread = (np.arange(_PILOT) + rng.random(_PILOT)) / _PILOT
    total = np.cumsum(np.abs(cloud[0]))
    return np.unique(
        some[np.array([extreme, total.searchsorted(spread * total[-1]), (spread * len(some)).astype(np.intp)])]
    )
