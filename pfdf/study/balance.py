"""The ``[balance]`` table: the dispatch, and who takes up the inputs' deviation from their mean."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from pfdf._types import Floats
from pfdf._words import listed
from pfdf.grid.network import ISOLATED, Network
from pfdf.operation.dispatch import Allocation
from pfdf.processes.tables import Table
from pfdf.study import costs
from pfdf.study.selection import label, locate

_REGULATION = ("generator_mw_per_hz", "droop", "nominal_hz", "load_mw_per_hz", "dead_band_hz", "secondary_above_hz")
_MODE_KEYS = {
    "slack": ("dispatch",),
    "participation": ("dispatch", "shares", "within_limits"),
    "frequency": ("dispatch", "shares", *_REGULATION),
    "merit_order": costs.KEYS,
}
_KEYS = tuple(dict.fromkeys(key for keys in _MODE_KEYS.values() for key in keys))
_RULES = ("capacity", "dispatch", "reserve")


@dataclass(eq=False)
class Balance:
    """The settings. ``shares`` holds weights by generator, or names a rule for them."""

    table: Table
    mode: str
    rescale: bool
    profiled: list[int]
    within_limits: bool = False
    shares: Floats | str = "capacity"
    generator_mw_per_hz: Floats = field(default_factory=lambda: np.empty(0))
    load_mw_per_hz: float = 0.0
    dead_band_hz: float = 0.0
    secondary_above_hz: float = np.inf


def read_balance(table: Table, network: Network | None, profiled: Collection[int] = ()) -> Balance:
    """Read the table. The ``profiled`` generators get no share by a rule."""
    table.allow(["mode", *_KEYS])
    mode = table.choice("mode", list(_MODE_KEYS), "slack")
    balance = Balance(table, mode, table.choice("dispatch", ["file", "mean"], "file") == "mean", list(profiled))
    balance.within_limits = table.flag("within_limits")
    for key in _KEYS:
        if mode and key in table and key not in _MODE_KEYS[mode]:
            modes = " or ".join(f'"{name}"' for name, keys in _MODE_KEYS.items() if key in keys)
            table.fail(f'{key} needs mode = {modes}, but the mode is "{mode}"')
    if mode == "frequency":
        _read_regulation(balance, network)
    if "shares" in table:
        by_rule = isinstance(table.content["shares"], str)
        balance.shares = table.choice("shares", _RULES) if by_rule else _by_generator(table, "shares", network)
    return balance


def allocate(balance: Balance, network: Network, mean_pg_mw: Floats, mean_pd_mw: Floats) -> Allocation:
    """Return the shares of the surplus, given each generator's and each bus's mean."""
    alpha = _participation(balance, network, mean_pg_mw)
    if balance.mode == "participation":
        return Allocation(
            np.empty(0), alpha[None], np.zeros((1, len(network.buses))), within_limits=balance.within_limits
        )
    load = np.where(network.buses.kind == ISOLATED, 0, np.maximum(mean_pd_mw, 0))
    if balance.load_mw_per_hz and not load.any():
        balance.table.fail("load_mw_per_hz needs a load, and the study has none")
    k_l = balance.load_mw_per_hz * load / (load.sum() or 1)
    return regulation(balance.generator_mw_per_hz, k_l, alpha, balance.dead_band_hz, balance.secondary_above_hz)


def regulation(k_g: Floats, k_l: Floats, alpha: Floats, dead_band_hz: float, secondary_above_hz: float) -> Allocation:
    """Return the regimes of dead band, primary and secondary control (Huang et al. 2018, eq. 2 to 6).

    In the last, the frequency deviation is the one that primary control holds until secondary control acts.
    """
    loads, system = k_l.sum(), k_l.sum() + k_g.sum()
    regimes = [(loads * dead_band_hz, 0 * k_g, k_l / loads, 1 / loads)] if loads * dead_band_hz > 0 else []
    primary = len(regimes)
    regimes.append((system * secondary_above_hz, k_g / system, k_l / system, 1 / system))
    if np.isfinite(secondary_above_hz):
        regimes.append((np.inf, alpha, 0 * k_l, 1 / system))
    bounds_mw, generator_shares, load_shares, hz_per_mw = (np.array(column) for column in zip(*regimes, strict=True))
    return Allocation(bounds_mw[:-1], generator_shares, load_shares, hz_per_mw, primary)


def dispatch_factor(balance: Balance, given: Network, mean_pg_mw: float, mean_net_demand_mw: float) -> float:
    """Return the factor on every Pg that keeps, on average, the file's ratio of generation to demand."""
    file_pg_mw, file_pd_mw = given.generators.pg_mw[given.generators.in_service].sum(), given.buses.pd_mw.sum()
    table = balance.table
    if mean_net_demand_mw <= 0:
        table.fail(f'dispatch = "mean" needs a mean demand, less injections, above 0, not {mean_net_demand_mw:.6g} MW')
    elif mean_pg_mw > 0 and file_pg_mw > 0 and file_pd_mw > 0:
        return float(mean_net_demand_mw * (file_pg_mw / file_pd_mw) / mean_pg_mw)
    return 1.0


