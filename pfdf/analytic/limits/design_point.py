"""Measure an event of a smooth study by a few flows at its *design point*, its likeliest violation.

The margin is written as a sum of terms, which `additive` tilts to the limit. Flows at the tilted mean give the slopes
there, and so a better tilt. A sample from the last tilt goes to `local_fit`. That covers one failure mode, so the
figure stands only if the fit also accounts for the violations of the widened sample. Other events go to the rounds.
"""

import threading
from dataclasses import dataclass, replace

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.limits.additive import Tilt, divergence, draw, sums_in, tilt_to
from pfdf.analytic.limits.events import FIGURES, PROBABILITY, Events
from pfdf.analytic.limits.local_fit import Fit, fit_flows, tail_of_fit
from pfdf.analytic.limits.precision import NEGLIGIBLE, target_error
from pfdf.analytic.limits.reach import WidenedSample
from pfdf.analytic.limits.slopes import local_terms, terms_at_mean
from pfdf.analytic.states.flows import FlowWorkers
from pfdf.analytic.states.space import States, StateSpace

# The flows of the first sample, and the most in all. An event that needs more is cheaper in the rounds.
_FIRST_FLOWS, _MOST_FLOWS = 80, 6000
# Slopes cost a flow for each input. Under this entropy, a tail of about 1%, those at the mean are as good.
_SHALLOW = 2.5
_MOST_STEPS = 6
# Two tilts whose divergence is under this are about as good as each other: their means are 2 standard deviations apart.
_NEAR = 2.0
# A sample is drawn anew if its fit leads this far away, since more of the same flows would leave too much bias.
_MOVED_ON = 0.5
# A lattice blurs the atoms of a sum, so none may have more of the tilted probability than this.
_HEAVIEST_ATOM = 3e-4
# A fit is held against so many of the widened sample's violations, the likeliest. It may leave this share of them more
# than so many standard deviations short of the limit. Another failure mode has a greater share there than in truth.
_WITNESSES, _UNEXPLAINED_SHARE, _UNEXPLAINED_GAP = 40, 0.05, 2.0
# Between its flows a search makes many small NumPy calls, and threads would spend longer handing Python's lock to and
# fro than working. So they take turns there, and only their flows run side by side. On fewer buses that gains little.
_turn = threading.Lock()
_BUSES_FOR_THREADS = 500


class _Unsuitable(Exception):
    """An event that no one smooth sum of terms describes."""


@dataclass(frozen=True, eq=False)
class _Shared:
    space: StateSpace
    events: Events
    effort: float


def design_points_share_threads(space: StateSpace) -> bool:
    return len(space.model.network.buses) >= _BUSES_FOR_THREADS


