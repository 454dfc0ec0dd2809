"""Read a network of 200 buses and one of 2,000 in each format, and compare the time and the memory.

python benchmarks/network_scaling.py [BUSES]

Memory is the peak that Python and NumPy allocate, which leaves out what pypowsybl holds in its own library.
"""

import logging
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandapower
import powerio
import pypowsybl
import pypsa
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
        "grid.rawx": powerio.emit(powerio.parse(text.encode(), format="matpower"), "psse-rawx").text,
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
    theirs = pypowsybl.network.load(folder / "grid.raw")
    theirs.save(folder / "grid.xiidm", "XIIDM")
    theirs.save(folder / "cgmes.zip", "CGMES")
    pypsa_feeder(case).export_to_netcdf(folder / "grid.nc")
    return [*texts, "grid.mat", "grid.json", "grid.xiidm", "cgmes.zip", "grid.nc"]


def pypsa_feeder(case):
    """Return the feeder with a week of hours for each load."""
    network, names = pypsa.Network(), [f"bus {k}" for k in range(len(case["bus"]))]
    network.set_snapshots(range(168))
    network.add("Bus", names, v_nom=20)
    network.add("Line", names[1:], bus0=names[:-1], bus1=names[1:], x=case["branch"][:, 3])
    network.add("Generator", "grid", bus=names[0])
    network.add("Load", names, bus=names, p_set=np.outer(np.linspace(0.5, 1, 168), case["bus"][:, 2]))
    return network


def cost(path):
    """Return the least CPU seconds of two readings, and the peak bytes."""
    seconds = []
    for _ in range(2):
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
    logging.disable()
    sys.exit(not main(int(sys.argv[1]) if len(sys.argv) > 1 else 200))
