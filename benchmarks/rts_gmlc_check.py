"""Check the study of rts_gmlc.py: `python benchmarks/rts_gmlc_check.py FOLDER replay|outages|speed`.

replay: with nothing failing, against a dispatch written here hour by hour and a plain flow on PYPOWER's admittances.
outages: the violated limits of `solve` against a sequential simulation of --years.
speed: `solve` under the merit order and under participation, and the dispatch alone.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import rts_gmlc
from pypower.api import dSbus_dV, makeYbus

import pfdf
from pfdf.study.ranges import sample_signals


def dispatch(need_mw, curves):
    """Return the thermal units' outputs. ``curves`` maps rows to (MW, cost per hour), cheapest at full output first."""
    running = {}
    for row, (mw, _) in curves.items():
        short = sum(own[-1] for own in running.values()) < need_mw
        if short and sum(own[0] for own in running.values()) + mw[0] <= need_mw:
            running[row] = mw
    for row in sorted(curves, key=lambda row: curves[row][0][0]):
        if sum(own[-1] for own in running.values()) < need_mw:
            running[row] = curves[row][0]
    output, blocks = {row: mw[0] for row, mw in running.items()}, {}
    for row, mw in running.items():
        for width, price in zip(np.diff(mw), np.maximum.accumulate(np.diff(curves[row][1]) / np.diff(mw)), strict=True):
            blocks.setdefault(price, []).append((row, width))
    for price in sorted(blocks):
        part = np.clip((need_mw - sum(output.values())) / sum(width for _, width in blocks[price]), 0, 1)
        for row, width in blocks[price]:
            output[row] += part * width
    return output


def voltages(ybus, power, start, pv, pq):
    """Solve every hour (buses by hours) by steps with the inverse of one Jacobian."""
    free, (by_vm, by_va) = np.append(pv, pq), (part.toarray() for part in dSbus_dV(ybus, start))
    columns = np.hstack([by_va[:, free], by_vm[:, pq]])
    inverse = np.linalg.inv(np.vstack([columns[free].real, columns[pq].imag]))
    vm, va = np.abs(start)[:, None] * np.ones(power.shape), np.zeros(power.shape)
    left = np.arange(power.shape[1])
    for _ in range(200):
        v = vm[:, left] * np.exp(1j * va[:, left])
        error = v * (ybus @ v).conj() - power[:, left]
        mismatch = np.vstack([error[free].real, error[pq].imag])
        step = inverse @ mismatch
        va[np.ix_(free, left)] -= step[: len(free)]
        vm[np.ix_(pq, left)] -= step[len(free) :]
        if not len(left := left[~(np.abs(mismatch).max(axis=0) < 1e-9)]):
            return vm * np.exp(1j * va)
    raise RuntimeError(f"{len(left)} hours have no solution")


