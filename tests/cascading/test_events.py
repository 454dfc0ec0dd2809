import numpy as np
import pytest
from cascade_grids import TIME_CONSTANT_H, every_load, feeder, grid, run, series

import pfdf


def wait_h(start, loading):
    """Eq. 2.7, with temperature measured from the air (0) to the trip (1)."""
    return TIME_CONSTANT_H * np.log((loading**2 - start) / (loading**2 - 1))


def test_three_bus_cascade_matches_the_one_worked_out_on_paper():
    # Bus 3 takes 150 MW for 11 hours: 100 MW straight from bus 1, and 50 MW by way of bus 2. It has 40 MW of its own.
    network = grid([0, 0, 150], [(1, 150, 0, 300), (3, 0, 0, 40)], [(1, 3, 80), (1, 2, 120), (2, 3, 200)])
    result = run(pfdf.Study(network, load=every_load(series([1] * 11, then=0))))
    first = wait_h(0, 100 / 80)
    second = first + wait_h((50 / 120) ** 2 * (80 / 100) ** 2, 150 / 120)
    third = first + 10 + wait_h(0, 150 / 80)
    fourth = second + 10 + wait_h(0, 150 / 120)
    expected = [
        (first, "trip", "1", 1, 0),
        (second, "trip", "2", 2, 110),
        (first + 10, "reconnect", "1", 1, 0),
        (third, "trip", "1", 2, 110),
        (second + 10, "reconnect", "2", 1, 0),
        (fourth, "trip", "2", 2, 110),
        (third + 10, "reconnect", "1", 1, 0),
        (fourth + 10, "reconnect", "2", 1, 0),
    ]
    found = result.events[["time_h", "event", "branch", "islands", "shed_mw"]].itertuples(index=False, name=None)
    assert list(found) == [pytest.approx(event) for event in expected]
    energy = 110 * ((first + 10 - second) + (second + 10 - third) + (11 - fourth))
    assert result.cascades.iloc[0].tolist() == pytest.approx(
        [1, 1, first, fourth + 10 - first, 4, "1, 2, 1, 2", 2, 110, energy]
    )
    assert (result.eens_mwh, result.cascade_mwh, result.shortage_mwh) == pytest.approx((energy, energy, 0))
    np.testing.assert_allclose(result.branches["unavailability"], [20 / 8760, 20 / 8760, 0])
    np.testing.assert_allclose(result.edns_by_hour["edns_mw"][:3], [110 * (1 - second), 110, 110])
    assert result.edns_by_load["edns_mw"].tolist() == pytest.approx([0, energy / 11])
    assert result.trace_branch == "1"
    assert result.trace["flow_mw"][:2].tolist() == pytest.approx([100, 0])
    assert result.trace["in_service"][:2].tolist() == [True, False]


def test_reconnection_into_an_overload_trips_again_and_blacks_out_everything():
    result = run(feeder(200))
    served_h = wait_h(0, 2.0)
    trips = np.ceil(8760 / (served_h + 10))
    assert len(result.cascades) == trips == result.branches["trips_per_year"][0]
    assert result.eens_mwh == pytest.approx(200 * (8760 - trips * served_h))
    assert result.branches["unavailability"][0] == pytest.approx(1 - trips * served_h / 8760)
    assert result.cascades["energy_mwh"].sum() == pytest.approx(result.eens_mwh)
    assert (result.cascades["peak_shed_mw"] == 200).all()


def test_a_line_that_comes_back_warm_trips_sooner():
    load = every_load(series([1], then=0))
    times = run(feeder(200, load=load, conductor={"branches": 1, "reconnect_h": 0.1})).events["time_h"]
    assert times[2] - times[1] == pytest.approx(wait_h(np.exp(-0.1 / TIME_CONSTANT_H), 2.0))


def test_air_hotter_than_the_trip_temperature_ends():
    weather = {"ambient_c": 60, "design_ambient_c": -40}
    result = run(feeder(10, weather=weather))
    assert result.eens_mwh == pytest.approx(10 * 8760)
    assert result.branches["unavailability"][0] == pytest.approx(1)


