"""The default estimator: search for the ways to the event, and then sample in rounds until the error can be believed.

Each round draws from one mixture, learnt from the round before. Only the last round's draws are in the answer.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pfdf._types import Floats
from pfdf.sampling.rare.arrivals import Arrivals
from pfdf.sampling.rare.limit_state import LimitState
from pfdf.sampling.rare.planes import Linearizer, Planes
from pfdf.sampling.rare.proposal import Proposal, about, effective_size
from pfdf.sampling.rare.search import refine, search
from pfdf.sampling.rare.space import Draws, Space
from pfdf.sampling.rare.sums import ENTRIES, EVENT, Sums
from pfdf.sampling.rare.surrogate import SORTS, Surrogate
from pfdf.sampling.rare.two_phase import Batch, Solved, TwoPhaseSampler

# A batch's draws: enough to hide the overhead of its calls, and at most this many values in one of its arrays.
_DRAWS, _VALUES = (500, 3000), 600_000
# Its flows at first. Outages, reactive limits and controls make jumps and kinks, which guesses follow less well.
_FLOWS_IF_SMOOTH, _FLOWS_IF_ROUGH = 60, 200
# A round lasts at least this many batches. Each further round costs as much again, and may repair the mixture.
_FEWEST_BATCHES, _MOST_ROUNDS, _ROUNDS_WITH_NO_HIT = 3, 6, 4
# A round becomes one more pilot if it would need this many times the draws that it has.
_TOO_SLOW = 4.0
# Once the probability is precise, a run goes on at most this many times as long for a steady variance, and for a
# frequency whose interval is at most this many times as wide.
_PATIENCE, _FREQUENCY_WIDTH = 4, 2.5
# Before any draw is solved: the error of each sort of guess, in standard deviations of the output.
_FIRST_BLUR = np.array([0.2, 0.5, 1.0])
# Tilts are refitted, at no flow and up to this many times, while less than this share of the draws is effective.
_FITS, _GOOD_EFFICIENCY = 4, 0.05
# A fit rests on at least this many draws: more make it steadier, and its step towards the event shorter.
_FEWEST_FITTED = 60
# A guessed hit counts unsolved only if its weight is under this many times the event's probability.
_HEAVIEST_GUESS = 100.0
# A hit that alone makes up this share of a round's estimate shows a way to the event that the mixture lacks.
_HEAVY_HIT = 0.02
# The most wrong guesses that get planes of their own after a round, at one flow each.
_LESSONS = 40
# An event that holds in the mean state, and in all but one of this many random ones, is found through its complement.
_DRAWS_FOR_CERTAINTY = 40


def adaptive(
    space: Space, limit_state: LimitState, half_width: float, budget: int, rng: np.random.Generator
) -> Iterator[Sums]:
    """Yield the estimate after each batch, until it is precise and steady, or the budget of flows is spent."""
    learner = _Learner(space, limit_state, budget, rng)
    arrivals = None if space.model.timeless_inputs else Arrivals(space)
    most = min(learner.size // 2, budget // 25)
    flows = min(_FLOWS_IF_ROUGH if learner.rough else _FLOWS_IF_SMOOTH, most)
    batches = [learner.sampler(None).batch(learner.size, 2 * flows, rng)]
    for round_ in range(1, _MOST_ROUNDS + 1):
        learner.learn(batches)
        sampler, sums, batches, precise_at = learner.sampler(arrivals), Sums(), [], np.inf
        while True:
            batch = sampler.batch(learner.size, flows, rng)
            sums, batches = sums + batch.sums, [*batches[-2 * _FEWEST_BATCHES :], batch]
            yield sums
            sampler = replace(sampler, rough=sampler.rough or batch.surprised)
            if limit_state.spent + 2 * flows >= budget:
                return
            if sums.batches < _FEWEST_BATCHES:
                continue
            if sums.half_width() <= half_width:
                precise_at = min(precise_at, sums.batches)
                if _is_settled(sums, half_width, arrivals) or sums.batches >= _PATIENCE * precise_at:
                    return
            if not sums.hits and round_ >= _ROUNDS_WITH_NO_HIT:
                return
            if not sums.hits or _errors_dominate(batches):
                flows = min(2 * flows, most)
            if round_ < _MOST_ROUNDS and limit_state.spent < budget / 2 and _is_poor(sums, half_width):
                break


def _is_settled(sums: Sums, half_width: float, arrivals: Arrivals | None) -> bool:
    """Tell whether the probability's error can be believed, and the frequency is in step with it."""
    if arrivals is None or not sums.products[ENTRIES, ENTRIES]:
        return sums.is_steady()
    return sums.is_steady() and sums.is_steady(ENTRIES) and sums.half_width(ENTRIES) <= _FREQUENCY_WIDTH * half_width


