"""Have PyPSA open a netCDF file or a folder of CSV files, within a limit on the unpacked size."""

import logging
import math
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pfdf.errors import PfdfError
from pfdf.io.formats.extras import imported

MOST_UNPACKED_BYTES = 2_000_000_000  # A year of hours for 28,000 series.


def load(path: Path) -> Any:
    pypsa = imported("pypsa", f"{path}: reading a PyPSA network", "pypsa")
    log = logging.getLogger("pypsa")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        if _unpacked_size(path) > MOST_UNPACKED_BYTES:
            raise PfdfError(f"{path}: unpacked, it is larger than the limit of {MOST_UNPACKED_BYTES / 1e6:,.0f} MB")
        with pypsa.option_context("general.allow_network_requests", False):  # It would look online for an update.
            return pypsa.Network(path.resolve())
    except PfdfError:
        raise
    except Exception as cause:  # PyPSA passes on whatever pandas, xarray and netCDF raise.
        advice = f"If a later PyPSA than {version('pypsa')} wrote it, upgrade PyPSA"
        raise PfdfError(
            f"{path}: PyPSA cannot read it: {type(cause).__name__}: {str(cause).rstrip('.')}. {advice}"
        ) from None
    finally:
        log.setLevel(level)


def _unpacked_size(path: Path) -> int:
    if path.is_dir():
        return sum(file.stat().st_size for file in path.glob("*.csv"))
    with imported("netCDF4", f"{path}: reading a PyPSA network", "pypsa").Dataset(path.resolve()) as data:
        return sum(8 * math.prod(variable.shape) for variable in data.variables.values())
