"""Read the rows of a header: each column's name, its unit, its height, and what part of a time it may hold."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice

from pfdf.io.series.cells import Row
from pfdf.io.series.spelling import Cell, Kind, plain, words_of

_HEIGHT = re.compile(r"(\d{1,4}(?:[.,]\d+)?) ?(m|ft)?")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[kmg]?(?:wh?|var?h?|v)|p\.?u\.?|%|m/s|km/h|mph|knots|°[cf]?|deg(?:rees?)? ?[cf]?|w/m\^?2|hz|h|min|s"
    r"|utc|units?|[ymdhs ./:-]{5,}|c|k|atm|[hk]?pa|mbar|\d{1,4}(?:[.,]\d+)? ?(?:m|ft)"
)
_POWER = r"[kmg]?(?:wh?|var?)"
_BRACKETED = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]")
_SUFFIXED = re.compile(rf"(.*[^\s,/_])(?: in |[\s,/_]+)({_POWER}|p\.?u\.?|%|m/s|km/h)", re.IGNORECASE)
_INSIDE = re.compile(rf"(.*\S)\s*[(\[]({_POWER})[)\]](.+)", re.IGNORECASE)
_WIND = re.compile(r"speed|wind|geschwindigkeit|vitesse|m/s|\bws\b")
_WEATHER = {"temperature", "pressure", "direction", "speed", "velocity"}
_ROLES = {
    "year": r"year|yr|yyyy|jahr|année|año",
    "month": r"month|mo|mon|monat|mois|mes",
    "day": r"day|dy|dd|tag|jour|día",
    "hour": r"hours|hh|hhmm|uhrzeit|he|hb|stunde|heure|hora|ora|uur|"
    r"((delivery|trading|trade|market|opr|local) ?)?(hour|hr)"
    r"( ?(end|ending|beg|beginning|start|starting|number|no|of (the )?(day|year)))?( (utc|gmt|[a-z]{1,2}[sep]t))?",
    "minute": r"minutes?|mn|minuto",
    "period": r"((settlement|trading|delivery|opr) ?)?(period|interval)( ?(id|no|number|end|ending))?|periodo",
    "stamp": r"(utc |local |unix |mess )?(date|time|date ?time|time ?stamp|epoch|datum|zeit|zeitstempel|fecha)"
    r"( utc| [hs])?",
    "zone": r"time ?zone|tz|zeitzone|(utc|gmt) ?offset",
    "flag": r"(is )?(dst|repeat(ed)? ?(hour)?|duplicate hour) ?(flag|indicator)?",
}


@dataclass(frozen=True)
class Heading:
    """What stands above a column: its whole header, that without the unit, and other names that find it."""

    header: str
    name: str
    unit: str = ""
    aliases: tuple[str, ...] = ()


def role_of(name: str, column: int) -> str | None:
    """Return the part of a time that a column's name says it holds. Past the first column, T is a temperature."""
    words = words_of(name)
    words = words if column else {"t": "time", "t h": "hour", "h": "hour"}.get(words, words)
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words)), None)


def split_unit(header: str) -> tuple[str, str]:
    """Return a header without the unit at its end, and that unit."""
    found = len(header) < 200 and (_BRACKETED.fullmatch(header) or _SUFFIXED.fullmatch(header))
    return (found[1], found[2].strip()) if found else (header, "")


def is_units(row: Row) -> bool:
    """Tell a row of units. Among those of the weather, a few may be unknown."""
    cells = [text for text in map(plain, row) if text.strip("-")]
    known = sum(bool(_UNIT.fullmatch(text[:100])) for text in cells)
    return bool(cells) and (known == len(cells) or (2 * known > len(cells) and "m/s" in cells))


def is_heights(header: list[Row], rows: list[Row], kinds: list[Kind]) -> bool:
    """Tell whether the first of some rows, though it holds numbers, still belongs to the header above it."""
    row, names = rows[0], [plain(cell) for cell in header[0]]
    cells = [plain(row[k]) if k < len(row) else "" for k in range(len(kinds))]
    if len(rows) < 2 or any(re.search(r"^(hub )?height|^höhe", cell) for cell in cells):
        return len(rows) > 1
    timing = [k for k, kind in enumerate(kinds) if kind in (Kind.DATE, Kind.CLOCK)]
    timing += [k for k, name in enumerate(names[: len(kinds)]) if kinds[k] == Kind.NUMBER and role_of(name, k)]
    if timing:
        return not any(re.search(r"\d", cells[k]) for k in timing)
    heights = {k: _number(cells[k]) for k, kind in enumerate(kinds[: len(names)]) if kind == Kind.NUMBER}
    speeds = [k for k in heights if any(k < len(one) and _WIND.search(plain(one[k])) for one in header)]
    speeds = [
        k for k in speeds if not any(k < len(one) and re.search(r"[kmg]w|power", plain(one[k])) for one in header)
    ]
    if not speeds or not all(0 <= height <= 1000 for height in heights.values()) or min(heights[k] for k in speeds) < 2:
        return False
    # The header of SAM's .srw files is followed by heights, which one level's speed and direction have in common.
    shared = len(heights) > 1 and all(list(heights.values()).count(heights[k]) > 1 for k in speeds[:20])
    if len(header) > 1 and set(names) - {""} <= _WEATHER and (shared or len(rows) % 8760 == 1):
        return True
    return all(_stands_out(heights[k], [one[k] for one in islice(rows, 1, 9000) if k < len(one)]) for k in speeds[:20])


