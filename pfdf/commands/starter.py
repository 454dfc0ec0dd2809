"""``pfdf init``: write a commented study for a user's network and series."""

import re
import tomllib
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from pfdf._files import check_writable, write_text
from pfdf._words import listed
from pfdf.commands.console import as_typed, say, say_paragraphs
from pfdf.commands.draft import Draft, as_toml
from pfdf.commands.printing import print_notes
from pfdf.commands.spans import series_facts
from pfdf.commands.studies import base_case
from pfdf.errors import PfdfError, did_you_mean
from pfdf.io.networks import read_network
from pfdf.io.series import SERIES_KEYS, SeriesOptions, SeriesTable, read_series
from pfdf.io.study_file import load_study

_MOST_SERIES_SHOWN = 8


def init(arguments: Namespace) -> None:
    """Write the study, say what was guessed, and prove that it loads and that its base case solves."""
    path = Path(arguments.output or f"{Path(arguments.network).stem}.toml")
    _check_target(path, arguments)
    options = _series_options(arguments)
    draft = Draft(read_network(arguments.network), path, arguments.network)
    draft.add_controls()
    if arguments.series is None:
        draft.add_own_profiles()
    else:
        draft.add_series(_read(arguments.series, options), arguments.series, options, arguments.load)
    draft.add_outages_and_limits()
    write_text(path, "\n\n".join(draft.blocks) + "\n")
    say(f"Wrote {path}. Read it, and correct these guesses:")
    say_paragraphs(draft.guesses, "- ")
    study = load_study(path)
    say_paragraphs(series_facts(study, _MOST_SERIES_SHOWN))
    print_notes(list(study.notes), every=True)
    say_paragraphs(base_case(study._model))
    say(f"Next: {as_typed('pfdf', 'run', path.as_posix(), '--report', path.with_suffix('.html').as_posix())}")


def _check_target(path: Path, arguments: Namespace) -> None:
    check_writable(path)
    if path.suffix.lower() != ".toml":
        raise PfdfError(f"{path}: a study's name must end in .toml")
    if path.exists() and not arguments.force:
        raise PfdfError(f"{path} is already there; name another file with --output, or add --force to replace it")


def _series_options(arguments: Namespace) -> dict[str, Any]:
    if arguments.series is None and (arguments.set or arguments.load):
        raise PfdfError("--load and --set describe a series file, but none was given")
    options = {}
    for setting in arguments.set:
        key, equals, text = setting.partition("=")
        if not equals or (key := key.strip()) not in SERIES_KEYS:
            hint = did_you_mean(key, SERIES_KEYS) if equals else ""
            raise PfdfError(f"--set {setting}: write KEY=VALUE with one of {', '.join(SERIES_KEYS)}{hint}")
        options[key] = _setting(text)
    return options


def _setting(text: str) -> Any:
    """Read a value in TOML, or one whose quotation marks the shell has taken: dmy, [Day,Slot] or {Zone=North}."""
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    whole = text.strip()
    parts = [part.strip() for part in whole[1:-1].split(",") if not set(part) & set("[{")]
    if whole[:1] + whole[-1:] == "{}":
        return {key.strip(): value.strip() for key, _, value in (part.partition("=") for part in parts)}
    return list(map(_setting, parts)) if whole[:1] + whole[-1:] == "[]" else whole or text


def _read(path: str, options: dict[str, Any]) -> SeriesTable:
    try:
        return read_series(path, None, SeriesOptions(**options))
    except PfdfError as error:
        keys = "|".join(SERIES_KEYS)
        if advice := re.search(rf'\b({keys}) = (\[.*?\]|"[^"]*"(?:(?:, | or )"[^"]*")*|[\w.]+)', str(error)):
            values = re.findall('"([^"]*)"', advice[2]) if advice[2][0] == '"' else [advice[2].replace('"', "")]
            settings = [f"{advice[1]}={value}" for value in values]
            flags = [f"--set {one if re.fullmatch(r'[-A-Za-z0-9_=./+]+', one) else as_toml(one)}" for one in settings]
            raise PfdfError(f"{error}\n  Give the key to pfdf init as {listed(flags, 3, ' or ')}") from None
        named = re.search(rf"\b(set|in|key) ({keys})\b", str(error))
        raise PfdfError(f"{error}" + "\n  Give such a key to pfdf init as --set KEY=VALUE." * bool(named)) from None
