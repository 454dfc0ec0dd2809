"""What a PyPSA network means: seeded random networks against PyPSA's flow and optimiser, and single traits."""

import numpy as np
import pandas as pd
import pytest

import pfdf
from pfdf import PfdfError
from pfdf.cli import main
from pfdf.io.formats.pypsa.attributes import ATTRIBUTES

pypsa = pytest.importorskip("pypsa")

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning", "ignore::UserWarning")
has_piecewise = pytest.mark.skipif(not hasattr(pypsa.Network().c["generators"], "piecewise"), reason="PyPSA is older")
from_1_2 = pytest.mark.skipif(
    pypsa.__version__.startswith(("1.0.", "1.1.")),
    reason="PyPSA 1.0 does not hold a store to p_set, or pick a scenario",
)

HOURS = pd.date_range("2030-01-01", periods=4, freq="h")
MERIT = {"mode": "merit_order"}


def optimise(n):
    assert n.optimize(log_to_console=False, threads=1)[0] == "ok"
    return n


def pair(**line):
    """A cheap plant at A feeds a load at B."""
    n = pypsa.Network(snapshots=HOURS)
    n.add("Bus", ["A", "B"], v_nom=220)
    n.add("Line", "AB", bus0="A", bus1="B", **{"x": 5, "s_nom": 100} | line)
    n.add("Generator", "plant", bus="A", p_nom=300, marginal_cost=10)
    n.add("Load", "town", bus="B", p_set=[60.0, 90, 120, 70])
    return n


def curve(n, output="p:line.AB", **keys):
    return pfdf.solve(pfdf.Study(pfdf.read_network(n), **keys), outputs=[output])[output]


def random_grid(rng, *, lossy):
    """Five buses in a ring with a chord. Each attribute leaves its default at random."""

    def some(**attributes):
        return {key: value for key, value in attributes.items() if rng.random() < 0.5}

    def series(low, high):
        return rng.uniform(low, high, len(HOURS))

    n = pypsa.Network(snapshots=HOURS)
    n.snapshot_weightings.loc[:, :] = rng.integers(1, 4, (len(HOURS), 1)) * np.ones(3)
    buses = list("ABCDE")
    n.add("Bus", buses, v_nom=220, v_mag_pu_set=rng.uniform(0.99, 1.03, 5), carrier="AC")
    for start, end in ("AB", "BC", "CD", "DE"):
        losses = some(r=2, b=1e-4, g=1e-6) if lossy else {}
        n.add("Line", start + end, bus0=start, bus1=end, x=rng.uniform(3, 9), s_nom=900, **losses)
    chord = some(active=not lossy, s_max_pu=series(0.8, 1))  # PyPSA's optimiser fails on a ring with an inactive line.
    n.add("Line", "AC", bus0="A", bus1="C", x=6, s_nom=900, **chord)
    taps = some(tap_ratio=1.02, tap_side=1, phase_shift=2, model="pi", r=0.002, g=0.001, b=-0.003) if lossy else {}
    n.add("Transformer", "EA", bus0="E", bus1="A", x=0.1, s_nom=900, **taps)
    n.add("Generator", "main", bus="A", control="Slack", p_nom=900, marginal_cost=50, p_min_pu=-1)
    for k, bus in enumerate(buses[1:]):
        n.add("Load", bus, bus=bus, p_set=series(30, 90), **some(q_set=series(0, 20), active=k > 0))
        traits = [
            {"p_nom": 0},
            {"p_min_pu": 0.4},
            {"p_max_pu": series(0.2, 1)},
            {"p_max_pu": 0.7, "p_min_pu": 0.1},
            {"p_set": series(0, 40)},
            {"p_set": 12.0, "q_set": 3},
            {"active": False},
            {"p_nom": 4e4, "sign": 1e-3, "marginal_cost": rng.uniform(0.01, 0.09)},
            {"p_max_pu": series(0, 1), "marginal_cost": 0},
        ]
        for name in "xy":
            own = {"p_nom": 40, "marginal_cost": rng.uniform(10, 90)} | traits[rng.integers(len(traits))]
            n.add("Generator", bus + name, bus=bus, **own | (some(control="PV") if "active" not in own else {}))
    n.add("Link", "dc", bus0="B", bus1="D", p_nom=50, p_set=series(0, 30), **some(efficiency=0.9))
    n.add("Store", "cell", bus="C", e_nom=500, e_initial=250, p_set=series(-9, 9))
    return n


