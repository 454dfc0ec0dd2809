"""When limits are violated: each spell, any violation at all, and limits with a time allowance."""

from typing import Any

import pandas as pd

from pfdf._random import Seed, root_seed
from pfdf._workers import Workers
from pfdf.errors import PfdfError
from pfdf.planning.chronicle import Chronicle
from pfdf.planning.conditions import conditions_of
from pfdf.planning.replay import Replay
from pfdf.planning.spells import hard_limits, is_timed
from pfdf.study.study import Study, model_of


def events(
    study: Study,
    *,
    years: float | None = None,
    rng: Seed = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """List every spell in which a limit is violated, from one AC flow for each state.

    Parameters
    ----------
    study
        With series alone, its rows are replayed once. Random inputs are simulated beside them.
    years
        The time to simulate if some inputs are random, rounded to whole passes of the series. The default is sized
        to the grid, to take some seconds.
    rng
        A seed or a `numpy.random.Generator`. None takes a fresh seed.
    threads, executor, progress
        As for `simulate`.

    Returns
    -------
    DataFrame
        A row for each spell, in order of time. ``output``, ``element``, ``side``, ``limit`` and ``unit`` name the
        limit, or are ``"unsolved"`` for a spell with no AC solution. ``start`` is a time, or hours if there are no
        dates. ``duration_h``, ``peak`` and ``excess_mwh`` measure the spell. ``cut_short`` marks one that a gap, an
        end of the series or an unsolved state cuts, and ``allowed`` one within its limit's time allowance.
        ``simulated`` and ``year`` say where it comes from. ``new_event`` is False if it goes on from
        a spell before a gap, or at the end of the series. ``attrs`` holds ``years``, ``seed`` and ``notes``.

    Examples
    --------
    >>> import pfdf
    >>> load = {"buses": "all", "process": {"series": [0.8, 1.2, 1.3, 0.9], "step_h": 1}}
    >>> study = pfdf.Study(pfdf.load_study("ieee14").network, load=load, limit={"output": "s:1", "above": 180})
    >>> pfdf.events(study).query("output == 's:1'")[["start", "duration_h"]].to_numpy().tolist()
    [[1.0, 2.0]]
    """
    return chronicle(study, "events", years, rng, Workers(threads, executor, progress)).events()


def any_violation(
    study: Study,
    *,
    years: float | None = None,
    rng: Seed = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Give the probability, frequency and duration of any violation at all, and of any of each kind.

    Limits are often violated together, so the rows of `Result.violations` cannot be added up to these figures.

    Parameters
    ----------
    study, years, rng, threads, executor, progress
        As for `events`. Inputs without a chronology are sampled, once for each hour of ``years``.

    Returns
    -------
    DataFrame
        A row for ``kind`` ``"any"``, then for each kind of output and ``side``, with its number of ``limits``, and
        one for ``"unsolved"`` if some states have no AC solution. Those count in ``"any"`` too.
        ``probability``, ``hours_per_year``,
        ``events_per_year`` and ``duration_h`` are as in `Result.violations`, and ``longest_h`` is the longest spell.
        ``probability_error`` and ``events_error`` are standard errors, and 0 for series alone.

    Examples
    --------
    >>> import pfdf
    >>> table = pfdf.any_violation(pfdf.load_study("rts79"), years=0.1)
    >>> table.kind.unique().tolist()
    ['any', 'vm', 'loading']
    """
    return chronicle(study, "any_violation", years, rng, Workers(threads, executor, progress)).any_violation()


def timed_limits(
    study: Study,
    *,
    years: float | None = None,
    rng: Seed = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Judge the limits that may be passed for some minutes, or must hold for a share of each week.

    A breach is a spell longer than the limit's ``allowed_minutes``, or a window of ``window_h`` in which it is
    violated for more than ``1 - required_share`` of the time. With ``both_sides``, the time on the two sides of a band
    counts together. A hard level has a row of its own, with an allowance of 0 minutes.

    Parameters
    ----------
    study, years, rng, threads, executor, progress
        As for `events`.

    Returns
    -------
    DataFrame
        A row for each limit with an allowance, worst first. ``hours_per_year`` counts all the time past the level,
        and ``worst_h`` that of the worst spell or window. ``breaches_per_year`` and ``hours_beyond_per_year`` count
        what the allowance does not cover, with the standard errors ``breaches_error`` and ``hours_beyond_error``.
        ``complies`` is whether the replay had no breach.

    Examples
    --------
    >>> import pfdf
    >>> load = {"buses": "all", "process": {"series": [0.8, 1.2, 1.3, 0.9], "step_h": 0.25}}
    >>> limit = {"output": "s:1", "above": 180, "allowed_minutes": 15}
    >>> table = pfdf.timed_limits(pfdf.Study(pfdf.load_study("ieee14").network, load=load, limit=limit))
    >>> table[["output", "worst_h", "complies"]].to_numpy().tolist()
    [['s:1', 0.5, False]]
    """
    return chronicle(study, "timed_limits", years, rng, Workers(threads, executor, progress)).timed_limits()


def chronicle(study: Study, caller: str, years: float | None, rng: Seed, workers: Workers) -> Chronicle:
    """Replay a study for one of the functions above."""
    model = model_of(study, caller)
    if model.why_timeless and caller != "any_violation":
        raise PfdfError(f"{model.name}: {caller} needs a chronology, and {model.why_timeless}")
    limits = [limit for limit in model.limits if is_timed(limit)] if caller == "timed_limits" else []
    limits += hard_limits(limits)
    return Chronicle(study.name, Replay(model, limits or None), conditions_of(model, years, root_seed(rng)), workers)
