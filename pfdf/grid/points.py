"""States of a network, as an AC flow takes them and returns them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.grid.curves import Curves, added_up

# 1 where a bus's units stand at Qmax, -1 at Qmin, and beyond for its shunts: see `pfdf.grid.reactive`.
Sides = NDArray[np.int8]


@dataclass(frozen=True, eq=False, kw_only=True)
class Overrides:
    """What the controls have changed in each state. No position is listed twice, and any list may be empty.

    Attributes
    ----------
    branch_rows, branch_admittance
        Branches with a tap changer, and what replaces their `branch_admittances`: 4 by rows by states, in p.u.
    shunt_buses, shunt_admittance
        Positions of buses, and the admittance to earth that is added to the network's own, in p.u.
    set_point_buses, set_point_pu
        Positions of PV and reference buses, and the voltage that each holds in place of its units' own set point.
        With NaN, a PV bus's units hold no voltage, and give no reactive power but that of their ``curves``.
    curves
        Power that generators give beyond their schedule.
    """

    branch_rows: Ints
    branch_admittance: Complexes
    shunt_buses: Ints
    shunt_admittance: Complexes
    set_point_buses: Ints
    set_point_pu: Floats
    curves: Curves | None = None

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

    @classmethod
    def none(cls, count: int) -> "Overrides":
        """Change nothing in so many states."""
        return cls.of_set_points(np.empty(0, dtype=np.intp), np.empty((0, count)))

    @classmethod
    def joined(cls, parts: Sequence["Overrides"], count: int) -> "Overrides":
        """Make all the changes of some parts. Shunts and curves add up; no two may set one branch or one voltage."""
        if len(parts) < 2:
            return parts[0] if parts else cls.none(count)
        buses, place = np.unique(np.concatenate([part.shunt_buses for part in parts]), return_inverse=True)
        return cls(
            branch_rows=np.concatenate([part.branch_rows for part in parts]),
            branch_admittance=np.concatenate([part.branch_admittance for part in parts], axis=1),
            shunt_buses=buses,
            shunt_admittance=added_up(np.concatenate([part.shunt_admittance for part in parts]), place, len(buses)),
            set_point_buses=np.concatenate([part.set_point_buses for part in parts]),
            set_point_pu=np.concatenate([part.set_point_pu for part in parts]),
            curves=Curves.joined([part.curves for part in parts if part.curves is not None]),
        )

    def take(self, states: Ints | slice) -> "Overrides":
        """Return some of the states."""
        return replace(
            self,
            branch_admittance=self.branch_admittance[..., states],
            shunt_admittance=self.shunt_admittance[:, states],
            set_point_pu=self.set_point_pu[:, states],
            curves=None if self.curves is None else self.curves.take(states),
        )


@dataclass(frozen=True, eq=False)
class Start:
    """The voltages and the sides from which some states are to be solved: buses by states."""

    vm: Floats
    va: Floats
    side: Sides

    def take(self, states: Ints | slice) -> "Start":
        """Return some of the states."""
        return _take(self, states)

    def put(self, states: Ints, part: "Start") -> None:
        """Overwrite some of the states."""
        self.vm[:, states], self.va[:, states], self.side[:, states] = part.vm, part.va, part.side


class Schedule(Protocol):
    """What a control may know of some states before they are solved. `OperatingPoints` is one."""

    @property
    def generation_mw(self) -> Floats: ...
    @property
    def unit_available(self) -> Bools | None: ...
    @property
    def signals(self) -> Floats | None: ...
    def __len__(self) -> int: ...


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
    signals
        The values of the study's inputs, for the controls that read them.
    start
        None: from the flow's base case.
    """

    demand_mva: Complexes
    injection_mva: Complexes
    generation_mw: Floats
    unit_available: Bools | None = None
    branch_in_service: Bools | None = None
    overrides: Overrides | None = None
    signals: Floats | None = None
    start: Start | None = None

    def __len__(self) -> int:
        return self.demand_mva.shape[1]

    def take(self, states: Ints | slice) -> "OperatingPoints":
        """Return some of the states."""
        return _take(self, states)


_Record = TypeVar("_Record", OperatingPoints, Start, "Flows")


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
    side, susceptance
        Each bus's `Sides`, and how far the flow itself has moved its shunts, in p.u. None where the flow has no
        controls, or no such shunts.
    settings
        Devices by states: a tap's position, a shunt's Mvar, a generator's set point. None without controls.
    hunting
        Devices by states: True where a control was stopped before it had settled. None without controls.
    """

    vm: Floats
    va: Floats
    kind: Ints
    closed: Bools
    solved: Bools
    load_lost_mw: Floats
    overrides: Overrides | None = None
    side: Sides | None = None
    susceptance: Floats | None = None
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

    def put(self, states: Ints, part: "Flows") -> None:
        """Overwrite some of the states, in all but the ``overrides``."""
        vars(self).pop("voltage", None)
        for field in fields(self):
            if isinstance(own := getattr(self, field.name), np.ndarray):
                own[..., states] = getattr(part, field.name)

    def as_start(self) -> Start:
        """Return solved states as a start. A de-energised bus gets 1 p.u."""
        side = np.zeros(self.vm.shape, dtype=np.int8) if self.side is None else self.side
        return Start(np.where(self.vm > 0, self.vm, 1.0), self.va, side)


def _take(record: _Record, states: Ints | slice) -> _Record:
    """Index the last axis of every array in a record."""
    parts: dict[str, Any] = {field.name: getattr(record, field.name) for field in fields(record)}
    for name, part in parts.items():
        if part is not None:
            parts[name] = part[..., states] if isinstance(part, np.ndarray) else part.take(states)
    return replace(record, **parts)
