"""The tree that the parser builds. ``at`` is an offset into the text, which gives a message its line."""

from __future__ import annotations

from dataclasses import dataclass

from pfdf._types import Floats

MOST_NESTING = 32


class MatlabError(Exception):
    """A fault in the code. Where ``at`` is None, the statement that is running supplies it."""

    def __init__(self, cause: str, at: int | None = None) -> None:
        super().__init__(cause)
        self.at = at


@dataclass(frozen=True, slots=True)
class Literal:
    """A number, a text, or consecutive rows of plain numbers."""

    value: float | str | Floats


@dataclass(frozen=True, slots=True)
class Everything:
    """A lone ``:`` as an index."""


@dataclass(frozen=True, slots=True)
class Last:
    """``end`` in an index."""


@dataclass(frozen=True, slots=True)
class Index:
    """Indices or arguments in parentheses, or indices in ``braces``."""

    items: tuple[Expression, ...]
    braces: bool


@dataclass(frozen=True, slots=True)
class Reference:
    """A variable or a function, with the fields and indices that follow it."""

    name: str
    path: tuple[str | Index, ...]
    at: int


@dataclass(frozen=True, slots=True)
class Unary:
    operator: str
    operand: Expression


@dataclass(frozen=True, slots=True)
class Chain:
    """Operators of one precedence, applied from left to right."""

    first: Expression
    rest: tuple[tuple[str, Expression], ...]


@dataclass(frozen=True, slots=True)
class Row:
    items: tuple[Expression, ...]
    at: int


@dataclass(frozen=True, slots=True)
class Table:
    """A matrix in brackets, or a cell array in ``braces``."""

    rows: tuple[Row, ...]
    braces: bool


@dataclass(frozen=True, slots=True)
class Assign:
    targets: tuple[Reference, ...]
    value: Expression
    at: int


@dataclass(frozen=True, slots=True)
class If:
    """Conditions with their blocks. ``else`` is a last condition that is true."""

    arms: tuple[tuple[Expression, Block], ...]
    at: int


@dataclass(frozen=True, slots=True)
class For:
    name: str
    values: Expression
    body: Block
    at: int


@dataclass(frozen=True, slots=True)
class Command:
    """A statement of one word."""

    word: str
    at: int


@dataclass(frozen=True, slots=True)
class Program:
    """A file. A script has no ``outputs``."""

    outputs: tuple[str, ...]
    body: Block


Expression = Literal | Everything | Last | Reference | Unary | Chain | Table
Statement = Assign | If | For | Command
Block = tuple[Statement, ...]
