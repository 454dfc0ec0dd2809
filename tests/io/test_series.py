"""One table, saved in many ways, gives the same numbers or a message that names the key which settles it."""

import contextlib
import datetime
import random
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from damaged_files import KEYS, damaged, read_damaged_series

from pfdf import PfdfError
from pfdf.io.series import SeriesOptions, cells, read_series

TIMES = pd.date_range("2024-02-28", periods=54, freq="h")
NORTH = (1000 + 300 * np.random.default_rng(0).normal(size=54)).round(2)
SOUTH = np.random.default_rng(1).random(54).round(3)


def table(separator=",", time="%Y-%m-%d %H:%M", number=str, header=("time", "north", "Süd")):
    stamp = time if callable(time) else lambda t: t.strftime(time)
    rows = [(stamp(t), number(a), number(b)) for t, a, b in zip(TIMES, NORTH.tolist(), SOUTH.tolist(), strict=True)]
    return "".join(separator.join(row) + "\n" for row in [header, *rows])


def with_rows(text, at, *rows):
    lines = text.splitlines(keepends=True)
    return "".join([*lines[:at], *(row + "\n" for row in rows), *lines[at:]])


def dated(times, values=None, spelling="%Y-%m-%d %H:%M"):
    values = range(len(times)) if values is None else values
    return "time,x\n" + "".join(f"{t.strftime(spelling)},{x}\n" for t, x in zip(times, values, strict=True))


def assert_clean(series):
    np.testing.assert_array_equal(series.times, TIMES.to_numpy())
    np.testing.assert_array_equal(list(series.columns.values()), [NORTH, SOUTH])
    assert series.step_h == 1
    assert series.follows.all()


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **options):
        path = tmp_path / "series.csv"
        path.write_bytes(content.encode("utf-8") if isinstance(content, str) else content)
        return read_series(path, columns, SeriesOptions(**options))

    return read


def comma(value):
    return str(value).replace(".", ",")


FORMS = {
    "clean": table(),
    "bom and crlf": table().replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 and tabs": table("\t").encode("utf-16"),
    "cp1252, german": table(";", "%d.%m.%Y %H:%M", comma).encode("cp1252"),
    "spaces": table("   ", "%Y-%m-%dT%H:%M:%S"),
    "bars": table(" | "),
    "sep line": "sep=;\n" + table(";"),
    "quoted decimal comma": table(number=lambda x: f'"{comma(x)}"'),
    "thousands commas": table(number=lambda x: f'"{x:,}"'),
    "thousands points": table(";", number=lambda x: f"{x:,}".translate(str.maketrans(",.", ".,"))),
    "thousands spaces": table(";", number=lambda x: comma(f"{x:,}".replace(",", "\N{NO-BREAK SPACE}"))),
    "exponents": table(number=lambda x: f"{x:.6E}"),
    "case and units": table(header=("TIME", " North (MW)", "SU\N{COMBINING DIAERESIS}D [p.u.]")),
    "header on two lines": table(header=("time", '"north\n(MW)"', "Süd")),
    "unnamed time": table(header=("", "north", "Süd")),
    "titles": "North\nExported,2024-05-01,\nRows,54,\n\n,Zones,\n" + table(),
    "units row": with_rows(table(), 1, ",MW,-"),
    "empty rows and comments": with_rows(table(), 9, "", ",,", "# checked", "time,north,Süd"),
    "footer": table() + "Total,54000,27\n\nSource: the control room\n",
    "trailing separators": table().replace("\n", ",\n"),
    "newest first": "time,north,Süd\n" + "\n".join(table().splitlines()[:0:-1]),
    "shuffled": "time,north,Süd\n" + "\n".join(random.Random(0).sample(table().splitlines()[1:], 54)),
    "a row twice": with_rows(table(), 3, table().splitlines()[7]),
    "date and time": table(time="%d/%m/%Y,%H:%M", header=("Date", "Time", "north", "Süd")),
    "hour ending": table(time=lambda t: f"{t:%m/%d/%Y},{t.hour + 1}", header=("Date", "Hour", "north", "Süd")),
    "periods": table(time=lambda t: f"{t:%Y,%m,%d},{t.hour + 1}", header=("Year,Month,Day,Period", "north", "Süd")),
    "parts": table(time="%Y,%m,%d,%H,%M", header=("Year,Month,Day,Hour,Minute", "north", "Süd")),
    "midnight as 24:00": table(time=lambda t: f"{t:%Y-%m-%d %H}:00" if t.hour else f"{t - TIMES.freq:%Y-%m-%d} 24:00"),
    "midnight left out": table().replace(" 00:00", ""),
    "serial days": table(time=lambda t: f"{(t - pd.Timestamp('1899-12-30')) / pd.Timedelta(days=1):.4f}"),
    "unix": table(time=lambda t: str(int(t.timestamp()))),
    "offsets": table(time=lambda t: t.tz_localize("UTC").tz_convert("Asia/Kolkata").isoformat()),
    "western offsets": table(time=lambda t: f"{t - pd.Timedelta(hours=5):%Y-%m-%d %H:%M}-05:00"),
    "french": table(time=lambda t: f"{t.day} {['févr.', 'mars'][t.month - 2]} {t:%Y %H:%M}"),
    "intervals": table(time=lambda t: f"{t:%d.%m.%Y %H:%M} - {t + TIMES.freq:%d.%m.%Y %H:%M} (CET)"),
    **{
        spelling: table(";", spelling)
        for spelling in (
            *("%m/%d/%Y %I:%M:%S %p", "%d/%m/%y %H:%M", "%Y/%m/%d %H:%M", "%d-%b-%y %H:%M", "%A, %B %d, %Y %I %p"),
            *("%Y%m%d%H", "%Y%m%d:%H%M", "%Y%m%dT%H%M%SZ", "%Y-%m-%dT%H:%M:%S.000Z", "%a %b %d %H:%M:%S %Y"),
            *("%Y-%m-%d %H", "%Y%m%d %H:%M", "%d%b%Y:%H:%M:%S", "%d.%m.%Y %H.%M", "%Y-%m-%d %Hh%M"),
        )
    },
}