def replay(folder, network):
    """Return every hour's voltages, loadings and curtailment, by the name of the output."""
    table, buses, lines, units = pd.read_csv(folder / "bus.csv"), network.buses, network.branches, network.generators
    row_of = {name: row for row, name in pd.read_csv(folder / "gen.csv")["GEN UID"].items()}
    plants = pd.concat([rts_gmlc.year(folder, name) for name in ("hydro", "pv", "rtpv", "wind")], axis=1)
    rows, demand = [row_of[name] for name in plants], rts_gmlc.year(folder, "regional_Load")
    share = (table["MW Load"] + 1j * table["MVAR Load"]) / table.groupby("Area")["MW Load"].transform("sum")
    loads = demand[table["Area"].astype(str)].to_numpy() * share.to_numpy()
    thermal = [k for k in np.flatnonzero(units.in_service & (units.pmax_mw > 0)) if k not in rows]
    curves = {k: np.array(network._costs[k].points).T for k in thermal}
    curves = dict(sorted(curves.items(), key=lambda item: item[1][1, -1] / item[1][0, -1]))
    bus, branch, at = np.zeros((len(buses), 13)), np.zeros((len(lines), 13)), network.generator_at
    bus[:, 0], bus[:, 4], bus[:, 5] = range(len(buses)), buses.gs_mw, buses.bs_mvar
    branch[:, :5] = np.column_stack([network.from_at, network.to_at, lines.r_pu, lines.x_pu, lines.b_pu])
    branch[:, 8], branch[:, 10] = lines.tap, 1
    ybus, yf, yt = makeYbus(100, bus, branch)
    kinds, start = [np.flatnonzero(buses.kind == kind) for kind in (2, 1)], np.ones(len(buses), complex)
    start[at[units.in_service]], found = units.vg_pu[units.in_service], []
    for load, infeed in zip(loads, plants.to_numpy(), strict=True):
        need, generation = 1.03 * load.real.sum() - infeed.sum(), np.zeros(len(units))
        output = dispatch(need, curves)
        curtailed = max(sum(output.values()) - need, 0)
        generation[list(output)], generation[rows] = list(output.values()), infeed * (1 - curtailed / infeed.sum())
        found.append([*(np.bincount(at, generation, len(buses)) - load) / 100, curtailed])
    *power, curtailed = np.array(found).T
    v = voltages(ybus, np.array(power), start, *kinds)
    ends = np.abs([v[network.from_at] * (yf @ v).conj(), v[network.to_at] * (yt @ v).conj()])
    found = np.vstack([np.abs(v), 1e4 * ends.max(axis=0) / lines.rating_mva[:, None], curtailed.real]).T
    names = [*(f"vm:{k}" for k in buses.number), *(f"loading:{k}" for k in lines.label), "curtailed:system"]
    return pd.DataFrame(found, columns=names)


def against_replay(folder):
    study = rts_gmlc.study(folder, failures=False)
    result, hours = pfdf.solve(study), replay(folder, study.network)
    off_h, violated = [], 0
    for limit in (one for one in study._model.limits if one.output in hours):
        past = hours[limit.output] > limit.threshold if limit.side == "above" else hours[limit.output] < limit.threshold
        off_h.append(abs(result[limit.output].probability(**{limit.side: limit.threshold}) * len(hours) - past.sum()))
        violated += past.any()
    print(f"{len(off_h)} limits, {violated} violated: the hours differ by at most {max(off_h):.3g}")
    print(f"means differ by at most {max(abs(result[name].mean - hours[name].mean()) for name in hours):.2g}")


def against_simulation(folder, years):
    study, kinds = rts_gmlc.study(folder), ["vm", "loading", "shed", "lost"]
    result, truth = pfdf.solve(study, outputs=kinds), pfdf.simulate(study, years=years, rng=1, outputs=kinds)
    rows = []
    for limit in study._model.limits:
        level, curve = {limit.side: limit.threshold}, truth[limit.output]
        if simulated := curve.probability(**level):
            solved = result[limit.output].probability(**level)
            rows.append((limit.output, limit.side, solved, simulated, curve.probability_error(**level)))
    table = pd.DataFrame(rows, columns=["output", "side", "solved", "simulated", "error"])
    agrees = (table["solved"] - table["simulated"]).abs() <= 0.1 * table["simulated"] + 2 * table["error"]
    print(f"{agrees.sum()} of {len(table)} violated limits agree within 10% and two standard errors")
    print(table[~agrees].to_string())


def speed(folder):
    merit = rts_gmlc.study(folder)
    shared = merit.replace(balance={"mode": "participation", "dispatch": "mean"})
    signals = np.tile(sample_signals(merit._model, 1000), 10)
    for name, study in (("merit order", merit), ("participation", shared)):
        start, cpu = time.perf_counter(), time.process_time()
        flows = pfdf.solve(study).power_flows
        wall, cpu, start = time.perf_counter() - start, time.process_time() - cpu, time.process_time()
        study._model.dispatch(signals)
        each_us = 1e6 * (time.process_time() - start) / signals.shape[1]
        print(f"{name}: solve {wall:.2f} s ({cpu:.2f} s of CPU, {flows:,} flows); dispatch {each_us:.1f} us a state")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("check", choices=["replay", "outages", "speed"])
    parser.add_argument("--years", type=float, default=5)
    arguments = parser.parse_args()
    if arguments.check == "outages":
        against_simulation(arguments.folder, arguments.years)
    else:
        (against_replay if arguments.check == "replay" else speed)(arguments.folder)
