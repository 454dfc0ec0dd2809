"""Exact AC values of a study's outputs on the compiled flow: `pfdf.inputs.evaluate`, many times faster."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.batch import TOLERANCE_PU
from pfdf.grid.circuit import fixed_reactive_mvar
from pfdf.grid.compiled import CompiledFlow, Entries, LinearStates, Reading, Readings
from pfdf.grid.network import ISOLATED
from pfdf.grid.outputs import Outputs
from pfdf.inputs.dispatch import Dispatch
from pfdf.inputs.evaluate import Evaluator
from pfdf.inputs.lost_load import Islands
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
_OF_BALANCING = ("pg", "df", "shed", "curtailed")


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
        self._rows = {kind: (outputs.kinds == kind).nonzero()[0] for kind in dict.fromkeys(outputs.kinds.tolist())}

    def of(self, outputs: Outputs) -> "CompiledEvaluator":
        """Return an evaluator of other outputs, which shares the flow and the map of the injections."""
        other = CompiledEvaluator(self.model, outputs, flow=self.flow)
        other._supply, other._islands = self._supply, self._islands
        return other

    def values(self, signals: Floats, *, nearby: bool = False) -> ExactValues:
        """Solve one AC flow for each column of signals. States that are ``nearby`` each other are solved faster."""
        model, count = self.model, len(self.outputs)
        if model.controls is not None:
            found = Evaluator(model, self.outputs, flow=self.flow).values(signals)
            return ExactValues(found.values, found.solved, found.load_lost_mw, found.flows.hunted)
        features, balanced = model.features(signals), not self._rows.keys().isdisjoint(_OF_BALANCING)
        dispatch = model.dispatch(signals, features) if balanced or not self._supply.by_shares else None
        if dispatch is None or dispatch.kept is None:
            states = self._supply.states(signals, features, dispatch, nearby=nearby)
        else:
            states = replace(self.flow.as_states(model.operating_points(signals, dispatch)), nearby=nearby)
        read, solved = self.flow.read(states, self._readings)
        values, stand_ins = read[:count], len(read) - 1 - len(self._islands.watched)
        lost = read[-1] + self._islands.further_loss_mw(signals, read[stand_ins:-1])
        if "lost" in self._rows:
            values[self._rows["lost"]] = lost
        if dispatch is not None:
            self._add_balancing(values, dispatch, read[count:stand_ins] != ISOLATED)
        rows = self._rows.get("loading")
        if rows is not None and (factor := model.rating_factor(signals, self.outputs.positions[rows])) is not None:
            values[rows] /= factor
        return ExactValues(values, solved, np.where(solved, lost, 0.0), np.zeros(len(solved), dtype=bool))

    def _add_balancing(self, values: Floats, dispatch: Dispatch, energised: Bools) -> None:
        """Write the outputs that the dispatch gives. Adding to what the kernel read keeps its NaN."""
        system = {"df": dispatch.deviation_hz, "shed": dispatch.shed_mw, "curtailed": dispatch.curtailed_mw}
        for kind, rows in self._rows.items():
            if kind == "pg":
                values[rows] += dispatch.generation_mw[self.outputs.positions[rows]] * energised
            elif kind in system:
                values[rows] += system[kind]

    @cached_property
    def _islands(self) -> Islands:
        return Islands(self.model)

    @cached_property
    def _supply(self) -> "_Supply":
        return _Supply(self.model, self.flow)

    @cached_property
    def _readings(self) -> Readings:
        """The outputs, then the kind of each "pg" output's bus and of each stand-in slack, and last the load lost."""
        network, ratings, kinds = self.model.network, self.model.ratings, self.outputs.kinds
        kind, element = np.full(len(kinds), Reading.MAGNITUDE), self.outputs.positions.copy()
        scale = np.zeros((len(kinds), 2))
        for name, rows in self._rows.items():
            if (reading := _READINGS.get(name)) is None:
                if name not in (*_OF_BALANCING, "lost"):
                    raise NotImplementedError(f'the compiled flow has no reading for outputs of the kind "{name}"')
                continue
            at = element[rows]
            kind[rows], scale[rows] = reading, {"vm": 1.0, "va": np.degrees(1.0)}.get(name, network.base_mva)
            if name == "loading":
                scale[rows] *= 100 / ratings.ends_mva[:, at].T
                kind[rows] = np.where(ratings.in_current[at], Reading.GREATER_CURRENT, reading)
            elif name == "i":
                scale[rows] *= ratings.ka_per_mva[:, at].T
            elif name == "pg":
                # The first unit in service at a bus gives what the bus gives beyond its schedule.
                running = np.flatnonzero(network.generators.in_service)
                first = running[np.unique(network.generator_at[running], return_index=True)[1]]
                element[rows], scale[rows] = network.generator_at[at], scale[rows] * np.isin(at, first)[:, None]
        buses = np.append(element[kinds == "pg"], self._islands.watched)
        return Readings(
            np.concatenate([kind, np.full(len(buses), Reading.BUS_KIND), [Reading.LOAD_LOST]]),
            np.concatenate([element, buses, [0]]),
            np.vstack([scale, np.full((len(buses) + 1, 2), network.base_mva)]),
        )


