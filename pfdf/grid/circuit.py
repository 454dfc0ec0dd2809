"""A network in one topology as the AC flow sees it: admittances, bus kinds and set points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pfdf._sparse import by_rows
from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf._words import listed
from pfdf.errors import PfdfError, raise_problems
from pfdf.grid.islands import bus_kinds, closed_branches, island_labels
from pfdf.grid.network import ISOLATED, PV, REFERENCE, Network
from pfdf.grid.points import Flows, OperatingPoints

# Stands in for a series impedance of zero. The voltage across it is 1e-8 p.u. for each p.u. of current.
COUPLER_REACTANCE_PU = 1e-8


@dataclass(frozen=True, eq=False, kw_only=True)
class Circuit:
    """The matrices of one topology, in p.u., with buses and branches in the file's order.

    Attributes
    ----------
    ybus
        Bus currents from bus voltages. It has sorted indices, and stores an entry, zero or not, for every bus and
        for every branch of the network, so all topologies share one pattern.
    blocks, ends
        The four `branch_admittances` of each branch, and its from bus and its to bus.
    closed
        The branches that are in service and energised. The others have no admittances.
    kind
        ``PQ``, ``PV``, ``REFERENCE``, or ``ISOLATED`` for a de-energised bus, by the rules of `bus_kinds`.
    vm, va
        The start of the flow, in p.u. and radians, with the set points and reference angles. 0 where de-energised.
    island
        Each bus's island, from 0.
    """

    ybus: sparse.csr_array
    blocks: Complexes
    ends: Ints
    closed: Bools
    kind: Ints
    vm: Floats
    va: Floats
    island: Ints

    @property
    def voltage(self) -> Complexes:
        """The start as complex voltages."""
        return self.vm * np.exp(1j * self.va)

    @cached_property
    def yf(self) -> sparse.csr_array:
        """The current into each branch at its from end, from the bus voltages."""
        return self._end_matrix(self.blocks[:2])

    @cached_property
    def yt(self) -> sparse.csr_array:
        """The same at its to end."""
        return self._end_matrix(self.blocks[2:])

    def _end_matrix(self, pair: Complexes) -> sparse.csr_array:
        count = len(self.closed)
        return by_rows(pair.ravel(), np.tile(np.arange(count), 2), self.ends.ravel(), (count, len(self.kind)))


def build_circuit(network: Network, branch_in_service: Bools | None = None) -> Circuit:
    """Return the circuit of a network, with its own branch statuses or with those given."""
    closed = closed_branches(network, branch_in_service)
    island = island_labels(network, closed)
    kind = bus_kinds(network, island)
    live = kind != ISOLATED
    if not live.any():
        raise PfdfError(f"{network.source}: {_why_dead(network)}")
    closed &= live[network.from_at]
    blocks = branch_admittances(network) * closed
    vm, va = _start(network, kind)
    _check_couplers(network, closed, kind, vm)
    return Circuit(
        ybus=_bus_matrix(network, blocks, live),
        blocks=blocks,
        ends=np.array([network.from_at, network.to_at]),
        closed=closed,
        kind=kind,
        vm=vm * live,
        va=va * live,
        island=island,
    )


def branch_admittances(network: Network) -> Complexes:
    """Return the from-from, from-to, to-from and to-to admittance of each branch's pi model, as four rows."""
    branches = network.branches
    impedance = branches.r_pu + 1j * branches.x_pu
    series = 1 / np.where(impedance == 0, 1j * COUPLER_REACTANCE_PU, impedance)
    own = series + (branches.g_pu + 1j * branches.b_pu) / 2
    ratio = branches.tap * np.exp(1j * np.radians(branches.shift_deg))
    return np.array([own / branches.tap**2, -series / ratio.conj(), -series / ratio, own])


def block_positions(network: Network) -> tuple[Ints, Ints]:
    """Return the row and the column in ``ybus`` of each entry of `branch_admittances`."""
    starts, ends = network.from_at, network.to_at
    return np.array([starts, starts, ends, ends]), np.array([starts, ends, starts, ends])


