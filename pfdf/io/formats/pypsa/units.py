"""PyPSA's generators, storage and links: what each gives, what it could give, and at what cost."""

from dataclasses import replace

import numpy as np

from pfdf._types import Floats
from pfdf._words import DispatchAssumption
from pfdf.errors import PfdfError
from pfdf.grid.equipment import Cost
from pfdf.grid.network import PV, REFERENCE
from pfdf.io.formats.builder import hold_voltage
from pfdf.io.formats.parts import Unit
from pfdf.io.formats.pypsa.reader import Reader, varies
from pfdf.io.formats.pypsa.source import Setting
from pfdf.io.formats.records import Record

# Models give wind and sun a price of a few cents, only to order their curtailment.
_NOMINAL_PRICE = 1.0


class Units:
    """With ``all_regulate``, every generator that has capacity holds its bus's voltage."""

    def __init__(self, reader: Reader, *, all_regulate: bool) -> None:
        import networkx as nx

        self.reader, self.source, self.grid = reader, reader.source, reader.grid
        self._all_regulate = all_regulate
        graph = nx.Graph([(branch.from_bus, branch.to_bus) for branch in self.grid.branches if branch.in_service])
        graph.add_nodes_from(self.grid.buses)
        self._island = {bus: min(buses) for buses in nx.connected_components(graph) for bus in buses}
        self._slacks: dict[int, Record] = {}

    def add_generators(self) -> None:
        """As in PyPSA, an island's slack is its first generator with that control, or else its first generator."""
        records = sorted(self.source.records("generators"), key=lambda unit: unit.text("control") != "Slack")
        placed = [(record, bus) for record in records if (bus := self.reader.bus(record))]
        running = [record for record, _ in placed if record.flag("active", True)]
        for record, bus in placed:
            if record.flag("active", True):
                self._slacks.setdefault(self._island[bus.number], record)
        # A case that is made for a flow often gives no p_nom at all.
        sized = any(record.number("p_nom", np.inf) or record.flag("p_nom_extendable") for record in running)
        # Before a flow, users copy the optimised dispatch to p_set. It then binds no more than that dispatch does.
        copied = self.source.solved and not any(np.isnan(self._set_mw("generators", one)).any() for one in running)
        for record, bus in placed:
            slack = self._slacks.get(self._island[bus.number], record)
            unit = self._generator(record, slack, sized=sized, copied=copied)
            is_slack = slack is record and unit.in_service
            if is_slack or record.text("control") in ("PV", "Slack") or (self._all_regulate and unit.pmax_mw > 0):
                unit.vg_pu = self.reader.set_point(bus)
                if unit.in_service:
                    hold_voltage(bus, REFERENCE if is_slack else PV)

    def _generator(self, record: Record, slack: Record, *, sized: bool, copied: bool) -> Unit:
        source, sign = self.source, record.number("sign", 1)
        size, set_mw = self.reader.capacity(record, "p_nom"), self._set_mw("generators", record)
        shares = [source.setting("generators", record, *key) for key in (("p_min_pu", 0), ("p_max_pu", 1))]
        least, most = (np.where(share == 0, 0, share * size)[()] for share in shares)
        unknown = size == 0 and (not sized or bool(np.nan_to_num(set_mw).any()))
        if np.isnan(set_mw).any() and np.any(most) and np.array_equal(least, most):
            set_mw = _filled(set_mw, most)
            self.grid.remark("Generators whose output is fixed, since p_min_pu equals p_max_pu", record.name, str)
        binds = not np.isnan(set_mw).any() and not copied and sized
        by_weather = not source.solved and np.ndim(most) > 0 and np.isnan(set_mw).any() and np.isfinite(size)
        by_weather &= self._price(record) <= max(self._price(slack), _NOMINAL_PRICE)
        q_mvar = source.setting("generators", record, "q_set")
        unit = self.reader.add_element(record, "gen", self._power("generators", record, set_mw, "p"), q_mvar)
        assert unit is not None
        if by_weather and unit.in_service:
            self.reader.series["gen", "p_mw"][record.text("name")] = np.asarray(_filled(set_mw, most))
            note = "Generators with no p_set, which give all that p_max_pu allows unless a merit order dispatches them"
            self.grid.remark(note, record.name)
        limits = (min(unit.pg_mw, 0), np.inf) if unknown else (sign * self.reader.now(least), sign * np.nanmax(most))
        unit.pmin_mw, unit.pmax_mw = sorted(limits)
        unit.cost = self._cost(record, size, sign)
        unit.must_run = bool(unit.pmin_mw > 0 and not record.flag("committable"))
        if binds:
            unit.dispatchable = False
        elif unit.pmin_mw < 0 and unit.pmax_mw <= 0:
            note = "Generators that can only draw power, by their sign or p_max_pu, and that no merit order moves"
            self.grid.remark(note, record.name, DispatchAssumption)
        elif not unknown:
            self._offer(record, unit, least, most, np.nan if copied else set_mw)
        return unit

    def _offer(self, record: Record, unit: Unit, least: Setting, most: Setting, set_mw: Setting) -> None:
        """Leave a unit free to be dispatched, up to what it has available or what a snapshot sets."""
        sign, unit.dispatchable = record.number("sign", 1), True
        most = _filled(set_mw, most)
        if not np.isnan(set_mw).all():
            note = "Generators whose p_set has gaps, and which a merit order may run below it"
            self.grid.remark(note, record.name, DispatchAssumption)
        if varies(least) or (sign < 0 and varies(most)):
            key = "p_min_pu" if varies(least) else "p_max_pu"
            self.grid.remark(f"Series of {key} that a merit order does not follow", record.name, DispatchAssumption)
        if sign > 0 and varies(most) and not np.isinf(most).any():
            self.reader.series["generator", "pmax_mw"][unit.label] = sign * np.asarray(most)

    def _price(self, record: Record, key: str = "marginal_cost") -> float:
        return self.source.mean(self.source.setting("generators", record, key))

    def _cost(self, record: Record, size: float, sign: float) -> Cost | None:
        keys = ("marginal_cost", "marginal_cost_quadratic")
        for key in keys:
            if varies(self.source.setting("generators", record, key)):
                self.grid.remark(f"Series of {key}, held at their mean", record.name, DispatchAssumption)
        linear, quadratic = (self._price(record, key) for key in keys)
        curve = self.source.curve("generators", record, "marginal_cost")
        if curve is None or not (sign and 0 < size < np.inf):
            return Cost(coefficients=(0.0, float(linear / sign), float(quadratic / sign**2))) if sign else None
        # Each breakpoint has the price of the stretch that ends at it.
        mw = curve[0] * size
        per_h = np.append(0, np.cumsum(np.diff(mw) * curve[1, 1:])) + quadratic * mw**2
        if quadratic:
            note = "Generators whose marginal_cost_quadratic is taken only at the breakpoints of their cost"
            self.grid.remark(note, record.name, DispatchAssumption)
        return Cost(points=tuple(sorted(zip((sign * mw).tolist(), per_h.tolist(), strict=True))))

    def _set_mw(self, table: str, record: Record) -> Setting:
        set_mw = self.source.setting(table, record, "p_set", np.nan)
        # Before PyPSA 1, a p_set of 0 was the default, and did not bind the optimiser.
        if self.source.solved and not np.ndim(set_mw) and set_mw == 0:
            return np.nan if self.source.outcome(table, record, "p0" if table == "links" else "p").any() else set_mw
        return set_mw

    def _power(self, table: str, record: Record, set_mw: Setting, outcome: str) -> Setting:
        """Return what is set. Where that is left free, it is the optimiser's choice, or else 0, as in PyPSA's flow."""
        if not np.isnan(set_mw).any():
            return set_mw
        if self.source.solved:
            self.grid.remark(
                "Tables whose active power is the optimised dispatch, where p_set is not given", table, str
            )
            return _filled(set_mw, self.source.outcome(table, record, outcome))
        if np.ndim(set_mw):
            self.grid.remark("Elements whose p_set has gaps, which are left free and are not optimised", record.label)
        return _filled(set_mw, 0.0)

    def add_storage(self, table: str) -> None:
        names = {record.text("name") for record in self.source.records("storage_units")}
        for record in self.source.records(table):
            set_mw = self._set_mw(table, record)
            given, taken = (
                self.source.setting(table, record, key, np.nan) for key in ("p_dispatch_set", "p_store_set")
            )
            if not self.source.solved:
                either = np.where(
                    np.isnan(given) & np.isnan(taken), np.nan, np.nan_to_num(given) - np.nan_to_num(taken)
                )
                set_mw = _filled(set_mw, either[()])
            power = self._power(table, record, set_mw, "p"), self.source.setting(table, record, "q_set")
            if table == "stores" and record.text("name") in names:
                record = replace(record, cells={**record.cells, "name": record.label})
            if (unit := self.reader.add_element(record, "storage", *power)) and unit.in_service:
                note = "Storage that keeps to its p_set or its optimised dispatch, and that a merit order does not move"
                self.grid.remark(note, record.name, DispatchAssumption)

    def add_links(self, table: str) -> None:
        """Add a generator at each AC bus of each link or process."""
        for link in self.source.records(table):
            ports = [key[3:] for key in link.cells if key.startswith("bus") and key[3:].isdecimal() and link.text(key)]
            for port in ports:
                label = f"{link.label}.{port}"
                cells = {"name": label, "bus": link.text(f"bus{port}"), "active": link.flag("active", True)}
                if self.reader.bus(end := Record(label, cells, link.problems)):
                    self.reader.add_element(end, "sgen", self._given_at(table, link, port), 0.0)
                    note = f"{table.title()}, taken as generators that follow p_set, and that no merit order moves"
                    self.grid.remark(note, link.name, DispatchAssumption)

    def _given_at(self, table: str, link: Record, port: str) -> Setting:
        """Return what a port gives to its bus. A link draws p_set at port 0, and each other port gives its share."""
        source, set_mw = self.source, self._set_mw(table, link)
        if source.solved and np.isnan(set_mw).any():
            return -np.asarray(self._power(table, link, np.nan, f"p{port}"))
        set_mw = self._power(table, link, set_mw, "p")
        if table == "links" and port == "0":
            return -set_mw
        number = "" if table == "links" and port == "1" else port
        key = f"efficiency{number}" if table == "links" else f"rate{number}"
        if source.curve(table, link, key) is not None:
            if source.solved:
                return -source.outcome(table, link, f"p{port}")
            self.grid.remark(f"A piecewise {key}, which is left out", link.label)
        share = source.setting(table, link, key, 1)
        if delay_h := link.number(f"delay{number}", 0):
            set_mw = self._delayed(table, set_mw, int(delay_h), cyclic=bool(link.cells.get(f"cyclic_delay{number}", 1)))
        return set_mw * share

    def _delayed(self, table: str, set_mw: Setting, delay_h: int, *, cyclic: bool) -> Floats:
        import pandas as pd

        weights = pd.Series(self.source.weights)
        indexer = self.source.network.c[table].get_delay_source_indexer
        earlier, arrives = indexer(weights.index, weights, delay_h, cyclic)
        return np.where(arrives, np.broadcast_to(set_mw, len(weights))[earlier], 0.0)

    def add_missing_slacks(self) -> None:
        """Give an island that only links or storage feed a slack of no capacity at its first bus, as PyPSA does."""
        if not self._slacks:
            advice = 'a bus counts as one if it has a line, or the carrier "AC" or "electricity"'
            raise PfdfError(f"{self.grid.source}: there is no active generator at an AC bus, and so no slack; {advice}")
        fed = {self._island[unit.bus] for unit in self.grid.units if unit.in_service}
        for number in sorted(fed - self._slacks.keys()):
            bus = self.grid.buses[number]
            slack = Unit(label=f"slack.{bus.name}", bus=number, name="", in_service=True, pmin_mw=0, pmax_mw=0)
            slack.vg_pu = self.reader.set_point(bus)
            hold_voltage(bus, REFERENCE)
            self._put_first(slack)
            self.grid.remark("Islands with no generator, whose first bus is a slack that makes up any lack", bus.name)

    def _put_first(self, slack: Unit) -> None:
        """The first unit at a bus takes its imbalance."""
        self.grid.units.insert(0, slack)
        for element in self.grid.elements:
            element.generator += element.generator >= 0


def _filled(setting: Setting, other: Setting) -> Setting:
    """Return a setting with another in its gaps."""
    return np.where(np.isnan(setting), other, setting)[()] if np.isnan(setting).any() else setting
