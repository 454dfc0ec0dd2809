"""Bring a table to a row for each time and a column for each series, from a day to a row or from a long table."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

from pfdf._words import counted, listed
from pfdf.errors import PfdfError, did_you_mean
from pfdf.io.series.cells import MOST_ROWS, Row, check_size
from pfdf.io.series.headers import Heading, role_of
from pfdf.io.series.layout import Layout
from pfdf.io.series.options import SeriesOptions
from pfdf.io.series.roles import Roles, time_columns
from pfdf.io.series.spelling import MISSING, Cell, Kind, kind_of, plain, shown, split_stamp, words_of, written

_SLOT = re.compile(
    r"(he|hb|hr|h|hh|hour|hour ending|hour beginning|stunde|hora|p|sp|tp|period|interval|int|v|value|kwh?|mwh?|)"
    r"[ _-]?(\d{1,3})h? ?(\*|x|a|b|dst|r)?(?: #\d)?"
)
_SLOTS_A_DAY = {count + extra * count // 24 for count in (24, 48, 96, 144, 288) for extra in (0, 1)}
_IDENTIFIER = re.compile(
    r"(?:^| )(?:\w*id|nr|no|number|code|station|zone|bus|node|customer|meter|site|area|region|mpan|nmi|channel)$"
)
_MOST_LABEL_COLUMNS = 12  # How many are tried as the labels of a long table. Each costs a pass over the rows.


def reshaped(layout: Layout, options: SeriesOptions, wanted: Sequence[str]) -> tuple[Layout, Roles]:
    """Return the table with a row for each time, and the columns that tell that time."""
    layout = _with_every_date(layout)
    for name, value in (options.where or {}).items():
        layout = _chosen_rows(layout, name, value)
    taken = {column for name in wanted for column in layout.matches(name)}
    roles = time_columns(layout, options, taken)
    if days := _from_days(layout, roles, options, taken) or _from_columns_of_days(layout, roles, taken):
        layout, roles = days
        if unknown := [name for name in wanted if not layout.matches(name) and not _labels(layout, roles)]:
            raise PfdfError(
                f"{layout.sheet.place}: the table holds one series, a day at a time, and no column "
                f'{written(unknown[0])}; set column = "value"'
            )
    if roles and (labels := _labels(layout, roles)):
        if options.duplicates is None or not wanted or not all(map(layout.matches, wanted)):
            return _from_long(layout, roles, labels, wanted)
        layout.notes.append(
            f"the rows of each time differ in {layout.title(labels[0])}; the key where chooses among them"
        )
    return layout, roles


def _cell(row: Row, column: int) -> Cell:
    return row[column] if column < len(row) else ""


def _label(cell: Cell) -> str:
    return " ".join(cell.split()) if isinstance(cell, str) else plain(cell)


def _with_rows(layout: Layout, rows: list[int]) -> Layout:
    return replace(layout, rows=[layout.rows[k] for k in rows], lines=[layout.lines[k] for k in rows])


def _chosen_rows(layout: Layout, name: str, value: str | int) -> Layout:
    cells = layout.cells(column := layout.find(name))
    spellings = {cell: plain(cell) for cell in dict.fromkeys(cells)}
    same = {cell for cell, text in spellings.items() if text == plain(str(value))}
    same = same or {cell for cell, text in spellings.items() if text.lstrip("0") == str(value)}
    if not same:
        known = list(map(_label, spellings))
        hint = did_you_mean(str(value)[:200], known[:1000]) or f"; it has {listed(known)}"
        raise PfdfError(f'{layout.sheet.place}: no row has "{value}" in column {layout.title(column)}{hint}')
    return _with_rows(layout, [k for k, cell in enumerate(cells) if cell in same])


def _with_every_date(layout: Layout) -> Layout:
    """Write out a date that stands only in each day's first row, or in a row of its own above the day's times."""
    for column, kind in enumerate(layout.kinds[:3]):
        first = _cell(layout.rows[0], column)
        if kind == Kind.CLOCK and Kind.DATE not in layout.kinds:
            return _from_blocks(layout, column)
        if kind in (Kind.MISSING, Kind.DATE) and kind_of(first) == Kind.DATE and not split_stamp(plain(first))[1]:
            cells = layout.cells(column)
            if 2 * cells.count("") < len(cells):
                continue
            rows, kinds = [], [*layout.kinds[:column], Kind.DATE, *layout.kinds[column + 1 :]]
            for row, cell in zip(layout.rows, cells, strict=True):
                first = cell or first
                rows.append((*row[:column], first, *row[column + 1 :]))
            return replace(layout, rows=rows, kinds=kinds)
    return layout


def _from_blocks(layout: Layout, column: int) -> Layout:
    above = layout.sheet.rows[: layout.sheet.lines.index(layout.lines[0])]
    cells, width = layout.cells(column), len(layout.kinds)
    dates = {cell for cell in set(cells) if kind_of(cell) == Kind.DATE and not split_stamp(plain(cell))[1]}
    date = next((cell for row in above[::-1] if kind_of(cell := _cell(row, column)) == Kind.DATE), "")
    if not dates or not (date or cells[0] in dates):
        return layout
    rows, lines = [], []
    for row, cell, line in zip(layout.rows, cells, layout.lines, strict=True):
        if cell in dates and Kind.NUMBER not in map(kind_of, row):
            date = cell
        else:
            rows.append((*row[:width], *[""] * (width - len(row)), date))
            lines.append(line)
    headings, kinds = [*layout.headings, Heading("", "")], [*layout.kinds, Kind.DATE]
    return replace(layout, headings=headings, kinds=kinds, rows=rows, lines=lines) if rows else layout


def _slots(layout: Layout, free: list[int], forced: bool) -> tuple[dict[int, str], str, str]:
    """Return the columns that are the times of a day with the text of each, their role, and a name for them."""
    names = {k: plain(layout.headings[k].name).split(" #")[0] for k in free}
    clocks = {k: name for k, name in names.items() if kind_of(name) == Kind.CLOCK}
    if len(clocks) >= 4:
        return clocks, "clock", "time"
    found = {k: match for k, name in names.items() if (match := _SLOT.fullmatch(name))}
    prefix = Counter(match[1] for match in found.values()).most_common(1)[0][0] if found else ""
    slots = {k: match[2] for k, match in found.items() if match[1] == prefix}
    numbers = sorted(set(map(int, slots.values())))
    if len(numbers) not in _SLOTS_A_DAY or numbers[0] > 1 or numbers[-1] - numbers[0] != len(numbers) - 1:
        numeric = [k for k in free if layout.kinds[k] == Kind.NUMBER and forced]
        if forced and len(numeric) not in _SLOTS_A_DAY:
            raise PfdfError(
                f"{layout.sheet.place}: a day to a row needs 24, 48, 96, 144 or 288 columns of numbers, "
                f"or times of day as their names; this table has {len(numeric)}"
            )
        return {k: str(place) for place, k in enumerate(numeric, 1)}, "period", "period"
    if len(numbers) > 25:
        return slots, "period", "period"
    return slots, "hour", "hour ending" if numbers[0] else "hour beginning"


def _from_days(layout: Layout, roles: Roles, options: SeriesOptions, taken: set[int]) -> tuple[Layout, Roles] | None:
    """Unroll a table with a day to a row, and a column for each time of day."""
    day = {role: column for role, column in roles.items() if role in ("stamp", "year", "month", "day")}
    if options.day_per_row is False or not day or roles.keys() & {"clock", "hour", "period"}:
        return None
    clocks = [split_stamp(plain(_cell(row, day.get("stamp", 0))))[1] for row in layout.rows[:300]]
    if not options.day_per_row and len({clock[0] if clock else "" for clock in clocks}) > 1:
        return None
    free = [k for k in range(len(layout.kinds)) if k not in roles.values()]
    slots, role, name = _slots(layout, free, bool(options.day_per_row))
    if slots and taken & slots.keys():
        title = layout.title(min(taken & slots.keys()))
        layout.notes.append(f'read column {title} alone; if the table has a day to a row, set column = "value"')
    if (
        not slots
        or taken & slots.keys()
        or (taken and not options.day_per_row and any(layout.kinds[k] == Kind.NUMBER for k in taken))
    ):
        return None
    note = f"read a day to a row, in {len(slots)} columns from {layout.title(min(slots))}, as one series"
    layout.notes.append(note + "; if they are not times of day, set day_per_row = false" * (role != "clock"))
    kept = [*day.values(), *(k for k in free if k not in slots and _may_label(layout, k) and _varies(layout, k))]
    unrolled = _unrolled(layout, kept, slots, Heading(name, name), Kind.CLOCK if role == "clock" else Kind.NUMBER)
    return unrolled, {part: place for place, part in enumerate(day)} | {role: len(kept)}


def _from_columns_of_days(layout: Layout, roles: Roles, taken: set[int]) -> tuple[Layout, Roles] | None:
    """Unroll a table with a day to a column, and a row for each time of day."""
    if len(roles) != 1 or not roles.keys() & {"clock", "hour"}:
        return None
    days = {k: one.name for k, one in enumerate(layout.headings) if kind_of(one.name) == Kind.DATE}
    if len(days) < 2 or taken:
        return None
    layout.notes.append(f"read a day to a column, from {layout.title(min(days))}, as one series")
    unrolled = _unrolled(layout, list(roles.values()), days, Heading("date", "date"), Kind.DATE)
    place = {date: k for k, date in enumerate(days.values())}
    order = sorted(range(len(unrolled.rows)), key=lambda k: place[str(unrolled.rows[k][1])])
    return _with_rows(unrolled, order), {"stamp": 1, next(iter(roles)): 0}


def _unrolled(layout: Layout, kept: list[int], slots: dict[int, str], heading: Heading, kind: Kind) -> Layout:
    """Return a row for each cell of the slots that has a value: the kept columns, the slot's text, and the value."""
    if len(layout.rows) * len(slots) > MOST_ROWS:
        raise PfdfError(f"{layout.sheet.place}: the days hold over {MOST_ROWS:,} values; choose rows by the key where")
    rows, lines = [], []
    for row, line in zip(layout.rows, layout.lines, strict=True):
        start = tuple(_cell(row, k) for k in kept)
        found = [(*start, text, row[k]) for k, text in slots.items() if plain(_cell(row, k)) not in MISSING]
        rows += found
        lines += [line] * len(found)
    if not rows:
        raise PfdfError(f"{layout.sheet.place}: the days have no values")
    if blank := len(layout.rows) * len(slots) - len(rows):
        layout.notes.append(f"left out {counted(blank, 'cell')} without a value")
    value = Heading("value", "value", layout.headings[min(slots)].unit)
    headings, kinds = [layout.headings[k] for k in kept], [layout.kinds[k] for k in kept]
    return Layout(layout.sheet, [*headings, heading, value], [*kinds, kind, Kind.NUMBER], rows, lines, layout.notes)


