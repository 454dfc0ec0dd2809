"""Check a network from any reader, and list all its faults at once by the user's own numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf._words import Assumption, listed
from pfdf.errors import raise_problems
from pfdf.grid.network import ISOLATED, PV, REFERENCE, Network

LARGEST_BUS_NUMBER = 2**53 - 1
_LARGEST_VALUE = 1e15
# An impedance under this is what a subtraction left of zero, as in a star's arm. No flow converges across it.
_ROUND_OFF_PU = 1e-12
# Newton's method does not recover from a start that drives much more than this through a branch.
_WILD_CURRENT_PU = 1e3


def checked(network: Network, problems: Sequence[str] = ()) -> Network:
    """Return the network with notes on what is odd in it, or raise its faults after the reader's ``problems``."""
    faults = [*_bus_faults(network), *_generator_faults(network), *_branch_faults(network)]
    raise_problems(network.source, [*problems, *faults])
    branches = network.branches
    real = np.hypot(branches.r_pu, branches.x_pu) > _ROUND_OFF_PU
    branches = replace(branches, r_pu=np.where(real, branches.r_pu, 0.0), x_pu=np.where(real, branches.x_pu, 0.0))
    network = _with_even_start(replace(network, branches=branches))
    return replace(network, notes=(*network.notes, *_oddities(network)))


def _with_even_start(network: Network) -> Network:
    """Start the two ends of each transformer of next to no impedance at its ratio, as a star's arm often needs."""
    buses, units, branches = network.buses, network.generators, network.branches
    ratio = branches.tap * np.exp(1j * np.radians(branches.shift_deg))
    impedance = np.hypot(branches.r_pu, branches.x_pu)
    rows = np.flatnonzero(branches.in_service & (ratio != 1) & (impedance < 1 / _WILD_CURRENT_PU))
    if not len(rows):
        return network
    vm, va, held = buses.vm_pu.copy(), buses.va_deg.copy(), np.full(len(buses), np.nan)
    holding = units.in_service & np.isin(buses.kind[network.generator_at], (PV, REFERENCE))
    held[network.generator_at[holding]] = units.vg_pu[holding]
    for k in rows:
        ends, sign = [network.from_at[k], network.to_at[k]], 1
        start, end = np.where(np.isnan(held[ends]), vm[ends], held[ends]) * np.exp(1j * np.radians(va[ends]))
        if not np.isnan(held[ends[1]]):
            ends, sign = ends[::-1], -1
        if abs(start / ratio[k] - end) > _WILD_CURRENT_PU * impedance[k] and np.isnan(held[ends[1]]):
            vm[ends[1]] = abs(start if sign > 0 else end) / branches.tap[k] ** sign
            va[ends[1]] = va[ends[0]] - sign * branches.shift_deg[k]
    return replace(network, buses=replace(buses, vm_pu=vm, va_deg=va))


def is_bus_number(values: Floats) -> Bools:
    return (values >= 0) & (values <= LARGEST_BUS_NUMBER) & (values == np.floor(values))


def emergency_ratings(second: Floats, third: Floats) -> Floats | None:
    """Return the two further ratings of each branch as rows, with 0 for what is no rating, unless there are none."""
    ratings = np.array([second, third], dtype=float)
    given = (ratings > 0) & np.isfinite(ratings)
    return np.where(given, ratings, 0.0) if given.any() else None


class _Faults:
    """Words the faults of one table. A negative bus number marks one that the reader has refused already."""

    def __init__(self, what: str, labels: Sequence[object], table: object) -> None:
        self.what, self.labels, self.table = what, labels, table

    def where(self, wrong: Bools, cause: str, *columns: np.ndarray) -> Iterator[str]:
        for k in np.flatnonzero(wrong).tolist():
            yield f"{self.what} {self.labels[k]}: " + cause.format(*(column[k] for column in columns))

    def values(self, *, finite: str, limits: str) -> Iterator[str]:
        """Check columns that need a finite number, and limits, which may be infinite."""
        for name in finite.split():
            column = getattr(self.table, name)
            yield from self.where(~(np.abs(column) < _LARGEST_VALUE), f"{name} is {{:g}}", column)
        for name in limits.split():
            yield from self.where(np.isnan(getattr(self.table, name)), f"{name} is nan")

    def unknown(self, buses: Ints, network: Network) -> Iterator[str]:
        known = np.isin(buses, [*network.buses.number.tolist(), *network.bus_aliases])
        yield from self.where(~known & (buses >= 0), "bus {} is not in the bus table", buses)


