import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from operated_studies import UNIT, every_state, hourly
from small_studies import grid, model, refusal, study

import pfdf
from pfdf.processes.frames import merge_shapes

P, Q = ("load", "p_mw"), ("load", "q_mvar")


def demand_mva(made):
    return made.operating_points(made.series.values.T).demand_mva


@pytest.fixture(scope="module")
def cigre():
    return pytest.importorskip("pandapower.networks").create_cigre_network_mv(with_der="all")


@pytest.fixture
def feeder(cigre):
    pandapower, net = pytest.importorskip("pandapower"), copy.deepcopy(cigre)
    net.load.loc[2, "scaling"], net.sgen.loc[1, "scaling"], net.load.loc[3, "in_service"] = 0.5, 2.0, False
    rng, frames = np.random.default_rng(0), {}
    for table, quantity in (P, Q, ("sgen", "p_mw"), ("sgen", "q_mvar"), ("storage", "p_mw")):
        columns = net[table].index[::-1][1:]
        frames[table, quantity] = pd.DataFrame(rng.uniform(-0.1, 0.4, (3, len(columns))), columns=columns)
    return pandapower, net, frames


def test_profiles_match_pandapower_row_by_row(feeder):
    pandapower, net, frames = feeder
    made = pfdf.Study(pfdf.read_network(net), profiles=frames | {("gen", "p_mw"): pd.DataFrame()})
    assert any("profile of load 3 is unused" in note for note in made.notes)
    for row, state in every_state(made.replace(name="again")).iterrows():
        for (table, quantity), frame in frames.items():
            net[table].loc[frame.columns, quantity] = frame.loc[row]
        pandapower.runpp(net, numba=False)
        assert state[[f"vm:{k}" for k in net.bus.index]].to_numpy() == pytest.approx(net.res_bus.vm_pu, abs=1e-7)


def test_proportional_columns_share_a_signal_and_the_study_stays_small():
    rng = np.random.default_rng(1)
    shapes, sizes = rng.normal(size=(2000, 3)), rng.normal(size=(2, 14))
    p, q = (pd.DataFrame(shapes[:, np.arange(14) % 3] * size, columns=range(1, 15)) for size in sizes)
    p[5] = 0.0
    q.loc[7, 9] *= 1 + 1e-6
    made = study(profiles={P: p, Q: q})
    assert made._model.series.width == 4
    np.testing.assert_allclose(demand_mva(made._model).T, p + 1j * q, atol=1e-12)
    assert len(pickle.dumps(made._keys)) < p.to_numpy().nbytes


def test_shapes_are_found_among_columns_of_zeros_and_gaps():
    values = np.array([[0, 1, -2, np.nan, 1], [0, 2, -4, 3, 0], [0, 0, 0, 1, 0]])
    shapes, shape_of, scale = merge_shapes(values)
    assert shape_of.tolist() == [-1, 0, 0, 1, 2]
    np.testing.assert_allclose(shapes[:, shape_of] * scale, values)


def test_a_process_and_load_scale_multiply_a_profile_and_q_stays_without_one():
    load = [{"buses": [3], "process": UNIT}, {"buses": [7], "process": {"series": hourly([2, 3])}}]
    made = model(profiles={P: hourly({3: [10, 20], 7: [1, 2]})}, load=load, load_scale=2)
    demand = made.operating_points(np.vstack([made.series.values.T, [0.5, 1]])).demand_mva
    assert demand[[2, 6]] == pytest.approx(np.array([[10 + 19j, 40 + 38j], [4, 12]]))


@pytest.mark.parametrize(
    ("rows", "keys", "step_h"), [(35136, {}, 0.25), (8760, {}, 1), (100, {}, 1), (8760, {"step_h": 0.5}, 0.5)]
)
def test_rows_without_dates_have_a_stated_step(rows, keys, step_h):
    made = model(profiles={P: pd.DataFrame({3: np.arange(rows)}), **keys})
    assert made.series.step_h == step_h
    assert any(f"is taken as {step_h:g} h" in note for note in made.notes) == (not keys)


def test_dates_come_from_the_index_in_order_or_from_start():
    frame = hourly({3: [1, 2, 3]}, freq="15min")
    dated = model(profiles={P: frame[::-1]})
    started = model(profiles={"load": {"p_mw": frame.reset_index(drop=True)}, "start": "2025-01-01", "step_h": 0.25})
    for made in (dated, started):
        assert np.array_equal(made.series.times, frame.index.to_numpy())
        assert demand_mva(made)[2].real == pytest.approx([1, 2, 3])


