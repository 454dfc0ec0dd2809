"""Failure rates that follow the weather: `python benchmarks/storms.py [chain | rts79]`.

`chain` holds `solve` against the integrated chain of parallel lines, in random studies. `rts79` gives every line of
RTS-79 storms with its published yearly rate, and holds `solve` against `simulate`.
"""

import sys
import time
from pathlib import Path

import numpy as np

import pfdf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from storm_chains import integrated, parallel_lines, storms


def chain(studies=60):
    scores, trusted, least = [], 0, 1.0
    for seed in range(studies):
        rng = np.random.default_rng(seed)
        lines, step_h = int(rng.choice([4, 6, 12])), float(rng.choice([1, 1, 6, 24]))
        rows, needed = int(8760 / step_h), int(rng.integers(2, 5))
        factor = storms(rows, int(rng.choice([1, 5, 20])), float(rng.choice([10, 50, 300])), seed)
        load_mw = 100 + 20 * np.sin(np.arange(rows) / 4)
        level, name = 93.03 / (5 * (lines - needed) + 1), f"p:{lines + 1}"
        rates = {"lines": lines, "step_h": step_h, "mttr_h": float(rng.choice([3, 10, 50])), "mttf_h": 20_000.0}
        inside = load_mw[:, None] / (5 * (lines - np.arange(lines + 1)) + 1) > level
        probability, per_h = integrated(factor, lambda row, out, inside=inside: inside[row, out], **rates)
        study = parallel_lines(factor, load_mw, rating_mva=1e4, limit={"output": name, "above": level}, **rates)
        if probability < 1e-7:
            continue
        row = pfdf.solve(study, outputs=[name]).violations().set_index("output").loc[name]
        trusted += row.trusted
        least = min(least, probability)
        errors = row.probability_error + 1e-3 * probability, row.events_error + 8.76 * per_h
        scores.append([(row.probability - probability) / errors[0], (row.events_per_year - 8760 * per_h) / errors[1]])
        if row.trusted and abs(row.probability - probability) > 0.25 * probability + 3e-8:
            print(f"study {seed} is trusted and wrong: {row.probability:.3g} for {probability:.3g}")
    within = (np.abs(scores) < 2).sum(axis=0)
    print(f"{len(scores)} studies, {trusted} trusted, down to {least:.0e}")
    print(f"within two standard errors: {within[0]} probabilities and {within[1]} frequencies")


def rts79():
    calm = pfdf.load_study("rts79-composite")
    factor = {"series": storms(8736, 2, 3000), "step_h": 1, "divide_by": "mean"}
    entries = [one | {"process": one["process"] | {"rate_factor": "storms"}} for one in calm._keys["branch"]]
    stormy = calm.replace(branch=entries, process={"storms": factor})
    for name, study in (("independent", calm), ("in storms", stormy)):
        found = pfdf.reliability(study, relative_error=0.02)
        network = found.causes.query("cause != 'generation'").eens_mwh.sum()
        print(f"{name}: EENS {found.eens_mwh:.0f} ± {found.eens_error_mwh:.0f} MWh, {network:.0f} from the network")
    bare, started = stormy.replace(remedy=None), time.process_time()
    result = pfdf.solve(bare, outputs=["vm", "loading", "lost:system"])
    table = result.violations().query("probability > 0")
    print(f"solve: {table.trusted.sum()} of {len(table)} violations trusted, in {time.process_time() - started:.0f} s")
    limits = pfdf.compare(result, pfdf.simulate(bare, years=20, rng=1, outputs=list(result))).limits
    print(f"against 20 simulated years: {limits.beyond_noise.sum()} of {len(limits)} limits differ beyond the noise")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["chain", "rts79"]:
        {"chain": chain, "rts79": rts79}[part]()
