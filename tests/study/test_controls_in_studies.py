from dataclasses import replace

import numpy as np
import pytest
from pypower.api import case14
from pypower_flows import solved
from small_studies import grid, refusal, study

import pfdf
from pfdf.grid.equipment import SwitchedShunt

RANGE = {"ratio_min": 0.9, "ratio_max": 1.1, "positions": 21}
TAP = {"branches": 9, **RANGE, "vmin_pu": 1.05, "vmax_pu": 1.06}
SHUNT = {"buses": 14, "steps_mvar": [5, 10], "vmin_pu": 1.0, "vmax_pu": 1.04}
REMOTE = {"generators": 2, "controlled_bus": 4, "vm_pu": 1.02}
SCALES, SHARES = np.array([0.6, 1.0, 1.3]), np.array([2, 2, 1]) / 5
LOAD = {
    "buses": "all",
    "shared": True,
    "process": {"values": SCALES, "rates_per_h": [[0, 0.1, 0], [0.1, 0, 0.1], [0, 0.2, 0]]},
}


def stepped_by_pypower(scale):
    """Return bus 9's voltage and branch 9's Mvar, once the tap has stepped into its band."""
    case = case14()
    case["bus"][:, 2:4] *= scale
    ratios = np.union1d(np.linspace(0.9, 1.1, 21), [0.969])
    position = np.searchsorted(ratios, 0.969)
    while True:
        case["branch"][8, 8] = ratios[position]
        answer = solved(case)
        vm = answer["bus"][8, 7]
        step = int(vm > 1.06) - int(vm < 1.05)
        if not step or not 0 <= position + step < len(ratios):
            return vm, answer["branch"][8, 14]
        position += step


def test_every_method_agrees_with_enumeration():
    tapped, (vm, mvar) = study(load=LOAD, tap_changer=TAP), np.array(list(map(stepped_by_pypower, SCALES))).T
    level, outputs = (mvar[1] + mvar[2]) / 2, ["vm:9", "q:9"]
    assert mvar[0] < mvar[1] < mvar[2]
    sampled = pfdf.simulate(tapped, samples=500, outputs=outputs, rng=0)
    assert sampled["vm:9"].mean == pytest.approx(SHARES @ vm, abs=1e-4)
    assert sampled["q:9"].mean == pytest.approx(SHARES @ mvar, abs=0.1)
    assert pfdf.solve(tapped, outputs=outputs)["q:9"].mean == pytest.approx(SHARES @ mvar, abs=0.05)
    rare = pfdf.rare_event(tapped, "q:9", above=level, rng=0)
    assert rare.probability == pytest.approx(SHARES[2], rel=0.3)
    assert pfdf.simulate(study(load=LOAD), samples=200, outputs=outputs, rng=0)["q:9"].std < 0.5 * sampled["q:9"].std


def test_a_simulation_reports_hunting():
    narrow = study(load=LOAD, tap_changer={**TAP, "vmax_pu": 1.05001})
    notes = pfdf.simulate(narrow, samples=100, outputs=["vm:9"], rng=0).notes
    assert any("hunt" in note for note in notes)


def test_the_key_chooses_among_the_files_controls_and_the_tables():
    steps = 1j * np.array([0.0, 5.0])
    shunt = {"enabled": True, "vmin_pu": 0.9, "vmax_pu": 1.0, "discrete": True, "steps_mva": steps, "saved_mva": 0j}
    shunts = tuple(SwitchedShunt(label=f"s{bus}", bus=bus, controlled_bus=bus, **shunt) for bus in (2, 9))
    network = replace(grid(), _switched_shunts=shunts)

    def acting(**keys):
        controls = pfdf.Study(network, **keys)._model.controls
        return controls.names if controls else []

    assert acting() == acting(controls=False, tap_changer=TAP) == []
    assert acting(tap_changer=TAP) == ["the tap changer of branch 9"]
    assert acting(controls=["shunts"], tap_changer=TAP) == ["switched shunt s9"]
    assert acting(controls=True, switched_shunt={"buses": 10, "enabled": False}, remote_control=REMOTE) == [
        "generator 2"
    ]
    notes = " ".join(pfdf.Study(network, controls=["shunts"], tap_changer=TAP).notes)
    assert "[[tap_changer]] has no effect" in notes
    assert "outside their band: s2 (bus 3)" in notes
    with pytest.raises(pfdf.PfdfError, match=r"contradict.*bus 3.*shunt s2.*generator 3"):
        acting(switched_shunt={"buses": "all"})
    assert "has any that can act" in " ".join(study(controls=True).notes)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"controls": "tap"}, 'did you mean "taps"'),
        ({"controls": 1}, "controls must be true, false, or a list"),
        ({"tap_changer": {"branches": 9, "vm_pu": 1}}, "branch 9 has no tap changer"),
        ({"tap_changer": {"branches": "all", "vm_pu": 1}}, "has no tap changer; name the branches"),
        ({"tap_changer": {"branches": 9, **RANGE}}, "branch 9 has no voltage to hold"),
        ({"tap_changer": {**TAP, "ratio_min": 0.98}}, "must include 0.969"),
        ({"tap_changer": {**TAP, "vmin_pu": 1.07}}, "vmin_pu is above vmax_pu for branch 9"),
        ({"tap_changer": {**TAP, "vm_pu": 1}}, "give either vm_pu"),
        ({"tap_changer": {**TAP, "controlled_bus": 7}}, "as near to one end"),
        ({"tap_changer": [TAP, TAP]}, "branch 9 is already set by [[tap_changer]] 1"),
        ({"tap_changer": {**TAP, "branches": 10}}, "at bus 6: the tap changer of branch 10 holds it between"),
        ({"tap_changer": TAP, "switched_shunt": {**SHUNT, "buses": 9}}, "contradict each other at bus 9"),
        ({"switched_shunt": {"buses": 14, "steps_mvar": [5], "vm_pu": 1}}, "needs a band"),
        ({"switched_shunt": {"buses": 14, "vm_pu": 1}}, "bus 14 has no switched shunt"),
        ({"switched_shunt": {**SHUNT, "steps_mvar": [0]}}, "a step other than 0"),
        ({"remote_control": {**REMOTE, "generators": 1}}, "generator 1 is not at a PV bus"),
        ({"remote_control": {**REMOTE, "controlled_bus": 99}}, "bus 99 is not in"),
        ({"remote_control": [REMOTE, {**REMOTE, "generators": 3, "vm_pu": 1}]}, "generator 3 holds it at 1 p.u."),
    ],
)
def test_faults_are_named(keys, cause):
    message = refusal(**keys)
    assert cause in message
    assert "problems" not in message
