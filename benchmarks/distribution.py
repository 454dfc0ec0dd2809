"""The distribution planner's tables on SimBench grids: python benchmarks/distribution.py PART [CODE ...].

map         the hosting capacity of every bus, and its distance from bisection on full replays at a few
large       the map of 5,479 buses from every 25th, or every CODE-th: its time, its memory, and how 16 workers share it
processes   what two worker processes gain on those buses, in wall time
controls    that distance with tap changers, and with Q(U)
uptake      1,000 placements of chargers, and their agreement with a plain loop on power-grid-model
switching   the switch that is closed after each line's outage, against trying every one on pandapower
rbts        the indices of the RBTS's feeders at bus 2
screening   the hours of screened placements, against a replay of every row

Times are CPU time on one thread, in replays of the year on power-grid-model by the faster of its two iterative methods.
"""

import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import simbench
from controls import grid_model, timed
from solve_workers import OneByOne, processes
from studies import peak_memory_gb

import pfdf
from pfdf.planning.conditions import history
from pfdf.planning.replay import Replay

ROWS, CHARGER_MW, ALLOWED_H = 35136, -0.011, 50
LARGE = "1-MVLV-rural-all-2-sw"
# The peer is timed on this many values of its batch, and scaled to the year. A large grid's whole batch takes 5 GB.
PEER_VALUES = 10_000_000
OUTPUTS = {"node": ["u_pu"], "line": ["loading", "i_from", "i_to"], "transformer": ["loading"]}


def frames_of(net, rows=slice(None)):
    """Return the powers in some rows of the year, as SimBench's get_absolute_values would."""
    relative = {"load": net.profiles["load"], "sgen": net.profiles["renewables"], "storage": net.profiles["storage"]}
    for name, quantity, ending in (
        ("load", "p_mw", "_pload"),
        ("load", "q_mvar", "_qload"),
        ("sgen", "p_mw", ""),
        ("storage", "p_mw", ""),
    ):
        if len(elements := net[name]):
            shapes = relative[name].drop(columns="time").iloc[rows]
            values = shapes.to_numpy()[:, shapes.columns.get_indexer(elements["profile"] + ending)]
            values *= elements[quantity].to_numpy()
            yield (name, quantity), pd.DataFrame(values, columns=elements.index, copy=False)


def study_of(net, **keys):
    from pfdf.processes.frames import from_pandas

    # One frame at a time is reduced to its shapes, since those of a large grid take gigabytes each.
    profiles = {key: from_pandas(frame) for key, frame in frames_of(net)} | {"start": "2016-01-01", "step_h": 0.25}
    return pfdf.Study(pfdf.read_network(net), profiles=profiles, rating_basis="current", **keys)


