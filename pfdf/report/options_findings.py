"""A table of `compare_options` in words: which cure is worth most, what each saves, and when the limits fail."""

import math
from types import SimpleNamespace
from typing import Any

import pandas as pd

from pfdf._estimate import justified_digits, with_error
from pfdf._words import counted
from pfdf.report.findings import TextTable, records
from pfdf.report.wording import capitalised, condition, sentence

NO_CURE = "With no cure"
_SAVINGS = {
    "mwh": "Demand not supplied, MWh",
    "lost_load_h": "Hours with demand not supplied",
    "remedy_h": "Hours with the operator acting",
    "violation_h": "Hours past a limit",
    "overload_mwh": "Energy over ratings, MWh",
    "redispatch_mwh": "Output raised, MWh",
    "curtailed_mwh": "Output left unused, MWh",
    "losses_mwh": "Losses in branches, MWh",
}
# A difference under this many standard errors may be noise.
_CLEAR = 2
_LIMITS = 12


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Put the best option first: by what it is worth after its price, and else by what it saves."""
    keys = ["net", "saved_cost", "saved_mwh", "saved_overload_mwh", "saved_violation_h"]
    return table.sort_values([f"{key}_per_year" for key in keys], ascending=False, kind="stable")


def money(value: float, error: float = 0.0) -> str:
    """Write a sum, in millions if it is that large."""
    if abs(value) >= 1e6:
        return f"{_plain(value / 1e6, error / 1e6)} million"
    return _plain(value, error)


def currency(table: pd.DataFrame) -> str:
    """Return the study's currency after a space, if it names one."""
    return f" {table.attrs.get('appraisal', {}).get('currency', '')}".rstrip()


def _about(value: float, error: float) -> str:
    """Write a figure for a sentence: to the digits that its error justifies, but without that."""
    return money(float(f"{value:.{max(justified_digits(value, error), 2)}g}"))


def _plain(value: float, error: float) -> str:
    """Write an estimate. With no error, zeros after the point say nothing."""
    text = with_error(value, error)
    return text.rstrip("0").rstrip(".") if not error and "." in text and "e" not in text else text


def headline(table: pd.DataFrame) -> str:
    """Name the best option, and say why it is."""
    if table.empty:
        return "There is no option in this table."
    best = records(ranked(table))[0]
    name = f'"{best.option}"'
    if not math.isnan(best.npv):
        saved = _about(best.net_per_year + best.price_per_year, best.net_per_year_error)
        deal = f"{saved}{currency(table)} a year{' on average, as the load changes' * _grows(table)}"
        deal += f", for an investment of {money(best.investment)}"
        unpriced = bool(table.npv.isna().any())
        if len(table) == 1:
            return f"{name} {'pays' if best.npv > 0 else 'does not pay'} for itself. It saves {deal}."
        if best.npv > 0:
            return f"{'Of those with a price, ' * unpriced}{name} is worth most. It saves {deal}."
        return f"No option{' with a price' * unpriced} pays for itself. {name} comes nearest: it saves {deal}."
    gains = [
        words.format(_about(value, error))
        for key, words in (
            ("cost", "{} in costs"),
            ("mwh", "{} MWh of demand not supplied"),
            ("overload_mwh", "{} MWh over the ratings"),
            ("violation_h", "{} hours past a limit"),
        )
        if (value := getattr(best, f"saved_{key}_per_year"))
        > _CLEAR * (error := getattr(best, f"saved_{key}_per_year_error"))
    ]
    if not gains:
        return "No option was found to save cost, lost energy or hours of violation."
    return f"{name} saves{' most:' * (len(table) > 1)} {' and '.join(gains[:2])} a year."


def context(table: pd.DataFrame) -> list[str]:
    """Say what happens with no cure, and whether the lead of the best option is sure."""
    lines, rows = list[str](), records(ranked(table))
    if own := table.attrs.get("study"):
        troubles = [
            words.format(_about(own[f"{key}_per_year"], own[f"{key}_per_year_error"]))
            for key, words in (
                ("remedy_h", "the operator must step in for {} hours a year"),
                ("violation_h", "some limit is passed for {} hours a year"),
                ("mwh", "{} MWh of demand a year go unsupplied"),
            )
            if own[f"{key}_per_year"] > 0 and (key != "violation_h" or not table.attrs["remedy"])
        ]
        lines.append(f"{NO_CURE}, {', and '.join(troubles) or 'no limit was found to be violated'}.")
        if own["cost_per_year"]:
            cost = _about(own["cost_per_year"], own["cost_per_year_error"])
            that = "With the losses, that" if table.attrs["appraisal"]["losses_per_mwh"] else "That"
            lines.append(f"{that} costs {cost}{currency(table)} a year{' now' * _grows(table)}.")
    if len(rows) > 1 and not math.isnan(rows[1].npv) and rows[0].behind_best_error == 0:
        lead = rows[0].net_per_year - rows[1].net_per_year
        if lead <= _CLEAR * rows[1].behind_best_error:
            lines.append(f'"{rows[1].option}" is too close to the best to tell them apart.')
        else:
            less = _about(lead, rows[1].behind_best_error)
            lines.append(f'The second best option, "{rows[1].option}", is worth {less} a year less than the best.')
    return lines