def _may_label(layout: Layout, column: int) -> bool:
    name, kind = layout.headings[column].name, layout.kinds[column]
    identifier = kind == Kind.NUMBER and bool(_IDENTIFIER.search(words_of(name)))
    return (kind == Kind.WORD or identifier) and not role_of(name, column)


def _varies(layout: Layout, column: int) -> bool:
    return len(set(layout.cells(column))) > 1


def _keys(layout: Layout, columns: Sequence[int]) -> list[object]:
    """Return the cells of some columns, as one key for each row."""
    if min(map(len, layout.rows)) > max(columns):
        return list(map(itemgetter(*columns), layout.rows))
    return list(zip(*map(layout.cells, columns), strict=True))


def _labels(layout: Layout, roles: Roles) -> list[int]:
    """Return the columns that tell apart the rows of one time in a long table, or none if the table is not long."""
    times, rows = list(roles.values()), len(layout.rows)
    free = [k for k in range(len(layout.kinds)) if k not in times and _may_label(layout, k)]
    repeats = left = rows - len(set(_keys(layout, times))) if free else 0
    if 10 * repeats < rows:
        return []
    free = sorted(free, key=lambda k: layout.kinds[k] != Kind.WORD)[:_MOST_LABEL_COLUMNS]
    free = [k for k in free if 1 < len(set(layout.cells(k))) <= max(rows / 2, 2)]
    labels: list[int] = []
    while free and left:
        after = {k: rows - len(set(_keys(layout, [*times, *labels, k]))) for k in free}
        best = min(free, key=after.__getitem__)
        if after[best] >= left:
            break
        labels, left, free = [*labels, best], after[best], [k for k in free if k != best and after[k] < left]
    return sorted(labels) if 2 * left < repeats else []


