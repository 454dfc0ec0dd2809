"""The default estimator: importance sampling in two phases.

Many draws come from the design's mixture, and each gets a guess at its margin, which costs no flow. A few of them
are then judged, chiefly those whose guess is close. The estimate is the weighted share of guessed hits, plus the
judged draws' errors divided by their chance of being judged. Every draw has such a chance, so the estimate is
unbiased however poor the guesses are: they only set its variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.sampling.rare.cross_entropy import fitted_design
from pfdf.sampling.rare.design_points import Anchors, Surveyor
from pfdf.sampling.rare.limit_state import LimitState
from pfdf.sampling.rare.proposal import LARGEST_BATCH, OTHER_OUTAGES, Design, Guesses
from pfdf.sampling.rare.search import find_anchors, leading, refine
from pfdf.sampling.rare.space import Arrivals, Draws, Space
from pfdf.sampling.rare.sums import ENTRIES, EVENT, UNSOLVED, Sums

_ARRIVALS_A_DRAW = 4
_BATCHES_A_ROUND = 4
_MOST_ROUNDS = 5
# Before any draw is judged: the error of each sort of guess, in standard deviations of the output.
_FIRST_BLUR = (0.2, 0.5, 1.0)
_LEAST_CREDIT = 0.3
# A round whose pace would need this many times its own flows is taken as one more pilot.
_TOO_SLOW = 4.0
# The variance allows for this many wrong guesses that the judged draws happened to miss.
_UNSEEN_ERRORS = 2.0


@dataclass(frozen=True)
class _Effort:
    judged_a_batch: int
    lessons_a_batch: int


# Outages make the output jump, which the guesses follow less well, so more draws are judged.
_SMOOTH, _WITH_SWITCHES = _Effort(40, 8), _Effort(500, 30)


@dataclass(frozen=True, eq=False)
class _Verdicts:
    """The judged draws: the guessed and the true margin, the guess's anchor and sort, and weight over chance."""

    guess: Floats
    margin: Floats
    anchor: Ints
    sort: Ints
    lever: Floats

    @staticmethod
    def of(batches: list["_Batch"]) -> "_Verdicts":
        return _Verdicts(*map(np.concatenate, zip(*(vars(batch.verdicts).values() for batch in batches), strict=True)))


@dataclass(frozen=True, eq=False)
class _Batch:
    """A batch's sums, the share of its variance that comes from wrong guesses, and the draws served worst."""

    sums: Sums
    share_from_errors: float
    verdicts: _Verdicts
    lessons: Draws


