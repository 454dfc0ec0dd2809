"""From a study's tables to its `Model`."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import sparse

from pfdf._types import Complexes, Floats, Ints
from pfdf._words import listed
from pfdf.errors import PfdfWarning, raise_problems
from pfdf.grid.network import Network
from pfdf.inputs.balance import Balance, allocate, dispatch_factor, read_balance
from pfdf.inputs.dispatch import UNBOUNDED_MW, Allocation
from pfdf.inputs.elements import Elements, Term
from pfdf.inputs.limits import all_limits, read_limits
from pfdf.inputs.model import Model
from pfdf.inputs.ratings import fixed_ratings
from pfdf.inputs.selection import label
from pfdf.inputs.tables import Table
from pfdf.inputs.weather import TABLES, CascadeSettings, read_weather
from pfdf.inputs.wind import read_farms
from pfdf.inputs.wiring import ONE, Form, Wiring

TOP_KEYS = (
    *("name", "description", "load_scale", "reactive_limits", "balance", "limit"),
    *("load", "generator", "injection", "branch", "farm", "turbine", "process", "correlation", "orthogonal"),
    *TABLES,
)
_SUSPECT_RATIO = 10.0


def compile_study(source: str, given: Network | None, top: Table) -> tuple[Model, CascadeSettings]:
    """Return the model and the weather settings, or raise every fault of the study at once.

    ``given`` is None if the network could not be read; the tables are then checked as far as they can be.
    """
    load_scale, reactive_limits = top.number("load_scale", 1.0, least=0), top.flag("reactive_limits")
    wiring = Wiring(top)
    elements = Elements(given, wiring)
    elements.read(top)
    read_farms(top, elements)
    balance = read_balance(top.child("balance"), elements.network)
    network, limits = read_limits(top.entries("limit"), elements.network, balance.mode == "frequency")
    finish_weather = read_weather(top, network, elements)
    wiring.build()
    raise_problems(source, top.problems)
    assert given is not None and network is not None
    model = _unbalanced_model(source, network, elements, load_scale, reactive_limits)
    model, notes = _balanced(model, balance, given)
    raise_problems(source, top.problems)
    notes = [*network.notes, *wiring.notes, *elements.notes, *notes, *_doubts(model, load_scale)]
    sentences = dict.fromkeys(note if note.endswith((".", "?")) else f"{note}." for note in notes)
    model = replace(model, limits=all_limits(network, model.allocation, limits), notes=tuple(sentences))
    return model, finish_weather()


class _Features:
    """Expands terms over the signals, and numbers the products of signals that they need."""

    def __init__(self, forms: dict[int, Form], signals: int) -> None:
        self.forms, self.signals = forms, signals
        self.products: dict[tuple[int, int], int] = {}

    def expand(self, terms: list[Term]) -> list[tuple[int, int, complex]]:
        """Return each term's position, feature and coefficient."""
        return [
            (term.position, self._feature(first, second), term.size * a * b)
            for term in terms
            for first, a in self.forms[term.tap]
            for second, b in self.forms[term.other_tap]
        ]

    def linear_map(self, entries: list[tuple[int, int, complex]], rows: int) -> tuple[Complexes, sparse.csr_array]:
        """Return the constant part of expanded terms, and the matrix of the rest."""
        at, feature = (np.array([entry[k] for entry in entries], dtype=np.intp) for k in (0, 1))
        size, moves = np.array([entry[2] for entry in entries], dtype=complex), feature != ONE
        constant = np.zeros(rows, complex)
        np.add.at(constant, at[~moves], size[~moves])
        shape = (rows, self.signals + len(self.products))
        return constant, sparse.csr_array((size[moves], (at[moves], feature[moves])), shape=shape)

    def plain(self, taps: dict[int, int]) -> tuple[Ints, Ints]:
        """Return the rows, and the one signal that each taps."""
        pairs = [(row, self.forms[taps[row]][0][0]) for row in sorted(taps)]
        rows, signals = np.array(pairs, dtype=np.intp).reshape(-1, 2).T.copy()
        return rows, signals

    def _feature(self, first: int, second: int) -> int:
        if ONE in (first, second):
            return max(first, second)
        return self.products.setdefault((first, second), self.signals + len(self.products))