def power_at(network: Network, blocks: Complexes, flows: Flows, buses: Ints) -> Complexes:
    """Return the MVA that a few buses inject, from their own branches alone. ``blocks`` are `branch_admittances`."""
    near, far = block_positions(network)
    place = np.full(len(network.buses), -1)
    place[buses] = np.arange(len(buses))
    block, row = np.nonzero(place[near] >= 0)
    near, far, count = near[block, row], far[block, row], len(flows.solved)
    admittance = np.repeat(blocks[block, row, None], count, axis=1)
    to_earth = np.repeat((network.buses.gs_mw + 1j * network.buses.bs_mvar)[buses, None], count, axis=1)
    if (overrides := flows.overrides) is not None:
        entry, tapped = np.nonzero(row[:, None] == overrides.branch_rows)
        admittance[entry] = overrides.branch_admittance[block[entry], tapped]
        bus, switched = np.nonzero(buses[:, None] == overrides.shunt_buses)
        to_earth[bus] += network.base_mva * overrides.shunt_admittance[switched]
    phasor = flows.vm[near] * flows.vm[far] * np.exp(1j * (flows.va[near] - flows.va[far]))
    power = to_earth.conj() * flows.vm[buses] ** 2
    np.add.at(power, place[near], network.base_mva * phasor * admittance.conj() * flows.closed[row])
    return power


def specified_injection(network: Network, points: OperatingPoints, *, reactive_limits: bool = False) -> Complexes:
    """Return the power that each bus is scheduled to inject, in p.u.: buses by states.

    A unit at a PQ bus gives the reactive power of its row; with ``reactive_limits``, only while it is available.
    The units at other buses add none here, since the flow finds theirs.
    """
    power = np.subtract(points.injection_mva, points.demand_mva, dtype=complex)
    power.real += sum_by_bus(network, points.generation_mw)
    fixed = fixed_reactive_mvar(network)
    if fixed.any():
        available = points.unit_available if reactive_limits else None
        power.imag += sum_by_bus(network, fixed[:, None] if available is None else fixed[:, None] * available)
    power *= 1 / network.base_mva
    return power


def zip_shares(network: Network) -> Complexes | None:
    """Return the shares of each bus's load that are of constant current and of constant impedance, or None.

    The result is 2 by buses. Its real part is the share of P, and its imaginary part that of Q.
    """
    shares = network._zip_shares
    if shares is None:
        return None
    return np.array([shares.current_p + 1j * shares.current_q, shares.impedance_p + 1j * shares.impedance_q])


def zip_loads(network: Network, points: OperatingPoints) -> Complexes | None:
    """Return the loads of constant current and of constant impedance in p.u. (2 by buses by states), or None."""
    shares = zip_shares(network)
    if shares is None:
        return None
    demand = points.demand_mva / network.base_mva
    return np.asarray(shares.real[..., None] * demand.real + 1j * shares.imag[..., None] * demand.imag, dtype=complex)


def fixed_reactive_mvar(network: Network) -> Floats:
    """Return the reactive output of each unit that is in service at a PQ bus, and 0 for the others."""
    units, kind = network.generators, network.buses.kind[network.generator_at]
    return np.where(units.in_service & (kind != PV) & (kind != REFERENCE), units.qg_mvar, 0.0)


def fixed_q_note(network: Network, but_at: Sequence[int] = ()) -> str:
    """Name the units that hold a voltage while reactive limits are off, though they have no range to do it with."""
    units, at = network.generators, network.generator_at
    ranged = np.bincount(at, units.in_service & (units.qmax_mvar != units.qmin_mvar), len(network.buses)) > 0
    fixed = np.flatnonzero(units.in_service & (network.buses.kind[at] == PV) & ~ranged[at] & ~np.isin(at, but_at))
    if not len(fixed):
        return ""
    return (
        f"Qmin equals Qmax for generator {listed([units.label[k] for k in fixed])}. Reactive limits are off, so such "
        "a unit passes them to hold its voltage; switch reactive_limits on to fix its reactive power."
    )


