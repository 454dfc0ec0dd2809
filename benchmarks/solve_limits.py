"""Score the table of violations, and time it beside a replay on lightsim2grid. Name the parts to run.

The truth for a limit is a plain weighted sample of exact flows, with no rounds or convolution, or for the deep
tails `rare_event` on the NumPy flow. An error counts only by what exceeds twice that check's own noise.
"""

import argparse
import time
from importlib import import_module
from unittest import mock

import numpy as np
import studies
from peers import time_lightsim2grid

import pfdf
from pfdf._parallel import ordered_map
from pfdf.analytic.limits.rounds import Rounds
from pfdf.grid.batch import BatchFlow
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.outputs.names import outputs_of

CHUNK = 4000


def planners_study(case, *, reactive_limits=True, load_scale=1.0, outages=True):
    """A year of six zonal loads and wind, with failing units and branches, and no limits yet."""
    study = studies.measured(case, outages=outages)
    cleared = [{"buses": "all", "vmin_pu": 0, "vmax_pu": 0}, {"branches": "all", "rating_mva": 0}]
    return study.replace(reactive_limits=reactive_limits, load_scale=load_scale, limit=cleared), cleared


def place_limits(study, tails, count):
    """Put limits on evenly spread voltages and flows, at about these tails, but not where a tail is very steep."""
    curves = pfdf.solve(study, outputs=["vm", "s"])
    limits = []
    for k, name in enumerate(list(curves)[:: max(len(curves) // count, 1)]):
        side, tail = "below" if name.startswith("vm") and k % 4 else "above", tails[k % len(tails)]
        near, level, far = curves[name].quantile(np.abs((side == "above") - tail * np.array([1.5, 1, 0.7])))
        if level > 0.5 and min(abs(near - level), abs(far - level)) > 0.01 * curves[name].std > 1e-7:
            limits.append({"output": name, side: float(level)})
    return limits


def sample_chunk(shared, seed):
    """Sum the violations and their exits over some states, in which each outage is drawn more often than it occurs."""
    (model, evaluator, sign, level), rng = shared, np.random.default_rng(seed)
    series, own = model.series, model.series_signals
    others = [(model.starts[k], one) for k, one in enumerate(model.inputs) if one is not series]
    at, true = (
        np.array([first for first, _ in others]),
        np.array([one.probability[one.values[:, 0] == 0][0] for _, one in others]),
    )
    flux, drawn = np.array([one.flux.sum() / 2 for _, one in others]), np.maximum(true, 1 / len(true))
    out, rows = rng.random((CHUNK, len(at))) < drawn, rng.integers(len(series.probability), size=CHUNK)
    weight = np.exp(np.where(out, np.log(true / drawn), np.log1p(-true) - np.log1p(-drawn)).sum(axis=1))

    def violates(rows, out):
        signals = np.empty((len(model.mean), len(rows)))
        signals[own], signals[at] = series.values[rows].T, ~out.T
        return sign[:, None] * (evaluator.values(signals).values - level[:, None]) > 1e-6

    now = violates(rows, out)
    some = np.flatnonzero(now.any(axis=0))
    rates = np.where(out[some], flux / true, flux / (1 - true)).cumsum(axis=1)
    switched = out[some] ^ (
        np.arange(len(at)) == (rates < rng.random((len(some), 1)) * rates[:, -1:]).sum(axis=1, keepdims=True)
    )
    exits = (
        ~violates((rows[some] + 1) % len(series.probability), out[some]) / series.step_h
        + ~violates(rows[some], switched) * rates[:, -1]
    )
    terms = weight[some] * now[:, some] * np.array([np.ones_like(exits), exits])
    return np.array([terms.sum(axis=2), (terms**2).sum(axis=2)])


def sampled_truth(study, table, states):
    """Return probability and frequency by limits, and their relative standard errors."""
    model, outputs = study._model, outputs_of(study._model, table.output)
    evaluator = CompiledEvaluator(
        model, outputs.take(np.array([outputs.names.index(name) for name in table.output])), tolerance=1e-6
    )
    shared = model, evaluator, np.where(table.side == "above", 1, -1), table.limit.to_numpy()
    sums, squares = sum(ordered_map(sample_chunk, shared, range(states // CHUNK)))
    with np.errstate(invalid="ignore"):
        return sums / states, np.sqrt(squares) / sums


def rare_truth(study, table):
    found = [
        pfdf.rare_event(study, row.output, **{row.side: row.limit}, relative_error=0.03, rng=1)
        for row in table.itertuples()
    ]
    truth = np.array([[one.probability, one.frequency] for one in found]).T
    return truth, np.array([[one.standard_error, one.frequency_error] for one in found]).T / truth


def score(name, table, truth, noise):
    """Print the shares of the limits that the check resolves to 8%, and 16% in frequency."""
    kept = (noise[0] < 0.08) & (noise[1] < 0.16)
    table, truth, noise = table[kept], truth[:, kept], noise[:, kept]
    p, f = (np.abs(np.array([table.probability, table.events_per_year / 8760]) / truth - 1) - 2 * noise).clip(0)
    shares = {
        "P within 10%": p <= 0.1,
        "P within 5%": p <= 0.05,
        "F within 15%": f <= 0.15,
        "trusted": table.trusted,
        "trusted, off by 25%": table.trusted & (np.maximum(p, f) > 0.25),
        "within two errors": p * truth[0] <= 2 * table.probability_error,
    }
    print(
        f"{name}: {kept.sum()} of {len(kept)} limits, {truth[0].min():.0e} to {truth[0].max():.0e}, "
        f"check's noise {np.median(noise[0]):.1%}"
    )
    print(
        "  "
        + ", ".join(f"{words} {np.mean(share):.0%}" for words, share in shares.items())
        + f", worst P {p.max():.0%}",
        flush=True,
    )


def timed_table(study):
    start = time.perf_counter()
    result = pfdf.solve(study)
    table = result.violations()
    return table[table.output != "unsolved:system"], time.perf_counter() - start, result.power_flows


def replay_seconds(study, rows):
    """Return lightsim2grid's time for the year with nothing out, from some consecutive rows by its fastest route."""
    model = study._model
    signals = np.ones((len(model.mean), rows))
    signals[model.series_signals] = model.series.values[:rows].T
    base = BatchFlow(model.network, model.operating_points(model.mean[:, None])).base
    peer = time_lightsim2grid(model.network, model.operating_points(signals), base.vm * np.exp(1j * base.va))
    return peer.seconds_per_flow * len(model.series.probability)


def report_time(study, seconds, flows, replay, target):
    verdict = f" (target {target}: {'holds' if replay / seconds >= target else 'MISSED'})" if target else ""
    print(
        f"  {seconds:.2f} s, {flows:,} flows, {studies.peak_memory_gb():.2f} GB; {replay / seconds:,.1f} times faster",
        end="",
    )
    print(f" than a replay of {replay:,.1f} s{verdict}", flush=True)


def with_outages(case, tails, count, states, target=0, **options):
    study, cleared = planners_study(case, **options)
    study = study.replace(limit=cleared + place_limits(study, tails, count))
    table, seconds, flows = timed_table(study)
    score(f"{case}, a year and outages", table, *sampled_truth(study, table, states))
    rows = 8760 if len(study.network.buses) < 500 else 100
    report_time(study, seconds, flows, replay_seconds(study, rows) * len(study._model.outage_rows), target)


def n1_24():
    with_outages("case24_ieee_rts", [1e-2, 1e-3, 1e-4, 1e-5], 62, 3_000_000)


def n1_118():
    with_outages("case118", [1e-2, 1e-3, 1e-4], 150, 1_200_000, target=30, load_scale=1.15)


def n1_2000():
    with_outages("case_ACTIVSg2000", [1e-2], 60, 20_000, target=2500, reactive_limits=False)


def year():
    """A year on 118 buses with nothing failing, and the file's own voltage bands."""
    study = studies.measured("case118")
    _, seconds, flows = min((timed_table(study) for _ in range(3)), key=lambda run: run[1])
    print("case118, a year with nothing failing")
    report_time(study, seconds, flows, replay_seconds(study, 8760), 2)


def deep():
    """Chains on 39 buses, with limits from 1e-4 to 1e-6."""
    cleared = [{"buses": "all", "vmin_pu": 0, "vmax_pu": 0}, {"branches": "all", "rating_mva": 0}]
    study = studies.chains("case39", mode="slack").replace(limit=cleared)
    study = study.replace(limit=cleared + place_limits(study, [1e-4, 1e-5, 1e-6], 28))
    table, seconds, flows = timed_table(study)
    score("case39, chains", table, *rare_truth(study, table))
    print(f"  {seconds:.2f} s, {flows:,} flows")


def design_points():
    """Chains on 118 buses, with limits from 1e-2 to 1e-6. The check is the rounds alone, at four times the effort."""
    cleared = [{"buses": "all", "vmin_pu": 0, "vmax_pu": 0}, {"branches": "all", "rating_mva": 0}]
    study = studies.chains("case118").replace(limit=cleared)
    study = study.replace(limit=cleared + place_limits(study, [1e-2, 1e-4, 1e-6], 100))
    keys, solving = ["output", "side"], import_module("pfdf.analytic.solve")
    with mock.patch.object(Rounds, "run"):
        table = pfdf.solve(study).violations().set_index(keys)
    with mock.patch.object(solving, "is_smooth", return_value=False):
        check = pfdf.solve(study, effort=4).violations().set_index(keys)
    settled = table[table.trusted & (table.probability > 1e-7)]
    print(f"case118, chains: {len(settled)} of {(check.probability > 1e-7).sum()} limits settled at design points")
    for figure, error in (("probability", "probability_error"), ("events_per_year", "events_error")):
        gap = (settled[figure] - check[figure]).dropna().abs()
        covered = gap <= 2 * np.hypot(settled[error], check[error]).dropna()
        print(f"  {figure}: within two errors {covered.mean():.0%}, worst {(gap / check[figure]).max():.0%}")


PARTS = {part.__name__: part for part in (year, n1_24, n1_118, deep, design_points, n1_2000)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), metavar="|".join(PARTS))
    for name in parser.parse_args().parts:
        PARTS[name]()
