"""The load that islands lose.

The AC flow gives the demand of the buses that are dead. The rest is found here: what negative injections would have
drawn at those buses, and what a live island lacks, which in the flow its slack makes up.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.islands import bus_kinds, closed_branches
from pfdf.grid.network import ISOLATED, PV, REFERENCE, Network
from pfdf.operation.merit_order import INFEED
from pfdf.operation.model import Model

# States are searched for islands some at a time, to keep the graph to about this many buses.
_BUSES_AT_ONCE = 2**17


class Islands:
    """The islands of a model's grid. One that holds the file's slack never runs short, but under a merit order.

    Attributes
    ----------
    split_at_base
        Whether load can be lost with every branch in service.
    can_lose_load
        Whether it can be lost in some state.
    watched
        The buses that can be the slack of an island that runs short, or that have an injection.
    """

    def __init__(self, model: Model) -> None:
        network = model.network
        self._model = model
        self._closed = closed_branches(network)
        self._present = network.buses.kind != ISOLATED
        whole = island_numbers(network, self._closed[:, None])[:, 0]
        kind = bus_kinds(network, whole)
        self._sources = (kind == REFERENCE) & np.isin(whole, whole[network.buses.kind == REFERENCE])
        injecting = (model.injection_mva.real < 0) | (np.diff(model.injection_map.indptr) > 0)
        self._drawing = self._present & (
            injecting | (model.demand_mva.real > 0) | (np.diff(model.demand_map.indptr) > 0)
        )
        self.split_at_base = self._strands_load(whole)
        self.can_lose_load = self.stranded_by(model.outage_rows) if len(model.outage_rows) else self.split_at_base
        watched = (injecting | np.isin(kind, (PV, REFERENCE))) & self._present & ~self._sources
        self.watched: Ints = np.flatnonzero(watched & self.can_lose_load)

    def stranded_by(self, branches: Ints) -> bool:
        """Tell whether load can be lost with these branches out."""
        closed = self._closed.copy()
        closed[branches] = False
        return self._strands_load(island_numbers(self._model.network, closed[:, None])[:, 0])

    def further_loss_mw(self, signals: Floats, kind: Floats | Ints) -> Floats:
        """Return the load that each state loses beyond its dead demand, given the kinds of the `watched` buses."""
        model = self._model
        lost = np.zeros(signals.shape[1])
        if not self.can_lose_load:
            return lost
        suspect = np.any((kind == REFERENCE) | (kind == ISOLATED), axis=0)
        if model.merit_order is not None:
            suspect |= self.split_at_base | (signals[model.outage_signals] == 0).any(axis=0)
        states, size = np.flatnonzero(suspect), _BUSES_AT_ONCE // len(self._present) + 1
        for start in range(0, len(states), size):
            some = states[start : start + size]
            lost[some] = self._loss_mw(signals[:, some], kind[:, some])
        return lost

    def _strands_load(self, island: Ints) -> bool:
        if self._model.merit_order is not None and np.ptp(island[self._present]):
            return True
        return bool(np.any(self._drawing & ~np.isin(island, island[self._sources])))

    def _loss_mw(self, signals: Floats, kind: Floats | Ints) -> Floats:
        model, count = self._model, signals.shape[1]
        features = model.features(signals)
        dispatch = model.dispatch(signals, features)
        if dispatch.kept is not None:
            # Load that is shed is not lost again, but an island can use the infeed that the whole grid could not.
            kept = dispatch.kept.copy()
            kept[INFEED] = 1.0
            dispatch = replace(dispatch, kept=kept)
        points = model.operating_points(signals, dispatch)
        in_service = np.ones(count, bool) if points.branch_in_service is None else points.branch_in_service
        island = island_numbers(model.network, self._closed[:, None] & in_service)
        net_load = (points.demand_mva - points.injection_mva).real - self._capacity_mw(features)
        lack = np.bincount(island.ravel(), net_load.ravel()).clip(0)
        judged = np.zeros(len(lack), bool)
        judged[island[self.watched][kind == REFERENCE]] = True
        if model.merit_order is not None:
            # The merit order has shed what the whole grid lacks, so the slack's island counts only after a split.
            judged[island[self._sources][:, np.ptp(island[self._present], axis=0) > 0]] = True
        state = np.empty(len(lack), np.intp)
        state[island] = np.arange(count)
        drawn = -points.injection_mva.real[self.watched].clip(max=0)
        return np.bincount(state, lack * judged, count) + np.sum(drawn, axis=0, where=kind == ISOLATED)

    def _capacity_mw(self, features: Floats) -> Floats:
        """Return the load that the available units at each bus could supply."""
        model, network = self._model, self._model.network
        capacity = model.capacity_mw[:, None] + model.capacity_map @ features
        if model.merit_order is None:
            # A file may give no Pmax, or one under the unit's schedule.
            capacity = np.fmax(capacity, model.generation_mw[:, None] + model.generation_map @ features)
        else:
            capacity /= 1 + model.merit_order.loss_share
        units = np.flatnonzero(network.generators.in_service)
        at = (np.ones(len(units)), (network.generator_at[units], units))
        return np.asarray(sparse.csr_array(at, (len(network.buses), len(capacity))) @ capacity)


def island_numbers(network: Network, closed: Bools) -> Ints:
    """Number the islands through many states, given branches by states. Return buses by states."""
    buses, count = len(network.buses), closed.shape[1]
    order = np.argsort(network.from_at, kind="stable")
    state, place = closed[order].T.nonzero()
    tails = state * buses + network.from_at[order][place]
    heads = state * buses + network.to_at[order][place]
    first = np.append(0, np.bincount(tails, minlength=buses * count).cumsum())
    links = (np.ones(len(heads)), heads.astype(np.int32), first.astype(np.int32))
    graph = sparse.csr_array(links, shape=(buses * count, buses * count))
    return connected_components(graph, directed=False)[1].reshape(count, buses).T.astype(np.intp)
