"""pandapower's controllers: those of taps, shunts and inverters become controls, and a ``ConstControl`` a profile."""

from collections import defaultdict
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, Any

from pfdf.errors import PfdfError
from pfdf.grid.equipment import Inverter
from pfdf.io.formats.builder import Builder
from pfdf.io.formats.pandapower.inverters import curves_of
from pfdf.io.formats.pandapower.objects import as_list, attributes, plain
from pfdf.io.formats.pandapower.tables import Tables, frame_of
from pfdf.io.formats.parts import Element
from pfdf.io.formats.profiles import profile_of
from pfdf.io.formats.records import Record

if TYPE_CHECKING:
    import pandas as pd

_HELD = "Controllers that pfdf does not model, whose elements are held as saved"
_FOLLOWED = {
    **dict.fromkeys(("load", "sgen", "storage"), ("p_mw", "q_mvar", "scaling", "in_service")),
    "gen": ("p_mw", "scaling", "in_service", "vm_pu"),
    "ext_grid": ("vm_pu",),
    **dict.fromkeys(("line", "trafo"), ("in_service",)),
}
_BEFORE_2_2 = {"vm_lower_pu": "u_lower", "vm_upper_pu": "u_upper", "vm_set_pu": "u_set"}
_CURVES_LOST = (
    "DERControllers whose sgens keep their saved Q, since pandapower's JSON has only the name of a q_model; "
    "read the net itself, or give the curve in [[inverter]]"
)
_DER_KEYS = ("profile_scale", "pq_simultaneity_factor", "ts_absolute")
_LEAST_DATE_MS = 1e10  # JSON keeps a date as milliseconds since 1970. A smaller number counts steps.


def add_controllers(tables: Tables, grid: Builder) -> None:
    controllers = _Controllers(tables, grid)
    readers = {
        "DiscreteTapControl": controllers.taps,
        "ContinuousTapControl": controllers.taps,
        "DiscreteShuntController": controllers.shunt,
        "DERController": controllers.inverters,
        "ConstControl": controllers.profile,
    }
    for row in tables.records("controller"):
        if row.flag("in_service", True):
            try:
                kind, state = attributes(row.cells.get("object", row.cells.get("controller")))
                understood = kind in readers and readers[kind](row.label, kind, state)
            except (PfdfError, RecursionError) as cause:
                row.fail(f"it cannot be read: {cause}")
                continue
            if not understood:
                grid.remark(_HELD, f"{row.label} ({kind[:40]})")
    controllers.add_automatic_taps()
    controllers.add_profiles()


