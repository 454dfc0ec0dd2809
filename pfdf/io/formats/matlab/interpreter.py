"""Run a parsed case file, within a budget of work."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pfdf.errors import PfdfError
from pfdf.io.formats.matlab import arrays, syntax
from pfdf.io.formats.matlab.arrays import Value
from pfdf.io.formats.matlab.functions import COLUMNS, CONSTANTS, call, matrix
from pfdf.io.formats.matlab.parser import parse
from pfdf.io.formats.matlab.syntax import MOST_NESTING, Expression, Index, MatlabError, Reference

MOST_LOOP_STEPS = 500_000
MOST_COMPUTED = 100_000_000

_EMPTY = syntax.Table((), braces=False)
_FIELD_COST = 200  # Copying a field of a struct takes about as long as computing this many numbers.


def evaluate(text: str, source: str) -> dict[str, Value]:
    """Return a function file's outputs, or a script's variables, by name."""
    try:
        program, machine = parse(text), _Machine()
        with np.errstate(all="ignore"), suppress(_Return):
            machine.run(program.body)
    except MatlabError as fault:
        number, line = _line_at(text, fault.at or 0)
        raise PfdfError(f"{source}, line {number}: {fault}\n  {line}".rstrip()) from None
    variables = machine.variables
    return {name: variables[name] for name in program.outputs or variables if name in variables}


def _line_at(text: str, at: int) -> tuple[int, str]:
    """Return the number of the line at an offset, and a part of it that is fit to print."""
    start = max(text.rfind("\n", 0, at) + 1, at - 60)
    line = " ".join(text[start : start + 120].partition("\n")[0].split())
    return text.count("\n", 0, at) + 1, "".join(filter(str.isprintable, line))


class _Return(Exception):
    """Leaves the file at a ``return``."""


class _Machine:
    """Variables never share memory, so an indexed assignment works in place and costs only what it changes."""

    def __init__(self) -> None:
        self.variables: dict[str, Value] = {}
        self.ends: list[int] = []
        self.loops = self.loop_steps = self.computed = 0

    def run(self, block: syntax.Block) -> None:
        for statement in block:
            try:
                self.spend(0)
                self.execute(statement)
            except MatlabError as fault:
                fault.at = statement.at if fault.at is None else fault.at
                raise

    def execute(self, statement: syntax.Statement) -> None:
        match statement:
            case syntax.Assign((target,), value):
                self.store(target, None if _deletes(target, value) else self.value(value))
            case syntax.Assign(targets, Reference(name, () | (Index(braces=False),)) as function):
                if name in self.variables:
                    raise MatlabError(f'"{name}" is a variable, and gives one value')
                for target, result in zip(targets, self.results(function, len(targets)), strict=True):
                    self.store(target, result)
            case syntax.Assign():
                raise MatlabError("only a function gives several values")
            case syntax.If(arms):
                self.run(next((block for condition, block in arms if arrays.is_true(self.value(condition))), ()))
            case syntax.For():
                self.repeat(statement)
            case syntax.Command("define_constants"):
                self.spend(_FIELD_COST * sum(map(len, COLUMNS.values())))
                self.variables |= {name: matrix(k) for names in COLUMNS.values() for name, k in names.items()}
            case syntax.Command("clear"):
                self.variables.clear()
            case syntax.Command("return"):
                raise _Return

    def repeat(self, loop: syntax.For) -> None:
        columns = arrays.numbers(self.copy(self.value(loop.values))).T
        self.loops += 1
        for column in columns:
            self.store(Reference(loop.name, (), loop.at), column[:, None])
            self.run(loop.body)
        self.loops -= 1

    def value(self, node: Expression) -> Value:
        self.spend(0)
        match node:
            case syntax.Literal(value):
                return value if isinstance(value, str) else np.array(value, ndmin=2, copy=None)
            case Reference():
                return self.look_up(node)
            case syntax.Unary(operator, operand):
                numbers = self.paid(arrays.numbers(self.value(operand)))
                return -numbers if operator == "-" else numbers if operator == "+" else numbers == 0
            case syntax.Chain():
                return self.chain(node)
            case syntax.Table(rows, braces):
                return self.paid(arrays.stacked([self.row(row, braces) for row in rows], [row.at for row in rows]))
            case syntax.Last() if self.ends:
                return matrix(self.ends[-1])
        raise MatlabError('"end" and a lone ":" belong in the index of an array')

    def chain(self, node: syntax.Chain) -> Value:
        left = self.value(node.first)
        if node.rest[0][0] == ":":
            return self.paid(arrays.colon([left, *(self.value(bound) for _, bound in node.rest)]))
        for operator, right in node.rest:
            if operator == "'":
                left = self.paid(arrays.array(left).T)
            elif operator in ("&&", "||"):
                settled = arrays.is_true(self.paid(left)) == (operator == "||")
                left = matrix(arrays.is_true(self.paid(left if settled else self.value(right))))
            else:
                left = self.paid(arrays.operate(operator, left, self.value(right)))
        return left

    def row(self, row: syntax.Row, braces: bool) -> Value:
        try:
            values = [self.paid(self.value(item)) for item in row.items]
            return arrays.side_by_side([arrays.cell_of(value) for value in values] if braces else values)
        except MatlabError as fault:
            fault.at = row.at if fault.at is None else fault.at
            raise

    def look_up(self, reference: Reference) -> Value:
        if reference.name in self.variables:
            value, path = self.variables[reference.name], reference.path
        else:
            (value,) = self.results(reference, 1)
            path = reference.path[1:] if _arguments(reference) is not None else reference.path
        for step in path:
            if isinstance(step, Index):
                value = self.element(arrays.array(value), step)
            elif isinstance(value, dict) and step in value:
                value = value[step]
            else:
                raise MatlabError(f'"{reference.name}" has no field "{step}" at this point', reference.at)
        return value

    def results(self, function: Reference, count: int) -> Sequence[Value]:
        arguments = [self.paid(self.value(item)) for item in _arguments(function) or ()]
        try:
            return [self.paid(result) for result in call(function.name, arguments, count)]
        except MatlabError as fault:
            fault.at = function.at
            raise

    def element(self, table: np.ndarray, index: Index) -> Value:
        picked = self.paid(arrays.select(table, self.indices(table, index)))
        if index.braces and (picked.dtype != object or picked.size != 1):
            raise MatlabError("pfdf evaluates braces only where they pick one cell of a cell array")
        return picked.item() if index.braces else picked

    def indices(self, table: np.ndarray, index: Index) -> list[Value | None]:
        values = []
        for axis, item in enumerate(index.items):
            self.ends.append(arrays.extent(table, axis, len(index.items)))
            values.append(None if isinstance(item, syntax.Everything) else self.paid(self.value(item)))
            self.ends.pop()
        return values

    def store(self, target: Reference, value: Value | None) -> None:
        """Assign to a variable, a field or a part of an array. None deletes the part."""
        if target.name in CONSTANTS and not np.isfinite(CONSTANTS[target.name]):
            raise MatlabError(f'"{target.name}" cannot be the name of a variable')
        *fields, last = (target.name, *target.path)
        key = fields.pop() if isinstance(last, Index) else last
        holder: Any = self.variables
        for field in fields:
            holder = holder.setdefault(field, {}) if isinstance(field, str) and isinstance(holder, dict) else None
        if not (isinstance(holder, dict) and isinstance(key, str)):
            raise MatlabError("pfdf assigns only to a variable, to a field of a struct, or to a part of an array")
        if isinstance(last, Index):
            holder[key] = self.changed(arrays.array(holder.get(key, np.zeros((0, 0)))), last, value)
        elif value is not None:
            holder[key] = self.copy(value, len(fields))

    def changed(self, table: np.ndarray, index: Index, value: Value | None) -> np.ndarray:
        indices = self.indices(table, index)
        if value is None:
            return self.paid(arrays.delete(table, indices))
        part = self.paid(arrays.cell_of(value) if index.braces else arrays.array(value))
        result = arrays.assign(table, indices, part)
        self.paid(arrays.select(result, indices))
        return result if result is table else self.paid(result)

    def copy(self, value: Value, depth: int = 0) -> Value:
        if not isinstance(value, dict):
            return self.paid(value if isinstance(value, str) else value.copy())
        if depth >= MOST_NESTING:
            raise MatlabError(f"this nests structs more deeply than the limit of {MOST_NESTING} levels")
        self.spend(_FIELD_COST * len(value))
        return {name: self.copy(field, depth + 1) for name, field in value.items()}

    def paid(self, value: Any) -> Any:
        """Charge for a value that was made or read, and return it."""
        self.spend(value.size if isinstance(value, np.ndarray) else len(value))
        return value

    def spend(self, numbers: int) -> None:
        self.computed += numbers
        self.loop_steps += self.loops > 0
        if self.computed > MOST_COMPUTED:
            raise MatlabError(f"the code computes more than the limit of {MOST_COMPUTED:,} numbers")
        if self.loop_steps > MOST_LOOP_STEPS:
            raise MatlabError(f"the loops take more than the limit of {MOST_LOOP_STEPS:,} steps")


def _arguments(reference: Reference) -> tuple[Expression, ...] | None:
    first = reference.path[0] if reference.path else None
    return first.items if isinstance(first, Index) and not first.braces else None


def _deletes(target: Reference, value: Expression) -> bool:
    last = target.path[-1] if target.path else None
    return isinstance(last, Index) and not last.braces and value == _EMPTY
