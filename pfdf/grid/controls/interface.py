"""What a control is, what it may ask of a flow, and the set of those that act in a study."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.grid.circuit import Circuit
from pfdf.grid.ladders import Ladders
from pfdf.grid.network import Network
from pfdf.grid.newton import Equations, States
from pfdf.grid.plants import Plants
from pfdf.grid.points import Flows, OperatingPoints, Overrides, Schedule

HUNTING_CURE = "The usual causes are a band that is narrower than the effect of one step, and controls that fight."


class Flow(Protocol):
    """The members of `pfdf.grid.batch.BatchFlow` that the controls use."""

    network: Network
    circuit: Circuit
    equations: Equations
    base: States
    reactive_limits: bool

    def settle(self, points: OperatingPoints, settings: Floats) -> Flows: ...
    def islands(self, closed: Bools) -> Ints | None: ...
    def branch_power(self, flows: Flows, rows: Ints | slice, *, to_end: bool = False) -> Complexes: ...
    def unscheduled_mva(self, points: OperatingPoints, flows: Flows, buses: Ints | None = None) -> Complexes: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Solved:
    """The states that a control is to look at. They are those of a block that have not yet come to rest.

    Attributes
    ----------
    places, block_size
        Where they stand in their block, and its size.
    memory
        The control's own. It lasts while the block settles.
    pending_pu
        How far the controls that were asked before this one have yet to move a voltage.
    disturbed
        Whether another control has moved since this one was last asked.
    """

    flow: Flow
    points: OperatingPoints
    flows: Flows
    places: Ints
    block_size: int
    memory: dict[str, Any]
    pending_pu: Floats
    disturbed: Bools


class Move(NamedTuple):
    """A control's next settings, which of them are not at rest, and `Solved.pending_pu` for those asked later."""

    settings: Floats
    unsettled: Bools | bool = False
    pending_pu: Floats | float = 0.0


class Control:
    """All the devices that act by one rule. Each has one setting, and arrays are devices by states.

    A control states what its settings change in the flow, in `overrides`. If it has to see the solution first, `check`
    moves them, and the states that moved are solved again. It is shared by threads, so it keeps nothing of a state.

    Attributes
    ----------
    names, saved
        Each device in words, and the setting that it starts from.
    held_bus, band_pu
        The bus that each looks at, and the lowest and highest voltage that it accepts there: two rows, or NaN.
    in_flow
        True if `check` never moves anything, so that the compiled flow need not stop for it.
    shunt_ranges
        For shunts that the flow itself moves: see `pfdf.grid.reactive.ReactiveLimits`.
    ladders, plants
        Either states what `check` does, for the compiled flow to do it itself.
    beside_plants
        The control of its first devices, if only the last are ``plants``.
    adds_output
        Whether it changes the active power of a generator.
    """

    in_flow: bool = False
    shunt_ranges: Floats | None = None
    ladders: Ladders | None = None
    plants: Plants | None = None
    beside_plants: "Control | None" = None
    adds_output: bool = False

    def __init__(self, names: list[str], saved: Floats, held_bus: Ints, band_pu: Floats | None = None) -> None:
        self.names, self.saved, self.held_bus = names, saved, held_bus
        self.band_pu = np.full((2, len(names)), np.nan) if band_pu is None else band_pu

    def __len__(self) -> int:
        return len(self.names)

    @property
    def has_tables(self) -> bool:
        """Whether the compiled flow can move it."""
        return self.ladders is not None or (self.plants is not None and self.beside_plants is None)

    def on(self, flow: Flow) -> Self:
        """Return the control as it acts on one flow: a copy, if it needs to know something of that flow."""
        return self

    def start(self, schedule: Schedule) -> Floats:
        """Return the settings that each state starts from."""
        return np.repeat(self.saved[:, None], len(schedule), axis=1)

    def overrides(self, schedule: Schedule, settings: Floats) -> Overrides:
        """Return what some settings change in the network."""
        return Overrides.none(len(schedule))

    def check(self, solved: Solved, settings: Floats) -> Move:
        """Look at solved states, and return the next settings. The same settings mean that it is at rest."""
        return Move(settings)

    def found(self, flows: Flows, settings: Floats) -> Floats:
        """Return the settings to report, with those that the flow itself has found."""
        return settings


@dataclass(frozen=True, eq=False)
class Controls:
    """The controls of one study, in the order in which they are asked. Their devices are numbered as they are listed.

    Attributes
    ----------
    rows
        The numbers of each part's devices.
    """

    parts: tuple[Control, ...] = ()
    rows: tuple[Ints, ...] = ()

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def __iter__(self) -> Iterator[tuple[Control, Ints]]:
        return zip(self.parts, self.rows, strict=True)

    def plus(self, part: Control | None, rows: Sequence[int] | Ints | None = None) -> "Controls":
        """Add a control, if it has any devices. They are numbered last, unless their ``rows`` are given."""
        if not part:
            return self
        numbers = len(self) + np.arange(len(part)) if rows is None else np.array(rows, dtype=np.intp)
        return Controls((*self.parts, part), (*self.rows, numbers))

    def on(self, flow: Flow) -> "Controls":
        """Return the controls as they act on one flow."""
        return replace(self, parts=tuple(part.on(flow) for part in self.parts))

    @cached_property
    def names(self) -> list[str]:
        """Each device in words."""
        return self.listed([np.array(part.names) for part in self.parts]).tolist()

    @property
    def saved(self) -> Floats:
        """The setting that each device has in the network."""
        return self.listed([part.saved for part in self.parts])

    @cached_property
    def shunt_ranges(self) -> Floats | None:
        """The ranges of the shunts that the flow itself moves. One control holds them all."""
        return next((part.shunt_ranges for part in self.parts if part.shunt_ranges is not None), None)

    @property
    def compiled(self) -> bool:
        """Whether the compiled flow can bring them all to rest by itself."""
        return all(part.in_flow or part.has_tables for part in self.parts)

    @property
    def adds_output(self) -> bool:
        """Whether any of them changes the active power of a generator."""
        return any(part.adds_output for part in self.parts)

    def start(self, schedule: Schedule) -> Floats:
        """Return the settings that each state starts from."""
        return self.listed([part.start(schedule) for part in self.parts])

    def overrides(self, schedule: Schedule, settings: Floats, *, compiled: bool = False) -> Overrides:
        """Return what some settings change in the network, less what the ``compiled`` flow will move itself."""
        parts = [part.overrides(schedule, settings[rows]) for part, rows in self if not (compiled and part.has_tables)]
        return Overrides.joined(parts, len(schedule))

    def without_plants(self) -> "Controls":
        """Return the controls for a flow that solves the `Control.plants` itself. Those keep their rows, and rest."""
        controls = Controls()
        for part, rows in self:
            if part.plants is None:
                controls = controls.plus(part, rows)
                continue
            first = len(part.beside_plants or ())
            resting = Control(part.names[first:], part.saved[first:], part.held_bus[first:])
            resting.in_flow = True
            controls = controls.plus(part.beside_plants, rows[:first]).plus(resting, rows[first:])
        return controls

    def listed(self, by_part: Sequence[np.ndarray]) -> np.ndarray:
        """Join an array for each part into one with a row for each device."""
        return np.concatenate(by_part)[np.argsort(np.concatenate(self.rows))]
