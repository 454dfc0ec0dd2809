"""Measured series as people save them, in CSV and xlsx.

A file becomes `cells`; `layout` finds the table among them; `numbers` and `dates` read its columns; and `clock` puts
the rows on even steps. What a file does not settle is refused with the key that does, and the rest is noted.
"""

from pfdf.io.series.options import SERIES_KEYS, SeriesOptions
from pfdf.io.series.table import SeriesTable, read_series

__all__ = ["SERIES_KEYS", "SeriesOptions", "SeriesTable", "read_series"]
