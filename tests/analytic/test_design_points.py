"""The limits of smooth studies, settled at their design points, against every state of the same study."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from importlib import import_module
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from enumerated import ladder
from exact_studies import MESH, chain, solve_every_state, solve_in_parts, table_errors, tail_limits
from pypower.api import case14

import pfdf
from pfdf._parallel import in_background
from pfdf.analytic.exact import design_point, limits
from pfdf.analytic.exact.settle import Settled


def loads(states, falloff):
    powers = {2: 1, 3: 1.2, 4: 0.8, 5: 1.4}
    return [{"buses": [k], "process": chain(np.linspace(0.3, 1.5, states) ** n, falloff)} for k, n in powers.items()]


WIND = {"bus": 5, "p_mw": 60, "process": ladder(np.array([0, 0, 0.1, 0.3, 0.6, 1, 1, 1]))}
UNIT = {"rows": [2], "process": {"mttf_h": 20_000, "mttr_h": 20}}
KEYS = {
    "fine": {"load": loads(20, 3)},
    "coarse": {"load": loads(5, 2.5)},
    "rare jump": {"load": loads(14, 3), "injection": {"bus": 4, "p_mw": 30, "process": UNIT["process"]}},
    "equal units": {
        "load": [{"buses": [k], "process": chain(np.linspace(0.97, 1.03, 12) ** 3, 1)} for k in (2, 3, 5)],
        "injection": [{"bus": 5, "p_mw": 6, "process": {"mttf_h": 1000, "mttr_h": 20}}] * 7,
    },
    "flats": {"load": loads(12, 3), "injection": WIND},
}
OUTPUTS = ["vm:2", "vm:4", "vm:5", "s:1", "s:3", "s:5", "p:4", "q:2", "q:6"]


@cache
def exact(name):
    study = pfdf.Study(pfdf.read_network(MESH), **KEYS[name])
    return study, solve_every_state(study, outputs=OUTPUTS)


def errors_at(name, tails, **options):
    study, truth = exact(name)
    study = study.replace(limit=tail_limits(truth, tails))
    return table_errors(solve_in_parts(study, outputs=[output for output, _ in tails], **options), truth)


def both_tails(tail):
    return {(name, side): tail for name in OUTPUTS for side in ("below", "above")[name.startswith("s") :]}


@pytest.fixture
def no_rounds():
    with mock.patch.object(limits, "Settlement", side_effect=AssertionError("a limit was left to the rounds")):
        yield


@pytest.mark.parametrize("tail", [2e-3, 3e-5])
@pytest.mark.parametrize("name", KEYS)
def test_a_trusted_limit_is_right(name, tail):
    table = errors_at(name, both_tails(tail))
    trusted = table[table.trusted & (table.true + table.probability > 0)]
    assert table.trusted.mean() >= 0.8
    assert trusted.p.abs().max() < 0.2
    assert trusted.f.abs().max() < 0.2
    assert (trusted.p.abs() < 0.06).mean() > 0.9


def with_rounds_that_find(probability, name, tails):
    found, yes = np.full((2, 1), probability), np.ones(1, bool)
    short = Settled(estimate=found, error=found / 100, measured=yes, precise=yes, unsolved=np.zeros(2))
    with mock.patch.object(limits.Settlement, "run", return_value=short):
        return errors_at(name, tails).iloc[0]


def test_rounds_that_find_less_than_a_failed_search_has_seen_are_not_believed():
    row = with_rounds_that_find(1e-3, "equal units", {("s:3", "above"): 2e-3})
    assert not row.trusted
    assert abs(row.p) < 0.1


def test_a_limit_just_past_the_greatest_value_of_the_sum_is_no_trusted_zero():
    def read_as_never(*arguments, read=limits._read):
        return replace(read(*arguments), nearness=1.0, figures=np.zeros(2), errors=np.zeros(2))

    with mock.patch.object(limits, "_read", read_as_never):
        row = with_rounds_that_find(0.0, "coarse", {("q:2", "below"): 3e-5})
    assert row.probability == 0 < row.true
    assert not row.trusted


def test_a_common_violation_within_the_blur_of_an_atom_is_settled_by_exact_flows():
    """The rare input parts each state of the other by less than a cell of the lattice."""
    given = (3, -1.5, -10.6, 3.8), (6, -9.6, -0.4, 1.3)
    injections = [{"bus": k, "p_mw": p, "q_mvar": q, "process": chain(np.arange(-1.0, 2), n)} for k, p, q, n in given]
    study = pfdf.Study(pfdf.read_network(case14()), injection=injections)
    truth = solve_every_state(study, outputs=["p:11"])
    limit = tail_limits(truth, {("p:11", "below"): 0.1})
    row = table_errors(solve_in_parts(study.replace(limit=limit), outputs=["p:11"]), truth).iloc[0]
    assert row.true > 0.2
    assert abs(row.p) < 0.1


def test_a_smooth_study_needs_no_rounds(no_rounds):
    table = errors_at("fine", {("vm:5", "below"): 1e-4, ("s:3", "above"): 1e-4, ("p:4", "above"): 1e-3})
    assert table.p.abs().max() < 0.04
    assert table.f.abs().max() < 0.08


@pytest.mark.parametrize("tail", [1e-5, 1e-6])
def test_a_reactive_flow_that_rises_on_two_sides_has_two_design_points(tail, no_rounds):
    assert abs(errors_at("fine", {("q:2", "above"): tail}).p.item()) < 0.08


def test_a_flow_that_overloads_either_way_counts_both(no_rounds):
    either_way = [
        {"bus": 5, "p_mw": 10, "process": chain(1.2 + np.linspace(-2, 2, 25) / 2 + 0.01 * k, 3.5)} for k in (-1, 1)
    ]
    either_way += [{"bus": 5, "p_mw": 10, "process": chain(-1.2 + np.linspace(-0.7, 0.7, 24), 3.5)}]
    study = pfdf.Study(pfdf.read_network(MESH), injection=either_way)
    truth = solve_every_state(study, outputs=["s:6", "p:6"])
    limit = tail_limits(truth, {("s:6", "above"): 1e-3})
    row = table_errors(solve_in_parts(study.replace(limit=limit), outputs=["s:6"]), truth).iloc[0]
    assert abs(truth["p:6"].mean) < 0.1 * truth["p:6"].std
    assert abs(row.p) < 0.06


def test_a_voltage_that_falls_only_when_two_units_fail_is_found(no_rounds):
    """One 400 MW unit out raises bus 20. The figure is from 8,000,000 plain samples, and is good to 2.5%."""
    study = pfdf.load_study("rts79").replace(limit=[{"output": "vm:20", "below": 1.0385414}])
    row = pfdf.solve(study, outputs=["vm:20"]).violations().set_index("side").loc["below"]
    assert row.probability == pytest.approx(2e-4, rel=0.12)


def test_threads_and_executors_change_no_digit():
    with mock.patch.object(design_point, "BUSES_FOR_THREADS", 0), ThreadPoolExecutor(3) as pool:
        tables = [
            errors_at("fine", {(name, "above"): 1e-4 for name in OUTPUTS[2:7]}, **how)
            for how in ({"threads": 1}, {"threads": 3}, {"executor": pool})
        ]
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0], check_exact=True)


def test_outputs_with_no_limit_are_whole_though_they_end_after_the_limits():
    study = exact("fine")[0].replace(limit=[{"output": "vm:5", "below": exact("fine")[1]["vm:5"].quantile(1e-4)}])
    options, threads = {"outputs": ["vm:5", "p", "q"]}, []

    def late(work):
        threads.append(in_background(lambda: (time.sleep(0.3), work())))
        return threads[-1]

    with mock.patch.object(import_module("pfdf.analytic.convolve"), "in_background", late):
        found = solve_in_parts(study, threads=2, **options)
    assert [thread.done() for thread in threads] == [True]
    for name, curve in solve_in_parts(study, threads=1, **options).items():
        np.testing.assert_array_equal(found[name]._cuts.below, curve._cuts.below)


def test_values_that_lie_dense_keep_their_order_in_an_exact_curve():
    """Each step of the load moves the voltage by less than the flow's tolerance, but all of them by far more."""
    series = {"series": 1 + 1e-6 * np.arange(2000), "step_h": 1}
    study = pfdf.Study(pfdf.read_network(MESH), load={"buses": [5], "process": series})
    voltage = solve_every_state(study, outputs=["vm:5"])["vm:5"]
    assert 2e-6 < voltage.std < 2e-5
    assert voltage.probability(below=voltage.mean + np.array([-1, 0, 1]) * voltage.std) == pytest.approx(
        0.5 + np.array([-1, 0, 1]) / 12**0.5, abs=0.02
    )
