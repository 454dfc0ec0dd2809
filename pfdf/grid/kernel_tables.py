"""A network and its controls as the flow's kernel takes them, with the buses in the order of elimination."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pfdf._core import flow_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._core.ordering import filled_pattern
from pfdf._types import Floats, Ints
from pfdf.grid.circuit import Circuit, block_positions, zip_shares
from pfdf.grid.curves import Curves
from pfdf.grid.ladders import BAND_TOLERANCE_PU, MOST_REVERSALS, MOST_ROUNDS, Ladders
from pfdf.grid.network import ISOLATED, PQ, PV, REFERENCE, Network
from pfdf.grid.newton import Equations
from pfdf.grid.plants import SET_POINTS_PU, Plants

_NO_ROWS = np.empty(0, dtype=np.intp)
_NO_PLANTS: dict[str, Any] = {
    **dict.fromkeys(("held_bus", "start", "bus", "patch_start"), _NO_ROWS),
    **dict.fromkeys(("target", "share"), np.empty(0)),
    "connected": _NO_ROWS.astype(bool),
    "patches": _NO_ROWS.reshape(0, 2),
}
_NO_LADDERS: dict[str, Any] = {
    **dict.fromkeys(("branch", "own_bus", "held_bus", "direction"), _NO_ROWS),
    **dict.fromkeys(("holds_flow", "waits", "connected"), _NO_ROWS.astype(bool)),
    **dict.fromkeys(("entries", "next_rung"), _NO_ROWS.reshape(0, 4)),
    "band": np.empty((0, 2)),
    "change": np.empty((0, 4), dtype=complex),
    "most_rounds": MOST_ROUNDS,
    "most_reversals": MOST_REVERSALS,
    "band_tolerance": BAND_TOLERANCE_PU,
}


class KernelTables:
    """Makes the kernel's arguments.

    Attributes
    ----------
    unit_place
        The kernel's number for each generator: those in service, bus by bus. -1 for the others.
    branch_entries, bus_entries
        Where the kernel keeps the four admittances of each branch (4 by branches), and each bus's own.
    """

    def __init__(self, network: Network, circuit: Circuit, equations: Equations, plants: Plants | None = None) -> None:
        self._network, self._circuit, self._plants = network, circuit, plants
        paths = []
        if plants is not None:
            ends, size = circuit.ends[:, circuit.closed].astype(np.int32), len(circuit.kind)
            paths = plants.paths(sparse.csr_array((np.ones(ends.shape[1]), (ends[0], ends[1])), shape=(size, size)))
        self.pattern = filled_pattern(circuit.ybus, paths)
        place, buses = np.argsort(self.pattern.y_entry), np.arange(len(network.buses))
        self.branch_entries = place[equations.entries(*block_positions(network))]
        self.bus_entries = place[equations.entries(buses, buses)]
        running = np.flatnonzero(network.generators.in_service)
        order = np.argsort(self.pattern.rank[network.generator_at[running]], kind="stable")
        self.unit_place = np.full(len(network.generators), -1, dtype=np.intp)
        self.unit_place[running[order]] = np.arange(len(running))

    def grid(
        self,
        tolerance: Floats,
        unlimited: Floats,
        limited: Floats | None = None,
        *,
        reactive_limits: bool = False,
        shunt_ranges: Floats | None = None,
    ) -> kernel.Grid:
        """States start from a ``limited`` case, if there is one. Each is buses by magnitude, angle and side."""
        order, set_point = self.pattern.order, self._circuit.vm
        if shunt_ranges is None:
            shunt_ranges = np.zeros((len(order), 4))
        else:
            set_point = np.where(self._circuit.kind == PQ, unlimited[:, 0].clip(*shunt_ranges.T[:2]), set_point)
        return fastest(kernel.Grid)(
            tolerance=tolerance[order, 0],
            set_point=set_point[order],
            start=np.array([unlimited if limited is None else limited, unlimited]).take(order, axis=1),
            reactive_limits=reactive_limits,
            shunt_ranges=shunt_ranges[order],
            **self._fixed,
        )

    def curves(self, curves: Curves | None, count: int) -> kernel.Curves:
        """Return the curves of so many states."""
        if curves is None:
            nothing, no_flags = np.empty((0, 1, count)), _NO_LADDERS["waits"]
            return fastest(kernel.Curves)(
                bus=_NO_ROWS, reactive=no_flags, admittance_ends=no_flags, vm=nothing, power=nothing
            )
        return fastest(kernel.Curves)(
            bus=self.pattern.rank[curves.bus],
            reactive=curves.reactive,
            admittance_ends=curves.admittance_ends,
            vm=curves.vm,
            power=curves.power,
        )

    def plants(self, *, acting: bool) -> kernel.Plants:
        """Return the generators that hold a remote bus, or none."""
        return fastest(kernel.Plants)(set_points=SET_POINTS_PU, **(self._of_plants if acting else _NO_PLANTS))

    def ladders(self, ladders: Ladders | None, rungs: Ints | None, count: int) -> kernel.Ladders:
        """Return the ladders of so many states, which start from some rungs. Without those there are none."""
        if ladders is None or rungs is None:
            return fastest(kernel.Ladders)(first_rung=np.empty((0, count), np.intp), **_NO_LADDERS)
        rank, island, tapped = self.pattern.rank, self._circuit.island, ladders.branch >= 0
        entries = np.repeat(self.bus_entries[ladders.own_bus, None], 4, axis=1)
        entries[tapped] = self.branch_entries[:, ladders.branch[tapped]].T
        tables: dict[str, Any] = {name: getattr(ladders, name, default) for name, default in _NO_LADDERS.items()} | {
            "own_bus": rank[ladders.own_bus],
            "held_bus": rank[ladders.held_bus],
            "connected": island[ladders.own_bus] == island[ladders.held_bus],
            "entries": entries,
        }
        return fastest(kernel.Ladders)(first_rung=rungs, **tables)

    @cached_property
    def _of_plants(self) -> dict[str, Any]:
        plants, pattern, island = self._plants, self.pattern, self._circuit.island
        assert plants is not None
        held, own = pattern.rank[plants.held_bus], pattern.rank[plants.bus]
        patches: dict[tuple[Any, Any], int] = {}
        for group, bus in enumerate(held):
            patches |= {(row, group): -1 for row in pattern.y_node[pattern.y_start[bus] : pattern.y_start[bus + 1]]}
        patches |= {place: plant for plant, place in enumerate(zip(own, plants.group, strict=True))}
        rows = np.array(sorted((*place, plant) for place, plant in patches.items()), dtype=np.intp)
        return {
            "held_bus": held,
            "target": plants.target,
            "start": plants.start,
            "bus": own,
            "share": plants.share,
            "connected": island[plants.bus] == island[plants.held_bus[plants.group]],
            "patch_start": rows[:, 0].searchsorted(np.arange(len(island) + 1)),
            "patches": rows[:, 1:].copy(),
        }

    @cached_property
    def _fixed(self) -> dict[str, Any]:
        """The arguments of the kernel's grid that the network alone decides."""
        network, circuit, pattern, order = self._network, self._circuit, self.pattern, self.pattern.order
        shares, running = zip_shares(network), np.argsort(self.unit_place)[(self.unit_place < 0).sum() :]
        units, at = network.generators, network.generator_at[running]
        rated = np.maximum(np.fmax(units.pmax_mw, units.pg_mw), 0.0)[running]
        # The rules of `bus_kinds`: the most capacity serves as the slack, or the first PV bus as an heir.
        has_units, declared = np.bincount(at, minlength=len(order)) > 0, network.buses.kind
        candidate, positions = has_units & (declared == PV), np.arange(len(order))
        rank = np.argsort(np.lexsort((-positions, np.bincount(at, rated, len(order)))))
        entries = self.branch_entries
        return dict(  # noqa: C408
            lu_start=pattern.start,
            lu_diagonal=pattern.diagonal,
            lu_column=pattern.neighbour,
            y_start=pattern.y_start,
            y_column=pattern.y_node,
            y=circuit.ybus.data[pattern.y_entry],
            kind=circuit.kind[order].astype(np.intp),
            zip_shares=np.empty((0, 4)) if shares is None else np.vstack([shares.real, shares.imag]).T[order].copy(),
            branch_ends=pattern.rank[np.column_stack([network.from_at, network.to_at])],
            branch_entries=np.where(circuit.closed, entries, -1).T.copy(),
            branch_y=circuit.blocks.T.copy(),
            unit_start=np.searchsorted(pattern.rank[at], np.arange(len(order) + 1)),
            unit_q_range=np.column_stack([units.qmin_mvar, units.qmax_mvar])[running] / network.base_mva,
            unit_powered=(rated > 0) & candidate[at],
            slack_angle=circuit.va[order],
            slack_rank=np.where(has_units & (declared == REFERENCE), np.inf, np.where(candidate, rank, -1.0))[order],
            slack_heir=np.where(candidate, len(order) - positions, -1.0)[order],
            orphaned=(~has_units & (declared == REFERENCE))[order],
            absent=(declared == ISOLATED)[order],
        )