class _Controllers:
    """Each reader tells whether pfdf models all that the controller does."""

    def __init__(self, tables: Tables, grid: Builder) -> None:
        self.grid = grid
        self.trafos = {row.label: row for table in ("trafo", "trafo3w") for row in tables.records(table)}
        self.tapped = {".".join(branch.label.split(".")[:2]): branch for branch in grid.branches if branch.changer}
        self.sgens = {row.label: row for row in tables.records("sgen")}
        self.shunts = {shunt.label: k for k, shunt in enumerate(grid.shunts)}
        self.elements: dict[Any, Element] = {(element.table, element.index): element for element in grid.elements}
        self.indices: dict[Any, int | str] = {key: element.index for key, element in self.elements.items()}
        for table in ("line", "trafo", "ext_grid"):
            self.indices |= {(table, row.cells["index"]): row.label for row in tables.records(table)}
        self.switched_off = {
            f"{'line' if switch.text('et') == 'l' else 'trafo'}.{switch.whole('element')}"
            for switch in tables.records("switch")
            if switch.text("et") in ("l", "t") and not switch.flag("closed", True)
        }
        self.slack_buses = {unit.bus for unit in grid.units if unit.in_service and unit.label.startswith("ext_grid")}
        self.owners: dict[str, tuple[str, object]] = {}
        self.series: dict[tuple[str, str], dict[int | str, pd.Series]] = defaultdict(dict)
        self.frames: dict[Any, pd.DataFrame | None] = {}

    def claim(self, controller: Record, element: str, setting: object) -> None:
        first, earlier = self.owners.setdefault(element, (controller.label, setting))
        if earlier != setting:
            controller.fail(f"it contradicts {first}, which also controls {element}; take one out of service")

    def taps(self, label: str, kind: str, state: dict[str, Any]) -> bool:
        old_table = "trafo3w" if state.get("trafotype") in ("3W", "trafo3w") else "trafo"
        table = state.get("element", state.get("trafotable", old_table))
        indices = as_list(state.get("element_index", state.get("tid")))
        keys = ("side", "vm_lower_pu", "vm_upper_pu", "vm_set_pu", "tol", "check_tap_bounds")
        settings = {key: as_list(state.get(key, state.get(_BEFORE_2_2.get(key, key)))) for key in keys}
        for k, index in enumerate(indices):
            cells = {key: values[k if len(values) == len(indices) else 0] for key, values in settings.items() if values}
            controller = Record(label, cells, self.grid.problems)
            if (
                (name := f"{table}.{index}") not in self.tapped
                or name not in self.trafos
                or cells.get("check_tap_bounds") is False
            ):
                self.grid.remark(_HELD, f"{label} ({name} needs a changer of type Ratio, with bounds)")
            else:
                self.tap(controller, self.trafos[name], discrete=kind == "DiscreteTapControl")
        return True

    def tap(self, controller: Record, trafo: Record, *, discrete: bool) -> None:
        branch, side = self.tapped[trafo.label], controller.text("side")
        if not (branch.changer and trafo.has(f"{side}_bus")):
            controller.fail(f'{trafo.label} has no side "{side}"')
            return
        low, high = (controller.number(f"vm_{end if discrete else 'set'}_pu") for end in ("lower", "upper"))
        if low > high:
            controller.fail(f"vm_lower_pu {low:g} is above vm_upper_pu {high:g}")
        bus = trafo.whole(f"{side}_bus")
        self.claim(controller, trafo.label, (bus, low, high))
        if branch.changer.enabled or bus in self.slack_buses:  # pandapower leaves the second alone, too.
            return
        # The controlled winding's nominal ratio scales pandapower's continuous step.
        winding = "mv" if side == "mv" else "lv"
        kv = [trafo.number(f"vn_{w}_kv") / self.grid.kept(trafo.whole(f"{w}_bus")).base_kv for w in (winding, "hv")]
        branch.changer = replace(
            branch.changer,
            enabled=True,
            controlled_bus=bus,
            vmin_pu=float(low),
            vmax_pu=float(high),
            discrete=discrete,
            direction=branch.changer.direction * (-1 if side == "hv" else 1),
            step_pu=branch.changer.step_pu * float(kv[0] / kv[1]),
            tolerance=float(controller.number("tol", 1e-3)),
        )

    def add_automatic_taps(self) -> None:
        """Let SimBench's ``autoTap`` hold its set point to half a step, where no controller has the transformer."""
        for label, trafo in self.trafos.items():
            if not (trafo.flag("autoTap") and trafo.flag("in_service", True)) or label in self.owners:
                continue
            if label not in self.tapped or not (trafo.has("autoTapSetp") and trafo.has("autoTapSide")):
                self.grid.remark("Transformers whose autoTap lacks autoTapSetp or a range, held as saved", label)
                continue
            target, half = trafo.number("autoTapSetp"), abs(trafo.number("tap_step_percent", 0)) / 200 + 1e-3
            cells = {
                "side": trafo.text("autoTapSide").lower(),
                "vm_lower_pu": target - half,
                "vm_upper_pu": target + half,
            }
            self.tap(Record(label, cells, self.grid.problems), trafo, discrete=True)
            self.grid.remark("Transformers whose autoTap acts when controls are on", label, str)

    def shunt(self, label: str, _: str, state: dict[str, Any]) -> bool:
        controller = Record(label, {key: plain(value) for key, value in state.items()}, self.grid.problems)
        at, bus = self.shunts.get(f"shunt.{controller.whole('shunt_index')}"), controller.whole("controlled_bus")
        if at is None or controller.number("increment", 1) != 1 or not self.grid.has_bus(bus):
            return False
        target, tolerance = float(controller.number("vm_set_pu")), float(controller.number("tol", 1e-3))
        self.claim(controller, self.grid.shunts[at].label, (bus, target, tolerance))
        band: dict[str, Any] = {"vmin_pu": target - abs(tolerance), "vmax_pu": target + abs(tolerance)}
        self.grid.shunts[at] = replace(self.grid.shunts[at], enabled=True, controlled_bus=bus, **band)
        return True

    def inverters(self, label: str, kind: str, state: dict[str, Any]) -> bool:
        if state.get("element") != "sgen":
            return False
        controller = Record(label, {key: plain(state.get(key)) for key in _DER_KEYS}, self.grid.problems)
        indices, names, curves = as_list(state.get("element_index")), as_list(state.get("p_profile")), curves_of(state)
        understood = curves is not None
        if isinstance(state.get("q_model"), str):
            self.grid.remark(_CURVES_LOST, label)
            understood = True
        for k, index in enumerate(indices):
            if (sgen := self.sgens.get(f"sgen.{index}")) is None:
                controller.fail(f"there is no sgen.{index}")
                continue
            element, rated_mva = self.elements["sgen", index], float(sgen.number("sn_mva", 0))
            if curves and rated_mva > 0 and element.scaling > 0:
                inverter = Inverter(generator=-1, rated_mva=rated_mva * float(element.scaling), **curves)
                self.claim(controller, f"the reactive power of {sgen.label}", inverter)
                self.grid.units[element.generator].inverter = inverter
            elif curves and element.scaling:
                self.grid.remark(_HELD, f"{label} ({sgen.label} needs sn_mva)")
            if state.get("p_profile") is not None and len(names) == len(indices):
                factor = controller.number("profile_scale", 1) * controller.number("pq_simultaneity_factor", 1)
                factor *= 1 if controller.flag("ts_absolute", True) else rated_mva
                own = {"variable": "p_mw", "element_index": index, "profile_name": names[k], "scale_factor": factor}
                understood &= self.profile(label, kind, state | own)
        return understood

    def profile(self, label: str, _: str, state: dict[str, Any]) -> bool:
        if state.get("data_source") is None:
            return True  # It writes back what the table holds.
        table, quantity = str(state.get("element")), str(state.get("variable"))
        frame = self.frame(state["data_source"])
        if frame is None or quantity not in _FOLLOWED.get(table, ()):
            return False
        indices, names = as_list(state.get("element_index")), as_list(state.get("profile_name"))
        controller = Record(label, {"scale_factor": plain(state.get("scale_factor"))}, self.grid.problems)
        if len(names) not in (1, len(indices)):
            controller.fail(f"it has {len(names)} profile names for {len(indices)} elements")
        for index, name in zip(indices, names * len(indices) if len(names) == 1 else names, strict=False):
            if not isinstance(index, int | float | str) or (table, index) not in self.indices:
                controller.fail(f"there is no {table}.{index}")
            elif str(name) not in frame.columns:
                controller.fail(f'its data source has no column "{name}"')
            else:
                factor = controller.number("scale_factor", 1)
                self.claim(controller, f"{quantity} of {table}.{index}", (id(frame), name, factor))
                self.series[table, quantity][self.indices[table, index]] = frame[str(name)] * factor
        return True

    def frame(self, source: Any) -> "pd.DataFrame | None":
        """Return the table of a ``DFData``, with texts as column names. Many controllers may share one."""
        key = str(source.get("_object")) if isinstance(source, dict) else id(source)
        if key not in self.frames:
            kind, state = attributes(source)
            self.frames[key] = _numeric_frame(state.get("df")) if kind == "DFData" else None
        return self.frames[key]

    def add_profiles(self) -> None:
        indices = [series.index for columns in self.series.values() for series in columns.values()]
        if not indices:
            return
        import pandas as pd

        times = reduce(lambda a, b: a if a.equals(b) else a.intersection(b, sort=False), indices)
        if not len(times):
            self.grid.notes.append("The data sources of the controllers have no time in common, and are left unused.")
            return
        if any(len(index) != len(times) for index in indices):
            self.grid.notes.append(f"The profiles are cut to the {len(times):,} times that all data sources have.")
        for table in ("load", "sgen", "storage", "gen"):
            self.apply_scaling(table)
        self.apply_statuses()
        self.apply_set_points()
        for key, columns in self.series.items():
            if columns:
                frame = pd.DataFrame({index: series.loc[times] for index, series in columns.items()})
                self.grid.profiles[key] = profile_of(frame)

    def apply_scaling(self, table: str) -> None:
        """Turn each profile of ``scaling`` into profiles of P and Q at the saved scaling."""
        for index, scaling in self.series.pop((table, "scaling"), {}).items():
            element = self.elements[table, index]
            if not element.scaling:
                self.grid.remark("Profiles of scaling that are unused, since the saved one is 0", f"{table}.{index}")
                continue
            for quantity in ("p_mw",) if table == "gen" else ("p_mw", "q_mvar"):
                columns = self.series[table, quantity]
                columns[index] = columns.get(index, getattr(element, quantity)) * scaling / element.scaling

    def apply_set_points(self) -> None:
        """Move each profile of ``vm_pu`` to the bus that its unit holds."""
        by_label = {f"gen.{index}": series for index, series in self.series.pop(("gen", "vm_pu"), {}).items()}
        by_label |= {str(label): series for label, series in self.series.pop(("ext_grid", "vm_pu"), {}).items()}
        for unit in self.grid.units:
            if unit.label in by_label and (unit.in_service or unit.label in self.series["generator", "in_service"]):
                self.series["bus", "vm_pu"][self.grid.kept(unit.bus).number] = by_label[unit.label]

    def apply_statuses(self) -> None:
        """Restate each profile of ``in_service``: as a load's P and Q, or as the status of a unit or a branch."""
        for table in _FOLLOWED:
            for index, series in self.series.pop((table, "in_service"), {}).items():
                status = (series != 0).astype(float).where(series.notna())
                if table == "load":
                    self.switch_load(self.elements[table, index], status)
                elif table not in ("line", "trafo"):
                    self.switch_unit(self.elements[table, index], status)
                elif index not in self.switched_off:
                    self.series["branch", "in_service"][index] = status

    def switch_unit(self, unit: Element, status: "pd.Series") -> None:
        """A unit that is down still gives its reactive power while limits are off, unless that has a profile."""
        label = f"{unit.table}.{unit.index}"
        self.series["generator", "in_service"][label] = status
        if unit.table == "gen":
            note = "Generators that hold their voltage while in_service is false, unless reactive_limits = true"
            self.grid.remark(note, label)
        elif unit.q_mvar:
            self.series[unit.table, "q_mvar"].setdefault(unit.index, unit.q_mvar * status)

    def switch_load(self, load: Element, status: "pd.Series") -> None:
        for quantity in ("p_mw", "q_mvar"):
            columns = self.series["load", quantity]
            columns[load.index] = columns.get(load.index, getattr(load, quantity)) * status
        if not load.in_service:  # It draws nothing in the saved state.
            load.in_service, load.p_mw, load.q_mvar = True, 0.0, 0.0


def _numeric_frame(stored: Any) -> "pd.DataFrame | None":
    import pandas as pd

    try:
        if isinstance(stored, dict):
            table = frame_of(stored, "its data source")
            stored = pd.DataFrame(table.rows, index=table.index, columns=table.columns)
            if stored.index.dtype.kind == "i" and stored.index.min() > _LEAST_DATE_MS:
                stored.index = pd.to_datetime(stored.index, unit="ms")
            elif stored.index.dtype.kind == "O":
                stored.index = pd.to_datetime(stored.index, format="ISO8601")
        frame = stored.rename(columns=str).apply(pd.to_numeric, errors="coerce").astype(float)
    except (AttributeError, TypeError, ValueError, OverflowError):
        return None
    return frame if frame.index.is_unique and frame.columns.is_unique and frame.index.dtype.kind in "iuM" else None
