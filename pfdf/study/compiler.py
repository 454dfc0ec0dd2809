"""From a study's tables to its `Model`."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import sparse

from pfdf._types import Complexes, Floats, Ints
from pfdf._words import Assumption, DispatchAssumption, listed
from pfdf.errors import PfdfWarning, raise_problems
from pfdf.grid.network import Network
from pfdf.operation.dispatch import UNBOUNDED_MW, Allocation
from pfdf.operation.lost_load import Islands
from pfdf.operation.model import Model
from pfdf.operation.ratings import fixed_ratings
from pfdf.processes.forms import ONE, Form
from pfdf.processes.tables import Table
from pfdf.study.balance import Balance, allocate, dispatch_factor, read_balance
from pfdf.study.carried import row_tap, with_carried_positions
from pfdf.study.changes import CHANGE_KEYS, change_notes, with_changes
from pfdf.study.controls import CONTROL_KEYS, IDLE_ON_DC, read_controls
from pfdf.study.costs import Offers, merit_order, read_offers
from pfdf.study.elements import Elements, Term
from pfdf.study.limits import read_limits
from pfdf.study.options import OPTION_KEYS, check_options
from pfdf.study.power_factors import with_power_factors
from pfdf.study.ranges import range_notes
from pfdf.study.rating_keys import BASES
from pfdf.study.remedy import with_remedy
from pfdf.study.scheduled import with_scheduled_settings
from pfdf.study.selection import label
from pfdf.study.storage import add_remedy_for_stores, read_stores, with_stores
from pfdf.study.switch_keys import may_switch, with_couplers, with_open_points
from pfdf.study.terms import Terms, collect_terms
from pfdf.study.weather import TABLES, CascadeSettings, read_weather
from pfdf.study.wind import read_farms
from pfdf.study.wiring import Wiring

TOP_KEYS = (
    *("name", "description", "load_scale", "reactive_limits", "rating_basis", "balance", "limit", "profiles"),
    *("load", "generator", "injection", "branch", "farm", "turbine", "process", "correlation", "orthogonal"),
    *("planned_outage", "remedy", "storage"),
    *CHANGE_KEYS,
    *OPTION_KEYS,
    *CONTROL_KEYS,
    *TABLES,
)
_SUSPECT_RATIO = 10.0


def compile_study(source: str, given: Network | None, top: Table) -> tuple[Model, CascadeSettings]:
    """Return the model and the weather settings, or raise every fault of the study at once.

    ``given`` is None if the network could not be read; the tables are then checked as far as they can be.
    """
    load_scale, reactive_limits = top.number("load_scale", 1.0, least=0), top.flag("reactive_limits")
    basis = top.choice("rating_basis", BASES, "power")
    given = given and with_changes(top, given, reactive_limits)
    check_options(top, TOP_KEYS)
    notes_on_keys = add_remedy_for_stores(top)
    wiring = Wiring(top)
    if given and may_switch(top):
        given = with_couplers(given)
    elements = Elements(
        given._within_reactive_limits() if given and reactive_limits else given, wiring, reactive_limits
    )
    elements.read(top)
    if elements.network and may_switch(top):
        elements.network = with_open_points(top.child("remedy"), elements.network)
    read_farms(top, elements)
    controls, control_notes = read_controls(top, elements)
    terms = collect_terms(top, elements) if given else Terms([], [], [], set())
    balance, offers = read_balance(top.child("balance"), elements.network, {*terms.profiled, *elements.schedules}), None
    if balance.mode == "merit_order" and elements.network:
        varying = {*elements.varying, *elements.profiles.of("generator", "pmax_mw")}
        offers = read_offers(balance.table, elements.network, terms.profiled - terms.available.keys(), varying)
    stores = read_stores(top, elements)
    limits = read_limits(top.entries("limit"), elements, balance.mode, remedied="remedy" in top)
    finish_weather = read_weather(top, limits.network if limits else None, elements)
    carried = row_tap(top, wiring) if given else None
    wiring.build()
    raise_problems(source, top.problems)
    assert given is not None and limits is not None
    unbalanced = _unbalanced_model(source, limits.network, elements, terms, offers, load_scale)
    model, notes = _by_merit(unbalanced, balance, offers) if offers else _shared(unbalanced, balance, given)
    raise_problems(source, top.problems)
    model = with_power_factors(model, elements.profiles, notes)
    weather = finish_weather()
    ratings = fixed_ratings(model.network, by_current=limits.ratings.in_current(basis))
    ratings = replace(ratings, rules=weather.rating_rules)
    ratings = limits.ratings.with_rules(ratings, model.outage_signals)
    every_limit = limits.every(model.allocation, sheds=offers is not None, loses=Islands(model).can_lose_load)
    model = replace(model, controls=controls, ratings=ratings, limits=every_limit)
    model = with_scheduled_settings(top, model, elements.profiles, wiring.forms)
    if carried is not None and not top.problems:
        model = with_carried_positions(top, model, wiring.forms[carried][0][0])
    if "remedy" in top:
        model = with_stores(top, model, stores)
        model, assumed = with_remedy(top.child("remedy"), model, offers, {*elements.varying})
        notes += assumed
        if model.remedy and model.remedy.dc:
            control_notes = [IDLE_ON_DC] if controls else []
    raise_problems(source, top.problems)
    following = np.isin(np.arange(len(model.generation_mw)), [*terms.profiled, *elements.varying])
    ac_notes = (*control_notes, *model.ac_notes, *(() if model.remedy else range_notes(model, ~following)))
    own = [Assumption(one) if offers and isinstance(one, DispatchAssumption) else one for one in model.network.notes]
    notes = [*own, *notes_on_keys, *wiring.notes, *elements.notes, *_idle(model, elements, terms), *notes, *ac_notes]
    notes += change_notes(top, given, model)
    notes += _doubts(unbalanced if offers else model, load_scale, elements)
    sentences = dict.fromkeys(note if note.endswith((".", "?")) else type(note)(f"{note}.") for note in notes)
    return replace(model, notes=tuple(sentences), ac_notes=ac_notes), weather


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

    def plain(self, taps: dict[int, list[int]]) -> tuple[Ints, Ints]:
        """Return each row once for each of its taps, and the one signal that the tap reads."""
        pairs = [(row, self.forms[tap][0][0]) for row in sorted(taps) for tap in taps[row]]
        rows, signals = np.array(pairs, dtype=np.intp).reshape(-1, 2).T.copy()
        return rows, signals

    def _feature(self, first: int, second: int) -> int:
        if ONE in (first, second):
            return max(first, second)
        return self.products.setdefault((first, second), self.signals + len(self.products))


def _unbalanced_model(
    source: str, network: Network, elements: Elements, terms: Terms, offers: Offers | None, scale: float
) -> Model:
    wiring, buses, generators = elements.wiring, network.buses, network.generators
    features = _Features(wiring.forms, sum(one.width for one in wiring.inputs))
    pmax_mw = offers.size_mw if offers else generators.pmax_mw.clip(-UNBOUNDED_MW, UNBOUNDED_MW)
    powers = terms.demand, terms.injections, terms.sized(generators.pg_mw), terms.capacities(pmax_mw)
    demand, injection, generation, capacities = map(features.expand, powers)
    demand_mva, demand_map = features.linear_map(demand, len(buses))
    injection_mva, injection_map = features.linear_map(injection, len(buses))
    generation_mw, generation_map = features.linear_map(generation, len(generators))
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
        reactive_limits=elements.reactive_limits,
        limits=(),
        ratings=fixed_ratings(network, by_current=False),
        groups=tuple(elements.groups.values()),
        profiled_units=tuple(sorted(terms.profiled)),
        plain_outages=_plain_outages(elements),
    )


def _plain_outages(elements: Elements) -> bool:
    causes, timetable = [*elements.units.values(), *elements.outages.values()], elements.wiring.timetable
    if timetable.windows or any(len(taps) > 1 for taps in causes):
        return False
    # A copy that is not shared has a name of its own, and no other element can tap it.
    own = [one for one in elements.wiring.variables if not elements.wiring.is_common(one)]
    taps = [taps[0] for taps in elements.outages.values()]
    return len(set(taps)) == len(taps) and set(taps) <= {tap for one in own for tap in one.taps.values()}


def _means_mw(model: Model) -> tuple[Floats, Floats, Floats]:
    """Return the mean demand and injection of each bus, and the mean output of each generator."""
    point = model.operating_points(model.mean[:, None])
    return point.demand_mva.real[:, 0], point.injection_mva.real[:, 0], point.generation_mw[:, 0]


def _by_merit(model: Model, balance: Balance, offers: Offers) -> tuple[Model, list[str]]:
    demand, injection, _ = _means_mw(model)
    order, notes = merit_order(balance.table, offers, model.network, demand, injection)
    return replace(model, merit_order=order), notes


def _shared(model: Model, balance: Balance, given: Network) -> tuple[Model, list[str]]:
    """Rescale the schedule if that is asked for, and allocate the surplus. A unit's own profile or schedule stays."""
    (demand, injection, generation), notes, ac_notes = _means_mw(model), [], []
    factors = np.ones(len(generation))
    if balance.rescale:
        profiled_mw = generation[balance.profiled].sum()
        net_mw = demand.sum() - injection.sum() - profiled_mw
        factors[:] = factor = dispatch_factor(balance, given, generation.sum() - profiled_mw, net_mw)
        factors[balance.profiled] = 1.0
        notes.append(f"Every generator's Pg is multiplied by {factor:.4g}, to meet the mean demand.")
        units = model.network.generators
        over = units.in_service & (factors > 1) & (factor * units.pg_mw > units.pmax_mw + 1e-6) & (units.pmax_mw > 0)
        if over.any():
            ac_notes.append(f"That puts generator {_labels(model, np.flatnonzero(over))} above its Pmax.")
    allocation = model.allocation
    if balance.mode != "slack":
        allocation = allocate(balance, model.network, factors * generation, demand)
    fixed, moving = factors * model.generation_mw, model.generation_map.copy()
    moving.data *= np.repeat(factors, np.diff(moving.indptr))
    return replace(
        model, allocation=allocation, generation_mw=fixed, generation_map=moving, ac_notes=tuple(ac_notes)
    ), notes


def _idle(model: Model, elements: Elements, terms: Terms) -> list[str]:
    """Note the series and distributions that multiply a Pg of 0."""
    idle = [k for k in sorted(elements.varying - terms.profiled) if not model.network.generators.pg_mw[k]]
    if not idle or model.merit_order:
        return []
    return [f"The process multiplies Pg, which is 0 for generator {_labels(model, np.array(idle))}."]


def _labels(model: Model, generators: Ints) -> str:
    return listed([label(model.network, "generator", k) for k in generators])


def _doubts(model: Model, load_scale: float, elements: Elements) -> list[str]:
    """Warn of the commonest slip, a series in MW taken as a multiplier. Profiles are in MW, and free of it."""
    if elements.profiles.columns:
        return []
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
