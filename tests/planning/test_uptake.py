"""Uptake, against every placement as a study of its own on the NumPy flow."""

import json
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command_line import pfdf_command  # noqa: F401
from feeder_grids import network, tree
from matplotlib.figure import Figure
from replays import LIMITS, sun, two_zones, violated
from scipy.stats import binom

import pfdf

EVENING = 1.0 * np.isin(np.arange(4000) % 24, (5, 6, 7))
KEYS = ["share", "output", "side"]


def hours(study, homes):
    """Return each limit's hours with some homes equipped, each a bus, its MW and its profile."""
    injection = [{"bus": bus, "p_mw": mw, "process": {"series": shape, "step_h": 1}} for bus, mw, shape in homes]
    flags = violated(study.replace(injection=injection))
    return {key: 8760 * one.mean() for key, one in (flags | {("any", ""): np.any([*flags.values()], axis=0)}).items()}


def test_against_every_placement():
    study, shapes, buses = tree(48), [EVENING[:48], np.roll(EVENING[:48], 6)], [4, 4, 6]
    table = pfdf.uptake(study, buses, -0.6, shapes, [0.7], 600).set_index(["output", "side"])
    choices = list(product(range(3), repeat=3))
    weights = np.array([np.prod([(0.35, 0.35, 0.3)[k] for k in choice]) for choice in choices])
    every = pd.DataFrame(
        [hours(study, [(b, -0.6, shapes[k]) for b, k in zip(buses, one, strict=True) if k < 2]) for one in choices]
    )
    assert 0.1 < table.chance["any", ""] < 0.9 and len(table) == every.shape[1]
    for key, own in every.items():
        row, order = table.loc[key], np.argsort(own.to_numpy())
        assert abs(row.chance - weights @ (own > 0)) <= 3 * row.chance_error
        for level, found in ((0.5, row.median_hours_per_year), (0.95, row.p95_hours_per_year)):
            low, high = own.to_numpy()[order][np.cumsum(weights[order]).searchsorted([level - 0.04, level + 0.04])]
            assert low - 1e-6 <= found <= high + 1e-6
    assert table.reinforce_order["loading:1", "above"] == 1 and table.reinforce_order.count() == 1


@pytest.mark.parametrize("balance", [None, {"mode": "participation", "dispatch": "mean"}, {"mode": "merit_order"}])
def test_all_homes_or_none_are_balanced_as_injections(balance):
    study, shape = two_zones(48, balance=balance), sun(48)
    other = {"solar": {"p_mw": 9, "process": shape, "buses": [14], "share": 1}}
    table = pfdf.uptake(study, [9, 13], -12, EVENING[:48], [0, 1], technologies=other).set_index(KEYS)
    for share in (0, 1):
        expected = hours(study, [(14, 9, shape), *[(bus, -12, EVENING[:48]) for bus in (9, 13)] * share])
        assert table.median_hours_per_year[share].to_dict() == pytest.approx(expected)
    assert not table.chance_error.any()
    assert table.base_hours_per_year[0].to_dict() == pytest.approx(hours(study, []))


def test_screening_finds_what_full_replays_find():
    solar = {"solar": {"p_mw": 2.0, "q_mvar": -0.3, "process": sun(4000), "share": 0.5}}
    given = tree(4000), "loads", -0.9, [np.roll(EVENING, k) for k in range(5)], [0.3, 0.9], 25
    quick, full = (pfdf.uptake(*given, technologies=solar, screen=screen) for screen in (True, False))
    assert quick.attrs["power_flows"] < 0.2 * full.attrs["power_flows"]
    quick, full = quick.set_index(KEYS).sort_index(), full.set_index(KEYS).sort_index()
    assert quick.chance.equals(full.chance) and (full.chance > 0).sum() >= 8
    assert quick.mean_hours_per_year.to_numpy() == pytest.approx(full.mean_hours_per_year.to_numpy(), rel=0.02)
    with ThreadPoolExecutor(2) as executor:
        assert pfdf.uptake(*given, technologies=solar, executor=executor).set_index(KEYS).sort_index().equals(quick)


@pytest.mark.parametrize("law", [{"rates_per_h": [[0, 0.25], [0.75, 0]]}, {"probabilities": [0.75, 0.25]}])
def test_each_home_runs_a_random_process_of_its_own(law):
    """The first cable is overloaded while three of four chargers run."""
    study = pfdf.Study(network([(1, 2), (2, 3)], 0.01, [2.5, 9], band=(0, 2)))
    table = pfdf.uptake(study, [2, 2, 3, 3], -1, {"values": [0, 1], **law}, 1, 20).set_index("output")
    assert table.mean_hours_per_year["loading:1"] == pytest.approx(8760 * binom.sf(2, 4, 0.25), rel=0.05)


def test_hours_without_a_solution_have_a_row():
    table = pfdf.uptake(tree(4000), [4], -100, EVENING, 0.5, 6).set_index("output")
    assert table.p95_hours_per_year["unsolved"] == pytest.approx(8760 * EVENING.mean())
    assert table.chance["any"] == table.chance["unsolved"] < 1


def test_a_bus_without_load_is_a_home_only_if_named():
    study = pfdf.Study(network([(1, 2), (2, 3)], [0, 1]))
    assert pfdf.uptake(study, p_mw=1, shares=1).attrs["homes"] == 1
    assert "Bus 2 has no load today" in pfdf.uptake(study, [2], 1, shares=1).attrs["notes"][-1]
    with pytest.raises(pfdf.PfdfError, match="has a load, so name the homes"):
        pfdf.uptake(pfdf.Study(network([(1, 2)], 0)), p_mw=1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shares": [20]}, "from 0 to 1, .* not 20"),
        ({"shares": -0.1}, "from 0 to 1"),
        ({"shares": []}, "shares"),
        ({"placements": 0}, "placements"),
        ({"buses": [99]}, "bus 99 is not in"),
        ({"p_mw": None}, '"p_mw" is missing'),
        ({"p_mw": 0}, "p_mw is 0"),
        ({"process": []}, "set of profiles is empty"),
        ({"process": EVENING[:5]}, "has 5 rows"),
        ({"technologies": {"pump": {"p_mw": 1, "shares": 1}}}, "pump.*shares"),
        ({"p_mw": None, "technologies": {"pump": {"p_mw": 1, "share": 1}}}, "none follows shares"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(pfdf.PfdfError, match=cause):
        pfdf.uptake(two_zones(24, limit=LIMITS), **{"p_mw": -1} | options)


def test_the_command_and_the_plot(pfdf_command):  # noqa: F811
    times = pd.date_range("2025-01-01", periods=24, freq="h", name="time")
    pd.DataFrame({"early": 7.0 * (times.hour == 17), "late": 1.0 * (times.hour == 20)}, times).to_csv("cars.csv")
    Path("more.toml").write_text("[pump]\np_mw = -1\nshare = 0.5\n", encoding="utf-8")
    line = "uptake s.toml --p-mw -20 --series cars.csv --technologies more.toml --shares 0.5 --placements 4"
    run = pfdf_command(line, "--years", "0.01", "--json", "t.json", "--report", "t.html")
    assert run.status == 0 and "Reinforce first: branch 1 (1-2)" in " ".join(run.out.split())
    table = pd.DataFrame(json.loads(Path("t.json").read_text(encoding="utf-8"))["rows"])
    assert pfdf.plot_planning(table, figure=Figure()).axes[0].lines[0].get_ydata() == 100 * table.chance[0]
    assert "give --p-mw" in pfdf_command("uptake s.toml").err
