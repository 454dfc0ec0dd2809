"""Keep a table of values over time with a network."""

from typing import TYPE_CHECKING

import numpy as np

from pfdf._types import Floats
from pfdf.grid.equipment import Profile

if TYPE_CHECKING:
    import pandas as pd


def profile_of(frame: "pd.DataFrame", hours: Floats | None = None) -> Profile:
    """Return a frame with a column for each element. Times in a zone become UTC, and other labels count steps."""
    import pandas as pd

    index = frame.index
    if isinstance(index, pd.DatetimeIndex):
        times = index.to_numpy(dtype="datetime64[s]").astype(np.int64)
    else:
        times = index.to_numpy(dtype=np.int64) if index.dtype.kind in "iu" else np.arange(len(index))
    dated = isinstance(index, pd.DatetimeIndex)
    values = frame.to_numpy(dtype=float)
    return Profile(index=tuple(frame.columns.tolist()), times=times, dated=dated, values=values, hours=hours)
