"""Count the AC flows in which rare_event finds events of probability about 1e-4 to +/-10%.

python benchmarks/rare_flows.py [--every N] [STUDY]

The events are both tails of every voltage that varies, and the upper tail of every branch's apparent power. Their
levels come from the analytic method.
"""

import argparse
import sys

import numpy as np

import pfdf

PROBABILITY, MOST_FLOWS, MEDIAN_FLOWS = 1e-4, 4000, 1000


def events(study):
    for name, curve in pfdf.solve(study, outputs=["vm", "s"]).items():
        if curve.std > 1e-6:
            yield name, "above", curve.quantile(1 - PROBABILITY)
            if name.startswith("vm"):
                yield name, "below", curve.quantile(PROBABILITY)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", nargs="?", default="rts79", help="a built-in name or a study file")
    parser.add_argument("--every", type=int, default=1, help="take every Nth event")
    options = parser.parse_args()
    study, flows, widths = pfdf.load_study(options.study), [], []
    for seed, (name, side, level) in list(enumerate(events(study)))[:: options.every]:
        rare = pfdf.rare_event(study, name, **{side: level}, rng=seed)
        flows.append(rare.power_flows)
        widths.append(1.96 * rare.standard_error / rare.probability if rare.probability else np.inf)
        print(
            f"{name:7}{side} {level:9.4f}{rare.probability:10.2e} +/-{widths[-1]:4.0%}{flows[-1]:7} flows", flush=True
        )
    met = max(flows) <= MOST_FLOWS and np.median(flows) < MEDIAN_FLOWS and max(widths) <= 0.1
    within = sum(count <= MEDIAN_FLOWS for count in flows)
    print(
        f"{len(flows)} events: median {np.median(flows):.0f} flows, most {max(flows)}, {within} within {MEDIAN_FLOWS}"
    )
    print(f"Target, +/-10% in {MOST_FLOWS} flows, and a median under {MEDIAN_FLOWS}:", "met" if met else "MISSED")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
