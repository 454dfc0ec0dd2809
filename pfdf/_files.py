"""Write a file so that a failure leaves the old one whole."""

import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from pfdf.errors import PfdfError

FilePath = str | os.PathLike[str]

# Windows cannot replace a file that is open. A virus scanner lets go within these waits; a spreadsheet does not.
_WAITS_S = (0.05, 0.2, 0.75) if os.name == "nt" else ()
_IN_USE = "it is open in another program"


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Yield a new file that takes the place of ``path`` once all of it is on the disk."""
    with _worded(path):
        if _is_stream(path):
            with Path(path).open("wb") as file:
                yield file
            return
        with _draft_of(path) as (draft, target):
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            if not _moved(draft, target):
                spare = draft.rename(target.with_stem(f"{target.stem}-{secrets.token_hex(3)}"))
                raise PfdfError(f"{path}: cannot be written: {_IN_USE}; the new file is {spare.name}, beside it")


def write_text(path: FilePath, text: str) -> None:
    """Replace a file with UTF-8 text."""
    with replacing(path) as file:
        file.write(text.encode("utf-8", errors="replace"))


def check_writable(path: FilePath) -> None:
    """Raise now the error that writing ``path`` would raise after a long run."""
    with _worded(path):
        if not _is_stream(path):
            with _draft_of(path) as (_, target):
                if _WAITS_S and target.exists() and not _moved(target, target):
                    raise PfdfError(f"{path}: cannot be written: {_IN_USE}; close it there, or choose another name")


def _moved(source: Path, target: Path) -> bool:
    """Rename a file, and return False if Windows refuses because one of the two stays open."""
    for wait_s in (0, *_WAITS_S):
        time.sleep(wait_s)
        try:
            source.replace(target)
        except PermissionError:
            if not _WAITS_S:
                raise
        else:
            return True
    return False


def _is_stream(path: FilePath) -> bool:
    """A device or a pipe is written in place: renaming would put a plain file where it was."""
    return Path(path).is_char_device() or Path(path).is_fifo()


@contextmanager
def _draft_of(path: FilePath) -> Iterator[tuple[Path, Path]]:
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise PfdfError(f"{path}: cannot be written: it is a folder")
    if not target.parent.is_dir():
        raise PfdfError(f"{path}: cannot be written: there is no folder {Path(path).parent}")
    if target.exists() and not os.access(target, os.W_OK):
        raise PfdfError(f"{path}: cannot be written: it is read-only")
    draft = target.with_name(f".pfdf-{secrets.token_hex(6)}.tmp")
    draft.touch(exist_ok=False)
    try:
        yield draft, target
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _worded(path: FilePath) -> Iterator[None]:
    try:
        yield
    except OSError as cause:
        raise PfdfError(f"{path}: cannot be written: {cause.strerror or cause}") from None
