"""Measured series as people save them and operators publish them, in CSV and xlsx.

`files` opens a file and `cells` splits it. `layout` and `headers` find the table, `roles` its columns of time, and
`reshape` gives it a row for each time. `numbers` reads the values, and `stamps` and `dates` the times. `clock` and
`daylight` put the rows on even steps. What a file does not settle is refused with the key that does; the rest is noted.
"""

from pfdf.io.series.options import SERIES_KEYS, SeriesOptions
from pfdf.io.series.table import SeriesTable, read_series

__all__ = ["SERIES_KEYS", "SeriesOptions", "SeriesTable", "read_series"]
