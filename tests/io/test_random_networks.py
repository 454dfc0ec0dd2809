"""Seeded random networks of pandapower and pypowsybl, with attributes off their defaults, against their owners."""

import inspect

import numpy as np
import pytest

import pfdf
from pfdf.io.formats.pandapower.attributes import ATTRIBUTES as PANDAPOWER
from pfdf.io.formats.powsybl import attributes as POWSYBL

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def picker(rng):
    return lambda **attributes: {key: value for key, value in attributes.items() if rng.random() < 0.5}


def random_pandapower(rng):
    pp, some = pytest.importorskip("pandapower"), picker(rng)
    net = pp.create_empty_network(**some(sn_mva=25, f_hz=60))
    high, low = pp.create_buses(net, 3, 110), pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, high[0], min_p_mw=-500, max_p_mw=500, **some(vm_pu=1.02, va_degree=7))
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    for buses in (high, low):
        for k in range(3):
            extra = some(parallel=2, g_us_per_km=2, df=0.8) | (some(in_service=False) if k == 2 else {})
            pp.create_line_from_parameters(net, buses[k - 1], buses[k], rng.uniform(1, 5), 0.1, 0.3, 150, 9, **extra)
    pp.create_switch(net, low[1], 5, "l", **some(closed=False))
    taps = {"tap_side": rng.choice(["hv", "lv"]), "tap_neutral": 0, "tap_pos": rng.integers(-3, 4)}
    taps |= {"tap_step_percent": 1.2, "tap_changer_type": rng.choice(["Ratio", "Symmetrical", "Ideal"])}
    extra = some(shift_degree=150, parallel=2, leakage_reactance_ratio_hv=0.3)
    pp.create_transformer_from_parameters(net, high[1], low[0], 63, 112, 20.5, 0.3, 12, 25, 0.2, **taps, **extra)
    pp.create_shunt(net, low[1], -1, **some(step=2, vn_kv=21, in_service=False))
    for bus in (*high[1:], *low):
        pp.create_load(net, bus, rng.uniform(2, 6), **some(q_mvar=1, scaling=0.8, in_service=bus != low[0]))
    for table, bus in (("gen", high[2]), ("sgen", low[1]), ("sgen", low[2]), ("sgen", high[1])):
        extra = some(controllable=table == "sgen") | some(**{"vm_pu": 1.01} if table == "gen" else {"q_mvar": 0.5})
        index = getattr(pp, f"create_{table}")(net, bus, rng.uniform(1, 3), min_p_mw=0, max_p_mw=5, **extra)
        pp.create_poly_cost(net, index, table, rng.uniform(10, 90))
    pp.create_storage(net, low[2], rng.uniform(-1, 1), 5, **some(scaling=0.5, q_mvar=0.2))
    return net


@pytest.mark.parametrize("seed", range(2))
def test_random_networks_have_pandapowers_voltages_and_dispatch(seed):
    net = random_pandapower(np.random.default_rng(seed))
    import pandapower as pp
    from pandapower_samples import voltage_error

    assert voltage_error(net) < 1e-6
    steady = {"buses": "all", "process": {"series": [1, 1], "step_h": 1}}
    study = pfdf.Study(pfdf.read_network(net), load=steady, balance={"mode": "merit_order"})
    result = pfdf.solve(study, outputs=["pg"])
    pp.rundcopp(net)
    for table in ("gen", "sgen"):
        ours = [result[f"pg:{table}.{index}"].mean for index in net[table].index]
        assert ours == pytest.approx(net[f"res_{table}"].p_mw.to_numpy(), abs=1e-3)
    assert not [note for note in study.notes if note.startswith("Attributes")]


def test_every_column_of_the_installed_pandapower_is_accounted_for():
    pp = pytest.importorskip("pandapower")
    empty = pp.create_empty_network()
    makers = {"line": "line_from_parameters", "trafo": "transformer_from_parameters", "controller": None}
    makers["trafo3w"] = "transformer3w_from_parameters"
    for table, known in PANDAPOWER.items():
        maker = makers.get(table, table)
        arguments = set(inspect.signature(getattr(pp, f"create_{maker}")).parameters) if maker else set()
        assert {*empty[table].columns, *arguments} - {"net", "kwargs", "geodata", "check"} <= known.names, table


def test_a_column_of_pandapower_that_is_left_out_is_named():
    net = random_pandapower(np.random.default_rng(0))
    net.gen["max_vm_pu"], net.line["sag_m"] = 1.04, 3.0
    for version, count in ((net.version, 1), ("99.0.0", 2)):
        net.version = version
        result = pfdf.solve(pfdf.Study(pfdf.read_network(net)))
        assert "max_vm_pu (gen.0)" in str(result.notes) and "sag_m (line.0" in str(result.notes)
        assert sum(note.startswith("Attributes") for note in result.assumptions) == count


