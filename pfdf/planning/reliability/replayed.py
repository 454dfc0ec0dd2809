"""The figures of a study with stores and random inputs, from histories.

Each history is solved with the stores and without them. The ratio of the two, times the precise figure of the study
with no store, is the estimate. So a rare loss needs few histories, since they only tell what share of it is saved.
"""

from collections.abc import Callable, Iterator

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
# The histories of a round play the series evenly. Each has about the states that the run may take, within these bounds.
_HISTORIES_IN_ROUND, _STATES_IN_HISTORY = 20, (100, 4000)
_STATES_AT_ONCE = 4096
_HISTORY_STREAM = 1
# If fewer histories lose load, a warning says what it takes to see so many losses.
_FEWEST_WITH_LOSS, _ENOUGH_LOSSES = 5, 30


class Replayed:
    """``without`` holds the figures of the study with no store, and ``known`` the part that those lack."""

    def __init__(self, model: Model, without: Figures, known: Known, seed: int, most_states: int) -> None:
        self._without = _with_shortage(without, known)
        self._most_states = most_states
        states = _HISTORIES_IN_ROUND * np.clip(most_states / _HISTORIES_IN_ROUND, *_STATES_IN_HISTORY)
        round_h = float(states / moves_per_h(model))
        if model.series is not None and (cycle_h := model.series.cycle_h) and round_h > cycle_h:
            round_h = cycle_h * round(round_h / cycle_h)
        self._histories = _Histories(model, round_h, known, seed)
        self._pairs: list[tuple[Figures, Figures]] = []
        self.states = 0

    @property
    def hours(self) -> float:
        return len(self._pairs) / _HISTORIES_IN_ROUND * self._histories.round_h

    def note(self) -> str:
        years = self.hours / HOURS_PER_YEAR
        span = f"{years:,.0f} simulated years" if years >= 2 else f"{self.hours:,.0f} simulated hours"
        return f"What the stores save comes from {span}."

    def warnings(self) -> Iterator[str]:
        """Say if the histories have missed the losses that the stores might save, and how many states would not."""
        losses = self.hours * float(self._without["added_lolf"].mean)
        seen = sum(bool(bare["added_mw"].mean > 0) for _, bare in self._pairs)
        if seen < _FEWEST_WITH_LOSS and 0 < losses < _ENOUGH_LOSSES:
            outcome = "the stores' saving is a rough guess" if seen else "the lost load is that with no store"
            states = float(f"{self.states * _ENOUGH_LOSSES / losses:.1g}")
            yield (
                f"Load was lost in {seen or 'none'} of the {len(self._pairs)} simulated histories, so {outcome}. "
                f"To see {_ENOUGH_LOSSES} losses takes a max_states of about {states:,.0f}."
            )

    def figures(self) -> Figures:
        """Return the whole figures, the shortage's part included."""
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
        figures = self.figures()
        return {name: _relative_error(figures[name]) / multiple for name, multiple in TARGETS.items()}

    def run(self, relative_error: float, workers: Workers, advance: Callable[[float], object]) -> tuple[Figures, bool]:
        """Add histories until the errors or the states suffice. Return the figures, and whether Ctrl-C ended that."""
        try:
            while not self._pairs or not self._is_done(relative_error):
                numbers = range(len(self._pairs), len(self._pairs) + _HISTORIES_IN_ROUND)
                for stored, bare, states in workers.map(_pair, self._histories, numbers):
                    self._pairs.append((stored, bare))
                    self.states += states
                    advance(states)
        except KeyboardInterrupt:
            if len(self._pairs) < 2:
                raise
            return self.figures(), True
        return self.figures(), False

    def _is_done(self, relative_error: float) -> bool:
        half_a_round = self.states / len(self._pairs) * _HISTORIES_IN_ROUND / 2
        return self.states + half_a_round > self._most_states or max(self.errors().values()) <= relative_error


class _Histories:
    """What the workers share."""

    def __init__(self, model: Model, round_h: float, known: Known, seed: int) -> None:
        self.model, self.round_h, self.known, self.seed = model, round_h, known, seed
        self.evaluator = CompiledEvaluator(model, outputs_of(model, ["shed:system"]))
        self.replay = StoreReplay(model, self.evaluator)


def _pair(shared: _Histories, number: int) -> tuple[Figures, Figures, int]:
    """Return the figures of one history with the stores and without them, and the number of its states."""
    (turn, batch), stores = divmod(number, _HISTORIES_IN_ROUND), shared.replay.stores
    chronology = Chronology(shared.model, shared.round_h, _HISTORIES_IN_ROUND, shared.seed + turn, shared.replay)
    history = chronology.history(batch, stream(shared.seed, _HISTORY_STREAM, number))
    never = np.zeros((len(stores), 1), dtype=bool)
    stored, bare = [], []
    for start in range(0, len(history), _STATES_AT_ONCE):
        signals = history.signals(np.arange(start, min(start + _STATES_AT_ONCE, len(history))))
        stored.append(outcomes_of(shared.evaluator, signals, shared.known.margin))
        signals[stores.signals] = Offer.to_serve(stores.power_mw, never, never).signals()
        bare.append(outcomes_of(shared.evaluator, signals, shared.known.margin))
    hours = np.diff(history.time_h)
    return _in_order(Outcomes.joined(stored), hours), _in_order(Outcomes.joined(bare), hours), len(history)


def _in_order(found: Outcomes, hours: Floats) -> Figures:
    """Return the whole figures of states that follow each other. Each step counts half forward, and half backward."""
    weight, steps = hours / hours.sum(), np.arange(len(hours) - 1)
    left, reached = np.append(steps, steps + 1), np.append(steps + 1, steps)
    moves = Transitions(left, 0.5 / hours[left], found.shed_mw[reached], np.zeros(len(left)))
    return figures_of(found, moves, weight, None, exact=True)


def _relative_error(figure: Figure) -> float:
    return float(figure.error) / max(float(figure.mean), 1e-150)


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
