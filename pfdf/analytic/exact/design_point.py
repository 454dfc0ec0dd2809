"""Settle the limits of a smooth study by a few flows at each one's *design point*, its likeliest violation.

The search starts from the terms of the guess, and `additive` tilts them to the limit. Flows at the tilted mean give the
output's slopes there, and so a better tilt. A sample from the last tilt goes to `local_fit`. A limit that does not
settle in this way is left to the rounds of `settle`, with what was found of it.
"""

import threading
from dataclasses import dataclass, replace

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.budget import FlowBudget
from pfdf.analytic.exact.additive import Tilt, divergence, draw, sums_in, tilt_to, upper_tail, with_law
from pfdf.analytic.exact.flows import Workers
from pfdf.analytic.exact.guess import MODULI
from pfdf.analytic.exact.ledger import ABSOLUTE_ERROR, SLIGHT, allowed_share
from pfdf.analytic.exact.local_fit import fit_flows, tail_of_fit
from pfdf.analytic.exact.measuring import Meter
from pfdf.analytic.exact.settle import Events, Settled
from pfdf.analytic.exact.slopes import local_terms
from pfdf.analytic.exact.space import StateSpace, intact
from pfdf.analytic.exact.starting_points import Circles, headings
from pfdf.analytic.exact.stress import Sample, stressed_states
from pfdf.inputs.compiled import CompiledEvaluator

# A limit's first sample has this many bus voltages. A larger one is more often enough, and more often too much.
_FIRST_VOLTAGES, _FEWEST_FLOWS, _MOST_SAMPLES = 8000, 80, 9
# Later samples are centred this many standard deviations short of the limit, where a violation weighs the most.
_SHORT_OF_LIMIT = 0.8
# Where a few states carry much of the weight, the error falls slowly. So what is allowed grows with this power of the
# flows, up to this share of the probability. Without that, one limit in ten takes most of a study's time.
_EASING, _ERROR_IF_HARD = 0.2, 0.045
# A search has failed if it ends with this relative error, or with residuals that are larger than its sum. A slight
# probability is given up after so many flows.
_FAILED, _FLOWS_IF_SLIGHT = 0.3, 1000
# A modulus that is still far from its aim after this many first samples bends round zero, which the rounds follow.
_SLOW = 8
# Few limits take all that they may. So each may have this many even shares of the work, split among this many or more.
_SHARES, _FEWEST_SHARING = 2.0, 24
# Slopes cost a flow for each input. Under this entropy, a tail of about 1%, those at the centre are as good.
_SHALLOW, _MOST_STEPS = 2.5, 6
# Two tilts whose divergence is under this are about as good as each other: their means are 2 standard deviations apart.
_NEAR = 2.0
# A sample is drawn anew if its fit leads this far away, since more of the same flows would leave too much bias.
_MOVED_ON = 0.5
# The terms at a design point may miss a level by this share of its distance from the mean.
_LEVEL_DOUBT = 0.03
# A curve that gives this many times the probability may see a way to the limit that the search missed.
CONTRADICTED = 5.0
# An output has no second design point if the guess is right at the first, within this share of the way from the mean.
_STRAIGHT = 0.03
# Missed violations are measured if they seem to add this share, and to that precision. Their probability and their
# frequency are then in doubt by these shares too, since the design point may have counted some of them.
_LEAST_MISSED, _MISSED_DOUBT = 0.025, np.array([0.1, 0.3])
# A design point's own sample cannot be relied on for states of which one would add this share to its figure.
_OUT_OF_REACH = 0.15
# Of a flow's two directions, one that is this much less likely than the other, in logarithms, is left out.
_UNLIKELY_HEADING = 7.0
# Between its flows a search makes many small NumPy calls, and threads would spend longer handing Python's lock to and
# fro than working. So they take turns there, and only their flows run side by side. On fewer buses that gains little,
# and the spare threads convolve the outputs that have no limit instead.
_turn, BUSES_FOR_THREADS = threading.Lock(), 500


