"""Hold the heat balance of IEEE 738 to the library linerate, and time it beside the paper's formula.

python benchmarks/cascade_ieee738.py [--lines N] [--years N]
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import pfdf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from ieee738_errors import steady_errors_k, trip_time_error

MOST_K, MOST_TRIP_ERROR, MOST_TIMES_AS_LONG = 0.5, 0.01, 3


def seconds(name, years):
    study, began = pfdf.load_study(name), time.process_time()
    result = pfdf.cascade(study, years=years, rng=1, threads=1)
    taken = time.process_time() - began
    print(f"{name}: {years} years in {taken:.1f} s, {result.eens_mwh:,.0f} ± {result.eens_standard_error_mwh:,.0f} MWh")
    return taken


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lines", type=int, default=100)
    parser.add_argument("--years", type=int, default=100)
    options = parser.parse_args()
    steady = np.abs(np.concatenate([steady_errors_k(seed) for seed in range(options.lines)]))
    print(f"{len(steady):,} steady temperatures: median error {np.median(steady):.3f} K, largest {steady.max():.2f} K")
    trips = np.abs([trip_time_error(seed) for seed in range(options.lines)])
    print(f"{len(trips)} times to trip: median error {np.median(trips):.3%}, largest {trips.max():.2%}")
    ratio = seconds("mrts-ieee738", options.years) / seconds("mrts", options.years)
    print(f"IEEE 738 takes {ratio:.2f} times as long")
    sys.exit(not (steady.max() <= MOST_K and trips.max() <= MOST_TRIP_ERROR and ratio <= MOST_TIMES_AS_LONG))
