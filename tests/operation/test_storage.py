"""Stores, against closed forms and a plain loop over the hours."""

import pickle

import numpy as np
import pytest
from remedied import case, remedied, triangle

import pfdf
from pfdf.operation.store_replay import StoreReplay

STORE = {"bus": 2, "power_mw": 20, "energy_mwh": 50, "efficiency": 0.8}
PEAK = [70, 120, 120, 120, 120, 90, 90, 130, 70, 70, 70, 70]


def feeder(load_mw=PEAK, flow="dc", store=None, **keys):
    """A line of 100 MW feeds a load, with a store beside it."""
    grid = case([0, 100], [(1, 100, 500, 10)], [(1, 2, 0.01, 100)])
    grid["bus"][:, 3] = 0
    load = load_mw and {"buses": [2], "process": {"series": np.divide(load_mw, 100), "step_h": 1}}
    return remedied(grid, **{"load": load, "remedy": {"flow": flow}, "storage": STORE | (store or {})} | keys)


def by_the_hour(load_mw, room_mw=100):
    level, lost = 50.0, 0.0
    for mw in load_mw:
        given = min(max(mw - room_mw, 0), 20, level)
        lost += max(mw - room_mw, 0) - given
        level = min(level - given + 0.8 * min(max(room_mw - mw, 0), 20), 50)
    return lost


def course_of(study):
    model, rows = study._model, len(study._model.series.values)
    signals = np.vstack([model.series.values.T, np.repeat(model.mean[model.series.width :, None], rows, axis=1)])
    return StoreReplay(model).course(model.series.row_hours, lambda at: signals[:, at])


@pytest.mark.parametrize("flow", ["dc", "ac"])
def test_every_method_replays_a_series(flow):
    # Empty after 2.5 h of the peak. Two hours at 10 MW bring back 16 MWh, which last 0.8 h at 20 MW.
    # On the AC flow the line's Mvar take a little of its rating, which the store makes up.
    study = feeder(flow=flow, store={"power_mw": 20 if flow == "dc" else 20.05})
    lost_mwh, close = 30 + 14, {"rel": 1e-9 if flow == "dc" else 5e-3}
    assert lost_mwh == by_the_hour(PEAK)
    found = pfdf.reliability(study)
    assert (found.eens_mwh, found.lole_h, found.lolf) == pytest.approx((lost_mwh, 2.5, 2), **close)
    assert found.eens_error_mwh == 0
    for result in (pfdf.solve(study), pfdf.simulate(study, years=12 / 8760)):
        assert 12 * result["shed:system"].mean == pytest.approx(lost_mwh, **close)
        assert 12 * result["shed:system"].frequency(above=1e-3) == pytest.approx(2)
        assert 12 * result["storage:system"].mean == pytest.approx(66 - 66 / 0.8, **close)
    spells = pfdf.events(study).query("output == 'shed:system'")
    assert [*spells.start, *spells.duration_h] == pytest.approx([3.5, 7, 1.5, 1], **close)
    assert pfdf.reliability(study.replace(remedy={"flow": flow, "actions": ["shed"]})).eens_mwh > 109.9


def test_a_long_series_agrees_with_a_loop_and_conserves_energy():
    load_mw = (88 + 25 * np.sin(np.arange(600) / 4) + np.random.default_rng(0).normal(0, 8, 600)).tolist()
    study = feeder(load_mw)
    assert pfdf.reliability(study).eens_mwh == pytest.approx(by_the_hour(load_mw))
    course = course_of(study)
    (power_mw,), (level_mwh,) = course.power_mw, course.level_mwh
    gained_mwh = -course.hours * np.where(power_mw > 0, power_mw, 0.8 * power_mw)
    assert level_mwh == pytest.approx(50 + gained_mwh.cumsum(), abs=1e-6)
    assert (level_mwh.min(), level_mwh.max()) == (0, 50)
    assert course.hours.sum() == pytest.approx(600)


def test_two_stores_do_not_charge_each_other():
    grid = case([0, 50, 50], [(1, 100, 500, 10)], [(1, 2, 0.01, 100), (2, 3, 0.01, 500)])
    load = {"buses": "all", "process": {"series": [1.1, 1.0, 1.0, 1.4, 1.4, 1.4, 0.5], "step_h": 1}}
    study = remedied(grid, load=load, remedy={"flow": "dc"}, storage=[STORE, STORE | {"bus": 3}])
    course = course_of(study)
    assert not course.power_mw[:, np.isin(course.state, [1, 2])].any()
    assert pfdf.reliability(study).eens_mwh == pytest.approx(130 - 100)


@pytest.mark.parametrize("down", [0, 5])
def test_a_store_that_rests_empty_takes_what_would_be_curtailed(down):
    """It gives that back when the line has room, and no wind is curtailed for it."""
    grid = case([300, 0], [(1, 300, 500, 10)], [(1, 2, 0.01, 100)])
    wind = {"bus": 2, "p_mw": 1, "process": {"series": [110, 140, 140, 140, 140, 95, 50, 50, 50], "step_h": 1}}
    study = remedied(grid, injection=wind, remedy={"flow": "dc", "down_per_mwh": down}, storage=STORE | {"rest_mwh": 0})
    assert 9 * pfdf.solve(study)["curtailed:system"].mean == pytest.approx(170 - 50 / 0.8)
    course = course_of(study)
    assert course.power_mw[0, course.state == 5] == pytest.approx([5])
    assert course.level_mwh[0, -1] == 0


