import numpy as np
import pytest
from small_studies import DEMAND, NORMAL, UNIT, grid, injections, model, point, refusal

FREQUENCY = {
    "mode": "frequency",
    "generator_mw_per_hz": {1: 50, 2: 30},
    "load_mw_per_hz": 4,
    "dead_band_hz": 0.05,
    "secondary_above_hz": 0.1,
    "shares": {1: 55, 2: 45},
}


def response(balance, surplus_mw):
    """Return the change of each generator and each load, and of the frequency."""
    made = model(balance=balance, **injections(x=NORMAL))
    base, moved = point(made), point(made, [1 + surplus_mw])
    hz = made.frequency_deviation_hz(np.array([[1.0 + surplus_mw]]))[0]
    return (moved.generation_mw - base.generation_mw)[:, 0], (moved.demand_mva - base.demand_mva)[:, 0], hz


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("surplus", "units", "loads", "hz"),
    [(0.19, [0, 0], 1, 1 / 4), (0.21, [50 / 84, 30 / 84], 4 / 84, 1 / 84), (8.5, [0.55, 0.45], 0, 1 / 84)],
)
def test_the_three_regimes_follow_huang_eq_6(sign, surplus, units, loads, hz):
    generation, demand, deviation = response(FREQUENCY, sign * surplus)
    assert generation[:2] == pytest.approx(-sign * surplus * np.array(units))
    assert demand == pytest.approx(sign * surplus * loads * grid().buses.pd_mw / 259)
    assert deviation == pytest.approx(sign * surplus * hz)


def test_droop_alone_gives_one_regime():
    generation, _, hz = response({"mode": "frequency", "droop": 0.05, "nominal_hz": 50}, 100)
    pmax = grid().generators.pmax_mw
    assert generation == pytest.approx(-100 * pmax / pmax.sum())
    assert hz == pytest.approx(0.05 * 50 * 100 / pmax.sum())


@pytest.mark.parametrize(
    ("shares", "weights"),
    [
        ({2: 3, 3: 1}, [0, 3, 1, 0, 0]),
        ("capacity", [332.4, 140, 100, 100, 100]),
        ("dispatch", [232.4, 40, 0, 0, 0]),
        ("reserve", [100] * 5),
    ],
)
def test_participation(shares, weights):
    generation, demand, _ = response({"mode": "participation", "shares": shares}, 10)
    assert generation == pytest.approx(-10 * np.array(weights) / sum(weights))
    assert not demand.any()


def test_in_slack_mode_no_generator_is_scheduled_anew():
    assert not response({}, 10)[0].any()


def test_mean_dispatch_keeps_the_ratio_of_generation_to_demand():
    state = point(
        model(
            balance={"dispatch": "mean"},
            load={"buses": "all", "process": DEMAND},
            generator={"rows": [2], "process": UNIT},
            injection={"bus": 4, "p_mw": 20},
        )
    )
    assert state.generation_mw.sum() == pytest.approx((259 * 2.2 / 3 - 20) * 272.4 / 259)
    assert state.generation_mw[1, 0] / state.generation_mw[0, 0] == pytest.approx(0.9 * 40 / 232.4)


def test_regulating_units_have_limits_that_a_study_can_override():
    limits = model(balance=FREQUENCY, limit={"output": "pg:2", "above": 60}).limits
    bands = {(limit.output, limit.side): limit.level for limit in limits if limit.output.startswith("pg")}
    assert bands == {("pg:1", "below"): 0, ("pg:1", "above"): 332.4, ("pg:2", "below"): 0, ("pg:2", "above"): 60}


@pytest.mark.parametrize(
    ("balance", "cause"),
    [
        ({"mode": "participaton"}, 'did you mean "participation"?'),
        ({"shares": {1: 1}}, 'shares needs mode = "participation" or "frequency"'),
        ({"mode": "participation", "shares": {1: 0}}, "no generator a weight above 0"),
        ({"mode": "participation", "shares": {1: -1}}, "at least 0"),
        ({"mode": "participation", "shares": {9: 1}}, "generator 9 is not in"),
        ({"mode": "frequency"}, "one of generator_mw_per_hz, droop"),
        (FREQUENCY | {"dead_band_hz": 0.2}, "cannot be less than dead_band_hz"),
    ],
)
def test_refusals(balance, cause):
    assert cause in refusal(balance=balance)
