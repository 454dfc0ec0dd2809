"""Composite reliability, against enumeration, a long simulation and the published RTS-79."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure
from remedied import case, least_cost, remedied, triangle

import pfdf
from pfdf.cli import main
from pfdf.planning.reliability import estimate, rounds

LEVELS = [0.5, 0.8, 1.0, 0.7]
UNIT = {"mttf_h": 400, "mttr_h": 20}
LINE = {"mttf_h": 500, "mttr_h": 10}


def ring(flow="dc", **keys):
    """Three units, a ring of three buses, and a fourth bus on a spur."""
    units = [(1, 100, 120, 10), (2, 50, 80, 30), (2, 0, 40, 60)]
    grid = case([10, 0, 120, 30], units, [(1, 2, 0.1, 200), (1, 3, 0.1, 90), (2, 3, 0.1, 100), (3, 4, 0.05, 50)], r=0.1)
    usual = {
        "load": {"buses": "all", "process": {"series": LEVELS, "step_h": 6}},
        "generator": {"rows": "all", "process": UNIT},
        "branch": {"rows": "all", "process": LINE},
        "balance": {"mode": "merit_order"},
        "remedy": {"flow": flow},
    }
    return remedied(grid, **usual | keys)


@pytest.fixture(scope="module")
def by_hand():
    """Return the probability, the MW and the entries per hour of lost load, from SciPy's least shedding."""
    network, parts, shed = ring().network, [UNIT] * 3 + [LINE] * 4, {}
    for row, *up in itertools.product(range(4), *[(0, 1)] * 7):
        capacity, load, none = network.generators.pmax_mw * up[:3], LEVELS[row] * network.buses.pd_mw, np.zeros(3)
        shed[row, *up] = least_cost(network, load, none, capacity, np.array(up[3:]), none, none, 1)[1]
    totals = np.zeros(3)
    for (row, *up), mw in shed.items():
        stays = [one["mttf_h" if works else "mttr_h"] for one, works in zip(parts, up, strict=True)]
        chance = np.prod([hours / sum(one.values()) for one, hours in zip(parts, stays, strict=True)]) / 4
        ways = {(row, *up[:k], 1 - up[k], *up[k + 1 :]): 1 / stays[k] for k in range(7)} | {((row + 1) % 4, *up): 1 / 6}
        if mw > 1e-6:
            totals += chance * np.array([1, mw, sum(rate for state, rate in ways.items() if shed[state] <= 1e-6)])
    return totals


def test_a_small_study_is_exact(by_hand):
    found = pfdf.reliability(ring())
    assert (found.lolp, found.eens_mwh / 24, found.lolf / 24) == pytest.approx(by_hand)
    assert (found.period_h, found.eens_error_mwh, found.seed) == (24, 0, None)
    assert found.duration_h == pytest.approx(by_hand[0] / by_hand[2])
    assert found.buses.eens_mwh.sum() == pytest.approx(found.eens_mwh) == found.causes.eens_mwh.sum()
    causes = found.causes.set_index("cause").eens_mwh
    assert causes["generation"] == pytest.approx(pfdf.adequacy(ring()).eens_mwh)
    assert causes["network"] > 0 and causes["collapse"] == 0


def test_sampling_agrees_with_enumeration_within_its_errors(by_hand, monkeypatch):
    exact = pfdf.reliability(ring())
    monkeypatch.setattr(estimate, "_FEW_STATES", 0)
    found = pfdf.reliability(ring(), threads=1)
    values = np.array([found.lolp, found.eens_mwh / 24, found.lolf / 24])
    errors = np.array([found.lolp_error, found.eens_error_mwh / 24, found.lolf_error / 24])
    assert (np.abs(values - by_hand) < 3.5 * errors).all() and (errors < [0.015, 0.01, 0.03] * values).all()
    assert abs(found.cost - exact.cost) < 3.5 * found.cost_error
    for table, key, pairs in (
        ("buses", "bus", {"eens_mwh": "eens_error_mwh", "lolf": "lolf_error", "lole_h": "lole_error_h"}),
        ("branches", "branch", {"binding_h": "binding_error_h", "worth_per_mva": "worth_error_per_mva"}),
    ):
        own, true = (getattr(one, table).set_index(key).sort_index() for one in (found, exact))
        assert all(((own[name] - true[name]).abs() <= 4 * own[error] + 1e-9).all() for name, error in pairs.items())
    with ThreadPoolExecutor(2) as executor:
        apart, alone = (pfdf.reliability(ring(), max_states=500, executor=one) for one in (executor, None))
    assert apart.eens_mwh == pytest.approx(alone.eens_mwh, rel=1e-9)