@pytest.mark.parametrize("columns", [None, ["north", "Süd"]])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_series(read, form, columns):
    assert_clean(read(FORMS[form], columns))


def test_units_and_what_was_skipped_are_reported(read):
    assert read(table()).notes == ()
    assert read(FORMS["case and units"], ["north"]).units == {"north": "MW"}
    assert read(FORMS["units row"]).units == {"north": "MW"}
    assert "row 6 is the header" in read(FORMS["titles"]).notes[0]
    assert 'from row 56: "Total"' in read(FORMS["footer"]).notes[0]
    assert "sorted" in read(FORMS["shuffled"]).notes[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x\n1,5\n2,25\n", {"x": [1.5, 2.25]}),
        ('x\n1\n""\nNA\n#N/A\n4\n', {"x": [1, np.nan, np.nan, np.nan, 4]}),
        ("x\n-\n1\n  \n-\n2\n", {"x": [1, np.nan, 2]}),
        ("x\nNA\n2\n", {"x": [np.nan, 2]}),
        ("x;y\n1.234;0,5\n987;1\n", {"x": [1234, 987], "y": [0.5, 1]}),
        ("x,y\n1.234,1\n2.345,2\n", {"x": [1.234, 2.345], "y": [1, 2]}),
        ("x\n50%\n\N{MINUS SIGN}12.5 %\n", {"x": [0.5, -0.125]}),
        ("hour,101,102\n1,5,6\n3,7,8\n4,9,9\n2,1,1\n", {"101": [5, 1, 7, 9], "102": [6, 1, 8, 9]}),
        ("hour,x\n1,5\n2,6\n4,7\n", {"x": [5, 6, np.nan, 7]}),
        (",x\n0,5\n1,6\n", {"x": [5, 6]}),
        ("name,x\na,5\nb,6\n", {"x": [5, 6]}),
        ("x,y\n1,2\n3,4\nMean,3\n", {"x": [1, 3], "y": [2, 4]}),
        ("name,x\na,5\nb,6\nTotal,11\n", {"x": [5, 6]}),
        ("A,,B,\nP,Q,P,Q\n1,2,3,4\n", {"A P": [1], "A Q": [2], "B P": [3], "B Q": [4]}),
        ("hour,x\n" + "".join(f"{k % 24},{k}\n" for k in range(47, -1, -1)), {"x": np.arange(48)}),
        ("wind speed\n1\n2\n", {"wind speed": [1, 2]}),
    ],
)
def test_tables_without_dates(read, text, expected):
    series = read(text)
    np.testing.assert_equal(series.columns, expected)
    assert series.times is None


