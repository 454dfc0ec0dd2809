"""The commands that compute a result, or show a saved one."""

from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pfdf
from pfdf.commands.console import INTERRUPTED, say
from pfdf.commands.destinations import Destinations
from pfdf.commands.printing import (
    print_cascades,
    print_options,
    print_reliability,
    print_verification,
    print_violations,
)
from pfdf.errors import PfdfError
from pfdf.io.study_file import study_files
from pfdf.report.findings import Findings

if TYPE_CHECKING:
    from pfdf.report.verification import Verification
    from pfdf.study.study import Study

_SAMPLING = ("years", "samples", "seed", "checkpoint")


def run(arguments: Namespace) -> int:
    """Solve a study, and check its worst limits if asked."""
    if not arguments.verify and (stray := [name for name in _SAMPLING if getattr(arguments, name) is not None]):
        raise PfdfError(f"--{stray[0]} is for a simulation: add --verify, or use pfdf simulate")
    study, files = _prepare(arguments)
    with executor_of(arguments) as executor:
        workers = {"threads": arguments.threads, "executor": executor}
        result = pfdf.solve(study, arguments.method, outputs=_outputs(arguments), effort=arguments.effort, **workers)
        findings, verification, tables = Findings(result), None, []
        try:
            if not files.take_the_screen:
                print_violations(findings, arguments, study)
            if arguments.verify and len(findings.table):
                verification = _verify(study, findings, arguments, workers)
                if not files.take_the_screen:
                    print_verification(verification, arguments.study)
            if study._keys.get("option") and (arguments.report or not files.take_the_screen):
                tables.append(pfdf.compare_options(study, **workers))
                if not files.take_the_screen:
                    say()
                    print_options(tables[0], arguments, known=result.notes)
        finally:
            # A check that fails or is interrupted must not cost the answer.
            files.write(result, study=study, verification=verification, tables=tables)
    return _status(verification)


def _verify(study: "Study", findings: Findings, arguments: Namespace, workers: dict[str, Any]) -> "Verification":
    from pfdf.report.verification import verify

    return verify(study, findings, **_sampling(arguments), **workers)


def simulate(arguments: Namespace) -> int:
    """Simulate a study."""
    study, files = _prepare(arguments)
    with executor_of(arguments) as executor:
        options = {"outputs": _outputs(arguments), "threads": arguments.threads, **_sampling(arguments)}
        result = pfdf.simulate(study, arguments.method, executor=executor, **options)
    return _deliver(result, study, files, arguments)


def rare_event(arguments: Namespace) -> int:
    """Estimate one tail."""
    study, files = _prepare(arguments)
    options = given_options(arguments, "above", "below", "method", "model", "relative_error", "max_flows")
    return _deliver(pfdf.rare_event(study, arguments.output, rng=arguments.seed, **options), study, files, arguments)


def adequacy(arguments: Namespace) -> int:
    """Compute the loss of load."""
    study, files = _prepare(arguments)
    return _deliver(pfdf.adequacy(study), study, files, arguments)


def reliability(arguments: Namespace) -> int:
    """Compute the loss of load with the network and the operator."""
    study, files = _prepare(arguments)
    options = given_options(arguments, "relative_error", "max_states", "threads")
    with executor_of(arguments) as executor:
        found = pfdf.reliability(study, rng=arguments.seed or 0, executor=executor, **options)
    return _deliver(found, study, files, arguments)


def cascade(arguments: Namespace) -> int:
    """Simulate cascades."""
    study, files = _prepare(arguments)
    names = ("years", "load_level", "uncertainties", "outages", "trace", "trace_year", "threads", "checkpoint")
    with executor_of(arguments) as executor:
        result = pfdf.cascade(study, rng=arguments.seed, executor=executor, **given_options(arguments, *names))
    return _deliver(result, study, files, arguments)


def show(arguments: Namespace) -> int:
    """Print, report or export a saved result."""
    files = Destinations(arguments, [Path(arguments.result)])
    _deliver(pfdf.load_result(arguments.result), None, files, arguments)
    return 0


def _prepare(arguments: Namespace) -> tuple["Study", Destinations]:
    study = pfdf.load_study(arguments.study)
    return study, Destinations(arguments, study_files(arguments.study))


def _deliver(result: Any, study: "Study | None", files: Destinations, arguments: Namespace) -> int:
    try:
        if not files.take_the_screen:
            _print(result, study, arguments)
    finally:
        files.write(result, study=study)
    return _status(result)


def _print(result: Any, study: "Study | None", arguments: Namespace) -> None:
    if isinstance(result, pfdf.Result):
        # After Ctrl-C nobody wants to wait for the causes.
        print_violations(Findings(result), arguments, None if result.partial else study)
    elif hasattr(result, "cascades"):
        print_cascades(result, arguments)
    elif hasattr(result, "buses"):
        print_reliability(result, arguments)
    else:
        say(str(result))


def _status(result: Any) -> int:
    return INTERRUPTED if getattr(result, "partial", False) else 0


def executor_of(arguments: Namespace) -> AbstractContextManager[Any]:
    from pfdf._parallel import dask_client

    return nullcontext() if arguments.scheduler is None else dask_client(arguments.scheduler)


def _outputs(arguments: Namespace) -> list[str] | None:
    """Names may be parted by spaces or by commas."""
    if arguments.outputs is None:
        return None
    return [name.strip() for given in arguments.outputs for name in given.split(",") if name.strip()]


def _sampling(arguments: Namespace) -> dict[str, Any]:
    return {"rng": arguments.seed, **given_options(arguments, "years", "samples", "checkpoint")}


def given_options(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return the options that were typed, so that the functions' own defaults hold for the others."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
