"""The HTML report: one page that works offline."""

from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from pfdf import __version__
from pfdf._files import FilePath, check_writable, write_text
from pfdf.cascading.result import CascadeResult
from pfdf.errors import PfdfError
from pfdf.report.assumptions import inputs_table, model_facts, network_fact, settings_fact
from pfdf.report.cascade_page import cascade_page
from pfdf.report.verification import Verification
from pfdf.report.violations_page import violations_page
from pfdf.report.wording import sentence
from pfdf.results.result import Result

if TYPE_CHECKING:
    from pfdf.inputs.study import Study


def write_report(
    result: Result | CascadeResult, path: FilePath, *, study: "Study | None" = None, check: Result | None = None
) -> None:
    """Write one self-contained HTML page: the worst violations in words, plots, assumptions and how far to trust them.

    Parameters
    ----------
    result
        A result of `solve`, `simulate` or `cascade`.
    path
        The file to write. If the write fails, a file that was there stays as it was.
    study
        The study behind the result. With it, the page also lists the inputs and the drivers of the worst violations.
    check
        A simulation of the same study, shown beside the result and beneath its curves.
    """
    _check_arguments(result, study, check)
    check_writable(path)
    verification = Verification(result, check) if isinstance(result, Result) and check is not None else None
    write_text(path, report_text(result, study, verification))


def report_text(result: Result | CascadeResult, study: "Study | None", verification: Verification | None) -> str:
    """Return the page as HTML."""
    if isinstance(result, Result):
        template, content = "violations.html", violations_page(result, study, verification)
    else:
        template, content = "cascades.html", cascade_page(result)
    own_facts = content.pop("facts")
    model_of_study = model_facts(study._model) if study and isinstance(result, Result) else []
    notes = [note for note in (*result.notes, *result.network.notes) if note not in content["warnings"]]
    content |= {
        "name": result.study_name,
        "description": study.description if study else "",
        "assumptions": [network_fact(result.network), *own_facts, *model_of_study, *settings_fact(result.settings)],
        "inputs": inputs_table(study._model.inputs) if study else None,
        "notes": [sentence(note) for note in dict.fromkeys(notes)],
        "version": __version__,
    }
    return _render(template, content)


def _check_arguments(result: Any, study: "Study | None", check: Any) -> None:
    if not isinstance(result, Result | CascadeResult):
        raise PfdfError(f"write_report takes the result of solve, simulate or cascade, not a {type(result).__name__}")
    if check is not None and not (isinstance(check, Result) and isinstance(result, Result)):
        raise PfdfError("write_report: check= compares two results of solve or simulate")
    if study is not None and getattr(study, "name", None) != result.study_name:
        raise PfdfError(f"write_report: study= must be the Study that gave this result, {result.study_name}")


def _render(template: str, content: dict[str, Any]) -> str:
    environment = Environment(
        loader=PackageLoader("pfdf", "report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    return environment.get_template(template).render(content)
