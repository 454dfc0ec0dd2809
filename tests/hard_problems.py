"""Rare events that gradients do not show, with answers from closed forms, quadrature and convolution."""

from functools import reduce

import numpy as np
from rare_problems import Problem, lines, normal_draw
from scipy import stats

import pfdf

TURBINE = {"one": {"speeds_m_s": [3, 12, 25], "power_mw": [0, 40, 40]}}


def farm_mw(speed):
    return np.interp(speed, [3, 12, 25], [0, 40, 40], left=0, right=0)


def grid(loads_mw, branches, generators=(), kinds=None):
    """Bus 1 is the slack. Branches are lossless: (from, to, reactance). Generators are (bus, qmax, pmax)."""
    kinds = {1: 3} | (kinds or {})
    bus = [[k, kinds.get(k, 1), pd, 0, 0, 0, 1, 1, 0, 138, 1, 1.1, 0.9] for k, pd in enumerate(loads_mw, 1)]
    gen = [[at, 0, 0, qmax, -qmax, 1, 100, 1, pmax, 0] for at, qmax, pmax in generators or [(1, 999, 999)]]
    branch = [[start, end, 0, x, 0, 0, 0, 0, 0, 0, 1, -360, 360] for start, end, x in branches]
    return pfdf.read_network({"baseMVA": 100.0, "bus": np.array(bus), "gen": np.array(gen), "branch": np.array(branch)})


def far_voltage(source_pu, x_pu, p_mw, q_mvar):
    """The upper solution for a load at the end of one lossless line."""
    half = source_pu**2 / 2 - q_mvar / 100 * x_pu
    return np.sqrt(half + np.sqrt(half**2 - x_pu**2 * (p_mw**2 + q_mvar**2) / 1e4))


def chain(values, rates_per_h):
    """Return a chain on whole numbers: its values, stationary law and transitions per hour."""
    rates = np.array(rates_per_h, dtype=float)
    balance = np.vstack([(rates - np.diag(rates.sum(axis=1))).T, np.ones(len(rates))])
    law = np.linalg.lstsq(balance, np.append(np.zeros(len(rates)), 1.0))[0]
    return np.array(values), law, law[:, None] * rates


def of_sum(chains, inside):
    """Return the probability and the frequency of an event that depends on the sum of independent chains."""
    laws, frequency = [np.bincount(values, law) for values, law, _ in chains], 0.0
    for k, (values, _, flux) in enumerate(chains):
        others = reduce(np.convolve, laws[:k] + laws[k + 1 :])
        hit = inside(values[:, None] + np.arange(len(others)))
        frequency += np.sum(flux * ((~hit * others) @ hit.T))
    total = reduce(np.convolve, laws)
    return total[inside(np.arange(len(total)))].sum(), frequency


def tail_of_sum(cdf, count, level, cells=2000):
    """Return the probability that independent, positive copies of one law add up to more than a level."""
    step = level / (cells - 0.5)
    one = np.diff(cdf(step * (np.arange(cells) + 0.5)), prepend=0.0)
    return 1 - reduce(lambda total, _: np.convolve(total, one)[:cells], range(count - 1), one).sum()


LOAD = {"values": [2, 5, 9], "rates_per_h": [[0, 0.1, 0], [0.2, 0, 0.05], [0, 0.25, 0]]}


def plateau():
    """The wind nearly always lies between rated and cut-out speed, and only a storm stops the farm."""
    farm = {"bus": 2, "wind": {"distribution": "normal", "mean": 18, "std": 1.8}, "turbines": {"one": 1}}
    study = pfdf.Study(lines(), injection=normal_draw(5.0), farm=farm, turbine=TURBINE)
    edges = np.arange(0, 40_001) / 1000
    mass, power = np.diff(stats.norm.cdf(edges, 18, 1.8)), farm_mw(edges[1:] - 5e-4)
    return Problem(study, {"output": "p:1", "above": 85.0}, mass @ stats.norm.sf(85 + power, 100, 5))


def five_farms():
    """Any two of five such farms stop, or lose most of their power in light wind."""
    farm = {"bus": 2, "wind": {"distribution": "normal", "mean": 18, "std": 2.4}, "turbines": {"one": 1}}
    study = pfdf.Study(lines(load_mw=200), injection=normal_draw(5.0), farm=[farm] * 5, turbine=TURBINE)
    edges = np.arange(0, 40_001) / 1000
    lost = np.rint(10 * (40 - farm_mw(edges[1:] - 5e-4))).astype(int)
    total = reduce(np.convolve, [np.bincount(lost, np.diff(stats.norm.cdf(edges, 18, 2.4)))] * 5)
    return Problem(
        study, {"output": "p:1", "above": 65.0}, total @ stats.norm.sf(65 - np.arange(len(total)) / 10, 0, 5)
    )


