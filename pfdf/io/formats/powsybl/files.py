"""Hand a file, a folder or a ZIP archive to pypowsybl, within a limit on the unpacked size."""

import logging
import lzma
import shutil
import zlib
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import BadZipFile, ZipFile

from pfdf.errors import PfdfError
from pfdf.io.formats.extras import imported

# CGMES takes about 30 kB for each bus, so this holds a continent's grid.
MOST_UNPACKED_BYTES = 1_000_000_000
_MOST_MEMBERS = 1000
_DAMAGE = (BadZipFile, zlib.error, lzma.LZMAError, EOFError, ValueError, RuntimeError, OSError)


def load(path: Path) -> Any:
    """Return pypowsybl's network. A folder or an archive may hold archives, as CGMES is often sent."""
    log = logging.getLogger("powsybl")
    was_disabled, log.disabled = log.disabled, True  # On import it warns of extras of its own.
    try:
        powsybl = imported("pypowsybl", f"{path}: reading CGMES, XIIDM and UCTE", "powsybl")
    finally:
        log.disabled = was_disabled
    with TemporaryDirectory(prefix="pfdf-") as scratch:
        try:
            target = _gathered(path, Path(scratch))
        except _DAMAGE as cause:
            raise PfdfError(f"{path}: it is damaged, or cannot be unpacked: {cause}") from None
        try:
            return powsybl.network.load(str(target.resolve()))
        except powsybl.PyPowsyblError as cause:
            hint = "; CGMES needs its EQ, TP and SSH files and the boundary set, in one folder or archive"
            raise PfdfError(f"{path}: pypowsybl cannot read it: {str(cause).strip().rstrip('.')}{hint}") from None


def _gathered(path: Path, scratch: Path) -> Path:
    """Return the file or the folder to load: the path itself, or its contents laid side by side in ``scratch``."""
    unpacker = _Unpacker(path, scratch / "model")
    if not path.is_dir() and path.suffix.lower() != ".zip":
        unpacker.count(path.stat().st_size)
        return path
    unpacker.folder.mkdir()
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if file.suffix.lower() == ".zip":
            unpacker.unpack(file, nested=False)
        elif file.suffix.lower() == ".xml" and file.is_file():
            unpacker.count(file.stat().st_size)
            shutil.copyfile(file, unpacker.place(file.name))
    files = list(unpacker.folder.iterdir())
    return files[0] if len(files) == 1 else unpacker.folder


class _Unpacker:
    def __init__(self, source: Path, folder: Path) -> None:
        self.source, self.folder = source, folder
        self.size = self.members = 0

    def count(self, size: int) -> None:
        self.size, self.members = self.size + size, self.members + 1
        if self.size > MOST_UNPACKED_BYTES or self.members > _MOST_MEMBERS:
            limit = f"{MOST_UNPACKED_BYTES / 1e6:,.0f} MB in {_MOST_MEMBERS:,} files"
            raise PfdfError(f"{self.source}: unpacked, it is larger than the limit of {limit}")

    def place(self, name: str) -> Path:
        """Return where a file goes. Only the last part of its name counts, so it cannot leave the folder."""
        target = self.folder / PurePosixPath(name.replace("\\", "/").replace(":", "_")).name
        if target.exists():
            raise PfdfError(f'{self.source}: it holds "{target.name}" more than once; keep one model in it')
        return target

    def unpack(self, archive: Path, *, nested: bool) -> None:
        with ZipFile(archive) as members:
            wanted = [m for m in members.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
            for member in wanted:
                self.count(member.file_size)  # zipfile gives no more bytes than a member declares.
            for member in wanted:
                with members.open(member) as packed, (target := self.place(member.filename)).open("wb") as file:
                    shutil.copyfileobj(packed, file)
                if target.suffix.lower() == ".zip" and not nested:
                    self.unpack(target, nested=True)
                    target.unlink()
