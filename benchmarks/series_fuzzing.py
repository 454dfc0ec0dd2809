"""Damage series files and study files at random. Each must give a sound result or a PfdfError, within caps.

Run with ``python benchmarks/series_fuzzing.py [CASES] [FIRST_SEED]``. The caps need a POSIX system.
"""

import random
import resource
import shutil
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))

from damaged_files import read_damaged_series, read_damaged_study  # noqa: E402

import pfdf  # noqa: E402

MOST_CPU_S, MOST_BYTES = 5, 2 << 30


def too_slow(*_):
    raise KeyboardInterrupt(f"more than {MOST_CPU_S} s")


def main(cases=3000, first=0):
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    signal.signal(signal.SIGPROF, too_slow)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", pfdf.PfdfWarning)
    outcomes, seen = Counter(), set()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(TESTS / "io" / "studies", Path(scratch, "files")))
        for seed in range(first, first + cases):
            read = read_damaged_series if seed % 10 else read_damaged_study
            signal.setitimer(signal.ITIMER_PROF, MOST_CPU_S)
            try:
                read(random.Random(seed), folder)
                outcome = "read"
            except pfdf.PfdfError:
                outcome = "refused"
            except (Exception, KeyboardInterrupt) as error:
                outcome, frames = "FAILED", traceback.extract_tb(error.__traceback__)
                place = [frame for frame in frames if "site-packages" not in frame.filename][-1]
                if (place.filename, place.lineno) not in seen:
                    seen.add((place.filename, place.lineno))
                    print(f"seed {seed}: {error!r} at {Path(place.filename).name}:{place.lineno}: {place.line}")
            outcomes[f"{read.__name__.rpartition('_')[2]} {outcome}"] += 1
    signal.setitimer(signal.ITIMER_PROF, 0)
    print(*(f"{outcome}: {count:,}" for outcome, count in sorted(outcomes.items())), sep="\n")
    return bool(seen)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
