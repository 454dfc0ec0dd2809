"""Measure the probability and the frequency of events by exact flows, in rounds, until their errors are small.

Work is counted in flows. A guessed state counts as the share of a flow that it costs, by a formula and not by the
clock, so that every run does the same.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.exact.aims import Aims
from pfdf.analytic.exact.estimate import Batch, Round, run_batch
from pfdf.analytic.exact.flows import Workers, task_size
from pfdf.analytic.exact.guess import MODULI
from pfdf.analytic.exact.measuring import Meter, remeasured
from pfdf.analytic.exact.space import States, StateSpace, joined
from pfdf.grid.outputs import Outputs
from pfdf.inputs.compiled import CompiledEvaluator

# The standard error at which a probability is settled, at an effort of 1: a share of it, which grows below 1e-4 to 5%
# at 1e-6, or else one second a year. The work goes as the inverse square.
_RELATIVE_ERROR, _DEEP, _GROWTH_WITH_DEPTH, _ABSOLUTE_ERROR = 0.03, 1e-4, 0.11, 3e-8
_MOST_ROUNDS = 8
# The first round only aims the others, so it is small and counts for little. No later one gives an event more than
# this many times the work that it has had, and the first three may take only these shares of what is left.
_FIRST_WORK, _FIRST_ROUND_WEIGHT, _MOST_GROWTH, _EARLY_SHARES = 150, 0.2, 5.0, (0.08, 0.25, 0.7)
# An error estimate is believed once it rests on this many violations. An event that shows none is given up after this work.
_ENOUGH_VIOLATIONS, _LONGEST_SEARCH = 40, 1000
# The share of an event's flows that is spread evenly over its pool, for violations that the guess does not suspect.
_EVEN_SHARE = 0.2
# One state that makes up this share of a round's probability, and much of its variance, gets a component of its own.
_SURPRISE = 0.04
# A round is dropped once a larger one has this many times less variance for its work: the proposal has outgrown it.
_OUTGROWN = 6.0
# A guess of many coordinates that has earned less trust than this is measured again, nearer to its event.
_TRUSTED_GUESS = 0.7
# The guess is calibrated on at most this many values from a round.
_MOST_KEPT_VALUES = 1_500_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Events:
    """The events to measure: each is that ``sign * (output - threshold)`` is 0 or more. Moduli come first.

    Attributes
    ----------
    expected
        Roughly each one's probability, or 0 if that is not known.
    frequency_allowance
        How many times the probability's relative error the frequency may have. Infinite: it is not measured.
    """

    outputs: Outputs
    sign: Floats
    threshold: Floats
    expected: Floats
    frequency_allowance: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Settled:
    """Probability and frequency by events, their standard errors, and which events were measured, and fully.

    ``unsolved`` holds the probability of having no AC solution, and the entries into that per hour.
    """

    estimate: Floats
    error: Floats
    measured: Bools
    precise: Bools
    unsolved: Floats


def allowed_share(probability: Floats, effort: float) -> Floats:
    """Return the relative standard error at which probabilities count as settled."""
    probability = np.maximum(probability, _ABSOLUTE_ERROR)
    share = _RELATIVE_ERROR * np.maximum(_DEEP / probability, 1) ** _GROWTH_WITH_DEPTH / np.sqrt(effort)
    return np.maximum(share, _ABSOLUTE_ERROR / probability)


def moduli_first(kinds: Sequence[str]) -> Ints:
    """Return the order in which `Events` lists outputs of these kinds."""
    return np.argsort(~np.isin(kinds, MODULI), kind="stable")


class Settlement:
    """The state of the rounds, which may take ``work`` in all. Every array has an entry for each event.

    A ``witness`` is given each batch, with its events and the weight of each. The guess then serves no control variate,
    so that the solved states alone stand for all violations.
    """

    def __init__(
        self,
        space: StateSpace,
        evaluator: CompiledEvaluator,
        workers: Workers,
        events: Events,
        work: float,
        witness: Callable[[Batch, Ints, Floats], None] | None = None,
    ) -> None:
        self._space, self._flow, self._workers, self._events = space, evaluator.flow, workers, events
        self._work, self._witness, count = work, witness, len(events.sign)
        self._timed = space.timed and np.isfinite(events.frequency_allowance)
        self.guess = Meter(space, self._evaluator(np.arange(count)), workers).guess(int(work // 8))
        self._aims = Aims(self.guess, events.sign, events.sign * events.threshold)
        self._offset, self._aimed_at, self._spent, self._weight, self._hits = np.zeros((5, count))
        self._scale, self._pool_share = np.ones(count), np.full(count, 0.5)
        self._trust = np.full(count, 0.0 if witness else 1.0 if space.has_rows else 0.5)
        self._sums, self._variance = np.zeros((2, 2, count))
        # For each round: its work, and its probability, frequency and their variances.
        self._rounds = np.zeros((_MOST_ROUNDS, 5, count))
        self._unsolved = np.zeros(3)

    def run(self, effort: float) -> Settled:
        """Run the rounds."""
        # Only a guess that has solved every row is trusted to rule an event out.
        within_reach = (self._aims.probability > 0) | (self._events.expected > _ABSOLUTE_ERROR / 30)
        need = _FIRST_WORK * max(effort, 0.3) * (within_reach | self._near_in_pairs() | (not self._space.has_rows))
        for number in range(_MOST_ROUNDS):
            left = self._work - self._spent.sum()
            if not need.any() or left < 0.1 * self._spent.sum():
                break
            self._round(number, self._rationed(need, left * (*_EARLY_SHARES, 0.85)[min(number, 3)]))
            need = self._need(effort)
        weight = np.maximum(self._weight, 1e-300)
        return Settled(
            estimate=(self._sums / weight).clip(0),
            error=np.sqrt(self._variance) / weight,
            measured=self._weight > 0,
            precise=need == 0,
            unsolved=self._unsolved[:2] / (self._unsolved[2] or 1.0),
        )

    @property
    def _probability(self) -> Floats:
        """The best figure so far for each event, or the least that matters."""
        before = np.where(self._events.expected > 0, self._events.expected, self._aims.probability)
        weight = np.maximum(self._weight, 1e-300)
        found = np.maximum(self._sums[0], np.sqrt(self._variance[0])) / weight
        return np.maximum(np.where(self._hits > 0, found, np.maximum(found, before)), _ABSOLUTE_ERROR)

    def _near_in_pairs(self) -> Bools:
        """Mark the events that two outages could cause if together they did twice what they do apart."""
        guess, events, rows = self.guess, self._events, self._space.starts[1]
        if len(guess.size) < 2:
            return np.zeros(len(guess), dtype=bool)
        worst = (events.sign * (guess.outputs(guess.background[:rows]) - events.threshold)).max(axis=0)
        return worst + 2 * np.partition(guess.size, -2, axis=0)[-2:].sum(axis=0) > 0

    def _need(self, effort: float) -> Floats:
        """Return the work that each event still needs."""
        weight, probability = np.maximum(self._weight, 1e-300), self._probability
        excess = self._excess(np.sqrt(self._variance) / weight, self._sums[1] / weight, probability).max(axis=0)
        excess /= allowed_share(probability, effort)
        growth = np.where(excess > 1, np.clip(1.15 * excess**2 - 1, 0.4, _MOST_GROWTH), 0.0)
        worth_it = (self._spent < _LONGEST_SEARCH) | (probability > 10 * _ABSOLUTE_ERROR)
        growth *= (probability > 10 * _ABSOLUTE_ERROR) | (self._spent < 10 * _LONGEST_SEARCH)
        return self._spent * np.where((self._hits < _ENOUGH_VIOLATIONS) & worth_it, np.maximum(growth, 2.0), growth)

    def _excess(self, errors: Floats, frequency: Floats, probability: Floats) -> Floats:
        """Return relative errors, the frequency's over its allowance. One event in years counts as no fewer."""
        return errors / [probability, self._events.frequency_allowance * np.maximum(frequency, 1e-4 * probability)]

    def _rationed(self, need: Floats, work: float) -> Floats:
        """Cut the needs down to the work at hand. The likelier events keep more."""
        if need.sum() <= work:
            return need
        claim, factor = np.sqrt(need) * self._probability**0.15, 0.0
        for _ in range(10):
            given = np.minimum(need, factor * claim)
            factor += (work - given.sum()) / claim[given < need].sum()
        return np.minimum(need, factor * claim)

    def _round(self, number: int, work: Floats) -> None:
        chosen = np.flatnonzero(work)
        work = work[chosen] * max(4 * _FIRST_WORK / work.sum(), 1)
        shared, tasks = self._prepare(number, chosen, work)
        heaviest, surprises = np.zeros(len(chosen)), dict[int, tuple[States, int]]()
        sums, where, kept = np.zeros((4, 2, len(chosen))), 0, list[Batch]()
        for batch in self._workers.map(run_batch, shared, tasks):
            self._workers.count(batch.flows, batch.hunted, work.sum() / len(tasks))
            sums += [batch.estimate / len(tasks), *batch.variance / len(tasks) ** 2, batch.fit]
            where += 0 if batch.where is None else batch.where
            self._unsolved += np.append(batch.unsolved, 1.0) * len(batch.states)
            self._hits[chosen] += np.bincount(batch.violations[1], minlength=len(chosen))
            state, limit = batch.violations
            np.maximum.at(heaviest, limit, batch.terms / len(tasks))
            top = np.flatnonzero(batch.terms / len(tasks) == heaviest[limit])
            surprises |= {k: (batch.states, at) for k, at in zip(limit[top].tolist(), state[top].tolist(), strict=True)}
            if self._witness:
                self._witness(batch, chosen, work * (1.0 if number else _FIRST_ROUND_WEIGHT) / len(tasks))
            if shared.learning and len(kept) * batch.margin.size < _MOST_KEPT_VALUES:
                kept.append(batch)
        estimate, of_pool, of_flows, fit = sums
        self._spent[chosen] += work
        self._rounds[number][:, chosen] = np.vstack([work, estimate, of_pool + of_flows])
        self._combine_rounds()
        if not self._witness:
            self._trust[chosen] = (fit[0] / np.maximum(fit[1], 1e-300) / 0.9).clip(0, 1) ** 2
        self._divide_work(chosen, estimate, of_pool, of_flows)
        if shared.learning:
            self._calibrate(chosen, kept)
            count = estimate[0].clip(0) ** 2 / np.maximum((of_pool + of_flows)[0], 1e-300)
            self._aims.learn(chosen, sparse.csr_array(where).toarray(), count)
            if number < 2 and not self._witness and not self._space.has_rows and self._space.model.series is None:
                self._measure_anew(chosen[self._trust[chosen] < _TRUSTED_GUESS])
        dominant = np.flatnonzero(
            (heaviest > _SURPRISE * np.abs(estimate[0])) & (heaviest**2 > 0.3 * (of_pool + of_flows)[0])
        )
        if len(dominant):
            states = [surprises[k][0].run(slice(surprises[k][1], surprises[k][1] + 1)) for k in dominant.tolist()]
            self._aims.add_spares(chosen[dominant], joined(states))

    def _combine_rounds(self) -> None:
        """Weigh the rounds by their work. Weights by variance would favour those that missed a rare, heavy state."""
        work, estimate, variance = self._rounds[:, 0], self._rounds[:, 1:3], self._rounds[:, 3:]
        weight, noise = (
            work * np.append(_FIRST_ROUND_WEIGHT, np.ones(_MOST_ROUNDS - 1))[:, None],
            variance * work[:, None],
        )
        for later in range(1, _MOST_ROUNDS):
            outgrown = (noise[:later] > _OUTGROWN * noise[later]).any(axis=1) & (work[later] > 0.7 * work[:later])
            weight[:later] *= ~(outgrown & (estimate[later, 0] > 0))
        self._weight, self._sums = weight.sum(axis=0), (weight[:, None] * estimate).sum(axis=0)
        self._variance = (weight[:, None] ** 2 * variance).sum(axis=0)

    def _measure_anew(self, events: Ints) -> None:
        """Measure the guess of some events round the states where they happen, and aim by that."""
        for event in events[self._probability[events] < 1e-2]:
            meter = Meter(self._space, self._evaluator(event[None]), self._workers)
            self.guess = remeasured(self.guess, event, meter.guess(0, self._aims.design_point(event)))
            self._aims.add_spares(event[None])
            self._offset[event] = self._aimed_at[event] = 0.0
            self._scale[event], self._trust[event] = 0.5, 0.5
            self._aims.aim(event[None], self._events.sign * self._events.threshold)

    def _prepare(self, number: int, chosen: Ints, work: Floats) -> tuple[Round, list[tuple[tuple[int, int], int, int]]]:
        """Return what a round's batches share, and their tasks."""
        space, guess, events = self._space, self.guess.take(chosen), self._events
        guess_cost, flow_cost = _costs(space, guess.background.shape[1], self._timed)
        pools, flows = work * self._pool_share[chosen] / guess_cost, work * (1 - self._pool_share[chosen]) / flow_cost
        # Flows beyond the pool's states would be wasted, so their work goes back to both.
        both = work / (guess_cost + flow_cost)
        pools, flows = np.maximum(pools, both), np.minimum(flows, both)
        proposal, owner, spare = self._aims.proposal(chosen, pools)
        solved_share = np.where(owner < 0, flows.sum() / pools.sum(), (flows / pools)[owner])
        # A coordinate is moved as often as it moves the output: by its rate times its standard deviation.
        odds = np.sqrt(guess.variance[1:].T + 1e-30) * space.leaving[1:]
        odds /= odds.sum(axis=1, keepdims=True)
        common = 0.8 * (work @ odds) / work.sum() + 0.2 * space.leaving[1:] / space.leaving[1:].sum()
        shared = Round(
            proposal=proposal,
            guess=guess,
            evaluator=self._evaluator(chosen),
            sign=events.sign[chosen],
            threshold=events.threshold[chosen],
            offset=self._offset[chosen],
            scale=self._scale[chosen],
            trust=self._trust[chosen],
            need=flows,
            least_inclusion=np.minimum(solved_share * np.where(spare, 1.5, _EVEN_SHARE), 1),
            learning=number < 3 + (not space.has_rows),
            move_odds=np.where(owner[:, None] < 0, common, 0.6 * odds[owner] + 0.4 * common) if self._timed else None,
        )
        count = 2 * int(np.ceil(work.sum() / (6 * max(task_size(space), 200))))
        return shared, [((number, k), int(pools.sum() / count) + 8, int(flows.sum() / count) + 8) for k in range(count)]

    def _divide_work(self, chosen: Ints, estimate: Floats, of_pool: Floats, of_flows: Floats) -> None:
        """Divide each event's work between the pool and the flows, so that more of either would gain alike."""
        probability, share = self._probability[chosen], self._pool_share[chosen]
        pool, flows = (
            (self._excess(np.sqrt(part), estimate[1], probability) ** 2).sum(axis=0) for part in (of_pool, of_flows)
        )
        pool, flows = np.sqrt(pool * share) + 1e-9, np.sqrt(flows * (1 - share)) + 1e-9
        self._pool_share[chosen] = np.clip(0.7 * pool / (pool + flows) + 0.3 * share, 0.15, 0.8)

    def _calibrate(self, chosen: Ints, batches: list[Batch]) -> None:
        """Shift each guess by its median error in the states nearest its limit, scale its doubt, and aim anew."""
        margin = np.concatenate([batch.margin for batch in batches]).T
        guessed, doubt = (np.concatenate([batch.guessed[k] for batch in batches]).T for k in (1, 2))
        distance = np.nan_to_num(np.abs(margin) + np.abs(guessed), nan=np.inf)
        count = min(margin.shape[1] // (2 * len(chosen)) + _ENOUGH_VIOLATIONS, margin.shape[1] - 1)
        near = np.argpartition(distance, count, axis=1)[:, :count]
        error, doubt = (np.nan_to_num(np.take_along_axis(part, near, axis=1)) for part in (margin - guessed, doubt))
        shift = np.zeros(len(chosen))
        if not self._space.has_rows:
            # No further than would make the guess likelier than the truth, or it would draw flows to safe states.
            weight, order = np.concatenate([batch.weight for batch in batches]), np.argsort(-guessed, axis=1)
            true = (margin >= 0) @ weight
            last = (np.cumsum(weight[order], axis=1) <= 1.3 * true[:, None]).sum(axis=1).clip(0, len(weight) - 1)
            furthest = -guessed[np.arange(len(chosen)), order[np.arange(len(chosen)), last]]
            shift = np.minimum(np.median(error, axis=1), np.where(true > 0, furthest, np.inf))
        self._offset[chosen] += shift
        ratio = np.quantile(np.abs(error - shift[:, None]) / np.maximum(doubt, 1e-30), 0.85, axis=1)
        self._scale[chosen] = np.clip(self._scale[chosen] * ratio, 0.05, 30)
        moved = np.flatnonzero(
            np.abs(self._offset - self._aimed_at) > 0.25 * np.sqrt(self.guess.variance.sum(axis=0)) + 1e-9
        )
        self._aimed_at[moved] = self._offset[moved]
        self._aims.aim(moved, self._events.sign * self._events.threshold - self._offset)

    def _evaluator(self, chosen: Ints) -> CompiledEvaluator:
        return CompiledEvaluator(self._space.model, self._events.outputs.take(chosen), flow=self._flow)


def _costs(space: StateSpace, channels: int, timed: bool) -> tuple[float, float]:
    """Return the work of a guessed state and of a solved one with its moves. Fitted to timings on 24 to 2,000 buses."""
    buses, width, out = len(space.model.network.buses), len(space.coordinates), 1 + space.outages.probability.sum()
    flow_us = 0.2 * buses * (1 + buses / 1000) * (1.5 if space.model.reactive_limits else 1)
    guess_us = 1.5 + 0.07 * width + 0.5 * min(width + 2, 9) * timed + channels * (0.0004 * width + 0.015 * out**0.5)
    return guess_us / flow_us, 1 + 0.7 * timed + (1.5 * guess_us + 3) / flow_us
