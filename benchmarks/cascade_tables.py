"""Redo Tables III, IV and V of Sansavini et al. 2014 on a reading of its system, beside the published figures.

python benchmarks/cascade_tables.py [mrts|mrts-ieee738|mrts-nearest] [--years N] [--all-four]
"""

import argparse

import pfdf

LEVELS = (1.3, 1.4, 1.5)
SCENARIOS = {
    "Base case": ("none", (0, 2087, 26769)),
    "Load": (["load"], (85, 26895, 146360)),
    "Ambient temperature": (["ambient"], (62, 3608, 48056)),
    "Wind speed and power": (["wind_speed", "turbine"], (394, 10116, 65395)),
    "All four": ("all", (439, 9878, 66566)),
}
PUBLISHED_UNAVAILABILITY = {25: (0.0795, 0.2109, 0.3452), 26: (0.2557, 0.4188, 0.5664), 28: (0.0790, 0.1969, 0.3262)}
QUADRANTS = {"load_mw": 3200, "dns_mw": (600, 800)}


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def estimate(result):
    error = result.eens_standard_error_mwh
    return f"{result.eens_mwh:,.0f}" + (f" ± {error:,.0f}" if error > 0 else "")


def table_3(study, years, names):
    """Print the table, and return the results with all four uncertainties."""
    row("EENS, MWh a year", *(f"{level}, {source}" for level in LEVELS for source in ("paper", "pfdf")))
    row("---", *["---:"] * 6)
    for name in names:
        switches, published = SCENARIOS[name]
        options = {"years": 1 if switches == "none" else years, "rng": 1, "uncertainties": switches}
        results = [pfdf.cascade(study, load_level=level, **options) for level in LEVELS]
        row(name, *(cell for k, one in enumerate(results) for cell in (f"{published[k]:,}", estimate(one))))
    return results


def table_5(results):
    row("Unavailability", *(f"{level}, {source}" for level in LEVELS for source in ("paper", "pfdf")))
    row("---", *["---:"] * 6)
    worst = results[-1].branches.query("unavailability > 0").nlargest(3, "unavailability").index + 1
    for line in dict.fromkeys([*PUBLISHED_UNAVAILABILITY, *worst]):
        published = [f"{x:.4f}" for x in PUBLISHED_UNAVAILABILITY.get(line, ())] or [""] * 3
        ours = [f"{one.branches['unavailability'][line - 1]:.4f}" for one in results]
        ends = "{}-{}".format(*results[0].branches.loc[line - 1, ["from_bus", "to_bus"]])
        row(f"Line {line} ({ends})", *(cell for pair in zip(published, ours, strict=True) for cell in pair))


def describe(result):
    cascades, by_load = result.cascades, result.edns_by_load
    lost = by_load["edns_mw"] * by_load["hours_per_year"]
    summer = result.edns_by_hour["edns_mw"][151 * 24 : 243 * 24].sum()
    starts = cascades["order"].str.split(",").str[0].value_counts(normalize=True).head(3)
    print(f"At level {LEVELS[-1]} with all four: {len(cascades):,} cascades; first trips {starts.round(2).to_dict()}.")
    print(f"Of the energy, {lost[by_load['load_mw'] > 3600].sum() / lost.sum():.0%} is lost above 3,600 MW of load,")
    print(f"{summer / lost.sum():.0%} from June to August, and {result.shortage_mwh / lost.sum():.0%} to shortage.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--years", type=int, default=100)
    parser.add_argument("study", nargs="?", default="mrts")
    parser.add_argument("--all-four", action="store_true", help="only the last row of Table III")
    arguments = parser.parse_args()
    with_all = table_3(pfdf.load_study(arguments.study), arguments.years, list(SCENARIOS)[-arguments.all_four :])
    print()
    table_5(with_all)
    print()
    describe(with_all[-1])
    print("\nTable IV:", with_all[-1].causes(**QUADRANTS).T.to_string(float_format="%.4g"), sep="\n")