def sum_by_bus(network: Network, by_unit: Any) -> Any:
    """Add up the rows of a dense or sparse array over the generators of each bus."""
    count = len(network.generators)
    if isinstance(by_unit, np.ndarray) and by_unit.shape in ((count, 1), (count, 2)) and by_unit.dtype == float:
        # A sparse matrix would take ten times as long to build.
        return np.array([np.bincount(network.generator_at, one, len(network.buses)) for one in by_unit.T], float).T
    entries = (np.ones(count), network.generator_at, np.arange(count + 1))
    return sparse.csc_array(entries, shape=(len(network.buses), count)) @ by_unit


def reactive_ranges_mvar(network: Network, points: OperatingPoints) -> Floats:
    """Return the least and the most that the available units of each bus can give: 2 by buses by states, or by 1."""
    units = network.generators
    available = units.in_service[:, None] if points.unit_available is None else points.unit_available
    limits = units.qmin_mvar, units.qmax_mvar
    return np.array([sum_by_bus(network, np.where(available, limit[:, None], 0.0)) for limit in limits])


def own_operating_point(network: Network) -> OperatingPoints:
    """Return the one state that the network's own tables describe."""
    buses, units = network.buses, network.generators
    return OperatingPoints(
        demand_mva=(buses.pd_mw + 1j * buses.qd_mvar)[:, None],
        injection_mva=np.zeros((len(buses), 1), dtype=complex),
        generation_mw=np.where(units.in_service, units.pg_mw, 0.0)[:, None],
    )


def _bus_matrix(network: Network, blocks: Complexes, live: Bools) -> sparse.csr_array:
    buses, diagonal = network.buses, np.arange(len(live))
    shunts = (buses.gs_mw + 1j * buses.bs_mvar) / network.base_mva * live
    rows, columns = (np.append(at, diagonal) for at in block_positions(network))
    return by_rows(np.append(blocks, shunts), rows, columns, (len(live), len(live)))


def _start(network: Network, kind: Ints) -> tuple[Floats, Floats]:
    """Start from the file's voltages. Of several units at a bus, the last sets its voltage, as in MATPOWER."""
    buses, units, at = network.buses, network.generators, network.generator_at
    vm = np.where(buses.vm_pu > 0, buses.vm_pu, 1.0)
    holding = np.flatnonzero(units.in_service & ((kind[at] == PV) | (kind[at] == REFERENCE)))
    problems = [
        f"generator {units.label[k]} at bus {units.bus[k]} has a voltage set point of {units.vg_pu[k]:g} p.u."
        for k in holding[~(units.vg_pu[holding] > 0)]
    ]
    raise_problems(network.source, problems)
    vm[at[holding]] = units.vg_pu[holding]
    return vm, np.radians(np.where(np.isfinite(buses.va_deg), buses.va_deg, 0.0))


def _check_couplers(network: Network, closed: Bools, kind: Ints, vm: Floats) -> None:
    """Refuse branches of no impedance that join buses held at different voltages."""
    branches, numbers = network.branches, network.buses.number
    couplers = closed & (branches.r_pu == 0) & (branches.x_pu == 0) & (branches.tap == 1)
    if not couplers.any():
        return
    group = island_labels(network, couplers)
    held = (kind == PV) | (kind == REFERENCE)
    problems = []
    for label in np.flatnonzero(np.bincount(group, held) > 1):
        at = np.flatnonzero(held & (group == label))
        if np.ptp(vm[at]) > 0:
            rows = ", ".join(branches.label[k] for k in np.flatnonzero(couplers & (group[network.from_at] == label)))
            voltages = " and ".join(f"bus {numbers[k]} at {vm[k]:g} p.u." for k in at)
            problems.append(f"branch {rows} has no impedance, but generators hold {voltages}")
    raise_problems(network.source, problems)


def _why_dead(network: Network) -> str:
    references = network.buses.number[network.buses.kind == REFERENCE]
    if not len(references):
        return "there is no reference bus, and no generator in service at a PV bus that could be one"
    return f"reference bus {references[0]} has no generator in service, and no PV bus has one that could take over"
