"""Read a network from any format that pfdf knows."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pfdf.errors import PfdfError
from pfdf.grid.network import Network
from pfdf.io.formats.matfile import mat_variables
from pfdf.io.formats.matlab.interpreter import evaluate
from pfdf.io.formats.matpower import from_case, from_variables
from pfdf.io.text import encoding_is_guessed, read_bytes, read_text

MOST_BYTES = 100_000_000

_FORMATS = "MATPOWER .m and .mat, pandapower .json and PSS/E .raw files"


def read_network(source: str | os.PathLike[str] | Mapping[str, Any] | Network) -> Network:
    """Read a network, under the bus numbers and names of its source.

    Parameters
    ----------
    source
        The path of a MATPOWER ``.m`` or ``.mat`` file, a pandapower ``.json`` file or a PSS/E ``.raw`` file; or a
        PYPOWER case dictionary or a pandapower network, which is left as it is.

    Returns
    -------
    Network
        Its ``notes`` say what was changed or left unused.

    Raises
    ------
    PfdfError
        For every fault in the data, and for each element that pfdf cannot model.
    """
    if isinstance(source, Network):
        return source
    with np.errstate(all="ignore"):  # The checks name each value that came out infinite or NaN.
        if isinstance(source, Mapping):
            return _read_object(source)
        if isinstance(source, str | os.PathLike):
            return _with_encoding_note(_read_file(Path(source)), Path(source))
    kinds = "a path, a PYPOWER dictionary or a pandapower network"
    raise PfdfError(f"read_network takes {kinds}, not {type(source).__name__}")


def _read_object(source: Mapping[str, Any]) -> Network:
    if "sn_mva" not in source:
        return from_case(source, "the case dictionary")
    from pfdf.io.formats.pandapower.convert import from_pandapower

    return from_pandapower(source)


def _read_file(path: Path) -> Network:
    name, suffix = str(path), path.suffix.lower()
    if suffix == ".m":
        return from_variables(evaluate(read_text(path, most_bytes=MOST_BYTES), name), name)
    if suffix == ".mat":
        return from_variables(mat_variables(read_bytes(path, most_bytes=MOST_BYTES), name, MOST_BYTES), name)
    if suffix == ".json":
        from pfdf.io.formats.pandapower.convert import from_pandapower_json

        return from_pandapower_json(read_text(path, most_bytes=MOST_BYTES), name)
    if suffix in (".raw", ".rawx"):
        from pfdf.io.formats.psse.convert import from_raw, from_rawx

        return (from_raw if suffix == ".raw" else from_rawx)(read_text(path, most_bytes=MOST_BYTES), name)
    read_bytes(path, most_bytes=MOST_BYTES)  # A missing file or a folder has a better message.
    hint = "; save the network with pandapower.to_json" if suffix in (".p", ".pkl", ".pickle", ".xlsx") else ""
    raise PfdfError(f"{name}: the file's ending does not name a network format. pfdf reads {_FORMATS}{hint}")


def _with_encoding_note(network: Network, path: Path) -> Network:
    names = (*network.buses.name, *network.generators.name, *network.branches.name)
    doubtful = next((name for name in names if not name.isascii()), None)
    if doubtful is None or path.suffix.lower() == ".mat" or not encoding_is_guessed(path):
        return network
    note = f'The file is not UTF-8, and was read as Windows-1252. If "{doubtful}" is misspelt, save it as UTF-8.'
    return replace(network, notes=(*network.notes, note))
