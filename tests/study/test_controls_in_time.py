"""Set points that follow a process, and positions that are carried from row to row."""

import pickle
import textwrap
from pathlib import Path

import numpy as np
import pytest
from controlled_studies import on_both_flows, rows_of
from enumerated import case as small_case
from pypower.api import case14
from pypower_flows import solved
from scipy.stats import norm
from small_studies import refusal, study

import pfdf
from pfdf.study.compiler import TOP_KEYS
from pfdf.study.controls import OWN_CONTROLS

TAP = {"branches": 9, "ratio_min": 0.909, "ratio_max": 1.089, "positions": 10, "vmin_pu": 1.05, "vmax_pu": 1.062}


def test_set_points_follow_their_series():
    upstream, plant, scales = [1.0, 1.06, 1.03], [1.02, 1.0, 1.05], [1.0, 0.6, 1.2]
    tables = [{"generators": 1, "process": rows_of(*upstream)}, {"generators": [3, 5], "process": rows_of(*plant)}]
    found = on_both_flows(study(load={"buses": "all", "process": rows_of(*scales)}, voltage_set_point=tables), ["vm"])
    for k, scale in enumerate(scales):
        case = case14()
        case["bus"][:, 2:4] *= scale
        case["gen"][[0, 2, 4], 5] = upstream[k], plant[k], plant[k]
        np.testing.assert_allclose([vm[k] for vm in found.values()], solved(case)["bus"][:, 7], atol=1e-7)


def test_every_method_finds_the_tail_of_a_random_set_point():
    """With no load, the far bus has the voltage of the near one."""
    network, process = pfdf.read_network(small_case([(1, 2, 0.01, 0.1, 0)], 2)), {"distribution": "normal", "std": 0.02}
    limit = {"buses": [2], "vmin_pu": 0.5, "vmax_pu": 1.06}
    varied = pfdf.Study(network, voltage_set_point={"generators": 1, "process": process}, limit=limit)
    table = pfdf.solve(varied).violations().set_index(["output", "side"])
    assert table.probability["vm:2", "above"] == pytest.approx(norm.sf(3), rel=0.15)
    assert pfdf.simulate(varied, samples=2000, rng=0)["vm:2"].std == pytest.approx(0.02, rel=0.05)
    assert pfdf.rare_event(varied, "vm:2", above=1.09, rng=0).probability == pytest.approx(norm.sf(4.5), rel=0.3)


def test_carried_positions_match_a_replay_row_by_row():
    scales = 1 + 0.45 * np.sin(np.arange(40) / 3.5)
    carried = study(load={"buses": "all", "process": rows_of(*scales)}, tap_changer=TAP, carry_positions=True)
    ratio, voltages, ratios = 0.969, [], []
    for scale in scales:
        case = case14()
        case["bus"][:, 2:4] *= scale
        while True:
            case["branch"][8, 8] = ratio
            vm = solved(case)["bus"][8, 7]
            step = 0.02 * (int(vm > 1.062) - int(vm < 1.05))
            if not step or not 0.9 < ratio + step < 1.1:
                break
            ratio += step
        voltages.append(vm)
        ratios.append(ratio)
    np.testing.assert_allclose(
        on_both_flows(pickle.loads(pickle.dumps(carried)), ["vm:9"])["vm:9"], voltages, atol=1e-7
    )
    assert pfdf.solve(carried)["vm:9"].mean == pytest.approx(np.mean(voltages), abs=1e-7)
    steps = round(np.abs(np.diff(ratios)).sum() / 0.02)
    assert carried.operations.iloc[0, 1:].tolist() == pytest.approx([steps, steps * 219, min(ratios), max(ratios)])
    assert f"branch 9, {steps * 219:,} operations a year" in " ".join(carried.notes)
    fresh = carried.replace(carry_positions=None)
    assert fresh.operations.empty and np.abs(on_both_flows(fresh, ["vm:9"])["vm:9"] - voltages).max() > 2e-3


def test_the_manuals_new_control_needs_only_its_entry(monkeypatch):
    page = (Path(__file__).parents[2] / "docs/architecture.md").read_text(encoding="utf-8")
    exec(textwrap.dedent(page.split("## Adding a control")[1].split("```")[1].removeprefix("python")), code := {})
    monkeypatch.setitem(OWN_CONTROLS, "trip", code["read_trips"])
    monkeypatch.setattr("pfdf.study.study.TOP_KEYS", (*TOP_KEYS, "trip"))
    set_point = {"generators": 2, "process": rows_of(1.04, 1.06)}
    found = on_both_flows(study(voltage_set_point=set_point, trip={"generators": 2, "vmax_pu": 1.05}), ["pg:1", "pg:2"])
    case = case14()
    case["gen"][1, [1, 5]] = 0, 1.06
    assert found["pg:2"] == pytest.approx([40, 0]) and found["pg:1"][1] == pytest.approx(solved(case)["gen"][0, 1])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"voltage_set_point": {"generators": 1, "process": rows_of(110, 112)}}, "runs from 110 to 112"),
        ({"voltage_set_point": {"generators": 9, "process": rows_of(1, 1.02)}}, "generator 9 is not in"),
        (
            {
                "voltage_set_point": {"generators": 2, "process": rows_of(1, 1.02)},
                "remote_control": {"generators": 2, "controlled_bus": 4, "vm_pu": 1.02},
            },
            "already set by a remote control",
        ),
        ({"carry_positions": True, "tap_changer": TAP}, "needs a series"),
        (
            {"carry_positions": True, "load": {"buses": "all", "process": rows_of(1, 0.9)}},
            "a control that moves in steps",
        ),
    ],
)
def test_faults_are_named(keys, cause):
    message = refusal(**keys)
    assert cause in message and "problems" not in message
