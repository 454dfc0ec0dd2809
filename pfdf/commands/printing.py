"""Results as text. The verdict comes last, where it stays on the screen after a long table."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from pfdf._estimate import figure
from pfdf._words import assumptions_among, counted
from pfdf.commands.console import as_typed, say, say_paragraphs, say_table
from pfdf.planning.years import years_of
from pfdf.report import options_findings, reliability_findings
from pfdf.report.cascade_findings import CascadeFindings
from pfdf.report.findings import Findings, TextTable, leading, records
from pfdf.report.planning_findings import summarise
from pfdf.report.problems import worst_problems
from pfdf.report.ranking import MINUTE_A_YEAR
from pfdf.report.wording import sentence

if TYPE_CHECKING:
    import pandas as pd

    from pfdf.cascading.result import CascadeResult
    from pfdf.planning.reliability.result import Reliability
    from pfdf.report.verification import Verification
    from pfdf.study.study import Study

_NEAREST, _OUTPUTS, _BRANCHES, _CASCADES, _NOTES = 5, 40, 10, 5, 12
_PROBLEMS, _LIMITS, _PLANNING_ROWS = 3, 15, 25


def print_violations(findings: Findings, arguments: Namespace, study: "Study | None" = None) -> None:
    """Print the limits, the notes, the doubts and the verdict, with the worst problems' when and why."""
    result, violated = findings.result, findings.listed
    say(f"{result.study_name}: {findings.run()}, {figure(result.seconds, 2)} s")
    if len(violated):
        _print_violated(findings, arguments)
    if len(findings.clear) and (arguments.all or not len(violated)):
        nearest = findings.clear if arguments.all else findings.clear.head(arguments.top or _NEAREST)
        _section(findings.rest() if len(violated) else "The limits that come nearest:", findings.nearest(nearest))
    if getattr(arguments, "outputs", None) and (arguments.all or len(result) <= _OUTPUTS):
        _section("", findings.outputs(list(result)))
    say()
    say_paragraphs(filter(None, [findings.remedy(), findings.losses()]))
    scope, warnings = findings.scope(), findings.warnings()
    if study is not None and (years := len(years_of(study._model)[0])) > 1:
        scope = [*scope, f"These figures are means over {years} years. pfdf weather-years shows each, and the worst."]
    print_notes([note for note in result.notes if note not in warnings] + scope, arguments.all, _NOTES + len(scope))
    say_paragraphs(warnings, "Warning: ")
    say_paragraphs([findings.headline()])
    for problem in worst_problems(findings, study)[:_PROBLEMS]:
        say()
        say_paragraphs([findings.statement(problem.row)])
        say_paragraphs([f"{question + ':':<9} {answer}" for question, answer in problem.answers], "  ")


def print_planning(table: "pd.DataFrame", arguments: Namespace) -> None:
    """Print a planning table, its notes and its verdict."""
    summary, flows = summarise(table), table.attrs.get("power_flows")
    say(f"{table.attrs['study_name']}: {table.attrs['basis']}" + (f", {counted(flows, 'AC flow')}" if flows else ""))
    if rows := summary.table.rows[: None if arguments.all else arguments.top or _PLANNING_ROWS]:
        _section("", replace(summary.table, rows=rows))
        if left := len(summary.table.rows) - len(rows):
            say(f"{left:,} more: --all prints them.")
        say()
        say_paragraphs([summary.legend] if summary.legend else [])
    print_notes(list(table.attrs["notes"]), arguments.all)
    say_paragraphs(summary.warnings, "Warning: ")
    say_paragraphs([summary.headline])


def print_options(table: "pd.DataFrame", arguments: Namespace, *, known: Sequence[str] = ()) -> None:
    """Print what each option saves, when the limits fail, the money and the verdict. ``known`` notes are left out."""
    say(f"{table.attrs['study_name']}: {counted(len(table), 'option')}, from {table.attrs['basis']}")
    savings = options_findings.savings_table(table)
    header = [name.removeprefix("Saved by ") for name in savings.header]
    _section("The figures with no cure, and what each option saves of them:", replace(savings, header=header))
    if (failures := options_findings.failures_table(table)).rows:
        _section(options_findings.failures_legend(table), failures)
    _section("", options_findings.worth_table(table))
    say()
    say_paragraphs([options_findings.legend(table)])
    warnings = table.attrs["warnings"]
    print_notes([note for note in table.attrs["notes"] if note not in (*warnings, *known)], every=False)
    say_paragraphs(warnings, "Warning: ")
    say_paragraphs([" ".join(options_findings.context(table)), options_findings.headline(table)])


