"""Exact AC values of a study's outputs, for given values of its inputs."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.batch import BatchFlow, Flows
from pfdf.grid.outputs import Outputs, all_outputs, select_outputs
from pfdf.grid.points import OperatingPoints
from pfdf.inputs.dispatch import Dispatch
from pfdf.inputs.lost_load import Islands
from pfdf.inputs.model import Model


def outputs_of(model: Model, names: Iterable[str] | None = None) -> Outputs:
    """Pick a model's outputs by name or kind. None picks those that its keys call for, and all that have a limit."""
    extra = [
        *(["pg", "df"] if model.regulated else []),
        *(["pg", "shed", "curtailed"] if model.merit_order else []),
        *(["i"] if model.ratings.by_current else []),
    ]
    if names is None:
        usual = all_outputs(model.network, extra=extra)
        if not (limited := {limit.output for limit in model.limits}.difference(usual.names)):
            return usual
        names = [*usual.names, *limited]
    return select_outputs(model.network, names, extra=extra)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The outputs in many states.

    Attributes
    ----------
    values
        Outputs by states. NaN in a state that is not solved.
    flows
        The voltages, bus kinds and closed branches behind them.
    load_lost_mw
        The load of the dead islands, and what the live ones lack.
    """

    values: Floats
    flows: Flows
    load_lost_mw: Floats

    @property
    def solved(self) -> Bools:
        return self.flows.solved


class Evaluator:
    """Runs the batched AC flow of a model around its mean. It may be shared by threads, and pickles.

    Raises `PfdfError` if the mean state, with every branch that can fail in service, has no solution.
    ``flow`` may be that of another evaluator of the same model.
    """

    def __init__(self, model: Model, outputs: Outputs, *, flow: BatchFlow | None = None) -> None:
        self.model, self.outputs = model, outputs
        self.flow = flow or BatchFlow(
            model.network,
            model.operating_points(model.mean[:, None]),
            reactive_limits=model.reactive_limits,
            controls=model.controls,
            what=f"{model.name}: the base case, with every input at its mean,",
        )
        self._rows: dict[str, Ints] = {str(kind): np.flatnonzero(outputs.kinds == kind) for kind in set(outputs.kinds)}
        self._islands = Islands(model)
        on_branch = np.isin(outputs.kinds, ["p", "q", "s", "loading", "i"])
        self._branches = np.unique(outputs.positions[on_branch])

    def values(self, signals: Floats) -> Evaluation:
        """Solve one AC flow for each column of signals."""
        dispatch = self.model.dispatch(signals)
        points = self.model.operating_points(signals, dispatch)
        flows = self.flow.solve(points)
        return Evaluation(self.read(signals, points, flows, dispatch), flows, self._lost_mw(signals, flows))

    def _lost_mw(self, signals: Floats, flows: Flows) -> Floats:
        shortage = self._islands.further_loss_mw(signals, flows.kind[self._islands.watched])
        return np.where(flows.solved, flows.load_lost_mw + shortage, 0.0)

    def read(self, signals: Floats, points: OperatingPoints, flows: Flows, dispatch: Dispatch | None = None) -> Floats:
        """Return the outputs (outputs by states) that go with given voltages."""
        values = np.empty((len(self.outputs), len(points)))
        sent = self.flow.branch_power(flows, self._branches) if len(self._branches) else np.empty((0, len(points)))
        for kind, rows in self._rows.items():
            at = self.outputs.positions[rows]
            if kind in ("vm", "va"):
                values[rows] = flows.vm[at] if kind == "vm" else np.degrees(flows.va[at])
            elif kind == "pg":
                values[rows] = self.flow.generation_mw(points, flows)[at]
            elif kind == "lost":
                values[rows] = self._lost_mw(signals, flows)
            elif kind == "df":
                values[rows] = self.model.frequency_deviation_hz(signals)
            elif kind in ("shed", "curtailed"):
                dispatch = dispatch or self.model.dispatch(signals)
                values[rows] = dispatch.shed_mw if kind == "shed" else dispatch.curtailed_mw
            elif kind in ("p", "q"):
                values[rows] = (sent.real if kind == "p" else sent.imag)[np.searchsorted(self._branches, at)]
            else:
                apparent = np.abs(sent[np.searchsorted(self._branches, at)])
                values[rows] = apparent if kind == "s" else self._heavier_end(kind, signals, flows, at, apparent)
        values[:, ~flows.solved] = np.nan
        return values

    def _heavier_end(self, kind: str, signals: Floats, flows: Flows, branches: Ints, sent_mva: Floats) -> Floats:
        """Return the "loading" or the current "i" of some branches, as `Ratings` defines them."""
        network, ratings = self.model.network, self.model.ratings
        ends = sent_mva, np.abs(self.flow.branch_power(flows, branches, to_end=True))
        scales = ratings.ka_per_mva[:, branches] if kind == "i" else 100 / ratings.ends_mva[:, branches]
        for mva, scale, at in zip(ends, scales, (network.from_at, network.to_at), strict=True):
            mva *= scale[:, None]
            if kind == "i" or ratings.by_current:
                in_current = ratings.in_current[branches, None] | (kind == "i")
                np.divide(mva, flows.vm[at[branches]], out=mva, where=in_current & (mva > 0))
        factor = None if kind == "i" else self.model.rating_factor(signals, branches)
        return np.maximum(*ends) if factor is None else np.maximum(*ends) / factor
