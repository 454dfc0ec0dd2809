"""Exact AC values of a study's outputs on the compiled flow: `pfdf.inputs.evaluate`, many times faster."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.batch import TOLERANCE_PU
from pfdf.grid.circuit import fixed_reactive_mvar
from pfdf.grid.compiled import CompiledFlow, Entries, LinearStates, PowerMap, Reading, Readings
from pfdf.grid.network import ISOLATED
from pfdf.grid.outputs import Outputs
from pfdf.inputs.dispatch import Dispatch
from pfdf.inputs.evaluate import Evaluator
from pfdf.inputs.model import Model

# What the kernel reads for each kind of output. The kinds that balancing alone decides read a placeholder.
_READINGS = {
    "vm": Reading.MAGNITUDE,
    "va": Reading.ANGLE,
    "p": Reading.ACTIVE,
    "q": Reading.REACTIVE,
    "s": Reading.APPARENT,
    "loading": Reading.GREATER_APPARENT,
    "i": Reading.GREATER_CURRENT,
    "pg": Reading.SLACK_POWER,
}


@dataclass(frozen=True, eq=False)
class ExactValues:
    """The outputs in many states: outputs by states, NaN where a state is not solved.

    ``hunted`` marks the states in which a voltage control was stopped before it had settled.
    """

    values: Floats
    solved: Bools
    load_lost_mw: Floats
    hunted: Bools


def mean_flow(model: Model, tolerance: float = TOLERANCE_PU) -> CompiledFlow:
    """Return the flow round a model's mean state. Raises `PfdfError` if that has no solution."""
    return CompiledFlow(
        model.network,
        model.operating_points(model.mean[:, None]),
        reactive_limits=model.reactive_limits,
        controls=model.controls,
        tolerance=tolerance,
        what=f"{model.name}: the base case, with every input at its mean,",
    )