def _read_regulation(balance: Balance, network: Network | None) -> None:
    table = balance.table
    balance.load_mw_per_hz = table.number("load_mw_per_hz", 0.0, least=0)
    balance.dead_band_hz = table.number("dead_band_hz", 0.0, least=0)
    balance.secondary_above_hz = table.number("secondary_above_hz", np.inf, least=0)
    if balance.secondary_above_hz < balance.dead_band_hz:
        table.fail("secondary_above_hz cannot be less than dead_band_hz")
    if "shares" in table and "secondary_above_hz" not in table:
        table.fail("shares act in secondary control, which needs secondary_above_hz")
    key = table.one_of("generator_mw_per_hz", "droop")
    if key == "generator_mw_per_hz":
        balance.generator_mw_per_hz = _by_generator(table, key, network)
        if "nominal_hz" in table:
            table.fail("nominal_hz goes with droop, not with generator_mw_per_hz")
    elif key == "droop":
        hz = table.number("droop", above=0, most=1) * table.number("nominal_hz", above=0)
        if network is not None:
            balance.generator_mw_per_hz = _checked(table, "droop", _capacity_mw(balance, network) / hz)
    balance.shares = balance.generator_mw_per_hz


def _participation(balance: Balance, network: Network, mean_pg_mw: Floats) -> Floats:
    weights = balance.shares
    if isinstance(weights, str):
        rule = weights
        weights = mean_pg_mw if rule == "dispatch" else _capacity_mw(balance, network)
        weights = np.maximum(weights - mean_pg_mw if rule == "reserve" else weights, 0)
        weights[balance.profiled] = 0
        weights = _checked(balance.table, f'shares = "{rule}"', weights)
    return weights / (weights.sum() or 1)


def _capacity_mw(balance: Balance, network: Network) -> Floats:
    table, capacity = balance.table, np.where(network.generators.in_service, network.generators.pmax_mw, 0.0)
    capacity[balance.profiled] = 0
    if unknown := [label(network, "generator", k) for k in np.flatnonzero(~np.isfinite(capacity))]:
        table.fail(f"generator {listed(unknown)} has no finite Pmax, so list the generators with their weights")
    return np.where(np.isfinite(capacity), np.maximum(capacity, 0), 0.0)


def _by_generator(table: Table, key: str, network: Network | None) -> Floats:
    """Read a table like ``{ 1 = 0.55, 2 = 0.45 }`` into one number for each generator."""
    given = table.child(key)
    numbers = {row: given.number(row, least=0) for row in given.content}
    if network is None:
        return np.empty(0)
    weights = np.zeros(len(network.generators))
    for row, number in numbers.items():
        if (k := locate(given, "generator", row, network)) is None:
            continue
        if number > 0 and not network.generators.in_service[k]:
            given.fail(f"generator {row} is out of service")
        weights[k] += number
    return _checked(table, key, weights) if given.ok else weights


def _checked(table: Table, what: str, weights: Floats) -> Floats:
    if table.ok and not weights.any():
        table.fail(f"{what} gives no generator a weight above 0")
    return weights
