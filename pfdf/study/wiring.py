"""Which copies of which processes a study uses, and the independent inputs that they form.

An element *taps* a variable, perhaps through a power curve. Once all taps are known, the variables are grouped into
inputs, and each tap becomes a linear form in the inputs' signals.
"""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pfdf._types import Floats
from pfdf._words import listed
from pfdf.errors import PfdfError, did_you_mean
from pfdf.processes.chains import storm_chain
from pfdf.processes.farms import PowerCurve, mean_share
from pfdf.processes.forms import ONE, Form
from pfdf.processes.inputs import CopulaInput, FiniteInput, Input, Marginal
from pfdf.processes.laws import DiscreteLaw
from pfdf.processes.nataf import MOST_CORRELATED, check_correlation, score_factor
from pfdf.processes.orthogonal import orthogonal_chains
from pfdf.processes.reading import Process, States, read_process, read_states
from pfdf.processes.records import JointRecord, Record, check_joint_size, checksum, cyclic_input, fault_of_factor, join
from pfdf.processes.storms import StormLaw
from pfdf.processes.tables import Table, is_number, quote
from pfdf.processes.timetable import Derived, Timetable

_INDEPENDENT = np.ones((1, 1))


@dataclass(eq=False)
class Variable:
    """One copy of a process, and its taps by the curve that each applies."""

    name: str
    process: Process
    taps: dict[PowerCurve | None, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Group:
    """Variables that a table joins: by a correlation matrix, or as orthogonal chains of some states."""

    table: Table
    name: str
    variables: list[Variable]
    matrix: Floats | None = None
    states: States = "auto"


class Wiring:
    """Collects the taps, and then builds the inputs."""

    def __init__(self, top: Table) -> None:
        self.notes: list[str] = []
        self.inputs: list[Input] = []
        self.after_series: list[FiniteInput] = []
        self.forms: dict[int, Form] = {ONE: [(ONE, 1.0)]}
        self.timetable = Timetable()
        self._products: dict[tuple[int, ...], int] = {}
        self._top, self._taps, self._signals = top, 0, 0
        self._known: dict[str, Process] = {}
        self._processes = {name: self._read(name, table) for name, table in top.named("process").items()}
        self._inline: list[Process] = []
        self._factors: dict[bytes, Process] = {}
        self._factor_taps: dict[Process, int] = {}
        self._storm_chains: dict[tuple[float, float, int], FiniteInput] = {}
        self._named: set[str] = set()
        self.variables: list[Variable] = []
        self._common: dict[Process, Variable] = {}
        self._groups: list[_Group] = []
        self._grouped: dict[Process, _Group] = {}
        self._means: dict[tuple[Process, PowerCurve | None], float] = {}
        for table in top.entries("correlation"):
            self._read_correlation(table)
        for table in top.entries("orthogonal"):
            self._read_orthogonal(table)

    def process(self, table: Table, key: str = "process", *, failure: bool = False) -> Process | None:
        """Return the process that a key names or spells out. None means a fault, which has been recorded.

        Only the ``failure`` of a unit or a branch may follow the weather.
        """
        process = self._named_or_inline(table, key)
        if process is None or process.weather is None:
            return process
        given = process.weather.factor
        if not failure:
            table.fail(f"{quote(process.name)} has a rate_factor, which only generators and branches take")
        elif factor := self._lookup(table, given) if isinstance(given, str) else given:
            if not isinstance(factor.law, Record) or self.is_grouped(factor):
                table.fail("rate_factor must be a series, without states")
            elif fault := fault_of_factor(factor.law):
                table.fail(f"rate_factor {fault}")
            else:
                same = self._factors.setdefault(checksum(factor.law), factor)
                self._inline += [] if isinstance(given, str) else [same]
                self._factor_taps[process] = self.tap(self._common_copy(same))
                return process
        return None

    def _named_or_inline(self, table: Table, key: str) -> Process | None:
        value = table.get(key)
        if isinstance(value, Mapping):
            # A process without a name goes by its column, or else by its place.
            column = getattr(value.get("series"), "name", None)
            place = f"{table.place.replace('[', '').replace(']', '')} {key}"
            process = self._read(column if isinstance(column, str) and column else place, table.child(key))
            self._inline += [process] if process else []
            return process
        return self._lookup(table, value) if key in table else None

    def variable(self, table: Table, process: Process, name: str, *, shared: bool) -> Variable:
        """Return a new copy of a process, or its one common copy. A series has only the common one."""
        if shared or isinstance(process.law, Record):
            return self._common_copy(process)
        if process not in self._grouped:
            self.variables.append(Variable(name, process))
            return self.variables[-1]
        variable = self._common[process]
        if variable.taps and table.ok:
            table.fail(
                f"process {quote(process.name)} is in {self._grouped[process].table.place}, so it is one variable, "
                "and more than one element uses it; set shared = true to move them as one"
            )
        return variable

    def tap(self, variable: Variable, curve: PowerCurve | None = None) -> int:
        """Return the handle of a variable's value, passed through a curve."""
        if curve not in variable.taps:
            variable.taps[curve] = self._taps
            self._taps += 1
            if isinstance(variable.process.law, Record) and not self.is_grouped(variable.process):
                self.timetable.taps.add(variable.taps[curve])
        return variable.taps[curve]

    def derive(self, signal: Derived) -> int:
        """Return the tap of a new signal of the joint series."""
        self.timetable.derived[self._taps] = signal
        self.timetable.taps.add(self._taps)
        self._taps += 1
        return self._taps - 1

    def product(self, taps: list[int]) -> list[int]:
        """Return taps of different inputs whose product is that of these: those on the series become one."""
        timed = tuple(tap for tap in taps if tap in self.timetable.taps)
        if len(timed) > 1 and timed not in self._products:
            self._products[timed] = self.derive(Derived("", timed))
        others = [tap for tap in taps if tap != ONE and tap not in timed]
        return [self._products[timed], *others] if len(timed) > 1 else [*timed, *others]

    def is_common(self, variable: Variable) -> bool:
        return self._common.get(variable.process) is variable

    def is_grouped(self, process: Process) -> bool:
        return process in self._grouped

    def correlate(self, table: Table, key: str, name: str, variables: list[Variable]) -> _Group | None:
        """Join variables by the matrix, or the one coefficient, under a key."""
        held = sum(group.matrix.size for group in self._groups if group.matrix is not None)
        if held + len(variables) ** 2 > MOST_CORRELATED**2:
            table.fail(
                f"{len(variables):,} correlated variables would not fit in memory; at most {MOST_CORRELATED:,} do"
            )
            return None
        for process in dict.fromkeys(variable.process for variable in variables):
            if isinstance(process.law, Record) or (
                isinstance(process.law, FiniteInput) and process.law.flux is not None
            ):
                table.fail(
                    f"only distributions take a correlation, and {quote(process.name)} has a chronology. Series are "
                    "correlated through their timestamps, and a chain through shared = true"
                )
        if is_number(table.content[key]):
            matrix = np.full((len(variables),) * 2, table.number(key, least=-1, most=1))
            np.fill_diagonal(matrix, 1.0)
        else:
            matrix = table.array(key, dimensions=2)
        if table.ok:
            with table.catching():
                check_correlation(matrix, [variable.name for variable in variables])
        if not table.ok:
            return None
        self._groups.append(_Group(table, name, variables, matrix))
        return self._groups[-1]

    def build(self) -> None:
        """Fill `inputs` and `forms`, and note what the user should know."""
        grouped = {variable for group in self._groups for variable in group.variables}
        alone = [variable for variable in self.variables if variable.taps and variable not in grouped]
        series = [variable for variable in alone if isinstance(variable.process.law, Record)]
        with self._top.catching():
            self._add_series(series)
        for untapped in self.after_series:
            self._add(untapped, [])
        for group in self._groups:
            with group.table.catching():
                self._add_orthogonal(group) if group.matrix is None else self._add_correlated(group, group.matrix)
        for variable in alone:
            law = variable.process.law
            if variable.process in self._factor_taps and self._factor_taps[variable.process] in self.forms:
                self._add(replace(self._storm_chain(variable.process), name=variable.name), [variable])
            elif isinstance(law, FiniteInput):
                plain = list(variable.taps) == [None]
                values = law.values if plain else _through_curves([variable], law.values)
                self._add(FiniteInput(variable.name, values, law.probability, law.flux), [variable])
            elif not isinstance(law, Record):
                self._add_copula(variable.name, [variable], _INDEPENDENT)
        names = zip(self.inputs, _unique([one.name for one in self.inputs]), strict=True)
        self.inputs = [one if one.name == name else replace(one, name=name) for one, name in names]
        self._note_processes()

    def _storm_chain(self, process: Process) -> FiniteInput:
        """Return the chain of a failure that follows the weather. Those with the same rates share one."""
        series, tap = self.inputs[0], self._factor_taps[process]
        assert process.weather is not None and isinstance(series, FiniteInput)
        mttf_h, mttr_h, _ = process.weather
        if (mttf_h, mttr_h, tap) not in self._storm_chains:
            hours = next((one.storm.hours for one in self._storm_chains.values() if one.storm), series.row_hours)
            law = StormLaw(mttf_h, mttr_h, series.values[:, self.forms[tap][0][0]], hours)
            self._storm_chains[mttf_h, mttr_h, tap] = storm_chain(process.name, law)
        return self._storm_chains[mttf_h, mttr_h, tap]

    def _read(self, name: str, table: Table) -> Process | None:
        """Read a process. Tables that say the same share one law, and so its arrays."""
        try:
            text = json.dumps(table.content, sort_keys=True)
        except (TypeError, ValueError):
            return read_process(name, table)
        if text in self._known:
            return replace(self._known[text], name=name)
        process = read_process(name, table)
        if process and not process.notes:
            self._known[text] = process
        return process

    def _lookup(self, table: Table, name: object) -> Process | None:
        if not isinstance(name, str):
            table.fail(f"a process is given by its name in quotes or by a table, not by {quote(name)}")
            return None
        if name not in self._processes:
            table.fail(f"there is no process {quote(name)}{did_you_mean(name[:60], self._processes)}")
        self._named.add(name)
        return self._processes.get(name)

    def _common_copy(self, process: Process) -> Variable:
        if process not in self._common:
            self._common[process] = Variable(process.name, process)
            self.variables.append(self._common[process])
        return self._common[process]

    def _members(self, table: Table) -> list[Variable]:
        """Read the processes of a group. The list is empty after a fault."""
        names = table.get("processes")
        if not isinstance(names, list) or len(names) < 2:
            if "processes" in table:
                table.fail("processes must be a list of two or more names")
            return []
        found = [process for name in names if (process := self._lookup(table, name))]
        for process, count in Counter(found).items():
            if count > 1 or process in self._grouped:
                where = "in this list" if count > 1 else f"in {self._grouped[process].table.place}"
                table.fail(f"process {quote(process.name)} is already {where}")
        return [self._common_copy(process) for process in found] if table.ok and len(found) == len(names) else []

    def _read_correlation(self, table: Table) -> None:
        table.allow(["processes", "matrix", "coefficient"])
        key, variables = table.one_of("matrix", "coefficient"), self._members(table)
        name = listed([variable.name for variable in variables], 4)
        if key and variables and (group := self.correlate(table, key, name, variables)):
            self._grouped.update({variable.process: group for variable in variables})

    def _read_orthogonal(self, table: Table) -> None:
        table.allow(["processes", "states"])
        states, variables = read_states(table), self._members(table)
        for variable in variables:
            if not isinstance(variable.process.law, Record):
                table.fail(f"process {quote(variable.name)} must be a series, without states of its own")
        if table.ok and variables:
            self._groups.append(_Group(table, listed([one.name for one in variables], 4), variables, states=states))
            self._grouped.update({variable.process: self._groups[-1] for variable in variables})

    def _add(self, new: Input, variables: list[Variable]) -> None:
        """Add an input whose signals are the taps of these variables, in order."""
        for k, tap in enumerate(_taps_of(variables), self._signals):
            self.forms[tap] = [(k, 1.0)]
        self.inputs.append(new)
        self._signals += new.width

    def _add_series(self, variables: list[Variable]) -> None:
        timetable, taps = self.timetable, _taps_of(variables)
        if not variables and not timetable.derived:
            return
        joint, signals = _joined(variables) if variables else (calendar := timetable.calendar(), calendar.values)
        name = f"measured series ({listed([one.name for one in variables], 4)})" if variables else "the calendar"
        names = timetable.names({tap: one.name for one in variables for tap in one.taps.values()})
        new, notes = cyclic_input(name, timetable.extended(joint, taps, signals), joint, names)
        self.notes += [*notes, *timetable.check_windows(joint)]
        self.forms |= {tap: [(k, 1.0)] for k, tap in enumerate(timetable.derived, self._signals + len(taps))}
        self._add(new, variables)

    def _add_orthogonal(self, group: _Group) -> None:
        variables = [variable for variable in group.variables if variable.taps]
        if not variables:
            return
        if len(_taps_of(variables)) > MOST_CORRELATED:
            raise PfdfError(f"more than {MOST_CORRELATED:,} series would not fit in memory")
        joint, signals = _joined(variables)
        if joint.hours is not None:
            raise PfdfError("orthogonal chains are fitted to rows of one length; resample the series")
        chains, loadings, notes = orthogonal_chains(group.name, signals, joint, group.states)
        constants = signals.mean(axis=0) - np.array([chain.mean[0] for chain in chains]) @ loadings
        for tap, constant, column in zip(_taps_of(variables), constants, loadings.T, strict=True):
            self.forms[tap] = [(ONE, float(constant)), *enumerate(column.tolist(), self._signals)]
        for chain in chains:
            self._add(chain, [])
        self.notes += notes

    def _add_correlated(self, group: _Group, matrix: Floats) -> None:
        used = [k for k, variable in enumerate(group.variables) if variable.taps]
        if used:
            self._add_copula(group.name, [group.variables[k] for k in used], matrix[np.ix_(used, used)])

    def _add_copula(self, name: str, variables: list[Variable], matrix: Floats) -> None:
        laws = {process: _marginal(process) for process in {variable.process for variable in variables}}
        marginals = tuple(laws[variable.process] for variable in variables)
        names = [variable.name for variable in variables]
        factor = score_factor(marginals, matrix, names) if len(variables) > 1 else _INDEPENDENT
        channels = tuple((k, curve) for k, variable in enumerate(variables) for curve in variable.taps)
        means = [self._mean(variables[k].process, marginals[k], curve) for k, curve in channels]
        self._add(CopulaInput(name, marginals, factor, channels, np.array(means)), variables)

    def _mean(self, process: Process, marginal: Marginal, curve: PowerCurve | None) -> float:
        if (process, curve) not in self._means:
            self._means[process, curve] = _mean_through(curve, marginal)
        return self._means[process, curve]

    def _note_processes(self) -> None:
        idle = {variable.process for variable in self._common.values() if not variable.taps}
        unused = [name for name, one in self._processes.items() if name not in self._named or one in idle]
        used = [one for name, one in self._processes.items() if one and name not in unused]
        self.notes[:0] = [note for process in (*used, *self._inline) for note in process.notes]
        if unused:
            self.notes.append(f"No element uses process {listed([quote(name) for name in unused])}.")


def _unique(names: list[str]) -> list[str]:
    """Number the repeats of a name."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return unique


def _taps_of(variables: list[Variable]) -> list[int]:
    return [tap for variable in variables for tap in variable.taps.values()]


def _through_curves(variables: list[Variable], values: Floats) -> Floats:
    """Turn a column for each variable into a column for each tap."""
    check_joint_size(len(values), len(_taps_of(variables)))
    pairs = zip(variables, values.T, strict=True)
    return np.column_stack([x if curve is None else curve(x) for variable, x in pairs for curve in variable.taps])


def _joined(variables: list[Variable]) -> tuple[JointRecord, Floats]:
    names = _unique([f'"{variable.name}"' for variable in variables])
    laws = zip(names, (variable.process.law for variable in variables), strict=True)
    joint = join({name: law for name, law in laws if isinstance(law, Record)})
    return joint, _through_curves(variables, joint.values)


def _marginal(process: Process) -> Marginal:
    law = process.law
    assert not isinstance(law, Record)
    return DiscreteLaw(law.values[:, 0], law.probability) if isinstance(law, FiniteInput) else law


def _mean_through(curve: PowerCurve | None, marginal: Marginal) -> float:
    if curve is None:
        return float(marginal.mean())
    if isinstance(marginal, DiscreteLaw):
        return float(marginal.probability @ curve(marginal.values))
    return mean_share(curve, marginal)
