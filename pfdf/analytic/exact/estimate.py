"""One batch of a round: draw a pool of states, guess them all, solve those in doubt, and weigh the outcome.

With ``w`` a state's weight, ``c`` the guess's chance that it violates, and ``I`` whether it does::

    P = sum over the pool of w c  +  sum over the solved states of (w / pi) (I - c)

where ``pi`` is the probability with which a state was chosen to be solved. The guess is a control variate: whatever it
is, the estimate has no bias, and where it is right no flow is needed. The frequency is the rate of leaving the
violation, and is estimated alike in three stages: both states guessed, the first solved, and both solved.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pfdf._parallel import Parcel
from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.exact.choices import Choices, runs
from pfdf.analytic.exact.guess import Guess, Margins
from pfdf.analytic.exact.moves import Move, after, draw_moves, picked
from pfdf.analytic.exact.proposal import Proposal
from pfdf.analytic.exact.space import States
from pfdf.inputs.compiled import CompiledEvaluator, ExactValues

# A state that the guess is sure violates is still worth this much doubt, where an even chance is worth 1.
_DOUBT_OF_SURE = 0.03
# A move's guessed change is taken to be off by this share of itself.
_CHANGE_DOUBT = 0.15
# A move whose outcome looks sure is still worth this much. With less, its rare surprises get too large a weight.
_DOUBT_OF_SURE_MOVE = 0.15
# Moves of the coordinates after the first that each state tries. Each costs a guess, and lowers the frequency's noise.
_MOST_MOVES = 6
# A state more than this many doubts short of a limit is taken to be safe, and is solved only by the even share.
_NEAR = 4.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Round:
    """What the batches of a round share. The arrays have an entry for each limit, as the guess and the evaluator do.

    Attributes
    ----------
    whole_guess, chosen
        The guess of all limits, which serves round after round, and the limits of this one.
    sign, threshold
        A limit is violated where its *margin*, ``sign * (output - threshold)``, is 0 or more.
    offset, scale
        What is added to the guess's margin, and the factor on its doubt.
    trust
        The factor, from 0 to 1, on the guess's chance. A poor guess would add more noise than it takes away.
    learning
        Whether to record where the violations lie.
    need, heaviest
        The flows that each limit asks for, and the weight beyond which a state has no greater claim on them.
    least_inclusion
        For each component of the proposal, the least probability with which its states are solved, whatever the guess.
    move_odds
        For each component of the proposal, the probability of moving each coordinate after the first. None where no
        frequency is measured.
    """

    proposal: Proposal
    whole_guess: Parcel[Guess]
    chosen: Ints
    evaluator: CompiledEvaluator
    sign: Floats
    threshold: Floats
    offset: Floats
    scale: Floats
    trust: Floats
    learning: bool
    need: Floats
    heaviest: Floats
    least_inclusion: Floats
    move_odds: Floats | None

    @cached_property
    def guess(self) -> Guess:
        """The guess of the chosen limits. Each worker process cuts its own."""
        return self.whole_guess.contents.take(self.chosen)

    def margins(self, states: States) -> Margins:
        return self.guess.margins(states, self.threshold - self.sign * self.offset, self.sign, self.scale, _NEAR)

    def exact_margins(self, found: ExactValues) -> np.ndarray:
        """Return states by limits. NaN where there is no solution."""
        return ((found.values - self.threshold[:, None]) * self.sign[:, None]).T.astype(np.float32, order="C")


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    """The outcome of a batch.

    Attributes
    ----------
    estimate
        Probability and frequency by limits.
    variance
        Theirs, in two parts: that of the pool, had all of it been solved, and that of solving only some.
    fit
        By limits, the means of ``I c`` and of ``c^2``, whose ratio is the trust that the guess has earned.
    where
        The probability of each violation with P flowing forward, and backward, in each range and with each outage.
        None unless the round is learning.
    unsolved
        The probability of having no AC solution, and the entries into that per hour.
    states, weight
        The states that were solved, and the probability that each stands for.
    margins
        Three tables of those states by limits: the exact margin, the guess's, and its doubt. None unless the round is
        learning and has room for them.
    moves, violations, exits
        Their moves; the state and the limit of each violation; and the rate at which each move leaves each.
    terms
        What each violation adds to its limit's probability.
    """

    estimate: Floats
    variance: Floats
    fit: Floats
    where: sparse.csr_array | None
    unsolved: Floats
    flows: int
    hunted: int
    states: States
    weight: Floats
    margins: np.ndarray | None
    moves: list[Move]
    violations: tuple[Ints, Ints]
    exits: Floats
    terms: Floats


class _Near:
    """The pairs of a state and a limit that are marked, with what the guess says of them. Any other pair is safe.

    Attributes
    ----------
    side
        Twice the limit's number, and one more where its P flows backward.
    change
        Moves by pairs: what each move adds to the margin.
    controls
        The chance of a violation, and the rate of leaving it.
    worth
        How much an exact flow could tell: about four times the variance of those two.
    """

    def __init__(self, shared: Round, states: States, moves: list[Move], guessed: Margins, marked: Bools) -> None:
        at, count = np.flatnonzero(marked), len(shared.guess)
        self.state = at // count
        self.limit = at - count * self.state
        sharpness, modulus = 1 / guessed.doubt.take(at), np.flatnonzero(shared.guess.modulus[self.limit])
        state, channel = np.append(self.state, self.state[modulus]), np.append(self.limit, count + self.limit[modulus])

        def values(channels: np.ndarray) -> np.ndarray:
            along = channels[: len(at)].copy()
            along[modulus] = np.sqrt(along[modulus] ** 2 + channels[len(at) :] ** 2)
            return along

        now, score = (
            guessed.channels.take(guessed.channels.shape[1] * state + channel),
            guessed.margin.take(at) * sharpness,
        )
        self.change = np.empty((len(moves), len(at)), np.float32)
        for change, move in zip(self.change, moves, strict=True):
            change[:] = values(now + shared.guess.change(states, move, state, channel))
        self.change -= values(now)
        self.change *= shared.sign.astype(np.float32)[self.limit]
        self.chance, moved, trust = _chance(score), score + self.change * sharpness, shared.trust[self.limit]
        self.rates = np.array([move.rate for move in moves], np.float32).reshape(len(moves), len(states))[:, self.state]
        self.controls = trust * [self.chance, (self.rates * np.maximum(self.chance - _chance(moved), 0)).sum(axis=0)]
        unsure = _DOUBT_OF_SURE + 4 * (1 - trust) + _uncertainty(moved[:2]).sum(axis=0) / 2
        self.worth = np.maximum(trust, 0.05) * (_uncertainty(score) + self.chance * unsure)
        self.side = 2 * self.limit + (now[: len(at)] < 0)
        self._count = count

    def by_limit(self, terms: Iterable[Floats]) -> Floats:
        """Add up rows of terms over the pairs of each limit."""
        return np.array([np.bincount(self.limit, row, self._count) for row in terms], float)


def run_batch(shared: Round, task: tuple[tuple[int, int], int, int, float]) -> Batch:
    """Estimate every limit from ``pool`` guesses and about ``flows`` exact flows.

    The task is (seed, pool, flows, room). The margins are returned only if they number fewer than ``room``.
    """
    (seed, pool, flows, room), space = task, shared.guess.space
    rng = np.random.default_rng(seed)
    states, component, weight = shared.proposal.draw(pool, rng)
    weight /= pool
    moves = []
    if shared.move_odds is not None:
        moves = draw_moves(space, states, rng, odds=shared.move_odds, group=component, most=_MOST_MOVES)
    sums, located, score, urgency = _guess_pool(shared, states, moves, weight)
    estimate, variance = sums[:2], sums[2:4]
    inclusion = _inclusion(score, shared.least_inclusion[component], flows)
    chosen = np.flatnonzero(rng.random(pool) < inclusion)
    everything = states
    states, moves, inclusion = states.take(chosen), [move.take(chosen) for move in moves], inclusion[chosen]
    weight = weight[chosen] / inclusion

    found, guessed = shared.evaluator.values(space.signals(states, rng)), shared.margins(states)
    margin = shared.exact_margins(found)
    near = _Near(shared, states, moves, guessed, guessed.near | (margin >= 0))
    violates = np.flatnonzero(margin[near.state, near.limit] >= 0)
    exits, entries, more_flows = _exits(shared, states, moves, near, violates, margin, urgency, rng)
    truth, w, pi = np.zeros_like(near.controls), weight[near.state], inclusion[near.state]
    truth[0, violates], truth[1, violates] = 1.0, exits.sum(axis=0)
    estimate += near.by_limit(w * (truth - near.controls))
    variance = np.maximum(variance + near.by_limit(w * w * pi * (truth**2 - near.controls**2)) - estimate**2 / pool, 0)
    where = None
    if shared.learning:
        located.append((near.side, chosen[near.state], w * (truth[0] - near.controls[0])))
        side, state, terms = (np.concatenate(part) for part in zip(*located, strict=True))
        by_state = sparse.coo_array((terms, (side, state)), shape=(2 * len(shared.sign), pool))
        by_state.eliminate_zeros()
        where = shared.proposal.cells.sums(everything, len(space.outages), by_state)
    return Batch(
        estimate=estimate,
        variance=np.array([variance, near.by_limit(w * w * (1 - pi) * (truth - near.controls) ** 2)]),
        fit=np.array([near.by_limit([w * truth[0] * near.chance])[0], sums[4]]),
        where=where,
        unsolved=np.array([weight @ ~found.solved, weight @ entries]),
        flows=len(states) + more_flows,
        hunted=int(found.hunted.sum()),
        states=states,
        weight=weight,
        margins=np.array([margin, guessed.margin, guessed.doubt]) if shared.learning and margin.size < room else None,
        moves=moves,
        violations=(near.state[violates], near.limit[violates]),
        exits=exits,
        terms=(w * (1 - (1 - pi) * near.controls[0]))[violates],
    )


def _chance(score: np.ndarray) -> np.ndarray:
    """Turn a margin over its doubt into a chance. It must reach 0, or the many safe states would swamp a rare one."""
    return np.clip(0.5 + 0.3 * score, 0, 1)


def _uncertainty(score: np.ndarray) -> np.ndarray:
    """Return about four times the variance of whether a state violates. Its tails are longer than `_chance`'s."""
    return np.exp(-1.2 * np.minimum(np.abs(score), 40))


