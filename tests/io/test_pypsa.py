"""PyPSA networks and their series, against PyPSA's own flow."""

import sys

import numpy as np
import pandas as pd
import pytest

import pfdf
from pfdf import PfdfError

pypsa = pytest.importorskip("pypsa")

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def town():
    n = pypsa.Network(name="town")
    n.set_snapshots(pd.date_range("2030-01-01", periods=3, freq="h"))
    n.add("Bus", ["North", "South", "East", "Mill"], v_nom=[110, 110, 110, 20], v_mag_pu_set=[1.02, 1.01, 1, 1])
    n.add("Bus", "Boiler", carrier="heat")
    n.add("Generator", "burner", bus="Boiler")
    n.add("Line", ["a", "b"], bus0="North", bus1=["South", "East"], r=2, x=12, b=1e-4, s_nom=90, s_max_pu=0.7)
    n.add("Line", "c", bus0="South", bus1="East", type="243-AL1/39-ST1A 110.0", length=20, s_nom=80)
    tapped = {"tap_ratio": 1.03, "tap_side": 1, "phase_shift": 3}
    n.add("Transformer", "t", bus0="East", bus1="Mill", r=0.004, x=0.1, g=0.001, b=-0.004, s_nom=40, **tapped)
    n.add("ShuntImpedance", "bank", bus="Mill", b=0.005)
    n.add("Generator", "wind", bus="East", p_nom=30, p_max_pu=[0.0, 0.5, 0.9])
    n.add("Generator", "gas", bus="South", control="PV", p_nom=50, p_set=[20.0, 30, 10], marginal_cost=60)
    n.add("Generator", "grid", bus="North", control="Slack", p_nom=200, marginal_cost=20, marginal_cost_quadratic=0.1)
    n.add("Load", "works", bus="Mill", p_set=[25.0, 30, 12], q_set=[8.0, 9, 2])
    n.add("Load", "homes", bus="South", p_set=40, q_set=10)
    n.add("StorageUnit", "cell", bus="East", p_nom=9, p_set=[-4.0, 0, 6])
    n.add("Link", "hvdc", bus0="North", bus1="East", efficiency=0.95, p_set=[10.0, 5, 0])
    n.add("Link", "pump", bus0="Mill", bus1="Boiler", efficiency=3, p_set=2)
    return n


@pytest.fixture(scope="module")
def voltages(town):
    """Return PyPSA's complex voltages at each snapshot, with the wind at what it has available."""
    solved = town.copy()
    solved.generators_t.p_set["wind"] = 30 * solved.generators_t.p_max_pu["wind"]
    solved.pf(x_tol=1e-9)
    return (solved.buses_t.v_mag_pu * np.exp(1j * solved.buses_t.v_ang)).drop(columns="Boiler")


@pytest.mark.parametrize("form", ["object", "netcdf", "csv_folder"])
def test_the_first_snapshot_matches_pypsa(town, voltages, tmp_path, form):
    source = town if form == "object" else tmp_path / {"netcdf": "a.nc", "csv_folder": "a"}[form]
    if form != "object":
        getattr(town, f"export_to_{form}")(source)
    network = pfdf.read_network(source)
    flow = pfdf.power_flow(network)
    expected = voltages.iloc[0][list(network.buses.name)].to_numpy()
    assert flow.vm_pu * np.exp(1j * np.radians(flow.va_deg)) == pytest.approx(expected, abs=1e-8)
    assert network._profiles["load", "q_mvar"].frame()["works"].to_dict() == town.loads_t.q_set["works"].to_dict()
    assert network._costs[network.generator_position["gen.grid"]].coefficients == (0, 20, 0.1)
    assert network.branches.rating_mva.tolist() == pytest.approx([63, 63, 80, 40])
    assert town.lines.x["c"] == 0


def test_a_study_follows_the_series(town, voltages):
    curve = pfdf.simulate(pfdf.Study(pfdf.read_network(town)), samples=300, rng=1)["vm:Mill"]
    levels = np.sort(np.abs(voltages["Mill"]))
    assert [curve.quantile(q) for q in (0.1, 0.5, 0.9)] == pytest.approx(levels, abs=np.ptp(levels) / 100)


def test_bad_files_are_refused(town, tmp_path, monkeypatch):
    (tmp_path / "bad.nc").write_text("no", encoding="utf-8")
    town.export_to_netcdf(tmp_path / "a.nc")
    monkeypatch.setattr("pfdf.io.formats.pypsa.files.MOST_UNPACKED_BYTES", 100)
    for name, cause in {"bad.nc": "PyPSA cannot read it", "a.nc": "larger than the limit"}.items():
        with pytest.raises(PfdfError, match=cause):
            pfdf.read_network(tmp_path / name)
    monkeypatch.setitem(sys.modules, "pypsa", None)
    with pytest.raises(PfdfError, match=r'pip install "pfdf\[pypsa\]"'):
        pfdf.read_network(tmp_path / "a.nc")
