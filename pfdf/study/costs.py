"""From the units' costs to their `MeritOrder`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from pfdf._types import Bools, Floats, Ints
from pfdf._words import listed
from pfdf.grid.equipment import Cost, cost_per_h
from pfdf.grid.network import ISOLATED, REFERENCE, Network
from pfdf.operation.dispatch import UNBOUNDED_MW
from pfdf.operation.merit_order import INFEED, LOAD, UNTOUCHED, MeritOrder
from pfdf.processes.tables import Table, is_number
from pfdf.study.selection import label, locate, select

KEYS = ("costs", "must_run", "loss_percent")
# The incremental cost of a cubic or higher polynomial is taken as straight between this many outputs.
_POLYNOMIAL_POINTS = 33


@dataclass(frozen=True, eq=False)
class Offers:
    """What the study says of the units under a merit order.

    Attributes
    ----------
    costs
        Those of the units that are dispatched, by position.
    scheduled, fixed
        The other units in service, as in `MeritOrder`.
    held
        The generators whose output the file fixes, although they have a cost.
    size_mw
        What each unit's processes multiply: Pmax, or Pg for a unit whose output the file fixes.
    """

    costs: dict[int, Cost]
    scheduled: Ints
    fixed: Ints
    size_mw: Floats
    must_run: list[int]
    loss_share: float
    held: tuple[int, ...] = ()


def read_offers(table: Table, network: Network, profiled: set[int], varying: set[int]) -> Offers:
    """Sort the units by how they are dispatched. ``varying`` are those that follow a series or a distribution."""
    units, known = network.generators, network._elements
    given = _read_costs(table.child("costs"), network)
    held = {k for k, dispatchable in network._dispatchable.items() if not dispatchable} - given.keys()
    costs = {k: cost for k, cost in network._costs.items() if k not in held} | given
    live = units.in_service & (network.buses.kind[network.generator_at] != ISOLATED)
    static = {int(k) for k, kind in zip(known.generator, known.table, strict=True) if kind in ("sgen", "storage")}
    size_mw = np.where(live, units.pmax_mw.clip(-UNBOUNDED_MW, UNBOUNDED_MW), 0.0)
    dispatched, scheduled, fixed, missing = {}, [], [], []
    for k in np.flatnonzero(live).tolist():
        cost, pmin, pmax = costs.get(k), units.pmin_mw[k], units.pmax_mw[k]
        free = cost is None or not (any(cost.coefficients[1:]) or len({y for _, y in cost.points}) > 1)
        if k in profiled or (k in varying and free) or (k in static and cost is None):
            scheduled.append(k)
            size_mw[k] = units.pg_mw[k] if (k in static and cost is None) or k in held or np.isinf(pmax) else pmax
        elif k in held:
            fixed.append(k)
            size_mw[k] = units.pg_mw[k]
        elif pmin > pmax or pmax <= 0 < units.pg_mw[k]:
            table.fail(f"generator {units.label[k]} has no usable range: Pmin is {pmin:g} and Pmax {pmax:g} MW")
        elif pmax <= 0 or (pmin == pmax and cost is None):
            fixed.append(k)
            size_mw[k] = np.clip(units.pg_mw[k], pmin, pmax)
        elif cost is None:
            missing.append(units.label[k])
        else:
            dispatched[k] = cost
    if missing:
        row = missing[0] if missing[0].isdecimal() else f'"{missing[0]}"'
        table.fail(
            f"a merit order needs costs, and generator {listed(missing)} has none in {network.source}; "
            f"give each its cost per MWh, like costs = {{ {row} = 40 }}"
        )
    must_run = select(table, "must_run", "generator", network, {"all": live}) if "must_run" in table else []
    must_run = [*must_run, *network._must_run]
    loss_share = table.number("loss_percent", 0.0, least=0, most=50) / 100
    priced = tuple(k for k in sorted(held) if live[k] and k in network._costs and k not in profiled)
    rows = np.array(scheduled, np.intp), np.array(fixed, np.intp)
    return Offers(dispatched, *rows, size_mw, must_run, loss_share, priced)


def merit_order(
    table: Table, offers: Offers, network: Network, mean_demand_mw: Floats, mean_injection_mw: Floats
) -> tuple[MeritOrder, list[str]]:
    """Return the merit order, and notes. The buses' means say which powers are loads, and which are infeed."""
    generators = network.generators
    least, most = (mw.clip(-UNBOUNDED_MW, UNBOUNDED_MW) for mw in (generators.pmin_mw, generators.pmax_mw))
    order = sorted(offers.costs, key=lambda k: cost_per_h(offers.costs[k], most[k]) / most[k])
    units = np.array(order, dtype=np.intp)
    curves = [_incremental(offers.costs[k], least[k], most[k]) for k in order]
    # Published tables are rounded, so a fall of under a thousandth goes without a note.
    falling = [k for k, (_, y) in zip(order, curves, strict=True) if np.diff(y).min() < -1e-3 * np.abs(y).max()]
    notes = []
    if falling:
        names = listed([generators.label[k] for k in sorted(falling)])
        notes.append(
            f"The incremental cost of generator {names} falls as its output rises. It is taken as level there."
        )
    if offers.held:
        names = listed([generators.label[k] for k in offers.held])
        notes.append(f"{network.source} fixes the output of generator {names}. To dispatch one, name it in costs.")
    if np.count_nonzero(network.buses.kind == REFERENCE) > 1:
        notes.append("The merit order takes the grid as one system, but each of its slack buses balances its own part.")
    supply_mw = _supply([(mw, np.maximum.accumulate(price)) for mw, price in curves])
    _check_bounded(table, network, units, supply_mw)
    return MeritOrder(
        units=units,
        pmin_mw=least[units],
        must_run=np.isin(units, offers.must_run),
        supply_mw=supply_mw,
        scheduled=offers.scheduled,
        fixed=offers.fixed,
        demand_class=_classes(mean_demand_mw > 0, mean_demand_mw < 0),
        injection_class=_classes(mean_injection_mw < 0, mean_injection_mw > 0),
        loss_share=offers.loss_share,
    ), notes


