import numpy as np
import pandas as pd
import pytest
from small_studies import TURBINE, injections, model, point, refusal, study

from pfdf.processes import records


def dated(values, start="2021-01-01", freq="h", tz=None):
    return {"series": pd.Series(values, pd.date_range(start, periods=len(values), freq=freq, tz=tz), dtype=float)}


def steps(joint):
    return sorted(zip(*(index.tolist() for index in joint.flux.nonzero()), strict=True))


def test_series_form_one_cycle_on_their_common_times():
    made = study(**injections(a=dated([1, 2, 3, 4, 5]), b=dated([30, 40, 50, 60], "2021-01-01 02:00")))
    (joint,) = made._model.inputs
    assert joint.values.tolist() == [[3, 30], [4, 40], [5, 50]]
    assert (steps(joint), joint.cycle_h) == ([(0, 1), (1, 2), (2, 0)], 3)
    assert joint.flux.data == pytest.approx(1 / 3)
    assert '"a": 2 of 5 rows are skipped' in " ".join(made.notes)


@pytest.mark.parametrize("drop", [False, True])
def test_the_rows_beside_a_gap_follow_each_other(drop):
    series = dated([1, 2, np.nan, 4, 5], freq="15min")["series"]
    made = study(**injections(a={"series": (series.dropna() if drop else series)[::-1]}))
    (joint,) = made._model.inputs
    assert joint.values[:, 0].tolist() == [1, 2, 4, 5]
    assert (steps(joint), joint.cycle_h) == ([(0, 1), (1, 2), (2, 3), (3, 0)], 1)
    assert joint.after_gaps == (2,)
    assert "1 gap in 4 rows" in " ".join(made.notes)


def test_unnamed_series_go_by_their_columns_even_if_those_repeat():
    tables = [{"series": dated(values)["series"].rename("mw")} for values in ([1, 2], [3, 4])]
    (joint,) = model(injection=[{"bus": 2, "p_mw": 1, "process": table} for table in tables]).inputs
    assert (joint.name, joint.values.tolist()) == ("measured series (mw, mw)", [[1, 3], [2, 4]])


def test_the_longest_step_and_the_time_zones_decide_the_rows():
    fine, coarse = dated(range(8), freq="30min", tz="UTC"), dated([7, 8, 9], "2021-01-01T02:00+01:00")
    (joint,) = model(**injections(a=fine, b=coarse)).inputs
    assert (joint.values.tolist(), joint.cycle_h, joint.flux.nnz) == ([[2, 7], [4, 8], [6, 9]], 3, 3)


@pytest.mark.parametrize(("divisor", "mean"), [("peak", 0.75), ("mean", 1), (2, 1.5)])
def test_division(divisor, mean):
    assert model(**injections(a=dated([2, np.nan, 4, 3]) | {"divide_by": divisor})).mean == pytest.approx([mean])


def test_states_make_a_series_an_independent_chain():
    made = model(**injections(a=dated([0, 0, 1, 0] * 5) | {"states": 2}, b=dated([1, 2], "1999-01-01")))
    series, chain = made.inputs
    assert (series.cycle_h, chain.cycle_h) == (2, None)
    np.testing.assert_allclose(chain.flux.toarray(), [[0, 0.25], [0.25, 0]])


@pytest.mark.parametrize("states", [None, 3, "auto"])
def test_a_constant_series_is_a_constant(states):
    (one,) = model(**injections(a=dated([5] * 20) | {"states": states})).inputs
    assert np.unique(one.values).tolist() == [5]


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (dated([1, 2]), dated([1, 2], "2022-01-01"), 'do not overlap: "a" has 2 rows of 1 h from 2021-01-01T00:00:00'),
        (dated([1, 2]), dated([1, 2], tz="UTC"), "give it its timezone"),
        (dated([1, 2]), {"series": [1, 2, 3], "step_h": 1}, "matched row by row, but the rows differ"),
        (dated([1, 2, np.nan, np.nan]), dated([np.nan, np.nan, 1, 2]), "no two successive rows"),
        (dated([1, 2]), {"series": [1, 2]}, "needs step_h"),
        (dated([1, 2]), dated([1]), "at least two values"),
        (dated([1, 2]), dated([1, np.inf]), "holds inf"),
        (dated([1, 2]), dated([1, 2, 3]) | {"states": 3}, "[process.b]: 3 values are too few"),
        (dated([1, 2]), dated([0, 0]) | {"divide_by": "peak"}, "divided by its peak"),
        (dated([1, 2]), {"series": pd.Series([1, 2], pd.to_datetime(["2021-01-01"] * 2))}, "two values at"),
    ],
)
def test_refusals(first, second, cause):
    assert cause in refusal(**injections(a=first, b=second))


def test_too_many_values_are_refused_before_they_are_joined(monkeypatch):
    monkeypatch.setattr(records, "MOST_JOINT_VALUES", 5)
    assert "would not fit in memory" in refusal(**injections(a=dated([1, 2, 3]), b=dated([1, 2, 3])))


def test_orthogonal_chains_keep_means_and_covariances():
    rng = np.random.default_rng(2)
    data = rng.standard_normal((3000, 3)) @ [[2, 1, -1], [0, 1, 0.5], [0, 0, 0.3]] + [10, 20, 30]
    data = np.column_stack([data, data[:, 0] * 2, np.full(3000, 0.1)])
    processes = {name: dated(column) for name, column in zip("abcde", data.T, strict=True)}
    made = model(orthogonal={"processes": list(processes), "states": 60}, **injections(**processes))
    assert len(made.inputs) == 3
    np.testing.assert_allclose(point(made).injection_mva[:5, 0], data.mean(axis=0))
    loadings = made.injection_map.toarray().real[:5]
    variances = [one.probability @ (one.values[:, 0] - one.mean) ** 2 for one in made.inputs]
    np.testing.assert_allclose(loadings * variances @ loadings.T, np.cov(data.T, bias=True), rtol=2e-3, atol=2e-3)


def test_orthogonal_wind_is_transformed_after_the_power_curve():
    made = model(
        process={"wind": dated([0, 12, 12, 30] * 10), "load": dated([1, 2, 3, 1] * 10)},
        orthogonal={"processes": ["wind", "load"], "states": 3},
        turbine={"a": TURBINE | {"process": {"outage_probability": 0.1}}},
        farm={"bus": 4, "wind": "wind", "turbines": {"a": 10}},
        load={"buses": [2], "process": "load"},
    )
    assert point(made).injection_mva[3, 0] == pytest.approx(0.5 * 2 * 9)
