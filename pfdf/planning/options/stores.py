"""What stores add to the savings. A store's energy needs states in order of time, and a rare loss needs aimed states.

So every study is first averaged with its stores idle. Histories that are common to all then say by what share the
stores change each figure.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pfdf._random import stream
from pfdf._types import HOURS_PER_YEAR, Floats, Ints
from pfdf._workers import Workers
from pfdf.operation.store_replay import StoreReplay, has_random_inputs
from pfdf.planning.options.common import CommonInputs
from pfdf.planning.options.means import TARGETS, Means
from pfdf.planning.options.outcomes import FIGURES, Assessor
from pfdf.sampling.chronology import warm_up_of
from pfdf.sampling.histories import Histories, History
from pfdf.sampling.sizing import moves_per_h

# A history has about this many states, and lasts at least this many times its warm-up.
_STATES_IN_HISTORY, _LEAST_WARM_UPS = 1000, 4
_HISTORIES_IN_ROUND, _STATES_AT_ONCE = 12, 2000
_LOST, _COST = FIGURES.index("mwh"), FIGURES.index("cost")
_ROUND_OFF = 1e-9
# Each history starts this share of the series after the last, which spreads any number of them evenly.
_GOLDEN_STEP = (np.sqrt(5) - 1) / 2


class _Pair(NamedTuple):
    """A history's means with the stores idle, and what the stores take off them: `FIGURES`, and then each limit."""

    idle: Floats
    relief: Floats
    states: int


