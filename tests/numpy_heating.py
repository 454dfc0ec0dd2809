"""The kernel `pfdf._core.heating` in plain NumPy, under constant flows and weather. Times are in hours.

Each equation is a function that takes the temperatures at the start and the time that passes. It returns the
temperatures after that time, and when each line trips: at infinity if it does not by then. A line trips only while
its flow would keep it too hot, so one that is above its trip temperature and cools through it stands.
"""

import numpy as np
from scipy.integrate import solve_ivp

ROUND_OFF = 1e-7
NODES_K = np.arange(-256, 257) * np.abs(np.arange(-256, 257)) / 32


def linear(start, span, flows, ambient, wind, *, critical, heating, cooling):
    """Solve dT/dt = heating * flow**2 - cooling * sqrt(wind) * (T - ambient) in closed form."""
    rate = cooling * np.sqrt(wind)
    final = ambient + heating * flows**2 / rate
    trips, wait = final > critical + ROUND_OFF, np.full(len(start), np.inf)
    wait[trips] = np.log(np.maximum((final - start)[trips] / (final - critical)[trips], 1)) / rate[trips]
    return final + (start - final) * np.exp(-rate * span), np.where(wait < span, wait, np.inf)


def ieee738(start, span, current_a, weather, balance):
    """Integrate C dT/dt = I² R(T) - net cooling, with the right side linear between the kernel's nodes.

    The terms are those of ``balance``, a `HeatBalance`, which has them in NumPy.
    """
    wire = balance.conductors
    nodes = wire.max_temperature_c + NODES_K[:, None]
    # The air's properties have no value at the nodes far below absolute zero, which no line reaches.
    nodes = np.maximum(nodes, -200)
    gain = current_a**2 * balance.resistance_ohm_per_m(nodes) - balance.net_cooling_w_per_m(nodes, weather)
    rates = 3600 * gain / wire.heat_capacity_j_per_m_k
    end, wait = np.transpose([_integrate(*line, span) for line in zip(start, nodes.T, rates.T, strict=True)])
    trips = wire.trips & (gain[NODES_K == 0][0] > ROUND_OFF)
    return end, np.where(trips, np.where(start >= wire.max_temperature_c, 0, wait), np.inf)


def _integrate(start, nodes, rates, span):
    """Return one line's last temperature, which stops at the last node, and when it passes the middle node."""
    path = solve_ivp(
        lambda _, t: np.interp(t, nodes, rates),
        (0, span),
        [start],
        "LSODA",
        # A hair above the node, since the search for an event fails if the path starts on it.
        events=lambda _, t: t[0] - nodes[NODES_K == 0][0] - 1e-9,
        rtol=1e-10,
        atol=1e-10,
    )
    return min(path.y[0, -1], nodes[-1]), min(path.t_events[0], default=np.inf)
