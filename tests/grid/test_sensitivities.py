import numpy as np
from pypower.api import case14

import pfdf
from pfdf.grid.batch import BatchFlow
from pfdf.grid.circuit import own_operating_point
from pfdf.grid.points import OperatingPoints
from pfdf.grid.sensitivities import Sensitivities


def grid():
    case = case14()
    case["branch"][7, 9], case["branch"][:, 5] = 5.0, 80.0
    return pfdf.read_network(case)


def test_voltages_and_powers_match_finite_differences():
    network = grid()
    base = own_operating_point(network)
    solver = BatchFlow(network, base, tolerance=1e-12)
    change = np.random.default_rng(0).standard_normal((14, 3, 2)) @ [1, 1j]
    rest = {"demand_mva": np.tile(base.demand_mva, 3), "generation_mw": np.tile(base.generation_mw, 3)}
    up, down = (solver.solve(OperatingPoints(injection_mva=step * change, **rest)) for step in (0.005, -0.005))
    linear = Sensitivities(solver, solver.solve(base))
    voltage = linear.voltage(change)
    np.testing.assert_allclose(voltage, np.log(up.voltage / down.voltage) / 0.01, atol=1e-8)
    np.testing.assert_allclose(
        linear.bus_power(voltage), (solver.bus_power(up) - solver.bus_power(down)) / 0.01, atol=1e-6
    )
    for to_end, slopes in zip((False, True), linear.branch_power(voltage, slice(None)), strict=True):
        high, low = (solver.branch_power(flows, slice(None), to_end=to_end) for flows in (up, down))
        np.testing.assert_allclose(slopes, (high - low) / 0.01, atol=1e-6)
