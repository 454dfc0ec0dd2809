"""Which inputs drive a violation, from exact flows in states that violate."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pfdf._parallel import one_blas_thread, thread_count
from pfdf._types import Floats, Ints
from pfdf.analytic.budget import flow_budget
from pfdf.analytic.limits.events import Events
from pfdf.analytic.limits.reach import WidenedSample
from pfdf.analytic.limits.rounds import Rounds
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.flows import FlowWorkers, task_size
from pfdf.analytic.states.mixture import Mixture
from pfdf.analytic.states.moves import after, draw_moves
from pfdf.analytic.states.space import States, StateSpace
from pfdf.errors import PfdfError
from pfdf.grid.outputs import LIMIT_TOLERANCE, Limit
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.model import Model
from pfdf.operation.outputs.names import outputs_of
from pfdf.operation.store_replay import with_stores_in_series
from pfdf.results.curve import one_level
from pfdf.study.study import Study, model_of

if TYPE_CHECKING:
    import pandas as pd

# The flows for each of the three steps of one event: its violations, their inputs' parts, and their ends. That gets its
# shares to 0.02. All events together may take this share of a solve's flows.
_FLOWS, _SHARE_OF_SOLVE = 6000, 0.15
# However many the inputs, so many violations are taken apart.
_FEWEST_STATES = 8


def drivers(study: Study, output: str, *, above: float | None = None, below: float | None = None) -> "pd.DataFrame":
    """Say which inputs contribute most to the probability and to the frequency of an output passing a level.

    Parameters
    ----------
    study
        From `load_study`, or built in Python.
    output
        One name, such as ``"vm:3"``.
    above, below
        The level. Give one of the two.

    Returns
    -------
    DataFrame
        One row for each input, and for each measured series, largest first. ``probability_share`` is its part in the
        output's mean departure during the violation. For a branch, it is the part of the probability that its outage
        adds. ``frequency_share`` is the part of the entries that are transitions of that input, and is NaN without a
        chronology. Each column sums to 1. The table is empty if no violation is found.

    Examples
    --------
    >>> import pfdf
    >>> table = pfdf.drivers(pfdf.load_study("rts79"), "vm:3", above=1.05)
    >>> round(float(table.probability_share.sum()), 6)
    1.0
    """
    side, level = one_level(above, below)
    if not isinstance(output, str) or ":" not in output:
        raise PfdfError(f'drivers takes one output, such as "vm:3", not {output!r}')
    model = with_stores_in_series(model_of(study, "drivers"), "drivers")
    limit = Limit(outputs_of(model, [output]).names[0], side, level - (1 if side == "above" else -1) * LIMIT_TOLERANCE)
    return drivers_of(model, [limit])[0]


def drivers_of(model: Model, limits: Sequence[Limit]) -> list["pd.DataFrame"]:
    """Return the table of `drivers` for each limit. They share the search for their failure modes."""
    if not limits:
        return []
    budget, space = flow_budget(model, checked=True, effort=1.0), StateSpace(model)
    allowed = _SHARE_OF_SOLVE * budget.limits
    flows = int(min(_FLOWS, allowed / (4 * len(limits)))) + 1
    with one_blas_thread():
        evaluator = CompiledEvaluator(model, outputs_of(model, [limit.output for limit in limits]), tolerance=1e-6)
        events, workers = Events.of_limits(evaluator, limits), FlowWorkers(thread_count(None))
        sample = WidenedSample(Cells(space), events, workers, budget.widened // 2)
        unwanted = np.append(sample.opposite[:-1], True)
        rounds = Rounds(sample, workers, known=None, settled=unwanted, flows=allowed / 4, effort=0.3)
        rounds.run()
        tasks = [(events.take(np.array([k])), rounds.mixture_of(k, flows), flows) for k in range(len(limits))]
        return [_table(model, shares) for shares in workers.map(_shares, space, tasks)]


def _shares(space: StateSpace, task: tuple[Events, Mixture, int]) -> dict[str, Floats]:
    """Return each input's part in an event's probability and in its frequency."""
    event, mixture, flows = task
    rng = np.random.default_rng(0)
    states = mixture.draw(mixture.law_of(np.arange(mixture.counts.sum())), rng)
    states = states[np.flatnonzero(_margins(event, space, states) >= 0)]
    shares: dict[str, Floats] = defaultdict(lambda: np.zeros(2))
    if not states.shape[0]:
        return shares
    weight = mixture.weights(states)
    weight /= weight.sum()
    names, groups = _inputs(space.model)
    count = max(flows // len(groups), _FEWEST_STATES)
    chosen = np.searchsorted(weight.cumsum(), (np.arange(count) + 0.5) / count)
    parts = _Parts(event, space.signals(states[chosen]), groups)
    for name, share in zip(names, parts.shares(), strict=True):
        shares[name][0] += share
    if not space.model.why_timeless:
        moves = draw_moves(space, states, flows * weight, np.ones(states.nnz), rng)
        ends = _margins(event, space, after(space, states, moves.state, moves.origin, moves.target)) < 0
        rate, coordinate = weight[moves.state] * moves.rate * ends, space.owner[moves.origin]
        for one, share in zip(space.coordinates, np.bincount(coordinate, rate, len(space.coordinates)), strict=True):
            shares[one.name][1] += share
        if (series := space.model.series) is not None and series.signal_names:
            # A step of the series goes to those of its signals that lower the margin.
            steps = np.flatnonzero(coordinate == 0)
            falls = series.values[moves.origin[steps]] - series.values[moves.target[steps]]
            falls = (falls * parts.slopes(space.model.series_signals)).clip(0) + 1e-300
            shares[series.name][1] = 0
            for name, share in zip(
                series.signal_names, rate[steps] @ (falls / falls.sum(axis=1)[:, None]), strict=True
            ):
                shares[name][1] += share
    return dict(shares)


def _margins(event: Events, space: StateSpace, states: States) -> Floats:
    runs = range(0, states.shape[0], size := task_size(space))
    found = (event.evaluator.values(space.signals(states[first : first + size])) for first in runs)
    return np.concatenate([np.empty(0), *(event.margins(one)[0] for one in found)])


def _inputs(model: Model) -> tuple[list[str], list[Ints]]:
    """Return the names of the inputs and the signals of each. Every series counts as an input."""
    names: list[str] = []
    groups: list[Ints] = []
    for one, first in zip(model.inputs, model.starts.tolist(), strict=False):
        signals = np.arange(first, first + one.width)
        apart = one is model.series and model.series.signal_names
        names += apart or [one.name]
        groups += list(signals[:, None]) if apart else [signals]
    return names, groups


class _Parts:
    """What each input adds to the margin in some violations: by how much that falls with the input at its mean."""

    def __init__(self, event: Events, signals: Floats, groups: list[Ints]) -> None:
        model = event.evaluator.model
        self._event, self._signals, self._groups = event, signals, groups
        self._of_branch = np.array([np.isin(own, model.outage_signals).all() for own in groups])
        self._falls = np.zeros((len(groups), signals.shape[1]))
        margin = self._solved(signals)
        for falls, own, of_branch in zip(self._falls, groups, self._of_branch, strict=True):
            at = np.flatnonzero((signals[own] == 0).any(axis=0) | (not of_branch))
            if len(at):
                falls[at] = np.nan_to_num(margin[at] - self._solved(self._at_mean(own)[:, at]), posinf=0)
        self._needs_branch = self._solved(self._at_mean(model.outage_signals)) < 0

    def shares(self) -> Floats:
        """A violation that would not be there with every branch in service goes to the branches that push toward it."""
        push = self._falls[self._of_branch][:, self._needs_branch].clip(0) + 1e-300
        departure = self._falls[:, ~self._needs_branch].sum(axis=1) * ~self._of_branch
        shares = (
            departure * np.count_nonzero(~self._needs_branch) / (departure.sum() if departure.sum() > 0 else np.inf)
        )
        shares[self._of_branch] = (push / push.sum(axis=0)).sum(axis=1)
        return shares

    def slopes(self, signals: Ints) -> Floats:
        """Return the margin's mean slope by some signals, each of which is an input."""
        group = np.searchsorted([own[0] for own in self._groups], signals)
        away = self._signals[signals] - self._event.evaluator.model.mean[signals, None]
        return (self._falls[group] * away).sum(axis=1) / ((away * away).sum(axis=1) + 1e-300)

    def _at_mean(self, own: Ints) -> Floats:
        signals = self._signals.copy()
        signals[own] = self._event.evaluator.model.mean[own, None]
        return signals

    def _solved(self, signals: Floats) -> Floats:
        return self._event.margins(self._event.evaluator.values(signals))[0]


def _table(model: Model, shares: dict[str, Floats]) -> "pd.DataFrame":
    import pandas as pd

    values = np.array(list(shares.values())).reshape(-1, 2)
    values /= np.where(values.sum(axis=0) > 0, values.sum(axis=0), 1.0)
    table = pd.DataFrame({"input": list(shares), "probability_share": values[:, 0], "frequency_share": values[:, 1]})
    # What is left of an input that does not move the output is the tolerance of the flows.
    table = table[(np.abs(values) > 1e-4).any(axis=1)].round(12)
    table.iloc[:, 1:] /= table.iloc[:, 1:].sum().replace(0, 1)
    if model.why_timeless:
        table["frequency_share"] = np.nan
    return table.sort_values("probability_share", ascending=False, kind="stable", ignore_index=True)
