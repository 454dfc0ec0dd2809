"""Reading a series ten times as large should take about ten times the time and the memory.

Run with ``python benchmarks/series_reading.py``. The usual size is a year of hours at three places, or at one for xlsx.
With the argument ``layouts`` it measures operators' layouts instead, from 2,400 values.
"""

import sys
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


def _zones(times):
    return [f"{t:%m/%d/%Y %T},{t:%Z},{zone},{k}.5" for k, t in enumerate(times[: len(times) // 4]) for zone in "ABCD"]


def _days(times):
    return [f"{t:%F},{','.join(str(k + hour) for hour in range(24))}" for k, t in enumerate(times[12::24])]


LAYOUTS = {
    "intervals in a named zone": (
        "Time (EST/EDT),x",
        lambda times: [f"{t:%d.%m.%Y %R} - {t:%d.%m.%Y %H}:59,5" for t in times],
    ),
    "hours ending": ("Date,Hour Ending,x", lambda times: [f"{t:%F},{t.hour + 1},5" for t in times]),
    "long table": ("Time Stamp,Time Zone,Name,Load", _zones),
    "a day to a row": ("Date," + ",".join(f"{hour}:00" for hour in range(24)), _days),
}


def measure_layout(path, values, header, write):
    times = pd.date_range("2015-01-01", periods=values, freq="h", tz="America/New_York")
    path.write_text("\n".join([header, *write(times)]), encoding="utf-8")
    return np.array([seconds(read_series, path), peak_mb(path)])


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


def main(layouts):
    held = True
    with tempfile.TemporaryDirectory() as folder:
        for form, (name, writing, reading) in () if layouts else FORMS.items():
            path = Path(folder, name)
            columns = 1 if form == "xlsx" else 3
            usual = measure(path, 8760, columns, writing)
            peer = seconds(pd.read_excel if form == "xlsx" else pd.read_csv, path, **reading)
            print(f"{form}: {usual[0]:.3f} s and {usual[1]:.1f} MB; pandas, told the format, takes {peer:.3f} s")
            for what, shape in [("rows", (87_600, columns)), ("columns", (8760, 30))][: 1 if form == "xlsx" else 2]:
                growth = measure(path, *shape, writing) / usual
                held &= growth.max() <= MOST_GROWTH
                print(f"  ten times the {what}: {growth[0]:.1f} times the time, {growth[1]:.1f} times the memory")
        for form, layout in LAYOUTS.items() if layouts else ():
            usual, large = (measure_layout(Path(folder, "d.csv"), values, *layout) for values in (2400, 24_000))
            growth = large / usual
            held &= growth.max() <= MOST_GROWTH
            print(f"{form}: ten times the rows: {growth[0]:.1f} times the time, {growth[1]:.1f} times the memory")
    print(f"Target, at most {MOST_GROWTH} times: {'holds' if held else 'missed'}")


if __name__ == "__main__":
    main("layouts" in sys.argv)
