"""States of a network, as an AC flow takes them and returns them."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pfdf._types import Bools, Complexes, Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Overrides:
    """What the voltage controls have changed in each state. No position is listed twice, and any list may be empty.

    Attributes
    ----------
    branch_rows, branch_admittance
        Branches with a tap changer, and what replaces their `branch_admittances`: 4 by rows by states, in p.u.
    shunt_buses, shunt_admittance
        Positions of buses, and the admittance to earth that is added to the network's own, in p.u.
    set_point_buses, set_point_pu
        Positions of PV buses, and the voltage that each holds in place of its units' own set point.
    """

    branch_rows: Ints
    branch_admittance: Complexes
    shunt_buses: Ints
    shunt_admittance: Complexes
    set_point_buses: Ints
    set_point_pu: Floats

    @classmethod
    def of_set_points(cls, buses: Ints, set_points: Floats) -> "Overrides":
        """Change some set points (buses by states), and nothing else."""
        nothing = np.empty((4, 0, set_points.shape[1]), dtype=complex)
        return cls(
            branch_rows=buses[:0],
            branch_admittance=nothing,
            shunt_buses=buses[:0],
            shunt_admittance=nothing[0],
            set_point_buses=buses,
            set_point_pu=set_points,
        )

    def take(self, states: Ints | slice) -> "Overrides":
        """Return some of the states."""
        return replace(
            self,
            branch_admittance=self.branch_admittance[..., states],
            shunt_admittance=self.shunt_admittance[:, states],
            set_point_pu=self.set_point_pu[:, states],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class OperatingPoints:
    """Many states of one network. The last axis of every array runs over the states.

    Attributes
    ----------
    demand_mva
        The load of each bus, at a voltage of 1 p.u.
    injection_mva
        What each bus receives from sources other than the generator table, such as wind farms.
    generation_mw
        The scheduled output of each generator, after balancing; 0 for a row that is out of service.
    unit_available
        False where a unit has failed. None: as in the network.
    branch_in_service
        None: as in the network.
    overrides
        Taps, shunts and set points that differ by state. None: as in the network.
    """

    demand_mva: Complexes
    injection_mva: Complexes
    generation_mw: Floats
    unit_available: Bools | None = None
    branch_in_service: Bools | None = None
    overrides: Overrides | None = None

    def __len__(self) -> int:
        return self.demand_mva.shape[1]

    def take(self, states: Ints | slice) -> "OperatingPoints":
        """Return some of the states."""
        return _take(self, states)


_Record = TypeVar("_Record", OperatingPoints, "Flows")


@dataclass(frozen=True, eq=False, kw_only=True)
class Flows:
    """Solved states. The last axis of every array runs over the states.

    Attributes
    ----------
    vm, va
        In p.u. and radians, not wrapped. Both are 0 at a de-energised bus, and NaN in a state that is unsolved.
    kind
        How each bus was treated in the end: a PV bus at a reactive limit is ``PQ``.
    closed
        The branches that are in service and energised.
    load_lost_mw
        The load of the de-energised buses, less those that the network itself marks as isolated.
    overrides
        The taps, shunts and set points that go with these voltages. None: as in the network.
    settings
        Controls by states: a tap's position, a shunt's Mvar, a generator's set point. None without controls.
    hunting
        Controls by states: True where a control was stopped before it had settled. None without controls.
    """

    vm: Floats
    va: Floats
    kind: Ints
    closed: Bools
    solved: Bools
    load_lost_mw: Floats
    overrides: Overrides | None = None
    settings: Floats | None = None
    hunting: Bools | None = None

    @cached_property
    def voltage(self) -> Complexes:
        """The complex voltages."""
        voltage = np.empty(self.vm.shape, dtype=complex)
        voltage.real, voltage.imag = self.vm * np.cos(self.va), self.vm * np.sin(self.va)
        return voltage

    @property
    def hunted(self) -> Bools:
        """The states in which some control was stopped before it had settled."""
        return np.zeros_like(self.solved) if self.hunting is None else self.hunting.sum(axis=0) > 0

    def take(self, states: Ints | slice) -> "Flows":
        """Return some of the states."""
        return _take(self, states)


def _take(record: _Record, states: Ints | slice) -> _Record:
    """Index the last axis of every array in a record."""
    parts: dict[str, Any] = {field.name: getattr(record, field.name) for field in fields(record)}
    for name, part in parts.items():
        if part is not None:
            parts[name] = part[..., states] if isinstance(part, np.ndarray) else part.take(states)
    return replace(record, **parts)
