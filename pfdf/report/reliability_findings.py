"""The indices of reliability in words and tables, for the command line and the report."""

import math

from pfdf._estimate import figure, with_error
from pfdf._words import counted
from pfdf.operation.outputs.names import describe
from pfdf.planning.reliability.result import Reliability
from pfdf.report.findings import TextTable, records

CAUSES = {
    "generation": "Too little generation",
    "network": "The network's limits",
    "islands": "Islands",
    "collapse": "Voltage collapse",
}


def run_of(found: Reliability) -> str:
    """Say how the figures were found."""
    states = counted(found.states, "state")
    how = f"all {states}" if found.seed is None else f"{states}, seed {found.seed}"
    return f"reliability over {found.period_h:,.7g} h, on the {found.flow.upper()} flow, from {how}"


def headline(found: Reliability) -> str:
    cost = f"The remedy costs {with_error(found.cost, found.cost_error)} in all."
    if not found.eens_mwh:
        return f"No load was lost. {cost}"
    worst = max(records(found.causes), key=lambda row: row.share)
    return (
        f"Load is lost for {with_error(found.lole_h, found.lole_error_h)} h in {found.period_h:,.7g}, and "
        f"{with_error(found.eens_mwh, found.eens_error_mwh)} MWh are not supplied. The main cause, with "
        f"{worst.share:.0%} of that, is {CAUSES[worst.cause].lower()}. {cost}"
    )


def indices_table(found: Reliability) -> TextTable:
    return TextTable(
        ["Index", "Meaning", "Value"], [[name, words, value] for name, value, words in found._indices()], 2
    )


def causes_table(found: Reliability) -> TextTable:
    rows = [
        [CAUSES[row.cause], with_error(row.eens_mwh, row.eens_error_mwh), f"{row.share:.1%}"]
        for row in records(found.causes[found.causes.eens_mwh > 0])
    ]
    return TextTable(["Cause", "MWh", "Share"], rows)


def buses_table(found: Reliability) -> TextTable:
    """List the buses that lose load, the worst first."""
    timed, rows = found.lolf is not None, []
    for row in records(found.buses[found.buses.eens_mwh > 0]):
        cells = [describe(found._network, f"vm:{row.bus}"), figure(row.load_mw)]
        cells += [with_error(row.eens_mwh, row.eens_error_mwh), with_error(row.lole_h, row.lole_error_h)]
        if timed:
            hours = with_error(row.duration_h, row.duration_error_h) if math.isfinite(row.duration_h) else "-"
            cells += [with_error(row.lolf, row.lolf_error), hours]
        rows.append(cells)
    return TextTable(["Bus", "Mean MW", "MWh lost", "Hours", *(["Losses", "Hours each"] * timed)], rows)


def branches_table(found: Reliability) -> TextTable:
    """List the branches whose ratings bind, the dearest first."""
    rows = [
        [
            describe(found._network, f"s:{row.branch}"),
            figure(row.rating_mva),
            with_error(row.binding_h, row.binding_error_h),
            with_error(row.worth_per_mva, row.worth_error_per_mva),
        ]
        for row in records(found.branches[found.branches.binding_h > 0])
    ]
    return TextTable(["Branch", "Rating, MVA", "Hours binding", "Worth of 1 MVA"], rows)
