import numpy as np
import pytest
from operated_studies import UNIT, every_state, hourly, star
from small_studies import refusal

import pfdf
from pfdf.operation.outputs.names import outputs_of

NETWORK = star([(0, 0, 200), (40, 0, 60), (10, 0, 60)])
MONTHS = {"buses": "all", "process": {"series": hourly(np.ones(365), freq="D")}}


def rating_mva(limit, **keys):
    """Return the table of states, with the rating against which branch 2 was judged in each."""
    table = every_state(pfdf.Study(NETWORK, limit=limit, **keys))
    plain = every_state(pfdf.Study(NETWORK, **keys))
    return table.assign(rating=100 * plain["loading:2"] / table["loading:2"])


def test_current_and_loading_are_pandapowers():
    pandapower = pytest.importorskip("pandapower")
    net = pytest.importorskip("pandapower.networks").create_cigre_network_mv()
    net.trafo.loc[0, "vn_lv_kv"], net.line.loc[1, "df"] = 21.0, 0.8
    made = pfdf.Study(pfdf.read_network(net), rating_basis="current", injection={"bus": 3, "p_mw": 0, "process": UNIT})
    pandapower.runpp(net, numba=False)
    state, lines = every_state(made).iloc[0], range(12)
    for kind, table, column, rows in (
        ("loading", "line", "loading_percent", lines),
        ("i", "line", "i_ka", lines),
        ("loading", "trafo", "loading_percent", [0, 1]),
        ("i", "trafo", "i_hv_ka", [0, 1]),
    ):
        ours = state[[f"{kind}:{table}.{k}" for k in rows]].to_numpy()
        assert ours == pytest.approx(net[f"res_{table}"][column][rows].to_numpy(), rel=1e-5)


def test_currents_and_unit_outputs_come_on_request_or_with_a_limit():
    plain = pfdf.Study(NETWORK)
    assert set(outputs_of(plain._model).kinds) == {"vm", "va", "p", "q", "s", "loading", "losses"}
    assert outputs_of(plain._model, ["pg:2", "i:4-1"]).names == ("i:1", "pg:2")
    limited = plain.replace(limit=[{"output": "i:2", "above": 0.1}, {"output": "pg:1", "below": 0}])
    assert outputs_of(limited._model).names == (*outputs_of(plain._model).names[:-1], "i:2", "pg:1", "losses:system")


def test_a_rating_in_amperes():
    made = pfdf.Study(NETWORK, rating_basis="current", limit={"branches": 2, "rating_ka": 0.3}, load=MONTHS)
    table = every_state(made)
    assert table["loading:2"].to_numpy() == pytest.approx(100 * table["i:2"] / 0.3)


def test_seasons_apply_in_order():
    limit = [
        {"branches": "all", "months": [6, 7, 8], "rating_scale": 0.8},
        {"branches": 2, "months": [8, 12], "rating_mva": 130},
        {"branches": "all", "rating_scale": 0.5},
    ]
    rating = rating_mva(limit, load=MONTHS)["rating"].to_numpy()
    assert rating == pytest.approx(np.repeat([50, 40, 65, 50, 65], [151, 61, 31, 91, 31]))


def test_a_rating_follows_a_series():
    weather = {"series": hourly([1.0, 1.5, 0.5])}
    load = {"buses": "all", "process": {"series": hourly([1, 1, 1])}}
    table = rating_mva({"branches": [3, 2], "rating_process": weather}, load=load)
    assert table["rating"].to_numpy() == pytest.approx([100, 150, 50])


@pytest.mark.parametrize(
    ("keys", "rating"),
    [
        ({"emergency_scale": 1.3}, 130),
        ({"emergency_mva": 170}, 170),
        ({"emergency_mva": "rate_b", "emergency_while": "branch"}, 120),
        ({"emergency_mva": "rate_c"}, 150),
    ],
)
def test_an_emergency_rating_applies_while_something_is_out(keys, rating):
    failing = {"rows": 3, "process": UNIT}
    sun = {"rows": 2, "schedule": {"series": hourly([0, 0.5])}}
    table = rating_mva({"branches": "all", **keys}, branch=failing, generator=[failing, sun])
    out = (table["branch 3"] == 0) | ((table["generator 3"] == 0) & ("emergency_while" not in keys))
    assert table["rating"].to_numpy() == pytest.approx(np.where(out, rating, 100))


def test_solve_follows_every_kind_of_rating_under_a_merit_order():
    limit = [
        {"branches": "all", "rating_ka": 0.25, "emergency_scale": 1.2},
        {"branches": 2, "months": [2], "rating_scale": 0.8},
        {"branches": 1, "rating_process": {"values": [0.7, 1.1], "rates_per_h": [[0, 1], [1, 0]]}},
    ]
    made = pfdf.Study(
        NETWORK,
        rating_basis="current",
        limit=limit,
        load={"buses": "all", "process": {"series": hourly([0.3, 1, 2.9, 0.1], "2025-01-31T22:00")}},
        injection={"bus": 3, "p_mw": 25},
        generator={"rows": [2, 3], "process": UNIT},
        planned_outage={"branches": 3, "start": "2025-01-31T23:00", "end": "2025-02-01"},
        balance={"mode": "merit_order", "costs": {1: 20, 2: 10, 3: 30}},
    )
    result, table = pfdf.solve(made), every_state(made)
    assert min(result["shed:system"].mean, result["curtailed:system"].mean) > 0
    for name in result:
        assert result[name].mean == pytest.approx(table["probability"] @ table[name], abs=1e-5)


def test_time_allowances_are_kept_on_the_limits():
    limit = [
        {"branches": 2, "allowed_minutes": 15},
        {"buses": 4, "vmin_pu": 0.95, "required_share": 0.95},
        {"output": "p:1", "above": 5, "required_share": 0.9, "window_h": 24},
    ]
    limits = pfdf.Study(NETWORK, limit=limit)._model.limits
    timed = [one for one in limits if one.allowed_minutes or one.required_share < 1]
    assert [(one.output, one.allowed_minutes, one.required_share, one.window_h) for one in timed] == [
        *[("vm:4", 0, 0.95, 168)] * 2,
        ("loading:2", 15, 1, 168),
        ("p:1", 0, 0.9, 24),
    ]


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        ({"branches": 1, "months": [0], "rating_scale": 2}, "from 1 to 12"),
        ({"branches": 1, "months": [1], "emergency_scale": 2}, "months goes with"),
        ({"branches": 1, "rating_mva": 0, "emergency_scale": 2}, "these branches have none"),
        ({"branches": 1, "rating_ka": 1}, "no base voltage for branch 1"),
        ({"branches": 1, "emergency_mva": "rate_b"}, "gives no rate_b"),
        ({"branches": 1, "rating_process": UNIT}, "must be above 0"),
        ({"branches": 1, "window_h": 5}, "window_h goes with"),
        ({"buses": 1, "required_share": 95}, "at most 1"),
        ({"output": "i:1", "above": 1}, "no base voltage"),
        ({"output": "shed:system", "above": 1}, '"merit_order"'),
    ],
)
def test_refusals(limit, cause):
    assert cause in refusal(limit=limit)