class CompiledEvaluator:
    """Solves the AC flow of a model for given signals. It may be shared by threads, and pickles.

    Raises `PfdfError` if the mean state has no solution. ``flow`` may be that of another evaluator of the same model.
    """

    def __init__(
        self, model: Model, outputs: Outputs, *, flow: CompiledFlow | None = None, tolerance: float = TOLERANCE_PU
    ) -> None:
        self.model, self.outputs = model, outputs
        self.flow = flow or mean_flow(model, tolerance)
        self._rows = {kind: np.flatnonzero(outputs.kinds == kind) for kind in ("pg", "loading")}

    def of(self, outputs: Outputs) -> "CompiledEvaluator":
        """Return an evaluator of other outputs, which shares the flow and the map of the injections."""
        other = CompiledEvaluator(self.model, outputs, flow=self.flow)
        other._power = self._power
        return other

    def values(self, signals: Floats, *, nearby: bool = False) -> ExactValues:
        """Solve one AC flow for each column of signals. States that are ``nearby`` each other are solved faster."""
        model, features = self.model, self.model.features(signals)
        dispatch = model.dispatch(signals, features)
        if model.controls is not None:
            found = Evaluator(model, self.outputs, flow=self.flow).values(signals)
            return ExactValues(found.values, found.solved, found.load_lost_mw, found.flows.hunted)
        if dispatch.kept is None:
            states = self._linear_states(signals, features, dispatch)
        else:
            states = self.flow.as_states(model.operating_points(signals, dispatch))
        read, solved = self.flow.read(replace(states, nearby=nearby), self._readings)
        values, count = read[: len(self.outputs)], len(self.outputs)
        self._add_balancing(values, dispatch, read[count:-1] != ISOLATED)
        if (factor := model.rating_factor(signals, self.outputs.positions[self._rows["loading"]])) is not None:
            values[self._rows["loading"]] /= factor
        return ExactValues(values, solved, np.where(solved, read[-1], 0.0), np.zeros_like(solved))

    def _add_balancing(self, values: Floats, dispatch: Dispatch, energised: Bools) -> None:
        """Write the outputs that the dispatch gives. Adding to what the kernel read keeps its NaN."""
        rows = self._rows["pg"]
        values[rows] += dispatch.generation_mw[self.outputs.positions[rows]] * energised
        system = {"df": dispatch.deviation_hz, "shed": dispatch.shed_mw, "curtailed": dispatch.curtailed_mw}
        for row in self._of_system:
            values[row] += system[self.outputs.kinds[row]]

    def _linear_states(self, signals: Floats, features: Floats, dispatch: Dispatch) -> LinearStates:
        model, unit_out = self.model, signals[self.model.unit_signals] == 0
        response = np.zeros(signals.shape[1]) if dispatch.load_response_mw is None else dispatch.load_response_mw
        parts = [np.ones_like(response), response, features[self._used], dispatch.generation_mw]
        if len(self._fixed_q_units) and (available := model.unit_available(signals)) is not None:
            parts.append(available[self._fixed_q_units].astype(float))
        return LinearStates(
            features=np.vstack(parts),
            power=self._power,
            branches=model.outage_rows,
            branch_out=(signals == 0)[model.outage_signals],
            units=model.unit_rows,
            unit_out=unit_out,
        )

    @cached_property
    def _of_system(self) -> list[int]:
        return [row for row, kind in enumerate(self.outputs.kinds.tolist()) if kind not in _READINGS]

    @cached_property
    def _used(self) -> Ints:
        """The features that move a load or an injection."""
        return np.union1d(self.model.demand_map.indices, self.model.injection_map.indices)

    @cached_property
    def _fixed_q_units(self) -> Ints:
        """The units at PQ buses that take their Q with them when they fail."""
        rows = np.unique(self.model.unit_rows)
        return rows[(fixed_reactive_mvar(self.model.network)[rows] != 0) & self.model.reactive_limits]

    @cached_property
    def _power(self) -> PowerMap:
        """The map from the rows that `_linear_states` stacks to the buses."""
        model, network, failing, base = self.model, self.model.network, self._fixed_q_units, self.model.network.base_mva
        at, fixed_q, buses = network.generator_at, fixed_reactive_mvar(network), np.arange(len(network.buses))
        units, first_unit = np.arange(len(at)), 2 + len(self._used)

        def entries(matrix: sparse.csr_array) -> Entries:
            return (
                np.repeat(buses, np.diff(matrix.indptr)),
                2 + self._used.searchsorted(matrix.indices),
                matrix.data / base,
            )

        supply: list[Entries] = [
            (buses, 0 * buses, model.injection_mva / base),
            (at, 0 * at, 1j * np.where(np.isin(units, failing), 0.0, fixed_q) / base),
            entries(model.injection_map),
            (at, first_unit + units, np.full(len(at), 1 / base)),
            (at[failing], first_unit + len(at) + np.arange(len(failing)), 1j * fixed_q[failing] / base),
        ]
        load: list[Entries] = [
            (buses, 0 * buses, model.demand_mva / base),
            (buses, 0 * buses + 1, model.allocation.load_pattern / base),
            entries(model.demand_map),
        ]
        return self.flow.power_map(supply, load)

    @cached_property
    def _readings(self) -> Readings:
        """The outputs, then the kind of each "pg" output's bus, and last the load lost."""
        network, ratings, kinds = self.model.network, self.model.ratings, self.outputs.kinds
        kind, element = np.full(len(kinds), Reading.MAGNITUDE), self.outputs.positions.copy()
        scale = np.zeros((len(kinds), 2))
        for name, reading in _READINGS.items():
            if not len(rows := np.flatnonzero(kinds == name)):
                continue
            at = element[rows]
            kind[rows], scale[rows] = reading, {"vm": 1.0, "va": np.degrees(1.0)}.get(name, network.base_mva)
            if name == "loading":
                scale[rows] *= 100 / ratings.ends_mva[:, at].T
                kind[rows] = Reading.GREATER_CURRENT if ratings.by_current else reading
            elif name == "i":
                scale[rows] *= ratings.ka_per_mva[:, at].T
            elif name == "pg":
                # The first unit in service at a bus gives what the bus gives beyond its schedule.
                running = np.flatnonzero(network.generators.in_service)
                first = running[np.unique(network.generator_at[running], return_index=True)[1]]
                element[rows], scale[rows] = network.generator_at[at], scale[rows] * np.isin(at, first)[:, None]
        buses = element[self._rows["pg"]]
        return Readings(
            np.concatenate([kind, np.full(len(buses), Reading.BUS_KIND), [Reading.LOAD_LOST]]),
            np.concatenate([element, buses, [0]]),
            np.vstack([scale, np.full((len(buses) + 1, 2), network.base_mva)]),
        )
