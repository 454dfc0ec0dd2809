"""What the controls cost: a year with them over the same year without, and beside power-grid-model.

    python benchmarks/controls.py simbench [CODE ...]
    python benchmarks/controls.py transmission ACTIVSg2000.RAW
    python benchmarks/controls.py outages ACTIVSg2000.RAW

The RAW file is Texas A&M's synthetic 2,000-bus grid. Every time is CPU time on one thread, from a loaded study to its
table of violations. power-grid-model's is that of its batch alone, by the faster of its two iterative methods.
"""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd

import pfdf
from pfdf.grid.network import PQ, PV
from pfdf.io.builtin import builtin_files
from pfdf.operation.compiled import mean_flow

CODES = ("1-MV-rural--2-sw", "1-MV-urban--0-sw")
# Each transformer from the upstream grid holds its lower side here, in p.u.
TARGET, BAND = 1.0, 0.03


def timed(work, repeats=1):
    """Return the least CPU time of some calls, and the last one's answer."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        answer = work()
        times.append(time.process_time() - start)
    return min(times), answer


def to_table(study):
    result = pfdf.solve(study, threads=1)
    result.violations()
    return result


def zonal_year(path, **keys):
    """Each area of the grid follows the load of one zone."""
    network, year = pfdf.read_network(path), pd.read_csv(builtin_files("rts79")[0].parent / "rts79-measured.csv")
    zones, buses = year.filter(like="zone"), network.buses
    area = buses.number // 1000 % zones.shape[1]
    load = [
        {
            "buses": buses.number[(buses.pd_mw > 0) & (area == k)],
            "process": {"series": (zone / zone.max()).to_numpy(), "step_h": 1},
        }
        for k, (_, zone) in enumerate(zones.items())
    ]
    balance = {"mode": "participation", "dispatch": "mean", "shares": "dispatch"}
    return pfdf.Study(network, load=load, balance=balance, **keys)


def transmission(path):
    plain, controlled = zonal_year(path), zonal_year(path, controls=True, reactive_limits=True)
    (without_s, _), (with_s, result) = timed(lambda: to_table(plain)), timed(lambda: to_table(controlled))
    print(f"without {without_s:.1f} s, with {with_s:.1f} s, ratio {with_s / without_s:.2f}")
    print(f"unsolved: {result.unsolved_probability:.3g}")
    tables = step_up_controls(controlled)
    remote = controlled.replace(remote_control=tables)
    remote_s, result = timed(lambda: to_table(remote))
    print(f"with {len(tables)} remote controls too {remote_s:.1f} s, ratio {remote_s / without_s:.2f}")
    print(f"unsolved: {result.unsolved_probability:.3g}")


def step_up_controls(study):
    """Let each plant that has one branch hold the far end of it, at the voltage of the mean state."""
    flow, network = mean_flow(study._model), study.network
    vm, kind, tables = flow.solve(flow.centre).vm[:, 0], flow.circuit.kind, []
    near, far = np.append(network.from_at, network.to_at), np.append(network.to_at, network.from_at)
    plants = (np.bincount(near)[near] == 1) & (kind[near] == PV) & (kind[far] == PQ)
    plants &= ~np.isin(far, [shunt.bus for shunt in network._switched_shunts])
    for own, held in zip(near[plants], far[plants], strict=True):
        units = np.array(network.generators.label)[(network.generator_at == own) & network.generators.in_service]
        tables.append({"generators": units.tolist(), "controlled_bus": network.buses.number[held], "vm_pu": vm[held]})
    return tables


def outages(path):
    branch = {"rows": "all", "process": {"failures_per_year": 0.4, "mttr_h": 11}}
    study = zonal_year(path, controls=True, reactive_limits=True, branch=branch)
    seconds, result = timed(lambda: to_table(study))
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{seconds:.0f} s, {peak_gb:.2f} GB, {result.power_flows:,} flows, unsolved {result.unsolved_probability:.3g}"
    )


def grid_model(net, network, frames):
    """Return a SimBench net as power-grid-model's input and its batch. Buses are fused as in pfdf's ``network``."""
    from power_grid_model import PowerGridModel, initialize_array

    node, count = network.bus_position, len(network.buses)

    def table(kind, size, **columns):
        nonlocal count
        rows = initialize_array("input", kind, size)
        rows["id"] = np.arange(size) + (0 if kind == "node" else count)
        count += size
        for name, values in columns.items():
            rows[name] = values
        return rows

    def ends(elements, letter, sides):
        opened = net.switch[~net.switch["closed"] & (net.switch["et"] == letter)]
        opened, columns = set(zip(opened["element"], opened["bus"], strict=True)), {}
        for end, side in zip(("from", "to"), sides, strict=True):
            columns[f"{end}_node"] = elements[f"{side}_bus"].map(node)
            columns[f"{end}_status"] = [pair not in opened for pair in elements[f"{side}_bus"].items()]
        return columns

    line, trafo, source = net.line, net.trafo, net.ext_grid
    per_km = {"r1": line["r_ohm_per_km"], "x1": line["x_ohm_per_km"], "c1": 1e-9 * line["c_nf_per_km"]}
    totals = {key: value * line["length_km"] for key, value in per_km.items()}
    data = {
        "node": table("node", count, u_rated=1e3 * network.buses.base_kv),
        "line": table("line", len(line), **ends(line, "l", ("from", "to")), **totals, tan1=0, i_n=1e3),
        "source": table("source", 1, node=source["bus"].map(node), status=1, u_ref=source["vm_pu"], sk=1e20),
        "transformer": table(
            "transformer",
            len(trafo),
            **ends(trafo, "t", ("hv", "lv")),
            **{key: trafo[key] for key in ("tap_pos", "tap_min", "tap_max")},
            **dict.fromkeys(("winding_from", "winding_to", "clock", "tap_side", "tap_nom"), 0),
            u1=1e3 * trafo["vn_hv_kv"],
            u2=1e3 * trafo["vn_lv_kv"],
            sn=1e6 * trafo["sn_mva"],
            uk=trafo["vk_percent"] / 100,
            pk=1e4 * trafo["vkr_percent"] * trafo["sn_mva"],
            i0=np.maximum(trafo["i0_percent"] / 100, 1e-3 * trafo["pfe_kw"] / trafo["sn_mva"]),
            p0=1e3 * trafo["pfe_kw"],
            tap_size=10 * trafo["tap_step_percent"] * trafo["vn_hv_kv"],
        ),
    }
    volts = 1e3 * trafo["vn_lv_kv"]
    regulation = {"status": 1, "control_side": 1, "u_set": TARGET * volts, "u_band": BAND * volts}
    data["transformer_tap_regulator"] = table(
        "transformer_tap_regulator", len(trafo), regulated_object=data["transformer"]["id"], **regulation
    )
    signs = {name: sign for name, sign in (("load", 1), ("sgen", -1), ("storage", 1)) if len(net[name])}
    at = np.concatenate([net[name]["bus"].map(node) for name in signs])
    data["sym_load"] = table("sym_load", len(at), node=at, status=1, type=0, p_specified=0, q_specified=0)
    rows, batch = len(frames["load", "p_mw"]), {}
    for key, quantity in (("p_specified", "p_mw"), ("q_specified", "q_mvar")):
        parts = [frames.get((name, quantity), net[name][quantity]).to_numpy() * sign for name, sign in signs.items()]
        batch[key] = np.ascontiguousarray(1e6 * np.hstack([np.broadcast_to(p, (rows, p.shape[-1])) for p in parts]))
    return PowerGridModel(data), {"sym_load": batch}


def distribution(code):
    import pandapower.control
    import simbench

    net = simbench.get_simbench_net(code)
    net.trafo["tap_changer_type"] = "Ratio"
    frames = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    for index in net.trafo.index:
        pandapower.control.DiscreteTapControl(net, index, TARGET - BAND / 2, TARGET + BAND / 2)
    plain = pfdf.Study(pfdf.read_network(net), profiles=frames, rating_basis="current")
    tapped = plain.replace(controls=True)
    (without_s, _), (with_s, _) = timed(lambda: to_table(plain), 3), timed(lambda: to_table(tapped), 3)
    peer, batch = grid_model(net, plain.network, frames)
    options = {"update_data": batch, "tap_changing_strategy": "any_valid_tap", "threading": -1}
    options["output_component_types"] = {"node": ["u_pu"], "line": ["loading"], "transformer": ["loading"]}
    peer_s, answer = min(
        (
            timed(lambda method=method: peer.calculate_power_flow(calculation_method=method, **options))
            for method in ("newton_raphson", "iterative_current")
        ),
        key=lambda run: run[0],
    )
    model = tapped._model
    flows = mean_flow(model).solve(model.operating_points(model.series.values[::20].T))
    apart = np.abs(flows.vm - answer["node"]["u_pu"][::20].T).max(axis=0)
    return {
        "buses": len(plain.network.buses),
        "rows that step": (flows.settings != model.controls.saved[:, None]).any(axis=0).mean(),
        "without, s": without_s,
        "with, s": with_s,
        "ratio": with_s / without_s,
        "power-grid-model, s": peer_s,
        "times faster": peer_s / with_s,
        "rows within 1e-4 p.u. of it": (apart < 1e-4).mean(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    what, *given = sys.argv[1:] or ["simbench"]
    if what == "simbench":
        print(pd.DataFrame({code: distribution(code) for code in given or CODES}).round(2).to_string())
    else:
        {"transmission": transmission, "outages": outages}[what](*given)
