"""The power of every load, injection and unit, as sums of terms in the taps."""

from dataclasses import dataclass, field

import numpy as np

from pfdf._types import Floats
from pfdf._words import Assumption, listed
from pfdf.grid.network import PQ
from pfdf.operation.dispatch import UNBOUNDED_MW
from pfdf.processes.forms import ONE
from pfdf.processes.tables import Table
from pfdf.study.elements import Elements, Term


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms by bus, and for each generator in service its processes as one term of size 1, or its profile.

    Attributes
    ----------
    available
        What a generator can give, where the network's own series tell that apart from what it does give.
    """

    demand: list[Term]
    injections: list[Term]
    units: list[Term]
    profiled: set[int]
    available: dict[int, Term] = field(default_factory=dict)

    def sized(self, sizes_mw: Floats) -> list[Term]:
        """Return the units' terms, with each unit that has no profile at the given size."""
        return [
            unit if unit.position in self.profiled else unit._replace(size=sizes_mw[unit.position])
            for unit in self.units
        ]

    def capacities(self, sizes_mw: Floats) -> list[Term]:
        """Return the terms of what the units can give."""
        return [self.available.get(unit.position, unit) for unit in self.sized(sizes_mw)]


def collect_terms(top: Table, elements: Elements) -> Terms:
    """Multiply out what the tables have attached to each element. The wiring must not be built yet."""
    network, wiring = elements.network, elements.wiring
    assert network is not None
    known, units = network._elements, network.generators

    def term(kind: str, position: int, size: complex, taps: list[int], at: int | None = None) -> Term:
        factors = wiring.product(taps)
        if len(factors) > 2:
            top.fail(f"{elements.name(kind, position)} can have only two of: series, a process, a group's process")
        return Term(position if at is None else at, size, *factors[:2])

    own = (network.buses.pd_mw + 1j * network.buses.qd_mvar).tolist()
    loads = [elements.demand.get(k, Term(k, size)) for k, size in enumerate(own)]
    moving, injections, profiles, unused = [], list(elements.injections), {}, []
    for k, reactive, size, tap in elements.profiles.columns:
        bus, unit, axis = int(known.bus[k]), int(known.generator[k]), 1j if reactive else 1
        running = known.in_service[k] if unit < 0 else units.in_service[unit]
        if not running or (reactive and known.table[k] == "gen" and network.buses.kind[bus] != PQ):
            unused.append(f"{known.table[k]} {known.index[k]}")
        elif unit < 0:
            static = known.sign[k] * known.scaling[k] * (known.q_mvar if reactive else known.p_mw)[k]
            loads[bus] = loads[bus]._replace(size=loads[bus].size + axis * static)
            moving.append(term("bus", bus, -axis * size, [tap, loads[bus].tap]))
        elif reactive:
            injections.append(term("generator", unit, axis * size, [tap, *elements.units.get(unit, [])], bus))
        else:
            profiles[unit] = size, tap
    if unused:
        cause = "the element is out of service, or its reactive power holds a voltage"
        elements.notes.append(Assumption(f"The profile of {listed(list(dict.fromkeys(unused)))} is unused: {cause}."))
    outputs, available, courses = [], {}, elements.profiles.of("generator", "pmax_mw")
    for k in np.flatnonzero(units.in_service).tolist():
        if k in profiles and k in elements.schedules:
            top.fail(f"{elements.name('generator', k)} has both a profile and a schedule; keep one")
        size, tap = profiles.get(k, (1.0, elements.schedules.get(k, ONE)))
        outputs.append(term("generator", k, size, [tap, *elements.units.get(k, [])]))
        if k in courses or (k in profiles and elements.profiles.own and network._dispatchable.get(k)):
            size, tap = courses.get(k, (min(units.pmax_mw[k], UNBOUNDED_MW), ONE))
            available[k] = term("generator", k, size, [tap, elements.schedules.get(k, ONE), *elements.units.get(k, [])])
    return Terms([*loads, *moving], injections, outputs, set(profiles), available)
