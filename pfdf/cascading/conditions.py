"""The loads, infeed, schedule and weather of each step, with the four uncertainties (Sansavini et al. 2014, sec. 3)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pfdf._random import stream
from pfdf._types import Bools, Floats
from pfdf.cascading.scenario import Scenario
from pfdf.cascading.signals import Steps, year_of_signals
from pfdf.processes.forms import value_of
from pfdf.processes.heat_balance import Weather
from pfdf.study.weather import UNCERTAINTIES, Turbines


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
    """Some consecutive steps, which are the last axis of each array. ``times_h`` ends with their end.

    Attributes
    ----------
    demand_mw, infeed_mw
        By bus: what can be shed, and what can be curtailed. Neither is negative.
    schedule_mw, available
        By unit: the output that the study asks for, and the share of its capacity that is there.
    weather, unreal_weather
        A row for each field of `Weather`, held within the range of real weather; and the steps in which one had to be.
    spells
        The end of each stretch without a failure or repair of a branch, and the branches closed in it.
    """

    times_h: Floats
    demand_mw: Floats
    infeed_mw: Floats
    schedule_mw: Floats
    available: Floats
    weather: Floats
    unreal_weather: Bools
    spells: list[tuple[float, Bools]]


def blocks(scenario: Scenario, year: int) -> Iterator[Block]:
    """Yield a year's conditions. Each switch has its own random stream, so it leaves the others' draws alone."""
    on = scenario.settings.uncertainties
    rngs = {name: stream(scenario.seed, year, 1, k) for k, name in enumerate(UNCERTAINTIES) if name in on}
    for steps, signals in year_of_signals(scenario, year):
        yield _block(scenario, steps, signals, rngs)


def _block(scenario: Scenario, steps: Steps, signals: Floats, rngs: dict[str, np.random.Generator]) -> Block:
    model, features, own = scenario.model, scenario.model.features(signals), scenario.self_scheduled
    weather = _weather(scenario, steps, signals, rngs)
    demand = model.demand_mva.real[:, None] + model.demand_map.real @ features
    infeed = model.injection_mva.real[:, None] + model.injection_map.real @ features
    schedule = model.capacity_mw[:, None] + model.capacity_map @ features
    available = _available(scenario, signals, schedule)
    if scenario.merit is None:
        dispatch = model.dispatch(signals, features)
        schedule = dispatch.generation_mw
        if dispatch.load_response_mw is not None:
            demand += np.outer(model.allocation.load_pattern, dispatch.load_response_mw)
    surplus_mw = _disturb(scenario, steps, signals, weather, demand, infeed, rngs)
    np.add.at(infeed, model.network.generator_at[own], schedule[own])
    schedule[own] = available[own] = 0
    demand, infeed = _by_sign(scenario, demand, infeed)
    if scenario.merit is None:
        schedule = scenario.units.with_slack(schedule - _shares(scenario, available) * surplus_mw, demand - infeed)
    else:
        capacity_mw = available * scenario.units.most_mw[:, None]
        schedule = scenario.merit.schedule_mw(scenario.intact_islands, demand, infeed, capacity_mw)
    real_weather = np.array(Weather(*weather).within_ranges())
    return Block(
        times_h=steps.times_h,
        demand_mw=demand,
        infeed_mw=infeed,
        schedule_mw=schedule,
        available=available,
        weather=real_weather,
        unreal_weather=(weather != real_weather).any(axis=0),
        spells=_spells(scenario, steps, model.branch_in_service(signals)),
    )


def _disturb(
    scenario: Scenario,
    steps: Steps,
    signals: Floats,
    weather: Floats,
    demand_mw: Floats,
    infeed_mw: Floats,
    rngs: dict[str, np.random.Generator],
) -> Floats:
    """Apply the load level and the uncertainties in place, and return the surplus that they add."""
    settings, before_mw = scenario.settings, infeed_mw.sum(axis=0) - demand_mw.sum(axis=0)
    demand_mw *= scenario.load_factor
    if "load" in rngs:
        demand_mw *= np.maximum(1 + settings.load_std * _noise(rngs["load"], steps, len(demand_mw)), 0)
    errors = _noise(rngs["turbine"], steps, len(settings.turbines)) if "turbine" in rngs else None
    drawn_m_s = None if scenario.wind is None else weather[1]
    for k, turbines in enumerate(settings.turbines):
        error = 0.0 if errors is None else settings.turbine_std * errors[k]
        infeed_mw[turbines.bus_at] += _farm_change(turbines, signals, drawn_m_s, error)
    return infeed_mw.sum(axis=0) - demand_mw.sum(axis=0) - before_mw


def _weather(scenario: Scenario, steps: Steps, signals: Floats, rngs: dict[str, np.random.Generator]) -> Floats:
    ambient_c, wind_m_s, irradiance_w_m2 = (value_of(form, signals) for form in scenario.settings.weather)
    if "ambient" in rngs:
        ambient_c *= 1 + scenario.settings.ambient_std * _noise(rngs["ambient"], steps, 1)[0]
    if scenario.wind is not None:
        wind_m_s = scenario.wind.draw(rngs["wind_speed"], steps.hours)[steps.hour]
    return np.array(Weather(ambient_c, wind_m_s, irradiance_w_m2))


def _shares(scenario: Scenario, available: Floats) -> Floats:
    """Return each unit's share of a further surplus. Those of the failed units go to the others."""
    shares = scenario.model.allocation.generator_shares[-1][:, None]
    left = shares * (available > 0)
    return left / np.maximum(left.sum(axis=0), np.finfo(float).tiny) * shares.sum()