@pytest.mark.parametrize(
    ("content", "key", "value", "expected"),
    [
        ("x;y\n1.234;1\n2.345;2\n", "decimal", ",", [1234, 2345]),
        ('x,y\n"1,234",1\n"2,345",2\n', "decimal", ",", [1.234, 2.345]),
        ("x\n1,234\n2,345\n", "decimal", ".", [1234, 2345]),
        ("time,x\n01/02/2024,1\n02/01/2024,2\n", "date_order", "mdy", [1, 2]),
        ("time,x\n24/02/01,1\n24/02/02,2\n24/02/03,3\n", "date_order", "ymd", [1, 2, 3]),
        ("x\n1\n2\n-999\n3\n", "missing", [-999], [1, 2, np.nan, 3]),
        ("x\n1\n2\n9999\n3\n", "missing", [], [1, 2, 9999, 3]),
        ("x\n1\noffline\n3\n4\n", "missing", ["OFFLINE"], [1, np.nan, 3, 4]),
        ("x, MW\n1,5\n2,25\n", "separator", ";", [1.5, 2.25]),
        ("101,102\n1,2\n3,4\n", "header_row", 1, [1, 3]),
        ("t,x\n0,1\n0.25,2\n0.5,3\n", "step_h", 0.25, [1, 2, 3]),
        (dated(TIMES[[0, 1, 1, 2]]), "duplicates", "mean", [0, 1.5, 3]),
        (dated(TIMES[[0, 1, 1, 2]]), "duplicates", "first", [0, 1, 3]),
        (dated(TIMES[[2, 1, 1, 0]]), "duplicates", "last", [3, 2, 0]),
        ("day,slot,x\n2024-01-01,0,5\n2024-01-01,1,6\n", "time_column", ["day", "slot"], [5, 6]),
    ],
)
def test_an_ambiguous_file_names_the_key_that_settles_it(read, content, key, value, expected):
    with pytest.raises(PfdfError, match=key):
        read(content)
    np.testing.assert_array_equal(next(iter(read(content, **{key: value}).columns.values())), expected)


def test_another_code_page_needs_its_name(read):
    content = "\N{CYRILLIC CAPITAL LETTER YU}\n1\n2\n"
    with pytest.raises(PfdfError, match="encoding"):
        read(content.encode("cp1251"), [content[0]])
    assert list(read(content.encode("cp1251"), encoding="cp1251").columns) == [content[0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "nothing in it"),
        ("time,north\n", "no rows of numbers"),
        (table(header=("time", "nord", "Süd")), 'did you mean "nord"'),
        (table(header=("time", "north (MW)", "north (Mvar)")), "fits columns 2 and 3"),
        (table(number=comma), "row 2 has 5 cells, but the header names 3"),
        (with_rows(table(), 1, "2024-02-27 23:00,about 5,1"), 'row 2, column "north": "about 5" is not a number'),
        (with_rows(table(), 1, "2024-02-27 23:00,inf,1"), "not a usable number"),
        (with_rows(table(";"), 9, "2024-02-27 23:00;1,5;1"), "row 10.*decimal mark"),
        (with_rows(table(), 9, "2023-02-29 00:00,1,1"), "row 10.*not a date"),
        (with_rows(table(), 9, "27/02/2024 00:00,1,1"), "row 10.*not a date"),
        (with_rows(table(), 9, "2024-02-27 25:00,1,1"), "not a time of day"),
        (with_rows(table(), 9, "2024-02-27 23:00Z,1,1"), "no offset from UTC"),
        (with_rows(table(), 9, '2024-02-27 22:00,1,"1', '2024-02-27 23:00,1,1"'), "row 10: a quotation mark"),
        (table() + "2024-0\n", "row 56.*not a date"),
        ("north\n1\n2\n3\n2\n1\n2\n11\n", "row 8.*sum of the rows above"),
        ("north\n1\n2\n3 MW\n", 'row 4.*"3 MW" is not a number'),
        ("north,y\n,1\n,2\n", "has no values"),
    ],
)
def test_a_faulty_file_names_its_place_and_cause(read, text, message):
    with pytest.raises(PfdfError, match=f"series.csv: .*{message}"):
        read(text, ["north"])


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Australia/Sydney"])
@pytest.mark.parametrize("way", ["guessed", "backwards", "timezone", "offsets"])
def test_daylight_saving_leaves_even_steps(read, zone, way):
    true = pd.date_range("2023-03-10", "2023-11-07", freq="h" if way != "guessed" else "30min", tz="UTC")
    order = slice(None, None, -1 if way == "backwards" else 1)
    text = dated(true.tz_convert(zone)[order], range(len(true))[order], "%Y-%m-%d %H:%M" + "%z" * (way == "offsets"))
    series = read(text, timezone=zone if way == "timezone" else None)
    standard = true[0].tz_convert(zone).utcoffset() - true[0].tz_convert(zone).dst()
    assert series.utc == (way in ("timezone", "offsets"))
    np.testing.assert_array_equal(series.times, (true if series.utc else true + standard).tz_localize(None))
    np.testing.assert_array_equal(series.columns["x"], np.arange(len(true)))


