"""Score `solve` on random studies of 5 to 30 buses, against a flow in every one of their states.

`solve` is made not to enumerate. The studies are those of tests/random_studies.py.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_studies import random_study, scored

LEAST_PROBABILITY = 1e-6


def scored_study(seed):
    """Of ten studies one has storms, and two a remedy, with stores in one. Linear programs allow fewer states."""
    remedied = {"remedy": True, "most_states": 2000}
    options = {7: {"stormy": True}, 8: remedied | {"stored": True}, 9: remedied}.get(seed % 10, {})
    return scored(*random_study(seed, **options)).assign(seed=seed)


def report(table):
    """Print the shares, and return whether the three targets hold."""
    rows = table[table.true > LEAST_PROBABILITY]
    off = rows.trusted & ((rows.p.abs() > 0.25) | (rows.f.abs() > 0.25))
    zeros = rows.trusted & (rows.probability == 0)
    timed, past = rows[rows.f.notna()], rows[rows.excess.notna()]
    exact = rows[rows.probability_error == 0]
    sampled, timed_sampled = rows[rows.probability_error > 0], timed[timed.probability_error > 0]
    none_found = table[table.probability == 0]
    shares = {
        "Trusted (at least 95%)": rows.trusted,
        "Trusted, yet off by 25% (at most 0.2%)": off,
        "A trusted zero (none)": zeros,
        "Probability within 10%": rows.p.abs() <= 0.1,
        "Frequency within 15%": timed.f.abs() <= 0.15,
        "Mean excess within 25%": past.excess.abs() <= 0.25,
        "Mean excess within a factor of two": past.excess.between(-0.5, 1),
        "Probability within two errors": (sampled.probability - sampled.true).abs() <= 2 * sampled.probability_error,
        "Frequency within two errors": timed_sampled.f.abs() * timed_sampled.true_events
        <= 2 * timed_sampled.events_error,
        "Stated with no error, and within 0.01%": (exact.p.abs() <= 1e-4) & ~(exact.f.abs() > 1e-4),
        "None found, and the truth within the bound": none_found.true <= none_found.probability_error,
    }
    print(f"{table.seed.nunique()} studies, {len(rows):,} limits above {LEAST_PROBABILITY:g}")
    for words, holds in shares.items():
        print(f"  {words}: {holds.mean():.2%} ({holds.sum():,} of {len(holds):,})")
    if off.any():
        print(rows[off][["seed", "output", "side", "true", "probability", "probability_error", "f"]].to_string())
    return rows.trusted.mean() >= 0.95 and off.mean() <= 0.002 and not zeros.any()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--studies", type=int, default=100)
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.studies)
    sys.exit(not report(pd.concat(map(scored_study, seeds), ignore_index=True)))
