"""The compiled flow's short way from signals to outputs: it forms the injections and reads the outputs itself."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.circuit import fixed_reactive_mvar
from pfdf.grid.compiled import CompiledFlow, Entries, LinearStates, Reading, Readings
from pfdf.operation.model import Model
from pfdf.operation.outputs.kind import joined, readings_of
from pfdf.operation.states import States


class Read(NamedTuple):
    """A row of ``values`` for each output, what ``more`` each kind asked for, and the watched buses' kinds."""

    values: Floats
    more: list[Floats]
    bus_kind: Floats
    dead_load_mw: Floats
    solved: Bools
    hunted: Bools


class Readout:
    """The readings of some kinds of output, in one list that begins with a row for each output.

    ``rows`` gives the places of each kind's outputs, and ``watched`` the buses whose kinds are read too.
    """

    def __init__(self, supply: "Supply", readings: list[Readings], rows: list[Ints], watched: Ints) -> None:
        self._supply = supply
        self._ends = np.cumsum(
            [sum(map(len, rows)), *(len(one.kind) - len(own) for one, own in zip(readings, rows, strict=True))]
        )
        further = [np.arange(start, stop) for start, stop in pairwise(self._ends)]
        places = [np.append(own, more) for own, more in zip(rows, further, strict=True)]
        order = np.argsort(np.concatenate([*places, self._ends[-1] + np.arange(len(watched) + 2)]))
        dead_load = readings_of(Reading.LOAD_LOST, np.zeros(1, dtype=np.intp), supply.flow.network.base_mva)
        hunted = readings_of(Reading.HUNTED, np.zeros(1, dtype=np.intp), 1.0)
        every = joined([*readings, readings_of(Reading.BUS_KIND, watched, 1.0), dead_load, hunted])
        self._readings = Readings(every.kind[order], every.element[order], every.scale[order])

    def read(self, states: States, *, nearby: bool) -> Read:
        """Solve some states. Their controls get one attempt."""
        flow, linear = self._supply.flow, self._supply.linear_states(states, nearby=nearby)
        read, solved = flow.read(flow.controlled(linear, states) if flow.controls else linear, self._readings)
        more = [read[start:stop] for start, stop in pairwise(self._ends)]
        return Read(read[: self._ends[0]], more, read[self._ends[-1] : -2], read[-2], solved, read[-1] > 0)


class Supply:
    """The buses' supply and load, as a sparse map that the kernel applies to a few rows.

    The rows are ones, the MW that the loads respond with, the features that are used, and each unit's MW. Where
    balancing is ``by_shares`` that never change, the second row is the surplus instead, and the units need none.
    """

    def __init__(self, model: Model, flow: CompiledFlow) -> None:
        self._model, self.by_shares = model, model.linear_dispatch and not len(model.allocation.bounds_mw)
        self.flow = flow
        maps = (model.demand_map, model.injection_map, model.generation_map)[: 2 + self.by_shares]
        self._used = np.unique(np.concatenate([one.indices for one in maps]))
        # The units at PQ buses that take their Q with them when they fail.
        fixed_q, rows = fixed_reactive_mvar(model.network), np.unique(model.unit_rows)
        self._failing = rows[(fixed_q[rows] != 0) & model.reactive_limits]
        self._power = flow.power_map(*self._entries(fixed_q), model.network.base_mva)

    def linear_states(self, states: States, *, nearby: bool) -> LinearStates:
        """Return states in the kernel's form."""
        model, signals, features = self._model, states.signals, states.features
        ones = np.ones((1, signals.shape[1]))
        if self.by_shares:
            parts = [ones, model.surplus_mw(signals)[None], features[self._used]]
        elif (dispatch := states.dispatch).kept is not None:
            # Shedding and curtailment scale the buses' power, which is then no longer linear in the features.
            return replace(self.flow.as_states(states.points), nearby=nearby)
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
