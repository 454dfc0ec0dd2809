"""What the user should know about a cascade simulation: what it assumes, and what it leaves out."""

from collections.abc import Iterator

import numpy as np

from pfdf._types import HOURS_PER_YEAR, Bools
from pfdf._words import listed
from pfdf.cascading.scenario import Scenario
from pfdf.cascading.signals import whole_years
from pfdf.cascading.tally import Tally
from pfdf.cascading.validity import on_weather
from pfdf.grid.dc import LEAST_REACTANCE_PU
from pfdf.processes.forms import ONE
from pfdf.processes.inputs import FiniteInput, timeless_names

# Below this many years with loss, the spread between years is a poor guide to the error.
_FEW_YEARS_WITH_LOSS = 10
# A cascade that outlasts this many times to reconnect is taken to feed itself. Fewer would also name long overloads.
_ROUNDS_OF_AN_ENDLESS_CASCADE = 10


def notes(scenario: Scenario, tally: Tally, years_asked: int) -> tuple[str, ...]:
    """List the doubts about the answer first, and the study's own notes last."""
    own = [note for note in scenario.model.notes if note not in scenario.model.ac_notes]
    doubts = *_on_answer(scenario, tally, years_asked), *on_weather(scenario, tally), *_on_operation(scenario)
    return (*doubts, *_on_switches(scenario), *_on_network(scenario), *_on_inputs(scenario, tally.years), *own)


def _on_answer(scenario: Scenario, tally: Tally, years_asked: int) -> Iterator[str]:
    if tally.years < years_asked:
        yield f"The run was interrupted after {tally.years:,} of its {years_asked:,} years, and has no trace."
    if tally.unrecorded_years:
        yield f"The hours with loss leave out those up to year {tally.unrecorded_years:,}, from an earlier pfdf."
    costly = np.count_nonzero(np.concatenate(tally.annual)[:, 0])
    if 0 < costly < min(_FEW_YEARS_WITH_LOSS, tally.years):
        yield f"Cascades cost energy in only {costly} of the years, so the standard error is itself rough."
    if not costly and tally.by_branch[[0, 2]].any():
        yield "Branches were overloaded or tripped, but no cascade shed load. More years may find one that does."
    cascades, settings = np.concatenate(tally.cascades), scenario.settings
    long_h = _ROUNDS_OF_AN_ENDLESS_CASCADE * np.median(settings.heat.conductors.reconnect_h)
    endless = cascades[cascades["duration_h"] > long_h]
    if np.isinf(settings.restore_after_h) and endless["energy_mwh"].any():
        yield (
            f"{endless['energy_mwh'].sum() / cascades['energy_mwh'].sum():.0%} of the energy lost to cascades is in "
            f"those that last over {long_h:g} h (up to {endless['duration_h'].max():,.0f} h), because branches come "
            "back one at a time and trip again. restore_after_h in [cascade] has operators close them together."
        )


def _on_operation(scenario: Scenario) -> Iterator[str]:
    model = scenario.model
    dynamic = len(scenario.settings.rating_rules)
    ignored = {
        "controls, and series of set points and phase shifts": bool(model.controls),
        "the loads' dependence on voltage": model.network._zip_shares is not None,
        "[remedy]": model.remedy is not None,
        "[[storage]]": model.stores is not None,
        "ratings by current (every voltage is 1 p.u.)": model.ratings.by_current,
        "the merit order's allowance for losses": model.merit_order is not None and model.merit_order.loss_share > 0,
    }
    if names := [name for name, used in ignored.items() if used]:
        yield f"The DC flow of a cascade ignores {'; '.join(names)}."
    if len(model.ratings.rules) > dynamic:
        yield (
            "A cascade ignores emergency ratings, and ratings by season or by a process: a branch trips by its "
            "temperature, which follows its fixed rating and [weather]."
        )
    if dynamic:
        yield "The hours of overload are counted against the fixed ratings, not the dynamic ones."


def _on_network(scenario: Scenario) -> Iterator[str]:
    branches, units = scenario.model.network.branches, scenario.model.network.generators
    if unrated := _named(branches.label, scenario.grid.closed & np.isinf(scenario.heat.rating_mw)):
        yield f"A branch without a rating never trips: {unrated}."
    if ties := _named(branches.label, scenario.grid.closed & (np.abs(branches.x_pu) < LEAST_REACTANCE_PU)):
        yield f"A branch without reactance is given {LEAST_REACTANCE_PU:g} p.u.: {ties}."
    mean_mw = scenario.model.operating_points(scenario.model.mean[:, None]).generation_mw[:, 0]
    mean_mw[scenario.self_scheduled] = 0
    if over := _named(units.label, mean_mw > scenario.units.most_mw + 1e-6):
        yield f"A generator whose mean output is more than its Pmax is held to Pmax: {over}."


def _on_switches(scenario: Scenario) -> Iterator[str]:
    settings = scenario.settings
    for kind, inputs in scenario.failing.items():
        if inputs and kind not in settings.outages:
            yield f'The study\'s random outages of {kind} are off; add "{kind}" to outages to include them.'
        elif not inputs and kind in settings.outages:
            yield f"Outages of {kind} are switched on, but the study has none."
    if "turbine" in settings.uncertainties and not settings.turbines:
        yield 'The uncertainty "turbine" is switched on, but the study has no [[farm]].'
    if scenario.wind is not None and any(turbines.curve is None for turbines in settings.turbines):
        yield "A farm that does not share the wind of [weather] keeps its own."
    if scenario.wind is not None and settings.weibull is None:
        law = f"shape {scenario.wind.shape:.3g} and scale {scenario.wind.scale_m_s:.3g} m/s"
        yield f"The Weibull law fitted to the wind has {law}, with {scenario.wind.calm:.1%} of the hours calm."
    design = settings.heat.design
    if (settings.ambient_c, settings.wind_m_s) == ([(ONE, design[0])], [(ONE, design[1])]) and scenario.wind is None:
        weather = f"{design.ambient_c:g} C and {design.wind_m_s:g} m/s"
        yield f"The weather is the design weather all year ({weather}), so any lasting overload trips; see [weather]."
    elif settings.heat.formula == "ieee738" and settings.irradiance_w_m2 == [(ONE, design[2])] and design[2] > 0:
        yield f"The sun gives {design.irradiance_w_m2:g} W/m2 day and night; see irradiance_w_m2 in [weather]."


def _on_inputs(scenario: Scenario, years: int) -> Iterator[str]:
    moving = [one for k, one in enumerate(scenario.model.inputs) if k not in scenario.held]
    if timeless := timeless_names(moving):
        yield f"An input without a chronology is drawn afresh each hour: {listed(timeless, 4)}."
    for one in moving:
        if isinstance(one, FiniteInput) and one.cycle_h is not None:
            yield from _on_record(one.cycle_h, years)


def _on_record(cycle_h: float, years: int) -> Iterator[str]:
    covered = whole_years(cycle_h)
    if covered and abs(extra_h := cycle_h - covered * HOURS_PER_YEAR) > 1e-3:
        fate = "left out" if extra_h > 0 else "played twice"
        yield f"The series cover {cycle_h:,.0f} hours and a year has 8,760, so {abs(extra_h):g} hours are {fate}."
    if years < (covered or cycle_h / HOURS_PER_YEAR):
        yield f"Only the first {years * HOURS_PER_YEAR:,.0f} of the series' {cycle_h:,.0f} hours were simulated."


def _named(labels: tuple[str, ...], chosen: Bools) -> str:
    return listed([labels[k] for k in np.flatnonzero(chosen)])
