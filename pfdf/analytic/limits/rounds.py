"""Measure events by importance sampling, in rounds, until their errors are small or the flows run out.

Each round draws from the failure modes of the events that are not settled, and from the widened laws. Every flow
serves every event. After it, the modes learn from their violations, and a violation that none foresaw starts a new one.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.limits.batch import Round, run_batch
from pfdf.analytic.limits.events import EXCESS, FIGURES, PROBABILITY
from pfdf.analytic.limits.exits import Exits
from pfdf.analytic.limits.failure_modes import ModeFinder, Modes
from pfdf.analytic.limits.leads import Leads
from pfdf.analytic.limits.learning import Lessons
from pfdf.analytic.limits.precision import NEGLIGIBLE, Estimates
from pfdf.analytic.limits.reach import WidenedSample
from pfdf.analytic.limits.starts import affordable, first_modes
from pfdf.analytic.limits.widening import SHARES
from pfdf.analytic.states.flows import FlowWorkers, task_size
from pfdf.analytic.states.mixture import Mixture

# The share of the flows that are left which each round may take. One that took all would leave none for a surprise.
_SHARES_OF_FLOWS = (0.08, 0.2, 0.4, 0.9, 0.9, 0.9, 0.9, 0.9)
# The shares of the flows that may go to starting failure modes: at first, and after each round.
_SHARE_FOR_FIRST_MODES, _SHARE_FOR_NEW_MODES = 0.15, 0.04
# The share of a round that the widened laws draw, for the failure modes that are not known yet.
_WIDENED_SHARE = 0.2
# However small the round, they draw as many states as the widened sample did. That is cut to this share of the flows
# that are left, and to the number in which the rarest event would happen so many times.
_LEAST_WIDENED, _ENOUGH_WIDENED = 0.02, 50
# An event's flows go to its modes by this power of their probabilities, which are rough.
_POWER = 0.7
# A violation is a surprise if it alone makes this share of its event's probability, at an effort of 1.
_SURPRISE = 0.04
# An event that is not found is given up after this many rounds, each of which starts from the nearest state so far.
_SEARCHES = 3
# The moves that an event draws for each of its flows, if the background is one coordinate. With more it draws more.
_MOVES = 4.0
# With the moves that are tried, a drawn state takes about this many flows.
_FLOWS_WITH_MOVES = 1.5


class Rounds:
    """Measures the events of a sample that are not ``settled`` already, in at most about ``flows`` flows.

    ``known`` holds the figures of the states with nothing out, or is None if those are to be sampled too.

    Attributes
    ----------
    unsettled
        The events that needed more flows than there were.
    widened_counts
        The states that each widened law has drawn.
    """

    def __init__(
        self,
        sample: WidenedSample,
        workers: FlowWorkers,
        *,
        known: Floats | None,
        settled: Bools,
        flows: float,
        effort: float,
    ) -> None:
        count = len(sample.events)
        self._sample, self._cells, self._workers = sample, sample.cells, workers
        self._effort = effort
        self._last_flow = workers.flows + flows
        self._only_outages = known is not None
        self._ignored = settled
        self._finder = ModeFinder(sample.cells, sample.events)
        self._searches = np.zeros(count)
        self.modes = self._finder.none()
        self._leads = Leads(self.modes.event, np.empty(0), self.modes.event, sample.states[:0])
        self.estimates = Estimates(np.zeros((FIGURES, count)) if known is None else known)
        self.unsettled = np.zeros(count, dtype=bool)
        self.widened_counts = np.zeros(len(SHARES))

    @property
    def _flows_left(self) -> float:
        return max(self._last_flow - self._workers.flows, 0)

    def run(self) -> None:
        sample, estimates = self._sample, self.estimates
        searching = (sample.within_reach | (estimates.figures[PROBABILITY] > 0)) & ~self._ignored
        if not searching.any():
            return
        allowed = _SHARE_FOR_FIRST_MODES * self._flows_left
        self.modes, self._leads = first_modes(
            sample, self._finder, self._workers, searching, self._only_outages, allowed
        )
        cost = (1.0 if self._cells.space.model.why_timeless else _FLOWS_WITH_MOVES) / (1 - _WIDENED_SHARE)
        need = estimates.need(self._effort, searching)
        for number, share in enumerate(_SHARES_OF_FLOWS):
            flows = estimates.next_flows(need, self._probability(), share * self._flows_left / cost)
            if flows.sum() <= 0.1 * estimates.flows[need > 0].sum():
                break
            # An event that has not been seen is watched in every round.
            listed = np.flatnonzero(((need > 0) | (estimates.violations == 0)) & ~self._ignored)
            searching = self._start_modes(self._round(number, listed, flows[listed]))
            need = estimates.need(self._effort, searching)
        self.unsettled = need > 0

    def outcome(self) -> tuple[Floats, Floats]:
        """Return the figures and their errors. An event that was expected and not found has that as its error."""
        errors = self.estimates.errors
        errors[PROBABILITY] = np.where(self.estimates.violations > 0, errors[PROBABILITY], self._expected())
        return self.estimates.figures, errors

    def mixture_of(self, event: int, flows: int) -> Mixture:
        """Return a mixture of about so many states that serves one event."""
        modes = self.modes.take(self.modes.event == event)
        return self._mixture(replace(modes, event=0 * modes.event), np.array([flows]))

    def _expected(self) -> Floats:
        """Return roughly each event's probability, by its modes and by its violations in the widened sample."""
        count = len(self._searches)
        by_modes = np.bincount(self.modes.event, self.modes.probability, count)
        return np.maximum(by_modes, np.bincount(self._leads.event, self._leads.score, count))

    def _probability(self) -> Floats:
        """Return the best figure so far for what is sampled of each event."""
        return np.where(self.estimates.violations > 0, self.estimates.sampled[PROBABILITY], self._expected())

    def _mixture(self, modes: Modes, flows: Floats, least_widened: float = 0) -> Mixture:
        """Give each event's flows to its modes, and add the widened laws, which also serve the events with none."""
        shares = (modes.probability + 1e-30) ** _POWER
        own = flows[modes.event] * shares / np.bincount(modes.event, shares)[modes.event]
        widened = SHARES * max(flows.sum() / (1 - _WIDENED_SHARE) - own.sum(), least_widened)
        counts = np.ceil(np.append(own, widened)).astype(np.intp)
        return Mixture(self._cells, np.vstack([modes.law, self._sample.laws]), counts)

    def _round(self, number: int, listed: Ints, flows: Floats) -> Leads:
        """Run a round in which some events have some flows of their own, and learn from it. Return its leads."""
        estimates, active = self.estimates, np.isin(self.modes.event, listed[flows > 0])
        modes = self.modes.take(active)
        modes = replace(modes, event=np.searchsorted(listed, modes.event))
        # A common event happens in the states that are drawn for others too.
        size = flows + flows.sum() * np.clip(self._probability()[listed], 1e-6, 0.2)
        shared = self._prepare(number, listed, modes, flows, size)
        total, most = int(shared.mixture.counts.sum()), task_size(self._cells.space)
        edges = np.linspace(0, total, 2 * (total // (2 * most) + 1) + 1).astype(int).tolist()
        figures, variances = np.zeros((2, FIGURES, len(listed)))
        lessons, leads = Lessons(self._cells, len(modes)), []
        for batch in self._workers.map(run_batch, shared, pairwise(edges)):
            self._workers.count(batch.flows, batch.hunted)
            figures[:, batch.seen] += batch.figures
            variances[:, batch.seen] += batch.variances
            estimates.violations[listed[batch.seen]] += batch.violations
            lessons.add(batch.by_range, batch.by_mode, batch.tried)
            leads.append(batch.leads)
        estimates.flows[listed] += flows
        self.widened_counts += shared.mixture.counts[len(modes) :]
        estimates.add(listed, size, figures, variances)
        self._learn(active, lessons, figures[PROBABILITY, modes.event] > 0, shared.mixture.counts[: len(modes)])
        new = Leads.join(leads)
        return self._follow_leads(replace(new, event=listed[new.event]), shared.mixture, listed[flows > 0])

    def _follow_leads(self, new: Leads, mixture: Mixture, measured: Ints) -> Leads:
        """Return each event's best lead, new or old.

        An earlier violation that is still heavy in this mixture could have come up again, so it adds to the error.
        """
        old = self._leads.take(np.isin(self._leads.event, measured)).weighed_by(mixture).best()
        self.estimates.uncovered[measured] = 0
        self.estimates.uncovered[old.event] = old.score
        leads = Leads.join([self._leads, new])
        self._leads = leads.take(leads.score > _SURPRISE / 4 * self.estimates.figures[PROBABILITY, leads.event])
        return Leads.join([old, new]).best()

    def _prepare(self, number: int, listed: Ints, modes: Modes, flows: Floats, size: Floats) -> Round:
        space, sampled, exits = self._cells.space, self.estimates.sampled[:, listed], None
        if not space.model.why_timeless:
            slopes = np.pad(modes.slopes.astype(np.float32), [(0, 1), (0, 0)])
            exits = Exits(space, self._finder.gradients, slopes, self._only_outages)
        probability = np.maximum(self._probability(), self.estimates.figures[PROBABILITY])[listed]
        rarest = probability[flows > 0].min() + NEGLIGIBLE
        least_widened = min(len(self._sample.weight), _LEAST_WIDENED * self._flows_left, _ENOUGH_WIDENED / rarest)
        return Round(
            number=number,
            events=self._sample.events.take(listed),
            mixture=self._mixture(modes, flows, least_widened),
            event_of_mode=modes.event,
            sought=np.flatnonzero((flows > 0) & (self.estimates.violations[listed] == 0)),
            only_outages=self._only_outages,
            usual_excess=np.where(sampled[EXCESS] > 0, sampled[EXCESS] / (sampled[PROBABILITY] + 1e-300), np.inf),
            moves_per_weight=_MOVES * space.background**0.25 * size / np.maximum(probability, NEGLIGIBLE),
            exits=exits,
        )

    def _learn(self, active: Bools, lessons: Lessons, found: Bools, counts: Ints) -> None:
        """Fit the laws, the probabilities and the slopes of the active modes to a round."""
        modes = self.modes
        lessons.move_laws(modes.law, np.flatnonzero(active))
        modes.probability[active] = np.where(found, lessons.total, modes.probability[active] / (1 + counts))
        if lessons.tried:
            mode, *moves = (np.concatenate(field) for field in zip(*lessons.tried, strict=True))
            moves = [field[mode >= 0] for field in moves]
            modes.slopes[active] = self._finder.gradients.fitted(modes.slopes[active], mode[mode >= 0], *moves)

    def _start_modes(self, leads: Leads) -> Bools:
        """Start a mode from each surprise, and from the nearest state of each event that is still sought.

        Return the events that have a new mode, and so need another round.
        """
        event, probability = leads.event, self.estimates.figures[PROBABILITY, leads.event]
        self._searches[event[leads.score <= 0]] += 1
        sought = (leads.score <= 0) & np.isfinite(leads.score) & (self._searches[event] < _SEARCHES)
        surprise = leads.score > _SURPRISE * probability / np.sqrt(self._effort) + NEGLIGIBLE / 10
        starting = np.flatnonzero(sought | surprise)
        starting = starting[np.argsort(-leads.score[starting], kind="stable")]
        allowed = _SHARE_FOR_NEW_MODES * self._flows_left
        starting = starting[affordable(self._finder, leads.states, leads.state[starting], allowed)]
        new = self._finder.find(leads.states, leads.state[starting], event[starting], self._workers)
        score = leads.score[np.searchsorted(event, new.event)]
        new = replace(new, probability=np.where(score > 0, score, new.probability))
        new = new.take(new.probability > NEGLIGIBLE / 30)
        self.modes = Modes.join([self.modes, new]).pruned()
        return np.isin(np.arange(len(self._searches)), new.event)