def adaptive(
    space: Space, judge: LimitState, half_width: float, budget: int, rng: np.random.Generator
) -> Iterator[Sums]:
    """Yield the estimate after each batch, until it is precise enough or the budget of flows is spent.

    Each round has one design, learnt from the round before, and only the last round's draws are in the answer.
    """
    surveyor, effort = Surveyor(space, judge), _WITH_SWITCHES if len(space.switches) else _SMOOTH
    arrivals = None if space.model.timeless_inputs else Arrivals(space)
    judged = min(effort.judged_a_batch, budget // 25)
    anchors, design = fitted_design(surveyor, find_anchors(surveyor, budget // 4, rng), np.inf, rng)
    sampler = _Sampler(design, judge, np.array(_FIRST_BLUR) * np.median(anchors.spread), rng)
    batches = [sampler.batch(judged, effort.lessons_a_batch, None)]
    for round_ in range(1, _MOST_ROUNDS + 1):
        verdicts = _Verdicts.of(batches)
        scale = verdicts.lever[verdicts.margin >= 0].sum() / sum(batch.sums.draws for batch in batches) or np.inf
        anchors = _learn(surveyor, _discredit(anchors, verdicts), batches, (budget - judge.spent) // 10)
        anchors, design = fitted_design(surveyor, anchors, scale, rng)
        sampler = _Sampler(design, judge, _typical_errors(verdicts, sampler.blur), rng)
        sums, batches, start_again = Sums(), [], False
        while not start_again:
            batch = sampler.batch(judged, effort.lessons_a_batch, arrivals)
            sums, batches = sums + batch.sums, [*batches[-_BATCHES_A_ROUND:], batch]
            yield sums
            tried, last = len(batches) >= _BATCHES_A_ROUND, round_ == _MOST_ROUNDS
            if judge.spent + 2 * judged >= budget or (
                tried and (sums.half_width <= half_width or (last and not sums.hits))
            ):
                return
            slow = sums.half_width**2 > _TOO_SLOW * max(half_width, 0.1) ** 2
            start_again = tried and slow and not last and judge.spent < budget / 2
        if np.median([batch.share_from_errors for batch in batches]) > 0.5:
            judged = min(2 * judged, LARGEST_BATCH // 4, budget // 25)


def _typical_errors(verdicts: _Verdicts, before: Floats) -> Floats:
    """Return a generous scale for the errors of each sort of guess."""
    errors = np.abs(verdicts.margin - verdicts.guess)
    groups = [errors[(verdicts.sort == sort) & np.isfinite(errors)] for sort in range(len(before))]
    return np.array([np.quantile(own, 0.8) if len(own) >= 5 else old for own, old in zip(groups, before, strict=True)])


def _discredit(anchors: Anchors, verdicts: _Verdicts) -> Anchors:
    """Lower the margin and the mass of each anchor whose guessed hits were mostly false."""
    margin, log_mass = anchors.margin.copy(), anchors.log_mass.copy()
    claimed = (verdicts.guess >= 0) & (verdicts.sort != OTHER_OUTAGES)
    for k in np.unique(verdicts.anchor[claimed]):
        own = claimed & (verdicts.anchor == k)
        false = own & ~(verdicts.margin >= 0)
        credit = (np.count_nonzero(own & ~false) + 0.5) / (np.count_nonzero(own) + 0.5)
        if credit < _LEAST_CREDIT:
            margin[k] -= 1.01 * np.quantile(verdicts.guess[false], 0.9) + 1e-12
            log_mass[k] += np.log(credit)
    return replace(anchors, margin=margin, log_mass=log_mass)


def _learn(surveyor: Surveyor, anchors: Anchors, batches: list[_Batch], most: int) -> Anchors:
    """Add anchors from the draws that the design served worst, with their outages and with each one left out."""
    space = surveyor.space
    states, scores = (np.hstack([getattr(batch.lessons, name) for batch in batches]) for name in ("states", "scores"))
    signals = space.signals(Draws(states, scores))
    off = signals[space.switches] == 0
    switch, source = np.nonzero(off)
    fewer = off[:, source] & (np.arange(len(off))[:, None] != switch)
    source, off = np.append(np.arange(off.shape[1]), source)[:most], np.hstack([off, fewer])[:, :most]
    if most > 0 and len(source):
        anchors += refine(surveyor, surveyor.survey(signals[:, source], scores[:, source], off), (1.0,))
    return leading(anchors, surveyor)


def _unseen_errors(weight: Floats, chance: Floats) -> float:
    """Return what a batch's share of the unseen wrong guesses would add to its sum of squares."""
    if not len(weight):
        return 0.0
    step = np.average(weight / chance * (1 - chance), weights=weight + 1e-300)
    return float(_UNSEEN_ERRORS / _BATCHES_A_ROUND * step**2)


class _Sampler:
    """Draws batches from one design. ``blur`` is the scale of the error of each sort of guess."""

    def __init__(self, design: Design, judge: LimitState, blur: Floats, rng: np.random.Generator) -> None:
        self._design, self._judge, self.blur, self._rng = design, judge, blur, rng

    def batch(self, judged: int, lessons: int, arrivals: Arrivals | None) -> _Batch:
        """Draw one batch, and judge about ``judged`` of its draws."""
        draws = self._design.mixture.draw(self._design.batch_size, self._rng)
        guesses = self._design.guess(draws)
        weight, guessed, chance = guesses.weight, guesses.hit, self._chances(guesses, judged)
        picked = np.flatnonzero(self._rng.random(len(draws)) < chance)
        margins = self._judge.margins(guesses.signals[:, picked])
        hits, lever = picked[margins >= 0], weight / chance
        terms = np.zeros((3, len(draws)))
        terms[EVENT] = weight * guessed
        terms[EVENT, picked] += lever[picked] * (1.0 * (margins >= 0) - guessed[picked])
        terms[UNSOLVED, picked] = lever[picked] * np.isnan(margins)
        if arrivals is not None:
            guessed_rate, judged_rate = self._entry_rates(arrivals, draws, np.flatnonzero(guessed), hits)
            terms[ENTRIES] = weight * guessed_rate
            terms[ENTRIES, picked] += lever[picked] * (judged_rate - guessed_rate)[picked]
        products = terms @ terms.T
        products[EVENT, EVENT] += _unseen_errors(weight[guessed], chance[guessed])
        suspects = guesses.margin >= 0
        suspects[picked] = margins >= 0
        heaviest = np.argsort(-np.maximum(terms[EVENT], weight)[suspects], kind="stable")[:lessons]
        return _Batch(
            Sums(len(draws), len(hits), terms.sum(axis=1), products),
            1 - np.sum(weight[guessed] ** 2) / max(products[EVENT, EVENT], 1e-300),
            _Verdicts(guesses.margin[picked], margins, guesses.anchor[picked], guesses.sort[picked], lever[picked]),
            draws.take(np.flatnonzero(suspects)[heaviest]),
        )

    def _doubt(self, guesses: Guesses) -> Floats:
        """Return the square of each guess's distance from the level, in units of its likely error."""
        return np.minimum(np.abs(guesses.margin) / np.maximum(self.blur[guesses.sort], 1e-12), 1e6) ** 2

    def _chances(self, guesses: Guesses, judged: int) -> Floats:
        """Share the flows between close guesses, the guessed event with its surroundings, and all draws alike."""
        guessed, weight, distance = guesses.hit, guesses.weight, self._doubt(guesses)
        # Far from the event the weights are so large that they would take every flow.
        inside = np.sort(weight[guessed]) if guessed.any() else np.array([np.median(weight)])
        cap = 2 * inside[np.searchsorted(np.cumsum(inside), 0.95 * inside.sum())]
        stake = np.where(guessed, weight, np.minimum(weight, cap))
        parts = [
            (0.5, stake * np.exp(-distance / 4)),
            (0.25, stake * np.maximum(guesses.margin >= 0, 1 / (1 + distance))),
        ]
        shares = 0.25 / len(weight) + sum(share * (part + 1e-300) / (part + 1e-300).sum() for share, part in parts)
        return np.minimum(judged * shares, 1.0)

    def _entry_rates(self, arrivals: Arrivals, draws: Draws, guessed: Ints, hits: Ints) -> tuple[Floats, Floats]:
        """Estimate the rate at which each draw is entered from outside the event, by guesses and by judgement.

        A few earlier states are drawn for each. For a true hit one of them is judged, and corrects their guesses.
        """
        chosen, rates = np.union1d(guessed, hits), np.zeros((2, len(draws)))
        if not len(chosen):
            return rates[0], rates[1]
        before, weight = arrivals.draw(draws.take(np.repeat(chosen, _ARRIVALS_A_DRAW)), self._rng)
        guesses, shape = self._design.guess(before), (len(chosen), _ARRIVALS_A_DRAW)
        weight, outside = weight.reshape(shape) / _ARRIVALS_A_DRAW, (guesses.margin < 0).reshape(shape)
        rates[:, chosen] = (weight * outside).sum(axis=1)
        rows = np.searchsorted(chosen, hits)
        odds = (weight * (0.2 + np.exp(-self._doubt(guesses) / 4).reshape(shape)))[rows] + 1e-300
        odds /= odds.sum(axis=1, keepdims=True)
        column = (np.cumsum(odds, axis=1)[:, :-1] < self._rng.random((len(rows), 1))).sum(axis=1)
        truly_outside = ~(self._judge.margins(guesses.signals[:, rows * _ARRIVALS_A_DRAW + column]) >= 0)
        error = 1.0 * truly_outside - outside[rows, column]
        rates[1, hits] += weight[rows, column] * error / odds[np.arange(len(rows)), column]
        return rates[0] * np.isin(np.arange(len(draws)), guessed), rates[1] * np.isin(np.arange(len(draws)), hits)
