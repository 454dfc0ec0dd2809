"""The ``[remedy]`` table: prices, and what may move."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf._words import listed
from pfdf.errors import did_you_mean
from pfdf.grid.equipment import Cost, cost_per_h
from pfdf.grid.network import ISOLATED, REFERENCE, Network
from pfdf.grid.outputs import Limit
from pfdf.operation.dispatch import UNBOUNDED_MW
from pfdf.operation.model import Model
from pfdf.operation.remedy.actions import NAMES, actions_of
from pfdf.operation.remedy.settings import UNREMEDIED, Bands, Remedy
from pfdf.processes.tables import Table, quote
from pfdf.study.costs import Offers
from pfdf.study.selection import label, locate, select
from pfdf.study.switch_keys import SWITCH_KEYS, with_switching

_PRICES = ("lost_load_per_mwh", "up_per_mwh", "down_per_mwh", "curtail_per_mwh")
KEYS = ("flow", "actions", *_PRICES, "must_run", "shift_deg", "dc_line_mw", *SWITCH_KEYS)
LOST_LOAD_PER_MWH = 10_000.0
# The price of raising a unit, if no unit of the network has a cost.
_UP_PER_MWH = 100.0


def with_remedy(table: Table, model: Model, offers: Offers | None, varying: set[int]) -> tuple[Model, list[str]]:
    """Return the model with its remedy, and notes. ``varying`` units follow a series or a distribution."""
    table.allow(KEYS)
    network, actions = model.network, _actions(table)
    model, switch_notes = with_switching(table, model, switches="switch" in actions)
    if actions == ("switch",):
        if table.choice("flow", ("ac", "dc"), "ac") == "dc":
            table.fail('switching alone runs on the AC flow; add "shed" to the actions for the DC flow')
        return model, switch_notes
    costs = {**network._costs, **(offers.costs if offers else {})}
    up, down = (_prices(table, key, "generator", network) for key in ("up_per_mwh", "down_per_mwh"))
    lost_load = _prices(table, "lost_load_per_mwh", "bus", network)
    named = ~np.isnan(up) & isinstance(table.content.get("up_per_mwh"), Mapping)
    dispatched, scheduled = _classes(table, model, costs, offers, varying, named)
    curtail_price = table.number("curtail_per_mwh", 0.0, least=0)
    notes = _default_notes(table, up[dispatched], down[dispatched], lost_load)
    up, unpriced = _up_prices(network, costs, up, dispatched)
    if len(unpriced):
        names = listed([label(network, "generator", k) for k in unpriced])
        notes.append(f"Generator {names} has no cost, so the remedy raises it at {up[unpriced[0]]:g} per MWh.")
    dc_lines, dc_receivers = _dc_lines(table.child("dc_line_mw"), network)
    remedy = Remedy(
        dc=table.choice("flow", ("ac", "dc"), "ac") == "dc",
        actions=actions,
        lost_load_price=np.nan_to_num(lost_load, nan=LOST_LOAD_PER_MWH),
        up_price=np.where(dispatched, up, 0.0),
        down_price=np.where(np.isnan(down) | (scheduled & _is_one_price(table)), scheduled * curtail_price, down),
        infeed_price=curtail_price,
        costs=costs,
        dispatched=dispatched,
        scheduled=scheduled,
        least_mw=_least_mw(table, network, offers),
        shifters=_shifters(table.child("shift_deg"), model),
        dc_lines=dc_lines,
        dc_receivers=dc_receivers,
    )
    model = replace(model, remedy=remedy, limits=_limits(model, remedy))
    if not table.problems and not any(action.can_move for action in actions_of(model)):
        allowed = " or ".join(remedy.actions)
        table.fail(f'nothing in this study can move by {allowed}; add "shed" to the actions, or remove the remedy')
    if remedy.dc:
        notes.append("The flow is DC: ratings are taken as MW, and there are no losses and no voltage limits.")
    return model, [*notes, *switch_notes]


def _actions(table: Table) -> tuple[str, ...]:
    given = table.get("actions", list(NAMES))
    given = given if isinstance(given, list) else [given]
    if not given:
        table.fail("actions is empty, so nothing can move")
    for name in given:
        if name not in NAMES:
            hint = did_you_mean(str(name)[:60].lower(), NAMES) or f"; the actions are {', '.join(NAMES)}"
            table.fail(f"unknown action {quote(name)}{hint}")
    return tuple(name for name in NAMES if name in given)


def _prices(table: Table, key: str, kind: str, network: Network) -> Floats:
    """Read one price for all, or a table of them by element. NaN stands for none."""
    prices = np.full(len(network.buses if kind == "bus" else network.generators), np.nan)
    if not isinstance(table.content.get(key), Mapping):
        return np.full_like(prices, _price(table, key, key)) if key in table else prices
    given = table.child(key)
    for row in given.content:
        if (k := locate(given, kind, row, network)) is not None:
            prices[k] = _price(given, row, f"the price of {kind} {row}")
    return prices


def _price(table: Table, key: str, what: str) -> float:
    price = table.number(key)
    if price < 0:
        table.fail(f"{what} is {price:g}, but it cannot be negative: every price is a cost, and none is a refund")
    return price


def _is_one_price(table: Table) -> bool:
    """Tell whether ``curtail_per_mwh`` goes before ``down_per_mwh``, which it does unless that names its units."""
    return "curtail_per_mwh" in table and not isinstance(table.content.get("down_per_mwh"), Mapping)


def _default_notes(table: Table, up: Floats, down: Floats, lost_load: Floats) -> list[str]:
    assumed = {
        "a unit is raised at its mean incremental cost": np.isnan(up).any(),
        "lowering one is free": np.isnan(down).any(),
        "curtailment is free": "curtail_per_mwh" not in table and "down_per_mwh" not in table,
        f"lost load costs {LOST_LOAD_PER_MWH:,.0f} per MWh": np.isnan(lost_load).any(),
    }
    words = "; ".join(text for text, holds in assumed.items() if holds)
    return [f"Where [remedy] gives no price, {words}."] if words else []


def _classes(
    table: Table, model: Model, costs: dict[int, Cost], offers: Offers | None, varying: set[int], named: Bools
) -> tuple[Bools, Bools]:
    """Mark the units that are dispatched, and those that can only give less than their schedule."""
    network, units, known = model.network, model.network.generators, model.network._elements
    rows = np.arange(len(units))
    if offers is not None:
        return np.isin(rows, list(offers.costs)), np.isin(rows, offers.scheduled)
    kind = network.buses.kind[network.generator_at]
    live = units.in_service & (kind != ISOLATED)
    running = np.flatnonzero(live)
    first = running[np.unique(network.generator_at[running], return_index=True)[1]]
    slack = np.isin(rows, first) & (kind == REFERENCE)
    for k in np.flatnonzero(slack & (units.pmax_mw <= 0) & (units.pg_mw > 0)):
        table.fail(f"the slack, generator {units.label[k]}, has no Pmax in {network.source}, and a remedy needs it")
    priced = named | np.isin(rows, [k for k, cost in costs.items() if _mean_increment(network, k, cost) > 0])
    static = np.isin(rows, known.generator[np.isin(known.table, ("sgen", "storage"))])
    held = np.isin(rows, [k for k, free in network._dispatchable.items() if not free]) & ~named
    scheduled = np.isin(rows, model.profiled_units) | ((np.isin(rows, list(varying)) | static) & ~priced)
    fixed = ~scheduled & (held | (units.pmax_mw <= 0) | ((units.pmin_mw == units.pmax_mw) & ~priced))
    scheduled |= ~fixed & np.isinf(units.pmax_mw)
    return slack | (live & ~scheduled & ~fixed), live & scheduled & ~slack


def _mean_increment(network: Network, k: int, cost: Cost) -> float:
    units = network.generators
    most = min(units.pmax_mw[k], UNBOUNDED_MW) if np.isfinite(units.pmax_mw[k]) else max(units.pg_mw[k], 1.0)
    least = units.pmin_mw[k] if 0 < units.pmin_mw[k] < most else 0.0
    return float(cost_per_h(cost, most) - cost_per_h(cost, least)) / (most - least) if most > least else 0.0


def _up_prices(network: Network, costs: dict[int, Cost], given: Floats, dispatched: Bools) -> tuple[Floats, Ints]:
    """Fill in the prices, and list the units that have no cost. Those are taken to be as dear as the dearest."""
    prices = given.copy()
    for k, cost in costs.items():
        if np.isnan(prices[k]):
            prices[k] = max(_mean_increment(network, k, cost), 0.0)
    unpriced = np.flatnonzero(np.isnan(prices) & dispatched)
    prices[unpriced] = np.nan_to_num(prices[dispatched]).max(initial=0) or _UP_PER_MWH
    return prices, unpriced


def _least_mw(table: Table, network: Network, offers: Offers | None) -> Floats:
    units = network.generators
    must_run = select(table, "must_run", "generator", network, {"all": units.in_service}) if "must_run" in table else []
    must_run += [*network._must_run, *(offers.must_run if offers else ())]
    pmin_mw = units.pmin_mw.clip(-UNBOUNDED_MW)
    return np.where(np.isin(np.arange(len(units)), must_run), pmin_mw, np.minimum(pmin_mw, 0))


def _band(table: Table, key: str) -> Floats:
    band = table.array(key)
    if len(band) == 2 and band[0] <= band[1]:
        return band
    if len(band):
        table.fail(f"{key} must be the least and the most, like [-10, 10]")
    return np.zeros(2)


def _bands(by_position: dict[int, Floats]) -> Bands:
    return Bands(np.array(list(by_position), dtype=np.intp), *np.reshape(list(by_position.values()), (-1, 2)).T)


def _shifters(table: Table, model: Model) -> Bands:
    """List the network's phase shifters that nothing else moves, and those that the table names."""
    network, busy = model.network, []
    if model.controls:
        mean = model.operating_points(model.mean[:, None])
        busy = model.controls.overrides(mean, model.controls.start(mean)).branch_rows.tolist()
    bands = {}
    for one in network._phase_shifters:
        angles = np.degrees(np.unwrap(np.angle(one.models[0] / one.models[1])))
        angles += network.branches.shift_deg[one.branch] - np.interp(one.saved, one.positions, angles)
        if one.branch not in busy:
            bands[one.branch] = np.array([angles.min(), angles.max()])
    for row in table.content:
        if (k := locate(table, "branch", row, network)) in busy:
            table.fail(f"a control or a series already moves branch {row}")
        elif k is not None:
            bands[k] = _band(table, row)
    return _bands(bands)