def _from_long(layout: Layout, roles: Roles, labels: list[int], wanted: Sequence[str]) -> tuple[Layout, Roles]:
    """Give each label of a long table its own columns."""
    # A bare number says little, so it follows the name of its column: "Bus 5".
    lead = f"{layout.headings[labels[0]].name} " * (layout.kinds[labels[0]] == Kind.NUMBER)
    groups = _groups(layout, labels)
    numeric = [k for k, kind in enumerate(layout.kinds) if kind == Kind.NUMBER and k not in (*roles.values(), *labels)]
    numeric = [k for k in numeric if not role_of(layout.headings[k].name, k)]
    quantities = [k for k in numeric if not _may_label(layout, k)] or numeric
    if not quantities:
        raise PfdfError(
            f"{layout.sheet.place}: apart from the time and {layout.title(labels[0])}, no column holds numbers"
        )
    check_size(layout.sheet.place, 0, len(groups) * len(quantities), 0)
    series = [(label, column) for label in groups for column in quantities]
    headings = [_long_heading(label, lead, layout.headings[column], len(quantities) == 1) for label, column in series]
    what = f"the table has a row for each {' and '.join(map(layout.title, labels))} at each time"
    if wanted:
        offered = replace(layout, headings=headings)
        for name in wanted:
            if not offered.matches(name) and (plain_column := layout.matches(name)):
                first = ((layout.headings[k].header, _label(_cell(layout.rows[0], k))) for k in labels)
                where = ", ".join(f"{_toml_key(key)} = {written(value)}" for key, value in first)
                names = [written(one.name) for one, (_, k) in zip(headings, series, strict=True) if k in plain_column]
                other = f", or column = {listed(names, 12, ' or ')}" if names else ""
                raise PfdfError(f"{layout.sheet.place}: {what}; choose one, as by where = {{ {where} }}{other}")
        chosen = sorted({offered.find(name) for name in wanted})
        series, headings = [series[k] for k in chosen], [headings[k] for k in chosen]
    layout.notes.append(f"{what}; read it as {counted(len(groups) * len(quantities), 'series', 'series')}")
    wide = _side_by_side(layout, list(roles.values()), {label: groups[label] for label, _ in series}, series)
    return replace(wide, headings=wide.headings + headings), {role: place for place, role in enumerate(roles)}


