"""A study reduced to arrays: independent inputs, and how their signals move the grid.

Every method works on this form alone. Each input owns a run of scalar *signals*. The *features* are the signals,
followed by some products of two signals from different inputs (a turbine's power curve times its availability).
Loads, injections, and the units' schedules and capacities are linear in the features. Balancing acts on them.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf._words import listed
from pfdf.grid.controls import Controls
from pfdf.grid.network import ISOLATED, Network
from pfdf.grid.outputs import Limit
from pfdf.grid.points import OperatingPoints
from pfdf.operation.dispatch import UNBOUNDED_MW, Dispatch
from pfdf.operation.dispatch import Allocation as Allocation
from pfdf.operation.merit_order import MeritOrder
from pfdf.operation.ratings import Ratings
from pfdf.operation.remedy.settings import Protection, Remedy
from pfdf.operation.stores import Stores
from pfdf.processes.inputs import FiniteInput, Input, timeless_names
from pfdf.processes.storms import Storms


class Group(NamedTuple):
    """The positions of branches and units that fail together."""

    name: str
    branches: Ints
    units: Ints


class Operations(NamedTuple):
    """The steps that one device takes over the series, and the lowest and the highest setting that it has."""

    control: str
    operations: int
    operations_per_year: float
    lowest: float
    highest: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """The inputs of a study and their effect on its network.

    Attributes
    ----------
    name
        The study's file or name, for messages.
    products
        Pairs of signals; each pair adds a feature.
    demand_mva, injection_mva, generation_mw
        The parts that no input moves, by bus, bus and generator.
    demand_map, injection_map, generation_map
        What each feature adds to them, in the same units.
    capacity_mw, capacity_map
        Likewise what each generator can give: Pmax times its processes, or its profile.
    unit_rows, unit_signals, outage_rows, outage_signals
        Generators and branches that can be out, each with a signal that is zero while it is. A row with several
        causes appears once for each.
    plain_outages
        Whether no row appears twice, no outage is planned, and each branch's signal is the only one of a
        `FiniteInput` and moves nothing else.
    merit_order
        If given, it balances the system in place of the ``allocation``.
    remedy
        If given, the operator acts in the states that need it, and every output is that of the state after it.
    stores
        Those that serve the remedy.
    switches
        Whether open points are closed for the buses that outages cut off. If nothing else may move, there is no remedy.
    customers
        By bus, in a study with ``[remedy]``.
    notes
        What the user should know about the inputs: rows skipped, gaps, approximations.
    ac_notes
        Those of the notes that hold for the AC flow alone, where the units' limits do not bind.
    """

    name: str
    network: Network
    inputs: tuple[Input, ...]
    products: Ints
    demand_mva: Complexes
    injection_mva: Complexes
    generation_mw: Floats
    demand_map: sparse.csr_array
    injection_map: sparse.csr_array
    generation_map: sparse.csr_array
    capacity_mw: Floats
    capacity_map: sparse.csr_array
    unit_rows: Ints
    unit_signals: Ints
    outage_rows: Ints
    outage_signals: Ints
    allocation: Allocation
    reactive_limits: bool
    limits: tuple[Limit, ...]
    ratings: Ratings
    merit_order: MeritOrder | None = None
    controls: Controls | None = None
    remedy: Remedy | None = None
    stores: Stores | None = None
    switches: bool = False
    protection: Protection | None = None
    customers: Floats = field(default_factory=lambda: np.empty(0))
    operations: tuple[Operations, ...] = ()
    groups: tuple[Group, ...] = ()
    plain_outages: bool = True
    profiled_units: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    ac_notes: tuple[str, ...] = ()

    @cached_property
    def starts(self) -> Ints:
        """Input ``k`` owns signals ``starts[k]`` up to ``starts[k + 1]``."""
        return np.cumsum([0, *(one.width for one in self.inputs)])

    @cached_property
    def mean(self) -> Floats:
        """The mean of every signal."""
        return np.concatenate([np.empty(0), *(one.mean for one in self.inputs)])

    @cached_property
    def surplus_map(self) -> Floats:
        """The active power that each feature adds to the system, in MW."""
        maps = self.injection_map, self.demand_map, self.generation_map
        injection, demand, generation = (np.bincount(one.indices, one.data.real, one.shape[1]) for one in maps)
        return np.asarray(injection - demand + generation, dtype=float)

    @property
    def series(self) -> FiniteInput | None:
        """The joint input of the measured series, if there is one."""
        return next((one for one in self.inputs if isinstance(one, FiniteInput) and one.cycle_h is not None), None)

    @property
    def series_signals(self) -> Ints:
        """The signals that `series` owns."""
        return np.flatnonzero(np.repeat([one is self.series for one in self.inputs], np.diff(self.starts)))

    @cached_property
    def storms(self) -> Storms | None:
        """The outages whose failure rates follow the series. They are the only inputs that are not independent."""
        laws = {k: one.storm for k, one in enumerate(self.inputs) if isinstance(one, FiniteInput) and one.storm}
        return Storms(list(laws), list(laws.values())) if laws and self.series else None

    @cached_property
    def sharers_fail(self) -> bool:
        """Whether a unit that shares the surplus can be out."""
        signals = self.unit_signals[self.allocation.generator_shares[:, self.unit_rows].any(axis=0)]
        owners = self.starts.searchsorted(signals, side="right") - 1
        return any(_can_be_zero(self.inputs[k], at - self.starts[k]) for k, at in zip(owners, signals, strict=True))

    @property
    def linear_dispatch(self) -> bool:
        """Whether balancing is the allocation's fixed shares, in each of its regimes."""
        return self.merit_order is None and not self.allocation.within_limits and not self.sharers_fail

    @cached_property
    def is_linear(self) -> bool:
        """Whether the inputs act by the linear maps and plain outages alone, on a fixed grid with fixed ratings."""
        fixed_grid = self.controls is None and self.network._zip_shares is None and not self.ratings.rules
        return self.linear_dispatch and self.plain_outages and fixed_grid and not (self.remedy or self.storms)

    @property
    def regulated(self) -> bool:
        """Whether the units and loads answer to the system frequency."""
        return self.allocation.hz_per_mw is not None

    @property
    def balance_mode(self) -> str:
        """The mode of the study's ``[balance]`` table."""
        if self.merit_order is not None:
            return "merit_order"
        if self.regulated:
            return "frequency"
        return "participation" if self.allocation.generator_shares.any() else "slack"

    @property
    def timeless_inputs(self) -> list[str]:
        """The names of the inputs that have no chronology. Any one of them rules out frequencies."""
        return timeless_names(self.inputs)

    @cached_property
    def why_timeless(self) -> str:
        """Which inputs rule out frequencies, in words. Empty if none does."""
        names = self.timeless_inputs
        return f"some inputs have probabilities but no rates or timestamps ({listed(names, 3)})" if names else ""

    def features(self, signals: Floats) -> Floats:
        """Append the products to signals (signals by states)."""
        if not len(self.products):
            return signals
        return np.concatenate([signals, signals[self.products[:, 0]] * signals[self.products[:, 1]]])

    def surplus_mw(self, signals: Floats) -> Floats:
        """Return the inputs' total active power less its mean (Huang et al. 2018, eq. 10)."""
        return self.surplus_map @ self.features(signals) - self.surplus_map @ self.features(self.mean)

    def frequency_deviation_hz(self, signals: Floats) -> Floats:
        """Return the steady frequency deviation of each state (Huang et al. 2018, eq. 2)."""
        return self.dispatch(signals).deviation_hz

    def unit_available(self, signals: Floats) -> Bools | None:
        """Return generators by states: whether each is in service and not out. None if none can be out."""
        return _statuses(self.network.generators.in_service, self.unit_rows, signals[self.unit_signals])

    def branch_in_service(self, signals: Floats) -> Bools | None:
        """Return branches by states: whether each is in service and not out. None if none can be out."""
        return _statuses(self.network.branches.in_service, self.outage_rows, signals[self.outage_signals])

    def rating_factor(self, signals: Floats, branches: Ints | None = None) -> Floats | None:
        """Return the factor on the fixed rating of every branch, or of some, by states. None if it is always 1."""
        return self.ratings.factor(signals, branches)

    def dispatch(self, signals: Floats, features: Floats | None = None) -> Dispatch:
        """Balance each column of signals. A caller that has their features may pass them."""
        features, allocation = self.features(signals) if features is None else features, self.allocation
        if self.merit_order is not None:
            drawn_mw = _affine(*self._drawn_by_class, features)
            return self.merit_order.dispatch(_affine(self.capacity_mw, self.capacity_map, features), drawn_mw)
        schedule = _affine(self.generation_mw, self.generation_map, features)
        surplus = self.surplus_map @ features - self.surplus_map @ self.features(self.mean)
        if not allocation.within_limits:
            return allocation.share(schedule, surplus, self.unit_available(signals) if self.sharers_fail else None)
        at = allocation.sharing
        most = np.maximum(_affine(self.capacity_mw[at], self.capacity_map[at], features), 0)
        least = np.minimum(np.maximum(self.network.generators.pmin_mw[at, None], -UNBOUNDED_MW), most)
        if (available := self.unit_available(signals)) is not None:
            least *= available[at]
        return allocation.share_within(schedule, surplus, least, most)

    def operating_points(self, signals: Floats, dispatch: Dispatch | None = None) -> OperatingPoints:
        """Return the balanced state of the grid for each column of signals, given their `dispatch` or not."""
        features = self.features(signals)
        dispatch = dispatch or self.dispatch(signals, features)
        demand = _affine(self.demand_mva, self.demand_map, features)
        injection = _affine(self.injection_mva, self.injection_map, features)
        if dispatch.load_response_mw is not None:
            demand += np.outer(self.allocation.load_pattern, dispatch.load_response_mw)
        if dispatch.kept is not None and self.merit_order is not None:
            demand *= dispatch.kept[self.merit_order.demand_class]
            injection *= dispatch.kept[self.merit_order.injection_class]
        return OperatingPoints(
            demand_mva=demand,
            injection_mva=injection,
            generation_mw=dispatch.generation_mw,
            unit_available=self.unit_available(signals),
            branch_in_service=self.branch_in_service(signals),
            signals=None if self.controls is None else signals,
        )

    @cached_property
    def _drawn_by_class(self) -> tuple[Floats, sparse.csr_array]:
        """The active power that the merit order's three classes draw at live buses: a constant and a map."""
        assert self.merit_order is not None
        live, classes = self.network.buses.kind != ISOLATED, np.arange(3)[:, None]
        takes = 1.0 * (live & (self.merit_order.demand_class == classes))
        gives = 1.0 * (live & (self.merit_order.injection_class == classes))
        moving = (takes @ self.demand_map - gives @ self.injection_map).real
        return (takes @ self.demand_mva - gives @ self.injection_mva).real, sparse.csr_array(moving)


def _affine(constant: np.ndarray, matrix: sparse.csr_array, features: Floats) -> np.ndarray:
    values = np.asarray(matrix @ features, dtype=np.result_type(constant, matrix.dtype))
    values += constant[:, None]
    return values


def _can_be_zero(one: Input, signal: int) -> bool:
    """Tell whether a unit's signal is zero with some probability. Of the marginals, only a list has ``values``."""
    if isinstance(one, FiniteInput):
        return not one.values[:, signal].all()
    return not np.all(getattr(one.marginals[one.channels[signal][0]], "values", 1.0))


def _statuses(in_service: Bools, rows: Ints, signals: Floats) -> Bools | None:
    if not len(rows):
        return None
    statuses, (entry, state) = in_service[:, None].repeat(signals.shape[1], axis=1), (signals == 0).nonzero()
    statuses[rows[entry], state] = False
    return statuses