def _noise(rng: np.random.Generator, steps: Steps, count: int) -> Floats:
    """Return ``count`` rows of standard normal numbers that change on the hour."""
    return rng.standard_normal((steps.hours, count)).T[:, steps.hour]


def _farm_change(turbines: Turbines, signals: Floats, wind_m_s: Floats | None, error: Floats | float) -> Floats:
    """Return what a drawn wind and the error of eq. 2.8 add to the study's output. A still turbine has no error."""
    before = value_of(turbines.share, signals)
    share = before if wind_m_s is None or turbines.curve is None else turbines.curve(wind_m_s)
    share = np.where(share > 0, np.clip(share + error, 0, np.maximum(share, 1)), share)
    return turbines.mw * (share - before) * value_of(turbines.available, signals)


def _by_sign(scenario: Scenario, demand_mw: Floats, infeed_mw: Floats) -> tuple[Floats, Floats]:
    """Add the shunts to the load, count a negative load as infeed and the reverse, and drop the isolated buses."""
    demand_mw = demand_mw + scenario.model.network.buses.gs_mw[:, None]
    if demand_mw.min() < 0 or infeed_mw.min() < 0:
        swapped = np.minimum(demand_mw, 0) + np.minimum(infeed_mw, 0)
        demand_mw, infeed_mw = np.maximum(demand_mw - swapped, 0), np.maximum(infeed_mw - swapped, 0)
    demand_mw[~scenario.present] = infeed_mw[~scenario.present] = 0
    return np.ascontiguousarray(demand_mw), np.ascontiguousarray(infeed_mw)


def _available(scenario: Scenario, signals: Floats, capacity_mw: Floats) -> Floats:
    """Return each unit's capacity as a share of its Pmax. One that can only absorb is all there, or out."""
    most_mw, in_service = scenario.units.most_mw[:, None], scenario.model.unit_available(signals)
    share = np.divide(capacity_mw, most_mw, out=np.ones_like(capacity_mw), where=most_mw > 0).clip(0, 1)
    return share if in_service is None else share * in_service


def _spells(scenario: Scenario, steps: Steps, in_service: Bools | None) -> list[tuple[float, Bools]]:
    if in_service is None:
        return [(float(steps.times_h[-1]), scenario.grid.closed)]
    lasts = np.flatnonzero(np.append((in_service[:, 1:] != in_service[:, :-1]).any(axis=0), True))
    return [(float(steps.times_h[k + 1]), in_service[:, k] & scenario.grid.closed) for k in lasts]
