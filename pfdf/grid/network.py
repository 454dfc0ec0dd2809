"""A power network as tables of named columns, under the user's own numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.equipment import (
    Compensator,
    Cost,
    Elements,
    Inverter,
    PhaseShifter,
    Profile,
    RemoteControl,
    SwitchedShunt,
    TapChanger,
    ZipShares,
)

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
# What a branch has at one end: nothing, a switch that can isolate it, or a breaker or fuse that clears a fault too.
NO_SWITCH, SWITCH, BREAKER = 0, 1, 2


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

    Each column of its tables has one entry for each element, in the file's order. Read them, but do not write to them:
    change a network in its file, or through a study.

    Attributes
    ----------
    buses
        ``number``, ``name``, ``kind`` (1 PQ, 2 PV, 3 reference, 4 isolated), ``pd_mw``, ``qd_mvar``, ``gs_mw``,
        ``bs_mvar``, ``vm_pu``, ``va_deg``, ``base_kv``, ``vmin_pu`` and ``vmax_pu``.
    generators
        ``label``, ``name``, ``bus``, ``in_service``, ``pg_mw``, ``qg_mvar``, ``pmin_mw``, ``pmax_mw``, ``qmin_mvar``,
        ``qmax_mvar`` and ``vg_pu``.
    branches
        ``label``, ``name``, ``from_bus``, ``to_bus``, ``in_service``, ``r_pu``, ``x_pu``, ``g_pu``, ``b_pu``, ``tap``,
        ``shift_deg`` and ``rating_mva``.
    bus_position, generator_position, branch_position
        The position of each bus number, and of each label.
    generator_at, from_at, to_at
        The positions of the elements' buses: ``flow.vm_pu[network.from_at]`` is the voltage at every from end.
    base_mva
        The base of all figures in p.u.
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
    # Each bus's "area" and "zone", where the file gives them: the name, or else the number, or else "".
    _regions: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # By the generator's position. A unit with no cost in the file has no entry.
    _costs: Mapping[int, Cost] = field(default_factory=dict)
    # Only where the file indexes its loads and units. Read `_elements`.
    _listed_elements: Elements | None = None
    # By the generator's position: False if the file fixes its output, and True if its profile is only one dispatch.
    _dispatchable: Mapping[int, bool] = field(default_factory=dict)
    _must_run: tuple[int, ...] = ()
    # The generators that keep a power factor, and the Mvar that each gives for one MW.
    _mvar_per_mw: Mapping[int, float] = field(default_factory=dict)
    # By table and quantity, such as ("load", "p_mw"). They all have the same times. Beside those that a study can
    # give, there are "pmax_mw" and "in_service" of "generator", "rating_share", "shift_deg" and "in_service" of
    # "branch", and the set point "vm_pu" of "bus".
    _profiles: Mapping[tuple[str, str], Profile] = field(default_factory=dict)
    # Whether the file's ratings are currents.
    _rated_in_current: bool = False
    # The positions of the branches that such a file rates in MVA all the same.
    _rated_in_power: tuple[int, ...] = ()
    # The voltages at which `rating_mva` is the rated current, where they are not the buses' own. Read `_rated_ka`.
    _rated_kv: Floats | None = None
    # Each branch's second and third rating in MVA (RATE_B and RATE_C), as two rows. 0 means that none is given.
    _emergency_mva: Floats | None = None
    # By the branch's position: what `gs_mw + j bs_mvar` of its two buses gain when it is put in service.
    _shunts_on_closing: Mapping[int, tuple[complex, complex]] = field(default_factory=dict)
    # Each bus's x and y, or NaN. Read `coordinates_of`.
    _coordinates: Floats | None = None
    # `NO_SWITCH`, `SWITCH` or `BREAKER` at the from and the to end of each branch, as two rows.
    _switchgear: Ints | None = None
    # The open switches between two buses that have no impedance, and so are no branch: label, name and bus numbers.
    _open_couplers: tuple[tuple[str, str, int, int], ...] = ()
    # The branches out of service that a study's remedy may close. They keep their ratings.
    _open_points: tuple[int, ...] = ()
    _zip_shares: ZipShares | None = None
    _tap_changers: tuple[TapChanger, ...] = ()
    _switched_shunts: tuple[SwitchedShunt, ...] = ()
    _remote_controls: tuple[RemoteControl, ...] = ()
    _inverters: tuple[Inverter, ...] = ()
    _phase_shifters: tuple[PhaseShifter, ...] = ()
    _compensators: tuple[Compensator, ...] = ()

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

    @cached_property
    def _elements(self) -> Elements:
        """The loads and units. Unless the file indexes them, a load goes by its bus's number, a unit by its row."""
        return self._listed_elements or _elements_by_number(self)

    @cached_property
    def _rated_ka(self) -> Floats:
        """The current that `rating_mva` allows at the from and the to end of each branch, as two rows.

        0 means no limit: the branch has no rating, the end is a transformer's star point, or it has no base voltage.
        """
        kv = self.buses.base_kv[np.array([self.from_at, self.to_at])] if self._rated_kv is None else self._rated_kv
        return np.divide(self.branches.rating_mva, np.sqrt(3) * kv, out=np.zeros(kv.shape), where=kv > 0)

    def _within_reactive_limits(self) -> "Network":
        """Return the network with each unit of fixed Q brought within its limits, for a flow that enforces them."""
        elements = self._listed_elements
        if elements is None:
            return self
        units = elements.generator >= 0
        at, qg_mvar = elements.generator[units], self.generators.qg_mvar.copy()
        qg_mvar[at] = np.clip(qg_mvar[at], elements.qmin_mvar[units], elements.qmax_mvar[units])
        if np.array_equal(qg_mvar, self.generators.qg_mvar):
            return self
        return replace(self, generators=replace(self.generators, qg_mvar=qg_mvar))

    def _positions(self, numbers: Ints) -> Ints:
        return np.array([self.bus_position[number] for number in numbers.tolist()], dtype=np.intp)


def _elements_by_number(network: Network) -> Elements:
    buses, units = network.buses, network.generators
    size = len(buses) + len(units)
    return Elements(
        table=("load",) * len(buses) + ("gen",) * len(units),
        index=(*buses.number.tolist(), *(int(label) if label.isdecimal() else label for label in units.label)),
        name=buses.name + units.name,
        bus=np.concatenate([np.arange(len(buses)), network.generator_at]),
        generator=np.concatenate([np.full(len(buses), -1), np.arange(len(units))]),
        p_mw=np.concatenate([buses.pd_mw, units.pg_mw]),
        q_mvar=np.concatenate([buses.qd_mvar, units.qg_mvar]),
        scaling=np.ones(size),
        sign=np.repeat([-1.0, 1.0], [len(buses), len(units)]),
        in_service=np.concatenate([np.ones(len(buses), dtype=bool), units.in_service]),
        qmin_mvar=np.full(size, -np.inf),
        qmax_mvar=np.full(size, np.inf),
    )
