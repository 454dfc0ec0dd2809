"""SAIFI, SAIDI and energy not served on feeders, against closed forms and the RBTS's published figures."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from feeder_grids import network, rbts_bus_2

import pfdf

# Half a fault a year, and 9 hours to repair it.
FAULT = {"mttf_h": 2 * 8760 - 9, "mttr_h": 9}
# Branches 1 to 3 feed buses 2 to 4, and branch 4 feeds bus 5. Branch 5 is open between the feeders' ends.
RING = [(1, 2), (2, 3), (3, 4), (1, 5), (4, 5)]


def ring(tie_mva=20, failing=(1, 2, 3), load=None, **remedy):
    grid = network(RING, [1, 2, 3, 1], [20, 20, 20, 20, tie_mva], (5,), (0.8, 1.2), 0.001)
    keys = {"load": {"buses": "all", "process": load}} if load else {}
    return pfdf.Study(
        grid, branch={"rows": list(failing), "process": FAULT}, remedy={"switching_h": 1} | remedy, **keys
    )


def by_bus(found, column):
    return found.buses.sort_values("bus")[column].tolist()


@pytest.mark.parametrize(
    ("remedy", "faults", "hours"),
    [
        ({}, [3, 3, 3], [3, 3, 3]),
        ({"actions": ["switch"]}, [3, 3, 3], [3, 3, 3]),
        ({"flow": "dc"}, [3, 3, 3], [3, 3, 3]),
        ({"actions": ["shed"]}, [3, 3, 3], [11, 19, 27]),
        ({"open_points": [], "fuses": [3]}, [2, 2, 3], [10, 18, 27]),
        ({"breakers": [2]}, [1, 3, 3], [1, 3, 3]),
        ({"switches": [3]}, [3, 3, 3], [19, 19, 11]),
        ({"switching_h": {"rest": 2, 3: 50}}, [3, 3, 3], [13, 13, 13]),
    ],
)
def test_a_ring_has_the_classical_figures(remedy, faults, hours):
    """The figures are sums over the three faults, of which each comes half a time a year."""
    found = pfdf.reliability(ring(**remedy))
    assert by_bus(found, "saifi") == pytest.approx([*np.divide(faults, 2), 0])
    assert by_bus(found, "saidi_h") == pytest.approx([*np.divide(hours, 2), 0])
    assert (found.saifi, found.saidi_h) == pytest.approx((sum(faults) / 8, sum(hours) / 8))
    assert found.caidi_h == pytest.approx(sum(hours) / sum(faults))
    assert found.eens_mwh == pytest.approx(np.dot(hours, [1, 2, 3]) / 2) == found.causes.eens_mwh.sum()
    assert found.cost == pytest.approx(10_000 * found.eens_mwh) and found.lolf == pytest.approx(1.5, rel=0.01)
    assert found.seed is None and found.saidi_error_h == 0


def test_a_weak_back_feed_counts_in_the_peak_hours():
    """The tie carries all 6 MW at half load, buses 3 and 4 at 70%, bus 4 at full load, and none at 150%."""
    study = ring(4, [1], {"series": [0.5, 0.7, 1, 1.5], "step_h": 6}, customers={2: 7})
    found = pfdf.reliability(study)
    hours = 0.5 * (1 + 8 * np.array([0.75, 0.5, 0.25]))
    assert by_bus(found, "saidi_h")[:3] == pytest.approx(hours)
    assert (found.saifi, found.saidi_h) == pytest.approx((0.5 * 0.9, hours @ [0.7, 0.1, 0.1]))
    mwh = found.causes.set_index("cause").eens_mwh * 365
    assert (mwh["switching"], mwh["back-feed"]) == pytest.approx((0.5 * 6 * 0.925, 0.5 * 8 * (0.7 + 3 + 9) / 4))
    assert found.faults.too_weak_share[0] == pytest.approx(0.75)
    emergency = study.replace(limit={"branches": [5], "rating_mva": 4, "emergency_mva": 10})
    assert pfdf.reliability(emergency).saidi_h == pytest.approx(0.5 * 0.9)


def test_two_weak_ties_share_a_feeder():
    grid = network([*RING, (2, 5)], [1, 2, 3, 1], [20, 20, 20, 20, 3.5, 3.5], (5, 6), (0.8, 1.2), 0.001)
    study = pfdf.Study(grid, branch={"rows": [1], "process": FAULT}, remedy={"switching_h": 1})
    assert by_bus(pfdf.reliability(study), "saidi_h") == pytest.approx([0.5, 0.5, 0.5, 0])


def test_infeed_is_curtailed_before_a_load_is_left_out():
    grid = network(RING, [1, 2, 3, 12], [20, 20, 20, 20, 7], (5,), (0.8, 1.2), 0.001)
    plant = {"bus": 3, "p_mw": 16, "process": {"series": [0, 1], "step_h": 1}}
    study = pfdf.Study(grid, branch={"rows": [1], "process": FAULT}, injection=plant, remedy={"switching_h": 1})
    assert pfdf.reliability(study).saidi_h == pytest.approx(0.375)
    assert pfdf.reliability(study.replace(remedy={"switching_h": 1, "actions": ["switch"]})).saidi_h > 1


def test_a_sample_of_the_year_finds_a_few_peak_hours():
    peaks = np.where(np.arange(2000) % 500 == 7, 1.5, 0.9)
    found = pfdf.reliability(ring(4, [3], {"series": peaks, "step_h": 1}), max_states=200)
    assert found.faults.too_weak_share[0] == pytest.approx(0.002, rel=0.3) and found.saidi_error_h > 0


def test_random_loads_are_sampled():
    study = ring(3, [3], {"values": [0.9, 1.1], "probabilities": [0.5, 0.5]}, flow="dc")
    found = pfdf.reliability(study, max_states=300)
    assert abs(found.saidi_h - (1.5 + 2) / 4) < 3 * found.saidi_error_h < 0.2 and found.saifi == pytest.approx(0.375)
    with ThreadPoolExecutor(2) as pool:
        assert pfdf.reliability(study, max_states=300, executor=pool).saidi_h == found.saidi_h


def test_without_a_switching_time_the_sampled_states_are_switched():
    """Only the weak tie sheds load, for the nine hours of the repair."""
    study = ring(4.08, [1])
    found = pfdf.reliability(study.replace(remedy={}))
    assert found.eens_mwh == pytest.approx(0.5 * 9 * 2, rel=0.01) and found.faults.empty
    shedding = (found.buses.eens_mwh > 0).mean()
    assert (found.saifi, found.saidi_h, found.caidi_h) == pytest.approx((0.5 * shedding, 4.5 * shedding, 9))


def test_a_fault_in_a_closed_ring_interrupts_only_behind_its_breakers():
    closed = [{"rows": [5], "in_service": True}, {"rows": [2], "process": FAULT}]
    assert pfdf.reliability(ring().replace(branch=closed)).saifi == 0
    found = pfdf.reliability(ring(breakers=[1, 4]).replace(branch=closed))
    assert (found.saifi, found.saidi_h) == pytest.approx((0.5, 0.5))


def test_the_rbts_feeders_have_their_published_indices(tmp_path):
    found = pfdf.reliability(rbts_bus_2())
    assert (found.saifi, found.saidi_h, found.eens_mwh) == pytest.approx((0.248, 0.77, 8.844), rel=0.007)
    pfdf.write_report(found, tmp_path / "page.html")
    assert "The faults that matter most" in (tmp_path / "page.html").read_text("utf-8")


def test_options_save_what_their_faults_no_longer_lose():
    table = pfdf.compare_options(ring(open_points=[]), {"fuse": ring(open_points=[], fuses=[3]), "tie": ring()})
    assert table.saved_mwh_per_year.tolist() == pytest.approx([1.5, 56])
    assert table.saved_cost_per_year.tolist() == pytest.approx([15_000, 560_000])


@pytest.mark.parametrize("load", [None, {"series": [0.5, 1.5], "step_h": 4380}])
def test_a_store_is_idle_in_a_fault(load):
    found = pfdf.reliability(ring(load=load).replace(storage={"bus": 4, "power_mw": 1, "energy_mwh": 2}))
    assert found.eens_mwh == pytest.approx(9) and "stores are idle" in found.notes[-1]


def test_faults_in_storms_meet_the_load_of_the_storms():
    """All faults come in the half of the year with the high load, for which the tie is too weak."""
    storms = {"mttf_h": 87_600, "mttr_h": 9, "rate_factor": {"series": [0, 2], "step_h": 4380}}
    study = ring(4, load={"series": [0.5, 1.5], "step_h": 4380}).replace(branch={"rows": [3], "process": storms})
    found = pfdf.reliability(study)
    assert (found.saifi, found.saidi_h) == pytest.approx((0.1 * 3 / 4, 0.1 * 11 / 4), rel=0.005)
    assert found.eens_mwh == pytest.approx(0.1 * 1.5 * (6 + 8 * 3), rel=0.005) and not found._warnings
    storms["mttf_h"] = 200
    assert "often overlap" in pfdf.reliability(study.replace(branch={"rows": [1, 2], "process": storms})).notes[-1]


def test_two_cables_in_one_trench_fail_together():
    found = pfdf.reliability(ring().replace(branch={"rows": [1, 3], "group": "trench", "process": FAULT}))
    assert by_bus(found, "saidi_h") == pytest.approx([4.5, 4.5, 0.5, 0]) and found.faults.outage.tolist() == ["trench"]


def test_a_fault_needs_its_rates():
    study = ring().replace(branch={"rows": [1], "process": {"values": [0, 1], "probabilities": [0.01, 0.99]}})
    with pytest.raises(pfdf.PfdfError, match="branch 1 has no such rates"):
        pfdf.reliability(study)


def test_switching_that_takes_no_time_is_pointed_out():
    notes = [" ".join(pfdf.reliability(study).notes) for study in (ring(), ring().replace(remedy={}))]
    assert ["Open points close at once" in text for text in notes] == [False, True]