def _unbalanced_model(source: str, network: Network, elements: Elements, scale: float, reactive_limits: bool) -> Model:
    wiring, buses, generators = elements.wiring, network.buses, network.generators
    features = _Features(wiring.forms, sum(one.width for one in wiring.inputs))
    loads = {k: Term(k, size) for k, size in enumerate((buses.pd_mw + 1j * buses.qd_mvar).tolist())} | elements.demand
    running = np.flatnonzero(generators.in_service).tolist()
    units = [Term(k, generators.pg_mw[k], elements.units.get(k, ONE)) for k in running]
    demand, injection, generation = map(features.expand, (list(loads.values()), elements.injections, units))
    demand_mva, demand_map = features.linear_map(demand, len(buses))
    injection_mva, injection_map = features.linear_map(injection, len(buses))
    generation_mw, generation_map = features.linear_map(generation, len(generators))
    pmax_mw = generators.pmax_mw.clip(-UNBOUNDED_MW, UNBOUNDED_MW)
    capacities = features.expand([unit._replace(size=pmax_mw[unit.position]) for unit in units])
    capacity_mw, capacity_map = features.linear_map(capacities, len(generators))
    unit_rows, unit_signals = features.plain(elements.units)
    outage_rows, outage_signals = features.plain(elements.outages)
    return Model(
        name=source,
        network=network,
        inputs=tuple(wiring.inputs),
        products=np.array(list(features.products), dtype=np.intp).reshape(-1, 2),
        demand_mva=scale * demand_mva,
        injection_mva=injection_mva,
        generation_mw=generation_mw.real.copy(),
        demand_map=scale * demand_map,
        injection_map=injection_map,
        generation_map=sparse.csr_array(generation_map.real, copy=True),
        capacity_mw=capacity_mw.real.copy(),
        capacity_map=sparse.csr_array(capacity_map.real, copy=True),
        unit_rows=unit_rows,
        unit_signals=unit_signals,
        outage_rows=outage_rows,
        outage_signals=outage_signals,
        allocation=Allocation(np.empty(0), np.zeros((1, len(generators))), np.zeros((1, len(buses)))),
        reactive_limits=reactive_limits,
        limits=(),
        ratings=fixed_ratings(network, by_current=False),
    )


def _means_mw(model: Model) -> tuple[Floats, Floats, Floats]:
    """Return the mean demand and injection of each bus, and the mean output of each generator."""
    point = model.operating_points(model.mean[:, None])
    return point.demand_mva.real[:, 0], point.injection_mva.real[:, 0], point.generation_mw[:, 0]


def _balanced(model: Model, balance: Balance, given: Network) -> tuple[Model, list[str]]:
    (demand, injection, generation), notes, ac_notes, factor = _means_mw(model), [], [], 1.0
    if balance.rescale:
        factor = dispatch_factor(balance.table, given, generation.sum(), demand.sum() - injection.sum())
        notes.append(f"Every generator's Pg is multiplied by {factor:.4g}, to meet the mean demand.")
        units = model.network.generators
        over = units.in_service & (factor * units.pg_mw > units.pmax_mw + 1e-6) & (units.pmax_mw > 0)
        if factor > 1 and over.any():
            ac_notes.append(f"That puts generator {_labels(model, np.flatnonzero(over))} above its Pmax.")
    allocation = model.allocation
    if balance.mode != "slack":
        allocation = allocate(balance, model.network, factor * generation, demand)
    fixed, moving = factor * model.generation_mw, model.generation_map * factor
    model = replace(model, allocation=allocation, generation_mw=fixed, generation_map=moving, ac_notes=tuple(ac_notes))
    return model, [*notes, *ac_notes]


def _labels(model: Model, generators: Ints) -> str:
    return listed([label(model.network, "generator", k) for k in generators])


def _doubts(model: Model, load_scale: float) -> list[str]:
    """Warn of the commonest slip, a series in MW taken as a multiplier."""
    demand, injection, generation = (np.abs(mean).sum() for mean in _means_mw(model))
    network = model.network
    file_mw = max(max(load_scale, 1) * np.abs(network.buses.pd_mw).sum(), np.abs(network.generators.pg_mw).sum())
    for what, mean_mw, cure in (
        ("load", demand, "give the load total_mw = 1"),
        ("injection", injection, "write p_mw = 1"),
        ("generation", generation, "divide it by the unit's Pg"),
    ):
        if 0 < _SUSPECT_RATIO * file_mw < mean_mw:
            doubt = (
                f"The mean {what} is {mean_mw:.6g} MW, against about {file_mw:.4g} MW in {network.source}. "
                f'A process is a multiplier: if a series is in MW, give it divide_by = "peak", or {cure}.'
            )
            warnings.warn(f"{model.name}: {doubt}", PfdfWarning, stacklevel=5)
            return [doubt]
    return []
