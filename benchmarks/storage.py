"""A store on RTS-GMLC, against a script that goes hour by hour: `python benchmarks/storage.py FOLDER`.

The folder is that of rts_gmlc.py. The load is raised until some is lost. The script shares only the hourly loads and
capacities with pfdf. It has its own DC flow, and asks SciPy for the least shedding in one hour after another.
"""

import sys
import time
from pathlib import Path

import numpy as np
from rts_gmlc import study
from scipy import sparse
from scipy.optimize import linprog

import pfdf

STORE = {"bus": 313, "power_mw": 150, "energy_mwh": 400, "efficiency": 0.85}
LOAD_SCALE = 1.36


class Hours:
    """The variables are the units' MW, the MW shed, the store's MW, the angles and the flows."""

    def __init__(self, model):
        network, branches = model.network, model.network.branches
        signals = np.repeat(model.mean[:, None], len(model.series.values), axis=1)
        signals[model.series_signals] = model.series.values.T
        features = model.features(signals)
        self.load_mw = (model.demand_mva[:, None] + model.demand_map @ features).real.T
        self.capacity_mw = (model.capacity_mw[:, None] + model.capacity_map @ features).T.clip(0)
        buses = sparse.eye_array(len(network.buses), format="csr")
        ends = buses[network.from_at] - buses[network.to_at]
        susceptance = sparse.diags_array(branches.in_service * network.base_mva / (branches.x_pu * branches.tap))
        at_store = buses[[network.bus_position[STORE["bus"]]]].T
        self.rows = sparse.block_array(
            [
                [buses[network.generator_at].T, buses, at_store, None, -ends.T],
                [None, None, None, susceptance @ ends, -sparse.eye_array(len(branches))],
            ]
        )
        self.rest = [(0, 0)] + [(None, None)] * (len(network.buses) - 1) + [(-mw, mw) for mw in branches.rating_mva]

    def solve(self, hour, least_mw, most_mw):
        """Return the least MW shed, and the least that the store then gives."""
        capacity_mw, load_mw = self.capacity_mw[hour], self.load_mw[hour]
        bounds = [*((0, mw) for mw in (*capacity_mw, *load_mw)), (least_mw, most_mw), *self.rest]
        prices = np.concatenate([0 * capacity_mw, 0 * load_mw + 1000, [1], np.zeros(len(self.rest))])
        right = np.append(load_mw, np.zeros(self.rows.shape[0] - len(load_mw)))
        x = linprog(prices, A_eq=self.rows, b_eq=right, bounds=bounds).x[len(capacity_mw) :]
        return x[: len(load_mw)].sum(), x[len(load_mw)]


def by_the_hour(hours):
    """Return the MWh lost with no store and with it, and the MWh that it gives and takes."""
    power_mw, full_mwh, efficiency = STORE["power_mw"], STORE["energy_mwh"], STORE["efficiency"]
    level_mwh, totals = full_mwh, np.zeros(4)
    for hour in range(len(hours.load_mw)):
        bare_mw, _ = hours.solve(hour, 0, 0)
        shed_mw, given_mw, taken_mw = bare_mw, 0.0, 0.0
        if bare_mw > 1e-6 and level_mwh > 0:
            helped_mw, mw = hours.solve(hour, 0, power_mw)
            share = min(level_mwh / mw, 1) if mw > 0 else 1
            shed_mw, given_mw = share * helped_mw + (1 - share) * bare_mw, share * mw
        elif bare_mw <= 1e-6 and level_mwh < full_mwh:
            taken_mw = min(-hours.solve(hour, -power_mw, 0)[1], (full_mwh - level_mwh) / efficiency)
        level_mwh += efficiency * taken_mw - given_mw
        totals += bare_mw, shed_mw, given_mw, taken_mw
    return totals


if __name__ == "__main__":
    bare = study(Path(sys.argv[1]), failures=False).replace(load_scale=LOAD_SCALE, remedy={"flow": "dc"})
    stored, lost_mwh = bare.replace(storage=STORE), []
    for one in (bare, stored):
        started = time.process_time()
        lost_mwh.append(pfdf.reliability(one, threads=1).eens_mwh)
        print(f"reliability: {lost_mwh[-1]:,.2f} MWh lost, in {time.process_time() - started:.1f} s", flush=True)
    net_mwh = bare._model.series.cycle_h * pfdf.solve(stored, outputs=["storage:system"])["storage:system"].mean
    print(f"solve: the store takes {-net_mwh:,.2f} MWh more than it gives", flush=True)
    *by_script, given_mwh, taken_mwh = by_the_hour(Hours(bare._model))
    print(
        f"the script: {by_script[0]:,.2f} and {by_script[1]:,.2f} MWh lost; {taken_mwh - given_mwh:,.2f} MWh more taken"
    )
    sys.exit(not np.allclose([*lost_mwh, -net_mwh], [*by_script, taken_mwh - given_mwh], rtol=1e-3))