def _classes(draws: Bools, gives: Bools) -> Ints:
    return np.select([draws, gives], [LOAD, INFEED], UNTOUCHED).astype(np.intp)


def _read_costs(table: Table, network: Network) -> dict[int, Cost]:
    """Read a table of costs by generator: per MWh, a polynomial in MATPOWER's order, or points."""
    costs = {}
    for row, value in table.content.items():
        if isinstance(value, Mapping):
            points = table.child(row)
            points.allow(["mw", "per_h"])
            mw, per_h = points.array("mw"), points.array("per_h")
            if points.ok and not (len(mw) == len(per_h) > 1 and (np.diff(mw) > 0).all()):
                points.fail("mw must hold two or more rising outputs, and per_h the cost at each")
            cost = Cost(points=tuple(zip(mw.tolist(), per_h.tolist(), strict=False)))
        elif is_number(value) or isinstance(value, str | bool):
            cost = Cost(coefficients=(0.0, table.number(row)))
        else:
            cost = Cost(coefficients=tuple(table.array(row)[::-1].tolist()))
        if (k := locate(table, "generator", row, network)) is not None:
            costs[k] = cost
    return costs


def _incremental(cost: Cost, pmin_mw: float, pmax_mw: float) -> tuple[Floats, Floats]:
    """Return the corners of the incremental cost from Pmin to Pmax: outputs, and costs per MWh."""
    if len(cost.points) < 2:
        slope = Polynomial(cost.coefficients or (0.0,)).trim().deriv()
        mw = np.linspace(pmin_mw, pmax_mw, 2 if slope.degree() < 2 else _POLYNOMIAL_POINTS)
        return mw, slope(mw)
    x, y = np.array(cost.points).T
    edges = np.concatenate([[pmin_mw], x[1:-1].clip(pmin_mw, pmax_mw), [pmax_mw]])
    wide = np.diff(edges) > 0 if pmax_mw > pmin_mw else np.arange(len(x) - 1) == 0
    return np.column_stack([edges[:-1], edges[1:]])[wide].ravel(), np.repeat((np.diff(y) / np.diff(x))[wide], 2)


def _supply(curves: list[tuple[Floats, Floats]]) -> Floats:
    """Return each unit's output just under and just over every price at which some curve has a corner."""
    if not curves:
        return np.zeros((0, 2))
    prices = np.unique(np.concatenate([price for _, price in curves]))
    supply = np.empty((len(curves), 2 * len(prices)))
    for row, (mw, price) in zip(supply, curves, strict=True):
        row[::2], row[1::2] = _output_at(mw, price, prices, "left"), _output_at(mw, price, prices, "right")
    kept = np.append(True, np.diff(supply).any(axis=0))
    kept[-1] |= kept.sum() < 2
    return np.ascontiguousarray(supply[:, kept])


def _output_at(mw: Floats, price: Floats, prices: Floats, side: str) -> Floats:
    after = np.searchsorted(price, prices, "left" if side == "left" else "right")
    low, high = np.maximum(after - 1, 0), np.minimum(after, len(mw) - 1)
    rise = price[high] - price[low]
    part = np.divide(prices - price[low], rise, out=np.zeros(len(prices)), where=rise > 0)
    return np.where(part == 1, mw[high], mw[low] + part * (mw[high] - mw[low]))


def _check_bounded(table: Table, network: Network, units: Ints, supply_mw: Floats) -> None:
    """Refuse costs under which one unit would give without bound, for another to absorb."""
    gives, takes = supply_mw > UNBOUNDED_MW / 2, supply_mw < -UNBOUNDED_MW / 2
    for step in np.flatnonzero(gives.any(axis=0) & takes.any(axis=0))[:1]:
        cheap, dear = (label(network, "generator", units[side[:, step].argmax()]) for side in (gives, takes))
        table.fail(f"generator {cheap} has no Pmax, and the dearer {dear} has no Pmin, so they would trade without end")