def test_the_ac_flow_agrees_with_a_sequential_simulation():
    study = ring("ac")
    found, curve = pfdf.reliability(study), pfdf.simulate(study, years=4, rng=1, outputs=["shed:system"])["shed:system"]
    assert found.lolp > pfdf.reliability(ring()).lolp
    assert abs(found.lolp - curve.probability(above=1e-6)) < 3.5 * curve.probability_error(above=1e-6)
    assert abs(found.lolf / 24 - curve.frequency(above=1e-6)) < 3.5 * curve.frequency_error(above=1e-6)
    assert abs(found.eens_mwh / 24 - curve.mean) < 3.5 * curve.mean_error


def test_the_worth_of_a_rating_is_what_raising_it_saves():
    for flow in ("dc", "ac"):
        study = remedied(triangle(r=0.1), remedy={"flow": flow, "down_per_mwh": 3})
        found = pfdf.reliability(study)
        raised = pfdf.reliability(study.replace(limit={"branches": [2], "rating_mva": 81}))
        top = found.branches.iloc[0]
        assert (top.branch, top.binding_h) == ("2", pytest.approx(8760))
        assert top.worth_per_mva == pytest.approx(found.cost - raised.cost, rel=0.01)


def test_islands_and_collapse_are_told_from_the_network():
    grid = case([0, 150, 8], [(1, 158, 500, 10)], [(1, 2, 0.4, 0), (1, 2, 0.1, 0), (1, 3, 0.1, 0)])
    study = remedied(grid, branch={"rows": [2, 3], "process": LINE})
    found = pfdf.reliability(study)
    causes, buses = found.causes.set_index("cause").eens_mwh, found.buses.set_index("bus")
    assert (causes["islands"], buses.lolf[3], buses.duration_h[3]) == pytest.approx((8 * 8760 / 51, 8760 / 510, 10))
    assert causes["collapse"] == pytest.approx(buses.eens_mwh[2]) and causes["collapse"] > 0
    assert any("no [remedy]" in note for note in found.notes)


def test_rts79_gives_the_published_figures():
    """Tindemans and Strbac 2020, at 80% of the ratings: 0.001457 ± 0.000058, and 0.1863 ± 0.0048 MW."""
    study = pfdf.load_study("rts79-composite").replace(limit={"branches": "all", "rating_scale": 0.8})
    found = pfdf.reliability(study, relative_error=0.015, threads=1)
    assert found.lolp == pytest.approx(0.001457, rel=0.08)
    assert found.eens_mwh / found.period_h == pytest.approx(0.1863, rel=0.05)


def test_ctrl_c_gives_the_figures_so_far(monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(estimate, "_FEW_STATES", 0)
    monkeypatch.setattr(rounds.Proposal, "learn", stop)
    found = pfdf.reliability(ring())
    assert found.partial and found.eens_error_mwh > 0 and "stopped after" in found.notes[-1]


def test_bad_arguments_are_refused():
    for study, keys, words in (
        (ring(), {"relative_error": 0}, "relative_error"),
        (ring(), {"max_states": 5}, "max_states"),
        (ring(remedy={"actions": ["redispatch"]}), {}, 'must include "shed"'),
    ):
        with pytest.raises(pfdf.PfdfError, match=words):
            pfdf.reliability(study, **keys)


def test_the_command_prints_exports_and_reports(tmp_path, capsys):
    files = [
        f"--{kind}={tmp_path / name}" for kind, name in (("json", "a.json"), ("csv", "a.csv"), ("report", "a.html"))
    ]
    assert main(["reliability", "rts79-composite", "--max-states", "1000", "--threads", "1", *files]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "Too little generation 1,180" in printed and "Warning: The run ended at" in printed
    exported = json.loads((tmp_path / "a.json").read_text(encoding="utf-8"))
    assert sum(row["eens_mwh"] for row in exported["buses"]) == pytest.approx(exported["eens_mwh"])
    assert (tmp_path / "a.csv").read_text(encoding="utf-8").startswith("bus,name,load_mw,eens_mwh,eens_error_mwh,")
    assert "Where load is lost" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_the_plots_show_the_tables():
    found = pfdf.reliability(ring())
    bars = pfdf.plot_reliability(found, figure=Figure()).axes[1].patches
    assert [bar.get_width() for bar in bars] == pytest.approx(list(found.buses.eens_mwh))
    assert "Energy not supplied" in pfdf.plot_reliability(found, grid=True, figure=Figure()).axes[1].get_xlabel()


def test_the_known_shortage_corrects_what_the_network_adds():
    study = pfdf.load_study("rts79-composite").replace(limit={"branches": "all", "rating_scale": 0.8})
    found = pfdf.reliability(study, relative_error=0.001, max_states=5300, threads=1)
    assert found.eens_error_mwh < 0.0115 * found.eens_mwh  # 1.35% with no regression
    assert found.eens_mwh / found.period_h == pytest.approx(0.1863, abs=0.01)
