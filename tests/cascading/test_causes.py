from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cascade_grids import every_load, feeder, grid, run, series
from matplotlib.figure import Figure

import pfdf
from pfdf.cascading import tally

RNG = np.random.default_rng(1)
LOAD_MW, INFEED_MW, AMBIENT_C, WIND_M_S = RNG.uniform([[50], [0], [-5], [1]], [[200], [60], [35], [9]], (4, 8760))
DNS_MW = np.maximum(LOAD_MW - INFEED_MW - 100, 0)


@pytest.fixture(scope="module")
def short():
    """One unit of 100 MW behind a line that never trips, so that each hour's loss is known."""
    study = pfdf.Study(
        grid([0, 200], [(1, 0, 0, 100)], [(1, 2, 999)]),
        load={"buses": "all", "process": series(LOAD_MW / 200)},
        injection={"bus": 2, "p_mw": 60, "process": series(INFEED_MW / 60)},
        weather={"ambient_c": series(AMBIENT_C), "wind_m_s": series(WIND_M_S)},
    )
    return run(study, 2)


def test_the_quadrants_hold_the_hours_and_weather_that_they_should(short):
    table, high = short.causes(load_mw=150, dns_mw=(20, 50)), LOAD_MW > 150
    members = {
        "1": ~high & (DNS_MW > 20),
        "2": ~high & (DNS_MW > 0) & (DNS_MW <= 20),
        "3": high & (DNS_MW > 0) & (DNS_MW <= 50),
        "4": high & (DNS_MW > 50),
        "all hours": DNS_MW >= 0,
    }
    for name, inside in members.items():
        row = table.loc[name]
        assert (row.hours_per_year, row.ens_mwh, row.cascade_mwh) == pytest.approx((inside.sum(), DNS_MW @ inside, 0))
        found = row.p5_ambient_c, row.median_wind_m_s, row.p95_infeed_mw
        expected = [
            np.percentile(np.tile(x[inside], 2), p) for x, p in ((AMBIENT_C, 5), (WIND_M_S, 50), (INFEED_MW, 95))
        ]
        assert found == pytest.approx(expected, abs=1e-4)


def test_the_default_bounds_halve_the_hours_and_then_the_energy(short):
    table = short.causes()
    assert table.hours_per_year[["1", "2"]].sum() == pytest.approx(table.hours_per_year[["3", "4"]].sum(), abs=1)
    np.testing.assert_allclose(table.ens_mwh[["1", "4"]], table.ens_mwh[["2", "3"]], rtol=0.005)
    assert table.ens_mwh[:4].sum() == pytest.approx(short.eens_mwh)


def test_the_worst_hour_is_followed_through_the_sampled_years(monkeypatch):
    monkeypatch.setattr(tally, "SAMPLED_YEARS", 3)
    study = pfdf.Study(grid([0, 80], [(1, 0, 0, 100)], [(1, 2, 999)]))
    result = run(study, 4, uncertainties="load")
    worst, early = result.worst_hour, result.loss_hours.query("year <= 3")
    assert worst.year.tolist() == [1, 2, 3]
    assert set(worst.hour) == {early.hour[early.dns_mw.idxmax()]}
    np.testing.assert_allclose(worst.dns_mw, np.maximum(worst.load_mw - 100, 0), atol=1e-4)
    assert worst.load_mw.nunique() == 3


def test_the_weather_in_which_cascades_start_is_kept_apart_from_that_of_their_loss():
    result = run(feeder(120, weather={"wind_m_s": series([5, 5, 0.2], then=5)}))
    table = result.causes()
    assert table.loc["cascade starts", ["hours_per_year", "median_wind_m_s"]].tolist() == pytest.approx([1, 0.2])
    assert (len(result.loss_hours), result.loss_hours.wind_m_s.median()) == (11, 5)
    assert table.cascade_mwh["all hours"] == pytest.approx(1200)


def test_a_run_without_loss_has_empty_quadrants_and_no_plot():
    result = run(feeder(50, load=every_load(series([1, 0.5]))))
    assert result.causes().hours_per_year.tolist() == [0, 0, 0, 0, 0, 8760]
    with pytest.raises(pfdf.PfdfError, match="all demand was supplied"):
        pfdf.plot_causes(result)


def test_the_plot_draws_each_quadrants_distribution(short):
    wind = pfdf.plot_causes(short, load_mw=150, dns_mw=50, figure=Figure(figsize=(11, 7), layout="constrained")).axes[4]
    (line,) = (line for line in wind.lines if line.get_label().startswith("4"))
    assert line.get_xdata()[50] == pytest.approx(np.median(WIND_M_S[DNS_MW > 50]))


@pytest.mark.parametrize("bounds", [{"load_mw": "high"}, {"load_mw": -1}, {"dns_mw": (1, 2, 3)}, {"dns_mw": np.nan}])
def test_bad_bounds_are_named(short, bounds):
    with pytest.raises(pfdf.PfdfError, match=f"{next(iter(bounds))} must be a number"):
        short.causes(**bounds)


def test_a_saved_result_keeps_its_causes_and_one_of_the_first_release_says_that_it_has_none(short, tmp_path):
    pfdf.save_result(replace(short, trace=short.trace[:1]), tmp_path / "short.pfdf")
    assert pfdf.load_result(tmp_path / "short.pfdf").causes().equals(short.causes())
    with pytest.raises(pfdf.PfdfError, match="an earlier pfdf simulated these years"):
        pfdf.load_result(Path(__file__).parents[1] / "io/saved/cascade-v1.pfdf").causes()