@pytest.mark.parametrize("seed", range(2))
def test_random_networks_have_pypsas_voltages(seed):
    n = random_grid(np.random.default_rng(seed), lossy=True)
    network = pfdf.read_network(n)
    flow = pfdf.power_flow(network)
    n.pf(HOURS[0], x_tol=1e-10)
    theirs = (n.buses_t.v_mag_pu * np.exp(1j * n.buses_t.v_ang)).iloc[0][list(network.buses.name)]
    assert flow.vm_pu * np.exp(1j * np.radians(flow.va_deg)) == pytest.approx(theirs.to_numpy(), abs=1e-6)


@from_1_2
@pytest.mark.parametrize("seed", [1])
def test_random_networks_have_pypsas_dispatch_before_and_after_it_is_optimised(seed):
    n = random_grid(np.random.default_rng(seed), lossy=False)
    before = pfdf.read_network(n)
    after = pfdf.read_network(optimise(n))
    running = n.generators[n.generators.active]
    weights = n.snapshot_weightings.generators
    theirs = np.average(n.generators_t.p[running.index] * running.sign, axis=0, weights=weights)
    for network, balance in ((before, MERIT), (after, MERIT), (after, {"mode": "slack"})):
        result = pfdf.solve(pfdf.Study(network, balance=balance), outputs=["pg"])
        assert [result[f"pg:gen.{name}"].mean for name in running.index] == pytest.approx(theirs, abs=1e-3)


def test_every_input_of_the_installed_pypsa_is_accounted_for():
    for component in pypsa.Network().components.values():
        status = component.defaults["status"]
        inputs = set(status.index[status != "Output"])
        if component.list_name in ("links", "processes"):
            inputs = {name.rstrip("01") for name in inputs}
        assert inputs <= ATTRIBUTES[component.list_name].names, component.list_name


def test_an_attribute_that_is_left_out_is_named_and_counts_where_it_matters(monkeypatch):
    n = pair(v_ang_max=20)
    assert [note for note in pfdf.read_network(pair()).notes if "Attributes" in note] == []
    n.add("Generator", "coal", bus="A", p_nom=50, committable=True, ramp_limit_up=[0.1, 0.2, 0.1, 0.3], weight=2)
    n.generators["owner"] = "us"
    monkeypatch.setitem(ATTRIBUTES, "loads", type(ATTRIBUTES["loads"])(used="name active bus p_set q_set sign type"))
    n.loads["carrier"] = "heat pumps"  # As if a newer release had added it.
    flow, merit = (pfdf.solve(pfdf.Study(pfdf.read_network(n), balance=one)) for one in ({}, MERIT))
    assert "v_ang_max (line.AB)" in str(flow.assumptions) and "carrier (load.town)" in str(flow.assumptions)
    for words in ("committable (gen.coal)", "ramp_limit_up (gen.coal)"):
        assert words in str(merit.assumptions) and words in str(flow.notes) and words not in str(flow.assumptions)
    assert "generators owner" in str(flow.notes) and "owner" not in str(merit.assumptions)
    assert "weight " not in str(flow.notes)


