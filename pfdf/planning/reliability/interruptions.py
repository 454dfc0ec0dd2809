"""How often and how long each fault interrupts each bus: failure modes and effects, with the limits in every state."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pfdf._random import stream
from pfdf._types import Floats, Ints
from pfdf._workers import Workers
from pfdf.analytic.states.space import without_outages
from pfdf.operation.model import Model
from pfdf.planning.conditions import Conditions, history, random_inputs, samples
from pfdf.planning.outages import failures
from pfdf.planning.reliability.faults import Fault
from pfdf.planning.reliability.figures import Figure
from pfdf.planning.reliability.restoration import Feeders, Restoration, load_by_bus_mw

# Where the states are sampled, each fault gets at least so many, from a list of up to so many states and signals.
_FEWEST_STATES, _LISTED_STATES, _LISTED_SIGNALS = 40, 50_000, 20_000_000
_STATES_AT_ONCE = 4096


class Effect(NamedTuple):
    """What stays out from the end of the switching until the repair, as means over the states.

    Attributes
    ----------
    cut_off
        The buses that no switching reaches.
    weak, weak_share, weak_mw
        The buses for which the back-feed is too weak at times, the share of the time, and the load that is then out.
    any_weak, weak_customers, all_weak_mw
        The same for all those buses together.
    overloaded
        The share of the time in which leaving out every interrupted bus does not keep the limits.
    """

    cut_off: Ints
    weak: Ints
    weak_share: Figure
    weak_mw: Figure
    any_weak: Figure
    weak_customers: Figure
    all_weak_mw: Figure
    overloaded: float
    states: int


@dataclass(frozen=True, eq=False)
class _Shared:
    feeders: Feeders
    conditions: Conditions
    order: Ints
    count: int
    seed: int

    @property
    def exact(self) -> bool:
        return self.conditions.seed is None and self.count == len(self.conditions)


class Effects:
    """Finds the effects of some faults. ``solving`` counts those that need flows."""

    def __init__(self, model: Model, faults: list[Fault], seed: int, workers: Workers) -> None:
        self._held = [k for k in failures(model) if model.starts[k] in model.outage_signals]
        self._feeders = Feeders(replace(without_outages(model), switches=False, stores=None))
        self._tasks = [(fault, fault.cuts_off and not self._feeders.only_relieves(fault)) for fault in faults]
        self._seed, self._workers = seed, workers
        self.solving = sum(needs_flows for _, needs_flows in self._tasks)

    def find(self, states: int) -> tuple[list[Effect], int | None]:
        """Share about so many states among the faults. Return how many each got too, or None if it got every one."""
        model, solving = self._feeders.model, max(self.solving, 1)
        count = max(states // solving, _FEWEST_STATES)
        if random_inputs(model, self._held):
            conditions = samples(model, min(_LISTED_STATES, _LISTED_SIGNALS // len(model.mean)), self._seed, self._held)
        else:
            conditions = history(model, None, self._seed, self._held)
        order = _by_net_load(model, conditions)
        shared = _Shared(self._feeders, conditions, order, min(count, len(conditions)), self._seed)
        effects = list(self._workers.map(_effect, shared, self._tasks, "fault"))
        return effects, None if shared.exact or not self.solving else shared.count


def _effect(shared: _Shared, task: tuple[Fault, bool]) -> Effect:
    (fault, needs_flows), model, buses = task, shared.feeders.model, task[0].interrupted
    states, weight = _states(shared, fault) if needs_flows else (np.zeros(1, np.intp), np.ones(1))
    signals = shared.conditions.signals(states)
    restored = Restoration(shared.feeders, fault, signals).run(solve=needs_flows)
    weak = buses[restored.too_weak[buses].any(axis=1)]
    out = restored.too_weak[weak]
    out_mw = out * load_by_bus_mw(model, signals, weak)

    def mean(values: np.ndarray) -> Figure:
        """The variance within a stratum is judged from the step to the next."""
        variance = np.diff(values) ** 2 @ (weight[:-1] * weight[1:]) / 2
        found = values @ weight
        if shared.conditions.seed is not None:
            # The list of states is itself a sample.
            variance += (values**2 @ weight - found**2).clip(0) / len(shared.conditions)
        return Figure(found, variance * (not shared.exact))

    return Effect(
        cut_off=buses[~restored.reached[buses]],
        weak=weak,
        weak_share=mean(1.0 * out),
        weak_mw=mean(out_mw),
        any_weak=mean(np.any(out_mw > 0, axis=0).astype(float)),
        weak_customers=mean(model.customers[weak] @ out),
        all_weak_mw=mean(out_mw.sum(axis=0)),
        overloaded=float(restored.overloaded @ weight),
        states=restored.states,
    )


def _by_net_load(model: Model, conditions: Conditions) -> Ints:
    parts = np.array_split(np.arange(len(conditions)), -(-len(conditions) // _STATES_AT_ONCE))
    return np.argsort(np.concatenate([model.surplus_mw(conditions.signals(part)) for part in parts]), kind="stable")


def _states(shared: _Shared, fault: Fault) -> tuple[Ints, Floats]:
    """Return every state with its share of the fault's time, or else one from each stratum of the net load.

    The strata narrow toward both ends, since a back-feed fails first at the peak of the load or of the infeed.
    """
    hours = shared.conditions.hours[shared.order]
    if fault.storm:
        hours = hours * fault.storm.mean_chance()[shared.conditions.row[shared.order]]
    if shared.exact:
        return shared.order, hours / hours.sum()
    edges = (1 - np.cos(np.linspace(0, np.pi, shared.count + 1))) / 2
    drawn = stream(shared.seed, 1, fault.cause).uniform(edges[:-1], edges[1:])
    return shared.order[hours.cumsum()[:-1].searchsorted(drawn * hours.sum(), side="right")], np.diff(edges)