def _guess_pool(
    shared: Round, states: States, moves: list[Move], weight: Floats
) -> tuple[Floats, list[tuple[Ints, Ints, Floats]], Floats, Floats]:
    """Return sums by limits, where the guess's violations lie, each state's score, and each limit's urgency.

    The sums are of the guess's probability and frequency, of the squares of their terms, and of its chance squared.
    Alone, a limit would spend its flows in proportion to ``weight * sqrt(worth)`` (Neyman's allocation). A state's
    score is the root of the sum of squares of what the limits would spend on it.
    """
    sums, where, claims = np.zeros((6, len(shared.sign))), [], []
    for run in runs(len(states), len(shared.sign)):
        guessed = shared.margins(some := states.run(run))
        near = _Near(shared, some, [move.take(run) for move in moves], guessed, guessed.near)
        terms = (w := weight[run][near.state]) * near.controls
        sums += near.by_limit(
            [
                *terms,
                *terms**2,
                w * near.chance**2,
                claim := np.minimum(w, shared.heaviest[near.limit]) * np.sqrt(near.worth),
            ]
        )
        where.append((near.side, run.start + near.state, terms[0]))
        claims.append((run.start + near.state, near.limit, claim))
    state, limit, claim = map(np.concatenate, zip(*claims, strict=True))
    urgency = (shared.need / np.where(sums[5] > 0, sums[5], np.inf)) ** 2
    score = np.sqrt(np.bincount(state, urgency[limit] * claim**2, len(states)))
    return sums, where, score, np.where(urgency > 0, urgency, urgency.max() or 1.0) / (urgency.max() or 1.0)


