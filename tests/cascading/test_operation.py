import numpy as np
import pandas as pd
import pytest
from cascade_grids import TIME_CONSTANT_H, every_load, feeder, grid, run, series

import pfdf

HOURS = pd.date_range("2025-01-01", periods=8760, freq="h")
FAILS = {"mttf_h": 30, "mttr_h": 10}


def flow_by_hour(result):
    return result.trace.drop_duplicates("time_h").set_index("time_h")["flow_mw"].loc[np.arange(8760.0)].to_numpy()


def test_a_merit_order_loads_the_cheap_unit_first_and_sheds_the_rest():
    load_mw = np.random.default_rng(1).uniform(20, 330, 8760)
    network = grid([0, 100], [(1, 0, 0, 200), (2, 0, 30, 100)], [(1, 2, 999)])
    balance = {"mode": "merit_order", "costs": {1: 10, 2: 50}}
    result = run(pfdf.Study(network, load=every_load(series(load_mw / 100)), balance=balance))
    dear_mw = np.where(load_mw > 200, np.clip(load_mw - 200, 30, 100), 0)
    np.testing.assert_allclose(flow_by_hour(result), np.minimum(load_mw - dear_mw, 200), atol=1e-6)
    assert (result.shortage_mwh, result.cascade_mwh) == pytest.approx((np.maximum(load_mw - 300, 0).sum(), 0))


def test_a_merit_order_follows_the_load_level():
    network = grid([0, 100], [(1, 0, 0, 200), (2, 0, 0, 100)], [(1, 2, 999)])
    study = pfdf.Study(network, balance={"mode": "merit_order", "costs": {1: 50, 2: 10}})
    assert [run(study, load_level=level).trace["flow_mw"][0] for level in (0.7, 1.6)] == pytest.approx([0, 60])


@pytest.mark.parametrize(("load_mw", "from_bus_3_mw", "shed_mw"), [(140, 40, 0), (210, 80, 30)])
def test_an_island_starts_its_own_units_by_cost(load_mw, from_bus_3_mw, shed_mw):
    """The cheap unit's line trips. Of those that are left, the one at the load is the cheaper."""
    units = [(1, 0, 0, 500), (2, 0, 10, 100), (3, 0, 20, 80)]
    study = pfdf.Study(
        grid([0, load_mw, 0], units, [(1, 2, 100), (3, 2, 999)]),
        balance={"mode": "merit_order", "costs": {1: 10, 2: 20, 3: 30}},
    )
    result, final = run(study, trace=2), (load_mw / 100) ** 2
    trip_h = TIME_CONSTANT_H * np.log(final / (final - 1))
    flow_mw = result.trace.set_index("time_h")["flow_mw"]
    assert result.events["time_h"][0] == pytest.approx(trip_h)
    assert flow_mw[flow_mw.index < trip_h - 1e-9].tolist() == pytest.approx([0])
    np.testing.assert_allclose(flow_mw[trip_h + 1e-6 : trip_h + 9.99], from_bus_3_mw)
    assert flow_mw[result.events["time_h"][1]] == pytest.approx(0)
    assert result.cascades["energy_mwh"][0] == pytest.approx(10 * shed_mw)


def test_a_merit_order_curtails_infeed_before_a_must_run_unit():
    study = pfdf.Study(
        grid([0, 100], [(1, 0, 60, 200)], [(1, 2, 999)]),
        injection={"bus": 2, "p_mw": 90},
        balance={"mode": "merit_order", "costs": {1: 10}, "must_run": "all"},
    )
    assert run(study).trace["flow_mw"][0] == pytest.approx(60)


@pytest.mark.parametrize("balance", [{}, {"mode": "merit_order", "costs": {1: 10}}])
def test_a_units_profile_holds_beyond_the_files_range(balance):
    plant_mw, load_mw = np.random.default_rng(2).uniform([[-40], [100]], [[90], [150]], (2, 8760))
    profiles = {("gen", "p_mw"): {2: plant_mw}, ("load", "p_mw"): {2: load_mw}}
    network = grid([0, 100], [(1, 0, 0, 500), (2, 10, 5, 20)], [(1, 2, 999)])
    study = pfdf.Study(network, profiles={k: pd.DataFrame(v, HOURS) for k, v in profiles.items()}, balance=balance)
    np.testing.assert_allclose(flow_by_hour(run(study)), load_mw - plant_mw, atol=1e-6)


def test_a_scheduled_plant_fails_only_if_outages_are_on():
    share = np.tile([0.2, 0.9], 4380)
    network = grid([0, 100], [(1, 0, 0, 10), (2, 100, 0, 100)], [(1, 2, 999)])
    study = pfdf.Study(network, generator={"rows": [2], "schedule": series(share), "process": FAILS})
    up_mwh = 4380 * 70
    assert run(study).shortage_mwh == pytest.approx(up_mwh)
    failing = run(study, 3, outages="units")
    assert failing.shortage_mwh == pytest.approx(0.75 * up_mwh + 0.25 * 8760 * 90, rel=0.03)


def test_a_failed_units_share_goes_to_the_others():
    network = grid([0, 0, 0, 90], [(1, 0, 0, 500), (2, 30, 0, 99), (3, 60, 0, 99)], [(k, 4, 999) for k in (1, 2, 3)])
    balance = {"mode": "participation", "shares": {2: 1, 3: 1}}
    study = pfdf.Study(network, generator={"rows": [2], "process": {"mttf_h": 1, "mttr_h": 1e6}}, balance=balance)
    assert run(study, outages="units", load_level=1.05, trace=3).trace["flow_mw"].median() == pytest.approx(64.5)


def test_planned_outages_happen_whatever_the_switches():
    planned = [
        {"branches": [1], "start": "2025-02-01", "end": "2025-02-03"},
        {"generators": [1], "start": "2025-05-01", "end": "2025-05-01T05:00"},
    ]
    result = run(feeder(50, planned_outage=planned))
    assert (result.outage_mwh, result.shortage_mwh) == pytest.approx((48 * 50, 5 * 50))
    assert result.loss_hours["hour"].tolist() == [*range(31 * 24, 33 * 24), *range(120 * 24, 120 * 24 + 5)]


def test_a_group_fails_as_one():
    network = grid([0, 50], [(1, 0, 0, 500)], [(1, 2, 100), (1, 2, 100)])
    study = pfdf.Study(network, branch={"rows": "all", "group": "tower", "process": FAILS})
    result = run(study, outages="branches")
    np.testing.assert_allclose(result.branches["outage_unavailability"], result.outage_mwh / 50 / 8760)
    assert result.outage_mwh == pytest.approx(0.25 * 50 * 8760, rel=0.2)
    assert run(study).outage_mwh == 0


def test_units_and_branches_that_fail_together_do_so_under_either_switch():
    network = grid([0, 50], [(1, 0, 0, 500), (2, 0, 0, 50)], [(1, 2, 100)])
    both = {"process": "station", "shared": True}
    study = pfdf.Study(
        network, process={"station": FAILS}, branch={"rows": [1], **both}, generator={"rows": [2], **both}
    )
    assert run(study, outages="branches").eens_mwh == run(study, outages="all").eens_mwh > 0


def test_what_a_cascade_ignores_is_in_its_notes():
    limit = {"branches": "all", "rating_process": series([1, 2])}
    balance = {"mode": "merit_order", "costs": {1: 10}, "loss_percent": 2}
    text = str(run(feeder(50, limit=limit, rating_basis="current", balance=balance)))
    assert all(words in text for words in ("ratings by season", "ratings by current", "allowance for losses"))
    assert "ignores" not in str(run(feeder(50)))
