"""Draw our versions of the papers' figures, as docs/papers.md lists them.

python benchmarks/paper_figures.py NAME... [--folder FOLDER]

Each name writes NAME.png. Where a paper's numbers follow one another, one picture holds them as panels.
"""

import argparse
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtr
from scipy.stats import weibull_min

import pfdf
from pfdf.cascading.conditions import blocks
from pfdf.cascading.scenario import Scenario
from pfdf.cascading.wind import wind_law
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.outputs.names import outputs_of
from pfdf.processes.farms import QuadraticCurve
from pfdf.processes.fitting import clustering_index, doubt_index, residence_test
from pfdf.processes.kmeans import optimal_cuts
from pfdf.report.style import tidy
from pfdf.report.timeline import draw_loss_by_hour, draw_loss_by_load
from pfdf.sampling.designs import Sampler, independent_hypercube
from pfdf.sampling.states import StateTable

CASES = Path(__file__).parents[1] / "cases"
FIGURES = {}


def drawn(name, *panels):
    """Register a function that draws in a row of panels, each given as its title and the labels of its axes."""

    def register(draw):
        def whole():
            figure = Figure(figsize=(4.6 * max(len(panels), 2), 3.8 if panels else 6), layout="constrained")
            if not panels:
                draw(figure)
                return figure
            row = np.atleast_1d(figure.subplots(1, len(panels)))
            for axes, (title, xlabel, ylabel) in zip(row, panels, strict=True):
                tidy(axes, title=title, xlabel=xlabel, ylabel=ylabel)
            draw(*row)
            for axes in row:
                if axes.get_legend_handles_labels()[0]:
                    axes.legend(frameon=False, fontsize=9)
            return figure

        FIGURES[name] = whole
        return draw

    return register


@drawn("zhu-4", ("Fig. 4: the wind's indices, over their largest values", "States", ""))
def clustering(axes):
    wind = pd.read_csv(CASES / "sand-point.csv")["wind_m_s"].to_numpy()
    labels = [np.searchsorted(cuts, wind) for cuts in optimal_cuts(wind, 25)[1:]]
    spread = np.array([clustering_index(wind, one) for one in labels])
    doubt = np.array([doubt_index(residence_test(one, np.ones(len(wind), bool))[1]) for one in labels])
    for index, name in ((spread, "J, eq. 9"), (doubt, "H, eq. 10")):
        axes.plot(range(2, 26), index / index.max(), ".-", label=name)


def curves(name, output, years, **level):
    def draw(figure):
        study = pfdf.load_study(name)
        check = pfdf.simulate(study, years=years, rng=1, outputs=[output])
        figure.set_size_inches(11, 3.8)
        pfdf.plot_curve(pfdf.solve(study, outputs=[output]), output, check=check, figure=figure, **level)

    return draw


drawn("zhu-5")(curves("rts79", "p:9-11", 1, below=0))
drawn("zhu-6")(curves("rts79", "vm:3", 1, above=1.05))
drawn("zhu-7")(curves("ieee300-full", "vm:38", 0.01, above=1.03))
drawn("zhu-8")(curves("ieee300-full", "p:127-134", 0.01, below=0))


@drawn("power-curve", ("Xia, Fig. 2, and Sansavini, Fig. 2", "Wind speed, m/s", "Share of the rated power"))
def power_curve(axes):
    speeds = np.linspace(0, 30, 601)
    axes.plot(speeds, QuadraticCurve(3, 12, 25)(speeds))


@drawn("xia-6-11", *((title, "Wind speed, m/s", "Density") for title in ("Fig. 6", "Fig. 11")))
def wind_samples(*row):
    law, rng, edges = weibull_min(2, scale=12), np.random.default_rng(1), np.linspace(0, 36, 37)
    for axes, (latin, crude) in zip(row, ((3000, 3000), (500, 20_000)), strict=True):
        axes.plot(edges, law.pdf(edges), "k", label="Weibull law")
        samples = {
            f"LHS, {latin:,}": ndtr(independent_hypercube(1, latin, rng)[0]),
            f"MC, {crude:,}": rng.random(crude),
        }
        for name, shares in samples.items():
            axes.hist(law.ppf(shares), edges, density=True, histtype="step", label=name)


def risks(study, method, samples, kind):
    """Return eq. 24 by bus or eq. 25 by branch. As in the paper, "lhs" is one hypercube, where `simulate` takes ten."""
    model, rng = study._model, np.random.default_rng(samples)
    sampler = Sampler(model, StateTable(model))
    signals = (sampler.latin if method == "lhs" else sampler.crude)(samples, rng)
    values = CompiledEvaluator(model, outputs_of(model, [kind])).values(signals).values
    return np.nan_to_num(np.abs(values - 1) if kind == "vm" else np.maximum(values / 100 - 1, 0)).mean(axis=1)


def uncorrelated(study):
    load = tomllib.loads((CASES / "ne39.toml").read_text(encoding="utf-8"))["load"][0]
    return study.replace(load=load | {"correlation": None}, correlation=None)


@drawn("xia-7", ("Fig. 7: voltage risk of bus 37", "Samples", "p.u."))
def convergence(axes):
    study, sizes = pfdf.load_study("ne39"), [100, 200, 300, 500, 700, 1000, 1500, 2000, 3000]
    for method in ("lhs", "mc"):
        axes.plot(sizes, [risks(study, method, size, "vm")[36] for size in sizes], ".-", label=method.upper())


