"""Failed sharing units, schedules, planned outages, groups, held voltages, and the note on ranges."""

import datetime
import re

import numpy as np
import pytest
from operated_studies import UNIT, every_state, hourly, star
from pypower.api import case14
from pypower_flows import solved
from small_studies import TURBINE, model, refusal, study

import pfdf

UNITS = [(20, 0, 200), (40, 10, 60), (40, 10, 45)]
LOAD = {"buses": "all", "process": {"series": hourly([0.7, 1.0, 1.3])}}
FAILING = {"rows": [2, 3], "process": UNIT}


def test_a_failed_unit_takes_no_share_and_the_others_shares_grow():
    balance = {"mode": "participation", "shares": {2: 1, 3: 3}}
    made = pfdf.Study(star(UNITS), load=LOAD, generator=FAILING, balance=balance)
    assert not made._model.is_linear
    for _, state in every_state(made, ["pg"]).iterrows():
        up, load = state[["generator 2", "generator 3"]].to_numpy(), 70 + 30 * state["row"]
        short, shares = load - 100 + 72 - 40 * up.sum(), up * [1, 3]
        expected = 40 * up + short * shares / (shares.sum() or 1)
        assert state[["pg:2", "pg:3"]].to_numpy() == pytest.approx(expected)
        assert state["pg:1"] == pytest.approx(load - expected.sum(), abs=1e-5)


def test_a_failed_unit_takes_its_gain_out_of_frequency_control():
    gains = {"generator_mw_per_hz": {1: 20, 2: 30, 3: 50}, "load_mw_per_hz": 10, "dead_band_hz": 0.9}
    balance = {"mode": "frequency", **gains, "secondary_above_hz": 1.0, "shares": {2: 1, 3: 1}}
    table = every_state(pfdf.Study(star(UNITS), load=LOAD, generator=FAILING, balance=balance))
    regimes = set()
    for _, state in table.iterrows():
        up = state[["generator 2", "generator 3"]].to_numpy()
        surplus, gain = 40 * up.sum() - 72 + 30 - 30 * state["row"], 30 + up @ [30, 50]
        regimes.add(regime := 0 if abs(surplus) <= 9 else 1 if abs(surplus) <= gain else 2)
        shares = [0 * up, up * [30, 50] / gain, up / (up.sum() or 1)][regime]
        assert state[["pg:2", "pg:3"]].to_numpy() == pytest.approx(40 * up - surplus * shares)
        assert state["df:system"] == pytest.approx(surplus / (gain if regime else 10))
        load = 70 + 30 * state["row"] + surplus * [1, 10 / gain, 0][regime]
        assert state[["pg:1", "pg:2", "pg:3"]].sum() == pytest.approx(load, abs=1e-5)
    assert regimes == {0, 1, 2}


def test_units_that_share_and_never_stop_keep_the_model_linear():
    normal = {"rows": [2], "process": {"distribution": "normal", "std": 0.1}}
    assert model(generator=normal, balance={"mode": "participation"}).is_linear
    assert model(generator=FAILING, balance={"mode": "participation", "shares": {1: 1}}).is_linear


def test_participation_within_limits_passes_on_what_a_unit_cannot_take():
    balance = {"mode": "participation", "shares": {2: 1, 3: 1}, "within_limits": True}
    load = {"buses": "all", "process": {"series": hourly([0.3, 0.94, 1.2, 1.56])}}
    table = every_state(pfdf.Study(star(UNITS), load=load, balance=balance), ["pg"])
    expected = [[10, 10, 10], [20, 37, 37], [20, 55, 45], [51, 60, 45]]
    np.testing.assert_allclose(table[["pg:1", "pg:2", "pg:3"]], expected, atol=1e-5)
    failed = every_state(pfdf.Study(star(UNITS), generator=FAILING, balance=balance), ["pg"])
    np.testing.assert_allclose(failed[["pg:2", "pg:3"]], [[0, 0], [0, 45], [60, 0], [36, 36]], atol=1e-9)


def test_a_note_names_the_units_that_are_often_outside_their_range():
    shared = pfdf.Study(star(UNITS), load=LOAD, balance={"mode": "participation", "shares": {3: 1}})
    assert re.search(r"3 for 3[34]% of the time \(up to 70 MW, Pmax 45\)", shared.notes[-1])
    assert re.search(r"1 at the slack bus for 3[34]% .*down to -10 MW, Pmin 0", shared.replace(balance=None).notes[-1])
    assert not shared.replace(balance={"mode": "participation"}).notes


SUN = [0, 0.5, 1, 0.5]


@pytest.mark.parametrize(
    "keys",
    [
        {"generator": {"rows": 2, "process": UNIT, "schedule": {"series": hourly(SUN)}}},
        {"generator": {"rows": 2, "process": UNIT}, "profiles": {("gen", "p_mw"): 40 * hourly({2: SUN})}},
    ],
)
def test_a_schedule_a_failure_and_a_planned_outage_multiply(keys):
    planned = {"generators": 2, "start": "2025-01-01T03:00", "end": datetime.date(2025, 1, 2)}
    made = pfdf.Study(star(UNITS), planned_outage=planned, **keys)
    table = every_state(made, ["pg:2"])
    assert table["pg:2"].to_numpy() == pytest.approx(40 * np.array([0, 0.5, 1, 0])[table["row"]] * table["generator 2"])
    # A schedule of zero is no outage: the unit still holds its voltage.
    signals = np.vstack([made._model.series.values.T, np.ones(4)])
    assert made._model.unit_available(signals)[1].tolist() == [True, True, True, False]
    for result in (pfdf.solve(made, outputs=["pg:2"]), pfdf.simulate(made, years=1, rng=0, outputs=["pg:2"])):
        assert result["pg:2"].probability(above=30) == pytest.approx(0.9 / 4, rel=0.08)
        assert result["pg:2"].frequency(above=30) == pytest.approx(0.9 / 4 * (1 + 1 / 90), rel=0.08)


