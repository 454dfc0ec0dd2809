"""Solve the AC equations at the centre of a region, and expand outputs around that solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pfdf._core.dispatch import kernels
from pfdf._core.ordering import filled_pattern
from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.analytic.forms import ARGUMENT, GIVEN, Forms
from pfdf.analytic.regions import Atlas, Region
from pfdf.errors import PfdfError
from pfdf.grid.batch import BatchFlow
from pfdf.grid.network import ISOLATED, REFERENCE
from pfdf.inputs.model import Model

_STATES_AT_ONCE = 512


@dataclass(frozen=True, eq=False, kw_only=True)
class Centre:
    """The AC solution at a region's mean, in one topology.

    Attributes
    ----------
    given
        Each bus's voltage magnitude, then its angle in degrees. With frequency regulation, each generator's output
        and the frequency deviation follow.
    """

    region: Region
    voltage: Complexes
    kind: Ints
    closed: Bools
    admittance: Complexes
    given: Floats
    load_lost_mw: float


def solve_centres(model: Model, flow: BatchFlow, cases: Sequence[tuple[Region, Ints]]) -> list[Centre | None]:
    """Solve each region with some outage signals at zero. None stands for a centre with no solution."""
    centres: list[Centre | None] = []
    admittances: dict[bytes, Complexes] = {}
    for first in range(0, len(cases), _STATES_AT_ONCE):
        batch = cases[first : first + _STATES_AT_ONCE]
        signals = np.array([region.centre for region, _ in batch]).T
        for k, (_, failed) in enumerate(batch):
            signals[failed, k] = 0.0
        points = model.operating_points(signals)
        flows = flow.solve(points)
        given = [flows.vm, np.degrees(flows.va)]
        if model.regulated:
            given += [flow.generation_mw(points, flows), model.frequency_deviation_hz(signals)[None]]
        voltage, kind, closed, values = (
            np.ascontiguousarray(part.T) for part in (flows.voltage, flows.kind, flows.closed, np.concatenate(given))
        )
        for k, (region, _) in enumerate(batch):
            key = closed[k].tobytes()
            if key not in admittances:
                admittances[key] = np.ascontiguousarray(flow.admittances(closed[k, :, None])[:, 0])
            centre = Centre(
                region=region,
                voltage=voltage[k],
                kind=kind[k].astype(np.intp, copy=False),
                closed=closed[k],
                admittance=admittances[key],
                given=values[k],
                load_lost_mw=float(flows.load_lost_mw[k]),
            )
            centres.append(centre if flows.solved[k] else None)
    return centres


class Expander:
    """What the expansions of all regions share: the pattern of the Jacobian, and the order of its elimination."""

    def __init__(self, atlas: Atlas, ybus: sparse.csr_array, *, curved: bool, fold: float) -> None:
        self.atlas, self.curved, self.fold = atlas, curved, fold
        self.pattern = filled_pattern(ybus)
        self.y_start, self.y_node = ybus.indptr.astype(np.intp), ybus.indices.astype(np.intp)


class Targets:
    """Some outputs, ready to be expanded in one region after another. It belongs to one thread."""

    def __init__(self, expander: Expander, forms: Forms, bent: Bools) -> None:
        self.expander, self.forms, self.bent = expander, forms, bent & (forms.kinds != GIVEN) & expander.curved
        network = expander.atlas.model.network
        self._direct = np.flatnonzero(forms.kinds == GIVEN)
        needed = np.zeros(len(network.buses), dtype=bool)
        needed[forms.ends] = True
        for bus in forms.ends[self._direct, 0]:
            needed[expander.y_node[expander.y_start[bus] : expander.y_start[bus + 1]]] = True
        self._nodes, self._row_of = np.flatnonzero(needed), np.cumsum(needed) - 1
        self._ends = self._row_of[forms.ends]
        self._ends[self._direct] = len(self._nodes) + np.arange(len(self._direct))[:, None]
        self._rows = np.append(self._nodes, forms.ends[self._direct, 0])
        on_branch = forms.on_branch
        self._branch = np.where(on_branch, forms.element, -1)
        self._given = np.where(on_branch, 0, forms.element + len(network.buses) * (forms.kinds == ARGUMENT))
        self._given[self._direct] += np.where(forms.element[self._direct] < 0, 0, 2 * len(network.buses))
        self._response = np.empty((len(self._rows), 1 + expander.curved, 2, expander.atlas.padded))

    def expand(self, centre: Centre, probes: Floats | None = None, terms: Floats | None = None) -> Any:
        """Return the kernels' ``Expansion``, evaluated at any ``probes`` (signals by states) in the region.

        ``terms`` gets each output's slopes and curvatures: outputs by 2 by columns.
        """
        core, expander, forms, region = kernels(), self.expander, self.forms, centre.region
        atlas, pattern = expander.atlas, expander.pattern
        order, rank = pattern.order, pattern.rank
        jacobian = core.Jacobian(pattern, centre.admittance[pattern.y_entry], centre.kind[order], centre.voltage[order])
        if not jacobian.regular:
            raise PfdfError(
                f"{atlas.model.name}: the AC equations have a zero pivot at a region's mean, as when a PV bus is "
                "joined by resistance alone. Use pfdf.simulate."
            )
        start, node, value, shared, totals = region.columns
        columns = core.Columns(start, rank[node], value, shared[order], totals)
        core.respond(jacobian, columns, rank[self._nodes], self._response)
        for row, output in enumerate(self._direct.tolist(), len(self._nodes)):
            self._respond_directly(centre, output, self._response[row])
        expansion = core.Expansion(
            self._response,
            rank[self._rows],
            centre.voltage[self._rows],
            forms.kinds,
            self._ends,
            forms.coefficients * np.append(centre.closed, True)[self._branch, None],
            centre.given[self._given],
            self.bent,
            region.moments,
            atlas.pairs,
            expander.fold,
            np.empty((2, 0, atlas.padded)) if probes is None else atlas.locate(region, probes),
        )
        expansion.expand(jacobian, columns, terms)
        return expansion

    def _respond_directly(self, centre: Centre, output: int, response: Floats) -> None:
        """Write the response of a generator's output, or of the system frequency, which no voltage gives."""
        model, unit = self.expander.atlas.model, self.forms.element[output]
        features, columns = centre.region.features, centre.region.columns
        response[:] = 0.0
        first = response[0, 0, : features.shape[1]]
        if unit < 0:
            first += model.frequency_deviation_hz(features.toarray() + model.mean[:, None])
            first -= model.frequency_deviation_hz(model.mean[:, None])
            return
        network, bus = model.network, self.forms.ends[output, 0]
        if centre.kind[bus] == ISOLATED:
            return
        first += (model.generation_map[[unit]] @ features).toarray()[0]
        first -= model.allocation.generator_shares[0, unit] * columns.totals
        at_bus = network.generators.in_service & (network.generator_at == bus)
        if centre.kind[bus] == REFERENCE and unit == at_bus.argmax():
            column = np.repeat(np.arange(len(first)), np.diff(columns.start))
            scheduled = np.bincount(column, columns.value.real * (columns.node == bus), len(first))
            first -= network.base_mva * (scheduled + columns.shared[bus].real * columns.totals)
            response[:, 0] += network.base_mva * self._bus_power(centre, bus)

    def _bus_power(self, centre: Centre, bus: int) -> Floats:
        """Return the response of a reference bus's active power, in p.u., to each order: its own voltage is fixed."""
        entries = slice(self.expander.y_start[bus], self.expander.y_start[bus + 1])
        factor = centre.voltage[bus].conjugate() * centre.admittance[entries]
        neighbours = self._response[self._row_of[self.expander.y_node[entries]]]
        return np.einsum("np,nopc->oc", np.column_stack([factor.real, -factor.imag]), neighbours)