def worth_table(table: pd.DataFrame) -> TextTable:
    """Tabulate the money, the best option first."""
    priced, rows = bool(table.npv.notna().any()), []
    for row in records(ranked(table)):
        cells = [row.option, money(row.saved_cost_per_year, row.saved_cost_per_year_error)]
        if not math.isnan(row.npv):
            cells += [money(row.investment), counted(row.life_years, "year"), money(row.npv, row.npv_error)]
            cells += [money(row.net_per_year, row.net_per_year_error), _pays(row)]
        rows.append(cells + ["-"] * (5 * (priced and math.isnan(row.npv))))
    more = ["Investment", "Life", "Net present value", "Net gain a year", "Pays?"] * priced
    return TextTable(["Option", "Cost saved" + (" a year, now" if _grows(table) else " a year"), *more], rows)


def _pays(row: Any) -> str:
    return "unsure" if abs(row.npv) < _CLEAR * row.npv_error else "yes" if row.npv > 0 else "no"


def legend(table: pd.DataFrame) -> str:
    """Say how the money was counted."""
    appraisal = table.attrs.get("appraisal", {})
    price = appraisal.get("losses_per_mwh")
    moves = "the operator's moves and of " * table.attrs.get("remedy", True)
    words = f"The cost is that of {moves}unsupplied demand" + (f", with losses at {price:g} per MWh" if price else "")
    words += f", in{currency(table) or ' the currency of the prices'}."
    if table.npv.notna().any() and appraisal:
        words += (
            f" The net present value is the savings over the option's life, less its upkeep, discounted at"
            f" {100 * appraisal['discount_rate']:g}% a year, less the investment. The net gain spreads that evenly over"
            " the life, so that short and long lives can be compared."
        )
    if _grows(table):
        years = counted(appraisal["horizon_years"], "year")
        words += f" The load changes by {100 * appraisal['load_growth']:+g}% a year for {years}, and then stays."
    return words + " A figure after ± is its standard error from sampling." * (table.attrs.get("seed") is not None)


def savings_table(table: pd.DataFrame) -> TextTable:
    """Tabulate what each option saves in a year, beside what there is to save. A figure that is 0 is left out."""
    own, options, rows = table.attrs.get("study"), ranked(table), list[list[str]]()
    for key, words in _SAVINGS.items():
        name = f"{key}_per_year"
        saved = list(zip(options[f"saved_{name}"], options[f"saved_{name}_error"], strict=True))
        shown = [(own[name], own[f"{name}_error"]), *saved] if own else saved
        size = max((abs(value) for value, _ in shown), default=0)
        cells = [_against(value, error, size) for value, error in shown]
        # Shed load is itself a limit that is passed, and often the only one.
        if size and not (key == "violation_h" and cells in [row[1:] for row in rows]):
            rows.append([words, *cells])
    return TextTable(["In a year", *([NO_CURE] if own else []), *(f"Saved by {one}" for one in options.option)], rows)


def _against(value: float, error: float, size: float) -> str:
    """Write a saving. One that is a millionth of the figure is the round-off of the flows."""
    return "0" if max(abs(value), error) < 1e-6 * size else _plain(value, error)


def failures_table(table: pd.DataFrame) -> TextTable:
    """Tabulate the first year in which each limit fails, the earliest first. Empty if the load does not grow."""
    names, by_limit = ["", *ranked(table).option], dict[tuple[str, str], dict[str, Any]]()
    for row in table.attrs["limits"] if _grows(table) else ():
        if row["option"] in names:
            by_limit.setdefault((row["output"], row["side"]), {})[row["option"]] = SimpleNamespace(**row)
    order = sorted(by_limit.values(), key=lambda own: ("" not in own, min(row.first_year for row in own.values())))
    rows = [
        [capitalised(condition(next(iter(own.values())))), *(_year(own.get(name)) for name in names)] for own in order
    ]
    if left := len(rows[_LIMITS:]):
        rows[_LIMITS:] = [[counted(left, "more limit"), *[""] * len(names)]]
    return TextTable(["Limit", NO_CURE, *names[1:]], rows)


def failures_legend(table: pd.DataFrame) -> str:
    appraisal = table.attrs["appraisal"]
    hours = appraisal["max_hours_per_year"]
    how = (
        "is violated, and the operator cannot mend it without shedding load,"
        if table.attrs["remedy"]
        else "is violated"
    )
    words = (
        f'the first year in which a limit {how} for more than {hours:g} h. Year 0 is now, and "holds" means up to year'
    )
    ranges = " The years in brackets lie within the sampling error." * (table.attrs["seed"] is not None)
    return sentence(f"{words} {appraisal['horizon_years']}") + ranges


def _year(row: Any) -> str:
    if row is None:
        return "holds"
    text = f"year {row.first_year:.0f}" if row.first_year else "now"
    if row.earliest_year == row.latest_year:
        return text
    if row.earliest_year == row.first_year and math.isnan(row.latest_year):
        return f"{text} (or later)"
    return (
        f"{text} ({row.earliest_year:.0f} {'or later' if math.isnan(row.latest_year) else f'to {row.latest_year:.0f}'})"
    )


def _grows(table: pd.DataFrame) -> bool:
    return bool(table.attrs.get("appraisal", {}).get("load_growth"))