def _bus_faults(network: Network) -> Iterator[str]:
    buses = network.buses
    faults = _Faults("bus", buses.number.tolist(), buses)
    if not 1 / _LARGEST_VALUE < network.base_mva < _LARGEST_VALUE:
        yield f"the base power must be a positive number of MVA, and is {network.base_mva:g}"
    if not len(buses):
        yield "there are no buses"
    numbers, counts = np.unique(buses.number[buses.number >= 0], return_counts=True)
    for number, count in zip(numbers[counts > 1], counts[counts > 1], strict=True):
        yield f"bus {number} is in the bus table {count} times"
    yield from faults.values(finite="pd_mw qd_mvar gs_mw bs_mvar vm_pu va_deg base_kv", limits="vmin_pu vmax_pu")
    crossed = (buses.vmin_pu > buses.vmax_pu) & (buses.vmax_pu > 0)
    yield from faults.where(crossed, "vmin_pu {:g} is above vmax_pu {:g}", buses.vmin_pu, buses.vmax_pu)


def _generator_faults(network: Network) -> Iterator[str]:
    units = network.generators
    faults = _Faults("generator", units.label, units)
    yield from faults.unknown(units.bus, network)
    yield from faults.values(finite="pg_mw qg_mvar vg_pu", limits="pmin_mw pmax_mw qmin_mvar qmax_mvar")


def _branch_faults(network: Network) -> Iterator[str]:
    branches = network.branches
    faults = _Faults("branch", branches.label, branches)
    yield from faults.unknown(branches.from_bus, network)
    yield from faults.unknown(branches.to_bus, network)
    yield from faults.values(finite="r_pu x_pu g_pu b_pu tap shift_deg", limits="rating_mva")
    yield from faults.where(branches.tap < 1 / _LARGEST_VALUE, "the tap ratio {:g} is not positive", branches.tap)
    yield from faults.where(branches.rating_mva < 0, "the rating {:g} MVA is negative", branches.rating_mva)


def _oddities(network: Network) -> Iterator[str]:
    """Describe what is valid, but may not be what the user expects."""
    buses, units, branches, at = network.buses, network.generators, network.branches, network.generator_at
    live = buses.kind != ISOLATED
    holding = units.in_service & np.isin(buses.kind[at], (PV, REFERENCE))
    set_point = np.full(len(buses), np.nan)
    set_point[at[holding]] = units.vg_pu[holding]
    disputed = np.bincount(at[holding & (units.vg_pu != set_point[at])], minlength=len(buses)) > 0
    references = buses.kind == REFERENCE
    for found, note in (
        (~live, f"Isolated buses, left out with their {buses.pd_mw[~live].sum():g} MW of load"),
        (references & (references.sum() > 1), "Several reference buses, each holding its own voltage and angle"),
        (references & np.isnan(set_point), "Reference buses with no unit in service, taken as load buses"),
        (disputed, "Buses whose units disagree on the voltage, where the last unit's set point holds"),
    ):
        if found.any():
            kind = Assumption if found is disputed else str
            yield kind(f"{note}: {listed(buses.number[found].tolist())}.")
    for found, note in (
        ((branches.r_pu == 0) & (branches.x_pu == 0), "Branches with no impedance, taken as bus couplers"),
        (network.from_at == network.to_at, "Branches with both ends at one bus"),
    ):
        if (rows := np.flatnonzero(found & branches.in_service)).size:
            yield f"{note}: {listed([branches.label[k] for k in rows])}."
