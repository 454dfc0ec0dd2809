"""Look for failure modes that rare_event misses, on whole grids with outages.

python benchmarks/rare_modes.py [--events N] [--seeds N] [--keep FOLDER] [STUDY ...]

The truth is a plain sample of two million exact flows, in which branches are out more often and weighted back. It
takes about a minute for each study, and --keep stores it. The events are tails of 1e-3 to 1e-5 of voltages and flows.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pfdf
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.outputs.names import outputs_of
from pfdf.processes.inputs import FiniteInput

BATCHES, STATES_IN_A_BATCH, MOST_EXTREME = 100, 20_000, 40_000
TAILS, MOST_NOISE = (1e-3, 1e-4, 1e-5), 0.07
# A run is wrong if it is off by this share, and by this many standard errors of the difference.
WRONG_SHARE, WRONG_ERRORS, TARGET = 0.2, 4, 0.01


def with_wind(**keys):
    """Return the RTS-79 grid with chains for its loads, and two wind farms that reverse some flows."""
    rates = 0.1 * (np.eye(8, k=1) + np.eye(8, k=-1))
    load = {"values": np.linspace(0.5, 1, 8).tolist(), "rates_per_h": rates.tolist()}
    wind = {"values": (np.linspace(0, 1, 8) ** 3).tolist(), "rates_per_h": rates.tolist()}
    return pfdf.Study(
        pfdf.load_study("rts79").network,
        load={"buses": "all", "process": load},
        injection=[{"bus": bus, "p_mw": 350, "process": wind} for bus in (3, 8)],
        balance={"mode": "participation", "shares": "capacity", "dispatch": "mean"},
        **keys,
    )


def three_states():
    """Every branch has a short and a long outage, and three are out for 30% of the time."""
    short_and_long = {"values": [1, 0, 0], "rates_per_h": [[0, 2e-4, 2e-6], [0.5, 0, 0], [2e-3, 0, 0]]}
    often, others = [2, 21, 32], [row for row in range(1, 39) if row not in (2, 11, 21, 32)]
    branches = [{"rows": others, "process": short_and_long}, {"rows": often, "process": {"mttf_h": 70, "mttr_h": 30}}]
    return with_wind(branch=branches)


def reactive_limits():
    """Units hold their voltages within reactive limits, and two are out for 40% of the time."""
    units = [
        {"rows": [3, 4, 12, 13, 21, 22, 23, 24], "process": {"mttf_h": 1200, "mttr_h": 50}},
        {"rows": [7, 15], "process": {"mttf_h": 60, "mttr_h": 40}},
    ]
    branches = {"rows": [row for row in range(1, 39) if row != 11], "process": {"mttf_h": 20_000, "mttr_h": 20}}
    return with_wind(generator=units, branch=branches, reactive_limits=True)


STUDIES = {
    "rts79-measured": lambda: pfdf.load_study("rts79-measured"),
    "ieee14": lambda: pfdf.load_study("ieee14"),
    "three_states": three_states,
    "reactive_limits": reactive_limits,
}


def draw(model, rng):
    """Return the signals and the weights of a batch. In half of it, about one rare branch outage is under way."""
    signals, log_ratio = [], np.zeros(STATES_IN_A_BATCH)
    raised = np.arange(STATES_IN_A_BATCH) % 2 == 0
    for start, one in zip(model.starts, model.inputs, strict=False):
        if not isinstance(one, FiniteInput):
            signals.append(one.signals(one.factor @ rng.standard_normal((len(one.factor), STATES_IN_A_BATCH))))
            continue
        law, out = one.probability.copy(), one.values[:, 0] == 0
        if start in model.outage_signals:
            law[out] *= max(1.2 / len(model.outage_signals) / law[out].sum(), 1)
            law /= law.sum()
        states = np.where(raised, *(rng.choice(len(law), STATES_IN_A_BATCH, p=p) for p in (law, one.probability)))
        log_ratio += np.log(law / one.probability)[states]
        signals.append(one.values[states].T)
    return np.vstack(signals), 2 / (1 + np.exp(log_ratio)) / (BATCHES * STATES_IN_A_BATCH)


def true_tails(study):
    """Return a table of events, with the probability of each and its standard error."""
    model, rng = study._model, np.random.default_rng(0)
    outputs = outputs_of(model, ["vm", "s", "q"])
    evaluator, batches = CompiledEvaluator(model, outputs), []
    for _ in range(BATCHES):
        signals, weights = draw(model, rng)
        batches.append((evaluator.values(signals).values.astype(np.float32), weights))
    weights, rows = np.concatenate([own for _, own in batches]), []
    for k, name in enumerate(outputs.names):
        values = np.concatenate([own[k] for own, _ in batches])
        for side, sign in [("above", 1), ("below", -1)][: 1 if name.startswith("s") else 2]:
            order = np.argpartition(-sign * values, MOST_EXTREME)[:MOST_EXTREME]
            order = order[np.argsort(-sign * values[order])]
            tail, variance = np.cumsum(weights[order]), np.cumsum(weights[order] ** 2)
            for at in tail.searchsorted(TAILS):
                # A level on an atom, such as a held voltage, would be a matter of round-off.
                if 20 <= at < MOST_EXTREME - 20 and abs(values[order[at - 20]] - values[order[at + 20]]) > 1e-5:
                    rows.append(
                        (name, side, values[order[at : at + 2]].mean(dtype=float), tail[at], variance[at] ** 0.5)
                    )
    table = pd.DataFrame(rows, columns=["output", "side", "level", "true", "noise"])
    return table[table.noise < MOST_NOISE * table.true].sample(frac=1, random_state=0)


def score(study, events, seeds):
    """Return a row for each run."""
    rows = []
    for number, event in enumerate(events.itertuples(index=False)):
        for seed in range(number * seeds, (number + 1) * seeds):
            with warnings.catch_warnings(action="ignore", category=pfdf.PfdfWarning):
                rare = pfdf.rare_event(study, event.output, rng=seed, **{event.side: event.level})
            errors = (rare.probability - event.true) / np.hypot(rare.standard_error, event.noise)
            rows.append((*event, seed, rare.probability / event.true, errors, rare.power_flows, rare.seconds))
    table = pd.DataFrame(rows, columns=[*events.columns, "seed", "ratio", "errors", "flows", "seconds"])
    return table.assign(wrong=((table.ratio - 1).abs() > WRONG_SHARE) & (table.errors.abs() > WRONG_ERRORS))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--events", type=int, default=50)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--keep", type=Path)
    options, wrong = parser.parse_args(), []
    print("| Study | Runs | Intervals that held | Wrong | Median flows |")
    for name in options.studies:
        study, kept = STUDIES[name](), options.keep and options.keep / f"{name}.csv"
        events = pd.read_csv(kept) if kept and kept.exists() else true_tails(study)
        if kept:
            events.to_csv(kept, index=False)
        runs = score(study, events.head(options.events), options.seeds)
        held = (runs.errors.abs() <= 1.96).mean()
        print(f"| `{name}` | {len(runs)} | {held:.0%} | {runs.wrong.sum()} | {runs.flows.median():,.0f} |", flush=True)
        if (doubtful := runs.errors.abs() > 3).any():
            print(runs[doubtful].to_string(index=False), file=sys.stderr)
        wrong += runs.wrong.tolist()
    print(f"Target, at most {TARGET:.0%} wrong:", "met" if np.mean(wrong) <= TARGET else "MISSED")
    return int(np.mean(wrong) > TARGET)


if __name__ == "__main__":
    sys.exit(main())
