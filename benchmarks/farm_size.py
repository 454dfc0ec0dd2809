"""The PFDF of a farm of 1,000 turbines should cost at most 20 times that of 100.

Run with ``python benchmarks/farm_size.py``. The time covers building the study, with its fleets, and the PFDF.
The wind is a chain of 18 states, fitted beforehand. The turbines' rates are illustrative.
"""

import time
from pathlib import Path

import pfdf
from pfdf.io.series import read_series
from pfdf.processes.fitting import fit_chain

MOST_GROWTH = 20
FARMS = {
    "one type, up or down": [None],
    "one type, derated to 50%": [0.5],
    "one type, derated to 37%": [0.37],
    "two types, derated": [0.5, 0.6],
    "three types, derated": [0.5, 0.6, 0.75],
}


def wind_chain():
    speeds = read_series(Path(__file__).parents[1] / "cases" / "sand-point.csv").columns["wind_m_s"]
    chain = fit_chain("wind", 1.35 * speeds, 1.0, 18).chain
    return {"values": chain.values[:, 0], "rates_per_h": chain.flux.toarray() / chain.probability[:, None]}


def turbine(kind, derated):
    process = {"mttf_h": 800, "mttr_h": 40}
    if derated:
        process = {"values": [1, derated, 0], "rates_per_h": [[0, 0.002, 0.001], [0.04, 0, 0.002], [0.025, 0, 0]]}
    speeds = {"cut_in_m_s": 3 + kind / 2, "rated_m_s": 12 + kind, "cut_out_m_s": 22 + 2 * kind}
    return {"rated_mw": 2 + kind, **speeds, "process": process}


def measure(network, wind, deratings, count):
    turbines = {f"type {kind}": turbine(kind, derated) for kind, derated in enumerate(deratings)}
    counts = {name: (count + kind) // len(turbines) for kind, name in enumerate(turbines)}
    times = []
    for _ in range(3):
        start = time.process_time()
        study = pfdf.Study(network, turbine=turbines, farm={"bus": 3, "wind": wind, "turbines": counts})
        farm = pfdf.PFDF.from_injection(study, 3)
        times.append(time.process_time() - start)
    return min(times), farm


def main():
    network, wind, held = pfdf.load_study("ieee14").network, wind_chain(), True
    for name, deratings in FARMS.items():
        (small, few), (large, many) = (measure(network, wind, deratings, count) for count in (100, 1000))
        held &= large <= MOST_GROWTH * small
        print(f"{name}: {1e3 * small:.1f} ms and {1e3 * large:.1f} ms, {large / small:.1f} times")
        print(f"  {few}\n  {many}")
    print(f"Target, at most {MOST_GROWTH} times: {'holds' if held else 'missed'}")


if __name__ == "__main__":
    main()
