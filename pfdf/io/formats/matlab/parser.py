"""Parse MATLAB text by recursive descent. Whatever the grammar here lacks is an error at its line."""

from collections.abc import Iterator
from contextlib import contextmanager

from pfdf.io.formats.matlab.scanner import Scanner
from pfdf.io.formats.matlab.syntax import (
    MOST_NESTING,
    Assign,
    Block,
    Chain,
    Command,
    Everything,
    Expression,
    For,
    If,
    Index,
    Last,
    Literal,
    MatlabError,
    Program,
    Reference,
    Row,
    Statement,
    Table,
    Unary,
)

_LOOSEST_FIRST = ("||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {operator: level for level, group in enumerate(_LOOSEST_FIRST) for operator in group.split()}
_SIGNS = ("-", "+", "~", "!")
_SEPARATORS = ("\n", ";", ",")
_CLOSERS = {"end", "endif", "endfor", "endfunction", "else", "elseif"}
_COMMANDS = {"define_constants", "return", "clc", "clear"}
_UNSUPPORTED = {"while", "switch", "try", "parfor", "global", "persistent", "function", "break", "continue"}


def parse(text: str) -> Program:
    """Parse a whole function file or script."""
    return _Parser(text).program()


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens = Scanner(text)
        self.depth = 0
        self.in_table = False

    def program(self) -> Program:
        tokens = self.tokens
        self.skip_separators()
        outputs = self.header() if tokens.accept("function") else ()
        body = self.block()
        if outputs and (tokens.accept("end") or tokens.accept("endfunction")):
            self.skip_separators()
        tokens.expect("over", "the end of the file")
        return Program(outputs, body)

    def header(self) -> tuple[str, ...]:
        tokens = self.tokens
        outputs = self.names("]") if tokens.accept("[") else [tokens.expect("name", "the function's output")]
        tokens.expect("=", '"=", as in "function mpc = case9"')
        tokens.advance()  # MATLAB goes by the file's name, so any word will do here, even "14-bus".
        while not tokens.spaced and tokens.kind in ("name", "number", "-", ".", "_"):
            tokens.advance()
        if tokens.accept("("):
            self.names(")")
        return tuple(outputs)

    def names(self, closer: str) -> list[str]:
        names = []
        while not self.tokens.accept(closer):
            names.append("~" if self.tokens.accept("~") else self.tokens.expect("name", "a name"))
            self.tokens.accept(",")
        return names

    def block(self) -> Block:
        tokens, statements = self.tokens, []
        self.skip_separators()
        while tokens.kind != "over" and tokens.word not in _CLOSERS:
            statements.append(self.statement())
            if tokens.kind not in (*_SEPARATORS, "over") and tokens.word not in _CLOSERS:
                raise tokens.unexpected("the end of the statement")
            self.skip_separators()
        return tuple(statements)

    def statement(self) -> Statement:
        tokens, at = self.tokens, self.tokens.at
        if tokens.word in ("if", "for"):
            with self.nested(in_table=False):
                return self.conditional(at) if tokens.advance() == "if" else self.loop(at)
        if tokens.word in _COMMANDS:
            word = tokens.advance()
            if word == "clear":
                tokens.accept("all")
            return Command(word, at)
        if tokens.word in _UNSUPPORTED:
            raise MatlabError(f'pfdf does not evaluate "{tokens.word}" here', at)
        targets = [Reference(name, (), at) for name in self.names("]")] if tokens.accept("[") else [self.reference()]
        if not (targets and tokens.accept("=")):
            raise MatlabError("this statement is not an assignment, and pfdf does not evaluate it", at)
        return Assign(tuple(targets), self.expression(), at)

    def conditional(self, at: int) -> If:
        arms = [(self.expression(), self.block())]
        while self.tokens.accept("elseif"):
            arms.append((self.expression(), self.block()))
        if self.tokens.accept("else"):
            arms.append((Literal(1.0), self.block()))
        self.close("if", at)
        return If(tuple(arms), at)

    def loop(self, at: int) -> For:
        name = self.tokens.expect("name", "the loop's variable")
        self.tokens.expect("=")
        loop = For(name, self.expression(), self.block(), at)
        self.close("for", at)
        return loop

    def close(self, word: str, at: int) -> None:
        if not (self.tokens.accept("end") or self.tokens.accept(f"end{word}")):
            raise MatlabError(f'this "{word}" has no "end"', at)

    def expression(self, loosest: int = 0) -> Expression:
        left = self.signed()
        while (level := self.operator_level()) >= loosest:
            rest = []
            while self.operator_level() == level:
                rest.append((self.tokens.advance(), self.expression(level + 1)))
            left = Chain(left, tuple(rest))
        return left

    def operator_level(self) -> int:
        """Return the precedence of the current token, or -1 if it does not continue the expression."""
        tokens = self.tokens
        next_cell = self.in_table and tokens.spaced and tokens.kind in ("+", "-")
        if next_cell and not tokens.text[tokens.end : tokens.end + 1].isspace():
            return -1
        return _PRECEDENCE.get(tokens.kind, -1)

    def signed(self, *, exponent: bool = False) -> Expression:
        """Parse a sign, which binds less tightly than the power after it: ``-2^2`` is -4."""
        if self.tokens.kind not in _SIGNS:
            return self.primary() if exponent else self.power()
        with self.nested(in_table=self.in_table):
            return Unary(self.tokens.advance(), self.signed(exponent=exponent))

    def power(self) -> Expression:
        first, rest = self.primary(), []
        while self.tokens.kind in ("^", ".^", "transpose"):
            operator = self.tokens.advance()
            rest.append(("'", Literal(0.0)) if operator.endswith("'") else (operator, self.signed(exponent=True)))
        return Chain(first, tuple(rest)) if rest else first

    def primary(self) -> Expression:
        tokens = self.tokens
        if tokens.kind == "number":
            at, end, word = tokens.at, tokens.end, tokens.advance()
            if tokens.kind in ("name", "number") and not tokens.spaced:
                raise MatlabError(f'"{(word + tokens.text[end : tokens.end])[:30]}" is not a real number', at)
            return Literal(float(word.lower().replace("d", "e")))
        if tokens.kind == "text":
            word = tokens.advance()
            return Literal(word[1:-1].replace(2 * word[0], word[0]))
        if tokens.kind in ("[", "{"):
            return self.table()
        if tokens.accept("("):
            with self.nested(in_table=False):
                inner = self.expression()
            tokens.expect(")")
            return inner
        return Last() if tokens.accept("end") else self.reference("a value")

    def reference(self, wanted: str = "a statement") -> Reference:
        tokens, at = self.tokens, self.tokens.at
        name = tokens.expect("name", wanted)
        path: list[str | Index] = []
        while tokens.kind in (".", "(", "{") and not (self.in_table and tokens.spaced):
            path.append(tokens.expect("name", "a field") if tokens.accept(".") else self.index())
            if len(path) > MOST_NESTING:
                raise _too_deep(at)
        return Reference(name, tuple(path), at)

    def index(self) -> Index:
        tokens = self.tokens
        closer = ")" if tokens.advance() == "(" else "}"
        items: list[Expression] = []
        with self.nested(in_table=False):
            while not tokens.accept(closer):
                if items:
                    tokens.expect(",", f'"," or "{closer}"')
                items.append(Everything() if tokens.accept(":") else self.expression())
        return Index(tuple(items), braces=closer == "}")

    def table(self) -> Table:
        tokens, start = self.tokens, self.tokens.at
        closer = "]" if tokens.advance() == "[" else "}"
        rows = []
        with self.nested(in_table=True):
            while not tokens.accept(closer):
                at = tokens.at
                if tokens.kind == "over":
                    raise MatlabError(f'this table is never closed by "{closer}"; is the file cut short?', start)
                if closer == "]" and (numbers := tokens.plain_rows()) is not None:
                    rows.append(Row((Literal(numbers),), at))
                elif tokens.at == at and not (tokens.accept("\n") or tokens.accept(";")):
                    rows.append(self.row(closer))
        return Table(tuple(rows), braces=closer == "}")

    def row(self, closer: str) -> Row:
        tokens, at, items = self.tokens, self.tokens.at, []
        ends = ("\n", ";", "over", closer)
        while tokens.kind not in ends:
            items.append(self.expression())
            if tokens.kind == "=" or not (tokens.kind in ends or tokens.accept(",") or tokens.spaced):
                raise tokens.unexpected(f'the next cell, or "{closer}" to close the table')
        return Row(tuple(items), at)

    def skip_separators(self) -> None:
        while self.tokens.kind in _SEPARATORS:
            self.tokens.advance()

    @contextmanager
    def nested(self, *, in_table: bool) -> Iterator[None]:
        if self.depth == MOST_NESTING:
            raise _too_deep(self.tokens.at)
        outer, self.in_table, self.depth = self.in_table, in_table, self.depth + 1
        yield
        self.in_table, self.depth = outer, self.depth - 1


def _too_deep(at: int) -> MatlabError:
    return MatlabError(f"this is nested more deeply than the limit of {MOST_NESTING} levels", at)
