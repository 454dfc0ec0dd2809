"""The time and memory of thirty weather years, against one: `python benchmarks/weather_years.py`."""

import time
import tracemalloc

import numpy as np
import pandas as pd

import pfdf


def study(years):
    """IEEE RTS-79, with a series of its own for each of its 17 loads."""
    network, rng = pfdf.load_study("rts79").network, np.random.default_rng(0)
    times = pd.date_range("1991-01-01", f"{1990 + years}-12-31 23:00", freq="h")
    shape = 0.75 + 0.12 * np.cos(times.day_of_year / 58.1) - 0.1 * np.cos(times.hour / 3.82)
    loads = [
        {"buses": [bus], "process": {"series": pd.Series(shape * rng.normal(1, 0.05, len(times)), times)}}
        for bus in network.buses.number[network.buses.pd_mw > 0].tolist()
    ]
    return pfdf.Study(network, load=loads, balance={"mode": "participation", "dispatch": "mean"})


def measured(years):
    """Return the least CPU seconds of three runs, the MB that a run takes, and the MB of the series."""
    one, seconds = study(years), []
    for _ in range(3):
        started = time.process_time()
        pfdf.weather_years(one, threads=1)
        seconds.append(time.process_time() - started)
    tracemalloc.start()
    pfdf.weather_years(one, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6, one._model.series.values.nbytes / 1e6


if __name__ == "__main__":
    found = {years: measured(years) for years in (1, 30)}
    for years, (seconds, peak_mb, series_mb) in found.items():
        print(f"{years:2} years: {seconds:.2f} s, and {peak_mb:.0f} MB beside the {series_mb:.0f} MB of the series")
    print(f"Thirty years take {found[30][0] / found[1][0]:.0f} times as long as one.")
