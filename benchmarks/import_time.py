"""Time ``pfdf run rts79`` as a whole process, against one that only imports pandas and SciPy.

Run with ``python benchmarks/import_time.py``. Each command runs in a new interpreter, in turns, with its bytecode
cached. The processor time is that of all threads, and is not shown on Windows.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

ROUNDS = 7
PEER = "import pandas, scipy.sparse.linalg"
COMMANDS = {
    PEER: ["-c", PEER],
    "import pfdf": ["-c", "import pfdf"],
    "pfdf --version": ["-m", "pfdf", "--version"],
    "pfdf check rts79": ["-m", "pfdf", "check", "rts79"],
    "pfdf run rts79": ["-m", "pfdf", "run", "rts79"],
}


def clocks():
    used = os.times()
    return time.perf_counter(), used.children_user + used.children_system


def seconds(arguments, folder):
    """Return the elapsed and the processor time. An empty folder keeps a checkout off the path, and holds bytecode."""
    variables = os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
    before = clocks()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=variables, check=True, capture_output=True)
    return [end - start for start, end in zip(before, clocks(), strict=True)]


def main():
    with tempfile.TemporaryDirectory() as folder:
        _, *rounds = ({name: seconds(words, folder) for name, words in COMMANDS.items()} for _ in range(1 + ROUNDS))
    elapsed, used = (
        {name: statistics.median(times[name][clock] for times in rounds) for name in COMMANDS} for clock in (0, 1)
    )
    for name in COMMANDS:
        processor = f"{used[name]:8.2f} s of processor time" if used[PEER] else ""
        print(f"{name:36}{elapsed[name]:6.2f} s{elapsed[name] / elapsed[PEER]:6.1f} times{processor}")


if __name__ == "__main__":
    main()
