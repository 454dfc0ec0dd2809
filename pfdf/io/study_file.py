"""Study files in TOML."""

import os
import re
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pfdf.errors import PfdfError, did_you_mean
from pfdf.grid.network import Network
from pfdf.inputs.compiler import TOP_KEYS
from pfdf.inputs.processes import Unreadable
from pfdf.inputs.records import Record
from pfdf.inputs.study import MOST_NESTING, Study, plain_copy
from pfdf.inputs.tables import Table, quote
from pfdf.io.networks import read_network
from pfdf.io.text import read_text

VERSION = 1
MOST_BYTES = 64_000_000
_FILE_KEYS = ("version", "network")
# The TOML parser takes time and memory in the square of a dotted key's depth, so such a key is refused beforehand.
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.){{0,200}}+"|'[^'\n]{{0,200}}+')[ \t]*+){{{8 * MOST_NESTING}}}"""
)


def load_study(name_or_path: str | os.PathLike[str]) -> Study:
    """Read a study file, or a built-in study.

    Parameters
    ----------
    name_or_path
        The path of a TOML file, or a name such as ``"rts79"``. A `Path` is always a file.

    Raises
    ------
    PfdfError
        With every fault of the study and of the files that it names.

    Examples
    --------
    >>> import pfdf
    >>> pfdf.load_study("ieee14").network.base_mva
    100.0
    """
    path = _locate(name_or_path)
    document = _parse(path)
    problems: list[str] = []
    top = Table("", document, problems)
    _check_version(path, document)
    top.allow([*_FILE_KEYS, *TOP_KEYS])
    if "version" not in top:
        top.fail(f'"version" is missing; begin the file with version = {VERSION}')
    network = _read_network(top, path.parent)
    keys = {"name": path.stem} | {key: value for key, value in document.items() if key in TOP_KEYS}
    _read_series([Table(place, table, problems) for place, table in _file_tables(keys)], path.parent)
    return Study._from_file(network, keys, path.name, problems)


def study_files(name_or_path: str | os.PathLike[str]) -> list[Path]:
    """Return a study's own file, and then every file that it names."""
    path = _locate(name_or_path)
    document = _parse(path)
    names = [document.get("network"), *(table.get("file") for _, table in _file_tables(document))]
    return [path, *dict.fromkeys(_beside(path.parent, name) for name in names if isinstance(name, str))]


def builtin_paths() -> dict[str, Path]:
    """Return the study file of each built-in study, by name."""
    from pfdf import cases  # type: ignore[attr-defined]  # The build puts it in the package.

    return dict(sorted((path.stem, path) for path in Path(cases.__file__).parent.glob("*.toml")))


def _locate(name_or_path: str | os.PathLike[str]) -> Path:
    if isinstance(name_or_path, os.PathLike):
        return Path(name_or_path)
    if not isinstance(name_or_path, str):
        raise PfdfError(f"a study is given by its name or path, not by a {type(name_or_path).__name__}")
    builtin = builtin_paths()
    if name_or_path in builtin:
        return builtin[name_or_path]
    if re.fullmatch(r"[\w-]{0,100}", name_or_path) and not Path(name_or_path).is_file():
        nearby = [*builtin, *(path.name for path in Path().glob(f"{name_or_path}.toml"))]
        hint = did_you_mean(name_or_path, nearby) or f"; the built-in studies are {', '.join(builtin)}"
        raise PfdfError(f'there is no file or built-in study "{name_or_path}"{hint}')
    return Path(name_or_path)


def _parse(path: Path) -> dict[str, Any]:
    if path.suffix.lower() in (".m", ".mat", ".raw", ".json", ".csv", ".xlsx"):
        raise PfdfError(f"{path} is not a study file, which is TOML; `pfdf init NETWORK [SERIES]` writes one")
    text = read_text(path, most_bytes=MOST_BYTES)
    try:
        if _DEEP_KEY.search(text):
            raise RecursionError
        return plain_copy(tomllib.loads(text))
    except (RecursionError, PfdfError):
        raise PfdfError(f"{path.name}: tables and lists are nested more than {MOST_NESTING} deep") from None
    except ValueError as error:
        raise PfdfError(f"{path.name}: not valid TOML: {error}{_syntax_hint(text, str(error))}") from None


