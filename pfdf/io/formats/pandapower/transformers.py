"""pandapower's two- and three-winding transformers, with their tap changers, as pi models."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pfdf.grid.equipment import TapChanger
from pfdf.io.formats.builder import Builder
from pfdf.io.formats.pandapower.objects import characteristic_at
from pfdf.io.formats.pandapower.tables import Tables
from pfdf.io.formats.parts import Branch, Bus, star_arms
from pfdf.io.formats.records import Record

_WINDINGS = ("hv", "mv", "lv")


def loading_limit(record: Record) -> float:
    """Return the share of its nominal rating that a branch may carry."""
    percent = record.number("max_loading_percent", np.inf)
    return percent / 100 if np.isfinite(percent) else 1.0


@dataclass(kw_only=True)
class _Pair:
    """Two windings. Impedance and admittance are in p.u. of 1 MVA and the low-voltage winding."""

    hv_bus: Bus
    lv_bus: Bus
    hv_kv: float
    lv_kv: float
    shift_deg: float
    impedance: complex
    magnetising: complex
    rating_mva: float
    lv_ratio: complex = 1.0

    def turn(self, factor: complex, *, high_side: bool) -> None:
        """Multiply one winding's voltage by a tap changer's complex ratio."""
        if high_side:
            self.hv_kv *= np.abs(factor)
        else:
            self.lv_kv *= np.abs(factor)
            self.lv_ratio *= factor
        self.shift_deg += np.degrees(np.angle(factor)) * (1 if high_side else -1)


class Transformers:
    def __init__(self, tables: Tables, grid: Builder) -> None:
        self.grid, self.options = grid, tables.options()
        rows = tables.records("trafo_characteristic_table")
        self.steps = {(row.number("id_characteristic"), row.number("step")): row for row in rows}
        self.characteristics = {row.number("index"): row for row in tables.records("characteristic")}

    def two_winding(self, trafo: Record) -> Branch:
        branch = self.branch(trafo, trafo.label, self.pair(trafo))
        branch.rated_kv = trafo.number("vn_hv_kv"), trafo.number("vn_lv_kv")
        if side := _side(trafo, "tap", ("hv", "lv")):
            branch.changer = self.changer(trafo, self.pair, at_from_end=side == "hv")
        return branch

    def pair(self, trafo: Record) -> _Pair:
        step, parallel = self.step(trafo), trafo.number("parallel", 1, positive=True)
        sn_mva = trafo.number("sn_mva", positive=True)
        pair = _Pair(
            hv_bus=self.grid.bus(trafo, "hv_bus"),
            lv_bus=self.grid.bus(trafo, "lv_bus"),
            hv_kv=trafo.number("vn_hv_kv", positive=True),
            lv_kv=trafo.number("vn_lv_kv", positive=True),
            shift_deg=self.vector_shift(trafo, "shift_degree"),
            impedance=_short_circuit(step or self.on_curves(trafo), "") / sn_mva / parallel,
            magnetising=_magnetising(trafo, sn_mva) * parallel,
            rating_mva=sn_mva * parallel * trafo.number("df", 1, positive=True) * loading_limit(trafo),
        )
        for changer, row in (("tap", step), ("tap2", None)):
            if side := _side(trafo, changer, ("hv", "lv")):
                pair.turn(self.ratio(trafo, changer, row), high_side=side == "hv")
        return pair

    def three_winding(self, trafo: Record) -> list[Branch]:
        """Return the three arms of the star: from the high-voltage bus to the star point, and on to the others."""
        star = self.grid.inner_bus(f"star point of {trafo.label}", self.grid.bus(trafo, "hv_bus").base_kv)
        if self.options.text("trafo3w_losses").lower() == "star":
            scale = (star.base_kv / trafo.number("vn_hv_kv", positive=True)) ** 2
            star.shunt_mva += _magnetising(trafo, trafo.number("sn_hv_mva")) * scale
        elif self.losses(trafo) not in _WINDINGS:
            note = 'Transformers whose iron losses are left out, as in runpp unless the option trafo3w_losses is "star"'
            self.grid.remark(note, trafo.label)
        branches = []
        for k, winding in enumerate(_WINDINGS):
            arm = partial(self.arm, star=star, k=k)
            branch, kv = self.branch(trafo, f"{trafo.label}.{winding}", arm(trafo)), trafo.number(f"vn_{winding}_kv")
            branch.rated_kv = (0.0, kv) if k else (kv, 0.0)
            if winding == _side(trafo, "tap", _WINDINGS):
                branch.changer = self.changer(trafo, arm, at_from_end=(k == 0) != trafo.flag("tap_at_star_point"))
            branches.append(branch)
        return branches

    def arm(self, trafo: Record, star: Bus, k: int) -> _Pair:
        step, winding = self.step(trafo), _WINDINGS[k]
        sn_mva = np.array([trafo.number(f"sn_{side}_mva", positive=True) for side in _WINDINGS])
        # vk_hv is measured from hv to mv, vk_mv from mv to lv, and vk_lv from lv to hv, each on the smaller rating.
        between = np.array([_short_circuit(step or self.on_curves(trafo), f"_{side}") for side in _WINDINGS])
        bus = self.grid.bus(trafo, f"{winding}_bus")
        pair = _Pair(
            hv_bus=star if k else bus,
            lv_bus=bus if k else star,
            hv_kv=trafo.number("vn_hv_kv", positive=True),
            lv_kv=trafo.number(f"vn_{winding}_kv", positive=True),
            shift_deg=self.vector_shift(trafo, f"shift_{winding}_degree") if k else 0.0,
            impedance=star_arms(between / np.minimum(sn_mva, np.roll(sn_mva, -1)))[k],
            magnetising=_magnetising(trafo, sn_mva[k]) if winding == self.losses(trafo) else 0j,
            rating_mva=sn_mva[k] * loading_limit(trafo),
        )
        if winding == _side(trafo, "tap", _WINDINGS):
            ratio, at_star = self.ratio(trafo, "tap", step), trafo.flag("tap_at_star_point")
            pair.turn(1 / np.complex128(ratio) if at_star else ratio, high_side=(k == 0) != at_star)
        return pair

    def losses(self, trafo: Record) -> str:
        """Return the winding that has the iron losses."""
        side = trafo.text("loss_side") or self.options.text("trafo3w_losses").lower() or "hv"
        if side not in (*_WINDINGS, "star"):
            trafo.fail(f'the iron losses can be at hv, mv, lv or star, and not at "{side}"')
        return side

    def changer(self, trafo: Record, pair_of: Callable[[Record], _Pair], *, at_from_end: bool) -> TapChanger | None:
        """Return a tap changer that does not regulate yet, if it moves the voltage and its data are whole."""
        trial = Record(trafo.label, trafo.cells, [])
        tabulated = trial.flag("tap_dependency_table")
        if trial.flag("autoTap") and not (tabulated or _changer_type(trial, "tap")):
            # SimBench gives no changer type. pandapower then leaves the tap at neutral, where the control starts.
            cells = {**trafo.cells, "tap_changer_type": "Ratio", "tap_pos": trafo.cells.get("tap_neutral")}
            trafo = trial = Record(trafo.label, cells, [])
        if not tabulated and (_changer_type(trial, "tap") in ("", "Ideal") or not trial.number("tap_step_percent", 0)):
            return None
        low, high, saved = (trial.number(f"tap_{key}") for key in ("min", "max", "pos"))
        if trial.problems or not (high > low and self.grid.has_room(high - low, trafo.label)):
            return None
        positions = np.union1d(np.arange(low, high), [high, saved])
        pairs = [pair_of(Record(trafo.label, {**trafo.cells, "tap_pos": at}, trial.problems)) for at in positions]
        models = np.array([self.branch(trial, "", pair).model(pair.lv_ratio) for pair in pairs]).T
        rise = np.diff(np.log(np.abs(models[1] / models[0])[[0, -1]]))[0]
        if trial.problems or not (np.isfinite(models).all() and abs(rise) > 0):
            return None
        return TapChanger(
            branch=-1,
            enabled=False,
            at_from_end=at_from_end,
            controlled_bus=pairs[0].lv_bus.number if trafo.label.startswith("trafo.") else _outer_bus(trial),
            vmin_pu=np.nan,
            vmax_pu=np.nan,
            discrete=True,
            positions=positions,
            saved=float(saved),
            direction=int(np.sign(rise)),
            step_pu=float(abs(trial.number("tap_step_percent", 0)) / 100 or abs(rise) / np.ptp(positions)),
            models=models,
        )

    def on_curves(self, trafo: Record) -> Record:
        """Return a transformer of pandapower 2 with the short-circuit voltages of its characteristics."""
        if not trafo.flag("tap_dependent_impedance"):
            return trafo
        cells = dict(trafo.cells)
        for key in trafo.cells:
            if key.endswith("_percent_characteristic") and trafo.has(key):
                curve = self.characteristics.get(trafo.number(key))
                value = curve and characteristic_at(curve.cells.get("object"), trafo.number("tap_pos"))
                if value is None:
                    trafo.fail(f"{key} {trafo.number(key):g} is no characteristic that pfdf can evaluate")
                else:
                    cells[key.removesuffix("_characteristic")] = value
        return Record(trafo.label, cells, trafo.problems)

    def branch(self, trafo: Record, label: str, pair: _Pair) -> Branch:
        to_network = (pair.lv_kv / pair.lv_bus.base_kv) ** 2 * self.grid.base_mva
        z: complex = np.complex128(pair.impedance * to_network)
        y: complex = np.complex128(pair.magnetising) / to_network
        y_from = y_to = y / 2
        if y != 0 and z != 0 and self.options.text("trafo_model") != "pi":
            shares = [trafo.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance")]
            high = z.real * shares[0] + 1j * z.imag * shares[1]
            z, y_from, y_to = _pi_of_tee(high, z - high, y)
        return Branch(
            label=label,
            from_bus=pair.hv_bus.number,
            to_bus=pair.lv_bus.number,
            name=trafo.name,
            in_service=trafo.flag("in_service", True),
            impedance=z,
            y_from=y_from,
            y_to=y_to,
            tap=pair.hv_kv / pair.lv_kv * pair.lv_bus.base_kv / pair.hv_bus.base_kv,
            shift_deg=pair.shift_deg,
            rating_mva=pair.rating_mva,
        )

    def vector_shift(self, trafo: Record, key: str) -> float:
        ignored = self.options.cells.get("calculate_voltage_angles") is False
        return 0.0 if ignored else trafo.number(key, 0)

    def step(self, trafo: Record) -> Record | None:
        """Return the row of the characteristic table that replaces the transformer's own data, if it uses one."""
        if not trafo.flag("tap_dependency_table"):
            return None
        key = trafo.number("id_characteristic_table"), trafo.number("tap_pos")
        if key not in self.steps:
            trafo.fail(f"trafo_characteristic_table has no step {key[1]:g} of characteristic {key[0]:g}")
        return self.steps.get(key)

    def ratio(self, trafo: Record, changer: str, step: Record | None) -> complex:
        """Return the complex ratio of a tap changer at its position."""
        if step:
            return step.number("voltage_ratio", positive=True) * _turned(step.number("angle_deg", 0))
        if not (trafo.has(f"{changer}_pos") and trafo.has(f"{changer}_neutral")):
            return 1.0
        steps = trafo.number(f"{changer}_pos") - trafo.number(f"{changer}_neutral")
        share, degrees = trafo.number(f"{changer}_step_percent", 0) / 100, trafo.number(f"{changer}_step_degree", 0)
        match _changer_type(trafo, changer):
            case "Ratio" | "Symmetrical":
                return 1 + steps * share * _turned(degrees)
            case "Ideal" if share and degrees:
                trafo.fail(f"an ideal phase shifter takes {changer}_step_percent or {changer}_step_degree, not both")
            case "Ideal":
                return _turned(steps * degrees + 2 * np.degrees(np.arcsin(steps * share / 2)))
            case "" if steps and (share or degrees):
                self.grid.remark("Taps left at neutral, as in pandapower, for want of a changer type", trafo.label)
            case str(kind) if kind and steps:
                trafo.fail(f'pfdf cannot model the {changer}_changer_type "{kind}" without a characteristic table')
        return 1.0