def _print_violated(findings: Findings, arguments: Namespace) -> None:
    violated = findings.listed
    common = violated[violated.probability >= MINUTE_A_YEAR]
    shown = leading(common, _LIMITS) if len(common) else violated.head(_NEAREST)
    if arguments.all or arguments.top:
        shown = violated.iloc[: arguments.top]
    _section("", findings.limits(shown))
    left = violated.drop(shown.index)
    rare = left[left.probability < MINUTE_A_YEAR]
    if lesser := len(left) - len(rare):
        say(f"{counted(lesser, 'more limit')} of less consequence. --all lists them.")
    if len(rare):
        say(f"{findings.rare(rare)}. --all lists them.")
    if len(findings.clear) and not arguments.all:
        say_paragraphs([f"{findings.rest()} --all lists them."])


def print_notes(notes: list[str], every: bool, most: int = _NOTES) -> None:
    """Print every assumption, and then the other notes. A long list of those keeps its two ends."""
    assumptions = assumptions_among(notes)
    say_paragraphs(map(sentence, assumptions), "Assumed: ")
    notes = [note for note in dict.fromkeys(notes) if note not in assumptions]
    if not every and (left := len(notes) - most) > 1:
        notes[_NOTES // 2 : _NOTES // 2 + left] = [f"{left:,} more notes are left out here; --all prints them"]
    say_paragraphs(map(sentence, notes), "Note: ")


def print_verification(verification: "Verification", study: str) -> None:
    """Print both answers side by side, and what to do about a tail that the simulation hardly reached."""
    if len(verification.table):
        _section(verification.legend(), verification.text_table())
    say()
    say_paragraphs([verification.headline()])
    for row in records(verification.too_rare().head(1)) if verification.can_sample else ():
        command = as_typed("pfdf", "rare-event", study, row.output, f"--{row.side}", f"{row.limit:g}")
        say(f"To spend more flows on a rare limit: {command}")


def print_cascades(result: "CascadeResult", arguments: Namespace) -> None:
    """Print the energy lost, the branches that trip and the costliest cascades."""
    findings = CascadeFindings(result)
    say(f"{result.study_name}: {findings.run()}, {figure(result.seconds, 2)} s")
    _section("", TextTable(["Energy", "MWh/year"], [list(pair) for pair in findings.energy()]))
    if len(findings.stressed):
        table = findings.branches(None if arguments.all else arguments.top or _BRANCHES)
        _section(f"Branches that overload or trip ({len(table.rows):,} of {len(findings.stressed):,}):", table)
    if len(result.cascades):
        table = findings.cascades(len(result.cascades) if arguments.all else arguments.top or _CASCADES)
        _section(f"The costliest cascades ({len(table.rows):,} of {len(result.cascades):,}):", table)
    if (table := findings.causes()).rows:
        _section("The hours with loss, with their median weather and infeed:", table)
    say()
    print_notes(list(result.notes), arguments.all)
    say_paragraphs(findings.warnings(), "Warning: ")
    say_paragraphs([findings.headline()])


def print_reliability(found: "Reliability", arguments: Namespace) -> None:
    """Print the indices, their causes, the worst buses and the ratings that bind."""
    say(f"{found.study_name}: {reliability_findings.run_of(found)}, {figure(found.seconds, 2)} s")
    _section("", reliability_findings.indices_table(found))
    if (causes := reliability_findings.causes_table(found)).rows:
        _section("", causes)
    for caption, table in (
        ("Buses that lose load", reliability_findings.buses_table(found)),
        ("Faults, by their part in SAIDI", reliability_findings.faults_table(found)),
        ("Ratings that bind", reliability_findings.branches_table(found)),
    ):
        if rows := table.rows[: None if arguments.all else arguments.top or _BRANCHES]:
            _section(f"{caption} ({len(rows):,} of {len(table.rows):,}):", replace(table, rows=rows))
    say()
    print_notes([note for note in found.notes if note not in found._warnings], arguments.all)
    say_paragraphs(found._warnings, "Warning: ")
    say_paragraphs([reliability_findings.headline(found)])


def _section(caption: str, table: TextTable) -> None:
    say()
    say_paragraphs([caption] if caption else [])
    say_table(table)
