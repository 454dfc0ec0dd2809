"""The quantities that the remedy keeps within bounds. Each can become a row of a state's linear program."""

from typing import Protocol

import numpy as np

from pfdf._types import Complexes, Floats, Ints
from pfdf.grid.outputs import LIMIT_TOLERANCE
from pfdf.grid.points import Flows, OperatingPoints
from pfdf.operation.model import Model

BALANCE, FROM_END, TO_END, VOLTAGE = range(4)
UNUSED = -1
# On the AC flow the programs aim this far inside a limit, in % and in p.u., so that a last small step ends within it.
_LOADING_MARGIN = 0.01
_VOLTAGE_MARGIN = 5e-6
_TRANSMISSION_KV = 100


class Flow(Protocol):
    """What the remedy and the outputs ask of a flow, AC or DC."""

    def solve(self, points: OperatingPoints) -> Flows: ...
    def branch_power(self, flows: Flows, rows: Ints | slice, *, to_end: bool = False) -> Complexes: ...
    def generation_mw(self, points: OperatingPoints, flows: Flows) -> Floats: ...
    def unscheduled_mva(self, points: OperatingPoints, flows: Flows, buses: Ints | None = None) -> Complexes: ...


class Rows:
    """First each bus's balance, which matters at a slack, then the limits on both ends of branches and on voltages.

    A row's *excess* is the MW that a slack gives beyond its schedule, or how far a limit is passed, in % or p.u.

    Attributes
    ----------
    kind, element, bus
        What each row measures, and the bus at which it does.
    scale, level
        The excess is ``scale`` times the MW, MVA or p.u., less ``level``.
    in_current
        Whether the MVA are divided by the voltage.
    high_voltage, high_in_transmission
        Mark the upper limits on voltages, and those of them that MW hardly move.
    margin, tolerance
        How far inside the limit a program aims, and the excess at which a remedied state is accepted.
    """

    def __init__(self, model: Model) -> None:
        assert model.remedy is not None
        network, dc = model.network, model.remedy.dc
        self._model, self._dc, self.first_limit = model, dc, len(network.buses)
        rows = [(BALANCE, k, k, 1.0, 0.0) for k in range(len(network.buses))]
        rated, bands = [], []
        for limit in model.limits:
            name, _, label = limit.output.partition(":")
            way = 1.0 if limit.side == "above" else -1.0
            if name == "loading" and way > 0:
                rated.append((network.branch_position[label], limit.level))
            elif name == "vm":
                bus = network.bus_position[int(label)]
                bands.append((VOLTAGE, bus, bus, way, way * limit.level))
        for kind, ends in ((FROM_END, network.from_at), (TO_END, network.to_at)):
            mva = model.ratings.ends_mva[kind - FROM_END]
            rows += [(kind, k, ends[k], 100 / mva[k], level) for k, level in rated]
        rows += [] if dc else bands
        self.kind, self.element, self.bus, self.scale, self.level = map(np.array, zip(*rows, strict=True))
        self.of_branch = (self.kind == FROM_END) | (self.kind == TO_END)
        self.high_voltage = (self.kind == VOLTAGE) & (self.scale > 0)
        self.high_in_transmission = self.high_voltage & (network.buses.base_kv[self.bus] >= _TRANSMISSION_KV)
        self.in_current = self.of_branch & (not dc)
        self.in_current[self.of_branch] &= model.ratings.in_current[self.element[self.of_branch]]
        self.margin = np.array([0, _LOADING_MARGIN, _LOADING_MARGIN, _VOLTAGE_MARGIN])[self.kind] * (not dc)
        # A bus may be held at its very limit, so only loadings can be asked to end inside theirs.
        self.tolerance = np.where(self.of_branch & (not dc), -self.margin / 50, LIMIT_TOLERANCE / 2)
        self.branches = self.element[self.kind == FROM_END]

    def __len__(self) -> int:
        return len(self.kind)

    def rating_factor(self, signals: Floats) -> Floats | None:
        """Return the factor on the rating of each of the ``branches``, by states. None if it is always 1."""
        return self._model.rating_factor(signals, self.branches)

    def angles(self, flow: Flow, flows: Flows, listed: Ints) -> Floats:
        """Return the angle of the MVA in the ``listed`` rows (rows by states) that are of branches, and else 0."""
        angles = np.zeros(listed.shape)
        for kind in (FROM_END, TO_END):
            slot, state = np.nonzero((listed != UNUSED) & (self.kind[listed] == kind))
            branches, place = np.unique(self.element[listed[slot, state]], return_inverse=True)
            angles[slot, state] = np.angle(flow.branch_power(flows, branches, to_end=kind == TO_END)[place, state])
        return angles

    def limit_excess(self, flow: Flow, flows: Flows, factor: Floats | None) -> Floats:
        """Return the rows from ``first_limit`` on, by states."""
        first, count = self.first_limit, len(self.branches)
        excess = np.empty((len(self) - first, len(flows.solved)))
        ends = excess[: 2 * count].reshape(2, count, len(flows.solved))
        if self._dc:
            ends[0] = flow.branch_power(flows, self.branches).real
            np.negative(ends[0], out=ends[1])
        else:
            for end in (0, 1):
                np.abs(flow.branch_power(flows, self.branches, to_end=bool(end)), out=ends[end])
        if factor is not None:
            ends /= factor
        if len(at := np.flatnonzero(self.in_current)):
            excess[at - first] /= np.where(flows.vm[self.bus[at]] > 0, flows.vm[self.bus[at]], 1.0)
        vm = flows.vm[self.bus[first + 2 * count :]]
        excess[2 * count :] = vm
        excess *= self.scale[first:, None]
        excess -= self.level[first:, None]
        # A de-energised bus is counted as lost load.
        excess[2 * count :][vm == 0] = -1.0
        return excess
