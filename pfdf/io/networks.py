"""Read a network from any format that pfdf knows.

Text files may be UTF-8, UTF-16 or UTF-32, with any line ends. Anything else is read as Windows-1252, with a note if
that touches a name.

**What is left out.** Each reader lists all of its format's attributes, in `attributes.py` beside it or in
`matpower.py`. The tests hold those lists against the installed pandapower, PyPSA and pypowsybl. An attribute that pfdf
leaves out raises a note if it differs from its default. So does one that is not on the list, as from a newer release. A
note that concerns only the dispatch is an assumption only under a merit order. Columns that you added to the tables of
pandapower or PyPSA yourself are listed, and are no assumption. pfdf cannot see what those libraries do not show, such
as the load models of an XIIDM file.

**Unequal shunts.** A branch has equal shunts at its two ends. Where a file's are unequal, as with a transformer's
magnetising admittance, the excess becomes a bus shunt. The voltages are then exact, but the branch's flow leaves that
part out, and it stays when the branch fails. It does come and go with a study's `in_service`, and so does the charging
of a branch that is open at one end.

**Odd grids.**

- A base voltage of 0 is accepted, since the flow is solved in p.u.
- Several reference buses each hold their voltage and angle.
- A reference bus with no unit is a load bus, and the first PV bus takes over, as in MATPOWER. Without one, an error
  names the bus.
- An isolated bus (type 4) is left out with its load and its branches, and a note says so.
- A branch of no impedance is a bus coupler, and so is a star's arm that comes out as zero. An error names it if it
  joins buses that are held at different voltages.
- If the units at one bus have different set points, the last one holds, as in MATPOWER, with a note.

**Sizes.** The largest case of the `matpower` package, with 82,000 buses, is within all of these limits:

- 100 MB for a MATPOWER, pandapower or PSS/E file, and for a `.mat` file unpacked.
- 1,000 MB in 1,000 files for CGMES or XIIDM, and 2,000 MB for PyPSA, both unpacked.
- 10,000 positions for one tap changer or shunt, and 5,000,000 for all together. One with more is held as saved.
- 20,000,000 numbers in a `.m` or `.mat` file, or in one array, and 10,000,000 values in a JSON file.
- 1,000,000 lines in a RAW or `.m` file, table rows and other symbols in a `.m` file, or elements in a `.mat` file.
- 32 levels of brackets, blocks, signs and structs.
- 100,000,000 numbers read or computed by a `.m` file, and 500,000 steps in its loops.
"""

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

_POWSYBL = (".xiidm", ".iidm", ".jiidm", ".biidm", ".xml", ".zip", ".uct")
_ENDINGS = (".m", ".mat", ".json", ".raw", ".rawx", ".nc", *_POWSYBL)
_FORMATS = (
    "MATPOWER .m and .mat, pandapower .json, PSS/E .raw and .rawx, CGMES as a .zip or a folder, .xiidm, UCTE .uct,"
    " and PyPSA as .nc or a folder"
)
_HINTS = {
    **dict.fromkeys((".p", ".pkl", ".pickle", ".xlsx"), "; save the network with pandapower.to_json"),
    **dict.fromkeys((".h5", ".hdf5"), "; save the network with PyPSA's export_to_netcdf"),
    ".sav": "; save the case from PSS/E as RAW",
}


