"""Measure the tails of `solve` against exact AC flows. Name the parts to run; all of them take about ten minutes.

Errors are relative, in percent, at the level where the check has the stated tail. "noise" is the check's own
standard error, so a perfect answer would show a median error of two thirds of it.
"""

import argparse

import studies

import pfdf

WRONG = 0.25


def sample_of(study, count=300):
    names = [name for name in pfdf.solve(study, "linear") if not name.startswith("va")]
    return names[:: max(len(names) // count, 1)]


def show(result, check, tail):
    times = f"solve {result.seconds:.2f} s, check {check.seconds:.0f} s and {check.power_flows:,} flows"
    print(f"\n{result.study_name}, {tail:.1%} tails: {result.settings['regions']} regions, {times}")
    print(f"unsolved {result.unsolved_probability:.2g} ({check.unsolved_probability:.2g} in the check)", end=", ")
    print(f"omitted {result.omitted_probability:.2g}")
    print(studies.summary(studies.tail_errors(result, check, tail)), flush=True)


def effort():
    """Accuracy against time, on 24 buses with slack balancing."""
    study = studies.chains("case24_ieee_rts", mode="slack")
    check = pfdf.simulate(study, "mc", samples=2_000_000, rng=1, outputs=sample_of(study))
    for method, level in [("linear", 1), *(("multilinear", level) for level in (0.02, 0.2, 1, 5))]:
        print(f"\n{method}, effort {level}", end="")
        show(pfdf.solve(study, method, effort=level), check, 0.003)


def chronology():
    """The same study against a sequential simulation, which has frequencies."""
    study = studies.chains("case24_ieee_rts", mode="slack")
    show(pfdf.solve(study), pfdf.simulate(study, "sequential", years=40, rng=1, outputs=sample_of(study)), 0.003)


def grids():
    """Independent chains on other grids."""
    for case, samples, options in [
        ("case39", 400_000, {"mode": "slack"}),
        ("case57", 300_000, {}),
        ("case118", 200_000, {"mode": "slack"}),
        ("case300", 100_000, {"wind": 0.06, "swing": 0.5, "units": False}),
        ("case1354pegase", 50_000, {"wind": 0.05}),
    ]:
        study = studies.chains(case, **options)
        show(pfdf.solve(study), pfdf.simulate(study, "mc", samples=samples, rng=1, outputs=sample_of(study)), 0.003)


def series():
    """A year of correlated series on 118 buses against its replay, and then with unit and branch outages."""
    study = studies.measured()
    replay = pfdf.solve(study, effort=50)
    assert replay.settings["split"] == "every state"
    show(pfdf.solve(study), replay, 0.01)
    study = studies.measured(outages=True)
    show(pfdf.solve(study), pfdf.simulate(study, "sequential", years=60, rng=1, outputs=sample_of(study)), 0.01)


def distributions():
    """The built-in studies that have no chronology."""
    for name, samples, tail in [("ieee14", 1_000_000, 0.003), ("ne39", 40_000, 0.1)]:
        study = pfdf.load_study(name)
        show(pfdf.solve(study), pfdf.simulate(study, "mc", samples=samples, rng=1, outputs=sample_of(study)), tail)


def indicator():
    """Near voltage collapse, put a limit on every 1% tail, and see which rows `violations` trusts."""
    for case, scale in [("case39", 2.15), ("case57", 2.6), ("case118", 4.2)]:
        study = studies.chains(case, mode="slack", load_scale=scale)
        check = pfdf.simulate(study, "mc", samples=60_000, rng=1, outputs=sample_of(study))
        tails = studies.tail_errors(check, check, 0.01)
        limits = [{"output": row.output, row.side: row.level} for row in tails.itertuples()]
        result = pfdf.solve(study.replace(limit=limits))
        rows = studies.tail_errors(result, check, 0.01).merge(result.violations(), on=["output", "side"])
        wrong, right = (rows[mask] for mask in (rows.probability_x.abs() > WRONG, rows.probability_x.abs() <= WRONG))
        print(f"\n{case} at {scale} times its load: {check.unsolved_probability:.2%} of states have no solution")
        print(f"  flagged: {(~wrong.trusted).sum()} of {len(wrong)} rows that are off by over {WRONG:.0%}", end=", ")
        print(f"and {(~right.trusted).sum()} of {len(right)} others", flush=True)


PARTS = {part.__name__: part for part in (effort, chronology, grids, series, distributions, indicator)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), metavar="|".join(PARTS))
    for name in parser.parse_args().parts:
        PARTS[name]()
