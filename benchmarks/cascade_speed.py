"""Time a cascade simulation of mrts beside one PYPOWER DC flow for each event, and follow its memory.

python benchmarks/cascade_speed.py [--years N]
"""

import argparse
import sys
import time
import tracemalloc
import warnings

from cascade_tables import north_first
from peers import matpower_case
from pypower.api import ppoption, rundcpf

import pfdf

TIMES_PYPOWER = 50
PEER_FLOWS = 500
# What a year may add to the peak: its row of the table of years, and the rows of its cascades and their events.
BYTES_PER_YEAR, BYTES_PER_ROW = 2000, 500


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
    return peak, len(result.cascades) + len(result.events)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--years", type=int, default=100)
    years, mrts = parser.parse_args().years, pfdf.load_study("mrts")
    pfdf.cascade(mrts, years=1)
    fast = speed_ratio("mrts", mrts, years) >= TIMES_PYPOWER
    speed_ratio("mrts with the north at full output (no target)", north_first(mrts), years)
    (few, _), (many, rows) = peak_bytes(mrts, max(years // 10, 1)), peak_bytes(mrts, years)
    allowed = BYTES_PER_YEAR * years + BYTES_PER_ROW * rows
    flat = many - few <= allowed
    print(f"At least {TIMES_PYPOWER} times as fast as PYPOWER: {'holds' if fast else 'MISSED'}")
    print(
        f"Memory grows by {(many - few) / 1e6:.2f} MB, the tables by {allowed / 1e6:.2f}: {'holds' if flat else 'MISSED'}"
    )
    sys.exit(not (fast and flat))