def _is_poor(sums: Sums, half_width: float) -> bool:
    """Tell whether a round is too slow, or rests on a single heavy draw."""
    slow = sums.half_width() ** 2 > _TOO_SLOW * max(half_width, 0.1) ** 2
    return slow or (not sums.is_steady() and sums.largest[EVENT] > (2 * _HEAVY_HIT * sums.totals[EVENT]) ** 2)


def _errors_dominate(batches: list[Batch]) -> bool:
    """Tell whether more flows, and not more draws, are what the latest batches lack."""
    latest = batches[-_FEWEST_BATCHES:]
    return sum(one.from_errors for one in latest) > 0.5 * sum(one.sums.products[EVENT, EVENT] for one in latest)


class _Learner:
    """What is known of the event: the states solved so far, the mixture, and how far the guesses can be trusted."""

    def __init__(self, space: Space, limit_state: LimitState, budget: int, rng: np.random.Generator) -> None:
        self._space, self._limit_state, self._budget, self._rng = space, limit_state, budget, rng
        self._linearizer = Linearizer(space, limit_state)
        root = self._root()
        ways = search(self._linearizer, root, budget // 4, rng)
        self._leading, self._seen, self._proposal = ways.design_points.planes, ways.seen, Proposal.of(space, ways)
        self.size = int(np.clip(_VALUES // max(len(root.arguments), len(root.signals)), *_DRAWS))
        spreads = self._leading.spread[self._leading.spread > 0]
        self._blur = _FIRST_BLUR * (np.median(spreads) if len(spreads) else np.abs(np.nan_to_num(root.margin)))
        self._heaviest_guess, self._trusted = np.inf, True
        self.rough = bool(len(space.switches) or space.model.reactive_limits or space.model.controls is not None)

    def _root(self) -> Planes:
        """Return the plane at the mean. If the event nearly always holds, turn to its complement first."""
        space, limit_state = self._space, self._limit_state
        mean = space.model.mean[:, None], np.zeros((len(space.shifted), 1))
        root = self._linearizer.at(*mean)
        if root.margin[0] >= 0 and np.sum(~(limit_state.margins(space.sample[:, :_DRAWS_FOR_CERTAINTY]) >= 0)) <= 1:
            limit_state.use_complement()
            return self._linearizer.at(*mean)
        return root

    def sampler(self, arrivals: Arrivals | None) -> TwoPhaseSampler:
        """Return a sampler. If the guesses are trusted, its mixture is first fitted to guessed hits."""
        space, mixture = self._space, self._proposal.mixture
        sample = space.signals(mixture.draw(200, self._rng), exact=False)
        surrogate = Surrogate(self._linearizer, self._leading, self._seen, sample)
        sampler = TwoPhaseSampler(
            mixture, surrogate, self._limit_state, arrivals, self._blur, self._heaviest_guess, self._trusted, self.rough
        )
        for _ in range(_FITS if self._trusted else 0):
            draws = sampler.mixture.draw(self.size, self._rng)
            margin = sampler.guess(draws).margin
            # With too few guessed hits, the draws that come nearest lead the way.
            level = min(np.sort(margin)[-_FEWEST_FITTED], 0.0)
            hits = draws.take((margin >= 0) | (margin > level))
            weights = sampler.mixture.weights(hits)
            # The few guessed hits that lie far from every tilt are as likely to be false as true.
            weights = np.minimum(
                weights, min(self._heaviest_guess, 100 * np.quantile(weights, 0.75) if len(hits) else 0)
            )
            good = level == 0 and effective_size(weights) >= _GOOD_EFFICIENCY * self.size
            if len(hits):
                self._proposal = self._proposal.fitted(hits, weights, refit=not good)
                sampler = replace(sampler, mixture=self._proposal.mixture)
            if good:
                break
        return sampler

    def learn(self, batches: list[Batch]) -> None:
        """Learn from a round: how good its guesses were, and the states that it guessed or served worst."""
        solved = sum((batch.solved for batch in batches[1:]), batches[0].solved)
        draws, guessed = sum(batch.sums.draws for batch in batches), solved.guesses.margin >= 0
        found, wrong = solved.weight[solved.hit].sum(), solved.hit != guessed
        self._blur = _typical_errors(solved, self._blur)
        self._trusted = bool(solved.weight[wrong].sum() <= found)
        self._heaviest_guess = _HEAVIEST_GUESS * found / draws or np.inf
        self.rough |= any(batch.surprised for batch in batches)
        if not (self._trusted and found):
            self._fit_to_flows(solved)
        spare = max(self._budget - self._limit_state.spent, 0) // 10
        worst = np.argsort(-solved.weight * wrong, kind="stable")[: min(np.count_nonzero(wrong), _LESSONS, spare)]
        self._seen = self._planes_at(solved.draws.take(worst)) + self._seen
        terms = np.concatenate([batch.terms for batch in batches])
        total = max(sum(batch.sums.totals[EVENT] for batch in batches), found / 2)
        heavy = np.argsort(-terms, kind="stable")[: min(np.count_nonzero(terms > _HEAVY_HIT * total), 8, spare // 4)]
        if len(heavy):
            self._follow(sum((batch.heaviest for batch in batches[1:]), batches[0].heaviest).take(heavy))

    def _fit_to_flows(self, solved: Solved) -> None:
        """Fit the mixture without guesses or gradients: to the solved hits, or else to the tenth that came nearest."""
        elite = solved.hit
        if not elite.any() and np.isfinite(solved.margin).any():
            elite = solved.margin > np.nanquantile(solved.margin, 0.9)
        if elite.any():
            weights = solved.weight[elite]
            # Truncated at the root of their number times their mean, so that no one weight decides the fit.
            weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
            self._proposal = self._proposal.fitted(solved.draws.take(elite), weights, refit=True)

    def _planes_at(self, draws: Draws) -> Planes:
        space, signals = self._space, self._space.signals(draws)
        return self._linearizer.at(signals, draws.scores[space.shifted_scores], signals[space.switches] == 0)

    def _follow(self, draws: Draws) -> None:
        """Add tilts round heavy hits, and at the design points to which they lead, with each outage left out too."""
        linearizer, planes = self._linearizer, self._planes_at(draws)
        switch, source = np.nonzero(planes.off)
        fewer = planes.off[:, source] & (np.arange(len(planes.off))[:, None] != switch)
        planes += linearizer.at(planes.signals[:, source], planes.shift[:, source], fewer)
        points = refine(linearizer, linearizer.aimed(planes.take(planes.solved)), 1)
        self._seen = points.planes + planes + self._seen
        self._proposal = self._proposal.extended(points.tilts).extended(about(self._space, draws))


def _typical_errors(solved: Solved, before: Floats) -> Floats:
    """Return a generous scale for the errors of each sort of guess."""
    errors = np.abs(solved.margin - solved.guesses.margin)
    groups = [errors[(solved.guesses.sort == sort) & np.isfinite(errors)] for sort in SORTS]
    return np.array([np.quantile(own, 0.8) if len(own) >= 5 else old for own, old in zip(groups, before, strict=True)])
