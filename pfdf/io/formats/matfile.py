"""Read the variables of a ``.mat`` file, in the form that the evaluator of ``.m`` files gives them."""

import io
import struct
import warnings
import zlib
from typing import Any

import numpy as np

from pfdf.errors import PfdfError

_HEADER_BYTES = 128
_COMPRESSED = 15


def mat_variables(data: bytes, source: str, most_bytes: int) -> dict[str, Any]:
    """Return the variables by name, unless they unpack to more than ``most_bytes``."""
    from scipy.io import loadmat

    if data.startswith((b"MATLAB 7.3", b"# Created by Octave")):
        kind = "in MATLAB's format 7.3" if data.startswith(b"M") else "in Octave's text format"
        raise PfdfError(f"{source}: the file is {kind}; save it again with save('-v7', 'grid.mat', 'mpc')")
    try:
        _check_unpacked_size(data, source, most_bytes)
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # SciPy warns of a variable that it skips.
            variables = loadmat(io.BytesIO(data))
        return {name: _plain(value) for name, value in variables.items() if not name.startswith("__")}
    except PfdfError:
        raise
    except Exception as cause:  # SciPy raises many types on a damaged file.
        raise PfdfError(f"{source}: not a readable .mat file ({cause})") from None


def _check_unpacked_size(data: bytes, source: str, most_bytes: int) -> None:
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    at, room = _HEADER_BYTES, most_bytes
    while order and at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind == _COMPRESSED:
            room -= len(zlib.decompressobj().decompress(data[at + 8 : at + 8 + size], room + 1))
        if room < 0:
            raise PfdfError(f"{source}: the file unpacks to more than the limit of {most_bytes / 1e6:g} MB")
        if size == 0:
            raise ValueError(f"an empty variable at byte {at}")
        at += 8 + size


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names and value.size == 1:
        return {name: _plain(value[name].flat[0]) for name in value.dtype.names}
    if value.dtype.kind == "U" and value.size <= 1:
        return "".join(value.flat)
    return np.frompyfunc(_plain, 1, 1)(value) if value.dtype == object else value
