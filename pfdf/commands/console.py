"""Printing that survives any console: a narrow encoding, a closed pipe, or control characters in a name."""

import errno
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TextIO

from pfdf.errors import PfdfError

if TYPE_CHECKING:
    from pfdf.report.findings import TextTable

FAILED, INTERRUPTED = 1, 130
_WIDEST_CELL = 44
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_IN_ASCII = str.maketrans({"±": "+/-", "°": ""})


def say(text: str = "") -> None:
    """Print a line of the answer."""
    _write(sys.stdout, text)


def say_data(text: str) -> None:
    """Print JSON or CSV as UTF-8, whatever the console's encoding."""
    if not hasattr(sys.stdout, "buffer"):
        say(text.removesuffix("\n"))
        return
    with _tolerant(sys.stdout):
        sys.stdout.buffer.write(text.encode("utf-8", errors="replace"))
        sys.stdout.buffer.flush()


def complain(text: str) -> None:
    """Print an error, a warning or a word on progress, apart from the answer."""
    _write(sys.stderr, text)


def as_typed(*words: str) -> str:
    """Return a command with the quotes that this system's shell takes. Windows' cmd knows only double ones."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def say_paragraphs(lines: Iterable[str], lead: str = "") -> None:
    """Print sentences, each wrapped to the terminal if there is one."""
    on_terminal = sys.stdout is not None and sys.stdout.isatty()
    width = min(shutil.get_terminal_size().columns - 1, 110) if on_terminal else sys.maxsize
    for line in lines:
        say(textwrap.fill(lead + line, max(width, 40), subsequent_indent="  ", break_long_words=False))


def say_table(table: "TextTable") -> None:
    """Print a table in aligned columns, with a mark after each row that is in doubt."""
    rows = [[_cell(text) for text in row] for row in (table.header, *table.rows)]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    doubted = [False, *(table.doubted or [False] * len(table.rows))]
    lines = []
    for row, doubt in zip(rows, doubted, strict=True):
        pads = [" " * (width - _width(text)) for text, width in zip(row, widths, strict=True)]
        cells = [text + pads[k] if k < table.words else pads[k] + text for k, text in enumerate(row)]
        lines.append("  ".join([*cells, "?" * doubt]).rstrip())
    say("\n".join(lines))


def _cell(text: str) -> str:
    text = _printable(sys.stdout, " ".join(text.split()))
    return text if len(text) <= _WIDEST_CELL else f"{text[: _WIDEST_CELL - 3]}..."


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _printable(stream: TextIO | None, text: str) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if not encoding.lower().startswith("utf"):
        text = text.translate(_IN_ASCII)
    return _CONTROL.sub(" ", text).encode(encoding, "backslashreplace").decode(encoding)


def _write(stream: TextIO | None, text: str) -> None:
    if stream is not None:
        with _tolerant(stream):
            print(_printable(stream, text), file=stream, flush=True)


@contextmanager
def _tolerant(stream: TextIO) -> Iterator[None]:
    """If the reader has gone, as after ``| head`` (EINVAL on Windows), the run goes on and writes its files."""
    try:
        yield
    except OSError as cause:
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, stream.fileno())
        os.close(nowhere)
        if cause.errno not in (errno.EPIPE, errno.EINVAL) and stream is not sys.stderr:
            raise PfdfError(f"the output cannot be written: {cause.strerror}") from None