class _Supply:
    """The buses' supply and load, as a sparse map that the kernel applies to a few rows.

    The rows are ones, the MW that the loads respond with, the features that are used, and each unit's MW. Where
    balancing is ``by_shares`` that never change, the second row is the surplus instead, and the units need none.
    """

    def __init__(self, model: Model, flow: CompiledFlow) -> None:
        self._model, self.by_shares = model, model.linear_dispatch and not len(model.allocation.bounds_mw)
        maps = (model.demand_map, model.injection_map, model.generation_map)[: 2 + self.by_shares]
        self._used = np.unique(np.concatenate([one.indices for one in maps]))
        # The units at PQ buses that take their Q with them when they fail.
        fixed_q, rows = fixed_reactive_mvar(model.network), np.unique(model.unit_rows)
        self._failing = rows[(fixed_q[rows] != 0) & model.reactive_limits]
        self._power = flow.power_map(*self._entries(fixed_q), model.network.base_mva)

    def states(self, signals: Floats, features: Floats, dispatch: Dispatch | None, *, nearby: bool) -> LinearStates:
        model, ones = self._model, np.ones((1, signals.shape[1]))
        if dispatch is None or self.by_shares:
            parts = [ones, model.surplus_mw(signals)[None], features[self._used]]
        else:
            response = 0 * ones if dispatch.load_response_mw is None else dispatch.load_response_mw[None]
            parts = [ones, response, features[self._used], dispatch.generation_mw]
        if len(self._failing) and (available := model.unit_available(signals)) is not None:
            parts.append(available[self._failing])
        return LinearStates(
            features=np.concatenate(parts),
            power=self._power,
            branches=model.outage_rows,
            branch_out=signals[model.outage_signals] == 0,
            units=model.unit_rows,
            unit_out=signals[model.unit_signals] == 0,
            nearby=nearby,
        )

    def _entries(self, fixed_q: Floats) -> tuple[list[Entries], list[Entries]]:
        model, allocation, failing = self._model, self._model.allocation, self._failing
        at, buses, first = model.network.generator_at, np.arange(len(model.demand_mva)), 2 + len(self._used)

        def entries(matrix: sparse.csr_array, bus: Ints) -> Entries:
            return bus.repeat(np.diff(matrix.indptr)), 2 + self._used.searchsorted(matrix.indices), matrix.data

        steady_q = 1j * fixed_q.astype(complex)
        response = allocation.load_shares[0] if self.by_shares else allocation.load_pattern
        steady_q[failing] = 0
        supply: list[Entries] = [(buses, 0 * buses, model.injection_mva), entries(model.injection_map, buses)]
        supply.append((at, 0 * at, steady_q))
        if self.by_shares:
            supply += [(at, 0 * at, model.generation_mw), (at, 0 * at + 1, -allocation.generator_shares[0])]
            supply.append(entries(model.generation_map, at))
        else:
            supply.append((at, first + np.arange(len(at)), np.ones(len(at))))
            first += len(at)
        supply.append((at[failing], first + np.arange(len(failing)), 1j * fixed_q[failing]))
        load: list[Entries] = [
            (buses, 0 * buses, model.demand_mva),
            (buses, 0 * buses + 1, response),
            entries(model.demand_map, buses),
        ]
        return supply, load
