"""The commands that check a study and hand out the built-in ones."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pfdf._files import replacing
from pfdf._words import counted
from pfdf.commands.console import say, say_paragraphs
from pfdf.commands.printing import print_notes
from pfdf.errors import PfdfError
from pfdf.io.builtin import builtin_files, builtin_studies
from pfdf.report.wording import figure

if TYPE_CHECKING:
    from pfdf.operation.model import Model


def check(arguments: Namespace) -> None:
    """Read a study, which raises all of its faults at once, and solve the AC flow at its mean."""
    from pfdf.commands.spans import series_facts
    from pfdf.io.study_file import load_study
    from pfdf.report.assumptions import limits_fact, model_facts, network_fact

    study = load_study(arguments.study)
    model = study._model
    facts = [network_fact(study.network), ("Inputs", _inputs(model)), limits_fact(model.limits), *model_facts(model)]
    say_paragraphs(f"{name}: {text}" for name, text in facts)
    say_paragraphs(series_facts(study))
    print_notes(list(study.notes), every=True)
    say_paragraphs(base_case(model))
    if study._keys.get("option"):
        from pfdf.planning.options.compare import options_of

        say_paragraphs([f"Options: {', '.join(options_of(study))}."])
    say(f"{arguments.study}: no problems found.")


def _inputs(model: "Model") -> str:
    count = len(model.inputs) - (model.stores is not None)
    if not count:
        return "None. Nothing varies, so each limit is violated always or never."
    if timeless := model.timeless_inputs:
        return f"{count:,}. There will be no events or durations: {timeless[0]} has no chronology."
    return f"{count:,}, all with a chronology."


def base_case(model: "Model") -> list[str]:
    """Solve the state with every input at its mean, and describe it. Raises `PfdfError` if it has no solution."""
    from pfdf.operation.evaluate import Evaluator
    from pfdf.operation.outputs.names import describe, outputs_of

    outputs = outputs_of(model)
    state = Evaluator(model, outputs).values(model.mean[:, None])
    if not state.solved[0]:
        raise PfdfError(f"{model.name}: the base case, with every input at its mean, has no AC solution")
    values = dict(zip(outputs.names, state.values[:, 0].tolist(), strict=True))
    voltages, loadings = (state.values[outputs.kinds == kind, 0] for kind in ("vm", "loading"))
    load = model.operating_points(model.mean[:, None]).demand_mva.real.sum()
    band = f"from {voltages.min():.3f} to {voltages.max():.3f} p.u."
    text = f"Base case: it solves, with {figure(load, 4)} MW of load, voltages {band}"
    lines = [text + (f" and loadings up to {np.max(loadings):.0f}%." if len(loadings) else "")]
    past = [one for one in model.limits if (values[one.output] >= one.threshold) == (one.side == "above")]
    if past:
        first = f"{describe(model.network, past[0].output)}, at {values[past[0].output]:.4g} against {past[0].level:g}"
        lines.append(f"Warning: it already violates {counted(len(past), 'limit')}, first that of {first}.")
    return lines


def cases(arguments: Namespace) -> None:
    """List the built-in studies, or copy one with its data."""
    if arguments.name is not None:
        _copy_case(builtin_files(arguments.name), Path(arguments.folder), arguments.force)
        return
    studies = builtin_studies()
    width = max(map(len, studies))
    for name, description in studies.items():
        say(f"{name:{width}}  {description}")
    say("\nRun one with `pfdf run NAME`, or copy it out to edit with `pfdf cases NAME [FOLDER]`.")


def _copy_case(files: list[Path], folder: Path, force: bool) -> None:
    contents = {folder / file.name: file.read_bytes() for file in files}
    try:
        changed = [str(path) for path, content in contents.items() if path.exists() and path.read_bytes() != content]
        if changed and not force:
            raise PfdfError(
                f"{', '.join(changed)}: already there, and different; choose another folder, or add --force"
            )
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as cause:
        raise PfdfError(f"{cause.filename}: cannot be written: {cause.strerror}") from None
    for path, content in contents.items():
        with replacing(path) as file:
            file.write(content)
        say(f"Wrote {path}")
