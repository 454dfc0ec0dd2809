"""Generation adequacy: how long, how often and by how much the load exceeds all that can supply it."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from pfdf._types import HOURS_PER_YEAR, Bools, Floats
from pfdf._words import Assumption, DispatchAssumption
from pfdf.analytic.discrete import Discrete, added, bounded, constant
from pfdf.analytic.periods import periods
from pfdf.analytic.states.storms import joint_in_storms
from pfdf.analytic.totals import weighted_total
from pfdf.errors import PfdfError, raise_problems
from pfdf.grid.network import ISOLATED
from pfdf.operation.model import Model
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.storms import Storms
from pfdf.results.curve import mean_duration
from pfdf.study.study import Study, model_of

_TIE_MW = 5e-7
# The units that fail in storms are enumerated with the rows of the series, up to so many joint states.
_MOST_STORM_STATES = 300_000


@dataclass(frozen=True, kw_only=True)
class Adequacy:
    """The loss-of-load indices of a generating system, each for one period.

    Attributes
    ----------
    lole_h
        The expected hours with more load than supply.
    eens_mwh
        The expected energy that is not supplied.
    lolf, duration_h
        The expected number of shortfalls, and their mean length. None if some input has no chronology.
    lolp
        The share of the time with a shortfall.
    period_h
        The length of the load series, or a year of 8,760 hours if the load follows none.
    notes
        What was assumed or rounded.
    """

    study_name: str
    lole_h: float
    eens_mwh: float
    lolf: float | None
    duration_h: float | None
    lolp: float
    period_h: float
    notes: tuple[str, ...]

    def __str__(self) -> str:
        years = self.period_h / HOURS_PER_YEAR
        rows = [("LOLE", self.lole_h, "h with more load than supply"), ("EENS", self.eens_mwh, "MWh not supplied")]
        if self.lolf is not None:
            rows.append(("LOLF", self.lolf, f"shortfalls, of {self.duration_h:.3g} h on average"))
        lines = [f"{self.study_name}: generation adequacy over {self.period_h:,.7g} h"]
        for index, value, meaning in rows:
            yearly = f" ({value / years:.4g} a year)" if abs(years - 1) > 0.01 else ""
            lines.append(f"  {index} {value:12.7g}  {meaning}{yearly}")
        return "\n".join([*lines, f"  LOLP {self.lolp:12.4g}  of the time", *(f"Note: {note}" for note in self.notes)])


def adequacy(study: Study) -> Adequacy:
    """Return the LOLE, EENS and LOLF of a study's generating system, as if all stood at one bus.

    A unit gives its Pmax times its schedule, or else its profile, times its process, and nothing during a planned
    outage. Wind farms and injections give what they feed in. There is a shortfall while the load exceeds their
    sum; a tie is none.

    Parameters
    ----------
    study
        From `load_study`, or built in Python. Its branches and its balancing play no part.

    Returns
    -------
    Adequacy
        The indices for one pass of the load's series, or for a year.

    Examples
    --------
    >>> import pfdf
    >>> round(pfdf.adequacy(pfdf.load_study("rts79-adequacy")).lole_h, 4)
    9.3942
    """
    model = model_of(study, "adequacy")
    fixed_mw, weights, notes = margin_mw(model)
    if model.stores:
        notes.append("The stores play no part here, since the hours have no order. reliability counts them.")
    sums, error_mw, timeless = np.zeros(5), 0.0, list[str]()
    for share, counts_time, part, own in periods(*_with_storms_joined(model, weights)):
        total = weighted_total(part, own)
        # The term with most values, as a rule the load, is never convolved with the others, and so never rounded.
        *others, largest = sorted([constant(fixed_mw), *total.terms], key=lambda term: len(term.values))
        rest = reduce(added, map(bounded, others), constant(0))
        rounded_mw = rest.error if rest.error > 0 else 0.0
        bounds = (_shortfall(rest, largest, way * rounded_mw)[0] for way in (1, -1))
        found = share * np.array([*_shortfall(rest, largest), *bounds])
        sums += found if counts_time else found * [0, 1, 0, 0, 0]
        error_mw, timeless = max(error_mw, rounded_mw), timeless + (total.timeless if counts_time else [])
        notes += total.notes
    (lolp, per_h, short_mw, *bounds_p), period_h = sums.tolist(), period_of(model)
    if error_mw > 0:
        low, high = (period_h * one for one in bounds_p)
        notes.append(f"Values are rounded by at most {error_mw:.2g} MW in all: LOLE is {low:.4g} to {high:.4g} h.")
    if timeless:
        notes.append(f"There is no LOLF, for want of a chronology in {timeless[0]}.")
    assumed = [Assumption(note) for note in model.notes if isinstance(note, Assumption | DispatchAssumption)]
    return Adequacy(
        study_name=study.name,
        lole_h=lolp * period_h,
        eens_mwh=short_mw * period_h,
        lolf=None if timeless else per_h * period_h,
        duration_h=None if timeless else mean_duration(lolp, per_h),
        lolp=lolp,
        period_h=period_h,
        notes=tuple(dict.fromkeys([*assumed, *notes])),
    )


def units_in_storms(model: Model) -> bool:
    """Tell whether the failure rate of some unit follows a series."""
    return model.storms is not None and bool(np.isin(model.starts[model.storms.inputs], model.unit_signals).any())


def _with_storms_joined(model: Model, weights: Floats) -> tuple[Model, Floats]:
    """Join the series and the units that fail with it into one input, so that all inputs are independent again.

    Only the model's inputs and products are kept true, and the weights of its features are returned in their new order.
    """
    if not units_in_storms(model):
        return model, weights
    assert model.storms is not None and model.series is not None
    stormy = [k for k in model.storms.inputs.tolist() if model.starts[k] in model.unit_signals]
    calm = [k for k in range(1, len(model.inputs)) if k not in stormy]
    joined = [one for k in (0, *stormy) if isinstance(one := model.inputs[k], FiniteInput)]
    order = np.concatenate([np.arange(*model.starts[k : k + 2]) for k in (0, *stormy, *calm)])
    products, width = np.argsort(order)[model.products], sum(one.width for one in joined)
    if len(model.series.values) * 2 ** len(stormy) > _MOST_STORM_STATES:
        why = f"its {len(stormy)} units with a rate_factor fail together, in too many ways to list"
        raise PfdfError(f"{model.name}: adequacy cannot run, because {why}. Use reliability")
    whole = joint_in_storms(Storms(stormy, [one.storm for one in joined if one.storm]), joined, model.series.name)
    # A product of two of its own signals becomes one more signal.
    within = (products < width).all(axis=1)
    whole = replace(whole, values=np.hstack([whole.values, whole.values[:, products[within]].prod(axis=2)]))
    linear, of_products = weights[order], weights[len(order) :]
    weights = np.concatenate([linear[:width], of_products[within], linear[width:], of_products[~within]])
    products = products[~within] + within.sum() * (products[~within] >= width)
    return replace(model, inputs=(whole, *(model.inputs[k] for k in calm)), products=products), weights


def _shortfall(x: Discrete, y: Discrete, shift_mw: float = 0.0) -> tuple[float, float, float]:
    """Return the probability, frequency and mean depth of ``x + y + shift < 0``: eq. 17 and 18 at one level."""
    needed = -y.values - shift_mw
    under = np.searchsorted(x.values, needed - max(_TIE_MW, x.tie + y.tie))
    chance = x.below[under]
    frequency = y.probability @ x.crossings[under] + y.increments @ chance
    depth = np.concatenate([[0, 0], np.cumsum(x.below[1:-1] * np.diff(x.values))])
    short = depth[under] + chance * (needed - x.values[under - 1])
    if chance.min() == 1:
        return 1.0, 0.0, float(y.probability @ short)
    return float(y.probability @ chance), max(float(frequency), 0.0), float(y.probability @ short)


def margin_mw(model: Model) -> tuple[float, Floats, list[str]]:
    """Return supply less load in MW, as a constant and a weight for each feature, and notes on it."""
    network, units = model.network, model.network.generators
    live = (network.buses.kind != ISOLATED).astype(float)
    profiled = np.isin(np.arange(len(units)), model.profiled_units)
    capacity = np.where(units.in_service & (live[network.generator_at] > 0), np.maximum(units.pmax_mw, 0), 0)
    capacity[profiled] = 0
    _check_units(model, capacity, profiled)
    counted = live[network.generator_at] * (profiled | (capacity > 0))
    weights = (live @ (model.injection_map - model.demand_map)).real + counted @ model.capacity_map
    firm = np.where(abs(model.capacity_map).sum(axis=1) > 0, 0, capacity)
    notes = []
    if firm.any():
        notes.append(
            f"{np.count_nonzero(firm)} of {np.count_nonzero(counted)} units, with {firm.sum():,.6g} MW, "
            "have no process and so never fail."
        )
    if len(model.outage_rows):
        notes.append("Branch outages play no part in generation adequacy.")
    return float(counted @ model.capacity_mw + live @ (model.injection_mva - model.demand_mva).real), weights, notes


def _check_units(model: Model, capacity: Floats, profiled: Bools) -> None:
    units = model.network.generators
    unknown = ~np.isfinite(capacity) | (units.in_service & (units.pmax_mw <= 0) & (units.pg_mw > 0) & ~profiled)
    problems = [
        f"generator {units.label[k]} has a Pmax of {units.pmax_mw[k]:g} and a Pg of {units.pg_mw[k]:g} MW in "
        f"{model.network.source}; adequacy needs its real capacity"
        for k in np.flatnonzero(unknown)
    ]
    raise_problems(model.name, problems)


def period_of(model: Model) -> float:
    """Return the length of the series that moves the load, if one does."""
    moves_load = abs(model.demand_map).sum(axis=0) + (model.injection_map.real < 0).sum(axis=0) > 0
    moves_load[model.products[moves_load[len(model.mean) :]]] = True
    for one, start in zip(model.inputs, model.starts, strict=False):
        if isinstance(one, FiniteInput) and one.cycle_h and moves_load[start : start + one.width].any():
            return one.cycle_h
    return HOURS_PER_YEAR