@drawn(
    "xia-8-10",
    ("Fig. 8", "Total wind power, MW", "Density"),
    ("Fig. 9", "Total load, MW", "Density"),
    ("Fig. 10", "Branch", "Overload risk"),
)
def correlations(wind, load, overload):
    ne39 = pfdf.load_study("ne39")
    for name, study in {"correlated": ne39, "independent": uncorrelated(ne39)}.items():
        model = study._model
        points = model.operating_points(Sampler(model, StateTable(model)).latin(20_000, np.random.default_rng(1)))
        for axes, power in ((wind, points.injection_mva), (load, points.demand_mva)):
            axes.hist(power.real.sum(axis=0), 40, density=True, histtype="step", label=name)
        overload.plot(range(1, 47), risks(study, "lhs", 5000, "loading"), ".-", label=name)


@drawn("xia-12-13", ("Fig. 12", "Bus", "Voltage risk, p.u."), ("Fig. 13", "Branch", "Overload risk"))
def risk_indices(voltage, overload):
    for method, samples in (("mc", 20_000), ("lhs", 500)):
        for axes, kind in ((voltage, "vm"), (overload, "loading")):
            risk = risks(pfdf.load_study("ne39"), method, samples, kind)
            axes.plot(np.arange(len(risk)) + 1, risk, ".-", label=f"{method.upper()}, {samples:,}")


@drawn("huang-2", ("Fig. 2a", "vm:10, p.u.", "Probability below"), ("Fig. 2b", "p:12-13, MW", "Probability below"))
def frequency_control(*row):
    regulated, outputs = pfdf.load_study("ieee14"), ["vm:10", "p:12-13"]
    studies = {"with frequency control": regulated, "without": regulated.replace(balance=None, limit=None)}
    for name, study in studies.items():
        result = pfdf.solve(study, outputs=outputs)
        for axes, output in zip(row, outputs, strict=True):
            levels = np.linspace(*result[output].quantile([0.01, 0.99]), 200)
            axes.plot(levels, result[output].probability(below=levels), label=name)


@drawn(
    "huang-4",
    *((f"Fig. 4: {event}", "AC flows", "Median error of 5 seeds, %") for event in ("pg:1 > 220", "pg:2 > 60")),
)
def shift_errors(*row):
    study, sizes = pfdf.load_study("ieee14"), [500, 700, 1000]
    for axes, (output, level) in zip(row, (("pg:1", 220), ("pg:2", 60)), strict=True):

        def estimate(method, flows, seed, output=output, level=level):
            options = {"method": method, "max_flows": flows, "relative_error": 0.01, "rng": seed}
            return pfdf.rare_event(study, output, above=level, **options).probability

        truth = estimate("adaptive", 10_000, 0)
        for method in ("newton", "laplace", "mean"):
            found = np.array([[estimate(method, flows, seed) for seed in range(1, 6)] for flows in sizes])
            axes.plot(sizes, 100 * np.median(np.abs(found / truth - 1), axis=1), ".-", label=method)


@drawn("sansavini-1", ("Fig. 1: flow", "Hour", "MW"), ("Fig. 1: temperature at each event", "Hour", "°C"))
def one_trip(flow, heat):
    result = pfdf.cascade(pfdf.load_study("mrts"), years=3, rng=1)
    trip_h = result.trace.time_h[~result.trace.in_service].iloc[0]
    near = result.trace[result.trace.time_h.between(trip_h - 12, trip_h + 24)]
    flow.step(near.time_h, near.flow_mw.abs(), where="post", label=f"branch {result.trace_branch}")
    heat.plot(near.time_h, near.temperature_c, ".-")


@drawn(
    "sansavini-3-6",
    ("Fig. 3", "Hour of the day", "Load over its peak"),
    ("Fig. 4", "Hour of the year", "Air temperature, °C"),
    ("Fig. 5", "Wind speed at 10 m, m/s", "Density"),
    ("Fig. 6", "Wind speed at 10 m, m/s", "Output of the farm at bus 1, MW"),
)
def uncertain_inputs(load, air, wind, power):
    year, study = pd.read_csv(CASES / "mrts-year.csv"), pfdf.load_study("mrts")
    for name, day in {"winter weekday": 1, "winter weekend": 5, "summer weekday": 176, "spring weekday": 92}.items():
        load.plot(range(1, 25), year.load_pu[24 * day : 24 * day + 24], label=name)
    air.plot(year.ambient_c, linewidth=0.4)
    speeds, law = pd.read_csv(CASES / "sand-point.csv").wind_m_s, wind_law(study._model, study._weather)
    _, edges, _ = wind.hist(speeds[speeds > 0], 24, density=True, alpha=0.5, label="measured, calm left out")
    wind.plot(edges, weibull_min(law.shape, scale=law.scale_m_s).pdf(edges), label="fitted Weibull law")
    for block in blocks(Scenario(model=study._model, settings=study._weather, load_factor=1, wind=law, seed=1), 0):
        power.plot(block.weather[1], block.infeed_mw[0], ".", color="grey", markersize=1)


def nearest():
    return pfdf.cascade(pfdf.load_study("mrts-nearest"), years=30, rng=1)


@drawn("sansavini-9-10", ("", "", ""), ("", "", ""))
def expected_loss(by_hour, by_load):
    result = nearest()
    draw_loss_by_hour(by_hour, result)
    draw_loss_by_load(by_load, result)


@drawn("sansavini-11-16")
def causes(figure):
    figure.set_size_inches(11, 6.8)
    pfdf.plot_causes(nearest(), figure=figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=FIGURES, metavar="NAME", help=", ".join(FIGURES))
    parser.add_argument("--folder", type=Path, default=Path())
    options = parser.parse_args()
    warnings.simplefilter("ignore", pfdf.PfdfWarning)
    for name in options.names:
        FIGURES[name]().savefig(path := options.folder / f"{name}.png", dpi=110)
        print(f"Wrote {path}", flush=True)
