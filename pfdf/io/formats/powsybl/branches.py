"""pypowsybl's lines and transformers, with their limits and their tap changers."""

from collections import defaultdict

import numpy as np

from pfdf.grid.equipment import TapChanger
from pfdf.grid.network import ISOLATED
from pfdf.io.formats.extras import records_of
from pfdf.io.formats.parts import Branch, Bus
from pfdf.io.formats.powsybl.controls import phase_shifter
from pfdf.io.formats.powsybl.model import BASE_MVA, Model, band
from pfdf.io.formats.records import Record

_SIDES = {"1": "ONE", "2": "TWO", "3": "THREE"}


class Branches:
    def __init__(self, model: Model) -> None:
        self.model, self.grid = model, model.grid
        self.changers = {(row.label, row.text("side")): row for row in model.records("ratio_tap_changers")}
        self.steps = model.grouped("ratio_tap_changer_steps")
        self.limits = defaultdict(list)
        limits = model.network.get_loading_limits(all_attributes=True)
        for row in records_of(limits[limits["value"] > 0], self.grid.problems):
            self.limits[row.label, row.text("side")].append(row)
        self.shifters = {(row.label, row.text("side")): row for row in model.records("phase_tap_changers")}
        self.angles = model.grouped("phase_tap_changer_steps")

    def line(self, line: Record) -> None:
        start, end = self.model.bus(line, "1"), self.model.bus(line, "2")
        shunts = (complex(line.number(f"g{side}"), line.number(f"b{side}")) for side in "12")
        branch = _branch(line, line.label, start, end, complex(line.number("r"), line.number("x")), *shunts)
        if branch.tap != 1:
            _drop_needless_ratio(branch)
        self.add(branch, [line.flag("connected1"), line.flag("connected2")], line.label, ("ONE", "TWO"))

    def boundary_line(self, line: Record, boundary: Bus) -> None:
        ohm, siemens = complex(line.number("r"), line.number("x")), complex(line.number("g"), line.number("b"))
        branch = _branch(line, line.label, self.model.bus(line), boundary, ohm, siemens, 0j)
        self.add(branch, [line.flag("connected")] * 2, line.label, ("NONE", ""))

    def two_winding(self, trafo: Record) -> None:
        branch = self.winding(trafo, "", trafo.label, self.model.bus(trafo, "1"), self.model.bus(trafo, "2"))
        self.add(branch, [trafo.flag("connected1"), trafo.flag("connected2")], trafo.label, ("ONE", "TWO"))

    def three_winding(self, trafo: Record) -> None:
        star = self.grid.inner_bus(f"star point of {trafo.name or trafo.label}", trafo.number("rated_u0"))
        for leg, side in _SIDES.items():
            bus = self.model.bus(trafo, leg)
            branch = self.winding(trafo, leg, f"{trafo.label}.{leg}", bus, star)
            if trafo.flag(f"connected{leg}") and np.isfinite(bus.vm_pu):
                star.vm_pu, star.va_deg = bus.vm_pu / branch.tap, bus.va_deg - branch.shift_deg
            self.add(branch, [trafo.flag(f"connected{leg}"), True], trafo.label, (side, ""))
        if not any(branch.in_service for branch in self.grid.branches[-3:]):
            star.kind = ISOLATED

    def winding(self, trafo: Record, leg: str, label: str, start: Bus, end: Bus) -> Branch:
        """The ratio comes first, then the magnetising admittance, then the impedance."""
        r, x, g, b = (trafo.number(f"{part}{leg}_at_current_tap") for part in "rxgb")
        branch = _branch(trafo, label, start, end, complex(r, x), complex(g, b), 0j)
        branch.tap /= trafo.number(f"rho{leg}", positive=True)
        branch.shift_deg = -trafo.number(f"alpha{leg}", 0)
        if control := self.changers.get((trafo.label, _SIDES.get(leg, ""))):
            steps = [step for step in self.steps[trafo.label] if step.text("side") == control.text("side")]
            branch.changer = self.changer(control, steps, branch, start, end)
        if control := self.shifters.get((trafo.label, _SIDES.get(leg, ""))):
            steps = [step for step in self.angles[trafo.label] if step.text("side") == control.text("side")]
            branch.shifter = phase_shifter(control, steps, branch)
            if control.flag("regulating") and not (branch.shifter and branch.shifter.enabled):
                self.grid.remark("Phase shifters that regulate other than their own MW, held at their position", label)
        return branch

    def changer(self, control: Record, steps: list[Record], branch: Branch, start: Bus, end: Bus) -> TapChanger | None:
        """Each step has a ratio, and the changes in the four parts of the impedance and the admittance in percent."""
        rows = np.array(sorted([step.number(key) for key in ("position", "rho", *"rxgb")] for step in steps))
        saved, bus = control.number("tap"), self.model.regulated(control, "regulating_bus_id")
        if len(rows) < 2 or saved not in rows[:, 0] or rows[0, 1] == rows[-1, 1]:
            return None
        positions, factors = rows[:, 0], np.vstack([rows[:, 1], 1 + rows[:, 2:].T / 100])
        rho, r, x, g, b = factors / factors[:, positions == saved]
        ratio, _, z, y, _ = branch.model()
        models = [ratio / rho, 1 + 0 * rho, z.real * r + 1j * z.imag * x, y.real * g + 1j * y.imag * b, 0 * rho]
        target = bus or end
        own_side = target is not end and (target is start or target.base_kv == start.base_kv)
        limits = band(control, target)
        return TapChanger(
            branch=-1,
            enabled=control.flag("regulating") and control.flag("oltc", True) and bool(bus and limits["vmin_pu"] > 0),
            at_from_end=True,
            controlled_bus=target.number,
            discrete=True,
            positions=positions,
            saved=float(saved),
            direction=1 if (rho[-1] > rho[0]) != own_side else -1,
            step_pu=float(abs(rho[-1] - rho[0]) / np.ptp(positions)),
            models=np.array(models),
            **limits,
        )

    def add(self, branch: Branch, connected: list[bool], element: str, sides: tuple[str, str]) -> None:
        branch.in_service = all(connected)
        if any(connected) and not all(connected) and (branch.y_from or branch.y_to):
            self.grid.open_end(branch, from_end=connected[1])
        kv = np.array([self.grid.buses[number].base_kv for number in (branch.from_bus, branch.to_bus)])
        ends = [self.limits[element, side] for side in sides]
        given = {limit.number("acceptable_duration") for end in ends for limit in end if _mva(limit, 1) < np.inf}
        longest = sorted((seconds for seconds in given if seconds >= 0), reverse=True)[:2]
        permanent = [_allowed_mva(end, base, np.inf) for end, base in zip(ends, kv, strict=True)]
        temporary = [[_allowed_mva(end, base, s) for end, base in zip(ends, kv, strict=True)] for s in longest]
        least = [min((mva, kind) for end in both for kind, mva in end.items()) for both in (permanent, *temporary)]
        branch.rating_mva, second, third = (*(mva if mva < np.inf else 0.0 for mva, _ in least), 0.0, 0.0)[:3]
        branch.emergency_mva = second, third
        if branch.rating_mva:  # Each end keeps its own rated current.
            branch.rated_kv = tuple(kv * branch.rating_mva / [min(end.values()) for end in permanent])
            branch.in_current = least[0][1] == "CURRENT"
        kinds = {kind for end in permanent for kind, mva in end.items() if mva < np.inf}
        if "ACTIVE_POWER" in kinds:
            self.grid.remark("Branches whose limit in MW is taken as one in MVA", element)
        if "CURRENT" in kinds and len(kinds) > 1:
            self.grid.remark("Branches with limits of current and of power, where the lower at 1 p.u. holds", element)
        self.grid.branches.append(branch)


