"""The limits of smooth studies, settled at their design points, against every state of the same study."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from enumerated import case, ladder
from exact_studies import MESH, chain, solve_every_state, solve_in_parts, table_errors, tail_limits
from pypower.api import case14

import pfdf
from pfdf.analytic.limits import design_point, rounds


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
    with mock.patch.object(rounds, "first_modes", side_effect=AssertionError("a limit was left to the rounds")):
        yield


@pytest.mark.parametrize("tail", [2e-3, 3e-5])
@pytest.mark.parametrize("name", KEYS)
def test_a_trusted_limit_is_right(name, tail):
    table = errors_at(name, both_tails(tail), effort=3)  # so that 6% is three standard errors
    negligible = table.true < 1e-9
    assert (table.probability[negligible] <= table.probability_error[negligible]).all()
    trusted = table[table.trusted & ~negligible]
    assert table.trusted.mean() >= 0.8
    assert trusted.p.abs().max() < 0.2
    assert trusted.f.abs().max() < 0.2
    assert (trusted.p.abs() < 0.06).mean() > 0.9


def test_a_limit_that_only_the_rarest_corner_violates_is_found():
    row = errors_at("coarse", {("q:2", "below"): 3e-5}).iloc[0]
    assert row.trusted
    assert abs(row.p) < 0.1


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


def test_a_smooth_study_needs_no_rounds_and_its_errors_are_honest(no_rounds):
    """On a lossless feeder each flow is a sum of loads, whose law the algebra gives exactly."""
    rng, count = np.random.default_rng(0), 30
    chains = [chain(np.sort(rng.integers(0, 400, 12)) / 100, rng.uniform(1, 3)) for _ in range(count)]
    feeder = case([(bus, bus + 1, 0, 0.001, 0) for bus in range(1, count + 1)], count + 1)
    feeder["bus"][:, 11:13] = 0
    laws = np.cumsum([pfdf.PFDF.from_chain(**one) for one in chains[::-1]])[::-1]
    truth = {f"p:{k + 1}": laws[k] for k in range(20)}
    limits = [
        {"output": name, "below": law.quantile(tail) + 0.005, "above": law.quantile(1 - tail) + 0.005}
        for (name, law), tail in zip(truth.items(), np.geomspace(1e-2, 1e-6, 20), strict=True)
    ]
    injections = [{"bus": k + 2, "p_mw": -1, "process": one} for k, one in enumerate(chains)]
    study = pfdf.Study(pfdf.read_network(feeder), injection=injections, limit=limits)
    table = table_errors(pfdf.solve(study, outputs=list(truth)), truth)
    assert table.p.abs().max() < 0.06
    assert table.f.abs().max() < 0.1
    assert (table[["p_score", "f_score"]].abs() < 2).mean().min() > 0.9


@pytest.mark.parametrize("tail", [1e-5, 1e-6])
def test_a_reactive_flow_that_rises_on_two_sides_counts_both(tail):
    assert abs(errors_at("fine", {("q:2", "above"): tail}).p.item()) < 0.08


def test_a_flow_that_overloads_either_way_counts_both():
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


def test_a_voltage_that_falls_only_when_two_units_fail_is_found():
    """One 400 MW unit out raises bus 20. The figure is from 8,000,000 plain samples, and is good to 2.5%."""
    study = pfdf.load_study("rts79").replace(limit=[{"output": "vm:20", "below": 1.0385414}])
    row = pfdf.solve(study, outputs=["vm:20"]).violations().set_index("side").loc["below"]
    assert row.probability == pytest.approx(2e-4, rel=0.12)


def test_threads_and_executors_change_no_digit():
    with mock.patch.object(design_point, "_BUSES_FOR_THREADS", 0), ThreadPoolExecutor(3) as pool:
        tables = [
            errors_at("fine", {(name, "above"): 1e-4 for name in OUTPUTS[2:7]}, **how)
            for how in ({"threads": 1}, {"threads": 3}, {"executor": pool})
        ]
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0], check_exact=True)


def test_values_that_lie_dense_keep_their_order_in_an_exact_curve():
    """Each step of the load moves the voltage by less than the flow's tolerance, but all of them by far more."""
    series = {"series": 1 + 1e-6 * np.arange(2000), "step_h": 1}
    study = pfdf.Study(pfdf.read_network(MESH), load={"buses": [5], "process": series})
    voltage = solve_every_state(study, outputs=["vm:5"])["vm:5"]
    assert 2e-6 < voltage.std < 2e-5
    assert voltage.probability(below=voltage.mean + np.array([-1, 0, 1]) * voltage.std) == pytest.approx(
        0.5 + np.array([-1, 0, 1]) / 12**0.5, abs=0.02
    )
