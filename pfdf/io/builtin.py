"""The studies that ship with pfdf."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pfdf.errors import PfdfError, did_you_mean


def builtin_paths() -> dict[str, Path]:
    """Return the study file of each built-in study, by name."""
    from pfdf import cases

    return {path.stem: path for path in sorted(Path(cases.__file__).parent.glob("*.toml"), key=lambda one: one.stem)}


def builtin_studies() -> dict[str, str]:
    """Return what each built-in study is, in a line, by name."""
    return {name: _parsed(path).get("description", "") for name, path in builtin_paths().items()}


def builtin_files(name: str) -> list[Path]:
    """Return a built-in study's file, and then every file that it names. They lie side by side."""
    paths = builtin_paths()
    if name not in paths:
        hint = did_you_mean(name, paths) or f"; there are {', '.join(paths)}"
        raise PfdfError(f'there is no built-in study "{name}"{hint}')
    document = _parsed(paths[name])
    names = [document["network"], *(table["file"] for _, table in file_tables(document))]
    return [paths[name], *(paths[name].with_name(one) for one in dict.fromkeys(names))]


def file_tables(value: Any, place: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield every table of a parsed study that has the key ``file`` or ``column``, with its place."""
    if isinstance(value, list):
        for k, item in enumerate(value, 1):
            if isinstance(item, dict):
                yield from file_tables(item, f"[{place}] {k}")
    elif isinstance(value, dict):
        if place not in ("", "[process]") and ("file" in value or "column" in value):
            yield place, value
            return
        for key, item in value.items():
            named = place in ("[process]", "[turbine]")
            yield from file_tables(
                item, f"{place[:-1]}.{key}]" if named else f"{place}, {key}" if place else f"[{key}]"
            )


def _parsed(path: Path) -> dict[str, Any]:
    return tomllib.loads(path.read_text(encoding="utf-8"))