def _mva(limit: Record, kv: float) -> float:
    return limit.limit("value", np.inf) * (np.sqrt(3) * kv / 1000 if limit.text("type") == "CURRENT" else 1)


def _allowed_mva(limits: list[Record], kv: float, seconds: float) -> dict[str, float]:
    """Return what each kind of limit lets one end carry for so long: its highest limit that lasts, or the permanent."""
    allowed: dict[str, float] = {}
    for limit in limits:
        if not 0 <= limit.number("acceptable_duration") < seconds:
            allowed[limit.text("type")] = max(allowed.get(limit.text("type"), 0), _mva(limit, kv))
    return allowed or {"": np.inf}


def _drop_needless_ratio(line: Branch) -> None:
    """Restate a line with a ratio of 1 if that evens its shunts.

    That is a line in p.u. between buses of different nominal voltages, which powsybl keeps in ohms by giving it
    large and opposite shunts.
    """
    series = 1 / np.complex128(line.impedance * line.tap)
    y_from, y_to = series / line.tap - series + line.y_from / line.tap**2, series * line.tap - series + line.y_to
    if abs(y_from - y_to) < abs(line.y_from - line.y_to):
        if abs(y_from - y_to) < 1e-9 * abs(series):
            y_from = y_to
        line.impedance, line.y_from, line.y_to, line.tap = 1 / series, y_from, y_to, 1.0


def _branch(record: Record, label: str, start: Bus, end: Bus, ohm: complex, y_from: complex, y_to: complex) -> Branch:
    """Return a branch in p.u. of its to bus. A ratio makes up for a from bus of another nominal voltage."""
    base_ohm = end.base_kv**2 / BASE_MVA
    return Branch(
        label=label,
        from_bus=start.number,
        to_bus=end.number,
        name=record.name,
        in_service=True,
        impedance=ohm / base_ohm,
        y_from=y_from * base_ohm,
        y_to=y_to * base_ohm,
        tap=end.base_kv / start.base_kv,
    )
