"""MATLAB's rules for arrays: operators, joining and indexing.

A value is a 2-D array of floats or of booleans, a 2-D array of objects (a cell array), a text, or a dict (a struct).
An index is an array, or None for a lone colon.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.io.formats.matlab.scanner import MOST_NUMBERS
from pfdf.io.formats.matlab.syntax import MatlabError

Value = np.ndarray | str | dict[str, Any]

_ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}


def array(value: Value) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise MatlabError(f"{'a text' if isinstance(value, str) else 'a struct'} stands where an array is needed")
    return value


def numbers(value: Value) -> Floats:
    if array(value).dtype == object:
        raise MatlabError("a cell array stands where numbers are needed")
    return np.asarray(value, dtype=float)


def scalar(value: Value) -> float:
    if numbers(value).size != 1:
        raise MatlabError(f"a {_size(array(value).shape)} array stands where one number is needed")
    return numbers(value).item()


def is_true(value: Value) -> bool:
    if np.isnan(numbers(value)).any():
        raise MatlabError("NaN is neither true nor false")
    return bool(numbers(value).size and numbers(value).all())


def allowed(shape: Sequence[float]) -> tuple[int, ...]:
    """Return the shape of an array that is about to be made, unless it is too large."""
    if not math.prod(max(side, 1) for side in shape) <= MOST_NUMBERS:
        raise MatlabError(f"this makes an array of more than the limit of {MOST_NUMBERS:,} numbers")
    return tuple(int(max(side, 0)) for side in shape)


def real(result: np.ndarray, *operands: Floats) -> np.ndarray:
    """Return a root, power or arc, unless MATLAB's would be complex."""
    if (np.isnan(result) & ~np.isnan(sum(np.abs(operand) for operand in operands))).any():
        raise MatlabError("the result is not a real number")
    return result


def operate(operator: str, first: Value, second: Value) -> np.ndarray:
    """Apply a binary operator. Those of linear algebra work only where they act element by element."""
    left, right = numbers(first), numbers(second)
    if operator in ("*", "/", "^"):
        by_element = {"*": 1 in (left.size, right.size), "/": right.size == 1, "^": left.size == right.size == 1}
        if not by_element[operator]:
            raise MatlabError(f'pfdf does not evaluate "{operator}" on matrices; did you mean ".{operator}"?')
        operator = f".{operator}"
    allowed(common_shape(left, right))
    result = _ELEMENTWISE[operator](left, right)
    return real(result, left, right) if operator == ".^" else result


def common_shape(left: np.ndarray, right: np.ndarray) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(left.shape, right.shape)
    except ValueError:
        raise MatlabError(f"the sizes {_size(left.shape)} and {_size(right.shape)} do not agree") from None


def colon(bounds: Sequence[Value]) -> Floats:
    """Return ``first:last`` or ``first:step:last``."""
    if len(bounds) > 3:
        raise MatlabError("a range has at most three parts")
    first, *middle, last = map(scalar, bounds)
    step = middle[0] if middle else 1.0
    count = np.floor((last - first) / step + 1e-10) + 1 if step else 0
    return (first + step * np.arange(allowed([count])[0]))[None, :]


def cell_of(value: Value) -> np.ndarray:
    """Return a cell array of one cell."""
    if isinstance(value, dict) or (isinstance(value, np.ndarray) and value.dtype == object):
        raise MatlabError("pfdf reads only texts and numbers in a cell array")
    cell = np.empty((1, 1), dtype=object)
    cell[0, 0] = value if isinstance(value, str) else value.copy()
    return cell


def side_by_side(values: Sequence[Value]) -> Value:
    """Join the items of one row of a table."""
    if len(values) == 1:
        return values[0]
    if all(isinstance(value, str) for value in values):
        allowed([sum(map(len, values))])
        return "".join(map(str, values))
    parts = _alike(values)
    if len({len(part) for part in parts}) > 1:
        raise MatlabError("the parts of this row differ in height")
    return np.hstack(parts) if parts else np.zeros((0, 0))


def stacked(rows: Sequence[Value], offsets: Sequence[int]) -> Value:
    """Join the rows of a table, which start at ``offsets`` in the text. Rows of text become a column of cells."""
    if len(rows) == 1:
        return rows[0]
    filled = [(row, at) for row, at in zip(rows, offsets, strict=True) if isinstance(row, str) or array(row).size]
    parts = _alike([cell_of(row) if isinstance(row, str) else row for row, _ in filled])
    if not parts:
        return np.zeros((0, 0))
    widths = [part.shape[1] for part in parts]
    usual = np.bincount(widths, [len(part) for part in parts]).argmax()
    for width, (_, at) in zip(widths, filled, strict=True):
        if width != usual:
            raise MatlabError(f"this row has {width} columns, where others in its table have {usual}", at)
    return np.vstack(parts)


