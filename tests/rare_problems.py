"""Rare events with exact answers. All inputs sit at the far end of lossless lines, whose flow is thus their sum."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import stats

import pfdf


@dataclass(frozen=True)
class Problem:
    study: pfdf.Study
    query: dict
    probability: float
    frequency: float | None = None

    def estimate(self, **options):
        return pfdf.rare_event(self.study, **self.query, **options)


def lines(count=1, load_mw=100.0, x_pu=1e-3):
    bus = [[k, kind, pd, 0, 0, 0, 1, 1, 0, 138, 1, 1.1, 0.9] for k, kind, pd in ((1, 3, 0), (2, 1, load_mw))]
    gen, branch = [[1, 0, 0, 999, -999, 1, 100, 1, 999, 0]], [[1, 2, 0, x_pu, 0, 0, 0, 0, 0, 0, 1, -360, 360]] * count
    return pfdf.read_network({"baseMVA": 100.0, "bus": np.array(bus), "gen": np.array(gen), "branch": np.array(branch)})


def normal_draw(std_mw):
    return {"bus": 2, "p_mw": -1.0, "process": {"distribution": "normal", "mean": 0.0, "std": std_mw}}


def units(sizes, mttf_h=950.0, mttr_h=50.0):
    """Return the study's entries, and each joint state's units that are up, output and probability."""
    up = np.array(list(itertools.product([0, 1], repeat=len(sizes))))
    probability = np.where(up, mttf_h, mttr_h).prod(axis=1) / (mttf_h + mttr_h) ** len(sizes)
    entries = [{"bus": 2, "p_mw": mw, "process": {"mttf_h": mttf_h, "mttr_h": mttr_h}} for mw in sizes]
    return entries, up, up @ sizes, probability


def chains():
    """Ten units, and a load that runs round a cycle, so that its chain is not reversible."""
    sizes, loads, rates = [7.0, 9, 11, 13, 16, 19, 23, 27, 31, 37], np.array([60.0, 100, 130]), [0.1, 0.2, 0.5]
    entries, up, output, odds = units(sizes)
    stays, level = 1 / np.array(rates) / np.sum(1 / np.array(rates)), 32.5
    flow = loads[:, None] - output
    inside, weight = flow >= level, np.outer(stays, odds)
    repairs = ((flow[..., None] - sizes < level) * (1 - up)).sum(axis=-1) / 50
    moves = np.array(rates)[:, None] * ~np.roll(inside, -1, axis=0)
    load = {"values": list(loads / 100), "rates_per_h": np.roll(np.diag(rates), 1, axis=1).tolist()}
    study = pfdf.Study(lines(), load={"buses": [2], "process": load}, injection=entries)
    return Problem(
        study, {"output": "p:1", "above": level}, weight[inside].sum(), (weight * (repairs + moves))[inside].sum()
    )


def series():
    """A measured year, and two units."""
    hours, sizes, level = np.arange(8760), [20.0, 12.0], 130.0
    draw = 20 * np.sin(2 * np.pi * hours / 8760) + 10 * np.sin(2 * np.pi * hours / 24.3) + 5 * np.sin(hours**1.1)
    entries, up, output, odds = units(sizes)
    flow = 108 + draw[:, None] - output
    inside = flow >= level
    exits = ~np.roll(inside, -1, axis=0) + ((flow[..., None] - sizes < level) * (1 - up)).sum(axis=-1) / 50
    measured = {"bus": 2, "p_mw": -1.0, "process": {"series": draw, "step_h": 1.0}}
    study = pfdf.Study(lines(load_mw=108), injection=[*entries, measured])
    query = {"output": "p:1", "above": level}
    return Problem(study, query, np.mean(inside @ odds), np.mean((inside * exits) @ odds))


def one_way():
    """Four normal loads."""
    study = pfdf.Study(lines(), injection=[normal_draw(std) for std in (4.0, 4.0, 2.0, 8.0)])
    return Problem(study, {"output": "p:1", "above": 137.0}, stats.norm.sf(3.7))


def two_ways():
    """An apparent power that is reached by a flow in either direction."""
    study = pfdf.Study(lines(load_mw=1.0), injection=[normal_draw(std) for std in (4.0, 4.0, 2.0, 8.0)])
    return Problem(study, {"output": "s:1", "above": 39.0}, stats.norm.sf(3.8) + stats.norm.sf(4.0))


def outages():
    """One of three parallel lines is overloaded by a high load, by less with one out, or by far less with two."""
    out, level = 0.005, 58.0
    branch = {"rows": "all", "process": {"outage_probability": out}}
    study = pfdf.Study(lines(3, load_mw=50.0), injection=normal_draw(25.0), branch=branch)
    others = np.arange(3)
    exact = (1 - out) * stats.binom.pmf(others, 2, out) @ stats.norm.sf(level * (3 - others), 50, 25)
    return Problem(study, {"output": "p:1", "above": level}, exact)


def island():
    """A bus is cut off when all three of its lines are out, and no smaller outage hints at it."""
    branch = {"rows": "all", "process": {"outage_probability": 0.02}}
    study = pfdf.Study(lines(3), injection=normal_draw(10.0), branch=branch)
    return Problem(study, {"output": "vm:2", "below": 0.5}, 0.02**3)


def wind():
    """A high load while a wind farm stands still, in a calm or in a storm."""
    law, level = stats.weibull_min(3.0, scale=17.0), 128.0
    turbine = {"rated_mw": 60, "cut_in_m_s": 3, "rated_m_s": 12, "cut_out_m_s": 25}
    farm = {"bus": 2, "wind": {"distribution": "weibull", "shape": 3.0, "scale": 17.0}, "turbines": {"one": 1}}
    study = pfdf.Study(lines(), injection=normal_draw(10.0), farm=farm, turbine={"one": turbine})
    speeds = law.ppf((np.arange(400_000) + 0.5) / 400_000)
    # The quadratic power curve passes through the cube law at the midpoint of cut-in and rated speed.
    rise = np.polyval(np.polyfit([3, 7.5, 12], [0, (7.5 / 12) ** 3, 1], 2), speeds).clip(0, 1)
    power = 60 * np.select([speeds < 3, speeds < 12, speeds < 25], [0, rise, 1], 0)
    return Problem(study, {"output": "p:1", "above": level}, stats.norm.sf(level + power, 100, 10).mean())


PROBLEMS = {make.__name__: make for make in (one_way, two_ways, chains, series, wind, outages, island)}
