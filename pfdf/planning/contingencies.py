"""N-1 over a time series: what each outage would violate, for how long, and its share of the real risk."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pfdf._parallel import one_blas_thread
from pfdf._random import Seed, root_seed
from pfdf._types import HOURS_PER_YEAR, Floats, Ints
from pfdf._words import counted
from pfdf._workers import Workers
from pfdf.errors import PfdfError
from pfdf.grid.outputs import LOST
from pfdf.operation.store_replay import refuse_stores
from pfdf.planning import conditions as states
from pfdf.planning.outages import Forced, Outage, Selection, back_feed_notes, failures, force, select_outages
from pfdf.planning.replay import NO_LIMITS, Replay
from pfdf.planning.risk import Contribution, Others
from pfdf.planning.screening import Screen
from pfdf.planning.tables import labelled
from pfdf.study.study import Study, model_of

VIOLATION, NO_SOLUTION, ISLANDS = "violation", "no solution", "islands load"
BACK_FED = "back-fed"
_MOST_SAMPLES = 1_000_000


def contingencies(
    study: Study,
    *,
    outages: Selection = None,
    screen: bool = True,
    samples: int = 4000,
    rng: Seed = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Take each element out in every row of the series, and rank the limits that it breaks.

    Parameters
    ----------
    study
        Whatever else can fail stays in service while one outage is replayed. Planned outages keep their dates.
    outages
        Names such as ``"branch 7"``, ``"branch 9-11"``, ``"generator 2"`` or a group's, or the words ``"branches"``,
        ``"generators"``, ``"groups"`` and ``"failing"``. By default every branch and group, and the failing units.
    screen
        Whether to skip the flows of rows that a fit puts far from every limit. False solves them all.
    samples, rng
        If loads or wind are random, about this many states are drawn with this seed, and at least one for each row.
    threads, executor, progress
        As for `simulate`.

    Returns
    -------
    DataFrame
        A row for each ``outage`` and each limit that is violated while it lasts, most added hours first. ``outcome``
        is ``"violation"``, or ``"islands load"`` or ``"no solution"`` in a row of its own. ``hours_per_year`` is with
        the element out all year, ``hours_error`` its standard error, ``intact_hours_per_year`` with nothing out, and
        ``added_hours_per_year`` the difference. ``peak`` is the worst value, or the most MW cut off.
        If the study gives the ``outage_probability``, ``risk_hours_per_year`` is what the outage adds to the limit's
        real hours, and ``risk_share`` its share of them, with ``risk_share_error``. If the remedy can switch,
        ``switch`` names the open points that are closed, and each set of them has a row with the outcome
        ``"back-fed"``. ``attrs`` holds ``notes``.

    Examples
    --------
    >>> import pfdf
    >>> load = {"buses": "all", "process": {"series": [0.7, 0.8, 1.0, 0.7], "step_h": 1}}
    >>> study = pfdf.Study(pfdf.load_study("ieee14").network, load=load, limit={"output": "s:2", "above": 200})
    >>> pfdf.contingencies(study).query("output == 's:2'")[["outage", "hours_per_year"]].to_numpy().tolist()
    [['branch 1', 2190.0]]
    """
    model, seed = model_of(study, "contingencies"), root_seed(rng)
    refuse_stores(model, "contingencies", "each outage is taken in every hour, with no beginning and no end")
    if isinstance(samples, bool) or not isinstance(samples, Integral) or not 1 <= samples <= _MOST_SAMPLES:
        raise PfdfError(f"samples must be a whole number from 1 to {_MOST_SAMPLES:,}, not {samples!r}")
    chosen, held = select_outages(model, outages), list(failures(model))
    drawn = states.random_inputs(model, held)
    conditions = states.samples(model, samples, seed, held) if drawn else states.history(model, None, seed, held)
    with one_blas_thread():
        # Load that is cut off has a row of its own, whether or not the study's own outages can cause it.
        limits = [limit for limit in model.limits if (limit.output, limit.level) != (LOST, 0)]
        run = _Run(Replay(model, limits), conditions, chosen, seed, screen)
    found, whole, by_state = [], run.intact.copy(), np.zeros((len(run.intact), 1))
    for rows, part in Workers(threads, executor, progress).map(_replay_outage, run, chosen, "outage"):
        found.append(rows)
        if part is not None:
            whole, by_state = whole + part.whole, by_state + part.whole_by_state
    table = _table(run, chosen, found, *run.whole_risk(whole, by_state))
    if model.switches:
        table = _with_switches(table, chosen, found)
    cut_off = [one for one, rows in zip(chosen, found, strict=True) if len(limits) + 1 in rows.limits]
    labelled(
        table, study.name, conditions, [*model.notes, *_notes(run, chosen, found), *back_feed_notes(model, cut_off)]
    )
    table.attrs |= {"outages": len(chosen), "power_flows": len(conditions) + sum(rows.flows for rows in found)}
    table.attrs["screened"] = run.screen.screens
    return table


class _Run:
    """What all outages share. ``intact`` is the probability of each row of `Outcome.violated` with nothing out."""

    def __init__(self, replay: Replay, conditions: states.Conditions, chosen: list[Outage], seed: int, screen: bool):
        self.replay, self.conditions, signals = replay, conditions, conditions.signals
        self.screen = Screen(replay, len(conditions), signals, lambda at: replay.excess(signals(at)), screen=screen)
        self.intact = conditions.shares(self.screen.intact.violated)
        self.listed = np.array([one.cause for one in chosen if one.cause is not None], dtype=np.intp)
        self.others = Others(replay, conditions, seed) if len(self.listed) and not replay.model.storms else None

    def variance(self, probability: Floats) -> Floats:
        return probability * (1 - probability) / len(self.conditions) * (self.conditions.seed is not None)

    def whole_risk(self, whole: Floats, by_state: Floats) -> tuple[Floats, Floats]:
        """Finish the sum of the outages' terms: return each limit's real probability, and its variance."""
        if self.others is None:
            return whole, np.zeros_like(whole)
        rest, variance = self.others.unlisted(self.listed, self.screen.intact.violated)
        variance += by_state.var(axis=1) / by_state.shape[1] + self.variance(self.intact)
        return whole + by_state.mean(axis=1) + rest, variance


