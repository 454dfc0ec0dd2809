"""The figures of a study: from every state if they are few, and else by importance sampling in rounds."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pfdf._types import Floats
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.mixture import Mixture
from pfdf.analytic.states.moves import after, draw_moves
from pfdf.analytic.states.space import States, StateSpace, joined
from pfdf.grid.outputs import LIMIT_TOLERANCE
from pfdf.planning.reliability.figures import Figure, Figures, Transitions, combined, figures_of
from pfdf.planning.reliability.outcomes import Margin, Outcomes, Solver
from pfdf.planning.reliability.proposal import Proposal

_FIRST_STATES = 2000
# A round is at most this many times all before it, so that it draws on what those have found.
_GROWTH = 1.5
# The run goes on until the standard errors are these multiples of the relative error that was asked for.
TARGETS = {"added_mw": 1.0, "added_lolp": 1.5, "added_lolf": 3.0, "added_cost": 2.0}
# The transitions that are tried for each state drawn, and the most from one state.
_MOVES, _MOST_MOVES = 0.3, 8
# The share of a round that follows the true law: usually, and while the cost is the figure furthest from its target.
_PLAIN_SHARE, _PLAIN_SHARE_FOR_COST = 0.05, 0.6
# A study that shows no loss beyond the shortage is searched with at least this share of the most states.
_SHARE_FOR_NONE = 0.05


class Known(NamedTuple):
    """The shortage with no network: its ``margin``, its part in each of the `TARGETS`, and the price of its MWh.

    With no price, the shortage is not known, and is sampled with the rest.
    """

    margin: Margin | None
    parts: dict[str, float]
    price: float | None

    def total(self, figures: Figures, name: str) -> Figure:
        return Figure(np.maximum(figures[name].mean + self.parts[name], 0.0), figures[name].variance)


def enumerated(space: StateSpace, solver: Solver, known: Known) -> Figures:
    """Solve every state of a space that has one coordinate."""
    found = solver.solve(space.states_of(np.arange(len(space.probability))[:, None]), np.random.default_rng(0))
    moves = None
    if not space.model.why_timeless:
        flux = space.flux.tocoo()
        rate = flux.data / space.probability[flux.row]
        moves = Transitions(flux.row.astype(np.intp), rate, found.shed_mw[flux.col], found.short_mw[flux.col])
    return figures_of(found, moves, space.probability, known.price, exact=True)


class Rounds:
    """Each round is an unbiased sample of its own. ``figures`` is None until one has ended."""

    def __init__(self, space: StateSpace, solver: Solver, known: Known, rng: np.random.Generator) -> None:
        self._space, self._solver, self._known, self._rng = space, solver, known, rng
        self._proposal = Proposal(Cells(space), known.margin)
        self._mixtures: list[Mixture] = []
        self._samples: list[Figures] = []
        # The states in which the network adds to the loss, with the MW and the probability that it adds.
        self._pool: list[States] = []
        self._added: list[Floats] = []
        self.figures: Figures | None = None

    def run(self, relative_error: float, most_states: int) -> None:
        count, drawn, plain_share = min(_FIRST_STATES, most_states), 0, _PLAIN_SHARE
        while True:
            self._round(self._proposal.mixture(count, plain_share))
            drawn += count
            states, mass = self._combine()
            needs = {name: (error / relative_error) ** 2 for name, error in self.errors().items()}
            worst = max(needs, key=lambda name: needs[name])
            # One round cannot tell whether it has missed a cause of loss, and neither can a few that found none.
            least = _FIRST_STATES + 1 if len(mass) else _SHARE_FOR_NONE * most_states
            room = int((most_states - self._solver.states) / (1 + _MOVES))
            if (needs[worst] <= 1 and drawn >= least) or room < _FIRST_STATES / 4:
                return
            if len(mass):
                self._proposal.learn(states, mass)
            wanted = 1.1 * drawn * (needs[worst] - 1) if len(mass) or needs[worst] > 1 else least - drawn
            count = int(min(max(wanted, _FIRST_STATES, drawn / 8), _GROWTH * drawn, room))
            plain_share = _PLAIN_SHARE_FOR_COST if worst == "added_cost" else _PLAIN_SHARE

    def errors(self) -> dict[str, float]:
        """Return the relative error of each of the `TARGETS`, over its multiple."""
        assert self.figures is not None
        totals = {name: self._known.total(self.figures, name) for name in TARGETS if name in self.figures}
        return {name: float(one.error / max(float(one.mean), 1e-150)) / TARGETS[name] for name, one in totals.items()}

    def _round(self, mixture: Mixture) -> None:
        states = mixture.draw(mixture.law_of(np.arange(mixture.counts.sum())), self._rng)
        weight = mixture.weights(states)
        found = self._solver.solve(states, self._rng)
        moves = None if self._space.model.why_timeless else self._transitions(states, found, weight)
        lost_mw, known_mw = found.lost_mw, found.short_mw * (self._known.price is not None)
        added = np.abs([lost_mw - known_mw, 1.0 * (lost_mw > LIMIT_TOLERANCE) - (known_mw > 0)])
        at = np.flatnonzero(added[0] > LIMIT_TOLERANCE)
        shortage = (self._known.parts["added_lolp"], self._known.parts["added_mw"])
        self._samples.append(figures_of(found, moves, weight, self._known.price, exact=False, shortage=shortage))
        self._mixtures.append(mixture)
        self._pool.append(states[at])
        self._added.append(added[:, at])

    def _transitions(self, states: States, found: Outcomes, weight: Floats) -> Transitions:
        """Try some ways out of the states that lose load, or are short. The likelier a state, the more of its own."""
        space, loses = self._space, found.lost_mw > LIMIT_TOLERANCE
        short = (found.short_mw > 0) & (self._known.price is not None)
        if len(at := np.flatnonzero(loses | short)):
            # The system's frequency needs those that are in one set only. The buses' need all.
            shares = [(weight * chosen)[at] for chosen in (loses != short, loses | short)]
            share = sum(part * one / (one.sum() or 1.0) for part, one in zip((0.7, 0.3), shares, strict=True))
            expected = np.minimum(_MOVES * len(weight) * share, _MOST_MOVES)
            moves = draw_moves(space, states[at], expected, np.ones(states[at].nnz), self._rng)
            if len(moves.state):
                ends = self._solver.solve(after(space, states[at], moves.state, moves.origin, moves.target), self._rng)
                return Transitions(at[moves.state], moves.rate, ends.shed_mw, ends.short_mw)
        return Transitions(at[:0], weight[:0], sparse.csr_array((0, found.shed_mw.shape[1])), weight[:0])

    def _combine(self) -> tuple[States, Floats]:
        """Average the rounds, and return the pool with each state's part in the energy and the probability.

        A round counts by the inverse of its variance. That is judged from the states of all rounds, since a round
        that has missed a cause of loss would by its own states seem the most precise.
        """
        states, added = joined(self._pool), np.hstack(self._added)
        counts = np.array([one.counts.sum() for one in self._mixtures], dtype=float)
        self.figures = combined(self._samples, counts / counts.sum())
        if not states.shape[0]:
            return states, np.empty(0)
        totals = [float(self._known.total(self.figures, name).mean) for name in ("added_mw", "added_lolp")]
        part = (added / np.maximum(totals, 1e-150)[:, None]).sum(axis=0)
        weights = np.array([one.weights(states) for one in self._mixtures])
        mass = part / (1 / weights).sum(axis=0)
        precision = 1 / (weights @ (mass * part))
        self.figures = combined(self._samples, precision / precision.sum())
        return states, mass
