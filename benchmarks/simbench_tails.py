"""SimBench grids and their year: the 1% tails of every voltage and loading, against a replay outside pfdf.

The replay takes pandapower's admittances, and solves all 35,136 rows by a fixed-point iteration on one factorization.
It is checked against `pandapower.runpp` on a few rows. Give SimBench codes to try other grids that have no PV bus.
"""

import sys
import time

import numpy as np
import pandapower
import pandas as pd
import simbench
from scipy.sparse.linalg import splu

import pfdf

CODES = ("1-LV-rural1--2-sw", "1-LV-urban6--1-sw", "1-MV-rural--2-sw", "1-MV-urban--0-sw")
SIGNS = {"load": -1, "sgen": 1, "storage": -1}


def voltages(net, frames):
    """Return the voltage of each of pandapower's own buses in each row."""
    inner, lookup = net._ppc["internal"], net._pd2ppc_lookups["bus"]
    ybus, free, slack = inner["Ybus"].tocsr(), inner["pq"], inner["ref"]
    assert not len(inner["pv"])
    power = np.zeros((ybus.shape[0], len(frames["load", "p_mw"])), complex)
    for table, sign in SIGNS.items():
        for k, row in net[table][net[table]["in_service"]].iterrows():
            p, q = (
                frames[table, key][k].to_numpy() if (table, key) in frames else row[key] for key in ("p_mw", "q_mvar")
            )
            power[lookup[row["bus"]]] += sign * row["scaling"] * (p + 1j * q) / net.sn_mva
    solve, fed = splu(ybus[free][:, free].tocsc()).solve, (ybus[free][:, slack] @ inner["V"][slack])[:, None]
    found = np.repeat(inner["V"][:, None], power.shape[1], axis=1)
    for rows in np.array_split(np.arange(power.shape[1]), 100):
        v, given = found[np.ix_(free, rows)], power[np.ix_(free, rows)]
        while np.abs((better := solve((given / v).conj() - fed)) - v).max() > 1e-9:
            v = better
        found[np.ix_(free, rows)] = better
    return found


def replay(net, frames):
    """Return the voltage of each bus, and the loading of each line and transformer that is closed at both ends."""
    pandapower.runpp(net, numba=False)
    inner, v = net._ppc["internal"], voltages(net, frames)
    found = {f"vm:{k}": np.abs(v[net._pd2ppc_lookups["bus"][k]]) for k in net.bus.index}
    inner_row, opened = np.cumsum(inner["branch_is"]) - 1, net.switch[~net.switch["closed"]]
    for table in ("line", "trafo"):
        skipped = set(opened["element"][opened["et"] == table[0]])
        for at, (k, row) in enumerate(net[table].iterrows(), net._pd2ppc_lookups["branch"][table][0]):
            if k not in skipped and row["in_service"]:
                ends = ("from", "to") if table == "line" else ("hv", "lv")
                shares = []
                for end, matrix in zip(ends, (inner["Yf"], inner["Yt"]), strict=True):
                    ka = (
                        np.abs(matrix[inner_row[at]] @ v)[0]
                        * net.sn_mva
                        / (3**0.5 * net.bus["vn_kv"][row[f"{end}_bus"]])
                    )
                    shares.append(
                        ka / (row["max_i_ka"] if table == "line" else row["sn_mva"] / (3**0.5 * row[f"vn_{end}_kv"]))
                    )
                found[f"loading:{table}.{k}"] = 100 * np.maximum(*shares) / (row["parallel"] * row["df"])
    for step in (100, 17_000):
        for (table, key), frame in frames.items():
            if len(frame.columns):
                net[table][key] = frame.iloc[step]
        pandapower.runpp(net, numba=False)
        for name, values in found.items():
            table, _, k = name.replace("vm:", "bus.").removeprefix("loading:").partition(".")
            assert (
                abs(values[step] - net[f"res_{table}"]["vm_pu" if table == "bus" else "loading_percent"][int(k)]) < 1e-3
            )
    # pfdf gives a loading in percent of what the branch may carry.
    for table in ("line", "trafo"):
        for k, allowed in net[table]["max_loading_percent"].items():
            if f"loading:{table}.{k}" in found:
                found[f"loading:{table}.{k}"] *= 100 / allowed
    return found


def tail_errors(result, truth):
    """Return, for each 1% tail, the relative error of the probability of passing the replay's level."""
    errors = []
    for name, values in truth.items():
        for side, sign in (("above", 1), ("below", -1))[: 2 if name.startswith("vm") else 1]:
            ordered = np.sort(sign * values)
            level = ordered[-352:-350].mean()
            if ordered[-1] - level > 1e-6:
                errors.append(result[name].probability(**{side: sign * level}) / (ordered > level).mean() - 1)
    return np.abs(errors)


if __name__ == "__main__":
    rows = {}
    for code in sys.argv[1:] or CODES:
        net = simbench.get_simbench_net(code)
        frames = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
        start = time.process_time()
        study = pfdf.Study(pfdf.read_network(net), profiles=frames, rating_basis="current")
        built, began = time.process_time(), time.perf_counter()
        result = pfdf.solve(study)
        result.violations()
        wall_s, cpu_s = time.perf_counter() - began, time.process_time() - built
        errors = tail_errors(result, replay(net, frames))
        rows[code] = {
            "buses": len(study.network.buses),
            "columns": sum(frame.shape[1] for frame in frames.values()),
            "shapes": study._model.series.width,
            "study, CPU s": built - start,
            "solve, s": wall_s,
            "solve, CPU s": cpu_s,
            "tails": len(errors),
            "within 2%": (errors <= 0.02).mean(),
            "worst": errors.max(),
        }
    print(pd.DataFrame.from_dict(rows, orient="index").round(3).to_string())
