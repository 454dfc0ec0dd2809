"""Read the variables of a ``.mat`` file (MATLAB's formats 5 to 7), in the form that a ``.m`` file gives them.

``scipy.io.loadmat`` trusts the types and sizes in a file, and a damaged one can crash or hang the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from pfdf.errors import PfdfError
from pfdf.io.formats.matlab.scanner import MOST_NUMBERS, MOST_TOKENS
from pfdf.io.formats.matlab.syntax import MOST_NESTING

_HEADER_BYTES = 128
# The format's codes for the types of data elements, and for the classes of arrays.
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
    17: "u2",
    18: "u4",
}
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX_FLAG = 0x800
_NOT_READ = "a sparse matrix, a struct array or an object"

_Element = tuple[int, memoryview]


def mat_variables(data: bytes, source: str, most_bytes: int) -> dict[str, Any]:
    """Return the variables by name, unless they unpack to more than ``most_bytes``."""
    order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(data[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        found = "is in MATLAB's format 7.3" if data.startswith(b"MATLAB 7.3") else "is not in MATLAB's formats 5 to 7"
        raise PfdfError(f"{source}: the file {found}; save it again with save('grid.mat', 'mpc', '-v7')")
    reader = _Reader(order, source, most_bytes)
    try:
        variables = [reader.variable(element) for element in reader.elements(memoryview(data)[_HEADER_BYTES:])]
    except (ValueError, OverflowError, struct.error, zlib.error) as cause:
        raise PfdfError(f"{source}: not a readable .mat file; it is damaged or cut short ({cause})") from None
    return {name: value for name, value in variables if name}


class _Reader:
    def __init__(self, order: str, source: str, most_bytes: int) -> None:
        self.order, self.source = order, source
        self.limits = {"unpacked bytes": most_bytes, "numbers": MOST_NUMBERS, "elements": MOST_TOKENS}
        self.used = dict.fromkeys(self.limits, 0)

    def spend(self, what: str, count: int) -> None:
        self.used[what] += count
        if self.used[what] > self.limits[what]:
            raise PfdfError(f"{self.source}: the file holds more than the limit of {self.limits[what]:,} {what}")

    def elements(self, data: memoryview) -> Iterator[_Element]:
        at = 0
        while at < len(data):
            self.spend("elements", 1)
            kind, size = struct.unpack_from(f"{self.order}II", data, at)
            if kind >> 16:  # Up to four bytes share their tag's eight.
                kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(at, len(data)):
                raise ValueError("an element runs past its end")
            yield kind, data[start : start + size]

    def variable(self, element: _Element) -> tuple[str, Any]:
        if element[0] == _COMPRESSED:
            room = self.limits["unpacked bytes"] - self.used["unpacked bytes"]
            unpacked = (stream := zlib.decompressobj()).decompress(element[1], room + 1)
            self.spend("unpacked bytes", len(unpacked))
            if not stream.eof:
                raise ValueError("a compressed variable has no end")
            (element,) = self.elements(memoryview(unpacked))
        return self.array(element, 0)

    def array(self, element: _Element, depth: int) -> tuple[str, Any]:
        """Return an array's name and value. One of a class that no case table has is a text that says so."""
        if depth > MOST_NESTING:
            raise PfdfError(f"{self.source}: the file is nested more deeply than the limit of {MOST_NESTING} levels")
        if element[0] != _MATRIX:
            raise ValueError("an array is expected")
        if not element[1]:
            return "", np.zeros((0, 0))
        head, sides, (_, name), *parts = self.elements(element[1])
        flags, _ = map(int, self.numbers(head))
        kind, label = flags & 0xFF, bytes(name).decode("latin-1")
        if kind not in (_CELL, _STRUCT, _CHAR, *_NUMERIC):
            return label, _NOT_READ
        shape = tuple(map(int, self.numbers(sides)))
        if not 2 <= len(shape) <= MOST_NESTING or min(shape) < 0:
            raise ValueError("an array has an impossible size")
        if kind == _STRUCT:
            return label, self.fields(parts, depth) if math.prod(shape) == 1 else _NOT_READ
        if kind == _CHAR:
            return label, self.text(parts, shape)
        if kind == _CELL:
            flat = np.fromiter((self.array(part, depth + 1)[1] for part in parts), object)
        elif flags & _COMPLEX_FLAG:
            real, imaginary = map(self.numbers, parts)
            flat = real + 1j * imaginary
        else:
            (flat,) = map(self.numbers, parts)
        return label, flat.reshape(shape, order="F")

    def numbers(self, element: _Element) -> np.ndarray:
        if element[0] not in _TYPES:
            raise ValueError(f"{element[0]} is not a type of number")
        values = np.frombuffer(element[1], self.order + _TYPES[element[0]])
        self.spend("numbers", len(values))
        return values

    def fields(self, parts: list[_Element], depth: int) -> dict[str, Any]:
        length, (_, packed), *values = parts
        (width,) = map(int, self.numbers(length))
        if len(packed) != width * len(values):
            raise ValueError("a struct's names do not match its fields")
        names = [bytes(packed[k * width : (k + 1) * width]).partition(b"\0")[0] for k in range(len(values))]
        return {name.decode("latin-1"): self.array(v, depth + 1)[1] for name, v in zip(names, values, strict=True)}

    def text(self, parts: list[_Element], shape: tuple[int, ...]) -> str | np.ndarray:
        """Return one text, or a cell for each row of a matrix of characters."""
        (part,) = parts or [(_UTF8, memoryview(b""))]
        if part[0] == _UTF8:
            letters = bytes(part[1]).decode("utf-8", "replace")
        else:
            letters = self.numbers(part).astype("<u4").tobytes().decode("utf-32-le", "replace")
        rows = min(shape[0], len(letters))
        self.spend("elements", rows)
        return letters if rows <= 1 else np.array([letters[k::rows] for k in range(rows)], dtype=object)
