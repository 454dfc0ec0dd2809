"""Read a network of 500 buses and one of 5,000 in each format, and compare the time and the memory.

python benchmarks/network_scaling.py [BUSES]

Memory is the peak that Python and NumPy allocate, which leaves out what powerio holds while it parses.
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandapower
import powerio
from scipy.io import savemat

import pfdf

MOST_RATIO = 15


def feeder(count):
    """Return a MATPOWER case of ``count`` buses in a row."""
    number, noise = np.arange(1.0, count + 1), np.random.default_rng(0).random(count).round(4)
    bus = np.tile([0, 1, 0, 0.01, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9], (count, 1))
    bus[:, 0], bus[:, 2], bus[0, 1] = number, noise, 3
    branch = np.tile([0, 0, 0.001, 0, 0, 10, 0, 0, 0, 0, 1, -360, 360], (count - 1, 1))
    branch[:, 0], branch[:, 1], branch[:, 3] = number[:-1], number[1:], noise[1:] + 0.01
    return {"baseMVA": 100.0, "bus": bus, "gen": np.array([[1, 0, 0, 9, -9, 1, 100, 1, 9, 0.0]]), "branch": branch}


def matlab_text(case):
    lines = ["function mpc = feeder", "mpc.baseMVA = 100;"]
    for name in ("bus", "gen", "branch"):
        lines += [f"mpc.{name} = [", *("\t".join(f"{x:.8g}" for x in row) + ";" for row in case[name]), "];"]
    return "\n".join([*lines, ""])


def write_files(folder, count):
    case, text = feeder(count), matlab_text(feeder(count))
    edits = "".join(f"mpc.bus({row}, 3) = 0.5;\n" for row in range(1, count + 1))
    texts = {
        "tables.m": text,
        "arithmetic.m": text.replace("\t20\t1\t", "\t35/sqrt(3)\t1\t"),
        "statements.m": text + edits,
        "grid.raw": powerio.emit(powerio.parse(text.encode(), format="matpower"), "psse").text,
    }
    for name, content in texts.items():
        (folder / name).write_text(content, encoding="utf-8")
    savemat(folder / "grid.mat", {"mpc": case}, do_compression=True)
    net = pandapower.create_empty_network()
    buses = pandapower.create_buses(net, count, 20)
    pandapower.create_ext_grid(net, 0)
    pandapower.create_loads(net, buses, case["bus"][:, 2])
    pandapower.create_lines_from_parameters(net, buses[:-1], buses[1:], 1, 0.1, case["branch"][:, 3], 10, 0.3)
    pandapower.to_json(net, str(folder / "grid.json"))
    return [*texts, "grid.mat", "grid.json"]


def cost(path):
    """Return the least CPU seconds of three readings, and the peak bytes."""
    seconds = []
    for _ in range(3):
        began = time.process_time()
        pfdf.read_network(path)
        seconds.append(time.process_time() - began)
    tracemalloc.start()
    pfdf.read_network(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(seconds), peak])


def main(count):
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        write_files(Path(small), count)
        held = True
        for name in write_files(Path(large), 10 * count):
            few, many = cost(Path(small, name)), cost(Path(large, name))
            ratio = many / few
            held &= ratio.max() <= MOST_RATIO
            print(f"{name:13} {many[0]:6.3f} s, {ratio[0]:4.1f} times; {many[1] / 1e6:5.1f} MB, {ratio[1]:4.1f} times")
    print(f"ten times the size costs at most {MOST_RATIO} times as much: {'holds' if held else 'MISSED'}")
    return held


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if len(sys.argv) > 1 else 500))
