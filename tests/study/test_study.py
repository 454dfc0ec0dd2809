import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse, stats
from small_studies import DEMAND, NORMAL, TURBINE, UNIT, grid, injections, model, point, refusal, study

import pfdf


def only_input(process):
    return model(**injections(x=process)).inputs[0]


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(2, 7), st.integers(0, 1000))
def test_stationary_law_is_the_limit_of_the_chain(states, seed):
    rng = np.random.default_rng(seed)
    rates = rng.random((states, states)) * (rng.random((states, states)) < 0.5) + np.roll(np.eye(states), 1, axis=1)
    np.fill_diagonal(rates, 0)
    generator = rates - np.diag(rates.sum(axis=1))
    limit = linalg.expm(500 * generator)[0]
    for matrix in (rates, generator):
        chain = only_input({"values": np.arange(states), "rates_per_h": matrix})
        np.testing.assert_allclose(chain.probability, limit, rtol=1e-9)
        np.testing.assert_allclose(chain.flux.toarray(), limit[:, None] * rates, rtol=1e-9)


@pytest.mark.parametrize(("states", "ratio"), [(40, 0.01), (3000, 0.99), (3000, 1.01)])
def test_rare_states_of_a_birth_and_death_chain_keep_their_digits(states, ratio):
    rates = sparse.diags_array([np.full(states - 1, ratio), np.ones(states - 1)], offsets=[1, -1])
    chain = only_input({"values": np.linspace(0, 1, states), "rates_per_h": rates})
    exact = ratio ** np.arange(states)
    np.testing.assert_allclose(chain.probability, exact / exact.sum(), rtol=1e-7)


def test_transient_states_are_dropped_with_a_note():
    made = study(**injections(x={"values": [5, 0, 1], "rates_per_h": [[0, 1, 0], [0, 0, 1], [0, 3, 0]]}))
    assert made._model.mean == pytest.approx([0.25])
    assert "leaves 1 of its 3 states for good" in " ".join(made.notes)


def test_two_state_units():
    for process in (UNIT, {"failures_per_year": 8760 / 900, "mttr_h": 100}):
        unit = only_input(process)
        assert unit.probability == pytest.approx([0.1, 0.9])
        np.testing.assert_allclose(unit.flux.toarray(), [[0, 1e-3], [1e-3, 0]])


def test_each_bus_runs_a_copy_that_shares_the_arrays():
    made = model(load={"buses": "all", "process": DEMAND})
    assert len(made.inputs) == 11
    for one in (made, pickle.loads(pickle.dumps(made))):
        assert len({(id(copy.values), id(copy.probability), id(copy.flux)) for copy in one.inputs}) == 1
    demand = point(made, [0.6, *np.ones(10)]).demand_mva[:, 0]
    assert demand[1:3] == pytest.approx([0.6 * (21.7 + 12.7j), 94.2 + 19j])


def test_shared_entries_run_one_copy_and_others_their_own():
    made = model(
        process={"d": DEMAND},
        load=[{"buses": "rest", "process": "d", "shared": True}, {"buses": [3], "process": "d"}],
        injection={"bus": 7, "p_mw": -10, "process": "d", "shared": True},
    )
    assert [one.name for one in made.inputs] == ["load at bus 3", "d"]
    assert made.surplus_map == pytest.approx([-94.2, -(259 - 94.2) - 10])


def test_load_scale_and_total():
    made = model(load_scale=1.1, load=[{"buses": [2, 3], "total_mw": 50}], injection={"bus": 7, "q_mvar": 3})
    state = point(made)
    assert state.demand_mva[1:4, 0] == pytest.approx(
        1.1 * np.array([(21.7 + 12.7j) * 50 / 115.9, (94.2 + 19j) * 50 / 115.9, 47.8 - 3.9j])
    )
    assert state.injection_mva[6, 0] == 3j


def test_derated_unit_and_outages():
    derated = {"values": [0, 0.5, 1], "probabilities": [0.1, 0.2, 0.7]}
    made = model(generator={"rows": [2], "process": derated}, branch={"rows": ["3-2"], "process": UNIT})
    half, down = point(made, [0.5, 1]), point(made, [0, 0])
    assert (half.generation_mw[1, 0], half.unit_available[1, 0], half.branch_in_service.all()) == (20, True, True)
    assert not down.unit_available[1, 0]
    assert np.flatnonzero(~down.branch_in_service).tolist() == [2]
    assert made.timeless_inputs == ["generator 2"]


