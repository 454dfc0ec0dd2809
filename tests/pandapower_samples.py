"""A pandapower network with every element that pfdf models, and pandapower's own answer."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.timeseries import DFData

import pfdf


def every_element():
    net = pp.create_empty_network(name="town", sn_mva=10, f_hz=60)
    for index, kv in {7: 110, 3: 110, 12: 110, 20: 20, 21: 20, 22: 20, 23: 20, 24: 20, 30: 10, 31: 20}.items():
        pp.create_bus(net, kv, index=index, name=f"Süd {index}", min_vm_pu=0.9 + index / 1000, max_vm_pu=1.1)
    pp.create_ext_grid(net, 7, vm_pu=1.02, va_degree=12)
    pp.create_gen(net, 3, p_mw=8, vm_pu=1.015, scaling=0.5, max_p_mw=9, min_q_mvar=-50, max_q_mvar=50, index=4)
    for index, ends, km in ((5, (7, 3), 30), (2, (7, 12), 20), (9, (21, 22), 3), (8, (22, 23), 2), (6, (23, 21), 4)):
        pp.create_line_from_parameters(
            net, *ends, km, 0.12, 0.38, 200, 0.4, g_us_per_km=1, parallel=2, df=0.8, index=index, name=f"L{index}"
        )
    taps = {"tap_neutral": 1, "tap_pos": 3, "tap_step_percent": 1.5, "tap_step_degree": 0, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net, 12, 20, 25, 115, 21, 0.4, 12, 20, 0.3, shift_degree=150, tap_side="hv", parallel=2, **taps
    )
    windings = (110, 20.5, 10.2, 40, 15, 25, 10, 11, 12, 0.3, 0.31, 0.32, 30, 0.4)
    pp.create_transformer3w_from_parameters(
        net, 3, 31, 30, *windings, shift_mv_degree=30, shift_lv_degree=150, tap_side="mv", **taps
    )
    pp.create_switch(net, 20, 21, "b")
    pp.create_switch(net, 23, 24, "b", z_ohm=0.2, in_ka=0.6)
    pp.create_switch(net, 21, 6, "l", closed=False)
    pp.create_switch(net, 12, 0, "t")
    pp.create_switch(net, 31, 0, "t3")
    pp.create_impedance(net, 3, 12, 0.02, 0.2, 50, gf_pu=0.001, bf_pu=0.01, gt_pu=0.0, bt_pu=0.03)
    for bus in (20, 21, 24, 30, 31):
        pp.create_load(net, bus, 2, 0.7, scaling=0.9)
    pp.create_load(net, 22, 50, 10, in_service=False)
    pp.create_asymmetric_load(net, 22, 0.1, 0.2, 0.3, 0.05, 0.0, 0.1, scaling=1.1)
    pp.create_asymmetric_sgen(net, 23, 0.1, 0.0, 0.2, 0.02)
    pp.create_motor(net, 30, 1.2, 0.85, efficiency_percent=93, loading_percent=80, scaling=0.9)
    pp.create_sgen(net, 23, 3, 0.4, scaling=0.7, name="wind")
    pp.create_sgen(net, 3, 2, 1.0)
    pp.create_storage(net, 22, 0.5, 10, q_mvar=0.1, scaling=2)
    pp.create_shunt(net, 22, q_mvar=-0.5, p_mw=0.01, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 24, 0.3, 0.1, 0.2, -0.1)
    pp.create_xward(net, 31, 0.3, 0.1, 0.2, 0.1, 1.0, 9.0, 1.01)
    pp.create_dcline(net, 12, 30, 1.5, 2.0, 0.02, 1.02, 1.0)
    return net


def with_controllers(net):
    net.trafo["tap_min"], net.trafo["tap_max"] = -1, 4
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.control.DiscreteShuntController(net, 0, 1.0)
    pp.control.ConstControl(net, "load", "p_mw", [0], ["a"], DFData(pd.DataFrame({"a": [1.0, 2.0]})))
    pp.control.SplineCharacteristic(net, [-1, 1, 4], [11, 12, 14])
    net.trafo["tap_dependent_impedance"], net.trafo["vk_percent_characteristic"] = True, 0
    pp.create_poly_cost(net, 4, "gen", 20)
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 10, 30]])
    return net


def add_tap_table(net, table, column_suffixes):
    impedances = {f"vk{suffix}_percent": 13.0 + k for k, suffix in enumerate(column_suffixes)}
    impedances |= {f"vkr{suffix}_percent": 0.5 for suffix in column_suffixes}
    rows = {"id_characteristic": 0, "step": [2, 3], "voltage_ratio": [1.01, 1.04], "angle_deg": [0.0, 2.0]}
    net["trafo_characteristic_table"] = pd.DataFrame(rows | impedances)
    net[table]["tap_dependency_table"], net[table]["id_characteristic_table"] = True, 0


def voltage_error(net, source=None):
    """Return the largest difference between pfdf's complex voltages and pandapower's, in p.u."""
    network = pfdf.read_network(net if source is None else source)
    flow, at = pfdf.power_flow(network), [network.bus_position[bus] for bus in net.bus.index]
    pp.runpp(net, tolerance_mva=1e-9, max_iteration=30, numba=False, lightsim2grid=False)
    theirs = net.res_bus.loc[net.bus.index].fillna(0)
    ours = flow.vm_pu[at] * np.exp(1j * np.radians(flow.va_deg[at]))
    return np.abs(ours - (theirs.vm_pu * np.exp(1j * np.radians(theirs.va_degree))).to_numpy()).max()