def storm_front():
    """Two farms with correlated winds stop together."""
    winds = {name: {"distribution": "normal", "mean": 18, "std": 2.0} for name in ("north", "south")}
    study = pfdf.Study(
        lines(),
        injection=normal_draw(5.0),
        farm=[{"bus": 2, "wind": name, "turbines": {"one": 1}} for name in winds],
        turbine=TURBINE,
        process=winds,
        correlation={"processes": list(winds), "coefficient": 0.7},
    )
    speeds = np.arange(0.025, 36, 0.05)
    law = stats.multivariate_normal([18, 18], [[4, 2.8], [2.8, 4]])
    mass, power = law.pdf(np.dstack(np.meshgrid(speeds, speeds))) * 0.05**2, farm_mw(speeds)
    return Problem(study, {"output": "p:1", "above": 80.0}, np.sum(mass * stats.norm.sf(power + power[:, None], 20, 5)))


def lognormal():
    """Any one of 30 lognormal loads, with some help from the others."""
    load = {"bus": 2, "p_mw": -1.0, "process": {"distribution": "lognorm", "parameters": {"s": 1.0}}}
    study = pfdf.Study(lines(load_mw=0), injection=[load] * 30)
    return Problem(study, {"output": "p:1", "above": 150.0}, tail_of_sum(stats.lognorm(1.0).cdf, 30, 150.0))


def pareto():
    """Any one of 12 loads with a power-law tail."""
    load = {"bus": 2, "p_mw": -1.0, "process": {"distribution": "lomax", "parameters": {"c": 2.5}}}
    study = pfdf.Study(lines(load_mw=0), injection=[load] * 12)
    return Problem(study, {"output": "p:1", "above": 200.0}, tail_of_sum(stats.lomax(2.5).cdf, 12, 200.0, 4000))


def correlated():
    """Any one of 12 lognormal loads that share a common factor, or all of them together."""
    names, sigma, common = [f"load{k}" for k in range(12)], 1.2, 0.15
    study = pfdf.Study(
        lines(load_mw=0),
        injection=[{"bus": 2, "p_mw": -1.0, "process": name} for name in names],
        process={name: {"distribution": "lognorm", "parameters": {"s": sigma}} for name in names},
        correlation={"processes": names, "coefficient": np.expm1(common * sigma**2) / np.expm1(sigma**2)},
    )
    own, factors = stats.lognorm(sigma * np.sqrt(1 - common)), np.arange(-3, 7.1, 0.5)
    tails = [tail_of_sum(own.cdf, 12, 250 * np.exp(-sigma * np.sqrt(common) * one), 1000) for one in factors]
    return Problem(study, {"output": "p:1", "above": 250.0}, 0.5 * stats.norm.pdf(factors) @ tails)


def many_ways():
    """Any of 24 loads jumps far, or two of them jump half as far."""
    kinds = [
        {"values": [1, 3, 30 + k, 70 + 20 * k], "rates_per_h": rates}
        for k in range(24)
        for rates in [[[0, 0.1, 1e-4, 1e-6 / (1 + k)], [0.1, 0, 0, 0], [0.5, 0, 0, 0], [0.1 + k / 20, 0, 0, 0]]]
    ]
    study = pfdf.Study(lines(load_mw=0), injection=[{"bus": 2, "p_mw": -1.0, "process": one} for one in kinds])
    exact = of_sum([chain(**one) for one in kinds], lambda total: total >= 117.5)
    return Problem(study, {"output": "p:1", "above": 117.5}, *exact)


def reactive_limit():
    """A unit holds the voltage until twelve loads together exhaust its reactive power."""
    network = grid([0, 20], [(1, 2, 0.2)], [(1, 999, 999), (2, 70, 10)], {2: 2})
    loads = [{"bus": 2, "p_mw": -0.5, "q_mvar": -1.0, "process": LOAD}] * 12
    exact = of_sum([chain(**LOAD)] * 12, lambda total: far_voltage(1, 0.2, 20 + total / 2, total - 70) <= 0.99)
    return Problem(
        pfdf.Study(network, injection=loads, reactive_limits=True), {"output": "vm:2", "below": 0.99}, *exact
    )


