"""The studies that ship with pfdf, for listing and copying."""

import tomllib
from pathlib import Path

from pfdf.errors import PfdfError, did_you_mean
from pfdf.io.study_file import builtin_paths, study_files


def builtin_studies() -> dict[str, str]:
    """Return what each built-in study is, in a line, by name."""
    paths = builtin_paths()
    return {name: tomllib.loads(path.read_text(encoding="utf-8"))["description"] for name, path in paths.items()}


def builtin_files(name: str) -> list[Path]:
    """Return a built-in study's file, and then every file that it names. They lie side by side."""
    paths = builtin_paths()
    if name not in paths:
        hint = did_you_mean(name, paths) or f"; there are {', '.join(paths)}"
        raise PfdfError(f'there is no built-in study "{name}"{hint}')
    return study_files(paths[name])
