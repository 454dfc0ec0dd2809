"""The single elements that a reader hands to the `Builder`.

They name buses by the user's numbers, in their controls too. The builder turns those into positions.
"""

from dataclasses import dataclass, field

import numpy as np

from pfdf._types import Complexes
from pfdf.grid.circuit import COUPLER_REACTANCE_PU
from pfdf.grid.equipment import Compensator, Cost, Inverter, PhaseShifter, RemoteControl, TapChanger
from pfdf.grid.network import NO_SWITCH, PQ

# More positions than this on one tap changer or shunt are a fault in the file, and would only fill the memory.
MOST_POSITIONS = 10_000


@dataclass(kw_only=True)
class Bus:
    """``shunt_mva`` is the admittance as in MATPOWER: MW drawn and Mvar given at 1 p.u."""

    number: int
    base_kv: float
    name: str = ""
    area: str = ""
    zone: str = ""
    kind: int = PQ
    demand_mva: complex = 0j
    shunt_mva: complex = 0j
    vm_pu: float = 1.0
    va_deg: float = 0.0
    vmin_pu: float = 0.0
    vmax_pu: float = np.inf
    # The shares of the demand that are constant current and constant impedance: of P, and as imaginary parts of Q.
    current_share: complex = 0j
    impedance_share: complex = 0j
    coordinates: tuple[float, float] = (np.nan, np.nan)


@dataclass(kw_only=True)
class Unit:
    """A generator. One with no ``vg_pu`` gives its reactive power whatever the voltage."""

    label: str
    bus: int
    name: str
    in_service: bool
    pg_mw: float = 0.0
    qg_mvar: float = 0.0
    pmin_mw: float = -np.inf
    pmax_mw: float = np.inf
    qmin_mvar: float = -np.inf
    qmax_mvar: float = np.inf
    vg_pu: float | None = None
    cost: Cost | None = None
    remote: RemoteControl | None = None
    inverter: Inverter | None = None
    compensator: Compensator | None = None
    must_run: bool = False
    dispatchable: bool | None = None  # As in `Network._dispatchable`. None if the file does not say.
    mvar_per_mw: float = 0.0


@dataclass(kw_only=True)
class Branch:
    """A pi model in p.u., with the admittance to ground at each end, behind an ideal transformer at the from end."""

    label: str
    from_bus: int
    to_bus: int
    name: str
    in_service: bool
    impedance: complex
    y_from: complex = 0j
    y_to: complex = 0j
    tap: float = 1.0
    shift_deg: float = 0.0
    rating_mva: float = 0.0
    emergency_mva: tuple[float, float] = (0.0, 0.0)
    # The voltage of each end at which the rating is the rated current, unless it is the bus's. 0 means no limit.
    rated_kv: tuple[float, float] | None = None
    # Whether the rating is a current. None leaves that to `Builder.rated_in_current`.
    in_current: bool | None = None
    # As in `Network._switchgear`.
    switchgear: list[int] = field(default_factory=lambda: [NO_SWITCH, NO_SWITCH])
    changer: TapChanger | None = None
    shifter: PhaseShifter | None = None
    # What the shunts of its two buses gain when it is put in service. The builder fills it in.
    on_closing_mva: tuple[complex, complex] = (0j, 0j)

    @property
    def ratio(self) -> complex:
        return self.tap * np.exp(1j * np.radians(self.shift_deg))

    def model(self, to_ratio: complex = 1.0) -> list[complex]:
        """Return a column of `TapChanger.models`, with this much of the ratio moved to the to end."""
        scale = np.abs(to_ratio) ** 2
        impedance = self.impedance or 1j * COUPLER_REACTANCE_PU
        return [self.ratio * to_ratio, to_ratio, impedance / scale, self.y_from * scale, self.y_to * scale]


@dataclass(kw_only=True)
class Element:
    """A row of `Elements`. ``generator`` is a position in the list of units."""

    table: str
    index: int | str
    name: str
    bus: int
    in_service: bool
    p_mw: float
    q_mvar: float
    sign: float
    scaling: float = 1.0
    generator: int = -1
    qmin_mvar: float = -np.inf
    qmax_mvar: float = np.inf


def star_arms(between: Complexes) -> Complexes:
    """Return the arms of a star from the impedances 1-2, 2-3 and 3-1. What is left of a zero by round-off is zero."""
    arms = between.sum() / 2 - np.roll(between, -1)
    return np.where(np.abs(arms) < 1e-12 * np.abs(between).max(), 0, arms)
