"""The ``[[storage]]`` tables."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pfdf._words import Assumption
from pfdf.grid.network import ISOLATED
from pfdf.operation.model import Model
from pfdf.operation.stores import STORES_INPUT, Stores
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.tables import Table
from pfdf.study.elements import Elements

_KEYS = ("bus", "power_mw", "energy_mwh", "efficiency", "rest_mwh", "price_per_mwh")


def add_remedy_for_stores(top: Table) -> list[str]:
    """Give the default remedy to a study that has stores and no remedy, and return a note on that."""
    if "remedy" in top or not top.content.get("storage"):
        return []
    top.content = {**top.content, "remedy": {}}
    return ["The study has no [remedy], so its stores serve the default one."]


def read_stores(top: Table, elements: Elements) -> Stores | None:
    """Read the stores, and give the wiring the input of their offer. None if there are none, or they may not act."""
    rows: dict[int, tuple[float, ...]] = {}
    tables = top.entries("storage")
    for table in tables:
        table.allow(_KEYS)
        at = elements.one_bus(table)
        power_mw, energy_mwh = table.number("power_mw", above=0), table.number("energy_mwh", above=0)
        efficiency = table.number("efficiency", 1.0, above=0, most=1)
        rest_mwh = table.number("rest_mwh", energy_mwh, least=0, most=energy_mwh)
        price = table.number("price_per_mwh", np.nan, least=0)
        for k in at if elements.network else ():
            assert elements.network is not None
            if k in rows:
                table.fail(f"{elements.name('bus', k)} has a store already; give one the power and energy of both")
            elif elements.network.buses.kind[k] == ISOLATED:
                table.fail(f"{elements.name('bus', k)} is isolated in {elements.network.source}")
            rows[k] = power_mw, energy_mwh, rest_mwh, efficiency, price
    if not rows or not all(table.ok for table in tables):
        return None
    actions = top.child("remedy").content.get("actions", "storage")
    if "storage" not in (actions if isinstance(actions, list) else [actions]):
        elements.notes.append(Assumption('The stores stay idle, since the remedy\'s actions lack "storage".'))
        return None
    power, energy, rest, kept, prices = np.array(list(rows.values())).T
    stores = Stores(
        bus=np.array(list(rows)), power_mw=power, energy_mwh=energy, rest_mwh=rest, efficiency=kept, price=prices
    )
    offer = FiniteInput(STORES_INPUT, stores.at_rest.signals().T, np.ones(1), sparse.csr_array((1, 1)))
    elements.wiring.after_series.append(offer)
    if np.isnan(prices).any():
        elements.notes.append("A store with no price_per_mwh is kept for what redispatch cannot mend, and is free.")
    return stores


def with_stores(top: Table, model: Model, stores: Stores | None) -> Model:
    """Return the model with its stores."""
    if stores is None:
        return model
    if model.why_timeless:
        top.fail(f"[[storage]]: a store needs an order in time, and {model.why_timeless}")
    return replace(model, stores=replace(stores, first_signal=len(model.series_signals)))
