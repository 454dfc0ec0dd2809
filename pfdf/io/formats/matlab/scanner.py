"""Cut MATLAB text into tokens, and take the rows of plain numbers in bulk."""

import json
import re
from array import array

import numpy as np

from pfdf._types import Floats
from pfdf.io.formats.matlab.syntax import MatlabError

MOST_TOKENS = 1_000_000
MOST_NUMBERS = 20_000_000

_TOKEN = re.compile(
    r"""(?P<gap>(?:[^\S\n]++|\.\.\.[^\n]*+\n?(?:[^\S\n]*+%[^\n]*+\n)*+|[%\#][^\n]*+)*+)
    (?:(?P<number>(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?)
      |(?P<name>[A-Za-z][A-Za-z0-9_]*+)
      |(?P<transpose>(?<=[\w)\]}.'"])\.?')
      |(?P<text>'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+")
      |(?P<symbol>\n|[<>=~!]=|&&|\|\||\.[*/^]|.)
      |(?P<over>\Z))""",
    re.VERBOSE,
)
_PLAIN_ROW = re.compile(r"([-+0-9.eE \t,InfNa]*+);?[ \t]*+(?:%[^\n]*+)?\n")
_DECIMAL_COMMA = re.compile(r"(?=.*[0-9],[0-9])(?=.*[0-9][ \t]++-?[0-9])")
_BLOCK_MARK = re.compile(r"[%#]([{}])[^\S\n]*+$", re.MULTILINE)


class Scanner:
    """A cursor on the text.

    ``word`` is the current token, and ``kind`` its class, or the word itself for a symbol. ``spaced`` says that
    white space comes before it, which in brackets tells ``[1 -2]`` from ``[1-2]``.
    """

    def __init__(self, text: str) -> None:
        if text.count("\n") > MOST_TOKENS:
            raise MatlabError(f"the file has more than the limit of {MOST_TOKENS:,} lines")
        self.text = _without_block_comments(text)
        self.kind = self.word = ""
        self.at = self.end = self._tokens = self._numbers = 0
        self.spaced = False
        self.advance()

    def advance(self) -> str:
        """Move to the next token, and return the word that was current."""
        found = _TOKEN.match(self.text, self.end)
        assert found and found.lastgroup, "the pattern ends with any character, or none"
        word, self.word = self.word, found[found.lastgroup]
        self.kind = self.word if found.lastgroup == "symbol" else found.lastgroup
        self.at, self.end, self.spaced = found.end("gap"), found.end(), bool(found["gap"])
        self._count(self.at)
        return word

    def accept(self, word: str) -> bool:
        """Pass ``word`` if it is the current token."""
        return self.word == word and bool(self.advance())

    def expect(self, kind: str, wanted: str = "") -> str:
        if self.kind != kind:
            raise self.unexpected(wanted or f'"{kind}"')
        return self.advance()

    def unexpected(self, wanted: str) -> MatlabError:
        words = {"\n": "the end of the line", "over": "the end of the file", "'": "a quote that is not closed"}
        shown = json.dumps(self.word[:30])  # Its escapes tell a typographic minus from a plain one.
        return MatlabError(f"expected {wanted}, and found {words.get(self.kind, shown)}", self.at)

    def plain_rows(self) -> Floats | None:
        """Take the lines from here on that hold only numbers, as long as each holds equally many."""
        numbers, width, at = array("d"), 0, self.at
        while line := _PLAIN_ROW.match(self.text, at):
            row = self._plain_numbers(line[1], at)
            if row is None or (row and width and len(row) != width):
                break
            numbers.extend(row)
            self._count(at)
            width, at = width or len(row), line.end()
        if at > self.at:
            self.end = at
            self.advance()
        return np.frombuffer(numbers).reshape(-1, width) if width else None

    def _plain_numbers(self, line: str, at: int) -> list[float] | None:
        if len(line) > MOST_TOKENS:
            return None
        try:
            row = list(map(float, line.rstrip(" \t").removesuffix(",").split(",") if "," in line else line.split()))
        except ValueError:
            if _DECIMAL_COMMA.match(line):
                cause = "both commas and spaces separate these numbers; if the commas are decimal marks, use points"
                raise MatlabError(cause, at) from None
            return None
        self._numbers += len(row)
        if self._numbers > MOST_NUMBERS:
            raise MatlabError(f"the tables hold more than the limit of {MOST_NUMBERS:,} numbers", at)
        return row

    def _count(self, at: int) -> None:
        self._tokens += 1
        if self._tokens > MOST_TOKENS:
            raise MatlabError(f"the file has more than the limit of {MOST_TOKENS:,} table rows and symbols", at)


def _without_block_comments(text: str) -> str:
    """Turn each ``%{ ... %}`` block into line comments, so that every line keeps its number and offset."""
    pieces, depth, kept = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        start = text.rfind("\n", 0, mark.start()) + 1
        if text[start : mark.start()].strip():
            continue
        if mark[1] == "{":
            if depth == 0:
                pieces.append(text[kept:start])
                kept = start
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                pieces.append(re.sub(r"(?m)^.", "%", text[kept : mark.end()]))
                kept = mark.end()
    if depth:
        raise MatlabError("this block comment is never closed by %}", kept)
    return "".join([*pieces, text[kept:]])