def _changer_type(trafo: Record, changer: str) -> str:
    if f"{changer}_changer_type" in trafo.cells:
        return trafo.text(f"{changer}_changer_type")
    # The columns of pandapower 2. Before it had that flag, an angle alone made an ideal phase shifter.
    only_angle = trafo.number(f"{changer}_step_degree", 0) and not trafo.number(f"{changer}_step_percent", 0)
    return "Ideal" if trafo.flag(f"{changer}_phase_shifter", bool(only_angle)) else "Ratio"


def _outer_bus(trafo3w: Record) -> int:
    """Return the bus that a tap changer holds by default: that of its winding, or for hv that of mv."""
    return trafo3w.whole("lv_bus" if trafo3w.text("tap_side") == "lv" else "mv_bus")


def _side(trafo: Record, changer: str, sides: tuple[str, ...]) -> str:
    side = trafo.text(f"{changer}_side")
    if side not in (*sides, "", "nan", "None"):
        trafo.fail(f'{changer}_side is "{side}", and must be one of {", ".join(sides)}')
    return side if side in sides else ""


def _turned(degrees: float) -> complex:
    return np.exp(1j * np.radians(degrees))


def _short_circuit(record: Record, suffix: str) -> complex:
    """Return the short-circuit impedance, in p.u. of the transformer's rating."""
    vk, vkr = record.number(f"vk{suffix}_percent"), record.number(f"vkr{suffix}_percent")
    if abs(vkr) > abs(vk):
        record.fail(f"vkr{suffix}_percent {vkr:g} exceeds vk{suffix}_percent {vk:g}")
    return (vkr + 1j * np.sign(vk) * np.sqrt(vk**2 - vkr**2)) / 100


def _magnetising(trafo: Record, sn_mva: float) -> complex:
    """Return the magnetising admittance, in MVA at rated voltage."""
    iron_mw, no_load_mva = trafo.number("pfe_kw", 0) / 1000, trafo.number("i0_percent", 0) / 100 * sn_mva
    return iron_mw - 1j * np.sqrt(max(no_load_mva**2 - iron_mw**2, 0))


def _pi_of_tee(high: complex, low: complex, middle: complex) -> tuple[complex, complex, complex]:
    """Return the series impedance and the two admittances of the pi model that equals a T model."""
    series = high + low + high * low * middle
    return series, low * middle / series, high * middle / series
