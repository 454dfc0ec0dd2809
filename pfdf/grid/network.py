"""A power network as tables of named columns, under the user's own numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pfdf._types import Bools, Floats, Ints

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Buses:
    """One entry per bus, in the file's order. ``vm_pu`` and ``va_deg`` start the AC flow."""

    number: Ints
    kind: Ints
    pd_mw: Floats
    qd_mvar: Floats
    gs_mw: Floats
    bs_mvar: Floats
    vm_pu: Floats
    va_deg: Floats
    base_kv: Floats
    vmin_pu: Floats
    vmax_pu: Floats
    name: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.number)


@dataclass(frozen=True, eq=False, kw_only=True)
class Generators:
    """One entry per unit. ``label`` is its row from 1 in a MATPOWER file, or like ``gen.3`` from pandapower."""

    label: tuple[str, ...]
    bus: Ints
    pg_mw: Floats
    qg_mvar: Floats
    pmin_mw: Floats
    pmax_mw: Floats
    qmin_mvar: Floats
    qmax_mvar: Floats
    vg_pu: Floats
    in_service: Bools
    name: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.label)


@dataclass(frozen=True, eq=False, kw_only=True)
class Branches:
    """One pi model per branch, with an ideal transformer at the from end.

    ``label`` is its row from 1 in a MATPOWER file, or like ``line.3`` from pandapower. ``g_pu`` and ``b_pu`` are
    the total shunt admittance, half at each end. ``tap`` is 1 for a line. A rating of 0 means no limit.
    """

    label: tuple[str, ...]
    from_bus: Ints
    to_bus: Ints
    r_pu: Floats
    x_pu: Floats
    g_pu: Floats
    b_pu: Floats
    tap: Floats
    shift_deg: Floats
    rating_mva: Floats
    in_service: Bools
    name: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.label)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Network:
    """A balanced AC network, as `read_network` returns it.

    Attributes
    ----------
    source
        The file or object that it came from, for messages.
    bus_aliases
        Buses that are fused with another, as by a closed switch: the user's number, and the number kept.
    notes
        What the reader changed or left unused.
    """

    source: str
    base_mva: float
    buses: Buses
    generators: Generators
    branches: Branches
    bus_aliases: Mapping[int, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        sizes = f"{len(self.buses)} buses, {len(self.branches)} branches, {len(self.generators)} generators"
        return f"<Network {self.source}: {sizes}>"

    @cached_property
    def bus_position(self) -> dict[int, int]:
        """The position in `buses` of each bus number, aliases included."""
        position = {number: k for k, number in enumerate(self.buses.number.tolist())}
        return position | {alias: position[kept] for alias, kept in self.bus_aliases.items()}

    @cached_property
    def generator_position(self) -> dict[str, int]:
        """The position in `generators` of each label."""
        return {label: k for k, label in enumerate(self.generators.label)}

    @cached_property
    def branch_position(self) -> dict[str, int]:
        """The position in `branches` of each label."""
        return {label: k for k, label in enumerate(self.branches.label)}

    @cached_property
    def generator_at(self) -> Ints:
        """The position of each generator's bus."""
        return self._positions(self.generators.bus)

    @cached_property
    def from_at(self) -> Ints:
        """The position of each branch's from bus."""
        return self._positions(self.branches.from_bus)

    @cached_property
    def to_at(self) -> Ints:
        """The position of each branch's to bus."""
        return self._positions(self.branches.to_bus)

    def _positions(self, numbers: Ints) -> Ints:
        return np.array([self.bus_position[number] for number in numbers.tolist()], dtype=np.intp)
