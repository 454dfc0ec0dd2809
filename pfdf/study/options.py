"""The ``[[option]]`` tables, each a change to the study with its price, and the ``[appraisal]`` that values them."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from pfdf.processes.tables import Table, quote

OPTION_KEYS = ("option", "appraisal")
PRICE_KEYS = ("investment", "life_years", "upkeep_per_year")
_OWN_KEYS = ("name", "description", "replace", *PRICE_KEYS)
# The study has one of each of these tables. Any other table is an entry of an array.
_SINGLE_TABLES = ("balance", "remedy", "profiles", "process", "turbine", "weather", "cascade")


class Price(NamedTuple):
    """What an option costs. The investment is NaN if none is given."""

    investment: float
    life_years: int
    upkeep_per_year: float


class Appraisal(NamedTuple):
    """How savings are valued, and how the load grows. The discount rate is NaN if none is given."""

    discount_rate: float
    load_growth: float
    horizon_years: int
    max_hours_per_year: float
    losses_per_mwh: float
    currency: str


def read_price(table: Table) -> Price:
    if "investment" not in table:
        for key in PRICE_KEYS[1:]:
            if key in table:
                table.fail(f"{key} goes with investment, which may be 0")
        return Price(np.nan, 0, 0.0)
    life_years = table.count("life_years", most=200)
    return Price(table.number("investment", least=0), life_years, table.number("upkeep_per_year", 0.0, least=0))


def read_appraisal(table: Table) -> Appraisal:
    table.allow(Appraisal._fields)
    for key in ("discount_rate", "load_growth"):
        if isinstance(value := table.content.get(key), int | float) and value >= 0.5:
            table.fail(f"{key} is a share a year: write 0.05 for 5%")
    if "horizon_years" in table and "load_growth" not in table:
        table.fail("horizon_years goes with load_growth")
    return Appraisal(
        discount_rate=table.number("discount_rate", np.nan, least=0),
        load_growth=table.number("load_growth", 0.0, above=-0.5),
        horizon_years=table.count("horizon_years", 10, most=100),
        max_hours_per_year=table.number("max_hours_per_year", 1.0, least=0),
        losses_per_mwh=table.number("losses_per_mwh", 0.0, least=0),
        currency=table.text("currency", ""),
    )


def check_options(top: Table, study_keys: Collection[str]) -> None:
    """Check what belongs to the options themselves. Their changes are checked when each is made into a study."""
    read_appraisal(top.child("appraisal"))
    names: set[str] = set()
    for table in top.entries("option"):
        check_option(table, study_keys)
        if (name := table.text("name")) in names:
            table.fail(f"another option is called {quote(name)}")
        names.add(name)


def check_option(table: Table, study_keys: Collection[str]) -> None:
    table.allow([*_OWN_KEYS, *(key for key in study_keys if key not in (*OPTION_KEYS, *_OWN_KEYS))])
    table.text("description", "")
    read_price(table)
    replaced = table.content.get("replace", [])
    if not isinstance(replaced, list) or not all(isinstance(key, str) and key in study_keys for key in replaced):
        table.fail('replace must be a list of the keys of a study, like ["branch"]')


def with_option(keys: Mapping[str, Any], option: Mapping[str, Any]) -> dict[str, Any]:
    """Return a study's keys with an option's: entries are added, a table gains keys, and a value is replaced."""
    merged = {key: value for key, value in keys.items() if key not in (*OPTION_KEYS, *option.get("replace", ()))}
    for key, value in option.items():
        if key in _OWN_KEYS:
            continue
        old = merged.get(key)
        if key in _SINGLE_TABLES and isinstance(old, Mapping) and isinstance(value, Mapping):
            merged[key] = {**old, **value}
        elif _entries(old) and _entries(value):
            merged[key] = [*_entries(old), *_entries(value)]
        else:
            merged[key] = value
    return merged


def _entries(value: Any) -> list[Any]:
    listed = value if isinstance(value, list) else [value]
    return listed if all(isinstance(one, Mapping) for one in listed) else []
