"""The command that solves one hour of a study."""

from argparse import Namespace
from contextlib import suppress

import pfdf
from pfdf._estimate import figure
from pfdf._words import counted
from pfdf.commands.console import say, say_paragraphs, say_table
from pfdf.commands.destinations import Destinations
from pfdf.grid.outputs import LOST
from pfdf.io.study_file import study_files
from pfdf.planning.snapshot import Snapshot
from pfdf.report.findings import TextTable, records
from pfdf.report.wording import level, sentence

_ROWS = 25


def snapshot(arguments: Namespace) -> None:
    """Print what one state violates, and write it as a case if asked."""
    study, at = pfdf.load_study(arguments.study), arguments.at
    files = Destinations(arguments, study_files(arguments.study))
    with suppress(TypeError, ValueError):
        at = float(at)
    state = pfdf.snapshot(study, at, row=arguments.row, outages=arguments.outages or ())
    say(state._title)
    shown = state.violations.iloc[: None if arguments.all else arguments.top or _ROWS]
    if len(shown):
        rows = [[row.output, row.element, level(row), _value(row.output, row.value)] for row in records(shown)]
        say()
        say_table(TextTable(["Output", "Element", "Limit", "Value"], rows, 3))
    if left := len(state.violations) - len(shown):
        say(f"{left:,} more: --all prints them.")
    say()
    say_paragraphs(map(sentence, state.notes), "Note: ")
    say_paragraphs([_verdict(state)])
    files.write(state)


def _value(output: str, value: float) -> str:
    return "cut off" if output.startswith("vm:") and abs(value) < 1e-9 else figure(value, 4)


def _verdict(state: Snapshot) -> str:
    if state.flow is None:
        return "This state has no AC solution. --matpower FILE writes it for another solver."
    vm, lost_mw = state.flow.vm_pu[state.flow.energised], state.outputs[LOST]
    text = (
        f"It solves, with voltages from {vm.min():.3f} to {vm.max():.3f} p.u. and {figure(state.flow.losses_mw, 4)} MW"
    )
    text += " of losses. " + f"{figure(lost_mw, 4)} MW of load is cut off. " * bool(lost_mw > 0)
    return text + f"It violates {counted(len(state.violations), 'limit') if len(state.violations) else 'no limit'}."
