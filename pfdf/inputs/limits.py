"""The ``[[limit]]`` tables: voltage bands, ratings, and levels on any output."""

from dataclasses import replace

import numpy as np

from pfdf._words import listed
from pfdf.grid.network import ISOLATED, Network
from pfdf.grid.outputs import Limit, Side, network_limits, select_outputs
from pfdf.inputs.model import Allocation
from pfdf.inputs.selection import label, select
from pfdf.inputs.tables import Table

_KEYS = {"buses": ("vmin_pu", "vmax_pu"), "branches": ("rating_mva", "rating_scale"), "output": ("below", "above")}
_SIDES: tuple[Side, Side] = ("below", "above")


def read_limits(tables: list[Table], network: Network | None, regulated: bool) -> tuple[Network | None, list[Limit]]:
    """Apply the entries in order. Return the network with its new bands and ratings, and the limits on outputs."""
    levels: list[tuple[Table, str, dict[Side, float]]] = []
    for table in tables:
        present = [key for key in _KEYS if key in table]
        table.allow([key for kind in present or _KEYS for key in (kind, *_KEYS[kind])])
        kind = table.one_of(*_KEYS)
        if kind and table.ok and not any(key in table for key in _KEYS[kind]):
            table.fail(f"give {' or '.join(_KEYS[kind])}")
        if kind == "buses":
            network = _with_band(table, network)
        elif kind == "branches":
            network = _with_ratings(table, network)
        elif kind == "output":
            levels.append((table, table.text("output"), {side: table.number(side) for side in _SIDES if side in table}))
    if network is None:
        return None, []
    return network, [limit for entry in levels for limit in _on_outputs(*entry, network, regulated)]


def all_limits(network: Network, allocation: Allocation, given: list[Limit]) -> tuple[Limit, ...]:
    """List the network's limits, those of the regulating units (Huang et al. 2018, eq. 30), and the study's own."""
    limits, units = list(network_limits(network)), network.generators
    if allocation.hz_per_mw is not None:
        for k in np.flatnonzero(allocation.generator_shares.any(axis=0) & (units.pmax_mw > units.pmin_mw)):
            band = zip(_SIDES, (units.pmin_mw[k], units.pmax_mw[k]), strict=True)
            limits += [Limit(f"pg:{units.label[k]}", side, float(mw)) for side, mw in band if np.isfinite(mw)]
    return tuple({(limit.output, limit.side): limit for limit in (*limits, *given)}.values())


def _with_band(table: Table, network: Network | None) -> Network | None:
    given = {key: table.number(key, least=0, most=10) for key in _KEYS["buses"] if key in table}
    if network is None:
        return None
    at = select(table, "buses", "bus", network, {"all": network.buses.kind != ISOLATED})
    vmin, vmax = network.buses.vmin_pu.copy(), network.buses.vmax_pu.copy()
    vmin[at], vmax[at] = given.get("vmin_pu", vmin[at]), given.get("vmax_pu", vmax[at])
    if crossed := [label(network, "bus", k) for k in at if 0 < vmax[k] < vmin[k]]:
        table.fail(f"vmin_pu is above vmax_pu at bus {listed(crossed)}")
    return replace(network, buses=replace(network.buses, vmin_pu=vmin, vmax_pu=vmax)) if table.ok else network


def _with_ratings(table: Table, network: Network | None) -> Network | None:
    rating_mva, scale = table.number("rating_mva", 0.0, least=0), table.number("rating_scale", 1.0, above=0)
    if network is None:
        return None
    at = select(table, "branches", "branch", network, {"all": np.ones(len(network.branches), bool)})
    ratings = network.branches.rating_mva.copy()
    ratings[at] = scale * (rating_mva if "rating_mva" in table else ratings[at])
    return replace(network, branches=replace(network.branches, rating_mva=ratings)) if table.ok else network


def _on_outputs(table: Table, name: str, levels: dict[Side, float], network: Network, regulated: bool) -> list[Limit]:
    if levels.get("below", -np.inf) > levels.get("above", np.inf):
        table.fail("the output is violated under `below` and over `above`, so below cannot exceed above")
    if table.ok:
        with table.catching():
            outputs = select_outputs(network, [name[:200]], regulation=regulated)
            return [Limit(output, side, level) for output in outputs.names for side, level in levels.items()]
    return []
