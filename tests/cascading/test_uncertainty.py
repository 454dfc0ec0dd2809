import numpy as np
import pytest
from cascade_grids import every_load, feeder, grid, run, series
from scipy import stats

import pfdf
from pfdf.cascading.wind import fit_weibull

UNIT = {"mttf_h": 90, "mttr_h": 10}


def within_noise(value, error, exact):
    return 0 < error < 0.1 * exact and abs(value - exact) < 4 * error


def farm_study(speeds, **cascade):
    """A 300 MW farm behind its own line, whose flow is the farm's output."""
    return pfdf.Study(
        grid([1000, 0], [(1, 0, 0, 2000)], [(2, 1, 5000)]),
        farm={"bus": 2, "wind": "wind", "turbines": {"a": 100}},
        turbine={"a": {"rated_mw": 3, "cut_in_m_s": 3, "rated_m_s": 12, "cut_out_m_s": 25}},
        process={"wind": series(speeds)},
        weather={"wind_m_s": "wind", "ambient_c": 20},
        cascade=cascade,
    )


def test_load_noise_is_normal_and_independent_from_bus_to_bus():
    study = pfdf.Study(grid([0, 100, 100], [(1, 0, 0, 220)], [(1, 2, 900), (1, 3, 900)]))
    result, std = run(study, 5, uncertainties="load"), 10 * np.sqrt(2)
    exact = 8760 * (std * stats.norm.pdf(20 / std) - 20 * stats.norm.sf(20 / std))
    assert within_noise(result.shortage_mwh, result.shortage_standard_error_mwh, exact)


def test_each_switch_moves_its_own_quantity_alone():
    study = farm_study([7.5, 7.5], weibull_shape=2, weibull_scale_m_s=8)
    still = run(study).trace
    assert still["flow_mw"].to_numpy() == pytest.approx(300 * (7.5 / 12) ** 3)
    ambient, turbine = run(study, uncertainties=["ambient"]).trace, run(study, uncertainties=["turbine"]).trace
    assert stats.kstest(ambient["ambient_c"], stats.norm(20, 1).cdf).pvalue > 0.001
    assert ambient[["flow_mw", "wind_m_s"]].equals(still[["flow_mw", "wind_m_s"]])
    assert turbine["flow_mw"].std() == pytest.approx(30, rel=0.04)
    assert turbine[["ambient_c", "wind_m_s"]].equals(still[["ambient_c", "wind_m_s"]])
    assert run(study, uncertainties="all").trace["ambient_c"].equals(ambient["ambient_c"])


def test_the_drawn_wind_cools_the_lines_and_turns_the_turbines():
    trace = run(farm_study([1, 2], uncertainties=["wind_speed"], weibull_shape=2, weibull_scale_m_s=8)).trace
    wind, flow = trace["wind_m_s"], trace["flow_mw"]
    assert stats.kstest(wind, stats.weibull_min(2, scale=8).cdf).pvalue > 0.001
    assert flow[wind < 3].to_numpy() == pytest.approx(0, abs=1e-9)
    assert flow[wind.between(12, 25)].to_numpy() == pytest.approx(300)


def test_noisy_wind_power_stays_between_zero_and_the_rating():
    flow = run(farm_study([0, 4, 15]), uncertainties="turbine").trace["flow_mw"].to_numpy().round(9)
    assert (flow.min(), flow.max()) == (0, 300)
    assert not flow[::3].any()


def test_the_weibull_law_is_fitted_as_scipy_fits_it_and_keeps_calm_hours():
    speeds = np.append(7 * np.random.default_rng(1).weibull(1.8, 900), np.zeros(100))
    law, (shape, _, scale) = fit_weibull(speeds, np.full(1000, 1e-3)), stats.weibull_min.fit(speeds[:900], floc=0)
    assert (law.shape, law.scale_m_s, law.calm) == pytest.approx((shape, scale, 0.1), rel=1e-4)
    wind = run(farm_study(speeds), uncertainties="wind_speed").trace["wind_m_s"]
    assert (wind == 0.2).mean() == pytest.approx(0.1, abs=0.015)
    with pytest.raises(pfdf.PfdfError, match="needs weibull_shape"):
        run(feeder(50), uncertainties="wind_speed")


