"""PSS/E's DC lines and FACTS devices in the steady state: each converter is a generator of fixed active power."""

from typing import Any

import numpy as np

from pfdf.io.formats.builder import Builder
from pfdf.io.formats.parts import Branch, Bus, Unit
from pfdf.io.formats.psse.fields import bus_of, controlled_bus, is_on, regulate
from pfdf.io.formats.records import Record

_NO_LOAD_RATIO = 3 * np.sqrt(2) / np.pi  # A six-pulse bridge's ideal DC voltage over its AC line voltage.
_LARGEST_OVERLAP_DEG = 60
# How far a solved case can seem to pass a bridge's limits, by its rounding and by a DC voltage under the schedule.
_ANGLE_SLACK_DEG, _VOLTAGE_SLACK = 2, 0.1


def add_two_terminal_line(line: Record, label: str, grid: Builder) -> None:
    """Add a line-commutated DC line at its schedule: SETVL is in MW (MDC 1) or amperes (MDC 2)."""
    mode, order = line.number("mdc", 0), line.number("setvl", 0)
    if not (mode and order):
        return
    if mode not in (1, 2):
        line.fail(f"MDC is {mode:g}, and must be 0, 1 or 2")
    scheduled_kv, ohm, compounding = line.number("vschd", positive=True), line.number("rdc"), line.number("rcomp", 0)
    # VSCHD holds RCOMP ohms from the inverter. A positive MW order is met at the rectifier, a negative at the inverter.
    ka = abs(order) / 1000 if mode == 2 else _current(abs(order), scheduled_kv, ohm * (order > 0) - compounding, line)
    inverter_kv = scheduled_kv - compounding * ka
    for end, side, kv, sign in (("from", "r", inverter_kv + ohm * ka, -1), ("to", "i", inverter_kv, 1)):
        bus = bus_of(line, grid, f"ip{side}")
        tan_phi = _bridge_tan_phi(line, side, bus, kv, ka)
        if tan_phi is None:
            cos_phi = (np.cos(np.radians(line.number(f"anmx{side}"))) + np.cos(np.radians(_LARGEST_OVERLAP_DEG))) / 2
            tan_phi = np.tan(np.arccos(cos_phi))
            note = "Converters whose saved tap is no solution, and which draw the most reactive power that they can"
            grid.remark(note, f"{label}.{end}")
        if line.number(f"xcap{side}", 0):
            grid.remark("Converters whose commutating capacitor (XCAP) is left out", f"{label}.{end}")
        copper_mw = 2 * line.number(f"nb{side}") * line.number(f"rc{side}", 0) * ka**2
        p_mw = sign * kv * ka - copper_mw
        grid.units.append(_fixed(line, f"{label}.{end}", bus, complex(p_mw, -abs(p_mw) * tan_phi)))
    grid.remark("DC lines, each taken as two generators of fixed P and Q at its schedule", label)


def _bridge_tan_phi(line: Record, side: str, bus: Bus, dc_kv: float, ka: float) -> float | None:
    """Return Q/P of a converter at its saved tap and voltage, or None if those are not a solution.

    With the no-load voltage V0, the firing or extinction angle a and the overlap u, a bridge has
    ``V = V0 cos a - 3 X I / π = V0 (cos a + cos(a + u)) / 2``.
    """
    bridges, tap = line.number(f"nb{side}"), line.number(f"tap{side}", 1)
    no_load_kv = bridges * _NO_LOAD_RATIO * bus.vm_pu * line.number(f"ebas{side}") * line.number(f"tr{side}", 1) / tap
    drop = bridges * 3 * line.number(f"xc{side}") * ka / np.pi
    ideal_kv = dc_kv + 2 * bridges * line.number(f"rc{side}", 0) * ka * (1 if side == "r" else -1)
    cosine = (ideal_kv + drop) / no_load_kv
    least, most = np.radians(sorted([line.number(f"anmn{side}"), line.number(f"anmx{side}")]))
    angle = max(np.arccos(min(cosine, 1)), least)
    too_late = angle > most + np.radians(_ANGLE_SLACK_DEG) and tap < line.number(f"tmx{side}", 1.5)
    if too_late or not 0 < cosine < 1 + _VOLTAGE_SLACK:
        return None
    end = np.arccos(np.cos(angle) - 2 * drop / no_load_kv)
    if end - angle < 1e-6:
        return np.tan(angle)
    return (2 * (end - angle) + np.sin(2 * angle) - np.sin(2 * end)) / (np.cos(2 * angle) - np.cos(2 * end))


def _current(mw: float, kv: float, ohm: float, line: Record) -> float:
    """Solve ``(kv + ohm I) I = mw`` for the current in kA."""
    discriminant = kv**2 + 4 * ohm * mw
    if discriminant < 0:
        line.fail(f"the DC line cannot carry {abs(mw):g} MW at {kv:g} kV")
    return 2 * mw / (kv + np.sqrt(max(discriminant, 0)))