def random_powsybl(rng):
    network, some = pytest.importorskip("pypowsybl.network").create_empty(), picker(rng)
    network.create_substations(id="S")
    for name, kv in zip("ABCD", (225, 225, 220, 63), strict=True):
        network.create_voltage_levels(id=f"V{name}", substation_id="S", topology_kind="BUS_BREAKER", nominal_v=kv)
        network.create_buses(id=name, voltage_level_id=f"V{name}")

    def at(bus, side=""):
        return {f"voltage_level{side}_id": f"V{bus}", f"bus{side}_id": bus}

    for start, end in ("AB", "BC", "CA"):
        shunts = {"g1": 0, "b1": 0, "g2": 0, "b2": 0} | some(g1=1e-6, b1=1e-4, g2=2e-6, b2=5e-5)
        network.create_lines(id=start + end, r=2, x=rng.uniform(8, 20), **shunts, **at(start, 1), **at(end, 2))
    network.update_lines(id="CA", **{"connected1": True} | some(connected2=False))
    model = {"r": 0.1, "x": 4, "g": 0, "b": 0, "rated_u1": 225, "rated_u2": 63} | some(g=1e-5, b=-9e-5, rated_u2=65)
    network.create_2_windings_transformers(id="T", **model, **at("B", 1), **at("D", 2))
    size = {"min_p": 0, "max_p": 900, "target_p": 20}
    network.create_generators(id="G", **size, target_v=230, voltage_regulator_on=True, **at("A"))
    control = {"voltage_regulator_on": bool(rng.random() < 0.5), "target_v": 226, "target_q": 7}
    network.create_generators(id="H", **size | {"max_p": 90} | some(target_p=0, min_p=5), **control, **at("C"))
    network.create_batteries(id="E", min_p=-9, max_p=9, target_p=rng.uniform(-9, 9), target_q=1, **at("D"))
    for bus in "BCD":
        network.create_loads(id=f"L{bus}", p0=rng.uniform(10, 50), q0=rng.uniform(-5, 15), **at(bus))
    network.update_loads(id="LC", **{"p0": 30} | some(connected=False))
    return network


@pytest.mark.parametrize("seed", range(2))
def test_random_networks_have_powsybls_voltages(seed):
    theirs = random_powsybl(np.random.default_rng(seed))
    from powsybl_flows import voltage_error

    assert voltage_error(theirs) < 1e-6
    assert not [note for note in pfdf.read_network(theirs).notes if note.startswith(("Attributes", "Controls"))]


def test_every_column_of_the_installed_pypowsybl_is_accounted_for():
    empty = pytest.importorskip("pypowsybl.network").create_empty()
    for table, known in POWSYBL.ATTRIBUTES.items():
        if hasattr(empty, f"get_{table}"):
            assert set(getattr(empty, f"get_{table}")(all_attributes=True).columns) <= known.names, table


def test_what_pypowsybl_holds_beyond_the_flow_is_named():
    theirs = random_powsybl(np.random.default_rng(0))
    theirs.create_extensions("activePowerControl", id="G", droop=4, participate=True)
    theirs.create_extensions("entsoeCategory", id="G", code=4)
    theirs.create_areas(id="north", area_type="ControlArea", interchange_target=50)
    theirs.add_elements_properties(id="G", owner="us")
    notes = str(pfdf.read_network(theirs).notes)
    assert "leaves out: activePowerControl." in notes and "interchange_target (north)" in notes and "owner" not in notes


@pytest.mark.parametrize(
    ("second_end", "emergency_a"),
    [
        ({-1: 800}, [800, 800]),
        ({-1: 800, 600: 1700}, [800, 1700]),
        ({-1: 800, 1200: np.finfo(float).max}, [1500, 1900]),
    ],
)
def test_an_emergency_rating_is_what_both_ends_allow_for_that_long(second_end, emergency_a):
    theirs = random_powsybl(np.random.default_rng(0))
    rows = [("ONE", *row) for row in {-1: 1000, 1200: 1500, 600: 1900}.items()]
    sides, seconds, values = map(list, zip(*rows, *(("TWO", *row) for row in second_end.items()), strict=True))
    same = {"element_id": ["AB"] * len(sides), "type": ["CURRENT"] * len(sides), "name": list(map(str, seconds))}
    theirs.create_loading_limits(side=sides, acceptable_duration=seconds, value=values, **same)
    network = pfdf.read_network(theirs)
    amperes = np.array([network.branches.rating_mva[0], *network._emergency_mva[:, 0]]) / (np.sqrt(3) * 0.225)
    assert amperes == pytest.approx([800, *emergency_a])