def read_network(source: Any) -> Network:
    """Read a network, under the bus numbers and names of its source.

    Parameters
    ----------
    source
        The path of a MATPOWER ``.m`` or ``.mat`` file, a pandapower ``.json`` file, a PSS/E ``.raw`` or ``.rawx``
        file, a CGMES archive or folder, an ``.xiidm`` or UCTE ``.uct`` file, or a PyPSA ``.nc`` file or folder. Or a
        PYPOWER case dictionary, or a network of pandapower, pypowsybl or PyPSA, which is left as it is.

    Returns
    -------
    Network
        Its ``notes`` say what was changed or left unused.

    Raises
    ------
    PfdfError
        For every fault in the data, for each element that pfdf cannot model, and for an extra that is missing.

    Examples
    --------
    >>> import pfdf
    >>> case = {
    ...     "baseMVA": 100,
    ...     "bus": [[1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], [2, 1, 40, 9, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]],
    ...     "gen": [[1, 0, 0, 99, -99, 1, 100, 1, 80, 0]],
    ...     "branch": [[1, 2, 0.01, 0.1, 0, 60, 0, 0, 0, 0, 1]],
    ... }
    >>> pfdf.read_network(case).buses.pd_mw.tolist()
    [0.0, 40.0]
    """
    if isinstance(source, Network):
        return source
    with np.errstate(all="ignore"):  # The checks name each value that came out infinite or NaN.
        if isinstance(source, str | os.PathLike):
            return _read_path(Path(source))
        return _read_object(source)


def is_network(path: str | os.PathLike[str]) -> bool:
    """Tell by its ending, or by what a folder holds, whether `read_network` would try to read a path."""
    return _is_pypsa(Path(path)) or _is_powsybl(Path(path)) or Path(path).suffix.lower() in _ENDINGS


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path)  # noqa: PTH112 (Path.is_dir raises for a name that is too long.)


def _is_pypsa(path: Path) -> bool:
    return (path / "buses.csv").is_file() if _is_folder(path) else path.suffix.lower() == ".nc"


def _is_powsybl(path: Path) -> bool:
    if _is_folder(path):
        return any(file.suffix.lower() in (".xml", ".zip") for file in path.glob("*"))
    return path.suffix.lower() in _POWSYBL


def _read_object(source: Any) -> Network:
    packages = {kind.__module__.partition(".")[0] for kind in type(source).__mro__ if kind.__name__ == "Network"}
    if "pypowsybl" in packages:
        from pfdf.io.formats.powsybl.convert import from_powsybl

        return from_powsybl(source, f'the pypowsybl network "{source.id}"')
    if "pypsa" in packages:
        from pfdf.io.formats.pypsa.convert import from_pypsa

        return from_pypsa(source, f'the PyPSA network "{source.name}"')
    if not isinstance(source, Mapping):
        kinds = "a path, a PYPOWER dictionary, or a network of pandapower, pypowsybl or PyPSA"
        raise PfdfError(f"read_network takes {kinds}, not {type(source).__name__}")
    if "sn_mva" not in source:
        return from_case(source, "the case dictionary")
    from pfdf.io.formats.pandapower.convert import from_pandapower

    return from_pandapower(source)


def _read_path(path: Path) -> Network:
    if not (_is_pypsa(path) or _is_powsybl(path)):
        return _with_encoding_note(_read_file(path), path)
    if not (_is_folder(path) or os.path.isfile(path)):  # noqa: PTH113
        read_bytes(path)  # It words what is wrong with the path.
    if _is_pypsa(path):
        from pfdf.io.formats.pypsa import convert, files

        return convert.from_pypsa(files.load(path), str(path))
    from pfdf.io.formats.powsybl.convert import from_powsybl
    from pfdf.io.formats.powsybl.files import load

    return from_powsybl(load(path), str(path))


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
    hint = _HINTS.get(suffix, "")
    raise PfdfError(f"{name}: the file's ending does not name a network format. pfdf reads {_FORMATS}{hint}")


def _with_encoding_note(network: Network, path: Path) -> Network:
    names = (*network.buses.name, *network.generators.name, *network.branches.name)
    doubtful = next((name for name in names if not name.isascii()), None)
    if doubtful is None or path.suffix.lower() == ".mat" or not encoding_is_guessed(path):
        return network
    note = f'The file is not UTF-8, and was read as Windows-1252. If "{doubtful}" is misspelt, save it as UTF-8.'
    return replace(network, notes=(*network.notes, note))
