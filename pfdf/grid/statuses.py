"""Put a network's units and branches in or out of service, with what that does to their buses."""

from dataclasses import replace

import numpy as np

from pfdf.grid.network import ISOLATED, PQ, PV, Network


def with_branches_switched(network: Network, rows: list[int], in_service: bool) -> tuple[Network, list[str]]:
    """Return the network, and the branches that stay dead. What a reader kept as a bus's shunt goes with its branch."""
    buses, branches = network.buses, network.branches
    changed = [k for k in rows if branches.in_service[k] != in_service]
    statuses, shunt_mva = branches.in_service.copy(), buses.gs_mw + 1j * buses.bs_mvar
    statuses[changed] = in_service
    for k in changed:
        for at, gain_mva in zip((network.from_at, network.to_at), network._shunts_on_closing.get(k, ()), strict=False):
            shunt_mva[at[k]] += gain_mva if in_service else -gain_mva
    dead = [branches.label[k] for k in changed if ISOLATED in buses.kind[[network.from_at[k], network.to_at[k]]]]
    buses = replace(buses, gs_mw=shunt_mva.real.copy(), bs_mvar=shunt_mva.imag.copy())
    return replace(network, buses=buses, branches=replace(branches, in_service=statuses)), dead if in_service else []


def with_units_switched(network: Network, rows: list[int], in_service: bool) -> tuple[Network, list[str]]:
    """Return the network, and in words the units that join a running plant and take its voltage set point."""
    units, at = network.generators, network.generator_at
    changed = [k for k in rows if units.in_service[k] != in_service]
    statuses, vg_pu, kind = units.in_service.copy(), units.vg_pu.copy(), network.buses.kind.copy()
    statuses[changed] = in_service
    # Where a file lists its elements, the units decide a bus's type, and one of fixed Q has no reactive range.
    regulates = (units.qmin_mvar < units.qmax_mvar) & (network._listed_elements is not None)
    overruled = []
    for k in changed:
        beside = at == at[k]
        plant = np.flatnonzero(beside & units.in_service)
        if not in_service:
            if regulates[k] and kind[at[k]] == PV and not (beside & statuses & regulates).any():
                kind[at[k]] = PQ
        elif kind[at[k]] == PQ:
            if regulates[k]:
                kind[at[k]], vg_pu[beside] = PV, vg_pu[k]
        elif len(plant) and vg_pu[k] != vg_pu[plant[-1]]:
            overruled.append(f"{units.label[k]} at {vg_pu[plant[-1]]:g} p.u. in place of {vg_pu[k]:g}")
            vg_pu[k] = vg_pu[plant[-1]]
    units = replace(units, in_service=statuses, vg_pu=vg_pu)
    return replace(network, buses=replace(network.buses, kind=kind), generators=units), overruled