@dataclass(frozen=True, eq=False)
class _Rows:
    """One outage's rows of the table. ``figures`` are the probability, the peak, the added risk and its error.

    ``switches`` has the share of the time for which each set of open points is closed, most first.
    """

    limits: Ints
    figures: Floats
    flows: int
    hunted: int
    switches: dict[str, float]


def _replay_outage(run: _Run, outage: Outage) -> tuple[_Rows, Contribution | None]:
    forced = force(run.replay, outage)
    outcome = run.screen.outcome(lambda at: forced.excess(run.conditions.signals(at)), outage)
    probability, part = run.conditions.shares(outcome.violated), None
    if run.others is not None and outage.cause is not None:
        part = run.others.contribution(outage.cause, run.listed, outcome.violated, run.screen.intact.violated)
    risk = np.full((2, len(probability)), np.nan) if part is None else (part.added, part.error)
    limits = np.flatnonzero(probability)
    figures = np.array([probability, outcome.peak, *risk])[:, limits]
    return _Rows(limits, figures, int(outcome.solved.sum()), outcome.hunted, _switches(run, forced)), part


def _switches(run: _Run, forced: Forced) -> dict[str, float]:
    shares, conditions, model = dict[str, float](), run.conditions, forced.replay.model
    for part in forced.replay.parts(np.arange(len(conditions))) if model.switches else ():
        for ties, at in forced.replay.evaluator.switcher.choose(forced.signals(conditions.signals(part))).items():
            if name := ", ".join(model.network.branches.label[k] for k in ties):
                shares[name] = shares.get(name, 0.0) + conditions.hours[part[at]].sum() / conditions.elapsed_h[-1]
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def _with_switches(table: pd.DataFrame, chosen: list[Outage], found: list[_Rows]) -> pd.DataFrame:
    """Name the open points in each row of an outage, and add a row for each set of them."""
    usual = {one.name: "; ".join(rows.switches) for one, rows in zip(chosen, found, strict=True)}
    table.insert(3, "switch", table.outage.map(usual).astype(str))
    blank = dict.fromkeys(("output", "element", "side", "unit"), "") | {"added_hours_per_year": 0.0}
    fed = [
        {"outage": one.name, "outage_element": one.element, "outcome": BACK_FED, "switch": name, **blank}
        | {"hours_per_year": HOURS_PER_YEAR * share}
        for one, rows in zip(chosen, found, strict=True)
        for name, share in rows.switches.items()
    ]
    rows = pd.DataFrame([*table.to_dict("records"), *fed], columns=table.columns)
    return rows.astype(table.dtypes.to_dict())


def _table(run: _Run, chosen: list[Outage], found: list[_Rows], whole: Floats, variance: Floats) -> pd.DataFrame:
    replay, counts = run.replay, [len(rows.limits) for rows in found]
    limits, down = np.concatenate([rows.limits for rows in found]), failures(run.replay.model)
    probability, peak, added, error = np.hstack([rows.figures for rows in found])
    real, islands = limits < len(replay.limits), limits > len(replay.limits)
    peak[real] = replay.value(limits[real], peak[real])
    named = replay.described(np.where(islands, -1, limits))
    named.loc[islands, ["output", "element", "unit"]] = ["load_lost", "load cut off", "MW"]
    # The whole risk is sampled apart from its parts, and cannot really be less than any of them.
    np.fmax.at(whole, limits, added)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = added / whole[limits]
        share_error = np.sqrt(error**2 + share**2 * variance[limits]) / np.abs(whole[limits])
    outages = {
        "outage": np.repeat([one.name for one in chosen], counts),
        "outage_element": np.repeat([one.element for one in chosen], counts),
        "outcome": np.select([real, islands], [VIOLATION, ISLANDS], NO_SOLUTION),
    }
    table = pd.DataFrame(outages).join(named)
    table = table.assign(
        hours_per_year=HOURS_PER_YEAR * probability,
        hours_error=HOURS_PER_YEAR * np.sqrt(run.variance(probability)),
        intact_hours_per_year=HOURS_PER_YEAR * run.intact[limits],
        added_hours_per_year=HOURS_PER_YEAR * (probability - run.intact[limits]),
        peak=peak,
        outage_probability=np.repeat([np.nan if one.cause is None else down[one.cause] for one in chosen], counts),
        risk_hours_per_year=HOURS_PER_YEAR * added,
        risk_share=share,
        risk_share_error=share_error,
    )
    return table.iloc[np.lexsort((real, -table.added_hours_per_year))].reset_index(drop=True)


def _notes(run: _Run, chosen: list[Outage], found: list[_Rows]) -> list[str]:
    notes = [] if run.replay.limits else [NO_LIMITS]
    if run.replay.model.storms:
        notes.append("Outages with a rate_factor come together, so none has a share of the risk by itself.")
    elif unknown := len(chosen) - len(run.listed):
        which = counted(unknown, "outage") if len(run.listed) else "the outages"
        notes.append(f"The study gives no probability for {which}, so they have no share of the risk.")
    if hunting := sum(rows.hunted > 0 for rows in found):
        notes.append(f"After {counted(hunting, 'outage')}, a voltage control hunts in some states, and was stopped.")
    return notes
