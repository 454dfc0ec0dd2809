"""Read a user's file, whatever editor saved it, or say why it cannot be read."""

import codecs
import io
import os
import stat
import zipfile
from pathlib import Path

from pfdf.errors import PfdfError, did_you_mean

MOST_BYTES = 256_000_000
# Real tables pack up to about 50 times. Past this ratio, a small file could take minutes and gigabytes to read.
_MOST_PACKING, _HARMLESS_BYTES = 200, 20_000_000
_CODE_PAGES = (
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874", "cp932", "gbk"),
    *("cp949", "cp950", "cp850", "cp852", "cp866", "koi8-r", "iso8859-2", "mac-roman"),
)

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
    return decoded(read_bytes(path, most_bytes=most_bytes), path, encoding)


def decoded(data: bytes, path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """Return the text that `read_text` would, from a file's content."""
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
    return is_guessed(read_bytes(path))


def is_guessed(data: bytes) -> bool:
    """Tell the same from a file's content."""
    return not data.isascii() and _marked_encoding(data) is None and data.decode("utf-8", "ignore").encode() != data


def code_page_of(name: str, data: bytes) -> str | None:
    """Return the first common code page in which some bytes hold a name."""
    return next((page for page in _CODE_PAGES if name.casefold() in data.decode(page, "replace").casefold()), None)


def check_archive(path: str | os.PathLike[str], data: bytes, most_bytes: int = 2 * MOST_BYTES) -> None:
    """Refuse a zip archive that is damaged, or that would unpack to too much. No member yields more than it states."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError, OverflowError) as cause:
        raise PfdfError(f"{path}: this is not a readable archive or workbook ({cause})") from None
    # Other methods unpack a whole block at once, whatever size is stated.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise PfdfError(f"{path}: the archive is packed by an unusual method; unpack it first")
    most = min(most_bytes, max(_MOST_PACKING * len(data), _HARMLESS_BYTES))
    if sum(member.file_size for member in members) > most:
        raise PfdfError(f"{path}: the file unpacks to more than {most / 1e6:,.3g} MB, the limit for its size")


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
