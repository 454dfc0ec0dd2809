"""``import pfdf`` should take at most 1.5 times as long as ``import scipy.sparse.linalg``.

Run with ``python benchmarks/import_time.py``. pfdf imports each name when it is first used, so the time to reach
``pfdf.solve`` is printed too. Each statement is timed in a new interpreter, in turns, with its bytecode cached.
"""

import os
import statistics
import subprocess
import sys
import tempfile

MOST_RATIO = 1.5
ROUNDS = 9
PEER, TARGET = "import scipy.sparse.linalg", "import pfdf"
STATEMENTS = (PEER, TARGET, "import pfdf; pfdf.solve", "import pfdf; pfdf.solve; pfdf.load_study")


def seconds(statement, folder):
    """An empty folder keeps a checkout off the path, and holds the bytecode."""
    code = f"import time; start = time.perf_counter(); {statement}; print(time.perf_counter() - start)"
    variables = os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
    return float(subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=variables))


def main():
    with tempfile.TemporaryDirectory() as folder:
        _, *rounds = ({statement: seconds(statement, folder) for statement in STATEMENTS} for _ in range(1 + ROUNDS))
    medians = {statement: statistics.median(times[statement] for times in rounds) for statement in STATEMENTS}
    for statement, median in medians.items():
        print(f"{statement:42}{1e3 * median:8.1f} ms{median / medians[PEER]:8.3f} times")
    print(
        f"Target, at most {MOST_RATIO} times: {'holds' if medians[TARGET] <= MOST_RATIO * medians[PEER] else 'missed'}"
    )


if __name__ == "__main__":
    main()