class StoreHistories:
    """The histories of the studies that have stores. It pickles. Series alone are played once, which is ``exact``."""

    def __init__(self, common: CommonInputs, assessors: Sequence[Assessor], seed: int) -> None:
        self._common, self._assessors, self._seed = common, assessors, seed
        self._replays = {k: StoreReplay(one.model) for k, one in enumerate(assessors) if one.model.stores}
        self._histories = Histories(common.model)
        self.exact = not any(has_random_inputs(assessors[k].model) for k in self._replays)
        series = self._histories.series
        self._warm_up_h, self._span_h = 0.0, series.cycle_h if series else HOURS_PER_YEAR
        if not self.exact:
            self._warm_up_h = max(warm_up_of(replay.stores) for replay in self._replays.values())
            span_h = min(_STATES_IN_HISTORY / max(moves_per_h(common.model), 1e-9), 1000 * HOURS_PER_YEAR)
            self._span_h = max(span_h, _LEAST_WARM_UPS * self._warm_up_h)

    def added_to(
        self, idle: Means, relative_error: float, most_states: int, workers: Workers, advance: Callable[[float], object]
    ) -> Means:
        """Return the means with the stores at work, from those with them ``idle``."""
        pairs: dict[int, list[_Pair]] = {k: [] for k in self._replays}
        remedies = {k: self._assessors[k].model.remedy for k in pairs}
        prices = {k: float(remedy.lost_load_price.min()) for k, remedy in remedies.items() if remedy}
        first, size = next(iter(pairs.values())), 1 if self.exact else _HISTORIES_IN_ROUND
        while True:
            tasks = [(k, len(first) + number) for number in range(size) for k in pairs]
            for (k, _), pair in zip(tasks, workers.map(StoreHistories.pair, self, tasks), strict=True):
                pairs[k].append(pair)
                advance(pair.states / len(pairs))
            means, own_variance = _with_relief(idle, pairs, prices, exact=self.exact)
            errors = np.sqrt(own_variance[:, 1:].max(axis=1)) / means.scale
            if errors[TARGETS].max() <= relative_error or sum(pair.states for pair in first) >= most_states:
                return means

    def pair(self, task: tuple[int, int]) -> _Pair:
        """Live one history of one study, both with its stores and with them idle."""
        (k, number), assessor = task, self._assessors[task[0]]
        history, stores = self._history(number), self._replays[k].stores

        def signals_of(states: Ints) -> Floats:
            return self._common.signals_of(k, history.signals(states), history.played.state[history.step[states]])

        course = self._replays[k].course(np.diff(history.time_h), signals_of)
        ends_h = history.time_h[course.state] + course.into_h + course.hours
        share = np.minimum(course.hours, ends_h - self._warm_up_h).clip(0) / self._span_h
        idle, relief = np.zeros((2, len(FIGURES) + len(assessor.model.limits) + 1))
        counted = np.flatnonzero(share)
        for pieces in np.array_split(counted, len(counted) // _STATES_AT_ONCE + 1):
            signals = signals_of(course.state[pieces])
            without = np.vstack(assessor.outcomes(signals))
            idle += without @ share[pieces]
            if (moving := course.power_mw[:, pieces].any(axis=0)).any():
                signals[stores.signals] = course.signals[:, pieces]
                relief += (without[:, moving] - np.vstack(assessor.outcomes(signals[:, moving]))) @ share[
                    pieces[moving]
                ]
        return _Pair(idle, relief, len(history))

    def _history(self, number: int) -> History:
        histories, span_h, played = self._histories, self._warm_up_h + self._span_h, None
        if histories.series and self.exact:
            played = histories.series.passes(1)
        elif histories.series:
            start_h = np.array([(stream(self._seed).random() + number * _GOLDEN_STEP) % 1 * histories.series.cycle_h])
            played = histories.series.moves(start_h, start_h + span_h)
        return histories.merged(span_h, histories.walks(span_h, stream(self._seed, number)), played)


class _Relief(NamedTuple):
    """What stores take off some figures: ``share`` of each, and a ``fixed`` part where it is 0 with them idle.

    The squares of the ``deviations``, one for each history and one for an event that all missed, sum to the variance.
    """

    share: Floats
    fixed: Floats
    deviations: Floats


def _relief(pairs: Sequence[_Pair], precise: Floats, price: float, *, exact: bool) -> _Relief:
    """Estimate the relief, given the ``precise`` figures with the stores idle.

    Lost load is rare, and the other costs may not be. So the cost is taken in those two parts, at this ``price``.
    """
    tables = [np.array([one.idle for one in pairs]), np.array([one.relief for one in pairs]), precise.copy()]
    for table in tables:
        table[..., _COST] -= price * table[..., _LOST]
        table[..., _COST] *= np.abs(table[..., _COST]) > _ROUND_OFF * price * np.abs(table[..., _LOST])
    share, fixed, deviations = _by_ratio(tables[0], tables[1], tables[2], exact=exact)
    if precise[_COST] > 0:
        share[_COST] = (share[_COST] * tables[2][_COST] + share[_LOST] * price * precise[_LOST]) / precise[_COST]
    fixed[_COST] += price * fixed[_LOST]
    deviations[:, _COST] += price * deviations[:, _LOST]
    return _Relief(share, fixed, deviations)


def _by_ratio(idle: Floats, relief: Floats, precise: Floats, *, exact: bool) -> _Relief:
    count, seen = len(idle), np.count_nonzero(idle, axis=0)
    usable = (seen > 0) & (precise > 0)
    mean = np.where(usable, idle.mean(axis=0), 1.0)
    share, fixed = usable * relief.mean(axis=0) / mean, ~usable * relief.mean(axis=0)
    if exact:
        return _Relief(share, fixed, np.zeros((1, len(share))))
    scatter = np.where(usable, precise / mean, 1.0) * (relief - share * idle - fixed) / np.sqrt(count * (count - 1))
    missed = precise * np.maximum(np.abs(share), 1 / (seen + 1)) / (seen + 1) * (seen < count)
    return _Relief(share, fixed, np.vstack([scatter, missed]))


def _with_relief(
    idle: Means, pairs: dict[int, list[_Pair]], prices: dict[int, float], *, exact: bool
) -> tuple[Means, Floats]:
    """Return the means with the stores, and the part of their variances that the histories cause."""
    figures, studies = idle.mean.shape
    # It turns a figure of the study and its savings into each study's own figure, and those back again.
    turn = np.column_stack([np.ones(studies), -np.eye(studies)[:, 1:]])
    own = idle.mean @ turn.T
    found = {k: _relief(pairs[k], np.append(own[:, k], idle.failing[k]), prices[k], exact=exact) for k in pairs}
    share, taken = np.zeros((2, figures, studies))
    deviations = np.zeros((figures, len(next(iter(found.values())).deviations), studies))
    failing, variances = list(idle.failing), list(idle.failing_variance)
    for k, one in found.items():
        share[:, k] = one.share[:figures]
        taken[:, k] = one.share[:figures] * own[:, k] + one.fixed[:figures]
        deviations[:, :, k] = one.deviations[:, :figures].T
        left = 1 - one.share[figures:]
        failing[k] = (left * failing[k] - one.fixed[figures:]).clip(0)
        variances[k] = left**2 * variances[k] + (one.deviations[:, figures:] ** 2).sum(axis=0)
    deviations = deviations @ turn.T
    added = deviations.transpose(0, 2, 1) @ deviations
    slopes = turn @ ((1 - share)[:, :, None] * turn)
    covariance = slopes @ idle.covariance @ slopes.transpose(0, 2, 1) + added
    means = Means(idle.mean - taken @ turn.T, covariance, failing, variances)
    return means, np.diagonal(added, axis1=1, axis2=2)
