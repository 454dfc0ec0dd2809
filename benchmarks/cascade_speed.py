"""Time a cascade simulation of mrts beside one PYPOWER DC flow for each event, and follow its memory.

python benchmarks/cascade_speed.py [--years N]
"""

import argparse
import sys
import time
import tracemalloc
import warnings
from unittest import mock

from peers import matpower_case
from pypower.api import ppoption, rundcpf

import pfdf
from pfdf.cascading import tally
from pfdf.grid import dc

TIMES_PYPOWER = 50
PEER_FLOWS = 500
# Only from the third year does a run hold a running sum beside the last year and the current one.
FEWEST_YEARS = 3
# What a year may add to the peak: its row of the table of years, and the rows of its cascades, events and lossy hours.
BYTES_PER_YEAR, BYTES_PER_ROW = 1000, 100


def pypower_seconds_per_flow(network):
    case, options = matpower_case(network), ppoption(VERBOSE=0, OUT_ALL=0)
    with warnings.catch_warnings(action="ignore"):
        rundcpf(case, options)
        began = time.process_time()
        for _ in range(PEER_FLOWS):
            assert rundcpf(case, options)[1]
    return (time.process_time() - began) / PEER_FLOWS


def speed_ratio(name, study, years):
    peer = pypower_seconds_per_flow(study.network)
    began = time.process_time()
    result = pfdf.cascade(study, years=years, rng=1, threads=1)
    seconds = time.process_time() - began
    ratio = peer * result.power_flows / seconds
    print(
        f"{name}: {years} years, {result.power_flows:,} events of which {len(result.events):,} switch a line, "
        f"{seconds:.1f} s on one thread; PYPOWER takes {1e3 * peer:.2f} ms a flow, which is {ratio:.0f} times as long"
    )
    return ratio


def peak_bytes(study, years):
    tracemalloc.start()
    result = pfdf.cascade(study, years=years, rng=1, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"{years} years: peak {peak / 1e6:.2f} MB, with {len(result.cascades):,} cascades")
    return peak, len(result.cascades) + len(result.events) + len(result.loss_hours)


def memory_is_flat(study, years):
    """Compare two runs in which the cache of factors and the sample of hours are full. That would take centuries."""
    print(f"With the cache of factors at its least size (its bound is {dc.CACHE_BYTES / 1e6:g} MB):")
    with mock.patch.object(dc, "CACHE_BYTES", 0), mock.patch.object(tally, "SAMPLED_YEARS", 1):
        (few, _), (many, rows) = peak_bytes(study, max(years // 10, FEWEST_YEARS)), peak_bytes(study, years)
    allowed = BYTES_PER_YEAR * years + BYTES_PER_ROW * rows
    print(f"The peak grows by {(many - few) / 1e6:.2f} MB, and the tables may take {allowed / 1e6:.2f} MB.")
    return many - few <= allowed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--years", type=int, default=100)
    years, mrts = parser.parse_args().years, pfdf.load_study("mrts")
    pfdf.cascade(mrts, years=1)
    fast = speed_ratio("mrts", mrts, years) >= TIMES_PYPOWER
    speed_ratio("mrts-nearest, where lines trip every week (no target)", pfdf.load_study("mrts-nearest"), years)
    flat = memory_is_flat(mrts, years)
    print(f"At least {TIMES_PYPOWER} times as fast as PYPOWER: {'holds' if fast else 'MISSED'}")
    print(f"Memory grows by the tables alone: {'holds' if flat else 'MISSED'}")
    sys.exit(not (fast and flat))