def peer_seconds(net, network):
    """Return the time of one replay of the year, and the faster method."""
    rows = min(ROWS, PEER_VALUES // (len(net.load) + len(net.sgen)))
    peer, batch = grid_model(net, network, dict(frames_of(net, np.linspace(0, ROWS - 1, rows).astype(int))))
    times = {
        method: timed(lambda method=method: peer_flows(peer, batch, method), 2)[0] * ROWS / rows
        for method in ("newton_raphson", "iterative_current")
    }
    return min(times.values()), min(times, key=times.get)


def peer_flows(peer, batch, method):
    return peer.calculate_power_flow(
        update_data=batch, calculation_method=method, threading=-1, output_component_types=OUTPUTS
    )


def sun_of(net):
    sun = net.profiles["renewables"].filter(like="PV").iloc[:, 0].to_numpy()
    return sun / sun.max()


def charging(rng):
    """Return a year in which a car charges for one to four hours each evening."""
    start, length = rng.normal(72, 6, (366, 1)), rng.integers(4, 16, (366, 1))
    return 1.0 * ((np.arange(96) >= start) & (np.arange(96) < start + length)).ravel()


def limit_hours(study):
    replay, year = Replay(study._model), history(study._model, None, 0)
    found = (~(replay.excess(year.signals(at)).values <= 0) for at in replay.parts(np.arange(len(year))))
    return sum(violated.sum(axis=1) for violated in found) * 8760 / ROWS


def distance(study, sun, table, count):
    """Return how far some capacities lie at most from bisection on full replays, which starts 5% to either side."""
    allowed, worst = limit_hours(study) + ALLOWED_H, 0.0
    rows = table[np.isfinite(table.capacity_mw)]
    for row in rows.sample(count, random_state=0).itertuples():
        low, high = 0.95 * row.capacity_mw, 1.05 * row.capacity_mw
        for _ in range(6):
            plant = {"bus": row.bus, "p_mw": (low + high) / 2, "process": {"series": sun, "step_h": 0.25}}
            fits = (limit_hours(study.replace(injection=plant)) <= allowed + 1e-9).all()
            low, high = (plant["p_mw"], high) if fits else (low, plant["p_mw"])
        worst = max(worst, abs(2 * row.capacity_mw / (low + high) - 1))
    return worst


def capacities(study, sun, buses="all", **options):
    return pfdf.hosting_capacity(study, buses, {"series": sun}, ALLOWED_H, added_only=True, threads=1, **options)


def measured_map(study, sun):
    return *timed(lambda: capacities(study, sun)), peak_memory_gb()


def hosting_map(codes):
    # The map runs in a process that starts before SimBench's tables are read, so that their memory does not count.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        worker.submit(int).result()
        for code in codes or ["1-MV-rural--0-sw"]:
            net = simbench.get_simbench_net(code)
            study, sun = study_of(net), sun_of(net)
            seconds, table, memory_gb = worker.submit(measured_map, study, sun).result()
            replay_s, _ = peer_seconds(net, study.network)
            print(
                f"{code}: {len(table):,} buses in {seconds:.1f} s, {seconds / replay_s:.1f} replays of"
                f" {replay_s:.2f} s; peak memory {memory_gb:.2f} GB",
                flush=True,
            )
            print(f"  within {distance(study, sun, table, 8 if len(table) < 1000 else 2):.2%} of bisection")


def in_tasks(study, sun, step):
    """Time the tasks of some buses. Return the whole map's seconds, the busy share of 16 workers, and the memory."""
    many, start = OneByOne(16), time.perf_counter()
    capacities(study, sun, study.network.buses.number[::step].tolist(), executor=many)
    serial = time.perf_counter() - start - sum(map(sum, many.seconds.values()))
    for tasks in list(many.seconds.values())[2:]:
        # After the two replays come the buses. The first of them also unpacks the study.
        tasks += tasks[1:] * (step - 1)
    work = sum(map(sum, many.seconds.values()))
    return serial + work, work / (16 * (serial + many.side_by_side())), peak_memory_gb()


def large(steps):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        worker.submit(int).result()
        net = simbench.get_simbench_net(LARGE)
        study = study_of(net)
        seconds, busy, memory_gb = worker.submit(in_tasks, study, sun_of(net), int(*steps or [25])).result()
    replay_s, _ = peer_seconds(net, study.network)
    print(
        f"{LARGE}: {seconds:.0f} s, {seconds / replay_s:.1f} replays of {replay_s:.0f} s; peak memory {memory_gb:.2f}"
        f" GB; 16 workers are busy {busy:.0%} of the whole time"
    )


def two_processes(steps):
    net = simbench.get_simbench_net(LARGE)
    study, seconds = study_of(net), []
    buses = study.network.buses.number[:: int(*steps or [25])].tolist()
    with processes() as pool:
        for executor in (None, pool):
            start = time.perf_counter()
            capacities(study, sun_of(net), buses, executor=executor)
            seconds.append(time.perf_counter() - start)
    print(f"{len(buses):,} buses: {seconds[0]:.0f} s on one thread; two processes gain {seconds[0] / seconds[1]:.2f}")


def rbts(_):
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from feeder_grids import rbts_bus_2

    found = pfdf.reliability(rbts_bus_2())
    print(
        f"SAIFI {found.saifi:.4f}, SAIDI {found.saidi_h:.4f} h, {found.eens_mwh:.3f} MWh; case E has 0.248, 0.77, 8.844"
    )


def controls(codes):
    import pandapower.control

    for code in codes or ["1-MV-rural--0-sw"]:
        net = simbench.get_simbench_net(code)
        net.trafo["tap_changer_type"] = "Ratio"
        for index in net.trafo.index:
            pandapower.control.DiscreteTapControl(net, index, 1.005, 1.035)
        curve = {"vm_pu": [0.93, 0.97, 1.02, 1.06], "q_pu": [0.4, 0, 0, -0.4]}
        inverters = [{"generators": [f"sgen.{k}"], "rated_mva": mw, **curve} for k, mw in net.sgen["p_mw"].items()]
        for name, keys in (("taps", {"controls": True}), ("Q(U)", {"inverter": inverters})):
            study, sun = study_of(net, **keys), sun_of(net)
            table = capacities(study, sun, study.network.buses.number[10::20].tolist())
            print(
                f"{code}, {name}: {len(table)} buses within {distance(study, sun, table, len(table)):.2%} of bisection"
            )


def uptake(codes):
    for code in codes or ["1-LV-semiurb4--0-sw"]:
        net, rng = simbench.get_simbench_net(code), np.random.default_rng(0)
        study, profiles = study_of(net), [charging(rng) for _ in range(30)]
        replay_s, method = peer_seconds(net, study.network)
        for name, process, share in (("one profile", profiles[0], 0.45), ("a set of 30", profiles, 0.7)):
            given = study, net.load["bus"], CHARGER_MW, process, [share]
            seconds, table = timed(lambda given=given: pfdf.uptake(*given, threads=1).set_index("output"))
            print(f"{code}, {name}: 1,000 placements in {seconds:.1f} s, {seconds / replay_s:.1f} replays")
            hours = looped(net, study, np.atleast_2d(process), share, method, rng)
            for output in table[table.index.str.startswith("loading:line")].index[:3]:
                own, row = hours[output], table.loc[output]
                print(
                    f"  {output}: chance {row.chance:.3f} ± {row.chance_error:.3f},"
                    f" the loop's {(own > 0).mean():.3f} ± {(own > 0).sem():.3f};"
                    f" mean hours {row.mean_hours_per_year:.1f}, the loop's {own.mean():.1f} ± {own.sem():.1f}"
                )


def looped(net, study, profiles, share, method, rng, count=40):
    """Return each line's overloaded hours in some placements, each from a whole year on power-grid-model."""
    peer, batch = grid_model(net, study.network, dict(frames_of(net)))
    watts, homes, hours = batch["sym_load"]["p_specified"], len(net.load), []
    base, rated_a = watts[:, :homes].copy(), 1e3 * (net.line["max_i_ka"] * net.line["max_loading_percent"] / 100)
    for _ in range(count):
        drawn = profiles[rng.integers(len(profiles), size=homes)].T * (rng.random(homes) < share)
        watts[:, :homes] = base - 1e6 * CHARGER_MW * drawn
        lines = peer_flows(peer, batch, method)["line"]
        hours.append(8760 * (np.maximum(lines["i_from"], lines["i_to"]) > rated_a.to_numpy()).mean(axis=0))
    return pd.DataFrame(hours, columns=[f"loading:line.{k}" for k in net.line.index])


def switching(codes):
    import pandapower

    for code in codes or ["1-MV-semiurb--0-sw"]:
        net = simbench.get_simbench_net(code)
        study = pfdf.Study(pfdf.read_network(net), rating_basis="current", remedy={"actions": ["switch"]})
        opened, table = net.switch.index[~net.switch["closed"]], pfdf.contingencies(study, outages="branches")
        chosen = table[(table.outcome == "back-fed") & table.outage.str.startswith("branch line")]
        same, apart = 0, 0.0
        for row in chosen.itertuples():
            line, tried = int(row.outage.rpartition(".")[2]), {}
            net.line.loc[line, "in_service"] = False
            for switch in opened:
                net.switch.loc[switch, "closed"] = True
                if not pandapower.topology.unsupplied_buses(net):
                    pandapower.runpp(net, numba=False)
                    name = f"line.{net.switch.element[switch]}" if net.switch.et[switch] == "l" else f"switch.{switch}"
                    tried[name] = score(net), net.res_bus.vm_pu[study.network.buses.number].to_numpy()
                net.switch.loc[switch, "closed"] = False
            net.line.loc[line, "in_service"] = True
            same += row.switch == min(tried, key=lambda name: tried[name][0])
            apart = max(apart, np.abs(pfdf.snapshot(study, outages=row.outage).flow.vm_pu - tried[row.switch][1]).max())
        print(
            f"{code}: {len(chosen)} outages of lines are back-fed, {(table.outcome == 'islands load').sum()} outages"
            f" still cut off load; {same} by the same switch; voltages within {apart:.1e} p.u."
        )


def score(net):
    """Return the sum of a solved net's violations, each as a share of its limit, and its losses."""
    vm_pu, results = net.res_bus.vm_pu, pd.concat([net.res_line, net.res_trafo])
    shares = [results.loading_percent / 100 - 1, vm_pu / net.bus.max_vm_pu - 1, 1 - vm_pu / net.bus.min_vm_pu]
    return round(pd.concat(shares).clip(0).sum(), 6), results.pl_mw.sum()


def screening(codes):
    for code in codes or ["1-LV-semiurb4--0-sw"]:
        net, rng = simbench.get_simbench_net(code), np.random.default_rng(0)
        solar = {"solar": {"p_mw": 0.03, "process": sun_of(net), "share": 0.5}}
        given = study_of(net), "loads", CHARGER_MW, [charging(rng) for _ in range(30)], [0.3, 0.6, 0.9], 100
        quick, full = (
            pfdf.uptake(*given, technologies=solar, screen=screen).set_index(["share", "output", "side"]).sort_index()
            for screen in (True, False)
        )
        hours = ["median_hours_per_year", "p95_hours_per_year"]
        print(
            f"{code}: {(quick.chance != full.chance).sum()} of {(full.chance > 0).sum()} chances differ;"
            f" hours within {(quick[hours] / full[hours] - 1).abs().max(axis=None):.1%};"
            f" {quick.attrs['power_flows'] / full.attrs['power_flows']:.1%} of the flows"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"map": hosting_map, "controls": controls, "uptake": uptake, "switching": switching, "screening": screening}
    parts |= {"large": large, "processes": two_processes, "rbts": rbts}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](sys.argv[2:])
