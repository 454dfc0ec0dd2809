"""`compare_options`: what each cure saves, and whether it is worth its price."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfdf._estimate import with_error
from pfdf._parallel import one_blas_thread
from pfdf._progress import progress_bar
from pfdf._random import Seed, root_seed, stream
from pfdf._types import HOURS_PER_YEAR
from pfdf._words import counted, listed
from pfdf._workers import Workers
from pfdf.errors import PfdfError, raise_problems
from pfdf.operation.model import Model
from pfdf.planning.options.common import check_series
from pfdf.planning.options.faults import with_feeder_faults
from pfdf.planning.options.means import Means
from pfdf.planning.options.outcomes import FIGURES
from pfdf.planning.options.sample import Sampler
from pfdf.planning.options.worth import first_failures, present_values
from pfdf.planning.reliability.customers import IDLE_STORES
from pfdf.planning.reliability.estimate import check_precision, with_shedding
from pfdf.planning.reliability.faults import faults_of, without_faults
from pfdf.processes.tables import Table, quote
from pfdf.study.compiler import TOP_KEYS
from pfdf.study.options import PRICE_KEYS, Appraisal, Price, check_option, read_appraisal, read_price, with_option
from pfdf.study.remedy import LOST_LOAD_PER_MWH
from pfdf.study.study import Study, model_of, plain_copy

# By default a run stops at this many states times buses, within these bounds.
_MOST_VOLTAGES, _MOST_STATES = 5_000_000, (10_000, 200_000)
# The first year is reported, and the last stands for all after it. Those between may have this many times their error.
_LATER_ERROR = 2


class Option(NamedTuple):
    study: Study
    description: str
    price: Price


def compare_options(
    study: Study,
    options: Mapping[str, Study | Mapping[str, Any]] | None = None,
    *,
    discount_rate: float | None = None,
    load_growth: float | None = None,
    horizon_years: int | None = None,
    max_hours_per_year: float | None = None,
    losses_per_mwh: float | None = None,
    relative_error: float = 0.02,
    max_states: int | None = None,
    rng: Seed = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Return the lost energy, cost, hours of violation, curtailment and losses that each option saves in a year.

    All are solved in the same states, so each saving has a small standard error of its own.

    Parameters
    ----------
    study
        The grid with no cure. Its ``appraisal`` gives the defaults of the five keywords after ``options``.
    options
        By name: another `Study`, or the keys to add to this one. The keys may hold an ``investment``, ``life_years``
        and ``upkeep_per_year``, and these may go with a whole ``study``. By default the study's own options.
    discount_rate
        Such as 0.05. An investment needs one.
    load_growth, horizon_years
        The load grows by this share a year, for 10 years by default, and then stays. Each year is solved.
    max_hours_per_year
        A limit fails in the first year in which it is violated for longer. By default 1.
    losses_per_mwh
        The price at which the branches' losses count in the cost. By default 0.
    relative_error, max_states
        The run stops when the savings of energy, cost and hours have this error, as a share of the greatest of each.
        Or else at so many states: by default 200,000 on a small grid, and 10,000 on a large one.
    rng, threads, executor, progress
        As in `simulate`.

    Returns
    -------
    pandas.DataFrame
        A row for each ``option``, with ``saved_mwh_per_year``, ``saved_cost_per_year``, ``npv`` and so on, each with
        an ``_error``. ``attrs["study"]`` has the study's own figures, and ``attrs["limits"]`` each limit's year.

    Examples
    --------
    >>> import pfdf
    >>> study = pfdf.load_study("rts79-composite")
    >>> unit = {"new_generator": {"bus": 6, "pmax_mw": 100, "cost_per_mwh": 90}}
    >>> table = pfdf.compare_options(study, {"peaker": unit}, max_states=1000)
    >>> bool(500 < table.saved_mwh_per_year[0] < 1000)
    True
    """
    source, seed = model_of(study, "compare_options").name, root_seed(rng)
    given = {"discount_rate": discount_rate, "load_growth": load_growth, "horizon_years": horizon_years}
    given |= {"max_hours_per_year": max_hours_per_year, "losses_per_mwh": losses_per_mwh}
    table = Table("", study._keys.get("appraisal", {}) | plain_copy(given), [])
    appraisal = read_appraisal(table)
    raise_problems("compare_options", table.problems)
    check_precision(relative_error, max_states)
    chosen = options_of(study, options)
    prices = [one.price for one in chosen.values()]
    if np.isnan(appraisal.discount_rate) and any(price.life_years for price in prices):
        raise PfdfError(f"{source}: an investment needs a discount_rate, such as 0.05; a file gives it in [appraisal]")
    studies, notes = _operated_alike([study, *(one.study for one in chosen.values())])
    most = max_states or int(np.clip(_MOST_VOLTAGES // len(study.network.buses), *_MOST_STATES))
    later_most, later = max(most // _LATER_ERROR**2, 100), appraisal.horizon_years if appraisal.load_growth else 0
    years, states, workers = list[Means](), list[int](), Workers(threads, executor)
    with (
        one_blas_thread(),
        progress_bar(most + bool(later) * (most + (later - 1) * later_most), "state", progress) as advance,
    ):
        for year in range(later + 1):
            sampler, grown = _sampler(studies, appraisal, year, workers, advance)
            precision = (_LATER_ERROR * relative_error, later_most) if 0 < year < later else (relative_error, most)
            means = sampler.run(*precision, stream(seed, year))
            years.append(with_feeder_faults(means, grown, precision[1], seed, workers))
            states.append(sampler.states)
    models = dict(zip(["", *chosen], (one._model for one in studies), strict=True))
    found = _table(chosen, years, appraisal)
    limits = {
        name: first_failures(years, k, model, appraisal.max_hours_per_year)
        for k, (name, model) in enumerate(models.items())
    }
    found["first_failure_year"] = [limits[name][0]["first_year"] if limits[name] else np.nan for name in chosen]
    found["first_limit"] = [limits[name][0]["output"] if limits[name] else "" for name in chosen]
    warnings = [*_on_models(models), *_on_figures(years[0], list(chosen), relative_error, exact=sampler.exact)]
    drawn = f"all {counted(states[0], 'state')}" if sampler.exact else f"{counted(states[0], 'state')}, seed {seed}"
    found.attrs = {
        "study_name": study.name,
        "seed": None if sampler.exact and not years[0].error.any() else seed,
        "basis": f"{drawn}, the same for each option" + f", and {sum(states[1:]):,} for later years" * bool(later),
        "states": states[0],
        "study": {name: float(values[0]) for name, values in _yearly(years[0], "").items()},
        "remedy": studies[0]._model.remedy is not None,
        "appraisal": appraisal._asdict() | {"horizon_years": later},
        "limits": [{"option": name} | row for name, rows in limits.items() for row in rows],
        "warnings": tuple(warnings),
        "notes": tuple(dict.fromkeys([*notes, *_notes(models), *warnings])),
    }
    return found


def options_of(study: Study, options: Mapping[str, Any] | None = None) -> dict[str, Option]:
    """Make each option into a study, or raise the faults of them all. By default they are the study's own."""
    source, problems = study._model.name, list[str]()
    if options is None:
        options = {table.content["name"]: table.content for table in Table("", study._keys, []).entries("option")}
    if not isinstance(options, Mapping) or not options:
        raise PfdfError(
            f"{source}: there is no option to compare. Add an [[option]] with a name and the keys that it changes, "
            'such as new_branch = { parallel_to = 1 }. In Python, give a dict like {"uprated": other}'
        )
    chosen = {}
    for name, given in options.items():
        if not isinstance(name, str) or not name:
            problems.append(f"an option's name must be text, not {name!r}")
        elif not isinstance(given, Study | Mapping):
            problems.append(f"option {quote(name)} must be a Study or a dict of keys, not a {type(given).__name__}")
        elif option := _option(study, name, {"study": given} if isinstance(given, Study) else given, problems):
            chosen[name] = option
    raise_problems(source, problems)
    check_series(study, {name: one.study for name, one in chosen.items()})
    return chosen


def _option(study: Study, name: str, keys: Mapping[str, Any], problems: list[str]) -> Option | None:
    own = {key: value for key, value in keys.items() if key != "profiles"}
    table, before = Table(f"option {quote(name)}", plain_copy(own), problems), len(problems)
    if "study" in keys:
        table.allow(["study", "description", *PRICE_KEYS])
        if not isinstance(keys["study"], Study):
            table.fail(f"study must be a Study, not a {type(keys['study']).__name__}")
    else:
        check_option(table, TOP_KEYS)
    if len(problems) > before:
        return None
    description, price = table.text("description", ""), read_price(table)
    if "study" in keys:
        return Option(keys["study"], description, price)
    assert study._given is not None
    try:
        changes = {**keys, **table.content}
        return Option(
            Study(study._given, **with_option(study._keys, changes) | {"name": table.place}), description, price
        )
    except PfdfError as error:
        problems.append(str(error))
        return None


def _operated_alike(studies: list[Study]) -> tuple[list[Study], list[str]]:
    """A store brings the default remedy with it. Give that to the others too, lest it count as the store's doing."""
    studies = [with_shedding(one)[0] if one._model.protection else one for one in studies]
    if any("remedy" in one._keys for one in studies) or not any(one._model.remedy for one in studies):
        return studies, []
    note = "A store needs a [remedy], so the study and every option take the default one."
    return [one.replace(remedy={}) for one in studies], [note]


def _sampler(
    studies: Sequence[Study], appraisal: Appraisal, year: int, workers: Workers, advance: Any
) -> tuple[Sampler, list[Model]]:
    """Return the sampler of one year, which leaves out the faults on feeders, and the whole models."""
    factor = (1 + appraisal.load_growth) ** year
    try:
        if year:
            studies = [one.replace(load_scale=factor * one._keys.get("load_scale", 1.0)) for one in studies]
        models = [one._model for one in studies]
        rest = [without_faults(model, faults_of(model)) for model in models]
        return Sampler(rest, appraisal.losses_per_mwh, workers, advance), models
    except PfdfError as error:
        if not year:
            raise
        raise PfdfError(f"In year {year}, at {factor:.3g} times the load: {error} Lower horizon_years.") from None


def _yearly(means: Means, prefix: str) -> dict[str, np.ndarray]:
    columns = {}
    for name, mean, error in zip(FIGURES, means.mean, means.error, strict=True):
        columns[f"{prefix}{name}_per_year"] = HOURS_PER_YEAR * mean
        columns[f"{prefix}{name}_per_year_error"] = HOURS_PER_YEAR * error
    return columns


def _table(options: Mapping[str, Option], years: Sequence[Means], appraisal: Appraisal) -> pd.DataFrame:
    prices = [one.price for one in options.values()]
    return pd.DataFrame(
        {
            "option": list(options),
            **{name: values[1:] + 0.0 for name, values in _yearly(years[0], "saved_").items()},
            "description": [one.description for one in options.values()],
            **dict(zip(PRICE_KEYS, zip(*prices, strict=True), strict=True)),
            **present_values(years, prices, appraisal.discount_rate),
        }
    )


def _notes(models: Mapping[str, Model]) -> Iterator[str]:
    common = models[""].notes
    yield from common
    if faults_of(models[""]):
        yield "Faults on feeders count in the lost energy, its cost and its hours, but in no limit's hours."
    for name, model in models.items():
        yield from (type(note)(f"With {quote(name)}: {note}") for note in model.notes if note not in common)


def _on_models(models: Mapping[str, Model]) -> Iterator[str]:
    flows = {name: model.remedy and ("DC" if model.remedy.dc else "AC") for name, model in models.items()}
    if others := [quote(name) for name, flow in flows.items() if flow != flows[""]]:
        yield f"The study and {listed(others)} differ in their [remedy] or its flow, so the costs are not alike."
    if len({model.protection is None for model in models.values()}) > 1:
        yield "Only some of the study and its options have switching_h, so their lost energies are not alike."
    if any(model.stores and faults_of(model) for model in models.values()):
        yield IDLE_STORES
    if None in flows.values():
        yield (
            f"With no [remedy], an overload or a voltage violation costs nothing, and lost load {LOST_LOAD_PER_MWH:,g} "
            "per MWh. Add one to price the redispatch and curtailment that a cure avoids."
        )


def _on_figures(means: Means, names: Sequence[str], relative_error: float, *, exact: bool) -> Iterator[str]:
    unsolved = FIGURES.index("unsolved_h")
    if means.mean[unsolved].any():
        hours = means.mean[unsolved, 0] - np.append(0, means.mean[unsolved, 1:])
        worst = int(hours.argmax())
        time = with_error(HOURS_PER_YEAR * hours[worst], HOURS_PER_YEAR * means.error[unsolved, worst])
        yield (
            f"{f'With {quote(names[worst - 1])}, the' if worst else 'The'} grid has no solution for {time} h a year. "
            "Those are hours of violation. With a remedy all their load counts as lost, and without one none does."
        )
    if exact:
        return
    # Where there are stores, the states and the histories may each have the error that was asked for.
    if means.relative_error > np.sqrt(2) * relative_error:
        yield "The run ended short of its relative_error, so some errors are large. Raise max_states to go on."
    if same := [quote(name) for k, name in enumerate(names, 1) if not means.error[:, k].any()]:
        yield f"No sampled state was changed by {listed(same)}. A difference that is rarer still is not in the errors."
