"""Time the check of `pfdf run --verify` on RTS-GMLC, and see whether it catches a planted error.

python benchmarks/rare_verify.py FOLDER [--plant]

FOLDER is that of rts_gmlc.py. With --plant, the answer that is checked is that of a study with 5% more load.
"""

import argparse
import sys
import time
from pathlib import Path

from rts_gmlc import study

import pfdf
from pfdf.commands.printing import print_verification
from pfdf.report.findings import Findings
from pfdf.report.verification import verify

TARGET_S = 30


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--plant", action="store_true")
    options = parser.parse_args()
    true = study(options.folder)
    result = pfdf.solve(true.replace(load_scale=1.05) if options.plant else true, outputs=["vm", "loading", "shed"])
    started, processor = time.perf_counter(), time.process_time()
    verification = verify(true, Findings(result), rng=1)
    seconds = time.perf_counter() - started
    print_verification(verification, "STUDY")
    print(f"The check took {seconds:.1f} s, and {time.process_time() - processor:.1f} s of processor time.")
    print(f"Target, under {TARGET_S} s:", "met" if seconds < TARGET_S else "MISSED")
    return 0 if seconds < TARGET_S else 1


if __name__ == "__main__":
    sys.exit(main())
