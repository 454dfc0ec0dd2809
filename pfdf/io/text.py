"""Read a user's file, whatever editor saved it, or say why it cannot be read."""

import codecs
import os
import stat
from pathlib import Path

from pfdf.errors import PfdfError, did_you_mean

MOST_BYTES = 256_000_000

_MARKS = (  # UTF-32 comes first, since its little-endian mark begins like that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_bytes(path: str | os.PathLike[str], *, most_bytes: int = MOST_BYTES) -> bytes:
    """Return the content of an ordinary file of at most ``most_bytes``."""
    file = Path(path)
    try:
        status = file.stat()
        if stat.S_ISDIR(status.st_mode):
            raise PfdfError(f"{file}: this is a folder, not a file")
        if not stat.S_ISREG(status.st_mode):
            raise PfdfError(f"{file}: this is a device or a pipe, not a file")
        if status.st_size > most_bytes:
            sizes = f"{status.st_size / 1e6:,.1f} MB, and the limit is {most_bytes / 1e6:,g} MB"
            raise PfdfError(f"{file}: the file has {sizes}")
        return file.read_bytes()
    except FileNotFoundError:
        raise PfdfError(f"{file}: no such file{_similar_file(file)}") from None
    except (OSError, ValueError) as cause:
        raise PfdfError(f"{file}: cannot be read: {getattr(cause, 'strerror', None) or cause}") from None


def read_text(path: str | os.PathLike[str], *, most_bytes: int = MOST_BYTES, encoding: str | None = None) -> str:
    """Return a text file's content, with no byte-order mark and with every line ending in a line feed.

    Unless ``encoding`` is given, the file may be in UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252.
    """
    data = read_bytes(path, most_bytes=most_bytes)
    name = encoding or _marked_encoding(data)
    try:
        text = data.decode(name) if name else _unmarked_text(data)
    except LookupError:
        raise PfdfError(f'{path}: there is no text encoding called "{name}"') from None
    except UnicodeError as cause:
        place = f" at byte {cause.start}" if isinstance(cause, UnicodeDecodeError) else ""
        raise PfdfError(f"{path}: not valid {name} text{place}; save it as UTF-8") from None
    if "\0" in text:
        raise PfdfError(f"{path}: this is a binary file, not text")
    # Some DOS programs end a file with Ctrl-Z, and CR LF written in text mode on Windows becomes CR CR LF.
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def encoding_is_guessed(path: str | os.PathLike[str]) -> bool:
    """Tell whether `read_text` falls back on Windows-1252, which garbles the letters of other code pages."""
    data = read_bytes(path)
    return _marked_encoding(data) is None and data.decode("utf-8", "ignore").encode() != data


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:4096]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return name
    return None


def _unmarked_text(data: bytes) -> str:
    """Decode as UTF-8, and each byte that is not valid there as Windows-1252, so that a mixed file reads too."""
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        mixed = data.decode("utf-8", "surrogateescape")
    # Two Windows-1252 letters can look like one of UTF-8, so the few that do are not trusted.
    strays, sequences = len(mixed) - len(mixed.encode("utf-8", "ignore").decode("utf-8")), len(data) - len(mixed)
    return (mixed if sequences >= strays else data.decode("ascii", "surrogateescape")).translate(_WINDOWS_1252)


def _similar_file(file: Path) -> str:
    try:
        return did_you_mean(file.name, (other.name for other in file.parent.iterdir() if other.suffix == file.suffix))
    except OSError:
        return f" (there is no folder {file.parent})"
