"""What a planning table says, as a verdict and a table of text, for the command line and the report."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pfdf._estimate import figure, justified_digits, with_error
from pfdf._words import counted, listed
from pfdf.operation.outputs.registry import KINDS
from pfdf.planning.contingencies import BACK_FED, ISLANDS, NO_SOLUTION, VIOLATION
from pfdf.planning.replay import UNSOLVED
from pfdf.planning.tables import maker_of
from pfdf.planning.uptake import ANY
from pfdf.report import weather_years
from pfdf.report.findings import TextTable, records
from pfdf.report.names import row_words
from pfdf.report.wording import NEARLY_ALWAYS, condition, how_often, level, percent, sentence, span, violation


@dataclass(frozen=True)
class Summary:
    """A planning table in words. ``table`` has its worst rows first, and ``legend`` explains it."""

    title: str
    headline: str
    table: TextTable
    legend: str
    warnings: list[str] = field(default_factory=list)


def summarise(table: pd.DataFrame) -> Summary:
    """Put any of the planning tables into words."""
    return _SUMMARIES[maker_of(table) or ""](table)


def kind_name(row: Any) -> str:
    """Name a row of `pfdf.any_violation`."""
    if row.kind in KINDS:
        return KINDS[row.kind].any_violation(row.side)
    return "No AC solution" if row.kind == UNSOLVED else "Any limit"


def limit_name(row: Any) -> str:
    """Name the limit of a row briefly."""
    return f"{row_words(row)} {violation(row)}" if row.side else row.element


def moment(start: Any) -> str:
    """Write the start of a spell."""
    return start.strftime("%Y-%m-%d %H:%M") if isinstance(start, pd.Timestamp) else f"hour {start:,.1f}"


def _is_exhaustive(table: pd.DataFrame) -> bool:
    """Whether every state was solved, so that what a table lacks does not happen."""
    return table.attrs.get("seed", 0) is None and not table.attrs.get("screened")


def _no_violation(table: pd.DataFrame) -> str:
    if _is_exhaustive(table):
        return "No limit is violated in this replay, which holds every state."
    return "No violation was found in this replay, which does not rule out rarer events."


def spell_order(table: pd.DataFrame) -> list[tuple[str, str]]:
    """List the outputs and sides in a table of spells: as its report ranks them, and else by their hours."""
    hours = table.groupby(["output", "side"], sort=False).duration_h.sum().sort_values(ascending=False, kind="stable")
    return [key for key in table.attrs.get("ranking", hours.index) if key in hours.index]


def _events(table: pd.DataFrame) -> Summary:
    years, cells = table.attrs.get("years", 1.0), []
    by_limit = table.groupby(["output", "side"], sort=False).duration_h
    totals = by_limit.agg(["size", "sum", "median", "idxmax"]).assign(ninth=by_limit.quantile(0.9))
    totals["size"] = table.groupby(["output", "side"], sort=False).new_event.sum()
    totals = totals.loc[spell_order(table)]
    for (count, hours, median, _, ninth), row in zip(
        totals.to_numpy(), records(table.loc[totals["idxmax"]]), strict=True
    ):
        figures = [figure(x, 3) for x in (count / years, hours / years, median, ninth)]
        longest = figure(row.duration_h, 3) + "+" * row.cut_short
        cells.append(
            [row_words(row), row.element, violation(row) if row.side else "", *figures, longest, moment(row.start)]
        )
    header = [
        "Output",
        "Element",
        "Limit",
        "Events/year",
        "Hours/year",
        "Median h",
        "90% under h",
        "Longest h",
        "It began",
    ]
    headline = _no_violation(table)
    if len(table):
        worst = records(table.nlargest(1, "duration_h"))[0]
        what = condition(worst) if worst.side else "the AC flow has no solution"
        start = moment(worst.start) + f" of simulated year {worst.year}" * worst.simulated
        length = "at least " * worst.cut_short + span(worst.duration_h, 3)
        headline = f"{counted(len(table), 'spell')}. In the longest, {what} for {length} from {start}."
    legend = "A + marks a spell that a gap, an end of the series or an unsolved state cuts short."
    return Summary("Spells of violation", headline, TextTable(header, cells, 3), legend * bool(table.cut_short.any()))


def _any_violation(table: pd.DataFrame) -> Summary:
    rows, timed = records(table), bool(table.events_per_year.notna().any())
    header = ["Violation", "Limits", "Probability", "Hours/year", "Events/year", "Duration h", "Longest h"][
        : 7 if timed else 4
    ]
    cells, cut_off = [], table.attrs.get("dead_buses", False)
    for row in rows:
        hours = figure(row.hours_per_year, justified_digits(row.probability, row.probability_error))
        times = [with_error(row.events_per_year, row.events_error), *_stays(row)]
        figures = [with_error(row.probability, row.probability_error), hours, *times]
        if row.probability > NEARLY_ALWAYS:
            stay = "always" if np.isinf(row.duration_h) else "nearly always"
            figures = [figure(row.probability), figure(row.hours_per_year), "-", stay, "-"]
        if not row.probability:
            figures = ["0" if _is_exhaustive(table) else "none found", *"----"]
        name = kind_name(row) + ", or bus cut off" * (cut_off and row.kind == "vm" and row.side != "above")
        cells.append([name, f"{row.limits:,}", *(text.replace("inf", "always") for text in figures)][: len(header)])
    headline = _no_violation(table)
    if rows and (first := rows[0]).probability:
        subject = "Some limit" if first.kind == "any" else kind_name(first)
        headline = f"{subject} is violated {percent(first.probability, 3)} of the time"
        if first.probability > NEARLY_ALWAYS:
            headline = f"{subject} is violated {'nearly ' * (first.probability < 1 - 1e-9)}all the time"
        elif first.events_per_year > 0:
            headline += f": about {how_often(first.events_per_year)}, for {span(first.duration_h)} each time"
    legend = "Limits that are violated at the same time count once, so these figures are not sums."
    if not _is_exhaustive(table) and not table.probability.all():
        legend += " What this replay did not find may still happen rarely."
    return Summary("The system as a whole", sentence(headline), TextTable(header, cells), legend)


def _stays(row: Any) -> list[str]:
    """Write the mean stay and the longest. The end of a series cuts a spell, so the longest may be too short."""
    if row.duration_h > row.longest_h * (1 + 1e-9):
        return ["always" if np.isinf(row.duration_h) else "-", f"{figure(row.longest_h, 3)}+"]
    return [figure(row.duration_h, 3), figure(row.longest_h, 3)]


def _timed_limits(table: pd.DataFrame) -> Summary:
    cells = []
    for row in records(table):
        by_share = row.required_share < 1
        rule = (
            f"hold {100 * row.required_share:g}% of {row.window_h:g} h{', both sides' * row.both_sides}"
            if by_share
            else f"{row.allowed_minutes:g} minutes"
        )
        breaches = with_error(row.breaches_per_year, row.breaches_error)
        beyond = with_error(row.hours_beyond_per_year, row.hours_beyond_error)
        figures = [figure(row.hours_per_year), figure(row.worst_h), breaches, beyond, "yes" if row.complies else "no"]
        cells.append([row_words(row), row.element, level(row), rule, *figures])
    header = [
        "Output",
        "Element",
        "Limit",
        "Allowance",
        "Hours/year",
        "Worst h",
        "Breaches/year",
        "Hours beyond",
        "Complies",
    ]
    failing, limits = int((~table.complies).sum()), counted(len(table), "limit")
    headline = f"{failing:,} of {limits} with a time allowance {'breaches' if failing == 1 else 'breach'} it."
    if not failing:
        none = "No time allowance is breached" if _is_exhaustive(table) else "No breach of a time allowance was found"
        headline = f"{none} ({len(table):,} checked)." if len(table) else "No limit has a time allowance."
    legend = (
        "A breach is a spell or a window with more time past the limit than is allowed. Worst h is the most in one."
    )
    return Summary("Limits with a time allowance", headline, TextTable(header, cells, 4), legend)


def _contingencies(table: pd.DataFrame) -> Summary:
    worse, risks = table[table.added_hours_per_year > 0], bool(table.risk_share.notna().any())
    cells, counts = [], worse[worse.outcome == VIOLATION].outage.value_counts()
    # An outage that leaves no solution or cuts off load is shown as that, whatever it also violates.
    shown = worse.sort_values("outcome", key=lambda column: column == VIOLATION, kind="stable").drop_duplicates(
        "outage"
    )
    shown = shown.sort_values("added_hours_per_year", ascending=False, kind="stable")
    switches, fed = "switch" in table, table[table.outcome == BACK_FED].drop_duplicates("outage")
    for row in [*records(shown), *records(fed[~fed.outage.isin(shown.outage)])]:
        if row.outcome == BACK_FED:
            cells.append([row.outage_element, row.switch, "back-fed, adds no violation", *"-" * (3 + 2 * risks), "0"])
            continue
        what = limit_name(row) if row.outcome == VIOLATION else row.outcome
        peak = "-" if np.isnan(row.peak) else f"{figure(row.peak, 4)}{' ' * (row.unit != '%')}{row.unit}"
        hours = [with_error(row.hours_per_year, row.hours_error), figure(row.intact_hours_per_year), peak]
        risk = [figure(row.risk_hours_per_year, 2), percent(row.risk_share)] * risks
        cells.append(
            [
                row.outage_element,
                *([row.switch] if switches else []),
                what,
                *hours,
                *risk,
                f"{counts.get(row.outage, 0):,}",
            ]
        )
    header = [
        "Outage",
        *["Close"] * switches,
        "Worst effect",
        "Hours/year",
        "Intact",
        "Peak",
        *["Real h/year", "Share"] * risks,
        "Limits",
    ]
    studied = table.attrs.get("outages", table.outage.nunique())
    adds = "adds" if _is_exhaustive(table) else "was found to add"
    headline = f"No outage {adds} to any violation ({studied:,} checked)."
    if len(first := worse[worse.outcome == VIOLATION].head(1)):
        row = records(first)[0]
        headline = f"{len(counts):,} of {counted(studied, 'outage')} would add to a violation."
        headline += f" With {row.outage_element} out, {condition(row)} for {span(row.hours_per_year, 3)} a year."
    elif len(worse):
        headline = (
            f"{worse.outage.nunique():,} of {counted(studied, 'outage')} would cut off load or leave no solution."
        )
    if len(fed):
        headline += f" Open points back-feed {counted(len(fed), 'outage')}."
    warnings = [
        f"{counted(len(names), 'outage')} {words}: {', '.join(names[:6])}{', ...' * (len(names) > 6)}."
        for outcome, words in ((NO_SOLUTION, "can leave the AC flow with no solution"), (ISLANDS, "can cut off load"))
        if (names := worse.outage[worse.outcome == outcome].tolist())
    ]
    legend = "Hours/year are with the element out all year, and Intact with none out. Limits counts those it worsens."
    legend += " Real h/year is what it adds at its own probability, and Share that part of the limit's risk." * risks
    return Summary("Outages (N-1)", headline, TextTable(header, cells, 2 + switches), legend, warnings)


def _hosting_capacity(table: pd.DataFrame) -> Summary:
    rows = records(table.sort_values("capacity_mw", ascending=False, kind="stable"))
    outages, flexible, cells = bool(table.outage.any()), "curtailed_share" in table, []
    for row in rows:
        binding = [f"{row.bus} {row.name}".strip(), limit_name(row) or "nothing", row.element if row.side else ""]
        figures = [_capacity(row), figure(row.hours_per_year)]
        figures += [figure(row.curtailed_mwh_per_year), percent(row.curtailed_share)] if flexible else []
        cells.append([*binding, *[row.outage] * outages, *figures])
    header = ["Bus", "Bound by", "Element", *["After losing"] * outages, "Capacity MW", "Hours/year"]
    header += ["Curtailed MWh/year", "Share"] * flexible
    what, headline = "load" if table.attrs.get("load") else "injection", "The table is empty."
    if bounded := [row for row in rows if row.capacity_mw < np.inf]:
        most, least = bounded[0], bounded[-1]
        headline = f"Bus {most.bus} can take a new {what} of {_capacity(most)} MW"
        headline += f", and bus {least.bus}, the weakest, {_capacity(least)} MW." if len(bounded) > 1 else "."
        if not most.capacity_mw:
            headline = (
                f"No new {what} fits at {f'bus {most.bus}' if len(rows) == 1 else 'any bus that a limit bounds'}."
            )
    elif rows:
        headline = f"Nothing bounds a new {what} at {'this bus' if len(rows) == 1 else 'these buses'}."
    text = TextTable(header, cells, 3 + outages)
    return Summary("Hosting capacity", headline, text, _criterion(table.attrs))


def _capacity(row: Any) -> str:
    return "unbounded" if np.isinf(row.capacity_mw) else with_error(row.capacity_mw, row.capacity_error_mw or 0.0)


def _criterion(given: dict[Any, Any]) -> str:
    text = "Each bus is taken by itself, so the capacities cannot be added up."
    if "max_hours_per_year" in given:
        events = given["max_events_per_year"]
        bounds = f"{given['max_hours_per_year']:g} hours" + ("" if events is None else f" or {events:g} spells")
        text += f" No limit may {'gain' if given['added_only'] else 'be violated for'} more than {bounds} a year"
        text += f", with any one of {counted(given['outages'], 'outage')} or none." if given["outages"] else "."
        if given.get("ratings_only"):
            text += " Voltage limits are left out."
        elif given.get("tolerance_pu"):
            text += f" A voltage may pass its limit by {given['tolerance_pu']:g} p.u."
        if given["flexible_mw"]:
            text += f" The curtailment is that of a flexible connection of {given['flexible_mw']:g} MW."
    return text


def _uptake(table: pd.DataFrame) -> Summary:
    together, violated = table[table.output == ANY], table[(table.output != ANY) & (table.chance > 0)]
    cells = []
    for row in [*records(together), *records(violated)]:
        names = ["Any limit", ""] if row.output == ANY else [limit_name(row), row.element if row.side else ""]
        chance = with_error(row.chance, row.chance_error) if row.chance or not row.chance_error else "none found"
        hours = [figure(x, 3) for x in (row.median_hours_per_year, row.p95_hours_per_year, row.base_hours_per_year)]
        cells.append([f"{100 * row.share:g}%", *names, chance, *hours])
    header = ["Share", "Limit", "Element", "Chance", "Median h/year", "95th percentile", "Today"]
    headline = "No placement that was drawn violates a limit."
    if risky := records(together[together.chance > 0] if len(together) else violated):
        row = next((row for row in risky if row.chance >= 0.5), risky[-1])
        what = "some limit" if row.output == ANY else limit_name(row)
        headline = (
            f"With {100 * row.share:g}% of the homes equipped, {percent(row.chance)} of the placements violate {what}."
        )
    if len(first := violated.dropna(subset="reinforce_order").sort_values("reinforce_order").element.unique()):
        headline += f" Reinforce first: {listed(first.tolist(), 3, '; ')}."
    legend = "Chance is the share of placements that violate the limit at all. The hours are over all placements."
    return Summary("Uptake at unknown places", headline, TextTable(header, cells, 3), legend)


def _weather_years(table: pd.DataFrame) -> Summary:
    measures = weather_years.measures_of(table)
    text = weather_years.years_table(measures)
    return Summary(weather_years.TITLE, weather_years.headline(measures), text, weather_years.LEGEND)


_SUMMARIES: dict[str, Callable[[pd.DataFrame], Summary]] = {
    "events": _events,
    "any_violation": _any_violation,
    "timed_limits": _timed_limits,
    "contingencies": _contingencies,
    "hosting_capacity": _hosting_capacity,
    "uptake": _uptake,
    "weather_years": _weather_years,
}