def _syntax_hint(text: str, message: str) -> str:
    """Quote the line at fault, and name the slips that editors and Windows paths cause."""
    found = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    slips = {
        r"\\": "write a path with forward slashes, or between single quotes",
        "[\u201c\u201d\u2018\u2019\u201e]": "use straight quotes, not curly ones",
        "\u00a0": "the line holds a no-break space; type a plain one",
        r"=\s*-?\d+,\d+\s*$": "write decimals with a point",
        r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
        r"=\s*[A-Za-z]": "put text in quotes",
    }
    hint = next((f"\n  Hint: {words}." for pattern, words in slips.items() if re.search(pattern, line[:200])), "")
    return f"\n  {line.strip()[:120]}{hint}" if line.strip() else ""


def _check_version(path: Path, document: dict[str, Any]) -> None:
    version = document.get("version", VERSION)
    if type(version) is not int or version != VERSION:
        advice = "; a newer pfdf may read it" if type(version) is int and version > VERSION else ""
        raise PfdfError(f"{path.name}: version is {quote(version)}, but this pfdf reads version = {VERSION}{advice}")


def _beside(folder: Path, name: str) -> Path:
    """Resolve a path in a study. Either slash separates folders, so that a study moves between systems."""
    if not name.strip() or re.search(r"[\x00-\x1f]", name):
        raise PfdfError(f"{name!r} is not the name of a file; write a path with forward slashes, or in single quotes")
    return folder / name.replace("\\", "/")


def _read_network(top: Table, folder: Path) -> Network | None:
    name = top.text("network")
    if isinstance(top.content.get("network"), str):
        with Table("network", {}, top.problems).catching():
            return replace(read_network(_beside(folder, name)), source=name)
    return None


def _file_tables(document: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the processes that name a file, with their places: named ones, and those written inside other tables."""
    top = Table("", document, [])
    tables = list(top.named("process").values())
    owners = [*top.named("turbine").values(), top.child("weather")]
    owners += [table for key in ("load", "generator", "injection", "branch", "farm") for table in top.entries(key)]
    tables += [owner.child(key) for owner in owners for key in owner.content if key != "turbines"]
    for table in tables:
        if isinstance(table.content, dict) and ("file" in table or "column" in table):
            yield table.place, table.content


def _read_series(tables: list[Table], folder: Path) -> None:
    """Replace the keys that describe a file by the series in it. Each file is read once."""
    if not tables:
        return
    from pfdf.io.series import SERIES_KEYS, SeriesOptions

    wanted: dict[tuple[Path, str], tuple[SeriesOptions, list[tuple[Table, str]]]] = {}
    for table in tables:
        table.allow(["file", "column", "divide_by", "states", *SERIES_KEYS])
        name, column = table.text("file"), table.text("column")
        options = {key: value for key, value in sorted(table.content.items()) if key in SERIES_KEYS}
        _hold(table, Unreadable())
        if table.ok:
            with table.catching():
                key, checked = (_beside(folder, name), repr(options)), SeriesOptions(**options)
                wanted.setdefault(key, (checked, []))[1].append((table, column))
    for (path, _), (checked, users) in wanted.items():
        _read_columns(path, checked, users)


def _read_columns(path: Path, options: Any, users: list[tuple[Table, str]]) -> None:
    from pfdf.io.series import read_series

    places = users[0][0].place + (f" and {len(users) - 1} more" if len(users) > 1 else "")
    with Table(places, {}, users[0][0].problems).catching():
        read = read_series(path, list(dict.fromkeys(column for _, column in users)), options)
        clock = partial(Record, step_h=read.step_h, follows=read.follows, times=read.times, utc=read.utc)
        for table, column in users:
            _hold(table, clock(values=read.columns[column], name=column, notes=tuple(read.notes)))


def _hold(table: Table, series: Record | Unreadable) -> None:
    assert isinstance(table.content, dict)
    kept = {key: table.content[key] for key in ("divide_by", "states") if key in table}
    table.content.clear()
    table.content.update(kept, series=series)
