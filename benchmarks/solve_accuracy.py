"""Measure the whole curves of `solve`, at levels with no limit, against simulations. Name the parts to run.

Errors are relative, in percent, at the level where the check has the stated tail. "noise" is the check's own
standard error, so a perfect answer would show a median error of two thirds of it.
"""

import argparse

import studies

import pfdf


def sample_of(study, count=300):
    names = [name for name in pfdf.solve(study, "linear") if not name.startswith("va")]
    return names[:: max(len(names) // count, 1)]


def show(study, tail, method, **size):
    result, check = pfdf.solve(study), pfdf.simulate(study, method, **size, rng=1, outputs=sample_of(study))
    times = f"solve {result.seconds:.2f} s, check {check.seconds:.0f} s and {check.power_flows:,} flows"
    print(f"\n{result.study_name}, {tail:.1%} tails: {result.settings['curves']}, {times}")
    print(f"unsolved {result.unsolved_probability:.2g} ({check.unsolved_probability:.2g} in the check)")
    print(studies.summary(studies.tail_errors(result, check, tail)))
    rows = pfdf.compare(result, check).limits.query("probability > 0 or check_probability > 0")
    print(f"{rows.beyond_noise.sum()} of {len(rows)} violated limits differ by more than the noise", flush=True)


def chains():
    """Independent chains on three grids."""
    show(studies.chains("case24_ieee_rts", mode="slack"), 0.003, "mc", samples=600_000)
    show(studies.chains("case118", mode="slack"), 0.003, "mc", samples=100_000)
    show(studies.chains("case300", wind=0.06, swing=0.5, units=False), 0.01, "mc", samples=30_000)


def series():
    """A year of correlated series on 118 buses, with unit and branch outages."""
    show(studies.measured(outages=True), 0.01, "sequential", years=10)


def distributions():
    """The built-in studies that have no chronology."""
    show(pfdf.load_study("ieee14"), 0.003, "lhs", samples=300_000)
    show(pfdf.load_study("ne39"), 0.1, "lhs", samples=20_000)


PARTS = {part.__name__: part for part in (chains, series, distributions)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), metavar="|".join(PARTS))
    for name in parser.parse_args().parts:
        PARTS[name]()
