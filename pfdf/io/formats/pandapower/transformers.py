"""pandapower's two- and three-winding transformers, with their tap changers, as pi models."""

from dataclasses import dataclass

import numpy as np

from pfdf.io.formats.builder import Branch, Builder, Bus
from pfdf.io.formats.pandapower.tables import Tables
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

    def turn(self, factor: complex, *, high_side: bool) -> None:
        """Multiply one winding's voltage by a tap changer's complex ratio."""
        if high_side:
            self.hv_kv *= np.abs(factor)
        else:
            self.lv_kv *= np.abs(factor)
        self.shift_deg += np.degrees(np.angle(factor)) * (1 if high_side else -1)


class Transformers:
    def __init__(self, tables: Tables, grid: Builder) -> None:
        self.grid, self.options = grid, tables.options()
        rows = tables.records("trafo_characteristic_table")
        self.steps = {(row.number("id_characteristic"), row.number("step")): row for row in rows}

    def two_winding(self, trafo: Record) -> Branch:
        step, parallel = self.step(trafo), trafo.number("parallel", 1, positive=True)
        sn_mva = trafo.number("sn_mva", positive=True)
        pair = _Pair(
            hv_bus=self.grid.bus(trafo, "hv_bus"),
            lv_bus=self.grid.bus(trafo, "lv_bus"),
            hv_kv=trafo.number("vn_hv_kv", positive=True),
            lv_kv=trafo.number("vn_lv_kv", positive=True),
            shift_deg=self.vector_shift(trafo, "shift_degree"),
            impedance=_short_circuit(step or trafo, "") / sn_mva / parallel,
            magnetising=_magnetising(trafo, sn_mva) * parallel,
            rating_mva=sn_mva * parallel * trafo.number("df", 1, positive=True) * loading_limit(trafo),
        )
        for changer, row in (("tap", step), ("tap2", None)):
            if side := _side(trafo, changer, ("hv", "lv")):
                pair.turn(self.ratio(trafo, changer, row), high_side=side == "hv")
        return self.branch(trafo, trafo.label, pair)

    def three_winding(self, trafo: Record) -> list[Branch]:
        """Return the three arms of the star: from the high-voltage bus to the star point, and on to the others."""
        step, buses = self.step(trafo), [self.grid.bus(trafo, f"{winding}_bus") for winding in _WINDINGS]
        star = self.grid.inner_bus(f"star point of {trafo.label}", buses[0].base_kv)
        sn_mva = np.array([trafo.number(f"sn_{winding}_mva", positive=True) for winding in _WINDINGS])
        # vk_hv is measured from hv to mv, vk_mv from mv to lv, and vk_lv from lv to hv, each on the smaller rating.
        between = np.array([_short_circuit(step or trafo, f"_{winding}") for winding in _WINDINGS])
        between /= np.minimum(sn_mva, np.roll(sn_mva, -1))
        arms = between.sum() / 2 - np.roll(between, -1)
        losses = trafo.text("loss_side") or self.options.text("trafo3w_losses").lower() or "hv"
        if losses not in _WINDINGS:
            trafo.fail(f'pfdf places the iron losses on a winding (hv, mv or lv), and not at "{losses}"')
        tapped, branches = _side(trafo, "tap", _WINDINGS), []
        for k, winding in enumerate(_WINDINGS):
            pair = _Pair(
                hv_bus=star if k else buses[0],
                lv_bus=buses[k] if k else star,
                hv_kv=trafo.number("vn_hv_kv", positive=True),
                lv_kv=trafo.number(f"vn_{winding}_kv", positive=True),
                shift_deg=self.vector_shift(trafo, f"shift_{winding}_degree") if k else 0.0,
                impedance=arms[k],
                magnetising=_magnetising(trafo, sn_mva[k]) if winding == losses else 0j,
                rating_mva=sn_mva[k] * loading_limit(trafo),
            )
            if winding == tapped:
                ratio, at_star = self.ratio(trafo, "tap", step), trafo.flag("tap_at_star_point")
                pair.turn(1 / np.complex128(ratio) if at_star else ratio, high_side=(k == 0) != at_star)
            branches.append(self.branch(trafo, f"{trafo.label}.{winding}", pair))
        return branches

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
        if trafo.flag("tap_dependent_impedance"):
            trafo.fail("pfdf cannot model an impedance that follows a spline; use trafo_characteristic_table")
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
    return "Ideal" if trafo.flag(f"{changer}_phase_shifter") else "Ratio"  # The columns of pandapower 2.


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