@dataclass(frozen=True, eq=False)
class _Shared:
    space: StateSpace
    circles: Circles
    stress: Sample
    evaluator: CompiledEvaluator
    events: Events
    effort: float
    most_flows: float


def settle_at_design_points(
    space: StateSpace, evaluator: CompiledEvaluator, workers: Workers, events: Events, budget: FlowBudget
) -> Settled:
    """Measure the events that a few flows can settle. Every input of the space must be a coordinate.

    The figures of the others are those of the ways to them that were found, if any.
    """
    evaluator, count = evaluator.of(events.outputs), len(events.sign)
    channels = Meter(space, evaluator, workers).background(space.typical, np.empty(0, dtype=np.intp)).T
    stress = stressed_states(space)
    stressed = workers.values(space, evaluator, intact(stress.rows))
    violates = events.sign[:, None] * (stressed - events.threshold[:, None]) >= 0
    tasks = ((k, channels[k::count].astype(float), violates[k]) for k in range(count))
    most_flows = _SHARES * budget.limits / max(count, _FEWEST_SHARING)
    shared = _Shared(space, Circles(space), stress, evaluator, events, budget.effort, most_flows)
    figures, measured = np.zeros((2, 2, count)), np.zeros(count, dtype=bool)
    threads = workers.threads if len(space.model.network.buses) >= BUSES_FOR_THREADS else 1
    for k, (found, whole, flows) in enumerate(replace(workers, threads=threads).map(_settle, shared, tasks)):
        workers.count(flows, 0, budget.limits / count)
        figures[..., k], measured[k] = (
            found,
            whole and events.expected[k] < CONTRADICTED * (found[0, 0] + ABSOLUTE_ERROR),
        )
    precise = figures[1, 0] <= 1.5 * figures[0, 0] * allowed_share(figures[0, 0], budget.effort)
    precise |= (figures[:, 0].sum(axis=0) < SLIGHT) | ~measured
    return Settled(estimate=figures[0], error=figures[1], measured=measured, precise=precise, unsolved=np.zeros(2))


def _settle(shared: _Shared, task: tuple[int, Floats, Bools]) -> tuple[Floats, bool, int]:
    """Return an event's figures and their errors, whether those settle it, and the flows taken."""
    with _turn:
        search = _Search(shared, task[0])
        return search.settle(*task[1:]), not search.failed, search.flows


def _allowed(probability: Floats, samples: float, effort: float) -> Floats:
    """Return the relative error that settles a probability, after so many times the flows of the first sample."""
    usual = allowed_share(probability, effort)
    return np.maximum(usual, np.minimum(usual * (samples / effort) ** _EASING, _ERROR_IF_HARD / np.sqrt(effort)))