def tap_step():
    """A tap changer steps the voltage back into its band again and again, until it has no step left."""
    loads = [{"bus": 2, "p_mw": -1.0, "q_mvar": -0.6, "process": LOAD}] * 12
    taps = {"branches": [1], "ratio_min": 0.9, "ratio_max": 1.1, "positions": 17, "vmin_pu": 0.99, "vmax_pu": 1.01}
    study = pfdf.Study(grid([0, 0], [(1, 2, 0.25)]), injection=loads, tap_changer=taps)
    exact = of_sum([chain(**LOAD)] * 12, lambda total: far_voltage(1 / 0.9, 0.25, total, 0.6 * total) <= 0.985)
    return Problem(study, {"output": "vm:2", "below": 0.985}, *exact)


def _merit_order(output, level, reserve_mw):
    """Eight loads, six cheap units that fail, and a dear one of 15 MW that does not."""
    sizes = [12, 14, 16, 18, 20, 22]
    network = grid([0, 0], [(1, 2, 1e-3)], [(1, 999, size) for size in (*sizes, 15)])
    study = pfdf.Study(
        network,
        injection=[{"bus": 2, "p_mw": -1.0, "process": LOAD}] * 8,
        generator={"rows": [1, 2, 3, 4, 5, 6], "process": {"mttf_h": 1950, "mttr_h": 50}},
        balance={"mode": "merit_order", "costs": {row: 10.0 * row for row in range(1, 8)}},
    )
    lost = [chain([0, size], [[0, 1 / 1950], [1 / 50, 0]]) for size in sizes]
    exact = of_sum([chain(**LOAD)] * 8 + lost, lambda total: total - sum(sizes) - reserve_mw >= level)
    return Problem(study, {"output": output, "above": level}, *exact)


def peaker():
    """The dearest unit of a merit order stands still until the others are exhausted."""
    return _merit_order("pg:7", 2.5, 0)


def shedding():
    """Load is shed once that unit is exhausted too."""
    return _merit_order("shed:system", 1e-3, 15)


def double_outage():
    """Both circuits of any of eight sections are out. No single outage shows in the voltage."""
    sections, out = 8, 10 / 20_010
    network = grid([0] * sections + [50], [(k, k + 1, 1e-3) for k in range(1, sections + 1)] * 2)
    load = {"bus": sections + 1, "p_mw": -1.0, "process": LOAD}
    study = pfdf.Study(network, injection=load, branch={"rows": "all", "process": {"mttf_h": 20_000, "mttr_h": 10}})
    whole = 1 - out**2
    exact = 1 - whole**sections, sections * out**2 * whole ** (sections - 1) * 2 / 10
    return Problem(study, {"output": f"vm:{sections + 1}", "below": 0.5}, *exact)


