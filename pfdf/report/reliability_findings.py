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
    "switching": "The time of switching",
    "repair": "The wait for a repair",
    "back-feed": "A back-feed that is too weak",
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
    if len(found.faults):
        times = "" if found.saifi is None else f", in {with_error(found.saifi, found.saifi_error or 0.0)} interruptions"
        hours = with_error(found.saidi_h, found.saidi_error_h)
        return (
            f"The mean customer is without supply for {hours} h a year{times}. "
            f"{with_error(found.eens_mwh, found.eens_error_mwh)} MWh are not supplied in {found.period_h:,.7g} h. The "
            f"main cause, with {worst.share:.0%} of that, is {CAUSES[worst.cause].lower()}."
        )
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
    if len(found.faults):
        return _customers_table(found)
    timed, rows = found.lolf is not None, []
    for row in records(found.buses[found.buses.eens_mwh > 0]):
        cells = [describe(found._network, f"vm:{row.bus}"), figure(row.load_mw)]
        cells += [with_error(row.eens_mwh, row.eens_error_mwh), with_error(row.lole_h, row.lole_error_h)]
        if timed:
            hours = with_error(row.duration_h, row.duration_error_h) if math.isfinite(row.duration_h) else "-"
            cells += [with_error(row.lolf, row.lolf_error), hours]
        rows.append(cells)
    return TextTable(["Bus", "Mean MW", "MWh lost", "Hours", *(["Losses", "Hours each"] * timed)], rows)


def _customers_table(found: Reliability) -> TextTable:
    names = {"saifi": "SAIFI", "saidi_h": "SAIDI, h", "caidi_h": "CAIDI, h"}
    names = {column: name for column, name in names.items() if column in found.buses}
    rows = [
        [
            *(describe(found._network, f"vm:{row.bus}"), f"{row.customers:,.7g}", figure(row.load_mw)),
            with_error(row.eens_mwh, row.eens_error_mwh),
            *(figure(getattr(row, column)) for column in names),
        ]
        for row in records(found.buses[found.buses.lole_h > 0])
    ]
    return TextTable(["Bus", "Customers", "Mean MW", "MWh lost", *names.values()], rows)


def faults_table(found: Reliability) -> TextTable:
    """List the faults that interrupt a bus, by their part in SAIDI."""
    rows = [
        [
            *(row.element, figure(row.faults_per_year), f"{row.customers:,.7g}", f"{row.cut_off_customers:,.7g}"),
            f"{figure(100 * row.too_weak_share, 2)}%" if row.too_weak_share else "-",
            *(with_error(row.saidi_h, row.saidi_error_h), with_error(row.eens_mwh, row.eens_error_mwh)),
        ]
        for row in records(found.faults)
    ]
    return TextTable(["Fault", "A year", "Customers", "Cut off", "Too weak", "SAIDI, h", "MWh lost"], rows)


def branches_table(found: Reliability) -> TextTable:
    """List the branches whose ratings bind for more than seconds, or at a cost that counts, the dearest first."""
    branches = found.branches
    matters = (branches.binding_h > 1e-3) | (branches.worth_per_mva > 1e-3 * branches.worth_per_mva.max())
    rows = [
        [
            describe(found._network, f"s:{row.branch}"),
            figure(row.rating_mva),
            with_error(row.binding_h, row.binding_error_h),
            with_error(row.worth_per_mva, row.worth_error_per_mva),
        ]
        for row in records(branches[matters])
    ]
    return TextTable(["Branch", "Rating, MVA", "Hours binding", "Worth of 1 MVA"], rows)
