"""`compare_options` on a town behind parallel lines, where every figure is a short sum."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import pfdf
from pfdf.cli import main

LINE = [1, 2, 0.02, 0.1, 0, 60, 0, 0, 0, 0, 1]
NETWORK = pfdf.read_network(
    {
        "baseMVA": 100,
        "bus": np.array(
            [[1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.2, 0.8], [2, 1, 100, 0, 0, 0, 1, 1, 0, 110, 1, 1.2, 0.8]]
        ),
        "gen": np.array([[1, 0, 0, 500, -500, 1, 100, 1, 500, 0]]),
        "branch": np.array([LINE, LINE]),
    }
)
LOAD = np.array([0.3, 0.3, 0.5, 0.7, 0.9, 0.8, 0.4, 0.3])
FAILS, OUT = {"mttf_h": 990, "mttr_h": 10}, 0.01
THIRD, UPRATED = {"new_branch": {"parallel_to": 1}}, {"change_branch": {"rows": "all", "rating_mva": 75}}


def town(load=LOAD, **keys):
    usual = {"branch": {"rows": "all", "process": FAILS}, "remedy": {"flow": "dc", "lost_load_per_mwh": 1000}}
    return pfdf.Study(NETWORK, load={"buses": 2, "process": {"series": load, "step_h": 1}}, **usual | keys)


def lost_mwh(lines=2, rating=60, load=LOAD):
    up = np.arange(lines + 1)
    return 8760 * binom.pmf(up, lines, 1 - OUT) @ (100 * load - rating * up[:, None]).clip(0).mean(axis=1)


def test_few_states_give_the_exact_savings_and_no_change_saves_nothing():
    study = town()
    table = pfdf.compare_options(study, {"third": THIRD, "uprated": study.replace(**UPRATED), "same": town()})
    saved = lost_mwh() - np.array([lost_mwh(lines=3), lost_mwh(rating=75), lost_mwh()])
    assert list(table.option) == ["third", "uprated", "same"]
    assert table.saved_mwh_per_year.to_numpy() == pytest.approx(saved, rel=1e-4)
    assert table.saved_cost_per_year.to_numpy() == pytest.approx(1000 * saved, rel=1e-4)
    assert table.saved_lost_load_h_per_year[1] == pytest.approx(8760 * 2 * OUT * (1 - OUT) / 8)
    assert table.attrs["study"]["mwh_per_year"] == pytest.approx(lost_mwh(), rel=1e-4)
    assert not table.filter(like="saved_").iloc[2].any()


def test_sampled_errors_cover_the_truth_with_a_new_line_that_fails():
    load = np.random.default_rng(0).uniform(0.3, 1, 3000)
    study, truth = town(load), lost_mwh(load=load) - lost_mwh(3, load=load)
    options = {"third": study.replace(**THIRD), "same": study}
    runs = [pfdf.compare_options(study, options, max_states=900, rng=seed, threads=1) for seed in range(12)]
    scores = np.array([(run.saved_mwh_per_year[0] - truth) / run.saved_mwh_per_year_error[0] for run in runs])
    assert abs(scores.mean()) < 0.9 and 0.4 < scores.std() < 1.6
    assert runs[0].saved_mwh_per_year_error[0] < 0.2 * truth
    assert not runs[0].filter(like="saved_").iloc[1].any()


class Pickling(ThreadPoolExecutor):
    def submit(self, work, *arguments):
        return super().submit(*pickle.loads(pickle.dumps((work, *arguments))))


def test_distributions_are_shared_and_an_executor_changes_no_digit():
    study = pfdf.Study(NETWORK, load={"buses": 2, "process": {"distribution": "normal", "mean": 1, "std": 0.2}})
    options = {"same": study.replace(name="other"), "third": THIRD}
    alone = pfdf.compare_options(study, options, max_states=600, threads=1)
    with Pickling(2) as pool:
        pd.testing.assert_frame_equal(pfdf.compare_options(study, options, max_states=600, executor=pool), alone)
    assert not alone.filter(like="saved_").iloc[0].any()
    assert alone.saved_violation_h_per_year[1] > 0


def test_with_no_remedy_the_savings_are_those_of_two_solved_studies():
    study = town(1.5 * LOAD, remedy=None, branch=None)
    row = pfdf.compare_options(study, {"third": THIRD}, losses_per_mwh=50).iloc[0]
    before, after = pfdf.solve(study), pfdf.solve(study.replace(**THIRD))
    losses = 8760 * (before["losses:system"].mean - after["losses:system"].mean)
    assert (row.saved_losses_mwh_per_year, row.saved_cost_per_year) == pytest.approx((losses, 50 * losses), rel=1e-3)
    assert row.saved_violation_h_per_year == pytest.approx(8760 * 2 / 8)
    assert row.saved_overload_mwh_per_year == pytest.approx(before.violations().excess_mwh_per_year.sum(), rel=0.01)


def test_an_option_may_bring_a_series_of_its_own():
    factor = np.array([1, 1, 1, 1, 1.5, 1, 1, 1])
    option = {"limit": {"branches": "all", "rating_process": {"series": factor, "step_h": 1}}}
    table = pfdf.compare_options(town(), {"dynamic": option})
    assert table.saved_mwh_per_year[0] == pytest.approx(8760 * 2 * OUT * (1 - OUT) * 30 / 8, rel=1e-4)


def test_growth_gives_the_present_value_and_the_year_in_which_each_limit_fails():
    study, option = (
        town(1.2 * LOAD, branch=None),
        UPRATED | {"investment": 1e6, "life_years": 8, "upkeep_per_year": 5e4},
    )
    table = pfdf.compare_options(study, {"uprated": option}, discount_rate=0.06, load_growth=0.1, horizon_years=4)
    peaks = 120 * LOAD * 1.1 ** np.minimum(np.arange(8), 4)[:, None]
    saved = 8760 * 1000 * ((peaks - 120).clip(0) - (peaks - 150).clip(0)).mean(axis=1)
    assert table.npv[0] == pytest.approx((saved - 5e4) @ 1.06 ** -np.arange(1.0, 9) - 1e6, rel=1e-4)
    assert table.net_per_year[0] == pytest.approx(table.npv[0] * 0.06 / (1 - 1.06**-8))
    years = pd.DataFrame(table.attrs["limits"]).set_index(["option", "output"]).first_year
    assert (years["", "loading:1"], years["uprated", "loading:1"], table.first_failure_year[0]) == (2, 4, 4)


def test_a_battery_on_series_alone_saves_what_it_holds():
    battery = {"storage": {"bus": 2, "power_mw": 20, "energy_mwh": 12}}
    table = pfdf.compare_options(town(1.5 * LOAD, branch=None), {"battery": battery})
    assert table.saved_mwh_per_year[0] == pytest.approx(8760 * 12 / 8, rel=1e-4)
    assert table.saved_mwh_per_year_error[0] == 0


def test_a_battery_carries_the_town_into_an_outage():
    """It gives 20 MW for 5 h of a repair that takes 10 h on average, and is full again before the next."""
    study = town(branch={"rows": 1, "process": FAILS}).replace(load=None, load_scale=0.8)
    stored = study.replace(storage={"bus": 2, "power_mw": 20, "energy_mwh": 100})
    row = pfdf.compare_options(study, {"battery": stored}, max_states=3000).iloc[0]
    truth = 8760 * OUT * 20 * (1 - np.exp(-0.5))
    assert abs(row.saved_mwh_per_year - truth) < 3 * row.saved_mwh_per_year_error < 0.1 * truth


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"short": lambda: town(LOAD[:6])}, 'option "short" has different series: they have 6 rows'),
        ({"other": lambda: town(LOAD[::-1])}, 'option "other" has different series: other values'),
        ({"far": {"new_branch": {"from_bus": 1, "to_bus": 9, "x_pu": 1}}}, r'"far": \[\[new_branch]] 1: bus 9 is not'),
        ({"dear": {"investment": 5, "life_years": 3}}, "needs a discount_rate"),
        ({"dear": {"investment": 5}}, '"life_years" is missing'),
        ({"typo": {"new_brnch": {}}}, 'did you mean "new_branch"'),
        ({"number": 3}, "must be a Study or a dict"),
        (None, "there is no option"),
    ],
)
def test_a_bad_option_gets_one_error(options, cause):
    options = options and {name: one() if callable(one) else one for name, one in options.items()}
    with pytest.raises(pfdf.PfdfError, match=cause) as raised:
        pfdf.compare_options(town(), options)
    assert "\n" not in str(raised.value)


def test_the_page_of_options_shows_the_worst_weather_year(tmp_path):
    days = pd.date_range("2021-01-01", "2022-12-31")
    load = pd.Series(np.where(days.year == 2022, 1.3, 0.5), days)
    study = pfdf.Study(NETWORK, load={"buses": 2, "process": {"series": load}}, remedy={"flow": "dc"})
    table = pfdf.compare_options(study, {"third": THIRD})
    assert table.saved_mwh_per_year[0] == pytest.approx(8760 * 10 / 2, rel=1e-3)
    pfdf.write_report(table, tmp_path / "page.html", study=study)
    assert "The worst of 2 years is 2022: 87,600 MWh of load are lost" in (tmp_path / "page.html").read_text("utf-8")


STUDY_FILE = """
version = 1
network = "town.m"
load = { buses = [2], process = { file = "hours.csv", column = "load", step_h = 1 } }
remedy = { flow = "dc" }
appraisal = { discount_rate = 0.05 }

[[option]]
name = "=<b>$wind^$"
investment = 1000
life_years = 10
limit = { branches = "all", rating_process = { file = "hours.csv", column = "factor", step_h = 1 } }
"""


def test_a_file_s_options_lead_its_report_and_their_names_stay_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pfdf.export_result(pfdf.snapshot(pfdf.Study(NETWORK)), "town.m")
    pd.DataFrame({"load": 1.5 * LOAD, "factor": 1.5}).to_csv("hours.csv", index=False)
    (tmp_path / "town.toml").write_text(STUDY_FILE)
    assert main(["compare-options", "town.toml", "--csv", "table.csv", "--json", "table.json"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].startswith('"=<b>$wind^$" pays for itself. It saves 164 million')
    assert pd.read_csv("table.csv").option[0] == "'=<b>$wind^$"
    assert main(["run", "town.toml", "--report", "town.html"]) == 0
    page = (tmp_path / "town.html").read_text(encoding="utf-8")
    assert "=<b>" not in page
    assert page.index("=&lt;b&gt;$wind^$&#34; pays for itself") < page.index("With no cure: ")
