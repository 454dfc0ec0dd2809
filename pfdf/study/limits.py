"""The ``[[limit]]`` tables: voltage bands, ratings, levels on any output, and time allowances."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pfdf._words import listed
from pfdf.grid.network import ISOLATED, Network
from pfdf.grid.outputs import LOST, Limit, Outputs, Side, network_limits
from pfdf.operation.dispatch import Allocation
from pfdf.operation.outputs.names import select_outputs
from pfdf.processes.tables import Table
from pfdf.study import rating_keys
from pfdf.study.elements import Elements
from pfdf.study.rating_keys import RatingTables
from pfdf.study.selection import label, select

_KEYS = {"buses": ("vmin_pu", "vmax_pu"), "branches": rating_keys.KEYS, "output": ("below", "above")}
_ALLOWANCE = ("allowed_minutes", "required_share", "window_h", "both_sides")
_HARD = {"below": "hard_vmin_pu", "above": "hard_vmax_pu"}
_SIDES: tuple[Side, Side] = ("below", "above")


@dataclass(eq=False)
class Limits:
    """What the entries say: the network with its new bands and fixed ratings, and the rest."""

    network: Network
    ratings: RatingTables
    remedied: bool
    on_outputs: list[Limit] = field(default_factory=list)
    allowances: dict[str, dict[str, Any]] = field(default_factory=dict)
    hard_levels: dict[tuple[str, str], float] = field(default_factory=dict)

    def every(self, allocation: Allocation, *, sheds: bool, loses: bool) -> tuple[Limit, ...]:
        """List the network's limits, the regulating units' (Huang et al. 2018, eq. 30), and the study's own."""
        units = self.network.generators
        limits = [
            replace(limit, **self.allowances[limit.output], hard_level=self.hard_levels.get((limit.output, limit.side)))
            if limit.output in self.allowances
            else limit
            for limit in network_limits(self.network)
        ]
        if allocation.hz_per_mw is not None and not self.remedied:
            for k in np.flatnonzero(allocation.generator_shares.any(axis=0) & (units.pmax_mw > units.pmin_mw)):
                band = zip(_SIDES, (units.pmin_mw[k], units.pmax_mw[k]), strict=True)
                limits += [Limit(f"pg:{units.label[k]}", side, float(mw)) for side, mw in band if np.isfinite(mw)]
        if sheds:
            limits.append(Limit("shed:system", "above", 0.0))
        if loses:
            limits.append(Limit(LOST, "above", 0.0))
        return tuple({(limit.output, limit.side): limit for limit in (*limits, *self.on_outputs)}.values())


def read_limits(tables: list[Table], elements: Elements, balance_mode: str, *, remedied: bool) -> Limits | None:
    """Apply the entries in order. Without a network they are only checked, as far as they can be."""
    network, levels = elements.network, []
    limits = None if network is None else Limits(network, RatingTables(network, elements), remedied)
    for table in tables:
        kind, allowance = _kind(table), _read_allowance(table)
        if limits is None:
            continue
        if kind == "output":
            levels.append((table, allowance))
        elif kind == "buses":
            at = select(table, kind, "bus", network, {"all": limits.network.buses.kind != ISOLATED})
            limits.network = _with_band(table, limits.network, at)
            limits.allowances |= {f"vm:{label(limits.network, 'bus', k)}": allowance for k in at if allowance}
            limits.hard_levels |= _read_hard_band(table, limits.network, at, allowance)
        elif kind == "branches":
            at = select(table, kind, "branch", network, {"all": np.ones(len(limits.network.branches), bool)})
            limits.ratings.read(table, at)
            limits.allowances |= {f"loading:{limits.network.branches.label[k]}": allowance for k in at if allowance}
    if limits is not None:
        limits.network = limits.ratings.applied(limits.network)
        select_named = partial(select_outputs, limits.network, balance_mode=balance_mode, remedied=remedied)
        limits.on_outputs = [one for entry in levels for one in _on_outputs(*entry, select_named)]
    return limits


def _kind(table: Table) -> str | None:
    """Check an entry's keys, and return the one that says what it limits."""
    present = [key for key in _KEYS if key in table] or list(_KEYS)
    qualifiers = rating_keys.QUALIFIERS if "branches" in present else ()
    hard = _HARD.values() if "buses" in present else ()
    table.allow([*(key for kind in present for key in (kind, *_KEYS[kind])), *qualifiers, *hard, *_ALLOWANCE])
    kind = table.one_of(*_KEYS)
    if kind and table.ok and not any(key in table for key in (*_KEYS[kind], *(() if kind == "output" else _ALLOWANCE))):
        table.fail(f"give {' or '.join(_KEYS[kind])}")
    return kind


def _read_allowance(table: Table) -> dict[str, Any]:
    if "allowed_minutes" in table and "required_share" in table:
        table.fail("give only one of allowed_minutes, required_share")
    for key in ("window_h", "both_sides"):
        if key in table and "required_share" not in table:
            table.fail(f"{key} goes with required_share, the share of each window for which the limit must hold")
    if "required_share" in table:
        share = table.number("required_share", above=0, most=1)
        window_h = table.number("window_h", Limit.window_h, above=0)
        return {"required_share": share, "window_h": window_h, "both_sides": table.flag("both_sides")}
    return {"allowed_minutes": table.number("allowed_minutes", least=0)} if "allowed_minutes" in table else {}


def _read_hard_band(
    table: Table, network: Network, at: list[int], allowance: dict[str, Any]
) -> dict[tuple[str, str], float]:
    """Return the levels that no allowance covers, by output and side. They lie at or beyond the band's."""
    buses = network.buses
    levels: dict[tuple[str, str], float] = {}
    for side, key in _HARD.items():
        if key not in table:
            continue
        level = table.number(key, above=0, most=10)
        within = (level > buses.vmin_pu) if side == "below" else (level < buses.vmax_pu) | (buses.vmax_pu <= 0)
        if not allowance:
            table.fail(f"{key} bounds a time allowance, so it goes with required_share or allowed_minutes")
        elif table.ok and within[at].any():
            names = listed([label(network, "bus", k) for k in at if within[k]])
            table.fail(f"{key} must lie at or beyond {key.removeprefix('hard_')}, and does not at bus {names}")
        levels |= {(f"vm:{label(network, 'bus', k)}", side): level for k in at}
    return levels


def _with_band(table: Table, network: Network, at: list[int]) -> Network:
    given = {key: table.number(key, least=0, most=10) for key in _KEYS["buses"] if key in table}
    vmin, vmax = network.buses.vmin_pu.copy(), network.buses.vmax_pu.copy()
    vmin[at], vmax[at] = given.get("vmin_pu", vmin[at]), given.get("vmax_pu", vmax[at])
    if crossed := [label(network, "bus", k) for k in at if 0 < vmax[k] < vmin[k]]:
        table.fail(f"vmin_pu is above vmax_pu at bus {listed(crossed)}")
    return replace(network, buses=replace(network.buses, vmin_pu=vmin, vmax_pu=vmax)) if table.ok else network


def _on_outputs(table: Table, allowance: dict[str, Any], select_named: Callable[[list[str]], Outputs]) -> list[Limit]:
    name, levels = table.text("output"), {side: table.number(side) for side in _SIDES if side in table}
    if levels.get("below", -np.inf) > levels.get("above", np.inf):
        table.fail("the output is violated under `below` and over `above`, so below cannot exceed above")
    if table.ok:
        with table.catching():
            outputs = select_named([name[:200]])
            return [Limit(one, side, level, **allowance) for one in outputs.names for side, level in levels.items()]
    return []