def bypass():
    """A weak line is overloaded if both strong ones beside it are out, or if one is out at a very high load."""
    out, network = 2e-3, grid([0, 0], [(1, 2, 4e-3), (1, 2, 1e-3), (1, 2, 1e-3)])
    branch = {"rows": [2, 3], "process": {"mttf_h": 20 * (1 - out) / out, "mttr_h": 20}}
    study = pfdf.Study(network, injection=[{"bus": 2, "p_mw": -1.0, "process": LOAD}] * 8, branch=branch)
    # In the sum, 100 marks each line that is out.
    chains = [chain(**LOAD)] * 8 + [chain([0, 100], [[0, out / (1 - out) / 20], [1 / 20, 0]])] * 2
    exact = of_sum(chains, lambda total: total % 100 / (9 - 4 * (total // 100)) >= 9.5)
    return Problem(study, {"output": "p:1", "above": 9.5}, *exact)


def _marking(process, mark):
    """Return the chain that adds ``mark`` to a sum while a process is at zero."""
    return chain([mark * (value == 0) for value in process["values"]], process["rates_per_h"])


OUT_SHORT_OR_LONG = {"values": [1, 0, 0], "rates_per_h": [[0, 2e-4, 2e-6], [0.5, 0, 0], [4e-3, 0, 0]]}
OFTEN_OUT = {"values": [1, 0], "rates_per_h": [[0, 1 / 70], [1 / 30, 0]]}


def reversed_flow():
    """A surge of load overloads a line. So does a high wind, the other way, but only while its twin is out."""
    surge = {"values": [0, 200], "rates_per_h": [[0, 2e-6], [0.1, 0]]}
    calm = {"values": [0, 45, 90], "rates_per_h": [[0, 0.2, 0], [0.02, 0, 0.1], [0, 0.04, 0]]}
    injections = [{"bus": 2, "p_mw": -1.0, "process": one} for one in (surge, calm, *[LOAD] * 4)]
    # Thirty feeders, whose outages do nothing to the line, share the search's attention.
    network = grid([0, -70] + [0] * 15, [(1, 2, 1e-3)] * 2 + [(1, k, 0.1) for k in range(3, 18)] * 2)
    study = pfdf.Study(network, injection=injections, branch={"rows": list(range(2, 33)), "process": OUT_SHORT_OR_LONG})
    chains = [chain(**one["process"]) for one in injections] + [_marking(OUT_SHORT_OR_LONG, 400)]
    exact = of_sum(chains, lambda total: np.abs(total % 400 - 70) / (2 - total // 400) >= 56.25)
    return Problem(study, {"output": "s:1", "above": 56.25}, *exact)


def often_out():
    """Of five lines, two are out for 30% of the time, and two have a short and a long kind of outage."""
    branches = [{"rows": [2, 3], "process": OFTEN_OUT}, {"rows": [4, 5], "process": OUT_SHORT_OR_LONG}]
    loads = [{"bus": 2, "p_mw": -1.0, "process": LOAD}] * 8
    study = pfdf.Study(grid([0, 0], [(1, 2, 1e-3)] * 5), injection=loads, branch=branches)
    chains = [chain(**LOAD)] * 8 + [_marking(OFTEN_OUT, 100), _marking(OUT_SHORT_OR_LONG, 100)] * 2
    exact = of_sum(chains, lambda total: total % 100 / (5 - total // 100) >= 19.1)
    return Problem(study, {"output": "p:1", "above": 19.1}, *exact)


def unit_often_out():
    """A voltage is held, but for the 40% of the time that its unit is in either of two states of outage."""
    unit = {"values": [1, 0, 0], "rates_per_h": [[0, 0.03, 0.001], [0.09, 0, 0], [0.003, 0, 0]]}
    network = grid([0, 0], [(1, 2, 0.2)], [(1, 999, 999), (2, 999, 10)], {2: 2})
    loads = [{"bus": 2, "p_mw": -1.0, "q_mvar": -0.6, "process": LOAD}] * 8
    study = pfdf.Study(network, injection=loads, generator={"rows": [2], "process": unit}, reactive_limits=True)
    exact = of_sum([chain(**LOAD)] * 8 + [_marking(unit, 100)], lambda total: total >= 158)
    return Problem(study, {"output": "vm:2", "below": far_voltage(1, 0.2, 57.5, 0.6 * 57.5)}, *exact)


def short_island():
    """Load is lost if the one line to a bus is out while its own unit is out too. No slope shows either."""
    unit = {"values": [1, 0], "rates_per_h": [[0, 1 / 1950], [1 / 50, 0]]}
    branches = [(1, 2, 0.1)] + [(1, k, 0.1) for k in range(3, 9)] * 2
    network = grid([0, 20, 1, 0, 0, 0, 0, 0], branches, [(1, 999, 999), (2, 99, 30)], {2: 2})
    outages = {"rows": "all", "process": OUT_SHORT_OR_LONG}
    study = pfdf.Study(network, generator={"rows": [2], "process": unit}, branch=outages)
    # The pair of lines to bus 3, whose load is lost with them, adds up to 2.
    chains = [_marking(unit, 10), _marking(OUT_SHORT_OR_LONG, 10), *[_marking(OUT_SHORT_OR_LONG, 1)] * 2]
    exact = of_sum(chains, lambda total: (total >= 20) | (total % 10 == 2))
    return Problem(study, {"output": "lost:system", "above": 0.5}, *exact)


HARD_PROBLEMS = {
    make.__name__: make
    for make in (
        *(plateau, five_farms, storm_front, lognormal, pareto, correlated, many_ways),
        *(reactive_limit, tap_step, peaker, shedding, double_outage, bypass),
        *(reversed_flow, often_out, unit_often_out),
    )
}
# With no slope to follow, this one takes several times as many flows.
FLAT_PROBLEMS = {"short_island": short_island}
