"""The figures of a study with stores and random inputs, from histories.

Each history is solved with the stores and without them. The ratio of the two, times the precise figure of the study
with no store, is the estimate. So a rare loss needs few histories, since they only tell what share of it is saved.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pfdf._random import stream
from pfdf._types import HOURS_PER_YEAR, Floats
from pfdf._workers import Workers
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.model import Model
from pfdf.operation.outputs.names import outputs_of
from pfdf.operation.store_replay import StoreReplay
from pfdf.operation.stores import Offer
from pfdf.planning.reliability.figures import CAUSES, Figure, Figures, Transitions, figures_of
from pfdf.planning.reliability.outcomes import Outcomes, outcomes_of
from pfdf.planning.reliability.rounds import TARGETS, Known
from pfdf.sampling.chronology import Chronology
from pfdf.sampling.sizing import moves_per_h

_GENERATION = np.array(CAUSES) == "generation"
# A history has about this many states, in whole passes of the series. Each round has this many histories.
_STATES_IN_HISTORY, _HISTORIES_IN_ROUND = 4000, 20
_STATES_AT_ONCE = 4096
_HISTORY_STREAM = 1


class Replayed:
    """``without`` holds the figures of the study with no store, and ``known`` the part that those lack."""

    def __init__(self, model: Model, without: Figures, known: Known, seed: int) -> None:
        self._without = _with_shortage(without, known)
        span_h = min(_STATES_IN_HISTORY / max(moves_per_h(model), 1e-9), 1000 * HOURS_PER_YEAR)
        if model.series is not None and (cycle_h := model.series.cycle_h):
            span_h = cycle_h * max(round(span_h / cycle_h), 1)
        self._histories = _Histories(model, span_h, known, seed)
        self._pairs: list[tuple[Figures, Figures]] = []
        self.states = 0

    @property
    def years(self) -> float:
        return len(self._pairs) * self._histories.span_h / HOURS_PER_YEAR

    @property
    def figures(self) -> Figures | None:
        """The whole figures, the shortage's part included. None until two histories have ended."""
        if len(self._pairs) < 2:
            return None
        found = {}
        for name, without in self._without.items():
            stored, bare = (np.array([pair[k][name].mean for pair in self._pairs]) for k in (0, 1))
            found[name] = _by_ratio(stored, bare, without)
        by_cause = found["added_mw_by_cause"]
        scale = found["added_mw"].mean / (by_cause.mean.sum() or 1.0)
        found["added_mw_by_cause"] = Figure(scale * by_cause.mean, scale**2 * by_cause.variance)
        found["whole_bus_mw"] = Figure(found["bus_mw"].mean.sum(), found["whole_bus_mw"].variance)
        return found

    def errors(self) -> dict[str, float]:
        """Return the relative error of each of the `TARGETS`, over its multiple."""
        figures = self.figures
        assert figures is not None
        return {name: float(figures[name].error / max(figures[name].mean, 1e-150)) / TARGETS[name] for name in TARGETS}

    def run(self, relative_error: float, most_states: int, workers: Workers, advance: Callable[..., object]) -> None:
        quiet = Workers(workers.threads, workers.executor, progress=False)
        while not self._pairs or (self.states < most_states and max(self.errors().values()) > relative_error):
            numbers = range(len(self._pairs), len(self._pairs) + _HISTORIES_IN_ROUND)
            for stored, bare, states in quiet.map(_pair, self._histories, numbers, "history"):
                self._pairs.append((stored, bare))
                self.states += states
                advance(states)


class _Histories:
    """What the workers share."""

    def __init__(self, model: Model, span_h: float, known: Known, seed: int) -> None:
        self.model, self.span_h, self.known, self.seed = model, span_h, known, seed
        self.evaluator = CompiledEvaluator(model, outputs_of(model, ["shed:system"]))
        self.chronology = Chronology(model, span_h, 1, seed, StoreReplay(model, self.evaluator))


def _pair(shared: _Histories, number: int) -> tuple[Figures, Figures, int]:
    """Return the figures of one history with the stores and without them, and the number of its states."""
    history, stores = shared.chronology.history(0, stream(shared.seed, _HISTORY_STREAM, number)), shared.model.stores
    assert stores is not None
    never = np.zeros((len(stores), 1), dtype=bool)
    stored, bare = [], []
    for start in range(0, len(history), _STATES_AT_ONCE):
        signals = history.signals(np.arange(start, min(start + _STATES_AT_ONCE, len(history))))
        stored.append(outcomes_of(shared.evaluator.operator, signals, shared.known.margin))
        signals[stores.signals] = Offer.to_serve(stores.power_mw, never, never).signals()
        bare.append(outcomes_of(shared.evaluator.operator, signals, shared.known.margin))
    hours = np.diff(history.time_h)
    return _in_order(Outcomes.joined(stored), hours), _in_order(Outcomes.joined(bare), hours), len(history)


def _in_order(found: Outcomes, hours: Floats) -> Figures:
    """Return the whole figures of states that follow each other. Each step counts half forward, and half backward."""
    weight, steps = hours / hours.sum(), np.arange(len(hours) - 1)
    left, reached = np.append(steps, steps + 1), np.append(steps + 1, steps)
    moves = Transitions(left, 0.5 / hours[left], found.shed_mw[reached], np.zeros(len(left)))
    figures = figures_of(replace(found, short_mw=0 * hours), moves, weight, 0.0, exact=True)
    short_mw = np.minimum(found.short_mw, found.lost_mw)
    by_cause = figures_of(replace(found, short_mw=short_mw), None, weight, 0.0, exact=True)["added_mw_by_cause"]
    return figures | {"added_mw_by_cause": by_cause._replace(mean=by_cause.mean + _GENERATION * (weight @ short_mw))}


def _with_shortage(figures: Figures, known: Known) -> Figures:
    by_cause = figures["added_mw_by_cause"]
    whole = by_cause._replace(mean=np.maximum(by_cause.mean + _GENERATION * known.parts["added_mw"], 0.0))
    return figures | {name: known.total(figures, name) for name in TARGETS} | {"added_mw_by_cause": whole}


def _by_ratio(stored: Floats, bare: Floats, without: Figure) -> Figure:
    """Estimate a figure from its value in each history, with the stores and without, and its precise value without.

    The histories may all have missed a rare loss, so the error is at least what one more with a loss could change.
    """
    count, seen = len(bare), np.count_nonzero(bare, axis=0)
    bare_mean = np.where(seen > 0, bare.mean(axis=0), 1.0)
    ratio = np.where(seen > 0, stored.mean(axis=0) / bare_mean, 1.0)
    scale = np.where(seen > 0, without.mean / bare_mean, 1.0)
    mean = ratio * without.mean + (seen == 0) * stored.mean(axis=0)
    scatter = scale**2 * np.var(stored - ratio * bare, axis=0, ddof=1) / count
    missed = (without.mean / (seen + 1)) ** 2 * (seen < count)
    return Figure(mean, scatter + missed + ratio**2 * without.variance)
