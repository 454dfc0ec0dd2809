"""Injections that follow their bus's voltage along a curve, such as an inverter's Q(U)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pfdf._types import Bools, Complexes, Floats, Ints

# A voltage has left a piece once it is this far past a knot; round-off must not do that.
_MARGIN_PU = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class Curves:
    """Straight lines between knots. Piece ``j`` of a curve lies between its knots ``j - 1`` and ``j``.

    Attributes
    ----------
    bus, unit
        The position of each curve's bus, and of the generator whose output it adds to.
    reactive
        Whether it gives Q, or P.
    admittance_ends
        Whether the power goes with the square of the voltage beyond the first and the last knot. If not, it is level.
    vm, power
        Curves by knots by states, in p.u. The voltages never fall, and knots of one voltage have one power.
    """

    bus: Ints
    unit: Ints
    reactive: Bools
    admittance_ends: Bools
    vm: Floats
    power: Floats

    def __len__(self) -> int:
        return len(self.bus)

    @classmethod
    def of(
        cls, bus: Ints, unit: Ints, vm: Floats, power: Floats, *, reactive: bool, admittance_ends: bool = False
    ) -> "Curves":
        """Return curves of one sort. ``vm`` may leave out the axes along which it does not change."""
        return cls(
            bus=bus,
            unit=unit,
            reactive=np.full(len(bus), reactive),
            admittance_ends=np.full(len(bus), admittance_ends),
            vm=np.broadcast_to(vm, power.shape),
            power=power,
        )

    @classmethod
    def level(cls, bus: Ints, unit: Ints, power: Floats, *, reactive: bool) -> "Curves":
        """Return injections (curves by states) that do not depend on the voltage."""
        return cls.of(bus, unit, np.ones(1), power[:, None], reactive=reactive)

    @classmethod
    def joined(cls, parts: Sequence["Curves"]) -> "Curves | None":
        """Return the curves of all parts, or None if there are none. Those with few knots repeat their last."""
        parts = [part for part in parts if len(part)]
        if len(parts) < 2:
            return parts[0] if parts else None
        knots = np.arange(max(part.vm.shape[1] for part in parts))
        return cls(
            bus=np.concatenate([part.bus for part in parts]),
            unit=np.concatenate([part.unit for part in parts]),
            reactive=np.concatenate([part.reactive for part in parts]),
            admittance_ends=np.concatenate([part.admittance_ends for part in parts]),
            vm=np.concatenate([part.vm.take(knots, axis=1, mode="clip") for part in parts]),
            power=np.concatenate([part.power.take(knots, axis=1, mode="clip") for part in parts]),
        )

    def take(self, states: Ints | slice) -> "Curves":
        """Return some of the states."""
        return replace(self, vm=self.vm[..., states], power=self.power[..., states])

    def piece_at(self, vm: Floats) -> Ints:
        """Return the piece of each curve in each state, from the voltages of all buses."""
        return (self.vm < vm[self.bus, None]).sum(axis=1)

    def polynomials(self, piece: Ints) -> Complexes:
        """Return some pieces as the power ``a + b V + c V²``: 3 by curves by states."""
        (left, right), (first, second) = self._ends(self.vm, piece), self._ends(self.power, piece)
        inside = right > left
        slope = np.divide(second - first, right - left, out=np.zeros(piece.shape), where=inside)
        squared = self.admittance_ends[:, None] & ~inside
        square = np.divide(first, left**2, out=np.zeros(piece.shape), where=squared)
        parts = np.array([(first - slope * left) * ~squared, slope, square])
        return parts * np.where(self.reactive, 1j, 1)[:, None]

    def power_at(self, vm: Floats) -> Complexes:
        """Return what each curve gives in each state, from the voltages of all buses."""
        constant, linear, square = self.polynomials(self.piece_at(vm))
        return constant + (linear + square * vm[self.bus]) * vm[self.bus]

    def overshoot(self, piece: Ints, vm: Floats) -> Floats:
        """Return how far each voltage is above the end of its piece, or minus how far below. 0 at a dead bus."""
        (left, right), own = self._ends(self.vm, piece), vm[self.bus]
        above = np.where(piece < self.vm.shape[1], own - right - _MARGIN_PU, 0.0)
        below = np.where(piece > 0, left - own - _MARGIN_PU, 0.0)
        return np.where(own > 0, above.clip(0) - below.clip(0), 0.0)

    def next_piece(self, piece: Ints, way: Floats) -> Ints:
        """Pass one knot upward where ``way`` is positive, and downward where it is negative."""
        left, right = self._ends(self.vm, piece)
        up, down = (self.vm <= right[:, None]).sum(axis=1), (self.vm < left[:, None]).sum(axis=1)
        return np.where(way > 0, up, np.where(way < 0, down, piece))

    @staticmethod
    def _ends(by_knot: Floats, piece: Ints) -> Floats:
        """Return a value at the two knots of each piece. An outer piece has its one knot twice."""
        knots = np.stack([piece - 1, piece], axis=1).clip(0, by_knot.shape[1] - 1)
        return np.take_along_axis(by_knot, knots, axis=1).swapaxes(0, 1)


def added_up(values: Complexes, at: Ints, size: int) -> Complexes:
    """Add the rows of ``values`` to the rows ``at`` of a new table of zeros."""
    total = np.zeros((size, *values.shape[1:]), dtype=complex)
    np.add.at(total, at, values)
    return total