def _groups(layout: Layout, labels: list[int]) -> dict[str, list[int]]:
    """Return the rows of each label, under its commonest spelling."""
    cells = list(zip(*map(layout.cells, labels), strict=True))
    names: dict[str, str] = {}
    name_of = {}
    for spelling, _ in Counter(cells).most_common():
        text = " ".join(map(_label, spelling))
        name_of[spelling] = names.setdefault(plain(text).rstrip("."), text)
    groups: dict[str, list[int]] = {}
    for row, spelling in enumerate(cells):
        groups.setdefault(name_of[spelling], []).append(row)
    longest = max(map(len, groups.values()))
    if stray := [label for label, rows in groups.items() if 4 * len(rows) < longest]:
        layout.notes.append(f"few rows are labelled {listed(list(map(shown, stray)), 5)}; check the spelling")
    return groups


def _toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else written(name)


def _long_heading(label: str, lead: str, quantity: Heading, alone: bool) -> Heading:
    whole = lead + label
    aliases = (label, whole, f"{label} {quantity.name}", f"{whole} {quantity.name}", f"{quantity.name} {label}")
    name = whole if alone and label else f"{whole} {quantity.name}"
    return Heading(f"{whole} {quantity.header}", name, quantity.unit, aliases)


def _side_by_side(
    layout: Layout, times: list[int], groups: dict[str, list[int]], series: list[tuple[str, int]]
) -> Layout:
    """Return the columns of the time, and then each series. A time that a label has twice takes two rows."""
    keys = _keys(layout, times)
    places: dict[tuple[object, int], int] = {}
    firsts: list[int] = []
    sources: dict[str, dict[int, int]] = {}
    for label, rows in sorted(groups.items(), key=lambda group: -len(group[1])):
        seen: Counter[object] = Counter()
        sources[label] = {}
        for row in rows:
            seen[keys[row]] += 1
            place = places.setdefault((keys[row], seen[keys[row]]), len(places))
            firsts += [row] * (place == len(firsts))
            sources[label][place] = row
    check_size(layout.sheet.place, len(firsts), len(series), len(firsts) * len(series))
    columns = [[_cell(layout.rows[row], k) for row in firsts] for k in times]
    lines = {label: [layout.lines[at.get(k, row)] for k, row in enumerate(firsts)] for label, at in sources.items()}
    for label, column in series:
        at = sources[label]
        columns.append([_cell(layout.rows[at[k]], column) if k in at else "" for k in range(len(firsts))])
    kinds = [layout.kinds[k] for k in times] + [Kind.NUMBER] * len(series)
    origins = {k: lines[label] for k, (label, _) in enumerate(series, len(times))}
    headings, first_lines = [layout.headings[k] for k in times], [layout.lines[row] for row in firsts]
    return Layout(layout.sheet, headings, kinds, list(zip(*columns, strict=True)), first_lines, layout.notes, origins)