def _dc_lines(table: Table, network: Network) -> tuple[Bands, Ints]:
    """A line such as ``dcline.1`` is the two generators ``dcline.1.from`` and ``dcline.1.to``."""
    position = network.generator_position
    ends = {
        name.removesuffix(first): (k, position[other])
        for name, k in position.items()
        for first, second in ((".from", ".to"), (".0", ".1"))
        if name.endswith(first) and (other := name.removesuffix(first) + second) in position
        if first == ".from" or name.startswith("link.")
    }
    for name in table.content.keys() - ends.keys():
        table.fail(f"{network.source} has no DC line {quote(name)}; it has {listed(list(ends)) if ends else 'none'}")
    bands = _bands({ends[name][0]: _band(table, name) for name in table.content if name in ends})
    return bands, np.array([dict(ends.values())[k] for k in bands.at.tolist()], dtype=np.intp)


def _limits(model: Model, remedy: Remedy) -> tuple[Limit, ...]:
    """Add the limits that count the states with lost load and with no remedy. The study's own go first."""
    limits = {(one.output, one.side): one for one in model.limits if not (remedy.dc and one.output.startswith("vm:"))}
    for output in ("shed:system", UNREMEDIED):
        limits.setdefault((output, "above"), Limit(output, "above", 0.0))
    return tuple(limits.values())
