"""One hour of a study, held to PYPOWER, to the replay, and to its own case as other programs read it."""

import numpy as np
import pandas as pd
import pytest
from pypower.api import case14
from pypower_flows import solved
from replays import two_zones
from small_studies import UNIT, study

import pfdf
from pfdf.cli import main

DAY = pd.Series([0.7, 1.1, 1.0, 1.0, 4.5], pd.date_range("2025-03-01", periods=5, freq="h", tz="Europe/Berlin"))
LOAD = {"buses": "all", "process": {"series": DAY.mask(DAY.index.hour == 2)}}
TAP = {"branches": [9], "ratio_min": 0.9, "ratio_max": 1.1, "positions": 17, "vmin_pu": 1.01, "vmax_pu": 1.03}


def written(hour, folder):
    """Return the tables of the file, read as plain text."""
    pfdf.export_result(hour, folder / "1 hour.m")
    text, case = (folder / "1 hour.m").read_text("utf-8"), {"version": "2", "baseMVA": hour.network.base_mva}
    assert text.startswith("function mpc = case_1_hour\n")
    for name in ("bus", "gen", "branch"):
        rows = text.partition(f"mpc.{name} = [\n")[2].partition("];")[0].splitlines()
        case[name] = np.array([row.partition(";")[0].split() for row in rows], dtype=float)
    return case


def test_an_hour_with_outages_is_pypowers():
    made = study(load=LOAD, generator={"rows": [2], "process": UNIT}, limit={"output": "p:2", "above": 100})
    hour = pfdf.snapshot(made, "2025-03-01 01:30+01:00", outages=["branch 3", "generator 2"])
    case = case14()
    case["bus"][:, 2:4] *= 1.1
    case["branch"][2, 10] = case["gen"][1, 1] = 0
    flow = solved(case)
    assert hour.when == "2025-03-01 00:00 UTC (row 2)"
    np.testing.assert_allclose(hour.flow.vm_pu, flow["bus"][:, 7], atol=1e-7)
    assert hour.violations.set_index("output").value["p:2"] == pytest.approx(flow["branch"][1, 13])
    assert hour.outputs["losses:system"] == pytest.approx(flow["branch"][:, [13, 15]].sum())


@pytest.mark.parametrize(
    ("keys", "outages"),
    [
        ({}, ["branch 17", "branch 20"]),
        ({"reactive_limits": True, "balance": {"mode": "participation"}}, ["generator 3", "branch 4"]),
        ({"tap_changer": TAP, "injection": {"bus": 9, "p_mw": 20, "process": UNIT}}, []),
        ({"balance": {"mode": "merit_order"}}, ["branch 14"]),
    ],
)
def test_the_case_has_the_same_solution_from_a_flat_start(keys, outages, tmp_path):
    hour = pfdf.snapshot(study(load=LOAD, **keys), row=2, outages=outages)
    case, live = written(hour, tmp_path), hour.flow.energised
    case["bus"][case["bus"][:, 1] == 1, 7] = 1
    flow = solved(case)
    np.testing.assert_allclose(flow["bus"][live, 7], hour.flow.vm_pu[live], atol=1e-6)
    np.testing.assert_allclose(flow["branch"][:, 13], hour.flow.p_from_mw, atol=1e-4)
    assert (case["branch"][8, 8] != 0.969) == ("tap_changer" in keys)
    assert (case["bus"][1, 1] == 1) == ("reactive_limits" in keys)
    assert pfdf.read_network(tmp_path / "1 hour.m").buses.pd_mw == pytest.approx(hour.network.buses.pd_mw)


def test_a_pandapower_net_with_iron_losses_and_loads_that_follow_their_voltage(tmp_path):
    net = pytest.importorskip("pandapower.networks").create_cigre_network_mv()
    net.trafo["pfe_kw"], net.trafo["i0_percent"], net.load["const_z_p_percent"] = 30.0, 0.2, 50.0
    hour = pfdf.snapshot(pfdf.Study(pfdf.read_network(net)))
    flow = solved(written(hour, tmp_path))
    np.testing.assert_allclose(flow["bus"][:, 7], hour.flow.vm_pu, atol=1e-7)
    assert flow["gen"][0, 1] == pytest.approx(hour.flow.pg_mw[0], rel=1e-6) and flow["bus"][0, 0] == 1


def test_an_hour_with_no_solution_is_written_too(tmp_path):
    hour = pfdf.snapshot(study(load=LOAD), 4, outages="branch 1")
    assert not hour.solved and hour.outputs.isna().all() and hour.violations.empty
    case = written(hour, tmp_path)
    np.testing.assert_allclose(case["bus"][:, 2:4], 4.5 * case14()["bus"][:, 2:4])
    assert case["branch"][:2, 10].tolist() == [0, 1]


def test_a_spell_of_one_row_has_that_rows_value():
    made = two_zones(100)
    spell = pfdf.events(made).query("duration_h == 1").iloc[0]
    assert pfdf.snapshot(made, spell.start).outputs[spell.output] == pytest.approx(spell.peak)


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({}, r"either a time or a row; the series run from 2025-02-28 23:00 UTC \(row 1\)"),
        ({"at": "2025-03-01 01:10"}, "in a gap"),
        ({"at": "2026-01-01"}, "no value at 2026-01-01; the series run"),
        ({"at": "noon-ish"}, "is no time"),
        ({"row": 5}, "no row 5"),
        ({"row": 1, "outages": ["branch 99"]}, "99"),
    ],
)
def test_refusals(asked, cause):
    with pytest.raises(pfdf.PfdfError, match=cause):
        pfdf.snapshot(study(load=LOAD), **asked)


def test_the_command(tmp_path, capsys):
    assert (
        main(
            ["snapshot", "rts79", "--outages", "branch 6", "branch 7", "branch 2", "--matpower", str(tmp_path / "h.m")]
        )
        == 0
    )
    assert "cut off" in capsys.readouterr().out
    assert pfdf.read_network(tmp_path / "h.m").buses.kind[2] == 4