def _inclusion(score: Floats, least: Floats, flows: int) -> Floats:
    """Return probabilities from ``least`` to 1, in proportion to the scores, that add up to about ``flows``."""
    least, factor = least * min(0.6 * flows / least.sum(), 1), flows / (score.sum() or 1.0)
    for _ in range(5):
        inclusion = np.clip(factor * score, least, 1)
        factor *= flows / inclusion.sum()
    # Where the guess suspects too few states, the flows that are left go to all alike.
    return np.minimum(inclusion + max(0.5 * flows - inclusion.sum(), 0) / len(score), 1)


def _exits(
    shared: Round,
    states: States,
    moves: list[Move],
    near: _Near,
    violates: Ints,
    margin: np.ndarray,
    urgency: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, int]:
    """Return each move's rate of leaving each violation, each state's rate of leaving collapse, and the flows taken.

    A move's end is guessed from the exact margin at its start. One move of each violating state is solved, which
    corrects that guess. It is chosen by how much it could change.
    """
    state, limit, change, entries = (
        near.state[violates],
        near.limit[violates],
        near.change[:, violates],
        np.zeros(len(states)),
    )
    if not moves:
        return np.zeros((0, len(state))), entries, 0
    score = -(margin[state, limit] + change) / (_CHANGE_DOUBT * np.abs(change) + 1e-12)
    leaves, unsolved = _chance(score).astype(float), np.isnan(margin[:, 0])
    worth = [
        np.bincount(state, (row + _DOUBT_OF_SURE_MOVE) * urgency[limit], len(states)) for row in _uncertainty(score)
    ]
    odds = np.column_stack([move.rate * np.sqrt(one + unsolved) for move, one in zip(moves, worth, strict=True)])
    at = np.flatnonzero(odds.any(axis=1))
    which: Ints = Choices.of_rows(odds[at]).draw(np.arange(len(at)), rng.random(len(at))) % len(moves)
    move, boost = picked([one.take(at) for one in moves], which), odds[at].sum(axis=1) / odds[at, which]
    found = shared.evaluator.values(shared.guess.space.signals(after(states.take(at), move), rng))
    tried = np.flatnonzero(odds.sum(axis=1)[state])
    place = np.searchsorted(at, state[tried])
    stays = (found.values[limit[tried], place] - shared.threshold[limit[tried]]) * shared.sign[limit[tried]] >= 0
    leaves[which[place], tried] += boost[place] * (~stays - leaves[which[place], tried])
    entries[at] = boost * move.rate * (found.solved & unsolved[at])
    return leaves * near.rates[:, violates], entries, len(at)