def test_twin_lines_trip_together():
    network = grid([0, 300], [(1, 0, 0, 1000)], [(1, 2, 100), (1, 2, 100)])
    result = run(pfdf.Study(network, load=every_load(series([1], then=0))))
    np.testing.assert_allclose(result.events["time_h"], wait_h(0, 1.5) + np.array([0, 0, 10, 10]))
    assert result.eens_mwh == pytest.approx(300 * (1 - wait_h(0, 1.5)))


def test_lines_that_come_back_in_turn_keep_tripping_unless_they_are_restored_together():
    network = grid([0, 150], [(1, 0, 0, 1000)], [(1, 2, 80), (1, 2, 140)])
    load = every_load(series([1.2], then=1))
    endless = run(pfdf.Study(network, load=load))
    assert endless.cascades["duration_h"][0] > 200
    assert "restore_after_h" in endless.notes[0]
    restored = run(pfdf.Study(network, load=load, cascade={"restore_after_h": 24}))
    assert restored.cascades["duration_h"].tolist() == pytest.approx([24])
    assert restored.events["time_h"][-2:].tolist() == pytest.approx([wait_h(0, 90 / 80) + 24] * 2)


def test_an_unrated_branch_carries_anything():
    result = run(pfdf.Study(grid([0, 900], [(1, 0, 0, 1000)], [(1, 2, 100), (1, 2, 0)])))
    assert result.eens_mwh == 0
    assert result.branches["trips_per_year"][0] > 800
    assert result.branches["trips_per_year"][1] == 0
    assert "A branch without a rating never trips: 2." in result.notes


def test_a_grid_without_ratings_is_refused():
    with pytest.raises(pfdf.PfdfError, match="has no ratings"):
        run(feeder(50, rating=0))


def test_shortage_is_kept_apart_from_cascades():
    network = grid([0, 250], [(1, 0, 0, 200)], [(1, 2, 100)])
    result = run(pfdf.Study(network, load=every_load(series([1] * 5, then=0))))
    assert result.shortage_mwh == pytest.approx(50 * 5)
    assert result.cascade_mwh == pytest.approx(200 * (5 - wait_h(0, 2.0)))
    assert result.eens_mwh == pytest.approx(result.shortage_mwh + result.cascade_mwh)


def test_a_grid_with_no_power_loses_all_its_load_and_no_shifter_heats_it():
    network = grid([0, 30, 20], [(1, 0, 0, 0)], [(1, 2, 10), (2, 3, 10), (3, 1, 10)], shift_deg=20)
    result = run(pfdf.Study(network))
    assert (result.shortage_mwh, result.cascade_mwh, len(result.cascades)) == (pytest.approx(50 * 8760), 0, 0)


def test_negative_loads_and_isolated_buses():
    network = grid([0, 200, -60, 500], [(1, 0, 0, 1000)], [(1, 2, 70), (2, 3, 100), (3, 4, 100)], isolated=[4])
    first = run(pfdf.Study(network)).events.iloc[0]
    assert (first["time_h"], first["islands"], first["shed_mw"]) == pytest.approx((wait_h(0, 2.0), 2, 140))


def test_the_intact_flow_follows_the_studys_balancing():
    network = grid([0, 0, 100], [(1, 50, 0, 300), (2, 50, 0, 300)], [(1, 3, 500), (2, 3, 500)])
    load = every_load(series([0.6, 1.4]))
    shared = pfdf.Study(network, load=load, balance={"mode": "participation", "shares": {1: 1, 2: 3}})
    assert run(pfdf.Study(network, load=load), trace=2).trace["flow_mw"][:2].tolist() == pytest.approx([50, 50])
    assert run(shared, trace=2).trace["flow_mw"][:2].tolist() == pytest.approx([20, 80])
    assert run(shared, trace=2, load_level=2).trace["flow_mw"][:2].tolist() == pytest.approx([65, 185])
