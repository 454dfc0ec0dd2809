"""Study files in TOML."""

import os
import re
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

from pfdf.errors import PfdfError, did_you_mean
from pfdf.grid.network import Network
from pfdf.io.networks import is_network, read_network
from pfdf.io.study_series import beside, read_files, series_files
from pfdf.io.text import encoding_is_guessed, read_text
from pfdf.processes.tables import Table, quote
from pfdf.study.compiler import TOP_KEYS
from pfdf.study.study import MOST_NESTING, Study, plain_copy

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
    doubt = _encoding_doubt(path, document)
    read_files(keys, path.parent, problems)
    if doubt and network is not None:
        network = replace(network, notes=(doubt, *network.notes))
    try:
        return Study._from_file(network, keys, path.name, problems)
    except PfdfError as error:
        raise PfdfError(f"{error}\n  {doubt}") if doubt else error from None


def study_files(name_or_path: str | os.PathLike[str]) -> list[Path]:
    """Return a study's own file, and then every file that it names."""
    path = _locate(name_or_path)
    document = _parse(path)
    names = [document.get("network"), *series_files(document)]
    return [path, *dict.fromkeys(beside(path.parent, name) for name in names if isinstance(name, str))]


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
    if path.suffix.lower() in (".csv", ".xlsx") or (path.suffix and is_network(path)):
        raise PfdfError(f"{path} is not a study file, which is TOML; `pfdf init NETWORK [SERIES]` writes one")
    text = read_text(path, most_bytes=MOST_BYTES)
    try:
        if _DEEP_KEY.search(text):
            raise RecursionError
        return plain_copy(tomllib.loads(text))
    except (RecursionError, PfdfError):
        raise PfdfError(f"{path.name}: tables and lists are nested more than {MOST_NESTING} deep") from None
    except ValueError as error:
        hint = _syntax_hint(text, str(error)) + "\n  The file is not UTF-8; save it so." * encoding_is_guessed(path)
        raise PfdfError(f"{path.name}: not valid TOML: {error}{hint}") from None


def _encoding_doubt(path: Path, document: dict[str, Any]) -> str:
    """Return a note if the study has text that its guessed code page may have garbled."""
    doubtful = _first_foreign(document) if encoding_is_guessed(path) else ""
    words = f"{path.name} is not UTF-8, so its encoding was taken to be Windows-1252."
    return doubtful and f"{words} If {quote(doubtful)} is misspelt, save the file as UTF-8."


def _first_foreign(value: Any) -> str:
    if isinstance(value, dict | list):
        parts = [*value, *value.values()] if isinstance(value, dict) else value
        return next(filter(None, map(_first_foreign, parts)), "")
    return value if isinstance(value, str) and not value.isascii() else ""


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


def _read_network(top: Table, folder: Path) -> Network | None:
    name = top.text("network")
    if isinstance(top.content.get("network"), str):
        with Table("network", {}, top.problems).catching():
            return replace(read_network(beside(folder, name)), source=name)
    return None
