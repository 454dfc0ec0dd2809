"""The HTML report: one page that works offline."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from pfdf import __version__
from pfdf._files import FilePath, check_writable, write_text
from pfdf._words import assumptions_among
from pfdf.cascading.result import CascadeResult
from pfdf.errors import PfdfError
from pfdf.grid.coordinates import coordinates_of
from pfdf.planning.options.compare import compare_options
from pfdf.planning.reliability.result import Reliability
from pfdf.planning.tables import MAKERS, maker_of
from pfdf.report.assumptions import inputs_table, model_facts, network_fact, settings_fact
from pfdf.report.cascade_page import cascade_page
from pfdf.report.options_page import options_page
from pfdf.report.planning_page import planning_page
from pfdf.report.reliability_page import reliability_page
from pfdf.report.verification import Verification
from pfdf.report.violations_page import violations_page
from pfdf.report.wording import sentence
from pfdf.results.result import Result
from pfdf.study.study import Study

_ON_COORDINATES = "The buses stand at the network's own coordinates."
_ON_LAYOUT = "The diagram follows the connections, not the geography."


def write_report(
    result: Result | CascadeResult | Reliability | pd.DataFrame,
    path: FilePath,
    *,
    study: Study | None = None,
    check: Result | None = None,
    tables: Iterable[pd.DataFrame] = (),
) -> None:
    """Write one self-contained HTML page: the worst problems in words, plots, assumptions and how far to trust them.

    The page has no script and no outside address. For a result of `solve` or `simulate` it holds, in order:

    1. the four worst problems, and the worst of any other kind, each with how far, when, why and how sure;
    2. the table of limits: 15 rows, and up to 500 more behind a click;
    3. the grid, coloured by risk;
    4. the system as a whole, the spells, the time allowances and the weather years, from a short replay;
    5. the curves and drivers of the first three problems;
    6. the assumptions and the inputs;
    7. how far to trust the figures.

    A problem is a limit together with those that are mostly violated at the same times, in a sample of states. If one
    outage causes most of a violation, the sample has that outage forced. "Mostly" in a problem's times means four
    fifths of its hours. The shares under "Why" are among the inputs that push toward the limit, so they may be smaller
    than those of `drivers`. A series that has only a number for a name is called by what it moves, such as "load at bus
    3".

    Parameters
    ----------
    result
        A result of `solve`, `simulate`, `reliability` or `cascade`, or a table of `events`, `any_violation`,
        `timed_limits`, `contingencies`, `hosting_capacity`, `uptake` or `compare_options`.
    path
        The file to write. If the write fails, a file that was there stays as it was.
    study
        The study behind the result. With it, the page groups the limits that share a cause, says when and why each
        problem happens, and replays the study briefly for its spells and for the system as a whole.
    check
        A simulation of the same study, shown beside the result and beneath its curves.
    tables
        Planning tables to show with a result. Each takes the place of the page's own table of its kind. Options
        lead the page: those of a table here, or else those of the study.

    Returns
    -------
    None

    Examples
    --------
    >>> import pathlib, tempfile, pfdf
    >>> table = pfdf.any_violation(pfdf.load_study("ieee14"), years=0.1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pfdf.write_report(table, pathlib.Path(folder, "ieee14.html"))
    """
    given = [tables] if isinstance(tables, pd.DataFrame) else list(tables)
    _check_arguments(result, study, check, given)
    check_writable(path)
    if (
        isinstance(result, Result)
        and study
        and study._keys.get("option")
        and "compare_options" not in map(maker_of, given)
    ):
        given.append(compare_options(study))
    verification = Verification(result, check) if isinstance(result, Result) and check is not None else None
    write_text(path, report_text(result, study, verification, given))


def report_text(
    result: Result | CascadeResult | Reliability | pd.DataFrame,
    study: Study | None,
    verification: Verification | None,
    tables: Sequence[pd.DataFrame] = (),
) -> str:
    """Return the page as HTML."""
    settings: dict[str, Any]
    if isinstance(result, pd.DataFrame) and maker_of(result) == "compare_options":
        template, content = "options.html", options_page(result, study)
        network, notes, settings = study.network if study else None, result.attrs.get("notes", ()), {}
    elif isinstance(result, pd.DataFrame):
        template, content = "planning.html", planning_page(result, study)
        network, notes, settings = study.network if study else None, result.attrs.get("notes", ()), {}
    elif isinstance(result, Reliability):
        template, content = "reliability.html", reliability_page(result)
        network, notes, settings = result._network, result.notes, {}
    else:
        network, notes, settings = result.network, (*result.notes, *result.network.notes), dict(result.settings)
        if isinstance(result, Result):
            template, content = "violations.html", violations_page(result, study, verification, tables)
        else:
            template, content = "cascades.html", cascade_page(result)
    facts = [*([network_fact(network)] if network else []), *content.pop("facts")]
    facts += model_facts(study._model) if study and not isinstance(result, CascadeResult) else []
    assumed = assumptions_among(notes)
    shown = (*content["warnings"], *assumed, *(content.get("options") or {}).get("warnings", ()))
    notes = [note for note in (*notes, *content.pop("notes", ())) if note not in shown]
    content |= {
        "name": _study_name(result) or (study.name if study else "study"),
        "description": study.description if study else "",
        "assumptions": [*facts, *settings_fact(settings)],
        "inputs": inputs_table(study._model) if study else None,
        "notes": list(dict.fromkeys(map(sentence, notes))),
        "assumed": list(map(sentence, assumed)),
        "drawn": _ON_COORDINATES if network and coordinates_of(network) is not None else _ON_LAYOUT,
        "version": __version__,
    }
    return _render(template, content)


def _study_name(result: Any) -> str | None:
    return result.attrs.get("study_name") if isinstance(result, pd.DataFrame) else result.study_name


def _check_arguments(result: Any, study: Study | None, check: Any, tables: list[Any]) -> None:
    if not (isinstance(result, Result | CascadeResult | Reliability) or maker_of(result)):
        makers = f"the result of solve, simulate, reliability or cascade, or the table of {MAKERS}"
        raise PfdfError(f"write_report takes {makers}, not a {type(result).__name__}")
    if check is not None and not (isinstance(check, Result) and isinstance(result, Result)):
        raise PfdfError("write_report: check= compares two results of solve or simulate")
    if tables and not (isinstance(result, Result) and all(map(maker_of, tables))):
        raise PfdfError(f"write_report: tables= puts tables of {MAKERS} beside a result of solve or simulate")
    name = _study_name(result)
    if study is not None and not (isinstance(study, Study) and name in (study.name, None)):
        raise PfdfError(f"write_report: study= must be the Study that gave this result, {name}")
    if others := [other for other in map(_study_name, tables) if other not in (name, None)]:
        raise PfdfError(f"write_report: a table is of the study {others[0]}, and the result of {name}")


def _render(template: str, content: dict[str, Any]) -> str:
    environment = Environment(
        loader=PackageLoader("pfdf", "report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    return environment.get_template(template).render(content)