def _vsc_powers(line: Record, types: list[float]) -> dict[str, float]:
    """Return the MW that each converter feeds to its bus: DCSET for type 2, and for type 1, at DCSET kV, the rest."""
    if types == [2, 2]:  # As powsybl writes them.
        return {k: line.number(f"dcset{k}") for k in "12"}
    holding, feeding = "12" if types[0] == 1 else "21"
    kv, ohm, fed_mw = line.number(f"dcset{holding}", positive=True), line.number("rdc"), line.number(f"dcset{feeding}")

    def loss_mw(k: str, ka: float) -> float:
        kw = line.number(f"aloss{k}", 0) + line.number(f"bloss{k}", 0) * abs(ka) * 1000
        return max(kw, line.number(f"minloss{k}", 0)) / 1000

    ka = 0.0
    for _ in range(8):  # The loss changes the current by a hundredth or so, so each round gains two digits.
        ka = _current(fed_mw + loss_mw(feeding, ka), kv, -ohm, line)
    return {feeding: fed_mw, holding: -kv * ka - loss_mw(holding, ka)}


def add_vsc_line(line: Record, label: str, grid: Builder) -> None:
    """Add a VSC line. Each converter holds a voltage (mode 1) or a power factor (mode 2)."""
    types = [line.number(f"type{k}", 0) for k in "12"]
    if not (is_on(line, "mdc") and all(types)):
        return
    if sorted(types) not in ([1, 2], [2, 2]):
        line.fail("one converter must hold the power (type 2), and the other that too or the DC voltage (type 1)")
        return
    powers = _vsc_powers(line, types)
    for k, end in zip("12", ("from", "to"), strict=True):
        unit = _fixed(line, f"{label}.{end}", bus_of(line, grid, f"ibus{k}"), powers[k])
        setting = line.number(f"acset{k}", 1)
        if line.number(f"mode{k}", 1) == 1:
            unit.qmin_mvar, unit.qmax_mvar = line.limit(f"minq{k}", -9999), line.limit(f"maxq{k}", 9999)
            grid.hold(unit, setting)
            regulate(unit, controlled_bus(line, f"vsreg{k}", grid), line.number(f"rmpct{k}", 100), grid)
        elif 0 < abs(setting) <= 1:
            unit.qg_mvar = powers[k] * np.sqrt(1 - setting**2) / setting
        else:
            line.fail(f"the power factor of converter {k} is {setting:g}")
        grid.units.append(unit)
    grid.remark("VSC lines, each taken as two generators of fixed P that hold a voltage or a power factor", label)


def add_facts_device(device: Record, label: str, grid: Builder) -> None:
    """Add a shunt part as a STATCOM, and a series part as a fixed flow (mode 1), a bypass (2) or an impedance (3)."""
    mode, start = device.number("mode", 1), bus_of(device, grid)
    if not mode:
        return
    if device.number("jbus", 0):
        end = bus_of(device, grid, "jbus")
        if mode == 1:
            arriving = complex(device.number("pdes", 0), device.number("qdes", 0))
            ratio = np.float64(start.vm_pu) / end.vm_pu * np.exp(1j * np.radians(start.va_deg - end.va_deg))
            grid.units.append(_fixed(device, f"{label}.from", start, -complex(arriving.real, (arriving * ratio).imag)))
            grid.units.append(_fixed(device, f"{label}.to", end, arriving))
        elif mode in (2, 3):
            impedance = complex(device.number("set1", 0), device.number("set2", 0)) * (mode == 3)
            ends: dict[str, Any] = {"from_bus": start.number, "to_bus": end.number}
            grid.branches.append(Branch(label=label, name=device.name, in_service=True, impedance=impedance, **ends))
        else:
            device.fail(f"pfdf cannot model a FACTS device in mode {mode:g}, which sets a series voltage or is an IPFC")
    if (most_mvar := device.limit("shmx", 9999)) > 0:
        unit, vm_pu = _fixed(device, label, start, 0j), device.number("vset", 1, positive=True)
        grid.hold(unit, vm_pu)
        regulate(unit, controlled_bus(device, "fcreg", grid), device.number("rmpct", 100), grid)
        # The limit is a current. It is taken at the saved voltage, which a solved case has at that limit.
        unit.qmin_mvar, unit.qmax_mvar = -most_mvar * start.vm_pu, most_mvar * start.vm_pu
        grid.units.append(unit)
    grid.remark("FACTS devices, taken as generators that hold the voltage, and as a fixed flow or impedance", label)


def _fixed(record: Record, label: str, bus: Bus, mva: complex) -> Unit:
    limits: dict[str, Any] = {"pmin_mw": mva.real, "pmax_mw": mva.real}
    return Unit(
        label=label, bus=bus.number, name=record.name, in_service=True, pg_mw=mva.real, qg_mvar=mva.imag, **limits
    )