def test_an_optimised_dispatch_is_not_the_capacity():
    n = pair(s_nom=500)
    n.add("Generator", "spare", bus="B", p_nom=200, marginal_cost=30, p_max_pu=[1, 1, 0.5, 1])
    optimise(n)
    failing = {"rows": ["gen.plant"], "process": {"mttf_h": 90, "mttr_h": 10}}
    for _ in ("as optimised", "copied to p_set"):
        # Without the plant, the spare unit is short only in the third hour.
        assert pfdf.adequacy(pfdf.Study(pfdf.read_network(n), generator=failing)).lolp == pytest.approx(0.1 / 4)
        assert curve(n, "shed:system", generator=failing, balance=MERIT).mean == pytest.approx(0.1 * 20 / 4, rel=0.02)
        n.generators_t.p_set = n.generators_t.p.copy()


def test_gaps_weightings_and_a_derated_unit():
    n = pair()
    n.loads_t.p_set.loc[HOURS[0], "town"] = np.nan
    n.snapshot_weightings.loc[:, :] = np.array([[5.0], [7], [2], [0]]) * np.ones(3)
    n.add("Generator", "gas", bus="B", p_nom=50, marginal_cost=80, p_max_pu=[1, 0.9, 0.8, 1])
    flow = curve(n)
    assert (flow.mean, flow.probability(above=100)) == pytest.approx(((7 * 90 + 2 * 120) / 9, 2 / 9))
    assert flow.duration(above=100) == pytest.approx(2)


@pytest.mark.parametrize(
    ("hours", "weights", "duration_h"),
    [((0, 5, 7, 20), (5, 2, 13, 4), 13), ((0, 2000, 4400, 6000), [2190] * 4, 2190), ((0, 3, 6, 9), [1] * 4, 3)],
)
def test_a_snapshot_lasts_its_weighting_unless_even_dates_give_the_step(hours, weights, duration_h):
    n = pair()
    n.snapshots = HOURS[0] + pd.to_timedelta(hours, unit="h")
    n.loads_t.p_set["town"] = [60.0, 90, 120, 70]
    n.snapshot_weightings.loc[:, :] = np.outer(weights, np.ones(3))
    assert curve(n).duration(above=100) == pytest.approx(duration_h)


def test_a_rating_follows_its_series_unless_the_study_gives_one():
    n = pair(s_max_pu=[0, 0.8, 1.3, 0.8])
    assert curve(n, "loading:line.AB").probability(above=100) == 0.5
    assert curve(n, "loading:line.AB", limit={"branches": "all", "rating_scale": 2}).probability(above=100) == 0.25
    assert curve(n, "loading:line.AB", limit={"branches": "all", "rating_mva": 65}).probability(above=100) == 0.75


@pytest.mark.skipif("delay" not in pypsa.Network().links, reason="PyPSA is older")
def test_a_link_delivers_after_its_delay():
    n = pair()
    n.add("Bus", "river", carrier="water")
    n.add("Link", "turbine", bus0="river", bus1="B", p_set=[50.0, 0, 0, 0], efficiency=0.8, delay=2)
    assert curve(n).probability(above=100) == 0
    assert curve(n).mean == pytest.approx(75)


@from_1_2
def test_the_advice_on_periods_and_scenarios_works():
    periods = pair()
    periods.set_investment_periods([2030, 2040])
    periods.add("Line", "new", bus0="A", bus1="B", x=5, s_nom=100, build_year=2035)
    scenarios = pair()
    scenarios.set_scenarios({"dry": 0.5, "wet": 0.5})
    for n in (periods, scenarios):
        with pytest.raises(PfdfError, match="pfdf takes one of them") as caught:
            pfdf.read_network(n)
        chosen = eval(str(caught.value).rpartition("them: ")[2]) or n
        assert curve(chosen).mean == pytest.approx(85)


def test_a_voltage_set_point_follows_its_series():
    n = pair(r=1)
    n.buses_t.v_mag_pu_set["A"] = [1.0, 1.04, 0.98, 1.02]
    study = pfdf.Study(pfdf.read_network(n))
    n.pf(x_tol=1e-9)
    theirs = n.buses_t.v_mag_pu["B"]
    for result in (pfdf.solve(study), pfdf.simulate(study, years=0.01, rng=1)):
        assert (result["vm:B"].mean, result["vm:B"].std) == pytest.approx((theirs.mean(), theirs.std(ddof=0)), abs=1e-6)


