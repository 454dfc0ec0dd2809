"""pypowsybl's phase shifters that hold a flow, and its compensators with a slope or a standby automaton."""

import numpy as np

from pfdf.grid.equipment import Compensator, PhaseShifter
from pfdf.io.formats.parts import Branch
from pfdf.io.formats.records import Record

_STANDBY = ("low_voltage_threshold", "low_voltage_setpoint", "high_voltage_setpoint", "high_voltage_threshold")


def phase_shifter(control: Record, steps: list[Record], branch: Branch) -> PhaseShifter | None:
    """Each step has a ratio, an angle, and the changes in the parts of the impedance and the admittance in percent.

    It is enabled only if it holds the active power at one of the ends of its own branch.
    """
    rows = np.array(sorted([step.number(key) for key in ("position", "alpha", "rho", *"rxgb")] for step in steps))
    saved = control.number("tap")
    if len(rows) < 2 or saved not in rows[:, 0] or rows[0, 1] == rows[-1, 1] or not branch.impedance:
        return None
    positions, alpha, now = rows[:, 0], rows[:, 1], rows[:, 0] == saved
    factors = np.vstack([rows[:, 2], 1 + rows[:, 3:].T / 100])
    rho, r, x, g, b = factors / np.where(factors[:, now] == 0, 1.0, factors[:, now])
    ratio, _, z, y, _ = branch.model()
    ratios = ratio / rho * np.exp(-1j * np.radians(alpha - alpha[now]))
    leg, side = control.text("side"), control.text("regulated_side")
    own = control.text("regulated_element_id") in ("", control.label) and side in ((leg,) if leg else ("ONE", "TWO"))
    holds_power = own and control.text("regulation_mode") == "ACTIVE_POWER_CONTROL"
    target = control.number("regulation_value", np.nan) if holds_power else np.nan
    half, at_to_end = control.number("target_deadband", 0) / 2, own and not leg and side == "TWO"
    return PhaseShifter(
        branch=-1,
        enabled=control.flag("regulating") and control.flag("oltc", True) and bool(np.isfinite(target)),
        discrete=True,
        positions=positions,
        saved=float(saved),
        direction=1 if (alpha[-1] > alpha[0]) != at_to_end else -1,
        models=np.array([ratios, 1 + 0 * rho, z.real * r + 1j * z.imag * x, y.real * g + 1j * y.imag * b, 0 * rho]),
        pmin_mw=float(target - half),
        pmax_mw=float(target + half),
        at_to_end=at_to_end,
    )


def compensator(record: Record, slope: Record, automaton: Record | None, kv: float) -> Compensator | None:
    """Return what a compensator does beyond holding its target, if anything. ``slope`` has that in kV for each Mvar."""
    waits = automaton is not None and automaton.flag("standby")
    found = Compensator(
        generator=-1,
        bmin_mvar=float(record.limit("b_min", 0) * kv**2),
        bmax_mvar=float(record.limit("b_max", 0) * kv**2),
        slope_pu_per_mvar=float(max(slope.number("slope", 0), 0) / kv),
        fixed_mvar=float(automaton.number("b0", 0) * kv**2) if automaton else 0.0,
        standby_pu=tuple(float(automaton.number(key) / kv) for key in _STANDBY) if automaton and waits else (),
    )
    return found if found.slope_pu_per_mvar or found.fixed_mvar or waits else None