class _Search:
    """Measures one event: that ``sign * output`` reaches ``level``. It counts ``flows``, and may have ``failed``."""

    def __init__(self, shared: _Shared, event: int) -> None:
        self._shared, self._space, self._sign = shared, shared.space, shared.events.sign[event]
        self._evaluator = shared.evaluator.of(shared.events.outputs.take(np.array([event])))
        self.level, self.flows, self.failed = self._sign * shared.events.threshold[event], 0, False
        self._first_flows = max(_FIRST_VOLTAGES // len(shared.space.model.network.buses), _FEWEST_FLOWS)
        self._is_modulus = self._evaluator.outputs.kinds[0] in MODULI
        self._points: list[Tilt] = []

    def settle(self, channels: Floats, stressed: Bools) -> Floats:
        """Add up the figures of the design points, given the guess's channels and the stressed states that violate."""
        if self._is_modulus:
            starts = headings(self._space, channels, self.level) if self._sign > 0 else []
            likeliest = min((start.rarity for start in starts), default=0)
            parts = [self._measure(start) for start in starts if start.rarity <= likeliest + _UNLIKELY_HEADING]
        else:
            parts = [self._measure(tilt_to(self._space, self._sign * channels[0], self.level))]
            if (start := self._second_start(self._sign * channels[0])) is not None:
                parts.append(self._measure(start))
        found = np.sum(parts, axis=0) if parts else self._fail()
        return found if self.failed else self._with_missed(found, stressed)

    def _fail(self, tilt: Tilt | None = None, found: Floats | None = None) -> Floats:
        """Give up on a design point, and return what is known of it."""
        self.failed = True
        known = tilt is not None and self._is_known(tilt)
        self._points += [] if tilt is None else [tilt]
        return np.zeros((2, 2)) if found is None or known else found

    def _with_missed(self, found: Floats, stressed: Bools) -> Floats:
        """Add the violations that the stressed states show beyond the design points, by importance sampling there."""
        space, shared, first, probability = self._space, self._shared, self._points[0], found[0, 0] + ABSOLUTE_ERROR
        heavy = probability * _OUT_OF_REACH * max(self.flows, 300)
        missed = shared.stress.missed(stressed, self._points, heavy)
        if missed.sum() < _LEAST_MISSED * probability:
            return found
        law, broad = shared.stress.centred_on(space, missed)
        aimed = self._aimed_from(with_law(space, first, first.terms, law))
        tilts, rng, parts = [aimed, self._halfway(aimed, first), broad], np.random.default_rng(2), []
        for count in range(1, _MOST_SAMPLES):
            sample = Sample.draw(space, tilts, 2 * self._first_flows * count // 3, rng)
            violates = self._values(space.signals(intact(sample.rows), rng)) >= self.level
            parts.append(count * sample.missed(violates, self._points, heavy))
            shares = np.concatenate(parts) / (probability * count * (count + 1) / 2)
            share, error = shares.sum(), np.linalg.norm(shares)
            if error < _LEAST_MISSED * (1 + share) or self.flows > shared.most_flows:
                break
        # These violations are taken to last as long as the others.
        errors = np.hypot(found[1], found[0] * np.hypot(error, share * _MISSED_DOUBT))
        return np.array([found[0] * (1 + share), errors]) if share < 1 else self._fail(found=found)

    def _second_start(self, guess: Floats) -> Tilt | None:
        """Where the guess has missed some curvature, solve a circle of states and see if the output rises again."""
        space, circles, (first,) = self._space, self._shared.circles, self._points
        centre, reached = space.probability @ guess, min(self.level, first.mean)
        if abs(reached - first.law @ guess) < _STRAIGHT * (reached - centre):
            return None
        circle = circles.through(first, guess)
        rises = np.nan_to_num(self._values(space.signals(intact(circles.states(circle)))) - centre)
        start = circles.second_summit(circle, rises, guess)
        return None if start is None else self._aimed_from(start)

    def _aimed_from(self, start: Tilt) -> Tilt:
        """Tilt to the level by the output's slopes at the mean of another tilt."""
        return tilt_to(self._space, np.nan_to_num(local_terms(self._space, start, self._values)), self.level)

    def _measure(self, tilt: Tilt) -> Floats:
        """Return the figures and their errors at the design point that a tilt leads to: 0 if it is not a new one."""
        for _ in range(_MOST_STEPS if tilt.entropy > _SHALLOW else 0):
            if self._is_known(tilt) or self.flows + len(self._space.coordinates) > 0.7 * self._shared.most_flows:
                break
            if np.isnan(terms := local_terms(self._space, tilt, self._values)).any():
                return self._fail(tilt)
            new = tilt_to(self._space, terms, self.level, tilt.strength)
            if self._is_negligible(new) and divergence(new, tilt) < 2 * _NEAR:
                return self._negligible(new)
            if divergence(new, tilt) < _NEAR:
                tilt = new
                break
            tilt = self._halfway(tilt, new)
        return np.zeros((2, 2)) if self._is_known(tilt) else self._sample(tilt)

    def _is_known(self, tilt: Tilt) -> bool:
        return any(divergence(tilt, point) < 2 * _NEAR for point in self._points)

    def _is_negligible(self, tilt: Tilt) -> bool:
        """Say whether Chernoff's bound is negligible even at a nearer level, as it is not just past an edge."""
        nearer = self.level - _LEVEL_DOUBT * (self.level - self._space.probability @ tilt.terms)
        least = -np.log(ABSOLUTE_ERROR)
        return tilt.rarity > least and tilt_to(self._space, tilt.terms, nearer, tilt.strength).rarity > least

    def _negligible(self, tilt: Tilt) -> Floats:
        """Return the tail of the sum alone, in full doubt. Chernoff's bound is some fifteen times that."""
        self._points.append(tilt)
        figures = np.zeros(2)
        if tilt.entropy > 0.9 * tilt.rarity:
            sums, tails = upper_tail(self._space, tilt)
            figures[:] = [np.interp(self.level, sums, tail) for tail in tails[:2]]
        return np.array([figures, figures])

    def _sample(self, tilt: Tilt) -> Floats:
        """Sample until the figures are precise. Where the fit leads to another tilt, start anew nearer to that."""
        space, shared, rng = self._space, self._shared, np.random.default_rng(0)
        count, first, found = self._first_flows, self._first_flows, None
        samples: list[tuple[Tilt, Ints, Floats]] = []
        for _ in range(_MOST_SAMPLES):
            if tilt.spread < 1e-9:
                # The limit lies just past the sum's greatest value, so states as likely as that one may violate it.
                return self._fail(tilt, np.array([[0, 0], [np.exp(-tilt.entropy), 0]]))
            level = tilt.mean - _SHORT_OF_LIMIT * tilt.spread
            drawn = tilt_to(space, tilt.terms, level, tilt.strength) if samples else tilt
            rows = draw(space, drawn.law, count, rng)
            samples.append((drawn, rows, self._values(space.signals(intact(rows), rng))))
            rows, values = np.hstack([one[1].T for one in samples]).T, np.concatenate([one[2] for one in samples])
            if np.isnan(values).any():
                return self._fail(tilt)
            fit = fit_flows(space, tilt, rows, values)
            fitted = tilt_to(space, fit.terms, fit.sum_at(self.level), tilt.strength)
            moved, sums, found, excess = divergence(fitted, tilt), sums_in(tilt.terms, rows), None, np.inf
            if moved < _NEAR and fitted.spread > 1e-9:
                weights = len(sums) / np.sum([len(some) / one.weight(sums) for one, some, _ in samples], axis=0)
                found, in_doubt = tail_of_fit(
                    space, fit, fitted, level=self.level, violates=values >= self.level, weights=weights, moved=moved
                )
                if in_doubt:
                    return self._fail(fitted, found)
                excess = (found[1, 0] / found[0, 0] / _allowed(found[0, 0], len(values) / first, shared.effort)) ** 2
            count = int(min(np.clip(excess - 1, 1, 2) * len(values), shared.most_flows - self.flows))
            if found is not None and found[:, 0].sum() < SLIGHT and self.flows > _FLOWS_IF_SLIGHT * shared.effort:
                break
            if self._is_modulus and len(values) > _SLOW * first and excess > _SLOW / 2:
                return self._fail(tilt, found)
            if excess <= 1 or count < len(values) / 4:
                break
            if moved > _MOVED_ON:
                tilt, samples = self._halfway(tilt, fitted), []
        if found is None:
            return self._fail(tilt)
        if found[:, 0].sum() > SLIGHT and (found[1, 0] > _FAILED * found[0, 0] or fit.residuals.std() > fitted.spread):
            return self._fail(tilt, found)
        known = self._is_known(fitted)
        self._points.append(fitted if tilt.entropy <= _SHALLOW else tilt)
        return np.zeros((2, 2)) if known else found

    def _values(self, signals: Floats) -> Floats:
        self.flows += signals.shape[1]
        _turn.release()
        try:
            return self._sign * self._evaluator.values(signals, nearby=True).values[0]
        finally:
            _turn.acquire()

    def _halfway(self, old: Tilt, new: Tilt) -> Tilt:
        """Average two sets of terms, since whole steps swing to and fro where the output has a greatest value."""
        return tilt_to(self._space, (old.terms + new.terms) / 2, self.level, old.strength)
