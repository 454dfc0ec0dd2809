"""Back-feeding: each state in which outages cut off buses is solved on the grid with the best open points closed."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.errors import PfdfError
from pfdf.grid.batch import BatchFlow
from pfdf.grid.islands import closed_branches
from pfdf.grid.outputs import Outputs
from pfdf.grid.statuses import with_branches_switched
from pfdf.grid.supply import restorations
from pfdf.operation.model import Model
from pfdf.operation.outputs.names import outputs_of

Ties = tuple[int, ...]
"""The positions of the open points that are closed."""

# The flows of the switched grids, by the flow of the grid as it is. Many evaluators share one flow.
_FLOWS: WeakKeyDictionary[BatchFlow, dict[Ties, BatchFlow | None]] = WeakKeyDictionary()


def with_ties_closed(model: Model, ties: Ties) -> Model:
    """Return the model with some open points closed, in which no more are switched."""
    return replace(model, network=with_branches_switched(model.network, list(ties), True)[0], switches=False)


class _Evaluates(Protocol):
    """The members of `pfdf.operation.evaluate.Evaluator` that judge a switched grid."""

    outputs: Outputs

    def values(self, signals: Floats) -> Any: ...


Evaluator = TypeVar("Evaluator", bound=_Evaluates)


class Switcher(Generic[Evaluator]):
    """Chooses among the ways of restoring a model's states. It may be shared by threads, and pickles.

    ``make_flow`` and ``make_evaluator`` give those of a switched grid.
    """

    def __init__(
        self,
        model: Model,
        flow: BatchFlow,
        make_flow: Callable[[Model], BatchFlow],
        make_evaluator: Callable[..., Evaluator],
    ) -> None:
        self.model = model
        self.flow = flow
        self.make_flow = make_flow
        self.make_evaluator = make_evaluator
        self._evaluators: dict[Ties, Evaluator] = {}
        self._ways: dict[tuple[int, ...], list[Ties]] = {}

    def choose(self, signals: Floats) -> dict[Ties, Ints]:
        """Return the states in which each set of open points is closed. The empty set comes first."""
        chosen: dict[Ties, list[Ints]] = {(): [np.empty(0, np.intp)]}
        out = signals[self.model.outage_signals] == 0
        keys = np.ascontiguousarray(np.packbits(np.vstack([out, np.ones(out.shape[1], bool)]), axis=0).T)
        pattern = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)[1]
        order = np.argsort(pattern, kind="stable")
        for states in np.split(order, np.flatnonzero(np.diff(pattern[order])) + 1) if len(order) else ():
            ways = self._restorations(tuple(self.model.outage_rows[out[:, states[0]]].tolist())) or [()]
            best = self._best(ways, signals[:, states]) if len(ways) > 1 else np.zeros(len(states), np.intp)
            for k in np.unique(best):
                chosen.setdefault(ways[k], []).append(states[best == k])
        return {ties: np.concatenate(states) for ties, states in chosen.items()}

    def evaluator(self, ties: Ties) -> Evaluator:
        """Return the evaluator of a switched grid, for the outputs by which it is judged."""
        kept = self._evaluators
        if ties not in kept:
            model = with_ties_closed(self.model, ties)
            kept[ties] = self.make_evaluator(model, _judged(model), flow=self._flow(ties) if ties else self.flow)
        return kept[ties]

    def _flow(self, ties: Ties) -> BatchFlow | None:
        """Return None if the grid has no solution with these closed, as across a transformer's phase shift."""
        kept = _FLOWS.setdefault(self.flow, {})
        if ties not in kept:
            try:
                kept[ties] = self.make_flow(with_ties_closed(self.model, ties))
            except PfdfError:
                kept[ties] = None
        return kept[ties]

    def _restorations(self, out: tuple[int, ...]) -> list[Ties]:
        kept = self._ways
        if out not in kept:
            network = self.model.network
            sound = ~np.isin(np.arange(len(network.branches)), out)
            ways = restorations(network, closed_branches(network) & sound, sound) if out else []
            kept[out] = [ties for ties in ways if self._flow(ties) is not None]
        return kept[out]

    def _best(self, ways: list[Ties], signals: Floats) -> Ints:
        """Prefer a solution, then the least lost load, the least violation, the least cost and the lowest losses."""
        scores = np.array([self._score(self.evaluator(ties), signals) for ties in ways])
        return np.lexsort(scores.transpose(1, 2, 0)[::-1])[:, 0]

    def _score(self, evaluator: Evaluator, signals: Floats) -> Floats:
        found, outputs = evaluator.values(signals), evaluator.outputs
        value = dict(zip(outputs.names, np.nan_to_num(found.values), strict=True))
        none, violation = np.zeros(len(found.solved)), np.zeros(len(found.solved))
        for limit in self.model.limits:
            if limit.level:
                excess = (value[limit.output] - limit.threshold) * (1 if limit.side == "above" else -1)
                violation += excess.clip(0) / abs(limit.level)
        lost_mw, cost = value.get("shed:system", found.load_lost_mw), value.get("cost:system", none)
        # Figures that differ only by round-off count as equal.
        return np.array([~found.solved, lost_mw.round(6), violation.round(6), cost.round(3), value["losses:system"]])


def _judged(model: Model) -> Outputs:
    of_remedy = ["shed:system", "cost:system"] if model.remedy else []
    return outputs_of(model, {"losses:system", *of_remedy, *(limit.output for limit in model.limits)})
