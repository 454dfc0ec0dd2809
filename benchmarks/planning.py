"""Time and check the planning tables on a measured year: python benchmarks/planning.py PART [CASE ...].

contingencies   the table of 118 buses, against the N-1 replay on lightsim2grid
screening       the screened counts, against a replay of every row
hosting         one bus's capacity, in replays of the year, and against bisection on full replays
report          the time to write the report, against that of solve

A CASE is one of MATPOWER's, or for contingencies and report a study file with a measured year.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from studies import CASES, lightsim2grid_seconds, measured, network, peak_memory_gb

import pfdf
from pfdf._parallel import ordered_map
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.outputs.names import outputs_of
from pfdf.planning.conditions import history
from pfdf.planning.outages import failures
from pfdf.planning.replay import Replay

SUN = np.sin((np.arange(8760) % 24 - 6) / 12 * np.pi).clip(0) * np.random.default_rng(0).uniform(0.2, 1, 8760)


def feeder(case):
    """Return a distribution grid whose loads all follow one measured zone, fed by its slack bus."""
    demand = {"series": pd.read_csv(CASES / "rts79-measured.csv")["zone_2_mw"], "step_h": 1, "divide_by": "peak"}
    return pfdf.Study(network(case), name=case, load={"buses": "all", "process": demand}, injection=[])


def limited(case, *, outages=False, tail=0.002, headroom=1.0):
    """Return a measured year in which every bus and branch has a limit, in the tail of its intact year or beyond."""
    study = (
        measured(case, outages=outages).replace(reactive_limits=True)
        if network(case).generators.pg_mw.any()
        else feeder(case)
    )
    model = study._model
    outputs, year = outputs_of(model, ["vm", "s"]), history(model, None, 0, list(failures(model)))
    values = CompiledEvaluator(model, outputs).values(year.signals(np.arange(len(year)))).values
    low, high = np.nanquantile(values, [tail, 1 - tail], axis=1)
    limits, margin = [], 2e-4 + 0.1 * (headroom - 1)
    for name, least, most in zip(outputs.names, low, high, strict=True):
        kind, element = name.split(":")
        band = {"buses": [int(element)], "vmin_pu": least - margin, "vmax_pu": most + margin}
        rating = {"branches": [int(element)], "rating_mva": headroom * most + (headroom - 0.99) * np.median(high[-50:])}
        limits.append(band if kind == "vm" else rating)
    return study.replace(limit=limits)


def study_of(case, **options):
    return pfdf.load_study(case) if case.endswith(".toml") else limited(case, **options)


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def contingencies(cases):
    for case in cases or ["case118"]:
        for outages in (True,) if case.endswith(".toml") else (False, True):
            study = study_of(case, outages=outages, headroom=1.05)
            table, seconds = timed(lambda study=study: pfdf.contingencies(study))
            replay = len(study.network.branches) * 8760 * lightsim2grid_seconds(study, 4000)
            share = table.attrs["power_flows"] / 8760 / (table.attrs["outages"] + 1)
            print(f"{study.name}: {seconds:.2f} s, {share:.0%} of the flows; lightsim2grid {replay:.0f} s, ", end="")
            print(f"{replay / seconds:.1f} times as long; peak memory {peak_memory_gb():.2f} GB")


def screening(cases):
    for case in cases or ["case24_ieee_rts", "case57"]:
        for headroom in (1.0, 1.15):
            study = limited(case, headroom=headroom)
            quick, full = (pfdf.contingencies(study, screen=screen) for screen in (True, False))
            both = quick.merge(full, "outer", ["outage", "output", "side"]).fillna(0)
            off, peaks = (both.hours_per_year_x - both.hours_per_year_y).abs(), (both.peak_x - both.peak_y).abs()
            print(
                f"{case}, headroom {headroom}: {(off > 0).sum()} of {len(both):,} counts differ,"
                f" by {off.max():g} h at most;"
                f" peaks within {(peaks / both.limit_y).replace(np.inf, 0).max():.1e} of the limit;"
                f" {quick.attrs['power_flows'] / full.attrs['power_flows']:.0%} of the flows"
            )


def replayed_hours(study):
    """Return the hours of the worst limit, from a flow for every row on all cores."""
    replay, year = Replay(study._model), history(study._model, None, 0)
    parts = replay.parts(np.arange(len(year)))
    found = ordered_map(lambda _, at: (~(replay.excess(year.signals(at)).values <= 0)).sum(axis=1), None, parts)
    return sum(found).max()


def hosting(cases):
    for case in cases or ["case33bw", "case118"]:
        study = limited(case, headroom=1.3)
        year_s = min(timed(lambda study=study: replayed_hours(study))[1] for _ in range(3))
        for sign, bus in zip((1, -1), study.network.buses.number[[17, 29]].tolist(), strict=True):
            process = {"series": sign * SUN, "step_h": 1}
            table, seconds = timed(lambda given=(study, [bus], process, 50): pfdf.hosting_capacity(*given))
            low, high = 0.0, 4 * table.capacity_mw[0]
            for _ in range(13):
                size = (low + high) / 2
                injections = [*study._keys["injection"], {"bus": bus, "p_mw": size, "process": process}]
                low, high = (size, high) if replayed_hours(study.replace(injection=injections)) <= 50 else (low, size)
            print(
                f"{case}, {'generation' if sign > 0 else 'load'} at bus {bus}: {table.capacity_mw[0]:.5g} MW,"
                f" {table.capacity_mw[0] / low - 1:+.2%} from bisection;"
                f" {seconds:.2f} s, {seconds / year_s:.1f} replays"
            )


def report(cases):
    for case in cases or ["case118"]:
        study = study_of(case, outages=True, headroom=1.05)
        result, solve_s = timed(lambda study=study: pfdf.solve(study))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "report.html")
            seconds = timed(lambda r=result, p=path, s=study: pfdf.write_report(r, p, study=s))[1]
            print(f"{case}: solve {solve_s:.1f} s, report {seconds:.1f} s, {path.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (contingencies, screening, hosting, report)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](sys.argv[2:])