def test_elements_can_be_switched_off_without_touching_the_network():
    made = study(generator={"rows": [2], "in_service": False}, branch={"rows": [4], "in_service": False})
    assert point(made._model).generation_mw[1, 0] == 0
    assert not made.network.branches.in_service[3]
    assert grid().branches.in_service.all()


def test_discrete_scipy_laws_become_lists_of_values():
    named = only_input({"distribution": "binom", "parameters": {"n": 3, "p": 0.5, "loc": 2}})
    assert named.values[:, 0].tolist() == [2, 3, 4, 5]
    assert named.probability == pytest.approx(np.array([1, 3, 3, 1]) / 8)
    assert only_input({"distribution": stats.poisson(4)}).mean == pytest.approx([4])
    assert only_input({"distribution": stats.rv_discrete(values=([0.5, 2], [0.2, 0.8]))}).mean == pytest.approx([1.7])


def test_farm_output_is_curve_times_available_turbines():
    made = model(
        turbine={"a": TURBINE | {"hub_height_m": 40, "process": UNIT}, "b": TURBINE | {"hub_height_m": 10}},
        farm={
            "bus": 4,
            "wind": {"values": [1, 7, 13], "probabilities": [0.2, 0.5, 0.3]},
            "wind_height_m": 10,
            "shear": 0.5,
            "power_factor": 0.8,
            "turbines": {"a": 10, "b": 3},
        },
    )
    cubic = (15 / 24) ** 3
    at_7 = np.polyval(np.polyfit([3, 7.5, 12], [0, cubic, 1], 2), 7)
    mean_mw = 2 * 9 * 0.5 + 2 * 3 * (0.5 * at_7 + 0.3)
    assert point(made).injection_mva[3, 0] == pytest.approx(mean_mw * (1 + 0.75j))
    assert [one.name for one in made.inputs] == ["wind at bus 4", "turbines a at bus 4"]


def test_weibull_wind_through_a_table():
    made = model(
        turbine={"a": {"speeds_m_s": [0, 1000], "power_mw": [0, 100]}},
        farm={"bus": 4, "wind": {"distribution": "weibull", "shape": 2, "scale": 10}, "turbines": {"a": 5}},
    )
    assert point(made).injection_mva[3, 0] == pytest.approx(0.5 * 10 * np.sqrt(np.pi) / 2, rel=1e-4)


def test_limits_apply_in_order():
    made = study(
        limit=[
            {"buses": "all", "vmin_pu": 0.9, "vmax_pu": 0},
            {"buses": [3], "vmin_pu": 0.97},
            {"branches": "all", "rating_mva": 0},
            {"branches": ["1-5"], "rating_mva": 50},
            {"branches": "all", "rating_scale": 2},
            {"output": "p:3-4", "below": -30},
        ]
    )
    levels = {(limit.output, limit.side): limit.level for limit in made._model.limits}
    voltages = {(f"vm:{bus}", "below"): 0.97 if bus == 3 else 0.9 for bus in range(1, 15)}
    assert levels == voltages | {("loading:2", "above"): 100, ("p:6", "below"): -30}
    assert made.network.branches.rating_mva[1] == 100


def test_a_study_is_a_snapshot_and_replace_makes_another():
    table = {"values": np.array([0.5, 1.0]), "probabilities": [0.5, 0.5]}
    first = study(**injections(x=table, y=UNIT))
    table["values"][0] = 100
    second = pickle.loads(pickle.dumps(first)).replace(process={"y": NORMAL}, name="second")
    assert first._model.mean == pytest.approx([0.75, 0.9])
    assert second._model.mean == pytest.approx([0.75, 1.0])
    assert repr(second.replace(injection=None)) == "<Study second: 14 buses, 0 inputs>"


def test_a_series_in_mw_taken_as_a_multiplier_gets_a_warning():
    with pytest.warns(pfdf.PfdfWarning, match='divide_by = "peak"'):
        study(load={"buses": "all", "process": {"series": [200, 250], "step_h": 1}})


def test_an_unused_process_is_noted():
    assert 'No element uses process "spare".' in study(process={"spare": UNIT}).notes


