"""All that pfdf knows of one kind of output."""

from typing import Literal, NamedTuple

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.compiled import Reading, Readings
from pfdf.grid.network import Network
from pfdf.grid.outputs import Side
from pfdf.operation.model import Model
from pfdf.operation.outputs.elements import ElementTable
from pfdf.operation.states import States

SYSTEM = -1
"""The position of an output of the whole system."""


class Formula(NamedTuple):
    """An output in a form that the convolution can expand.

    ``"real_power"`` is the real part of ``scale`` times the MVA at a branch's from end. ``"greater_end"`` is the
    greater of the two ends' MVA, each times its ``scale`` (outputs by ends), and over its voltage where
    ``in_current``.
    """

    form: Literal["magnitude", "angle", "real_power", "apparent", "greater_end", "unit_output", "frequency", "zero"]
    scale: complex | Floats = 1.0
    in_current: bool | Bools = False


class OutputKind:
    """A kind needs the first four attributes and `values`. Each other method has a default that is slower, not wrong.

    The argument ``at`` holds positions in the table of the ``elements``, or `SYSTEM`.

    Attributes
    ----------
    name, unit, quantity
        As in ``vm:3``, ``p.u.`` and "voltage".
    elements
        The buses, branches or generators. None if the kind belongs to the system alone.
    of_system
        The words for ``NAME:system``. Empty if there is no such output.
    standard
        Whether every study has these outputs by default.
    balance_mode
        The one mode in which they exist, if any. A study in that mode has them by default.
    of_remedy
        Whether they exist in a study with a remedy, which then has them by default. In the ``balance_mode`` without a
        remedy, only the system's does.
    why_absent
        Why an element may lack this output.
    resolution
        Values closer than this are the same to the AC flow. None for a power, where it goes with the MVA base.
    rests_at_zero
        Whether it is 0 in most states, so that a small sample cannot tell how far it moves.
    """

    name: str
    unit: str
    quantity: str
    elements: ElementTable | None = None
    of_system = ""
    standard = False
    balance_mode = ""
    of_remedy = False
    why_absent = ""
    resolution: float | None = None
    rests_at_zero = False

    def positions(self, network: Network) -> Ints:
        """Return the elements that have this output."""
        return np.empty(0, dtype=np.intp) if self.elements is None else self.elements.usable(network)

    def wanted(self, model: Model) -> bool:
        """Tell whether a study has these outputs by default. Of a kind with a total, it has only that."""
        return self.standard or self.balance_mode == model.balance_mode or (self.of_remedy and bool(model.remedy))

    def values(self, states: States, at: Ints) -> Floats:
        """Return the outputs by states. This is their definition, and serves on either flow."""
        raise NotImplementedError

    def readings(self, model: Model, at: Ints) -> Readings | None:
        """Return what the compiled flow is to read for each output, and then anything more that `completed` needs.

        None if it cannot. It then hands over every voltage for `values`, which takes longer.
        """
        return None

    def completed(self, read: Floats, more: Floats, states: States, at: Ints) -> Floats:
        """Turn the `readings` into the outputs, without the flows of the ``states``."""
        return read

    def formula(self, model: Model, at: Ints) -> Formula | None:
        """Return the outputs for the convolution. None if there is no formula, so that they are sampled."""
        return None

    @property
    def is_power(self) -> bool:
        """Whether an excess over a limit, times its hours, is an energy."""
        return self.unit in ("MW", "MVA")

    def violation(self, element: str, side: Side, level: float, limit: str) -> str:
        """Say what it means that a limit is violated. ``limit`` is its side and level in words."""
        return f"the {self.quantity} {self.elements.preposition if self.elements else 'of the'} {element} is {limit}"

    def any_violation(self, side: str) -> str:
        """Name the set of this kind's limits on one side, or on either."""
        subject = f"Any {self.quantity}" if self.elements else f"The {self.quantity}"
        return subject + {"below": " too low", "above": " too high"}.get(side, "")


class BalanceKind(OutputKind):
    """A kind whose `values` need no voltages, so that the compiled flow has nothing to read."""

    def readings(self, model: Model, at: Ints) -> Readings:
        return readings_of(Reading.MAGNITUDE, np.zeros_like(at), 0.0)

    def completed(self, read: Floats, more: Floats, states: States, at: Ints) -> Floats:
        return self.values(states, at)


def with_total(each: Floats, at: Ints) -> Floats:
    """Return some rows of a table of elements by states, and their sum for `SYSTEM`."""
    values = each[at]
    values[at == SYSTEM] = each.sum(axis=0)
    return values


def readings_of(reading: Reading | Ints, at: Ints, scale: float | Floats) -> Readings:
    """Return a reading of each element. ``scale`` is one number, or elements by ends."""
    return Readings(np.full(len(at), reading), at, np.full((len(at), 2), scale))


def joined(parts: list[Readings]) -> Readings:
    """Return some lists of readings as one."""
    return Readings(*(np.concatenate([getattr(one, name) for one in parts]) for name in ("kind", "element", "scale")))
