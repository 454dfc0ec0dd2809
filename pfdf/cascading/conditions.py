"""The loads, infeed, schedule and weather of each step, with the four uncertainties (Sansavini et al. 2014, sec. 3)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pfdf._random import stream
from pfdf._types import Bools, Floats
from pfdf.cascading.plan import Plan
from pfdf.cascading.signals import Steps, year_of_signals
from pfdf.inputs.weather import UNCERTAINTIES, Turbines
from pfdf.inputs.wiring import ONE, Form


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
    """Some consecutive steps, which are the last axis of each array. ``times_h`` ends with their end.

    Attributes
    ----------
    demand_mw, infeed_mw
        By bus: what can be shed, and what can be curtailed. Neither is negative.
    schedule_mw, available
        By unit: the output that the study asks for, and the share of its capacity that is there.
    spells
        The end of each stretch without a failure or repair of a branch, and the branches closed in it.
    """

    times_h: Floats
    demand_mw: Floats
    infeed_mw: Floats
    schedule_mw: Floats
    available: Floats
    ambient_c: Floats
    wind_m_s: Floats
    spells: list[tuple[float, Bools]]


def blocks(plan: Plan, year: int) -> Iterator[Block]:
    """Yield a year's conditions. Each switch has its own random stream, so it leaves the others' draws alone."""
    on = plan.settings.uncertainties
    rngs = {name: stream(plan.seed, year, 1, k) for k, name in enumerate(UNCERTAINTIES) if name in on}
    for steps, signals in year_of_signals(plan, year):
        yield _block(plan, steps, signals, rngs)


def _block(plan: Plan, steps: Steps, signals: Floats, rngs: dict[str, np.random.Generator]) -> Block:
    model, settings = plan.model, plan.settings
    points = model.operating_points(signals)
    ambient_c, wind_m_s = _value(settings.ambient_c, signals), _value(settings.wind_m_s, signals)
    demand, infeed = plan.load_factor * points.demand_mva.real, points.injection_mva.real.copy()
    if "load" in rngs:
        demand *= np.maximum(1 + settings.load_std * _noise(rngs["load"], steps, len(demand)), 0)
    if "ambient" in rngs:
        ambient_c *= 1 + settings.ambient_std * _noise(rngs["ambient"], steps, 1)[0]
    if plan.wind is not None:
        wind_m_s = plan.wind.draw(rngs["wind_speed"], steps.hours)[steps.hour]
    errors = _noise(rngs["turbine"], steps, len(settings.turbines)) if "turbine" in rngs else None
    for k, turbines in enumerate(settings.turbines):
        error = 0.0 if errors is None else settings.turbine_std * errors[k]
        infeed[turbines.bus_at] += _farm_change(turbines, signals, None if plan.wind is None else wind_m_s, error)
    surplus_mw = infeed.sum(axis=0) - demand.sum(axis=0)
    change_mw = surplus_mw - (points.injection_mva.sum(axis=0) - points.demand_mva.sum(axis=0)).real
    shares = model.allocation.generator_shares[-1]
    demand, infeed = _by_sign(plan, demand, infeed)
    return Block(
        times_h=steps.times_h,
        demand_mw=demand,
        infeed_mw=infeed,
        schedule_mw=plan.units.with_slack(points.generation_mw - np.outer(shares, change_mw), demand - infeed),
        available=_available(plan, signals),
        ambient_c=ambient_c,
        wind_m_s=np.maximum(wind_m_s, settings.calm_wind_m_s),
        spells=_spells(plan, steps, points.branch_in_service),
    )


def _value(form: Form, signals: Floats) -> Floats:
    total = np.zeros(signals.shape[1])
    for signal, weight in form:
        total += weight if signal == ONE else weight * signals[signal]
    return total


def _noise(rng: np.random.Generator, steps: Steps, count: int) -> Floats:
    """Return ``count`` rows of standard normal numbers that change on the hour."""
    return rng.standard_normal((steps.hours, count)).T[:, steps.hour]


def _farm_change(turbines: Turbines, signals: Floats, wind_m_s: Floats | None, error: Floats | float) -> Floats:
    """Return what a drawn wind and the error of eq. 2.8 add to the study's output. A still turbine has no error."""
    before = _value(turbines.share, signals)
    share = before if wind_m_s is None or turbines.curve is None else turbines.curve(wind_m_s)
    share = np.where(share > 0, np.clip(share + error, 0, np.maximum(share, 1)), share)
    return turbines.mw * (share - before) * _value(turbines.available, signals)


def _by_sign(plan: Plan, demand_mw: Floats, infeed_mw: Floats) -> tuple[Floats, Floats]:
    """Add the shunts to the load, count a negative load as infeed and the reverse, and drop the isolated buses."""
    demand_mw = demand_mw + plan.model.network.buses.gs_mw[:, None]
    if demand_mw.min() < 0 or infeed_mw.min() < 0:
        swapped = np.minimum(demand_mw, 0) + np.minimum(infeed_mw, 0)
        demand_mw, infeed_mw = np.maximum(demand_mw - swapped, 0), np.maximum(infeed_mw - swapped, 0)
    demand_mw[~plan.present] = infeed_mw[~plan.present] = 0
    return np.ascontiguousarray(demand_mw), np.ascontiguousarray(infeed_mw)


def _available(plan: Plan, signals: Floats) -> Floats:
    model = plan.model
    available = np.ones((len(model.network.generators), signals.shape[1]))
    available[model.unit_rows] = np.clip(signals[model.unit_signals], 0, 1)
    return available


def _spells(plan: Plan, steps: Steps, in_service: Bools | None) -> list[tuple[float, Bools]]:
    if in_service is None:
        return [(float(steps.times_h[-1]), plan.grid.closed)]
    lasts = np.flatnonzero(np.append((in_service[:, 1:] != in_service[:, :-1]).any(axis=0), True))
    return [(float(steps.times_h[k + 1]), in_service[:, k] & plan.grid.closed) for k in lasts]