def _alike(values: Sequence[Value]) -> list[np.ndarray]:
    parts = [part for part in map(array, values) if part.size]
    if len({part.dtype == object for part in parts}) > 1:
        raise MatlabError("this table mixes texts or cells with numbers")
    allowed([sum(part.size for part in parts)])
    return parts


def extent(table: np.ndarray, axis: int, axes: int) -> int:
    """Return how far index ``axis`` of ``axes`` can go, which is the value of ``end``."""
    if axes not in (1, 2):
        raise MatlabError("an array takes one or two indices")
    return table.size if axes == 1 else table.shape[axis]


def select(table: np.ndarray, indices: Sequence[Value | None]) -> np.ndarray:
    """Return ``table(indices)``."""
    extent(table, 0, len(indices))
    at = [_positions(index, extent(table, axis, len(indices))) for axis, index in enumerate(indices)]
    if len(at) == 2:
        allowed([len(at[0]), len(at[1])])
        return table[np.ix_(*at)]
    picked = table.T.flat[at[0]]
    if indices[0] is None:
        return picked[:, None]
    index = array(indices[0])
    if 1 in table.shape and table.size != 1 and 1 in index.shape:
        return picked[None, :] if len(table) == 1 else picked[:, None]
    if index.dtype == bool:
        return picked[None, :] if len(index) == 1 else picked[:, None]
    return picked.reshape(index.shape, order="F")


def assign(table: np.ndarray, indices: Sequence[Value | None], value: np.ndarray) -> np.ndarray:
    """Do ``table(indices) = value``, in place unless the table must grow or change its type."""
    extent(table, 0, len(indices))
    if table.size and (table.dtype == object) != (value.dtype == object):
        raise MatlabError("this assignment mixes cells with numbers")
    table = table.astype(np.result_type(table, value), copy=False)
    if len(indices) == 1:
        return _assign_linear(table, indices[0], value)
    sides = table.shape if table.shape != (0, 0) else value.shape
    rows, columns = (_positions(index, side, grow=True) for index, side in zip(indices, sides, strict=True))
    shape = allowed([len(rows), len(columns)])
    if value.size != 1 and [side for side in shape if side != 1] != [side for side in value.shape if side != 1]:
        raise MatlabError(f"the left side is {_size(shape)}, and the right side {_size(value.shape)}")
    table = _grown(table, rows.max(initial=-1) + 1, columns.max(initial=-1) + 1)
    table[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(shape).copy()
    return table


def _assign_linear(table: np.ndarray, index: Value | None, value: np.ndarray) -> np.ndarray:
    at = _positions(index, table.size, grow=min(table.shape) <= 1)
    if value.size not in (1, len(at)):
        raise MatlabError(f"the left side has {len(at)} elements, and the right side {value.size}")
    if (needed := at.max(initial=-1) + 1) > table.size:
        table = _grown(table, needed, 1) if len(table) > 1 else _grown(table, 1, needed)
    table.T.flat[at] = value.flatten(order="F")
    return table


def delete(table: np.ndarray, indices: Sequence[Value | None]) -> np.ndarray:
    """Return the table after ``table(indices) = []``."""
    if len(indices) == 1 and 1 in table.shape:
        axis, index = int(len(table) == 1), indices[0]
    elif len(indices) == 2 and (indices[0] is None or indices[1] is None):
        axis = int(indices[1] is not None)
        index = indices[axis]
    else:
        raise MatlabError("only whole rows or columns can be deleted")
    return np.delete(table, _positions(index, table.shape[axis]), axis=axis)


def _positions(index: Value | None, length: int, *, grow: bool = False) -> Ints:
    if index is None:
        return np.arange(length)
    flat: np.ndarray = numbers(index).ravel(order="F")
    if array(index).dtype == bool:
        flat = np.flatnonzero(flat) + 1.0
    if (wrong := flat[~((flat >= 1) & (flat == np.floor(flat)))]).size:
        raise MatlabError(f"index {wrong[0]:g} is not a whole number from 1 up")
    largest = flat.max(initial=0)
    if largest > length and not grow:
        raise MatlabError(f"index {largest:g} is past the end, which is {length}")
    allowed([largest])
    return flat.astype(np.intp) - 1


def _grown(table: np.ndarray, rows: int, columns: int) -> np.ndarray:
    if rows <= table.shape[0] and columns <= table.shape[1]:
        return table
    shape = allowed([max(rows, table.shape[0]), max(columns, table.shape[1])])
    larger = np.full(shape, "" if table.dtype == object else 0, dtype=table.dtype)
    larger[: table.shape[0], : table.shape[1]] = table
    return larger


def _size(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape))