def test_it_takes_the_surplus_of_a_merit_order():
    grid = case([50, 0], [(1, 50, 500, 10)], [(1, 2, 0.01, 500)])
    wind = {"bus": 2, "p_mw": 1, "process": {"series": [60, 90, 0, 0], "step_h": 1}}
    keys = {"balance": {"mode": "merit_order"}, "remedy": {"flow": "dc"}, "storage": STORE | {"rest_mwh": 0}}
    assert 4 * pfdf.solve(remedied(grid, injection=wind, **keys))["curtailed:system"].mean == pytest.approx(20)


def test_only_a_store_with_a_price_displaces_redispatch():
    load = {"buses": "all", "process": {"series": [1.0, 0.3], "step_h": 1}}
    study = remedied(triangle(), load=load, remedy={"flow": "dc"}, storage=STORE | {"bus": 3})
    assert not course_of(study).power_mw.any()
    priced = study.replace(storage=STORE | {"bus": 3, "price_per_mwh": 2})
    # 20 MW from the store replace 40 MW at 50, and 25 MWh at 10 recharge it, of which 20 fit in the second hour.
    assert pfdf.reliability(priced).cost == pytest.approx(pfdf.reliability(study).cost - 40 * 50 + 20 * 2 + 20 * 10)


@pytest.mark.parametrize("failing", ["generator", "branch"])
def test_an_outage_is_bridged_as_the_closed_form_says(failing):
    """A repair outlasts the store's 5 hours with the chance exp(-1/2). The store is full again almost at once."""
    store = {"power_mw": 1e4, "energy_mwh": 500, "efficiency": 1}
    grid = case([0, 100], [(1, 100, 2e4, 10)], [(1, 2, 0.01, 2e4)])
    outage = {failing: {"rows": [1], "process": {"mttf_h": 190, "mttr_h": 10}}}
    study = remedied(grid, remedy={"flow": "dc"}, storage=STORE | store, **outage)
    lolp = 0.05 * np.exp(-0.5)
    found = pfdf.reliability(study, max_states=2500, threads=1)
    assert abs(found.lolp - lolp) < 3 * found.lolp_error < 0.15 * lolp
    assert abs(found.lolf - 876 * lolp) < 3 * found.lolf_error < 0.15 * found.lolf
    assert found.eens_mwh == pytest.approx(100 * found.lole_h) == found.buses.eens_mwh.sum()
    assert found.causes.eens_mwh.sum() == pytest.approx(found.eens_mwh)
    if failing == "branch":
        table = pfdf.any_violation(study, years=20).set_index("kind")
        assert abs(table.probability["shed"] - lolp) < 3 * table.probability_error["shed"] < 0.3 * lolp
    else:
        shed = pfdf.simulate(study, years=12, rng=1, outputs=["shed:system"])["shed:system"]
        assert abs(shed.probability(above=1) - lolp) < 3 * shed.probability_error(above=1) < 0.3 * lolp


@pytest.mark.parametrize(
    "method",
    [
        pfdf.solve,
        pfdf.contingencies,
        pfdf.hosting_capacity,
        lambda study: pfdf.simulate(study, "lhs"),
        lambda study: pfdf.rare_event(study, "shed:system", above=1),
    ],
)
def test_a_method_with_no_order_says_why_it_cannot(method):
    study = feeder(generator={"rows": [1], "process": {"mttf_h": 190, "mttr_h": 10}})
    with pytest.raises(pfdf.PfdfError, match="cannot follow a store's energy, because"):
        method(study)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"store": {"energy_mwh": 0}}, r"\[\[storage\]\] 1: energy_mwh must be above 0, not 0"),
        ({"store": {"efficiency": 90}}, "efficiency must be at most 1"),
        ({"store": {"rest_mwh": 60}}, "rest_mwh must be at most 50"),
        ({"store": {"bus": 7}}, "bus 7 is not in"),
        ({"storage": [STORE, STORE]}, "bus 2 has a store already"),
        ({"generator": {"rows": [1], "process": {"outage_probability": 0.1}}}, "a store needs an order in time"),
    ],
)
def test_bad_input_gets_one_error(keys, message):
    with pytest.raises(pfdf.PfdfError, match=message) as caught:
        feeder(**keys)
    assert "\n" not in str(caught.value)


def test_a_store_brings_the_default_remedy_and_pickles():
    study = feeder(remedy=None)
    assert any("its stores serve the default one" in note for note in study.notes)
    assert pickle.loads(pickle.dumps(StoreReplay(study._model))).stores.power_mw == [20]
    assert "The stores play no part" in pfdf.adequacy(study).notes[-1]


def test_histories_that_miss_every_loss_say_so():
    study = feeder([50, 60], branch={"rows": [1], "process": {"mttf_h": 1e7, "mttr_h": 2}})
    notes = " ".join(pfdf.reliability(study, max_states=2000).notes)
    assert "2,000 simulated hours" in notes
    assert "none of the 20 simulated histories, so the lost load is that with no store" in notes
    assert "max_states of about 300,000,000" in notes