def test_market_days_of_23_and_25_hours_leave_even_steps(read):
    days = pd.date_range("2023-03-20", "2023-11-03", freq="h", tz="Europe/Madrid").strftime("%d/%m/%Y").to_series()
    rows = zip(days, days.groupby(days).cumcount() + 1, strict=True)
    series = read("Fecha;Hora;x\n" + "".join(f"{day};{hour};{k}\n" for k, (day, hour) in enumerate(rows)))
    np.testing.assert_array_equal(series.columns["x"], np.arange(len(days)))
    assert series.follows.all()


def test_other_columns_are_not_mistaken_for_times_or_separators(read):
    series = read("date,wind speed,T,hours,a,b,c\n2024-01-01 00:00,1,5,3,x;1,y,z\n2024-01-02 00:00,2,9,7,x;1,y,z\n")
    assert (series.step_h, list(series.columns)) == (24, ["wind speed", "T"])


def test_time_zones_that_do_not_fit_are_refused(read):
    text = dated(pd.date_range("2023-03-26", periods=5, freq="h"))
    with pytest.raises(PfdfError, match="row 4: clocks in Europe/Berlin skipped 2023-03-26 02:00"):
        read(text, timezone="Europe/Berlin")
    with pytest.raises(PfdfError, match='did you mean "Europe/Berlin"'):
        read(text, timezone="Europe/Berln")


def test_gaps_are_kept_or_filled_up_to_a_length(read):
    text = dated(TIMES[[0, 1, 3, 4, 5, 9, 10]], [0, 1, 3, "", 5, 9, 10])
    kept, filled = read(text), read(text, fill_gaps_h=2)
    assert list(np.flatnonzero(~kept.follows)) == [2, 5]
    assert "2 gaps in time, 4 h in all; the longest is 3 h, after 2024-02-28 05:00" in kept.notes[1]
    assert list(filled.columns["x"]) == [0, 1, 2, 3, 4, 5, 9, 10]
    assert list(np.flatnonzero(~filled.follows)) == [6]
    assert "filled 2 values" in filled.notes[-1]


def test_a_change_of_step_is_refused_or_averaged(read):
    text = dated(pd.date_range("2024-02-27", periods=96, freq="15min").append(TIMES[:12]))
    with pytest.raises(PfdfError, match="the step is 1 h here, but mostly 15 min; set step_h"):
        read(text)
    assert list(read(text, step_h=1).columns["x"]) == [*np.arange(1.5, 96, 4), *range(96, 108)]
    with pytest.raises(PfdfError, match="step_h cannot be"):
        read(table(), step_h=0.5)
    assert read("time,x\n23:30,1\n23:45,2\n00:00,3\n00:15,4\n").columns["x"].tolist() == [1, 2, 3, 4]


def test_a_typical_year_keeps_its_order(read):
    days = [day.replace(year=1990 + day.month * 5 % 7) for day in pd.date_range("2001-01-01", "2001-12-31")]
    series = read(dated(days, spelling="%m/%d/%Y"))
    assert (series.step_h, series.follows.all(), list(series.columns["x"])) == (24, True, list(range(365)))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