def _stands_out(first: float, later: list[Cell]) -> bool:
    """Tell a round height from a wind speed: it is far above all the speeds, or above all and far above the next."""
    if first < 10 or first % 1:
        return False
    speeds = [speed for speed in map(_number, map(plain, later)) if speed >= 0]
    if len(speeds) < 2:
        return False
    return (first > 1.5 * max(speeds) and first >= 20) or (
        first > max(speeds) and first >= 40 and first > 3 * speeds[0]
    )


def _number(text: str) -> float:
    found = _HEIGHT.fullmatch(text)
    return float(found[1].replace(",", ".")) if found else -1.0


def headings(above: Row, row: Row, below: list[Row]) -> list[Heading]:
    """Return each column's heading. Names that repeat are told apart by the rows above and below, or else numbered."""
    headers, groups = _texts(row), _texts(above)
    under = [_texts(one) + [""] * len(headers) for one in below]
    levels = [one for one in under if any(map(_HEIGHT.fullmatch, one))]
    units = next((one for one in under if one not in levels and is_units(tuple(one))), None)
    units = units or next((one for one in under if one not in levels), [""] * len(headers))
    found = [_heading(header, units[k].strip("()[]- ")) for k, header in enumerate(headers)]
    windy = any(_WIND.search(plain(f"{one.header} {one.unit}")) for one in found)
    repeats, grouped, group = Counter(headers), sum(map(bool, groups)) > 1 and not levels, ""
    for k, one in enumerate(found):
        group = (groups[k] if k < len(groups) else "") or group
        if one.header and levels and levels[0][k]:
            found[k] = _at_level(one, levels[0][k], windy, rename=repeats[one.header] > 1)
        elif one.header and repeats[one.header] > 1 and grouped:
            found[k] = replace(_heading(f"{group} {one.header}".strip(), one.unit), aliases=(one.name,))
    for extra in under:
        found = _told_apart(found, [f"({text.strip('()[]')})" if extra is units else text for text in extra])
    seen: Counter[str] = Counter()
    return _told_apart(found, [f"#{seen.update([one.header]) or seen[one.header]}" for one in found])


def _texts(row: Row) -> list[str]:
    return [" ".join(cell.split()) if isinstance(cell, str) else plain(cell) for cell in row]


def _heading(header: str, unit_below: str) -> Heading:
    name, unit = split_unit(header)
    if len(header) < 200 and (inside := _INSIDE.fullmatch(header)):  # As in "Actual Total Load [MW] - BZN|FR".
        return Heading(header, name, inside[2], (inside[1], f"{inside[1]} {inside[2]}", inside[1] + inside[3]))
    short = name.partition(" - ")[0]  # As in "Wind Onshore - Actual Aggregated [MW]".
    return Heading(header, name, unit or unit_below, (short,) if short != name else ())


def _at_level(one: Heading, level: str, windy: bool, *, rename: bool) -> Heading:
    height = _HEIGHT.fullmatch(level)
    name = f"{one.name} at {height[1]} {height[2] or 'm'}" if height and windy else f"{one.name} {level}"
    aliases = (one.name, one.header, name, f"{one.name} {height[1] if height else level}")
    return Heading(name, name, one.unit, aliases) if rename else replace(one, aliases=aliases)


def _told_apart(found: list[Heading], marks: list[str]) -> list[Heading]:
    """Add its mark to each header that repeats, where the marks differ."""
    seen: dict[str, set[str]] = {}
    for one, mark in zip(found, marks, strict=False):
        seen.setdefault(one.header, set()).add(mark)
    return [
        Heading(f"{one.header} {mark}", f"{one.name} {mark}", one.unit, (*one.aliases, one.name, one.header))
        if one.header and mark.strip("()") and len(seen[one.header]) > 1
        else one
        for one, mark in zip(found, marks, strict=False)
    ]