def test_wide_files_are_profiles():
    made = pfdf.load_study(Path(__file__).parents[1] / "io" / "studies" / "operation-keys.toml")._model
    assert demand_mva(made)[3] == pytest.approx((1 + 1j) * np.array([80.5, 95, 120, 101]))
    assert made.dispatch(made.series.values.T).generation_mw[2] == pytest.approx([5, 10, 15, 0])
    assert (made.series.width, str(made.series.times[2])) == (2, "2025-07-01T00:00:00")


def test_a_const_control_is_a_profile_unless_the_study_says_otherwise(feeder):
    _, net, frames = feeder
    control, timeseries = (pytest.importorskip(f"pandapower.{name}") for name in ("control", "timeseries"))
    source = timeseries.DFData(pd.DataFrame({"sun": [0.0, 0.3, 0.1]}))
    control.ConstControl(net, "sgen", "p_mw", [2], profile_name=["sun"], data_source=source)
    made = pfdf.Study(pfdf.read_network(net))
    assert every_state(made, ["pg:sgen.2"])["pg:sgen.2"].tolist() == pytest.approx([0, 0.3, 0.1])
    assert made.replace(profiles=False)._model.series is None
    assert made.replace(profiles={P: frames[P]})._model.profiled_units == ()


def test_a_reactive_profile_is_held_within_the_units_limits(feeder):
    _, net, _ = feeder
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = -0.1, 0.2
    made = pfdf.Study(pfdf.read_network(net), profiles={("sgen", "q_mvar"): pd.DataFrame({0: [-1, 0.1, 1]})})
    for limited, expected in ((False, [-1, 0.1, 1]), (True, [-0.1, 0.1, 0.2])):
        own = made.replace(reactive_limits=limited)._model
        assert own.operating_points(own.series.values.T).injection_mva.imag.sum(axis=0) == pytest.approx(expected)


def test_a_unit_with_a_profile_is_neither_rescaled_nor_given_a_share():
    made = model(
        profiles={("gen", "p_mw"): hourly({2: [10, 30]})}, balance={"mode": "participation", "dispatch": "mean"}
    )
    generation = made.dispatch(made.series.values.T).generation_mw
    assert generation[1] == pytest.approx([10, 30])
    assert np.ptp(generation.sum(axis=0)) < 1e-9


@pytest.mark.parametrize(
    ("profiles", "cause"),
    [
        ({P: hourly({99: [1, 2]})}, f"load p_mw: there is no load 99 in {grid().source}"),
        ({("sgen", "p_mw"): hourly({0: [1, 2]})}, "which has no sgen at all"),
        (
            {P: hourly({3: [1, 2]}), Q: hourly({3: [1, 2]}, "2025-02-01")},
            "load p_mw and load q_mvar must have the same",
        ),
        ({P: hourly({3: [1, 2]}), Q: pd.DataFrame({3: [1, 2]})}, "only one of them has dates"),
        ({P: pd.DataFrame({3: [1, 2, 3]}), Q: pd.DataFrame({3: [1, 2]})}, "one has 3 rows"),
        ({P: pd.DataFrame({3: [1, 2], "3": [1, 2]})}, "load 3 has more than one column"),
        ({P: pd.DataFrame({3: ["a", "b"]})}, "column 3 holds something other than numbers"),
        ({P: pd.DataFrame({3: [1, np.inf]})}, 'column "3" holds inf'),
        ({P: pd.DataFrame({3: [1, 2]}, index=["a", "b"])}, "the index must hold dates"),
        ({P: hourly({3: [1, 2]}), "step_h": 2}, "load p_mw has dates"),
        ({("load", "pmw"): hourly({3: [1, 2]})}, 'did you mean "p_mw"'),
        ({("loads", "p_mw"): hourly({3: [1, 2]})}, 'did you mean "load"'),
        ({"load": hourly({3: [1, 2]})}, "name the quantity too"),
        ({P: [1, 2]}, "must be a DataFrame"),
    ],
)
def test_each_fault_gets_one_error(profiles, cause):
    message = refusal(profiles=profiles)
    assert cause in message
    assert "problems" not in message
