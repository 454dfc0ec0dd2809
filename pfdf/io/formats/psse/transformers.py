"""PSS/E's transformers: the units of their data, their impedance correction tables and their tap changers."""

from collections import defaultdict

import numpy as np
from numpy.typing import ArrayLike

from pfdf._types import Complexes
from pfdf.grid.circuit import COUPLER_REACTANCE_PU
from pfdf.grid.equipment import PhaseShifter, TapChanger
from pfdf.grid.network import ISOLATED, PQ
from pfdf.io.formats.builder import Builder
from pfdf.io.formats.parts import Branch, Bus, star_arms
from pfdf.io.formats.psse.fields import NOT_FOLLOWED, bus_of, controlled_bus, is_on, ratings
from pfdf.io.formats.psse.tables import Case
from pfdf.io.formats.records import Record

_BUS_FIELDS = {1: "ibus", 2: "jbus", 3: "kbus"}
_STATUS_WITHOUT = {1: 4, 2: 2, 3: 3}  # The status that takes out only this winding.
_SAME_RATIO = 1e-5  # A file has five decimals, so a saved ratio this near a step is that step.


class Transformers:
    def __init__(self, case: Case, grid: Builder) -> None:
        self.grid = grid
        self.tables = defaultdict(list)
        for point in case.tables["impcor"]:
            factor = point.number("refact"), point.number("imfact", 0)
            self.tables[point.number("itable")].append((point.number("tap"), *factor))

    def two_winding(self, trafo: Record, label: str) -> Branch:
        """Return a branch with the second winding's ratio moved to the first, and the impedance with it."""
        second = self.ratio(trafo, 2)
        end, impedance = bus_of(trafo, self.grid, "jbus"), self.impedance(trafo, "1_2") * second**2
        return self.winding(trafo, 1, label, end, impedance, second=second, in_service=is_on(trafo))

    def three_winding(self, trafo: Record, label: str) -> list[Branch]:
        """Return the three arms, each from its bus to the star point."""
        status, star = trafo.number("stat", 1), self.grid.inner_bus(f"star point of {label}", 0.0)
        if status not in range(5):
            trafo.fail(f"the status is {status:g}, and not 0, 1, 2, 3 or 4")
        star.vm_pu, star.va_deg = trafo.number("vmstar", 1), trafo.number("anstar", 0)
        star.kind = PQ if status else ISOLATED
        between = np.array([self.impedance(trafo, pair) for pair in ("1_2", "2_3", "3_1")])
        if trafo.number("zcod", 0):  # The tables then correct the impedances between the buses, and not the arms.
            between *= [self.correction(trafo, k, self.ratio(trafo, k)) for k in (1, 2, 3)]
        return [
            self.winding(trafo, k, f"{label}.{k}", star, arm, in_service=status not in (0, _STATUS_WITHOUT[k]))
            for k, arm in enumerate(star_arms(between), 1)
        ]

    def winding(
        self, trafo: Record, k: int, label: str, end: Bus, impedance: complex, *, in_service: bool, second: float = 1.0
    ) -> Branch:
        def corrected(tap: ArrayLike) -> Complexes:
            done = trafo.number("kbus", 0) and trafo.number("zcod", 0)
            return impedance * (
                np.ones_like(tap, dtype=complex) if done else self.correction(trafo, k, np.multiply(tap, second))
            )

        tap = self.ratio(trafo, k) / second
        branch = Branch(
            label=label,
            from_bus=bus_of(trafo, self.grid, _BUS_FIELDS[k]).number,
            to_bus=end.number,
            name=trafo.name,
            in_service=in_service,
            impedance=complex(corrected(tap)),
            y_from=self.magnetising(trafo) * tap**2 if k == 1 else 0j,
            tap=tap,
            shift_deg=trafo.number(f"ang{k}", 0),
            **ratings(trafo, f"wdg{k}rate"),
        )
        mode = trafo.number(f"cod{k}", 0)
        if abs(mode) == 1 and in_service:
            steps = self.steps(trafo, k) / second
            taps = np.union1d(steps[np.abs(steps - tap) > _SAME_RATIO], tap)
            branch.changer = self.changer(trafo, k, branch, steps, taps, corrected(taps))
        if abs(mode) == 3 and in_service and impedance:
            branch.shifter = self.shifter(trafo, k, branch, second)
        if mode > 0 and in_service and not (branch.changer or branch.shifter):
            self.grid.remark(NOT_FOLLOWED, f"tap of branch {label}")
        return branch

    def shifter(self, trafo: Record, k: int, branch: Branch, second: float) -> PhaseShifter | None:
        """Return the winding's control of its MW. It moves without steps, and its positions are angles in degrees."""
        low, high, least_mw, most_mw = (trafo.number(f"{key}{k}", np.nan) for key in ("rmi", "rma", "vmi", "vma"))
        if not (-180 <= low < high <= 180 and least_mw <= most_mw and abs(branch.shift_deg) <= 180):
            return None
        corners = [point[0] for point in self.tables.get(trafo.number(f"tab{k}", 0), ()) if low < point[0] < high]
        angles = np.union1d(np.linspace(low, high, 5), [*corners, branch.shift_deg])
        factors = np.ones(len(angles), dtype=complex)
        if not (trafo.number("kbus", 0) and trafo.number("zcod", 0)):
            factors = self.correction(trafo, k, np.full(len(angles), branch.tap * second), angles)
        series, ones = branch.impedance * factors / factors[angles == branch.shift_deg], np.ones(len(angles))
        return PhaseShifter(
            branch=-1,
            enabled=bool(trafo.number(f"cod{k}") > 0),
            discrete=False,
            positions=angles,
            saved=float(branch.shift_deg),
            direction=-1,
            models=np.array([branch.tap * np.exp(1j * np.radians(angles)), ones, series, 0 * ones, 0 * ones]),
            pmin_mw=float(least_mw),
            pmax_mw=float(most_mw),
        )

    def steps(self, trafo: Record, k: int) -> np.ndarray:
        """Return the ratio at each position, or none if the range is empty."""
        low, high = trafo.number(f"rmi{k}", 0.9), trafo.number(f"rma{k}", 1.1)
        count, in_kv = trafo.number(f"ntp{k}", 33), trafo.number("cw", 1) == 2 and trafo.has(f"rma{k}")
        if not (0 < low < high and count >= 2 and self.grid.has_room(count, trafo.label)):
            return np.zeros(0)
        return np.linspace(low, high, int(count)) * (self.unit(trafo, k) if in_kv or trafo.number("cw", 1) == 3 else 1)

    def changer(
        self, trafo: Record, k: int, branch: Branch, steps: np.ndarray, taps: np.ndarray, impedance: Complexes
    ) -> TapChanger | None:
        """Return the winding's voltage control. Its positions count from 1, at the lowest ratio."""
        bus = controlled_bus(trafo, f"cont{k}", self.grid)
        low, high = trafo.number(f"vmi{k}", 0.9), trafo.number(f"vma{k}", 1.1)
        if not (bus and len(steps) and 0 < low <= high and 0 < steps[0] < steps[1] < np.inf):
            return None
        terminals = [abs(trafo.number(key, 0)) for key in _BUS_FIELDS.values()]
        # The sign of CONT tells the side only for a bus that is not the transformer's own.
        own_side = bus.number == branch.from_bus if bus.number in terminals else trafo.number(f"cont{k}") < 0
        if trafo.number(f"cr{k}", 0) or trafo.number(f"cx{k}", 0):
            self.grid.remark("Tap changers whose load drop compensation (CR, CX) is unused", branch.label)
        step, ones = steps[1] - steps[0], np.ones_like(taps)
        positions = 1 + (taps - steps[0]) / step
        positions = np.where(np.abs(positions - positions.round()) * step <= _SAME_RATIO, positions.round(), positions)
        series = np.where(impedance == 0, 1j * COUPLER_REACTANCE_PU, impedance)
        return TapChanger(
            branch=-1,
            enabled=bool(trafo.number(f"cod{k}") > 0),
            at_from_end=True,
            controlled_bus=bus.number,
            vmin_pu=float(low),
            vmax_pu=float(high),
            discrete=True,
            positions=positions,
            saved=float(positions[np.argmin(np.abs(taps - branch.tap))]),
            direction=1 if own_side else -1,
            step_pu=float(step / branch.tap),
            # The magnetising admittance is at the bus, where no tap changes it.
            models=np.array([taps * (branch.ratio / branch.tap), ones, series, 0 * ones, 0 * ones]),
        )

    def unit(self, trafo: Record, k: int) -> float:
        """Return a winding voltage of 1 in p.u. of its bus. CW says that it is in those (1), kV (2) or NOMV (3)."""
        code, base_kv = _code(trafo, "cw", 3), bus_of(trafo, self.grid, _BUS_FIELDS[k]).base_kv
        nominal_kv = trafo.number(f"nomv{k}", 0)
        if code == 1 or (code == 3 and not nominal_kv):
            return 1.0
        if not base_kv > 0:
            trafo.fail(f"with CW={code} the bus of winding {k} needs a base voltage")
            return 1.0
        return (1 if code == 2 else nominal_kv) / base_kv

    def ratio(self, trafo: Record, k: int) -> float:
        if not trafo.number(f"windv{k}", 0):  # MATPOWER writes its 0 for a ratio of 1.
            return np.float64(self.unit(trafo, k) if _code(trafo, "cw", 3) == 3 else 1.0)
        return trafo.number(f"windv{k}", 1, positive=True) * self.unit(trafo, k)

    def impedance(self, trafo: Record, pair: str) -> complex:
        """CZ says that it is in p.u. of the system (1) or of the winding (2), or in watts of load loss and |Z| (3)."""
        code, r, x = _code(trafo, "cz", 3), trafo.number(f"r{pair}", 0), trafo.number(f"x{pair}")
        if code == 1:
            return complex(r, x)
        mva = self.winding_mva(trafo, pair)
        if code == 3:
            r = r / 1e6 / mva
            if abs(r) > abs(x):
                self.grid.remark("Transformers whose load loss exceeds their impedance, left no reactance", trafo.label)
            x = np.sign(x) * np.sqrt(max(x**2 - r**2, 0))
        return complex(r, x) * (self.grid.base_mva / mva)

    def magnetising(self, trafo: Record) -> complex:
        """CM says that it is in p.u. of the system (1), or in watts and p.u. of current at the nominal voltage (2)."""
        first, second = trafo.number("mag1", 0), trafo.number("mag2", 0)
        if _code(trafo, "cm", 2) == 1 or not (first or second):
            return complex(first, second)
        base_kv, nominal_kv = bus_of(trafo, self.grid).base_kv, trafo.number("nomv1", 0)
        scale = ((base_kv / nominal_kv) ** 2 if nominal_kv and base_kv else 1) / self.grid.base_mva
        mw, mva = first / 1e6, second * self.winding_mva(trafo, "1_2")
        return complex(mw, -np.sqrt(max(mva**2 - mw**2, 0))) * scale

    def winding_mva(self, trafo: Record, pair: str) -> float:
        return trafo.number(f"sbase{pair}", self.grid.base_mva, positive=True)

    def correction(self, trafo: Record, k: int, tap: ArrayLike, angle: ArrayLike | None = None) -> Complexes:
        """Return the factor on an impedance. A table that reaches beyond 0.5 to 1.5 goes by angle, and not by ratio."""
        number = trafo.number(f"tab{k}", 0)
        if number and number not in self.tables:
            trafo.fail(f"there is no impedance correction table {number:g}")
        if not number or number not in self.tables:
            return np.ones_like(tap, dtype=complex)
        values, real, imaginary = np.array(sorted(self.tables[number])).T
        by_angle = values[0] < 0.5 or values[-1] > 1.5
        angle = np.full_like(tap, trafo.number(f"ang{k}", 0)) if angle is None else angle
        at = np.asarray(angle if by_angle else tap, dtype=float)
        return np.asarray(np.interp(at, values, real + 1j * imaginary))


def _code(trafo: Record, key: str, highest: int) -> int:
    code = trafo.number(key, 1)
    if code not in range(1, highest + 1):
        trafo.fail(f"{key.upper()} is {code:g}, and must be a whole number from 1 to {highest}")
        return 1
    return int(code)
