"""Other AC solvers, set up on a pfdf network, for the benchmarks to time."""

import time
import warnings
from dataclasses import dataclass

import numpy as np

from pfdf.grid.circuit import build_circuit, specified_injection
from pfdf.grid.network import PQ


@dataclass(frozen=True)
class PeerRun:
    """The time for each flow with set-up left out, the voltages (buses by states), and how they were found."""

    seconds_per_flow: float
    voltage: np.ndarray
    route: str


def matpower_case(network, voltage=None):
    """Return a network as a PYPOWER dictionary with buses numbered from 1, starting from ``voltage`` if given."""
    buses, units, branches = network.buses, network.generators, network.branches
    if branches.g_pu.any():
        raise ValueError(f"{network.source}: a MATPOWER case has no column for a branch's shunt conductance")
    vm, va = (buses.vm_pu, buses.va_deg) if voltage is None else (np.abs(voltage), np.angle(voltage, deg=True))
    bus = [np.arange(len(buses)) + 1, buses.kind, buses.pd_mw, buses.qd_mvar, buses.gs_mw, buses.bs_mvar, 1, vm, va]
    bus += [100, 1, buses.vmax_pu, buses.vmin_pu]
    gen = [network.generator_at + 1, units.pg_mw, units.qg_mvar, units.qmax_mvar, units.qmin_mvar, units.vg_pu]
    gen += [network.base_mva, units.in_service, units.pmax_mw, units.pmin_mw, *[0] * 11]
    tap = np.where((branches.tap == 1) & (branches.shift_deg == 0), 0, branches.tap)
    branch = [network.from_at + 1, network.to_at + 1, branches.r_pu, branches.x_pu, branches.b_pu]
    branch += [branches.rating_mva, 0, 0, tap, branches.shift_deg, branches.in_service, -360, 360]
    tables = {"bus": bus, "gen": gen, "branch": branch}
    case = {name: np.column_stack(np.broadcast_arrays(*columns)).astype(float) for name, columns in tables.items()}
    return {"version": "2", "baseMVA": float(network.base_mva), **case}


def time_lightsim2grid(network, points, start, *, tolerance=1e-8, threads=1, clock=time.perf_counter):
    """Solve the points with each of lightsim2grid's batch routes, and return the fastest that solves the most.

    ``start`` is the solved mean state, as complex voltages. The routes are tried on the first tenth of the points:
    from the start or from the state before, with Newton, Newton on frozen factors, or the fast decoupled method, all
    on KLU. Outages and reactive limits are left out. Unsolved states have a voltage of 0.
    """
    from lightsim2grid import lightsim2grid_cpp as peer
    from lightsim2grid.network import init_from_matpower

    with warnings.catch_warnings(action="ignore"):
        grid = init_from_matpower(_net_load_case(network, start))
    grid.change_algorithm(peer.AlgorithmType.FDPF_XB_KLU)  # so that the grid prepares the decoupled matrices
    load = _net_load_mva(network, points).T
    load_p, load_q, start = load.real.copy(), load.imag.copy(), np.ascontiguousarray(start.ravel())

    def run(route, count):
        batch, algorithm, policy = route
        computer = getattr(peer, batch)(grid)
        computer.change_algorithm(getattr(peer.AlgorithmType, algorithm))
        if policy:
            config = computer.get_algo_config()
            config.int_params = [
                config.int_params[0],
                int(getattr(peer.RefactorPolicyType, policy)),
                *config.int_params[2:],
            ]
            computer.set_algo_config(config)
        if batch == "InjectionSweepCPP":
            computer.nb_thread = threads
        began = clock()
        computer.modify_load_p(load_p[:count])
        computer.modify_load_q(load_q[:count])
        computer.compute(start, 50, tolerance * network.base_mva)
        seconds = clock() - began
        return PeerRun(seconds / count, np.array(computer.get_voltages()).T, " ".join(route).strip())

    def rank(route):
        trial = run(route, max(len(points) // 10, min(len(points), 10)))
        return -np.count_nonzero(trial.voltage.any(axis=0)), trial.seconds_per_flow

    solvers = [("NRSing_KLU", "AlwaysRefactor"), ("NRSing_KLU", "Chord"), ("FDPF_XB_KLU", ""), ("FDPF_BX_KLU", "")]
    routes = [(batch, *solver) for batch in ("InjectionSweepCPP", "TimeSeriesCPP") for solver in solvers]
    return run(min(routes, key=rank), len(points))


def time_pandapower(network, points, start, *, tolerance=1e-8, clock=time.perf_counter):
    """Solve the points one by one with ``runpp``, recycling its matrices as its own time series module does."""
    import pandapower
    from pandapower.converter.pypower import from_ppc

    load, voltages = _net_load_mva(network, points), []
    with warnings.catch_warnings(action="ignore"):
        net = from_ppc(_net_load_case(network, start))
        # pandapower compares tolerance_mva with mismatches in p.u.
        options = {"tolerance_mva": tolerance, "lightsim2grid": False, "trafo_model": "pi", "max_iteration": 30}
        pandapower.runpp(net, **options)
        began = clock()
        for column in load.T:
            net.load["p_mw"], net.load["q_mvar"] = column.real, column.imag
            pandapower.runpp(net, recycle={"bus_pq": True, "trafo": False, "gen": False}, **options)
            voltages.append(net.res_bus.vm_pu.to_numpy() * np.exp(1j * np.radians(net.res_bus.va_degree.to_numpy())))
    return PeerRun((clock() - began) / len(points), np.array(voltages).T, "runpp, recycled")


def _net_load_case(network, start):
    """Return a case with a load at every bus to carry its net injection, and one idle unit where voltage is held."""
    case, circuit = matpower_case(network, start.ravel()), build_circuit(network)
    case["bus"][:, 1:4] = np.column_stack(np.broadcast_arrays(circuit.kind, 1e-3, 1e-3))
    held = np.flatnonzero(circuit.kind != PQ)
    case["gen"] = np.zeros((len(held), 21))
    case["gen"][:, :9] = np.column_stack(np.broadcast_arrays(held + 1, 0, 0, 1e4, -1e4, circuit.vm[held], 100, 1, 1e4))
    return case


def _net_load_mva(network, points):
    return -network.base_mva * specified_injection(network, points)