def test_planned_outages_without_a_series_run_through_their_year():
    windows = [
        {"branches": ["1-2", 7], "start": "2024-02-28", "end": "2024-03-01"},
        {"branches": 7, "generators": [2], "start": "2024-12-31T12:00:00", "end": "2025-01-01"},
    ]
    made = model(planned_outage=windows)
    signals = made.series.values.T
    assert signals.shape[1] == 8784
    assert (~made.branch_in_service(signals)).sum(axis=1)[[0, 1, 6]].tolist() == [48, 0, 60]
    assert (~made.unit_available(signals)).sum(axis=1).tolist() == [0, 12, 0, 0, 0]
    assert not made.is_linear


def test_a_window_with_an_offset_is_matched_in_utc_and_one_outside_the_series_is_noted():
    load = {"buses": 3, "process": {"series": hourly([1, 1, 1, 1]).tz_localize("Europe/Berlin")}}
    windows = [
        {"branches": 1, "start": "2025-01-01T01:00+01:00", "end": "2025-01-01T02:00+01:00"},
        {"branches": 2, "start": "2026-01-01", "end": "2026-01-02"},
    ]
    made = model(load=load, planned_outage=windows)
    assert made.branch_in_service(made.series.values.T)[0].tolist() == [True, False, True, True]
    assert any("[[planned_outage]] 2 has no effect" in note for note in made.notes)


def test_a_group_fails_together_on_top_of_its_members_own_failures():
    tower = {"rows": [3, 4], "group": "tower", "process": {"mttf_h": 999, "mttr_h": 1}}
    made = study(branch=[tower, {"rows": [4], "process": UNIT}, {"rows": [6, 7], "group": "trench"}])
    table = every_state(made, ["s:3", "s:4"])
    assert table["probability"] @ (table["s:3"] == 0) == pytest.approx(0.001)
    assert table["probability"] @ (table["s:4"] == 0) == pytest.approx(1 - 0.999 * 0.9)
    assert [(one.name, one.branches.tolist()) for one in made._model.groups] == [("tower", [2, 3]), ("trench", [5, 6])]
    assert not made._model.is_linear


def test_a_shared_chain_takes_out_a_branch_and_a_unit():
    entry = {"rows": [2], "process": "busbar", "shared": True}
    made = model(branch=entry, generator=entry, process={"busbar": UNIT})
    assert made.outage_signals.tolist() == made.unit_signals.tolist() == [0]
    assert [(one.name, *one.branches, *one.units) for one in made.groups] == [("busbar", 1, 1)]
    assert not made.is_linear


@pytest.mark.parametrize("qmax_mvar", [100, 2])
@pytest.mark.parametrize("kind", ["farm", "injection"])
def test_a_farm_or_an_injection_holds_its_voltage_within_its_limits(kind, qmax_mvar):
    case, wind = case14(), {"values": [1, 20], "probabilities": [0.5, 0.5]}
    case["gen"][:, 3:5] = 999, -999
    entry = {"wind": wind, "turbines": {"t": 10}} if kind == "farm" else {"p_mw": 1, "process": wind}
    keys = {kind: {"bus": 14, "vm_pu": 1.08, "qmin_mvar": -5, "qmax_mvar": qmax_mvar, **entry}}
    made = pfdf.Study(pfdf.read_network(case), reactive_limits=True, turbine={"t": TURBINE}, **keys)
    assert made.network.generators.label[-1] == f"{kind}.1"
    case["bus"][13, 2:4] -= 20, 2
    assert every_state(made)["vm:14"][1] == pytest.approx(1.08 if qmax_mvar > 2 else solved(case)["bus"][13, 7])


DATES = {"start": "2025-01-01", "end": "2025-01-02"}
UNDATED = {"series": [1, 2], "step_h": 1}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"generator": {"rows": 2, "schedule": UNIT}}, "schedule must be a series"),
        ({"planned_outage": DATES | {"branches": 1, "end": np.datetime64("2200", "ns")}}, "at most 50 years"),
        ({"planned_outage": DATES}, "give generators or branches"),
        ({"planned_outage": DATES | {"branches": 99}}, "no branch 99"),
        ({"planned_outage": DATES | {"branches": 1, "end": "2025-01-01"}}, "must come after start"),
        ({"planned_outage": DATES | {"branches": 1, "end": "1.3.2025"}}, "end must be a date"),
        ({"planned_outage": DATES | {"branches": 1}, "load": LOAD | {"process": UNDATED}}, "branch 1 needs dates"),
        ({"branch": [{"rows": 1, "group": "a"}, {"rows": 2, "group": "a"}]}, "a name that no other has"),
        (
            {"generator": [{"rows": 2, "process": UNIT, "schedule": UNDATED}, FAILING | {"group": "plant"}]},
            "generator 2 can have only two of",
        ),
        ({"injection": {"bus": 2, "vm_pu": 1.0}}, "generator 2 holds bus 2 at 1.045"),
        ({"injection": {"bus": 4, "vm_pu": 1.0, "qmax_mvar": 5}}, "needs reactive_limits = true"),
        ({"injection": {"bus": 4, "vm_pu": 1.0, "q_mvar": 5}}, "cannot go with vm_pu"),
        ({"balance": {"within_limits": True}}, 'within_limits needs mode = "participation"'),
    ],
)
def test_refusals(keys, cause):
    assert cause in refusal(**keys)