def test_outages_are_off_until_asked_for():
    study = feeder(50, generator={"rows": 1, "process": UNIT}, branch={"rows": 1, "process": UNIT})
    off = run(study)
    assert off.eens_mwh == 0
    assert sum("are off" in note for note in off.notes) == 2
    both = run(study, 20, outages="all")
    assert within_noise(both.shortage_mwh, both.shortage_standard_error_mwh, 50 * 8760 * 0.1)
    assert within_noise(both.outage_mwh, both.outage_standard_error_mwh, 50 * 8760 * 0.9 * 0.1)
    assert both.cascade_mwh == 0
    assert both.branches["outage_unavailability"][0] == pytest.approx(0.1, rel=0.15)
    assert run(study, outages="units").outage_mwh == 0 == run(study, outages="branches").shortage_mwh


def test_a_random_outage_starts_a_cascade():
    network = grid([0, 150], [(1, 0, 0, 1000)], [(1, 2, 100), (1, 2, 100)])
    result = run(pfdf.Study(network, branch={"rows": 1, "process": UNIT}, cascade={"outages": ["branches"]}))
    assert result.cascades["order"].str.startswith("2").all()
    assert result.cascade_mwh == result.eens_mwh > 0


@pytest.mark.parametrize(
    ("process", "excess"),
    [
        ({"values": [0.5, 1.5], "rates_per_h": [[0, 0.5], [2, 0]]}, 0.2 * 0.5),
        ({"values": [0.5, 1.5], "probabilities": [0.8, 0.2]}, 0.2 * 0.5),
        ({"distribution": "normal", "mean": 1, "std": 0.2}, 0.2 * stats.norm.pdf(0)),
    ],
)
def test_chains_lists_and_distributions_give_the_exact_shortage(process, excess):
    study = pfdf.Study(grid([0, 100], [(1, 0, 0, 100)], [(1, 2, 500)]), load=every_load(process))
    result = run(study, 6)
    assert within_noise(result.eens_mwh, result.eens_standard_error_mwh, 100 * excess * 8760)


def test_a_derated_unit_is_not_redispatched_above_its_process():
    network = grid([0, 100], [(1, 100, 0, 100)], [(1, 2, 500)])
    result = run(pfdf.Study(network, generator={"rows": 1, "process": series([0.3, 1])}))
    assert result.shortage_mwh == pytest.approx(70 * 8760 / 2)


def test_a_record_of_several_years_is_played_year_by_year():
    network = grid([0, 100], [(1, 0, 0, 100)], [(1, 2, 500)])
    study = pfdf.Study(network, load=every_load(series([1.0] * 365 + [1.1] * 365, step_h=24)))
    assert run(study, 4).annual["ens_mwh"].tolist() == pytest.approx([0, 87600, 0, 87600])
    assert any("Only the first 8,760" in note for note in run(study).notes)


def test_measured_weather_is_read_from_a_file(tmp_path):
    rows = [f"2023-01-01 {hour:02}:00,{hour},{1 + hour / 10}" for hour in range(24)]
    (tmp_path / "air.csv").write_text("\n".join(["time,air,wind", *rows]), encoding="utf-8")
    (tmp_path / "grid.m").write_text(
        "mpc.baseMVA = 100;\nmpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 50 0 0 0 1 1 0 230 1 1.1 0.9];\n"
        "mpc.gen = [1 0 0 99 -99 1 100 1 200 0];\nmpc.branch = [1 2 0 0.1 0 100 0 0 0 0 1 -360 360];\n",
        encoding="utf-8",
    )
    (tmp_path / "study.toml").write_text(
        'version = 1\nnetwork = "grid.m"\n[weather]\nambient_c = { file = "air.csv", column = "air" }\n'
        'wind_m_s = "wind"\n[process.wind]\nfile = "air.csv"\ncolumn = "wind"\n',
        encoding="utf-8",
    )
    trace = run(pfdf.load_study(tmp_path / "study.toml")).trace
    np.testing.assert_allclose(trace["ambient_c"], np.arange(8760) % 24)
    np.testing.assert_allclose(trace["wind_m_s"], 1 + np.arange(8760) % 24 / 10)


def test_every_fault_of_the_tables_is_reported_at_once():
    with pytest.raises(pfdf.PfdfError) as error:
        feeder(
            50,
            weather={"ambient_c": series([290, 300]), "wind_ms": 3},
            conductor={"branches": [7], "diameter_mm": 0.028, "reconnect_h": 0},
            cascade={"uncertainties": ["laod"], "outages": True, "weibull_shape": 2},
        )
    for words in (
        "ambient_c must lie between -90 and 70",
        'did you mean "wind_m_s"',
        "there is no branch 7",
        "diameter_mm must be at least 1",
        "reconnect_h must be at least 0.01",
        'no switch "laod"; did you mean "load"',
        'outages must be "all", "none" or a list',
        '"weibull_scale_m_s" is missing',
    ):
        assert words in str(error.value)
