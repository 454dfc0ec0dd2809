"""The first failure modes of each event, which start from states of the widened sample."""

import numpy as np

from pfdf._types import Bools, Ints
from pfdf.analytic.limits.failure_modes import ModeFinder, Modes
from pfdf.analytic.limits.groups import best_of_each, members, renumbered
from pfdf.analytic.limits.leads import Leads
from pfdf.analytic.limits.reach import WidenedSample
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.flows import FlowWorkers
from pfdf.analytic.states.mixture import log_ratio_table, log_ratios
from pfdf.analytic.states.space import States

# The most starting states of an event. Each is its likeliest violation that the modes so far do not foresee.
_MOST_STARTS = 4
# The rounds must go on covering the violations that have this share of their event's weight.
_HEAVY = 0.01


def first_modes(
    sample: WidenedSample, finder: ModeFinder, workers: FlowWorkers, chosen: Bools, only_outages: bool, flows: float
) -> tuple[Modes, Leads]:
    """Return modes of the chosen events, for at most so many flows, and their heavier violations.

    The events with most violations come first. One with none starts from its nearest state.
    """
    counted = sample.cells.space.any_out(sample.states) | (not only_outages)
    margins = np.where(counted, sample.margins[chosen], -np.inf)
    row, state = np.nonzero(margins >= 0)
    violations = np.bincount(row, minlength=len(margins))
    event = np.flatnonzero(chosen)[np.append(row, np.flatnonzero(violations == 0))]
    weight = sample.weight[state]
    heavy = np.flatnonzero(weight > _HEAVY * np.bincount(row, weight)[row])
    leads = Leads.among(event[heavy], weight[heavy], state[heavy], sample.states)
    state = np.append(state, margins[violations == 0].argmax(axis=1))
    rank = sample.nearness.clip(0, 1)
    rank[chosen] += violations
    parts, last_flow = [], workers.flows + flows
    for _ in range(_MOST_STARTS):
        best = best_of_each(event, sample.weight[state])
        best = best[np.argsort(-rank[event[best]], kind="stable")]
        best = best[affordable(finder, sample.states, state[best], (last_flow - workers.flows) / 2)]
        parts.append(finder.find(sample.states, state[best], event[best], workers))
        left = np.isin(event, event[best]) & ~_foreseen(sample.cells, parts[-1], sample.states, event, state)
        left[best] = False
        event, state = event[left], state[left]
    return Modes.join(parts).pruned(), leads


def affordable(finder: ModeFinder, states: States, state: Ints, flows: float) -> Bools:
    """Mark the first of a list of starting states, as far as some flows go. A state is paid for once."""
    new = np.zeros(len(state), dtype=bool)
    new[np.unique(state, return_index=True)[1]] = True
    return np.cumsum(finder.flows(states)[state] * new) <= flows


def _foreseen(cells: Cells, modes: Modes, states: States, event: Ints, state: Ints) -> Bools:
    """Mark the violations that lie at least half way out along one of their event's modes."""
    entry, mode = members(modes.event, event)
    hit, place = renumbered(state[entry])
    logs = log_ratios(cells, log_ratio_table(cells, modes.law), states[hit])[place, mode]
    return np.bincount(entry, logs > cells.entropies(modes.law).sum(axis=1)[mode] / 2, len(event)) > 0
