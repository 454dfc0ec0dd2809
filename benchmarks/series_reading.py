"""Reading a series ten times as large should take about ten times the time and the memory.

Run with ``python benchmarks/series_reading.py``. The usual size is a year of hours at three places, or at one for xlsx.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from pfdf.io.series import read_series

MOST_GROWTH = 13
FORMS = {
    "plain CSV": ("a.csv", {}, {"parse_dates": [0]}),
    "semicolons, decimal commas": (
        "b.csv",
        {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"},
        {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M", "parse_dates": [0]},
    ),
    "xlsx": ("c.xlsx", {}, {}),
}


def save(path, rows, columns, keys):
    values = np.random.default_rng(0).uniform(100, 3000, (rows, columns)).round(2)
    times = pd.date_range("2015-01-01", periods=rows, freq="h", name="time")
    frame = pd.DataFrame(values, times, [f"zone {k}" for k in range(columns)])
    (frame.to_excel if path.suffix == ".xlsx" else frame.to_csv)(path, **keys)


def seconds(read, path, **keys):
    times = []
    for _ in range(3):
        start = time.process_time()
        read(path, **keys)
        times.append(time.process_time() - start)
    return min(times)


def peak_mb(path):
    tracemalloc.start()
    read_series(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(path, rows, columns, writing):
    save(path, rows, columns, writing)
    return np.array([seconds(read_series, path), peak_mb(path)])


def main():
    held = True
    with tempfile.TemporaryDirectory() as folder:
        for form, (name, writing, reading) in FORMS.items():
            path = Path(folder, name)
            columns = 1 if form == "xlsx" else 3
            usual = measure(path, 8760, columns, writing)
            peer = seconds(pd.read_excel if form == "xlsx" else pd.read_csv, path, **reading)
            print(f"{form}: {usual[0]:.3f} s and {usual[1]:.1f} MB; pandas, told the format, takes {peer:.3f} s")
            for what, shape in [("rows", (87_600, columns)), ("columns", (8760, 30))][: 1 if form == "xlsx" else 2]:
                growth = measure(path, *shape, writing) / usual
                held &= growth.max() <= MOST_GROWTH
                print(f"  ten times the {what}: {growth[0]:.1f} times the time, {growth[1]:.1f} times the memory")
    print(f"Target, at most {MOST_GROWTH} times: {'holds' if held else 'missed'}")


if __name__ == "__main__":
    main()
