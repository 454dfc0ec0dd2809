"""pypowsybl's own answer, with the slack and the controls as pfdf has them."""

import numpy as np
import pypowsybl as powsybl

import pfdf


def voltage_error(theirs, source=None, *, controls=False):
    """Return the largest difference between pfdf's complex voltages and those of powsybl's flow, in p.u."""
    network = pfdf.read_network(theirs if source is None else source)
    flow = pfdf.power_flow(network, controls=["remote"] if controls else False)
    buses = theirs.get_bus_breaker_view_buses()
    is_psse = theirs.source_format == "PSS/E"  # Its buses are then named like B12.
    numbers = [int(name[1:]) for name in buses.index] if is_psse else range(1, len(buses) + 1)
    at = np.array([network.bus_position[number] for number in numbers])
    slacks = buses["bus_id"][network.buses.kind[at] == 3]
    settings = {
        "slackBusSelectionMode": "NAME",
        "slackBusesIds": ",".join(slacks),
        "newtonRaphsonConvEpsPerEq": "1e-11",
    }
    settings |= {"maxNewtonRaphsonIterations": "40", "svcVoltageMonitoring": "false"}
    parameters = powsybl.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        read_slack_bus=False,
        hvdc_ac_emulation=False,
        voltage_init_mode=powsybl.loadflow.VoltageInitMode.DC_VALUES,
        component_mode=powsybl.loadflow.ComponentMode.ALL_CONNECTED,
        provider_parameters=settings,
    )
    powsybl.loadflow.run_ac(theirs, parameters)
    buses = theirs.get_bus_breaker_view_buses()
    ours = flow.va_deg[at]
    for area in buses["synchronous_component"].unique():
        inside = (buses["synchronous_component"] == area).to_numpy()
        ours[inside] -= (ours - buses["v_angle"].fillna(0).to_numpy())[inside][0]
    expected = (
        buses["v_mag"].fillna(0) / network.buses.base_kv[at] * np.exp(1j * np.radians(buses["v_angle"].fillna(0)))
    )
    return np.abs(flow.vm_pu[at] * np.exp(1j * np.radians(ours)) - expected.to_numpy()).max()
