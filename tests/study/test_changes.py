"""A study that changes its network, against the same changes made by hand in PYPOWER."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import case14, ppoption, runpf

import pfdf

NETWORK = pfdf.load_study("ieee14").network
FAILS = {"mttf_h": 1000, "mttr_h": 10}


def test_every_kind_of_change_gives_the_flow_of_an_edited_case():
    case = case14()
    network = pfdf.read_network(case14())
    study = pfdf.Study(
        network,
        change_branch=[{"rows": 3, "impedance_scale": 0.5}, {"rows": "6-13", "x_pu": 0.2}],
        new_branch=[{"parallel_to": "4-7"}, {"from_bus": 1, "to_bus": 3, "r_pu": 0.02, "x_pu": 0.1, "b_pu": 0.03}],
        new_generator=[{"bus": 14, "pmax_mw": 30, "pg_mw": 12, "vm_pu": 1.03}, {"bus": 10, "pmax_mw": 9, "pg_mw": 5}],
        new_shunt={"bus": 5, "q_mvar": 15},
    )
    branch, gen = case["branch"], case["gen"]
    branch[2, 2:4] *= 0.5
    branch[12, 3] = 0.2
    line, unit = branch[0].copy(), gen[1].copy()
    line[:5], unit[[0, 1, 5]] = (1, 3, 0.02, 0.1, 0.03), (14, 12, 1.03)
    case["branch"], case["gen"] = np.vstack([branch, branch[7], line]), np.vstack([gen, unit])
    case["gencost"] = case["gencost"][[0] * 6]
    case["bus"][13, 1] = 2
    case["bus"][9, 2] -= 5
    case["bus"][4, 5] += 15
    solved, _ = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    found = pfdf.snapshot(study).outputs
    assert [found[f"vm:{bus}"] for bus in range(1, 15)] == pytest.approx(solved["bus"][:, 7], abs=1e-6)
    labels = [*range(1, 21), "new.1", "new.2"]
    assert [found[f"p:{label}"] for label in labels] == pytest.approx(solved["branch"][:, 13], abs=1e-3)


def test_outputs_keep_their_names_beside_a_parallel_circuit():
    before = pfdf.solve(pfdf.Study(NETWORK))
    after = pfdf.solve(pfdf.Study(NETWORK, new_branch={"parallel_to": 1, "name": "second"}))
    assert set(before) < set(after)
    assert after["p:1-2"].name == "p:1"
    assert after["p:second"].mean == pytest.approx(after["p:1"].mean)


def test_a_new_branch_fails_by_its_own_process_or_by_that_of_all():
    new = [{"parallel_to": 1, "process": {"mttf_h": 90, "mttr_h": 10}}, {"parallel_to": 2}]
    study = pfdf.Study(NETWORK, new_branch=new, branch={"rows": "all", "process": FAILS})
    out = {one.name: 1 - one.mean[0] for one in study._model.inputs}
    assert (out["branch new.1"], out["branch new.2"]) == pytest.approx((0.1, 10 / 1010))
    assert (
        "Branch new.2 never fails, since it has no process."
        in study.replace(branch={"rows": 1, "process": FAILS}).notes
    )


def test_a_new_branch_joins_a_network_that_names_its_switches():
    network = replace(NETWORK, _switchgear=np.zeros((2, len(NETWORK.branches)), dtype=np.intp))
    study = pfdf.Study(network, new_branch={"parallel_to": 1}, remedy={"switching_h": 1})
    assert study.network._switchgear.shape == (2, len(NETWORK.branches) + 1)


def test_a_limit_that_overrules_a_new_rating_is_noted():
    study = pfdf.Study(NETWORK, change_branch={"rows": 1, "rating_mva": 300}, limit={"branches": 1, "rating_mva": 90})
    assert any("at 300 MVA, and a [[limit]] makes that 90" in note for note in study.notes)


def test_a_changed_network_is_saved_and_opened(tmp_path):
    study = pfdf.Study(NETWORK, new_branch={"parallel_to": 1}, new_generator={"bus": 4, "pmax_mw": 5})
    pfdf.save_result(result := pfdf.solve(study), tmp_path / "new.pfdf")
    assert pfdf.load_result(tmp_path / "new.pfdf")["p:new.1"].mean == result["p:new.1"].mean


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"new_branch": {"from_bus": 1, "to_bus": 99, "x_pu": 0.1, "process": FAILS}}, "1: bus 99 is not in"),
        ({"new_branch": {"from_bus": 1, "to_bus": 1, "x_pu": 0.1}}, "both ends are at bus 1"),
        ({"new_branch": {"from_bus": 1, "to_bus": 3}}, '"x_pu" is missing'),
        ({"new_branch": {"parallel_to": 77}}, "no branch 77"),
        ({"change_branch": {"rows": 1, "r_pu": 0, "x_pu": 0}}, "would have no impedance"),
        ({"new_generator": {"bus": 4, "pmax_mw": 5, "pg_mw": 6}}, "pg_mw must be at most 5"),
        ({"new_shunt": {"bus": 4}}, '"q_mvar" is missing'),
    ],
)
def test_a_bad_change_gets_one_error(keys, cause):
    with pytest.raises(pfdf.PfdfError, match=cause) as raised:
        pfdf.Study(NETWORK, **keys)
    assert str(raised.value).count("[[") == 1
