"""What goes in and out of service in a pandapower network, by a study or by a profile, against ``runpp``."""

import pandapower as pp
import pandas as pd
import pytest
from pandapower.timeseries import DFData

import pfdf

STEADY = {"buses": "all", "process": {"series": [1, 1], "step_h": 1}}


def ring():
    """Three cables with a tie that is open at one end, behind a transformer."""
    net = pp.create_empty_network()
    top, buses = pp.create_bus(net, 110), pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, top, 1.02)
    pp.create_transformer(net, top, buses[0], "25 MVA 110/20 kV")
    for k in range(3):
        pp.create_line_from_parameters(net, buses[k - 1], buses[k], 6, 0.2, 0.12, 300, 0.3)
        pp.create_load(net, buses[k], 2 + k, 1)
    pp.create_switch(net, buses[2], 0, "l", closed=False)
    pp.create_sgen(net, buses[2], 1, 0.4)
    pp.create_gen(net, buses[2], 2, 1.0, in_service=False)
    return net


def far_end(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    return net.res_bus.vm_pu[3]


def solved(net, **keys):
    return pfdf.solve(pfdf.Study(pfdf.read_network(net), **keys), outputs=["vm:3"])["vm:3"].mean


def test_closing_a_tie_counts_its_charging_once():
    net = ring()
    ours = solved(net, load=STEADY, branch={"rows": ["line.0"], "in_service": True})
    net.switch["closed"] = True
    assert ours == pytest.approx(far_end(net), abs=1e-7)


def test_a_unit_that_starts_or_stops_takes_or_leaves_the_voltage():
    net = ring()
    stopped = far_end(net)
    assert solved(net, load=STEADY, generator={"rows": ["gen.0"], "in_service": True}) == pytest.approx(1.0)
    net.gen["in_service"] = True
    assert solved(net, load=STEADY, generator={"rows": ["gen.0"], "in_service": False}) == pytest.approx(stopped)
    pp.create_gen(net, 3, 1, 0.97, in_service=False)
    joining = {"load": STEADY, "generator": {"rows": ["gen.1"], "in_service": True}}
    assert solved(net, **joining) == pytest.approx(1.0)
    assert "gen.1 at 1 p.u. in place of 0.97" in str(pfdf.Study(pfdf.read_network(net), **joining).notes)


@pytest.mark.parametrize(
    ("table", "index", "saved"), [("load", 1, False), ("sgen", 0, True), ("gen", 0, False), ("line", 1, False)]
)
def test_a_profile_of_in_service(table, index, saved):
    net, statuses, theirs = ring(), [True, False, False], []
    net.switch["closed"] = True
    for status in statuses:
        net[table].loc[index, "in_service"] = status
        theirs.append(far_end(net))
    net[table].loc[index, "in_service"] = saved
    pp.control.ConstControl(net, table, "in_service", index, "on", DFData(pd.DataFrame({"on": statuses})))
    assert solved(net, reactive_limits=table == "gen") == pytest.approx(sum(theirs) / 3, abs=1e-7)


@pytest.mark.parametrize("table", ["ext_grid", "gen"])
def test_a_profile_of_a_voltage_set_point(table):
    net, targets, theirs = ring(), [1.0, 1.03, 0.995], []
    net.gen["in_service"] = table == "gen"
    for target in targets:
        net[table]["vm_pu"] = target
        theirs.append(far_end(net))
    pp.control.ConstControl(net, table, "vm_pu", 0, "vm", DFData(pd.DataFrame({"vm": targets})))
    assert solved(net) == pytest.approx(sum(theirs) / 3, abs=1e-7)


def test_tap_controls_of_pandapower_2_1_and_of_simbench():
    old, simbench = ring(), ring()
    controller = pp.control.ContinuousTapControl(old, 0, 1.05)
    controller.u_set = vars(controller).pop("vm_set_pu")
    simbench.trafo = simbench.trafo.assign(autoTap=1, autoTapSide="lv", autoTapSetp=1.05, tap_changer_type=None)
    for net, within in ((old, 0.002), (simbench, 0.0085)):
        network = pfdf.read_network(net)
        assert pfdf.power_flow(network).vm_pu[1] < 1.02
        assert pfdf.power_flow(network, controls=True).vm_pu[1] == pytest.approx(1.05, abs=within)
