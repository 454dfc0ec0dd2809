"""What a network's file says beyond one power flow: costs, single elements, profiles and controls.

Buses, generators and branches are given by their positions in the network's tables.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from pfdf._types import Bools, Complexes, Floats, Ints

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Cost:
    """A unit's cost per hour, as a function of its output in MW: a polynomial, or else straight lines.

    Attributes
    ----------
    coefficients
        Of the polynomial, the constant first: ``c0 + c1 P + c2 P² + ...``.
    points
        Pairs of MW and cost per hour, with rising MW. The first and the last line go on beyond them.
    """

    coefficients: tuple[float, ...] = ()
    points: tuple[tuple[float, float], ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Elements:
    """The single loads and units that a profile can replace, one entry each.

    While in service, an element injects ``sign * scaling * (p_mw + j q_mvar)``. That is already part of its bus's
    demand or, if it has a ``generator``, it is that generator's output.

    Attributes
    ----------
    table, index
        What a profile calls it: ``load``, ``sgen``, ``storage`` or ``gen``, and the column's name.
    generator
        Its position among the generators, or -1 for a load.
    sign
        -1 where a positive value is drawn, as by a load or by charging storage, and 1 where it is given.
    qmin_mvar, qmax_mvar
        What bounds the reactive power that a unit of fixed Q injects, when reactive limits are on.
    """

    table: tuple[str, ...]
    index: tuple[int | str, ...]
    name: tuple[str, ...]
    bus: Ints
    generator: Ints
    p_mw: Floats
    q_mvar: Floats
    scaling: Floats
    sign: Floats
    in_service: Bools
    qmin_mvar: Floats
    qmax_mvar: Floats

    def __len__(self) -> int:
        return len(self.table)


@dataclass(frozen=True, eq=False, kw_only=True)
class Profile:
    """One quantity of some `Elements` of one table: ``values`` has a row for each time and a column for each element.

    ``times`` are seconds since 1970 if ``dated``, and else the numbers of the steps. ``hours`` is the length of each
    row, where the times do not tell it.
    """

    index: tuple[int | str, ...]
    times: Ints
    dated: bool
    values: Floats
    hours: Floats | None = None

    def frame(self) -> "pd.DataFrame":
        """Return the profile in the form that a study's ``profiles`` takes."""
        import pandas as pd

        times = pd.to_datetime(self.times, unit="s") if self.dated else self.times
        return pd.DataFrame(self.values, index=times, columns=list(self.index))


