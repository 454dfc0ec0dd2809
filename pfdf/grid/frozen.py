"""One state of a network as a plain network: constant loads, no controls, and the voltages of its solution."""

from dataclasses import replace

import numpy as np

from pfdf._types import Bools, Complexes, Ints
from pfdf.grid.batch import BatchFlow
from pfdf.grid.flow import PowerFlow, running_units
from pfdf.grid.islands import bus_kinds, closed_branches, island_labels
from pfdf.grid.network import ISOLATED, PQ, PV, REFERENCE, Branches, Network
from pfdf.grid.points import Flows, OperatingPoints, Overrides

# A load is written as it was scheduled unless the solution moves it further than this, which is more than round-off.
_MOVED_PU = 1e-6


def frozen(solver: BatchFlow, point: OperatingPoints, flows: Flows, flow: PowerFlow | None) -> Network:
    """Return a network whose own flow is that of one state. ``flow`` is None if the state has no solution.

    Injections become negative loads. In a solved state, a bus at a reactive limit becomes a PQ bus, and a load that
    follows its voltage is fixed at what it draws.
    """
    network, overrides = solver.network, flows.overrides or Overrides.none(1)
    buses, units, at = network.buses, network.generators, network.generator_at
    in_service = network.branches.in_service if point.branch_in_service is None else point.branch_in_service[:, 0]
    running = running_units(solver, point)
    kind = _kinds(network, point, in_service, overrides) if flow is None else flows.kind[:, 0].copy()
    kind[(kind == PV) & (np.bincount(at, running, len(buses)) == 0)] = PQ
    shunt = buses.gs_mw + 1j * buses.bs_mvar
    shunt[overrides.shunt_buses] += network.base_mva * np.nan_to_num(overrides.shunt_admittance[:, 0])
    load = (point.demand_mva - point.injection_mva)[:, 0]
    set_point = solver.circuit.vm.copy()
    set_point[overrides.set_point_buses] = overrides.set_point_pu[:, 0]
    if flow is None:
        vm, va_deg = solver.base.vm[:, 0], np.degrees(solver.base.va[:, 0])
        output = point.generation_mw[:, 0] + 1j * units.qg_mvar
    else:
        vm, va_deg = flow.vm_pu, flow.va_deg
        output = flow.pg_mw + 1j * flow.qg_mvar
        set_point = np.where((kind == PV) | (kind == REFERENCE), vm, set_point)
        load = _drawn(solver, flows, output * running, load)
    return Network(
        source=network.source,
        base_mva=network.base_mva,
        buses=replace(
            buses,
            kind=kind,
            pd_mw=load.real,
            qd_mvar=load.imag,
            gs_mw=shunt.real,
            bs_mvar=shunt.imag,
            vm_pu=np.where(vm > 0, vm, 1.0),
            va_deg=va_deg,
        ),
        generators=replace(
            units,
            pg_mw=output.real * running,
            qg_mvar=output.imag * running,
            vg_pu=np.where(set_point[at] > 0, set_point[at], units.vg_pu),
            in_service=running,
        ),
        branches=replace(_tapped(network.branches, overrides), in_service=in_service),
        bus_aliases=network.bus_aliases,
    )


def _kinds(network: Network, point: OperatingPoints, in_service: Bools, overrides: Overrides) -> Ints:
    """Return how the flow treats each bus before any reactive limit binds."""
    available = None if point.unit_available is None else point.unit_available[:, 0]
    kind = bus_kinds(network, island_labels(network, closed_branches(network, in_service)), available)
    released = overrides.set_point_buses[np.isnan(overrides.set_point_pu[:, 0])]
    kind[released[kind[released] == PV]] = PQ
    return kind


def _drawn(solver: BatchFlow, flows: Flows, output_mva: Complexes, scheduled_mva: Complexes) -> Complexes:
    """Return the net load that balances each live bus."""
    network = solver.network
    drawn = -solver.bus_power(flows)[:, 0]
    np.add.at(drawn, network.generator_at, output_mva)
    moved = (np.abs(drawn - scheduled_mva) > _MOVED_PU * network.base_mva) & (flows.kind[:, 0] != ISOLATED)
    return np.where(moved, drawn, scheduled_mva)


def _tapped(branches: Branches, overrides: Overrides) -> Branches:
    """Invert `branch_admittances` for the branches whose taps a control sets."""
    from_from, from_to, to_from, to_to = overrides.branch_admittance[..., 0]
    rows, columns = overrides.branch_rows, {}
    tap = np.sqrt(np.abs(to_to / from_from))
    # The two transfer admittances differ by twice the shift, which is thus known to within half a turn.
    saved = np.radians(branches.shift_deg[rows])
    shift = saved + np.angle(from_to / to_from * np.exp(-2j * saved)) / 2
    series = -to_from * tap * np.exp(1j * shift)
    impedance, to_earth = 1 / series, 2 * (to_to - series)
    found = {
        "r_pu": impedance.real,
        "x_pu": impedance.imag,
        "g_pu": to_earth.real,
        "b_pu": to_earth.imag,
        "tap": tap,
        "shift_deg": np.degrees(shift),
    }
    for name, values in found.items():
        columns[name] = getattr(branches, name).copy()
        columns[name][rows] = values.round(12)
    return replace(branches, **columns)
