"""Measure the probability and the frequency of each limit by exact flows, in rounds, until their errors are small."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.exact.estimate import Batch, Round, run_batch
from pfdf.analytic.exact.flows import Workers, task_size
from pfdf.analytic.exact.guess import MODULI, Guess, measure
from pfdf.analytic.exact.proposal import Cells, Components, Proposal, broad_outage_laws
from pfdf.analytic.exact.space import StateSpace
from pfdf.analytic.exact.tilting import MOST_ENTROPY, learn, tilt
from pfdf.grid.outputs import Outputs
from pfdf.inputs.compiled import CompiledEvaluator

# A limit is settled when the standard error of its probability is under this share of it, at an effort of 1, or under
# one second a year. Its frequency may have half as much again. The flows that it takes go as the inverse square.
_RELATIVE_ERROR, _ABSOLUTE_ERROR, _FREQUENCY_ALLOWANCE = 0.025, 3e-8, 1.5
_MOST_ROUNDS, _LEARNING_ROUNDS = 8, 2
# The first round only aims the others, so it is small, and counts for little. No later one gives a limit more than
# this many times the flows that it has had.
_FIRST_FLOWS, _FIRST_ROUND_WEIGHT, _MOST_GROWTH = 50, 0.2, 5.0
# An error estimate is believed once it rests on this many violations.
_ENOUGH_VIOLATIONS = 40
# The share of the pool that the broad components draw.
_BROAD_SHARE = 0.2
# Of a modulus's two headings, one that is this much less likely than the other, in logarithms, is left out.
_UNLIKELY_HEADING = 7.0
# What is learnt from a round is learnt from at most this many values.
_MOST_KEPT_VALUES = 1_500_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Events:
    """The events to measure: each is that ``sign * (output - threshold)`` is 0 or more. Moduli come first.

    ``expected`` is roughly each one's probability, by the curves.
    """

    outputs: Outputs
    sign: Floats
    threshold: Floats
    expected: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Settled:
    """Probability and frequency by events, their standard errors, and whether each event was measured at all.

    ``unsolved`` holds the probability of having no AC solution, and the entries into that per hour.
    """

    estimate: Floats
    error: Floats
    measured: Bools
    precise: Bools
    unsolved: Floats


def allowed_error(figures: Floats, effort: float) -> Floats:
    """Return the standard errors at which probabilities and frequencies (2 by events) count as settled."""
    probability = np.maximum(figures[0], _ABSOLUTE_ERROR)
    share = np.maximum(_RELATIVE_ERROR / np.sqrt(effort), _ABSOLUTE_ERROR / probability)
    # An event that lasts for years at a time has a frequency too small to matter.
    return share * np.array([probability, _FREQUENCY_ALLOWANCE * np.maximum(figures[1], 1e-4 * probability)])


def moduli_first(kinds: Sequence[str]) -> Ints:
    """Return the order in which `Events` lists outputs of these kinds."""
    return np.argsort(~np.isin(kinds, MODULI), kind="stable")


class Settlement:
    """The state of the rounds. Every array has an entry for each event."""

    def __init__(
        self, space: StateSpace, evaluator: CompiledEvaluator, workers: Workers, events: Events, most_flows: int
    ) -> None:
        self._space, self._flow, self._workers, self._events = space, evaluator.flow, workers, events
        self._last_flow, count = workers.flows + most_flows, len(events.sign)
        self.guess = measure(space, self._evaluator(np.arange(count)), workers, most_flows // 6)
        self._last_flow += space.starts[1]
        self._cells = Cells(space)
        self._offset, self._scale, self._spent, self._weight, self._hits = np.zeros((5, count))
        self._scale += 1.0
        self._trust = np.full(count, 1.0 if space.has_rows else 0.5)
        self._sums, self._variance = np.zeros((2, 2, count))
        self._unsolved = np.zeros(3)
        # Each component serves one event. A modulus starts with two, one for each direction of its flow.
        self._owner = np.append(np.arange(count), np.flatnonzero(self.guess.modulus & (events.sign > 0)))
        self._heading = np.column_stack([np.append(events.sign, -np.ones(len(self._owner) - count)), 0 * self._owner])
        self._aimed_at = np.full(count, np.nan)
        self._components = Components(
            np.empty((len(self._owner), len(self._cells))), np.empty((len(self._owner), len(space.outages)))
        )
        entropy = self._aim(np.arange(count))
        least = np.full(count, np.inf)
        np.minimum.at(least, self._owner, entropy)
        kept = np.flatnonzero(entropy <= least[self._owner] + _UNLIKELY_HEADING)
        self._owner, self._heading, self._components = (
            self._owner[kept],
            self._heading[kept],
            self._components.take(kept),
        )
        self._guessed = np.exp(-least) / (1 + np.sqrt(4 * np.pi * np.maximum(least, 0)))
        self._within_reach = (
            (least < 0.95 * MOST_ENTROPY) | (events.expected > _ABSOLUTE_ERROR / 30) | self._near_in_pairs()
        )

    def run(self, effort: float, keep: Callable[[Batch], None] | None = None) -> Settled:
        """Run the rounds. ``keep`` is given each batch after the first round."""
        need = _FIRST_FLOWS * max(effort, 0.3) * self._within_reach
        for number in range(_MOST_ROUNDS):
            left = (self._last_flow - self._workers.flows) / (1 + 0.8 * self._space.timed)
            if not need.any() or left < 0.1 * self._spent.sum():
                break
            need = self._rationed(need, left / (10 if number == 0 else 3.5 if number == 1 else 1))
            self._round(number, need, keep if number else None)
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
        before = np.where(self._events.expected > 0, self._events.expected, self._guessed)
        found = np.where(self._hits > 0, self._sums[0] / np.maximum(self._weight, 1e-300), before)
        return np.maximum(found, _ABSOLUTE_ERROR)

    def _near_in_pairs(self) -> Bools:
        """Mark the events that two outages could cause if together they did twice what they do apart."""
        guess, events, rows = self.guess, self._events, self._space.starts[1]
        if len(guess.size) < 2:
            return np.zeros(len(guess), dtype=bool)
        worst = (events.sign * (guess.outputs(guess.background[:rows]) - events.threshold)).max(axis=0)
        return worst + 2 * np.partition(guess.size, -2, axis=0)[-2:].sum(axis=0) > 0

    def _need(self, effort: float) -> Floats:
        """Return the flows that each event still needs."""
        weight, probability = np.maximum(self._weight, 1e-300), self._probability
        allowed = allowed_error(np.array([probability, self._sums[1] / weight]), effort)
        excess = (np.sqrt(self._variance) / weight / allowed).max(axis=0)
        growth = np.where(excess > 1, np.clip(1.2 * excess**2 - 1, 0.5, _MOST_GROWTH), 0.0)
        searching = self._spent < 12 * _FIRST_FLOWS
        unproven = (self._hits < _ENOUGH_VIOLATIONS) & (searching | (probability > 3 * _ABSOLUTE_ERROR))
        return self._spent * np.where(unproven, np.maximum(growth, 2.0), growth)

    def _rationed(self, need: Floats, flows: float) -> Floats:
        """Cut the needs down to the flows at hand. The likelier violations keep more."""
        claim, factor = need * self._probability**0.3, 0.0
        if need.sum() <= flows:
            return need
        for _ in range(8):
            given = np.minimum(need, factor * claim)
            factor += (flows - given.sum()) / claim[given < need].sum()
        return np.minimum(need, factor * claim)

    def _round(self, number: int, need: Floats, keep: Callable[[Batch], None] | None) -> None:
        chosen, space = np.flatnonzero(need), self._space
        shared, flows = self._shared(chosen, need[chosen], number < _LEARNING_ROUNDS or not self._space.has_rows), max(need.sum(), 8.0 * _FIRST_FLOWS)
        ratio = _pool_per_flow(space, shared.guess)
        tasks = 2 * int(np.ceil(max(flows * 2 / task_size(space), flows * ratio / 20_000) / 2))
        sums, kept, values = np.zeros((3, 2, len(chosen))), [], 0
        where = np.zeros(1)
        sizes = int(flows * ratio / tasks), int(np.ceil(flows / tasks))
        for batch in self._workers.map(run_batch, shared, [((number, k), *sizes) for k in range(tasks)]):
            self._workers.count(batch.flows, batch.hunted)
            sums += [batch.estimate / tasks, batch.variance / tasks**2, batch.fit]
            where = where + batch.where
            self._unsolved += np.append(batch.unsolved, 1.0) * sizes[1]
            self._hits[chosen] += np.bincount(batch.violations[1], minlength=len(chosen))
            if keep is not None:
                keep(batch)
            if (values := values + batch.margin.size) < _MOST_KEPT_VALUES or not kept:
                kept.append(batch)
        # A weight that followed the round's own variance would favour the rounds that missed a rare, heavy state.
        weight = need[chosen] * (1.0 if number else _FIRST_ROUND_WEIGHT)
        self._spent += need
        self._weight[chosen] += weight
        self._sums[:, chosen] += weight * sums[0]
        self._variance[:, chosen] += weight**2 * sums[1]
        self._trust[chosen] = (sums[2, 0] / np.maximum(sums[2, 1], 1e-300) / 0.9).clip(0, 1) ** 2
        if shared.learning:
            self._calibrate(chosen, kept)
            self._learn(chosen, where, sums[0, 0].clip(0) ** 2 / np.maximum(sums[1, 0], 1e-300))

    def _shared(self, chosen: Ints, need: Floats, learning: bool) -> Round:
        space, guess, events = self._space, self.guess.take(chosen), self._events
        own = np.flatnonzero(np.isin(self._owner, chosen))
        owner, broad = np.searchsorted(chosen, self._owner[own]), broad_outage_laws(space.outages.probability)
        laws = np.vstack([np.tile(self._cells.probability, (len(broad), 1)), self._components.cells[own]])
        shares = (1 - _BROAD_SHARE) * (need / need.sum() / np.bincount(owner))[owner]
        shares = np.append(np.full(len(broad), _BROAD_SHARE / len(broad)), shares)
        # A coordinate is moved as often as it moves the output: by its rate times its standard deviation.
        leaving = np.add.reduceat(space.transitions.totals, space.starts[:-1])[1:] + 1e-300
        odds = np.sqrt(guess.variance[1:].T + 1e-30) * leaving
        odds /= odds.sum(axis=1, keepdims=True)
        common = 0.8 * (need @ odds) / need.sum() + 0.2 * leaving / leaving.sum()
        return Round(
            proposal=Proposal(
                space, self._cells, Components(laws, np.vstack([broad, self._components.outages[own]])), shares
            ),
            guess=guess,
            evaluator=self._evaluator(chosen),
            sign=events.sign[chosen],
            threshold=events.threshold[chosen],
            offset=self._offset[chosen],
            scale=self._scale[chosen],
            trust=self._trust[chosen],
            learning=learning,
            need=need,
            move_odds=np.vstack([np.tile(common, (len(broad), 1)), 0.6 * odds[owner] + 0.4 * common]),
        )

    def _evaluator(self, chosen: Ints) -> CompiledEvaluator:
        every = self._events.outputs
        outputs = Outputs(tuple(every.names[k] for k in chosen), every.kinds[chosen], every.positions[chosen])
        return CompiledEvaluator(self._space.model, outputs, flow=self._flow)

    def _aim(self, chosen: Ints) -> Floats:
        """Tilt the components of some events afresh, and return their entropies."""
        own, events = np.flatnonzero(np.isin(self._owner, chosen)), self._events
        self._aimed_at[chosen], entropy = self._offset[chosen], np.empty(len(own))
        for at in np.array_split(np.arange(len(own)), len(own) // 128 + 1):
            some, owner = own[at], self._owner[own[at]]
            reach = (events.sign * events.threshold - self._offset)[owner]
            # Nothing is known of the way to a small modulus, so its components keep the true law.
            reach[self.guess.modulus[owner] & (events.sign[owner] < 0)] = -np.inf
            tilts = tilt(self.guess, self._cells, owner, self._heading[some], reach)
            self._components.cells[some], self._components.outages[some] = (
                tilts.components.cells,
                tilts.components.outages,
            )
            self._heading[some], entropy[at] = tilts.heading, tilts.entropy
        return entropy

    def _learn(self, chosen: Ints, where: Floats, count: Floats) -> None:
        """Move the components toward where the violations lay, which was measured as well as by ``count`` states."""
        own = np.flatnonzero(np.isin(self._owner, chosen))
        owner, sides = np.searchsorted(chosen, self._owner[own]), where.reshape(len(chosen), 2, -1)
        both = sides.sum(axis=1)[owner]
        found = np.where(np.bincount(owner)[owner, None] > 1, sides[owner, 1 * (self._heading[own, 0] < 0)], both)
        first = slice(self._cells.range_starts[1])
        share = (found[:, first].sum(axis=1) / np.maximum(both[:, first].sum(axis=1), 1e-300)).clip(0, 1)
        learnt = learn(self._components.take(own), self._cells, self._space.outages.probability, found, share * count[owner])
        self._components.cells[own], self._components.outages[own] = learnt.cells, learnt.outages

    def _calibrate(self, chosen: Ints, batches: list[Batch]) -> None:
        """Shift each guess by its median error in the states nearest its limit, scale its doubt, and aim anew."""
        margin = np.concatenate([batch.margin for batch in batches]).T
        guessed, doubt = (np.concatenate([batch.guessed[k] for batch in batches]).T for k in (1, 2))
        distance = np.nan_to_num(np.abs(margin) + np.abs(guessed), nan=np.inf)
        count = min(margin.shape[1] // (2 * len(chosen)) + _ENOUGH_VIOLATIONS, margin.shape[1] - 1)
        near = np.argpartition(distance, count, axis=1)[:, :count]
        error, doubt = (np.nan_to_num(np.take_along_axis(part, near, axis=1)) for part in (margin - guessed, doubt))
        shift = np.median(error, axis=1) * (not self._space.has_rows)
        self._offset[chosen] += shift
        ratio = np.quantile(np.abs(error - shift[:, None]) / doubt, 0.85, axis=1)
        self._scale[chosen] = np.clip(self._scale[chosen] * ratio, 0.05, 30)
        spread = np.sqrt(self.guess.variance[:, chosen].sum(axis=0))
        self._aim(chosen[np.abs(self._offset - self._aimed_at)[chosen] > 0.25 * spread + 1e-9])


def _pool_per_flow(space: StateSpace, guess: Guess) -> float:
    """Return how many states to guess for each that is solved, so that both take about as long.

    The costs are in about nanoseconds. They are formulas, not timings, so that every run does the same.
    """
    width, out = len(space.coordinates), 1 + space.outages.probability.sum()
    per_channel = 0.1 * width + 0.1 * out * guess.basis.shape[1] + 1.5
    flow = 400 * len(space.model.network.buses) * (1 + len(space.model.network.buses) / 1500)
    return float(
        np.clip(flow / (1500 + 500 * min(width, 7) + 30 * width + guess.background.shape[1] * per_channel), 2, 40)
    )