def settle_at_design_points(
    sample: WidenedSample, chosen: Ints, workers: FlowWorkers, flows: float, effort: float
) -> tuple[Floats, Floats, Bools]:
    """Try the chosen events of a sample, likeliest first, while ``flows`` last.

    Return the figures and the errors of all events, and which are settled.
    """
    space, events = sample.cells.space, sample.events
    figures, errors = np.zeros((2, FIGURES, len(events)))
    settled = np.zeros(len(events), dtype=bool)
    chosen = chosen[np.argsort(-(sample.margins[chosen] >= 0).sum(axis=1), kind="stable")]
    chosen = chosen[: int(flows // (2 * len(space.coordinates) + 4 * _FIRST_FLOWS))]
    if not len(chosen):
        return figures, errors, settled
    own = events.take(chosen)

    def margins(signals: Floats) -> Floats:
        workers.count(signals.shape[1], 0)
        return own.margins(own.evaluator.values(signals, nearby=True))

    starts = zip(chosen, terms_at_mean(space, margins), strict=True)
    tasks = ((k, terms, sample.likeliest(k, _WITNESSES)) for k, terms in starts)
    threads = workers.threads if design_points_share_threads(space) else 1
    answers = replace(workers, threads=threads).map(_settle, _Shared(space, events, effort), tasks)
    for k, (found, taken) in zip(chosen, answers, strict=True):
        workers.count(taken, 0)
        if found is not None and not sample.contradicts(k, found[0, PROBABILITY]):
            figures[:, k], errors[:, k] = found
            settled[k] = True
    return figures, errors, settled


def _settle(shared: _Shared, task: tuple[int, Floats, States]) -> tuple[Floats | None, int]:
    """Return an event's figures and their errors, or None, and the flows taken."""
    event, terms, violations = task
    with _turn:
        search = _Search(shared, event)
        try:
            return search.settle(terms, violations), search.flows
        except _Unsuitable:
            return None, search.flows


def _heaviest_atom(space: StateSpace, tilt: Tilt) -> float:
    """Return the tilted probability of the likeliest joint state of the terms that are not too small to tell apart."""
    likeliest = np.maximum.reduceat(tilt.law, space.starts[:-1])
    return float(likeliest[tilt.variances > (0.02 * tilt.spread) ** 2].prod())


class _Search:
    """Measures one event, and counts its ``flows``."""

    def __init__(self, shared: _Shared, event: int) -> None:
        self._space, self._effort = shared.space, shared.effort
        self._event = shared.events.take(np.array([event]))
        self.flows = 0

    def settle(self, terms: Floats, violations: States) -> Floats:
        """Start from the terms at the mean. ``violations`` are states that the outcome must account for."""
        tilt = self._design_point(tilt_to(self._space, terms, 0.0))
        if tilt.entropy > -np.log(NEGLIGIBLE):
            found, margins = np.zeros((2, FIGURES)), self._space.total(violations, tilt.terms)
        else:
            found, fit, tilt = self._sample(tilt)
            margins = fit.output(self._space.total(violations, fit.terms))
        if np.count_nonzero(margins < -_UNEXPLAINED_GAP * tilt.spread) > _UNEXPLAINED_SHARE * len(margins):
            raise _Unsuitable
        return found

    def _design_point(self, tilt: Tilt) -> Tilt:
        """Take the slopes at the tilt's mean, and tilt anew, until it stands still."""
        for _ in range(_MOST_STEPS if tilt.entropy > _SHALLOW else 0):
            new = tilt_to(self._space, local_terms(self._space, tilt, self._margins), 0.0, tilt.strength)
            if divergence(new, tilt) < _NEAR:
                return new
            tilt = self._halfway(tilt, new)
        return tilt

    def _sample(self, tilt: Tilt) -> tuple[Floats, Fit, Tilt]:
        """Sample until the figures are precise. Where the fit leads to another tilt, start anew nearer to that."""
        space, rng = self._space, np.random.default_rng(0)
        count, last_flow = _FIRST_FLOWS, self.flows + _MOST_FLOWS * max(self._effort, 1)
        rows, margins = np.empty((0, len(space.coordinates)), np.intp), np.empty(0)
        while self.flows + count <= last_flow and _heaviest_atom(space, tilt) <= _HEAVIEST_ATOM:
            more = draw(space, tilt.law, count, rng)
            rows = np.hstack([rows.T, more.T]).T
            margins = np.append(margins, self._margins(space.signals(space.states_of(more), rng)))
            fit = fit_flows(space, tilt, rows, margins)
            fitted = tilt_to(space, fit.terms, fit.sum_at(0.0), tilt.strength)
            moved, shortfall = divergence(fitted, tilt), np.inf
            if moved < _NEAR and fitted.spread > 1e-9:
                weights = tilt.weight(sums_in(tilt.terms, rows))
                found = tail_of_fit(space, fit, fitted, violates=margins >= 0, weights=weights, moved=moved)
                if found is None:
                    break
                probability, error = found[:, PROBABILITY]
                shortfall = error / (probability * target_error(probability, self._effort, len(margins) / _FIRST_FLOWS))
                if shortfall <= 1:
                    return found, fit, fitted
            count = int(np.clip(shortfall**2 - 1, 1, 2) * len(margins))
            if moved > _MOVED_ON:
                tilt = self._halfway(tilt, fitted)
                rows, margins = rows[:0], margins[:0]
        raise _Unsuitable

    def _margins(self, signals: Floats) -> Floats:
        self.flows += signals.shape[1]
        _turn.release()
        try:
            found = self._event.evaluator.values(signals, nearby=True)
        finally:
            _turn.acquire()
        if not found.solved.all():
            raise _Unsuitable
        return self._event.margins(found)[0]

    def _halfway(self, old: Tilt, new: Tilt) -> Tilt:
        """Average two sets of terms, since whole steps swing to and fro where the output has a greatest value."""
        return tilt_to(self._space, (old.terms + new.terms) / 2, 0.0, old.strength)
