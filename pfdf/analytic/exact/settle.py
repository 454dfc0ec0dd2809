"""Measure the probability and the frequency of events by exact flows, in rounds, until their errors are small.

Work is counted in flows. A guessed state counts as the share of a flow that it costs, by a formula and not by the
clock, so that every run does the same.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pfdf._parallel import Parcel
from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.exact.aims import Aims
from pfdf.analytic.exact.estimate import Batch, Round, run_batch
from pfdf.analytic.exact.flows import Workers, task_size
from pfdf.analytic.exact.guess import MODULI, Guess
from pfdf.analytic.exact.ledger import ABSOLUTE_ERROR, FIRST_ROUND_WEIGHT, MOST_ROUNDS, Ledger
from pfdf.analytic.exact.measuring import Meter, least_work, remeasured
from pfdf.analytic.exact.outcome import Outcome
from pfdf.analytic.exact.space import StateSpace
from pfdf.grid.outputs import Outputs
from pfdf.inputs.compiled import CompiledEvaluator

# The work of an event in the first round, and the shares of what is left that each round may take. A round that took
# it all would leave nothing to follow up a surprise.
_FIRST_WORK, _SHARES_OF_WORK = 150, (0.08, 0.25, 0.7, *[0.85] * (MOST_ROUNDS - 3))
# The share of an event's flows that is spread evenly over its pool, for violations that the guess does not suspect.
_EVEN_SHARE = 0.2
# A state claims flows by its weight, up to this share of the event's probability. Without that bound, a guess that is
# wrong about common states would spend every flow on them.
_HEAVIEST_CLAIM = 0.03
# With fewer violations than this in a round, the states that came nearest show the way.
_FEWEST_TO_LEARN_FROM = 10
# A guess of many coordinates that has earned less trust, or foreseen less, than this is measured again near its event.
# That takes flows for every coordinate, and so each round may add only this share of all the work for it.
_TRUSTED_GUESS, _WORK_MEASURING_ANEW = 0.7, 0.2


@dataclass(frozen=True, eq=False, kw_only=True)
class Events:
    """The events to measure: each is that ``sign * (output - threshold)`` is 0 or more. Moduli come first.

    Attributes
    ----------
    expected
        Roughly each one's probability, or 0 if that is not known.
    frequency_allowance
        How many times the probability's relative error the frequency may have.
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
        self._space, self._of, self._workers, self._events = space, evaluator.of, workers, events
        self._work, self._witness, count = work, witness, len(events.sign)
        guess = Meter(space, self._evaluator(np.arange(count)), workers).guess(int(work // 8))
        self._aims = Aims(guess, events.sign, events.sign * events.threshold, workers)
        expected = np.where(events.expected > 0, events.expected, self._aims.probability)
        self._ledger = Ledger(expected, events.frequency_allowance)
        self._offset, self._aimed_at = np.zeros((2, count))
        self._scale, self._pool_share = np.ones(count), np.full(count, 0.5)
        self._trust = np.full(count, float(space.has_rows and not witness))
        self._unsolved = np.zeros(3)

    @property
    def guess(self) -> Guess:
        return self._aims.guess.contents

    def run(self, effort: float) -> Settled:
        """Run the rounds. Only a guess that has solved every row of the background may rule an event out."""
        ledger, within_reach = (
            self._ledger,
            (self._aims.probability > 0) | (self._events.expected > ABSOLUTE_ERROR / 30),
        )
        need = _FIRST_WORK * max(effort, 0.3) * (within_reach | self._near_in_pairs() | (not self._space.has_rows))
        for number, share in enumerate(_SHARES_OF_WORK):
            left = self._work - ledger.spent.sum()
            if not need.any() or left < 0.1 * ledger.spent.sum():
                break
            self._round(number, ledger.rationed(need, share * left))
            need = ledger.need(effort)
        return Settled(
            estimate=ledger.estimate,
            error=ledger.error,
            measured=ledger.spent > 0,
            precise=need == 0,
            unsolved=self._unsolved[:2] / (self._unsolved[2] or 1.0),
        )

    def _near_in_pairs(self) -> Bools:
        """Mark the events that two outages could cause if together they did twice what they do apart."""
        guess, events, rows = self.guess, self._events, self._space.starts[1]
        if len(guess.size) < 2:
            return np.zeros(len(guess), dtype=bool)
        values = guess.outputs(guess.background[:rows])
        worst = events.sign * (np.where(events.sign > 0, values.max(axis=0), values.min(axis=0)) - events.threshold)
        return worst + 2 * np.partition(guess.size, -2, axis=0)[-2:].sum(axis=0) > 0

    def _round(self, number: int, work: Floats) -> None:
        chosen = np.flatnonzero(work)
        work = work[chosen] * max(4 * _FIRST_WORK / work.sum(), 1)
        shared, tasks = self._prepare(number, chosen, work)
        outcome = Outcome(len(chosen), len(tasks))
        # A task is told the room as it is sent, so that few return margins which would not be kept.
        for batch in self._workers.map(run_batch, shared, ((*one, outcome.room) for one in tasks), shared.whole_guess):
            self._workers.count(batch.flows, batch.hunted, work.sum() / len(tasks))
            outcome.add(batch)
            self._unsolved += np.append(batch.unsolved, 1.0) * len(batch.states)
            if self._witness:
                self._witness(batch, chosen, work * (1.0 if number else FIRST_ROUND_WEIGHT) / len(tasks))
        self._ledger.violations[chosen] += outcome.violations
        self._ledger.add(number, chosen, work, outcome.estimate, outcome.variance.sum(axis=0))
        # A guess of many coordinates can be wrong in heavy states that few flows reach, so it must earn more.
        earned = self._space.has_rows | (outcome.trust > _TRUSTED_GUESS)
        self._trust[chosen] = outcome.trust * earned * (self._witness is None)
        self._divide_work(chosen, outcome.variance)
        if shared.learning:
            self._learn(number, chosen, outcome)
        surprised, states = outcome.surprises()
        if states is not None:
            self._aims.add_spares(chosen[surprised], states)

    def _learn(self, number: int, chosen: Ints, outcome: Outcome) -> None:
        """Fit the guess and the components to a round. Where it found few violations, the guess is not followed."""
        of_many = not self._space.has_rows
        starved = of_many & (outcome.violations < _FEWEST_TO_LEARN_FROM)
        self._calibrate(chosen, *outcome.calibration(shifting=of_many), chosen[starved])
        self._aims.learn(chosen, *outcome.where())
        if starved.any():
            self._aims.approach(chosen[starved], *outcome.nearest(np.flatnonzero(starved)))
        if number < 2 and of_many and not self._witness and self._space.model.series is None:
            self._measure_anew(
                chosen[(np.minimum(outcome.trust, outcome.foreseen) < _TRUSTED_GUESS) & (outcome.violations > 0)]
            )

    def _measure_anew(self, events: Ints) -> None:
        """Measure the guess of some events round the states where they happen, and aim by that."""
        events = events[(self._ledger.probability[events] < 1e-2) & (self._ledger.need(1.0)[events] > 0)]
        affordable = int(_WORK_MEASURING_ANEW * self._work / max(least_work(self._space), 1))
        for event in np.sort(events[np.argsort(-self._ledger.probability[events], kind="stable")[:affordable]]):
            meter = Meter(self._space, self._evaluator(event[None]), self._workers)
            self._aims.guess = Parcel(remeasured(self.guess, event, meter.guess(0, self._aims.design_point(event))))
            self._aims.add_spares(event[None])
            self._offset[event] = self._aimed_at[event] = 0.0
            self._scale[event], self._trust[event] = 0.5, 0.0
            self._aims.aim(event[None], self._events.sign * self._events.threshold)

    def _prepare(self, number: int, chosen: Ints, work: Floats) -> tuple[Round, list[tuple[tuple[int, int], int, int]]]:
        """Return what a round's batches share, and their tasks."""
        space, guess, events = self._space, self.guess, self._events
        guess_cost, flow_cost = _costs(space, len(chosen) + int(guess.modulus[chosen].sum()), space.timed)
        pools, flows = work * self._pool_share[chosen] / guess_cost, work * (1 - self._pool_share[chosen]) / flow_cost
        # Flows beyond the pool's states would be wasted, so their work goes back to both.
        both = work / (guess_cost + flow_cost)
        pools, flows = np.maximum(pools, both), np.minimum(flows, both)
        proposal, owner, spare = self._aims.proposal(chosen, pools)
        solved_share = np.where(owner < 0, flows.sum() / pools.sum(), (flows / pools)[owner])
        # A coordinate is moved as often as it moves the output: by its rate times its standard deviation.
        odds = np.sqrt(guess.variance[1:].take(chosen, axis=1).T + 1e-30) * space.leaving[1:]
        odds /= odds.sum(axis=1, keepdims=True)
        common = 0.8 * (work @ odds) / work.sum() + 0.2 * space.leaving[1:] / space.leaving[1:].sum()
        shared = Round(
            proposal=proposal,
            whole_guess=self._aims.guess,
            chosen=chosen,
            evaluator=self._evaluator(chosen),
            sign=events.sign[chosen],
            threshold=events.threshold[chosen],
            offset=self._offset[chosen],
            scale=self._scale[chosen],
            trust=self._trust[chosen],
            need=flows,
            heaviest=self._ledger.probability[chosen] * _HEAVIEST_CLAIM,
            least_inclusion=np.minimum(solved_share * np.where(spare, 1.5, _EVEN_SHARE), 1),
            learning=number < 3 or not space.has_rows,
            move_odds=np.where(owner[:, None] < 0, common, 0.6 * odds[owner] + 0.4 * common) if space.timed else None,
        )
        count = 2 * int(np.ceil(work.sum() / (12 * max(task_size(space), 100))))
        return shared, [((number, k), int(pools.sum() / count) + 8, int(flows.sum() / count) + 8) for k in range(count)]

    def _divide_work(self, chosen: Ints, variance: Floats) -> None:
        """Divide each event's work between the pool and the flows, so that more of either would gain alike."""
        errors, share = np.zeros((2, 2, len(self._offset))), self._pool_share[chosen]
        errors[..., chosen] = np.sqrt(variance)
        pool, flows = (self._ledger.relative(errors) ** 2).sum(axis=1)[:, chosen]
        pool, flows = np.sqrt(pool * share) + 1e-9, np.sqrt(flows * (1 - share)) + 1e-9
        self._pool_share[chosen] = np.clip(0.7 * pool / (pool + flows) + 0.3 * share, 0.15, 0.8)

    def _calibrate(self, chosen: Ints, shift: Floats, factor: Floats, unmoved: Ints) -> None:
        """Shift each guess and scale its doubt. Aim anew where it has moved by a quarter of a standard deviation."""
        self._offset[chosen] += shift
        self._scale[chosen] = np.clip(self._scale[chosen] * factor, 0.05, 30)
        spread = np.sqrt(self.guess.variance.sum(axis=0))
        moved = np.flatnonzero(np.abs(self._offset - self._aimed_at) > 0.25 * spread + 1e-9)
        moved = np.setdiff1d(moved, unmoved)
        self._aimed_at[moved] = self._offset[moved]
        self._aims.aim(moved, self._events.sign * self._events.threshold - self._offset)

    def _evaluator(self, chosen: Ints) -> CompiledEvaluator:
        return self._of(self._events.outputs.take(chosen))


def _costs(space: StateSpace, channels: int, timed: bool) -> tuple[float, float]:
    """Return the work of a guessed state and of a solved one with its moves. Fitted to timings on 24 to 2,000 buses."""
    buses, width, out = len(space.model.network.buses), len(space.coordinates), 1 + space.outages.probability.sum()
    flow_us = 0.2 * buses * (1 + buses / 1000) * (1.5 if space.model.reactive_limits else 1)
    guess_us = 1.5 + 0.07 * width + 0.5 * min(width + 2, 9) * timed + channels * (0.0004 * width + 0.015 * out**0.5)
    return guess_us / flow_us, 1 + 0.7 * timed + (1.5 * guess_us + 3) / flow_us