ROWS = [["time", "north", "Süd"], *map(list, zip(TIMES.to_pydatetime(), NORTH, SOUTH, strict=True))]


def test_workbooks(tmp_path):
    path = tmp_path / "series.XLSX"
    split = [[None, "Date", "Time", *ROWS[0][1:]], *([None, t.date(), t.time(), a, comma(b)] for t, a, b in ROWS[1:])]
    assert_clean(read_series(workbook(path, notes=[["Made", datetime.date(2024, 5, 1)]], data=[["Title"], [], *split])))
    with pytest.raises(PfdfError, match="set sheet"):
        read_series(workbook(path, old=ROWS[:9], new=ROWS), ["north"])
    for sheet in ("NEW", 2):
        assert_clean(read_series(path, options=SeriesOptions(sheet=sheet)))
    with pytest.raises(PfdfError, match="formulas"):
        read_series(workbook(path, data=[["x", "y"], [1, "=A2"], [2, "=A3"]]), ["y"])


@pytest.mark.parametrize(("limit", "noun"), [("ROWS", "rows"), ("COLUMNS", "columns"), ("CELLS", "cells")])
def test_size_limits(read, tmp_path, monkeypatch, limit, noun):
    monkeypatch.setattr(cells, f"MOST_{limit}", 2)
    for attempt in (lambda: read(table()), lambda: read_series(workbook(tmp_path / "a.xlsx", data=ROWS))):
        with pytest.raises(PfdfError, match=f"more than 2 {noun}"):
            attempt()


def test_a_gap_or_an_archive_cannot_swell_past_the_limits(read, tmp_path, monkeypatch):
    with pytest.raises(PfdfError, match="with its gaps"):
        read("hour,x\n1,1\n2,2\n3,3\n9000000000,4\n")
    monkeypatch.setattr(cells, "MOST_UNPACKED_BYTES", 1000)
    with pytest.raises(PfdfError, match="unpacks to more than"):
        read_series(workbook(tmp_path / "a.xlsx", data=ROWS))


@pytest.mark.parametrize("options", [{"decimal": ";"}, {"step_h": 0}, {"missing": -999}, {"header_row": True}])
def test_bad_options_are_refused(options):
    with pytest.raises(PfdfError, match=f"{next(iter(options))} must be"):
        SeriesOptions(**options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_damaged_text_gives_a_sound_table_or_a_pfdf_error(read, seed):
    rng = random.Random(seed)
    texts = [form for form in FORMS.values() if isinstance(form, str)]
    texts += ["north\n1,5\n2\n3\n", "hour,north\n1,5\n2,6\n3,7\n", "time;north\n23:00;1\n00:00;2\n01:00;3\n"] * 4
    for _ in range(150):
        text = "".join(rng.choice(texts).splitlines(keepends=True)[: rng.choice([2, 4, 12])])
        try:
            series = read(damaged(rng, text), rng.choice([None, ["north"]]), **rng.choice(KEYS))
        except PfdfError:
            continue
        assert series.step_h > 0
        assert all(len(x) == len(series.follows) and not np.isinf(x).any() for x in series.columns.values())
        assert series.times is None or np.all(np.diff(series.times).astype(int) % round(3600 * series.step_h) == 0)


@pytest.mark.filterwarnings("error")
def test_damaged_operators_files_give_a_sound_table_or_a_pfdf_error(tmp_path):
    read = 0
    for seed in range(200):
        with contextlib.suppress(PfdfError):
            read_damaged_series(random.Random(seed), tmp_path)
            read += 1
    assert 20 < read < 180


@pytest.mark.parametrize("seed", range(1))
def test_damaged_workbooks_give_a_table_or_a_pfdf_error(tmp_path, seed):
    rng, path = random.Random(seed), workbook(tmp_path / "a.xlsx", data=ROWS[:5])
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode("utf-8") for name in archive.namelist()}
    refused = 0
    for _ in range(40):
        victim = rng.choice(["xl/worksheets/sheet1.xml", rng.choice(list(parts))])
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in parts.items():
                archive.writestr(name, damaged(rng, text) if name == victim else text)
        try:
            read_series(path)
        except PfdfError:
            refused += 1
    assert 0 < refused < 40
