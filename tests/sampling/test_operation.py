"""Simulations of grids that are dispatched and controlled, against exact answers."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hard_problems import LOAD, chain, far_voltage, grid, of_sum

import pfdf

LOADS = [{"bus": 2, "p_mw": -1.0, "process": LOAD}] * 4
UNIT = {"mttf_h": 90, "mttr_h": 10}


def assert_covers(curve, exact, **level):
    probability, frequency = exact
    assert curve.probability(**level) == pytest.approx(probability, abs=3.5 * curve.probability_error(**level))
    assert curve.frequency(**level) == pytest.approx(frequency, abs=3.5 * curve.frequency_error(**level))
    assert curve.probability_error(**level) < 0.3 * probability


def test_a_merit_order_sheds_load_that_the_pilot_never_saw_shed(monkeypatch):
    monkeypatch.setattr("pfdf.sampling.batches._PILOT_STATES", (1, 1))
    network = grid([0, 0], [(1, 2, 1e-3)], [(1, 999, 14), (1, 999, 6)])
    balance = {"mode": "merit_order", "costs": {1: 10, 2: 20}}
    result = pfdf.simulate(pfdf.Study(network, injection=LOADS, balance=balance), years=0.5, rng=2)
    for output, level, needed in (("pg:2", 2.5, 16.5), ("shed:system", 0.5, 20.5), ("shed:system", 2.5, 22.5)):
        exact = of_sum([chain(**LOAD)] * 4, lambda total, needed=needed: total > needed)
        assert_covers(result[output], exact, above=level)
    assert result["curtailed:system"].mean == 0


def test_a_tap_changer_holds_the_voltage_until_its_last_step():
    taps = {"branches": [1], "ratio_min": 0.95, "ratio_max": 1.05, "positions": 5, "vmin_pu": 0.985, "vmax_pu": 1.02}
    network = grid([0, 0], [(1, 2, 1.6)])
    result = pfdf.simulate(pfdf.Study(network, injection=LOADS, tap_changer=taps), years=1, rng=1, outputs=["vm:2"])
    exact = of_sum(
        [chain(**LOAD)] * 4, lambda total: (total > 30) | (far_voltage(1 / 0.95, 1.6, total.clip(0, 30), 0) < 0.98)
    )
    assert_covers(result["vm:2"], exact, below=0.98)


def test_controls_that_hunt_are_named():
    taps = {"branches": [1], "ratio_min": 0.9, "ratio_max": 1.1, "positions": 3, "vmin_pu": 1.03, "vmax_pu": 1.04}
    study = pfdf.Study(grid([0, 0], [(1, 2, 0.01)]), injection=LOADS, tap_changer=taps)
    notes = " ".join(pfdf.simulate(study, samples=100, rng=1).notes)
    assert "hunted in states with probability 1: the tap changer of branch 1" in notes
    with pytest.warns(pfdf.PfdfWarning, match="voltage controls hunted"):
        pfdf.rare_event(study, "p:1", above=30, rng=1)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"reactive_limits": True}, "return from its reactive limit"),
        ({"balance": {"mode": "participation"}, "generator": {"rows": [2], "process": UNIT}}, "takes no share"),
        ({"balance": {"mode": "merit_order", "costs": {1: 1, 2: 2}}}, "lacked this study's dispatch"),
    ],
)
def test_a_first_checkpoint_is_refused_and_kept_where_results_were_corrected(keys, cause, tmp_path):
    study = pfdf.Study(grid([0, 0], [(1, 2, 0.1)], [(1, 99, 99)] * 2), injection=LOADS, **keys)
    path, run = tmp_path / "run.npz", {"samples": 50, "rng": 1}
    first = pfdf.simulate(study, **run, checkpoint=path)
    assert pfdf.simulate(study, **run, checkpoint=path)["p:1"].mean == first["p:1"].mean
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays["_header"]))
    del header["revision"]
    np.savez(path, **arrays | {"_header": json.dumps(header)})
    before = Path(shutil.copy(path, tmp_path / "copy")).read_bytes()
    with pytest.raises(pfdf.PfdfError, match=f"earlier pfdf.*{cause}"):
        pfdf.simulate(study, **run, checkpoint=path)
    assert path.read_bytes() == before


def test_a_step_out_of_a_collapse_enters_the_violation():
    load = {"bus": 2, "p_mw": -1.0, "process": LOAD | {"values": [2, 5, 900]}}
    result = pfdf.simulate(pfdf.Study(grid([0, 0], [(1, 2, 0.5)]), injection=load), years=0.6, rng=1, outputs=["p:1"])
    _, law, flux = chain(**LOAD)
    assert_covers(result["p:1"], (law[1], flux[:, 1].sum()), above=3)
    assert result["p:1"].frequency(above=3) > 1.1 * flux[0, 1]