@pytest.mark.parametrize(
    ("process", "cause"),
    [
        ({"values": [0, 1], "rates_per_h": [[0, -1], [1, 0]]}, "row 1, column 2, is -1"),
        ({"values": [0, 1], "rates_per_h": [[0, np.nan], [1, 0]]}, "row 1, column 2, is nan"),
        ({"values": [0, np.inf], "rates_per_h": [[0, 1], [1, 0]]}, "values, entry 2, is inf"),
        ({"values": [0, 1], "rates_per_h": [[0, 0], [0, 0]]}, "no single stationary law"),
        ({"values": [0, 1], "rates_per_h": [[0.9, 0.1], [0.2, 0.8]]}, "not probabilities per step"),
        ({"values": [0, 1, 2], "rates_per_h": [[0, 1], [1, 0]]}, "must be 3 by 3"),
        ({"values": [0, 1], "rates_per_h": [[0, 1], [1]]}, "all of one length"),
        ({"values": [0, True], "probabilities": [0.5, 0.5]}, "a list of numbers"),
        ({"values": [0, 1], "probabilities": [0.5, 0.6]}, "sum to 1.1"),
        ({"values": [0, 1]}, "one of rates_per_h, probabilities"),
        ({"mttf_h": -5, "mttr_h": 1}, "mttf_h must be above 0, not -5"),
        ({"mttf_h": float("nan"), "mttr_h": 1}, "mttf_h must be finite"),
        ({"mttf_h": "5", "mttr_h": 1}, 'must be a number, not "5"'),
        ({"outage_probability": 2}, "at most 1"),
        ({"distribution": "weibul", "shape": 2}, 'did you mean "weibull"'),
        ({"distribution": "cauchy"}, "finite mean and standard deviation"),
        ({"distribution": "gamma", "parameters": {"a": -1}}, "outside the range"),
        ({"distribution": "poisson", "parameters": {"mu": 1e9}}, "at most 100,000 values"),
        ({"distribution": stats.gamma}, "cannot be evaluated"),
        ({"file": "a.csv", "column": "b"}, "give the values as `series`"),
        ({}, "a process needs"),
    ],
)
def test_a_bad_process_is_refused_by_name(process, cause):
    message = refusal(**injections(x=process))
    assert message.startswith("study: [process.x]: ")
    assert cause in message


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"loads": []}, 'unknown key "loads"; did you mean "load"?'),
        ({"load": {"buses": "al", "process": UNIT}}, 'did you mean "all"?'),
        ({"load": {"buses": [2, 2], "process": UNIT}}, "bus 2 is named twice"),
        ({"load": {"buses": [7], "process": UNIT}}, "have no load"),
        ({"load": [{"buses": "all", "process": UNIT}, {"buses": 3, "process": UNIT}]}, "already in [[load]] 1"),
        ({"process": {"steam": UNIT}, "generator": {"rows": [1], "process": "stem"}}, 'did you mean "steam"?'),
        ({"generator": {"rows": [0], "process": UNIT}}, "generator 0 is not in"),
        ({"branch": {"rows": [1], "process": DEMAND}}, "out (0) or in (1)"),
        ({"branch": {"rows": ["1-9"], "process": UNIT}}, "no branch joins buses 1 and 9"),
        ({"limit": {"buses": [3], "vmin_pu": 1.2}}, "vmin_pu is above vmax_pu at bus 3"),
        ({"limit": {"output": "df:system", "above": 1}}, 'mode "frequency"'),
        ({"farm": {"bus": 3, "wind": DEMAND, "turbines": {"big": 2}}}, "there is no [turbine.big]"),
        ({"turbine": {"a": TURBINE | {"rated_m_s": 30}}}, "[turbine.a]: the wind speeds must rise"),
        (
            {
                "turbine": {"a": TURBINE | {"hub_height_m": 80}},
                "farm": {"bus": 3, "wind": DEMAND, "turbines": {"a": 1}},
            },
            "wind_height_m is missing",
        ),
    ],
)
def test_a_bad_entry_is_refused_with_its_cause(keys, cause):
    assert cause in refusal(**keys)


def test_a_table_that_holds_itself_is_refused():
    table = {}
    table["process"] = table
    assert "nested more than" in refusal(load=table)
