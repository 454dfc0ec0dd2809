"""The temperatures of the branches under constant flows and weather. A `pfdf._core.cascade.Stepper` moves them.

Every array is C-contiguous and has one entry per branch, which is not checked. The constructors keep their arrays, and
only read them. Times are in hours, flows in MW, and the wind in m/s.
"""

from pfdf._types import Floats, Ints

class Heating:
    """A heat equation. A branch trips when it is at its trip temperature or above, and its flow would keep it above.

    Attributes
    ----------
    temperature : branches, out
        In °C, at the stepper's time.
    """

    temperature: memoryview

class LinearHeating(Heating):
    """``dT/dt = heating * flow**2 - cooling * sqrt(wind) * (T - ambient)``: Sansavini et al. 2014, eq. 2.4.

    Parameters
    ----------
    critical : branches
        The trip temperature in °C, infinite for a branch that never trips.
    heating : branches
        In K/h per MW².
    cooling : branches
        Per hour, in a wind of 1 m/s. It and the wind must be above 0.
    """

    def __init__(self, *, critical: Floats, heating: Floats, cooling: Floats) -> None: ...

class Ieee738Heating(Heating):
    """``dT/dt = warming * (flow**2 * (joule + joule_slope * T) + sun - convection - radiation)``: IEEE Std 738.

    The right side is taken as linear between nodes, which lie ``j**2 / 32`` K above and below ``maximum``. The
    temperature stops at the last, 2,048 K away.

    Parameters
    ----------
    critical : branches
        The trip temperature in °C: either ``maximum``, or infinite for a branch that never trips.
    maximum : branches
        The conductor's maximum temperature, in °C.
    joule, joule_slope : branches
        The Joule heat at 0 °C in W/m per MW², and its rise with each kelvin.
    warming : branches
        The inverse of the heat capacity, in K/h per W/m.
    diameter : branches
        In m.
    emissivity, absorptivity : branches
        From 0 to 1.
    kind : branches
        Branches with the same number must have the same ``maximum``, diameter, emissivity and absorptivity.
    density
        Of the air at 0 °C, in kg/m³.
    direction
        The standard's K_angle, which is 1 for a wind across the conductor.
    """

    def __init__(
        self,
        *,
        critical: Floats,
        maximum: Floats,
        joule: Floats,
        joule_slope: Floats,
        warming: Floats,
        diameter: Floats,
        emissivity: Floats,
        absorptivity: Floats,
        kind: Ints,
        density: float,
        direction: float,
    ) -> None: ...
