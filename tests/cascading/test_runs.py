import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import fields
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from cascade_grids import feeder, run

import pfdf
from pfdf.cascading import simulate


@pytest.fixture(scope="module")
def mrts():
    return pfdf.load_study("mrts")


@pytest.fixture(scope="module")
def whole(mrts):
    return run(mrts, 4, outages="all")


def assert_same(one, other):
    for name in {field.name for field in fields(one)} - {"seconds", "network"}:
        if isinstance(getattr(one, name), pd.DataFrame):
            pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True)
        else:
            assert getattr(one, name) == getattr(other, name), name


def interrupt_at(monkeypatch, stop):
    simulate_year = simulate.simulate_year

    def work(scenario, year):
        if year == stop:
            raise KeyboardInterrupt
        return simulate_year(scenario, year)

    monkeypatch.setattr(simulate, "simulate_year", work)


def test_mrts_is_the_papers_system(mrts):
    capacity = mrts.network.generators.pmax_mw
    assert (np.count_nonzero(capacity), capacity.sum()) == (44, 5320)
    for level, peak_mw in ((1.3, 3705), (1.4, 3990), (None, 4275)):
        result = run(mrts, uncertainties="none", load_level=level)
        assert result.edns_by_hour["load_mw"].max() == pytest.approx(peak_mw)


def test_notes_on_the_ac_flow_alone_are_left_out(mrts, whole):
    (left_out,) = set(mrts.notes) - set(whole.notes)
    assert "often outside their range" in left_out


def test_the_tables_agree_with_each_other(whole):
    assert whole.cascade_mwh > 0
    by_load = whole.edns_by_load
    assert whole.eens_mwh == pytest.approx(whole.cascade_mwh + whole.shortage_mwh + whole.outage_mwh)
    assert whole.eens_mwh == pytest.approx(whole.edns_by_hour["edns_mw"].sum())
    assert whole.eens_mwh == pytest.approx(by_load["edns_mw"] @ by_load["hours_per_year"])
    assert by_load["hours_per_year"].sum() == pytest.approx(8760)
    assert whole.eens_standard_error_mwh == pytest.approx(whole.annual["ens_mwh"].sem())
    assert whole.cascade_mwh == pytest.approx(whole.cascades["energy_mwh"].sum() / 4)
    assert whole.cascades["trips"].sum() == pytest.approx(4 * whole.branches["trips_per_year"].sum())
    assert f"{len(whole.cascades):,}" in str(whole)


def test_the_trace_shows_the_start_of_the_costliest_cascade(whole):
    worst = whole.cascades.loc[whole.cascades["energy_mwh"].idxmax()]
    assert (whole.trace_branch, whole.trace_year) == (worst["order"].split(",")[0], worst["year"])
    trip_c = whole.branches.set_index("branch")["trip_temperature_c"][whole.trace_branch]
    at_trip = whole.trace[whole.trace["time_h"] == worst["start_h"]].iloc[-1]
    assert (at_trip["temperature_c"], at_trip["in_service"]) == (pytest.approx(trip_c), False)


def test_a_seed_gives_one_answer_on_threads_and_in_processes(mrts, whole):
    assert_same(whole, run(mrts, 4, outages="all", threads=3))
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert_same(whole, run(mrts, 4, outages="all", executor=pool))
    assert run(mrts, outages="all", rng=2).eens_mwh != whole.annual["ens_mwh"][0]


def test_ctrl_c_gives_the_finished_years_and_a_checkpoint_resumes_them(mrts, whole, tmp_path, monkeypatch):
    options = {"outages": "all", "checkpoint": tmp_path / "run.npz"}
    with monkeypatch.context() as patch:
        interrupt_at(patch, 2)
        partial = run(mrts, 4, **options)
    assert (partial.partial, partial.years) == (True, 2)
    assert "interrupted" in str(partial)
    pd.testing.assert_frame_equal(partial.annual, whole.annual[:2])
    interrupt_at(monkeypatch, 1)
    assert_same(whole, run(mrts, 4, rng=None, **options))


def test_years_from_a_checkpoint_without_hours_count_in_all_but_the_causes(tmp_path):
    path, study = tmp_path / "run.npz", feeder(200, conductor={"branches": 1, "reconnect_h": 9000})
    run(study, 2, checkpoint=path)
    with np.load(path) as saved:
        released = {
            k: v for k, v in saved.items() if k not in ("weather_h", "loss_hours", "conditions", "unrecorded_years")
        }
    np.savez(path, **released)
    resumed = run(study, 3, checkpoint=path)
    assert resumed.worst_hour["year"].tolist() == resumed.loss_hours["year"].unique().tolist() == [3]
    assert resumed.causes()["ens_mwh"]["all hours"] == pytest.approx(resumed.eens_mwh)
    assert "leave out those up to year 2" in str(resumed)


def test_ctrl_c_in_the_first_year_has_nothing_to_give(monkeypatch):
    interrupt_at(monkeypatch, 0)
    with pytest.raises(KeyboardInterrupt):
        run(feeder(50))


def test_ctrl_c_during_the_trace_keeps_the_years(monkeypatch):
    monkeypatch.setattr(simulate, "trace_branch", Mock(side_effect=KeyboardInterrupt))
    result = run(feeder(200))
    assert (result.partial, len(result.trace)) == (False, 0)
    assert result.eens_mwh > 0


def test_a_checkpoint_of_another_run_is_refused(tmp_path):
    path = tmp_path / "run.npz"
    run(feeder(50), 2, checkpoint=path)
    for study, options, words in (
        (feeder(50, weather={"wind_m_s": 2}), {}, "different study"),
        (feeder(50, conductor={"branches": 1, "reconnect_h": 2}), {}, "different study"),
        (feeder(50), {"uncertainties": "load"}, "uncertainties was none"),
        (feeder(50), {"years": 1}, "already holds 2 years"),
    ):
        with pytest.raises(pfdf.PfdfError, match=words):
            run(study, **{"years": 2} | options, checkpoint=path)
    assert run(feeder(50), 3, checkpoint=path).years == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"years": 0}, "years must be at least 1"),
        ({"years": 1.5}, "whole number"),
        ({"uncertainties": ["wind"]}, 'did you mean "wind_speed"'),
        ({"load_level": -1}, "load_level must be above 0"),
        ({"trace": "1-9"}, "no branch joins"),
        ({"trace_year": 2}, "trace_year must be at most 1"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(pfdf.PfdfError, match=words):
        run(feeder(50), **options)
