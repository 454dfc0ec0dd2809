"""All that the years of one run have in common."""

import threading
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from pfdf._types import Bools, Ints
from pfdf.cascading.heating import HeatEquation
from pfdf.cascading.merit import IslandDispatch
from pfdf.cascading.units import Units
from pfdf.cascading.wind import WindLaw
from pfdf.grid.dc import DcGrid
from pfdf.grid.network import ISOLATED
from pfdf.operation.model import Model
from pfdf.processes.inputs import FiniteInput
from pfdf.sampling.histories import Histories
from pfdf.study.weather import CascadeSettings

# More bands show the loss against the load in finer steps, each with fewer hours behind it.
_BANDS_UP_TO_MEAN_LOAD = 25


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """A study with a run's switches. What is derived from them is made again in each process, not sent to it.

    Attributes
    ----------
    load_factor
        The run's load level over the study's.
    wind
        The law from which the wind is drawn, if its switch is on.
    """

    model: Model
    settings: CascadeSettings
    load_factor: float
    wind: WindLaw | None
    seed: int

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def abandoned(self) -> threading.Event:
        """Set when the run is cut short, so that the years under way in this process stop."""
        return threading.Event()

    @cached_property
    def grid(self) -> DcGrid:
        return DcGrid(self.model.network)

    @cached_property
    def heat(self) -> HeatEquation:
        return HeatEquation(self.settings.heat, self.model.network.branches.rating_mva)

    @cached_property
    def intact_islands(self) -> Ints:
        return self.grid.islands(self.grid.closed)

    @cached_property
    def units(self) -> Units:
        return Units(self.model.network, self.intact_islands)

    @cached_property
    def self_scheduled(self) -> Ints:
        """The units that follow a schedule of their own. They count as infeed, to be curtailed with the farms."""
        order = self.model.merit_order
        return np.array(self.model.profiled_units if order is None else [*order.scheduled, *order.fixed], dtype=np.intp)

    @cached_property
    def merit(self) -> IslandDispatch | None:
        model = self.model
        return None if model.merit_order is None else IslandDispatch(model.merit_order, model.network.generator_at)

    @cached_property
    def present(self) -> Bools:
        """The buses that the file does not mark as isolated."""
        return self.model.network.buses.kind != ISOLATED

    @cached_property
    def isolated_buses(self) -> int:
        return int(np.count_nonzero(~self.present))

    @cached_property
    def load_band_mw(self) -> float:
        """The width of the bands of total load: 1, 2 or 5 times a power of ten."""
        mean_mw = np.abs(self.model.operating_points(self.model.mean[:, None]).demand_mva.real).sum()
        widest = (self.load_factor * mean_mw or 1.0) / _BANDS_UP_TO_MEAN_LOAD
        widths = np.array([0.5, 1, 2, 5]) * 10 ** np.floor(np.log10(widest))
        return float(widths[widths <= widest][-1])

    @cached_property
    def failing(self) -> dict[str, list[int]]:
        """The inputs that are random outages of units, and of branches: 1 is in service, and 0 is out."""
        model = self.model
        elsewhere = {*model.demand_map.indices.tolist(), *model.injection_map.indices.tolist()}
        units, branches = set(model.unit_signals.tolist()) - elsewhere, set(model.outage_signals.tolist())
        switches = [
            (k, model.starts[k])
            for k, one in enumerate(model.inputs)
            if isinstance(one, FiniteInput) and one.cycle_h is None and np.isin(one.values, (0, 1)).all()
        ]
        return {
            "units": [k for k, signal in switches if signal in units],
            "branches": [k for k, signal in switches if signal in branches],
        }

    @cached_property
    def held(self) -> frozenset[int]:
        """The outages that are switched off. A group of units and branches fails if either kind is switched on."""
        on = {k for kind in self.settings.outages for k in self.failing[kind]}
        return frozenset(k for inputs in self.failing.values() for k in inputs) - on

    @cached_property
    def histories(self) -> Histories:
        """The source of each year's history. An outage that is switched off has the signal 1."""
        return Histories(self.model, self.held, np.ones(len(self.model.mean)))