@dataclass(frozen=True, eq=False, kw_only=True)
class ZipShares:
    """The shares of each bus's load that are constant current and constant impedance, from 0 to 1.

    A bus draws ``pd_mw * (1 + current_p * (V - 1) + impedance_p * (V² - 1))``, and likewise in Q.
    """

    current_p: Floats
    impedance_p: Floats
    current_q: Floats
    impedance_q: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Changer:
    """What changes a transformer's ratio or angle. The network's branch is at the position ``saved``.

    Attributes
    ----------
    enabled
        Whether the file has it regulate. If not, its band may be NaN, for a study to set.
    discrete
        Whether it stops only at `positions`, or anywhere from the first to the last.
    positions
        Rising. ``saved`` is one of them, and may lie between two steps.
    direction
        1 if a higher position raises what it holds, and -1 if it lowers it.
    models
        Five rows, with a column for each position: the complex ratios of ideal transformers at the from end and at
        the to end, and between them a pi model's impedance and its admittances at those two ends, in p.u.
    """

    branch: int
    enabled: bool
    discrete: bool
    positions: Floats
    saved: float
    direction: int
    models: Complexes

    def admittance_change(self, position: ArrayLike) -> Complexes:
        """Return what a position adds to the from-from, from-to, to-from and to-to admittances: four rows."""
        at = np.asarray(position, dtype=float)
        return self._admittances(at) - self._admittances(np.full_like(at, self.saved))

    def _model_at(self, position: Floats) -> list[Complexes]:
        return [np.interp(position, self.positions, row) for row in self.models]

    def _admittances(self, position: Floats) -> Complexes:
        start, end, impedance, y_from, y_to = self._model_at(position)
        series = 1 / impedance
        return np.array(
            [
                (series + y_from) / np.abs(start) ** 2,
                -series / (start.conj() * end),
                -series / (start * end.conj()),
                (series + y_to) / np.abs(end) ** 2,
            ]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class TapChanger(Changer):
    """A tap changer that can hold a bus's voltage.

    Attributes
    ----------
    at_from_end
        The side of the branch that it is on.
    vmin_pu, vmax_pu
        The band of `controlled_bus`. They are equal for a target.
    step_pu
        About how far one position moves that voltage. pandapower's continuous control divides its error by this.
    tolerance
        The relative error in the voltage at which the file's continuous control stops.
    """

    at_from_end: bool
    controlled_bus: int
    vmin_pu: float
    vmax_pu: float
    step_pu: float
    tolerance: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class PhaseShifter(Changer):
    """A phase shifter that can keep the MW that enter its branch, at the from end or ``at_to_end``, within a band."""

    pmin_mw: float
    pmax_mw: float
    at_to_end: bool = False

    def _model_at(self, position: Floats) -> list[Complexes]:
        """Between two positions the ratio turns, and does not cut the corner."""
        ratio = self.models[0]
        size, angle = (np.interp(position, self.positions, part) for part in (abs(ratio), np.unwrap(np.angle(ratio))))
        return [size * np.exp(1j * angle), *super()._model_at(position)[1:]]


@dataclass(frozen=True, eq=False, kw_only=True)
class SwitchedShunt:
    """A shunt that can hold a bus's voltage. Admittances are MW drawn and Mvar given at 1 p.u., as ``gs + j bs``.

    Attributes
    ----------
    enabled
        Whether the file has it regulate. If not, the band may be NaN, for a study to set.
    discrete
        Whether it stops only at `steps_mva`, or anywhere from the first to the last.
    steps_mva
        Each admittance that it can have, with rising Mvar.
    saved_mva
        The admittance that its bus's ``gs_mw`` and ``bs_mvar`` include. It may lie between two steps.
    after_taps
        Whether it waits until the tap changers are at rest. If not, it steps together with them.
    """

    label: str
    enabled: bool
    bus: int
    controlled_bus: int
    vmin_pu: float
    vmax_pu: float
    discrete: bool
    steps_mva: Complexes
    saved_mva: complex
    after_taps: bool = False


@dataclass(frozen=True, kw_only=True)
class RemoteControl:
    """A generator that holds another bus at ``vm_pu``. Without the control it holds its own, at its ``vg_pu``.

    The buses that hold one bus give reactive power in proportion to ``share``, which is that of the generator's
    whole bus, and so is not summed over the units there.
    """

    generator: int
    controlled_bus: int
    vm_pu: float
    share: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Inverter:
    """A generator that follows curves, which are straight between their points and level beyond them.

    Powers are shares of ``rated_mva``. With ``vm_pu``, ``q_pu`` is Q(U) and ``p_pu`` is the most that it gives, P(U).
    Without, ``p_pu`` is the axis of ``power_factor`` or of ``q_pu``. A negative Q or power factor absorbs.
    """

    generator: int
    rated_mva: float
    vm_pu: tuple[float, ...] = ()
    q_pu: tuple[float, ...] = ()
    p_pu: tuple[float, ...] = ()
    power_factor: tuple[float, ...] = ()

    @property
    def sets_q(self) -> bool:
        """Whether a curve replaces the unit's own reactive power."""
        return bool(self.q_pu or self.power_factor)


@dataclass(frozen=True, kw_only=True)
class Compensator:
    """A static var compensator. Without the control it is a generator that holds its ``vg_pu``.

    Attributes
    ----------
    slope_pu_per_mvar
        How far its voltage falls for each Mvar that it gives.
    bmin_mvar, bmax_mvar, fixed_mvar
        The range of its susceptance, and one that is always there, in Mvar at 1 p.u.
    standby_pu
        Empty, or four voltages. It waits until its bus falls under the first, and then holds the second; or until the
        bus rises over the last, and then holds the third.
    """

    generator: int
    bmin_mvar: float
    bmax_mvar: float
    slope_pu_per_mvar: float = 0.0
    fixed_mvar: float = 0.0
    standby_pu: tuple[float, ...] = ()


def cost_per_h(cost: Cost, mw: float | Floats) -> Any:
    """Return a unit's cost at one output, or at each of many."""
    if len(cost.points) < 2:
        return polyval(mw, cost.coefficients or (0.0,))
    x, y = np.array(cost.points).T
    k = np.clip(np.searchsorted(x, mw), 1, len(x) - 1)
    return y[k] + (mw - x[k]) * (y[k] - y[k - 1]) / (x[k] - x[k - 1])