def test_a_phase_shift_follows_its_series():
    n, shifts, theirs = pair(r=1), [2.0, -3, 0, 5], []
    n.add("Transformer", "t", bus0="A", bus1="B", x=0.1, r=0.01, s_nom=85, tap_ratio=1.02)
    for snapshot, shift in zip(HOURS, shifts, strict=True):
        n.transformers["phase_shift"] = shift
        n.pf(snapshot, x_tol=1e-9)
        theirs.append(n.transformers_t.p0.loc[snapshot, "t"])
    n.transformers_t["phase_shift"] = pd.DataFrame({"t": shifts}, index=n.snapshots)
    flow = curve(n, "p:transformer.t")
    assert (flow.mean, flow.std) == pytest.approx((np.mean(theirs), np.std(theirs)), abs=1e-4)


def test_buses_of_electricity_and_an_island_that_a_link_feeds():
    n = pypsa.Network()
    n.add("Bus", ["A", "B", "C"], v_nom=110, carrier="electricity")
    n.add("Generator", "plant", bus="A", p_nom=90)
    n.add("Link", "dc", bus0="A", bus1="B", p_set=50, efficiency=0.8)
    n.add("Line", "BC", bus0="B", bus1="C", x=5, s_nom=90)
    n.add("Load", "town", bus="C", p_set=40)
    network = pfdf.read_network(n)
    flow = pfdf.power_flow(network)
    assert (flow.p_from_mw[0], flow.pg_mw[network.generator_position["gen.plant"]]) == pytest.approx((40, 50))


def test_an_optimised_network_that_holds_no_voltage_goes_from_init_to_a_report(tmp_path, capsys):
    n = pair(x=250, s_nom=110)  # With no voltage held at B, the line carries 97 MW at most.
    n.add("Generator", "peaker", bus="B", p_nom=50, marginal_cost=60)
    n.add("Generator", "nuclear", bus="A", p_nom=30, marginal_cost=5)
    for name, guess in (("raw", "order of their cost"), ("optimised", "reference bus follows")):
        (optimise(n) if name == "optimised" else n).export_to_netcdf(tmp_path / f"{name}.nc")
        assert main(["init", str(tmp_path / f"{name}.nc"), "--output", str(tmp_path / f"{name}.toml")]) == 0
        assert guess in capsys.readouterr().out
    main(["run", str(tmp_path / "optimised.toml"), "--report", str(tmp_path / "a.html")])
    assert 'No generator has the control "PV"' in capsys.readouterr().out
    assert "Each is taken to hold its bus" in (tmp_path / "a.html").read_text(encoding="utf-8")
    assert pfdf.solve(pfdf.load_study(tmp_path / "optimised.toml"))["p:line.AB"].mean == pytest.approx(82.5)


@has_piecewise
def test_a_piecewise_cost():
    n = pair(s_nom=500)
    n.add("Generator", "steps", bus="B", p_nom=100, marginal_cost={0.0: 0, 0.3: 4, 0.5: 8, 1.0: 25})
    ours = curve(n, "pg:gen.steps", balance=MERIT).mean
    assert ours == pytest.approx(optimise(n).generators_t.p["steps"].mean())


@has_piecewise
def test_an_optimised_phase_shift():
    n = pair(s_nom=40)
    n.add("Transformer", "t", bus0="A", bus1="B", x=0.1, s_nom=85, phase_shift_min=-20, phase_shift_max=20)
    theirs = optimise(n).lines_t.p0["AB"]
    flow = curve(n)
    assert np.ptp(n.transformers_t.phase_shift_opt["t"]) > 1
    assert (flow.mean, flow.std) == pytest.approx((theirs.mean(), theirs.std(ddof=0)), abs=0.2)
