"""Layouts that operators, weather services and meters publish. Each is made here from known times in UTC."""

import gzip
import re
import tomllib
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from series_samples import LAYOUTS, SEASONS, Sample, csv_text

from pfdf import PfdfError
from pfdf.io.series import SeriesOptions, read_series


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **options):
        path = tmp_path / "series.csv"
        path.write_bytes(content.encode("utf-8") if isinstance(content, str) else content)
        return read_series(path, columns, SeriesOptions(**options))

    return read


def advised(error):
    """Return the first key that a message sets, with its value."""
    return tomllib.loads(re.search(r'\w+ = (\{.*?\}|\[.*?\]|"[^"]*"|[\w.]+)', str(error))[0])


def following_advice(read, content, columns=None, **options):
    with pytest.raises(PfdfError) as caught:
        read(content, columns, **options)
    keys = advised(caught.value)
    return read(content, [keys.pop("column")] if "column" in keys else columns, **options | keys)


@pytest.mark.parametrize("season", SEASONS)
@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_every_value_at_its_true_start(read, name, season):
    sample = Sample(name, season)
    series = read(sample.text, [sample.column], timezone=sample.zone)
    np.testing.assert_array_equal(series.times, sample.utc)
    np.testing.assert_array_equal(series.columns[sample.column], sample.values)


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_is_recognised_without_any_key(read, name):
    sample = Sample(name, "both")
    series = read(sample.text)
    standard = sample.local[0].utcoffset()
    np.testing.assert_array_equal(series.times, sample.utc + np.timedelta64(standard * (not series.utc)))
    np.testing.assert_array_equal(series.columns[sample.column], sample.values)


@pytest.mark.parametrize("name", ["neso", "ercot archive", "entso-e", "omie"])
def test_a_file_may_run_backwards(read, name):
    sample = Sample(name, "both")
    header, *rows = sample.text.splitlines()
    series = read("\n".join([header, *rows[::-1]]), timezone=sample.zone)
    np.testing.assert_array_equal(series.columns[sample.column], sample.values)


def test_a_short_day_alone_shows_daylight_saving(read):
    assert read(Sample("neso", "spring").text).follows.all()


def test_the_flag_orders_the_repeated_hour(read):
    rows = [
        ("2023-11-05", hour, value, flag) for hour, value, flag in [(1, 5, "N"), (2, 7, "Y"), (2, 6, "N"), (3, 8, "N")]
    ]
    assert list(read(csv_text("Day,HourEnding,x,DSTFlag", rows)).columns["x"]) == [5, 6, 7, 8]


HOURS = pd.date_range("2023-01-20", periods=48, freq="h")


@pytest.mark.parametrize(
    ("header", "time"),
    [
        ("Hour Ending", lambda t: f"{t + HOURS.freq}"),
        ("INTERVAL_END", lambda t: f"{t + HOURS.freq}"),
        ("SETTLEMENTDATE", lambda t: f"{t + HOURS.freq:%Y/%m/%d %H:%M:%S}"),
        ("Time", lambda t: f"{t:%m/%d/%Y} {t.hour + 1}:00"),
        ("Date,Time", lambda t: f"{t:%m/%d/%Y},{(t.hour + 1) % 24}:00"),
        ("Date,End time", lambda t: f"{t:%m/%d/%Y},{t.hour}:59"),
        ("Date,End,Start", lambda t: f"{t:%m/%d/%Y},{t + HOURS.freq:%H:%M},{t:%H:%M}"),
        ("Date,Hour", lambda t: f"{t:%Y%m%d},{t.hour + 1}00"),
        ("Date,HE", lambda t: f"{t:%Y-%m-%d},HE{t.hour + 1:02}"),
        ("Date,Hours", lambda t: f"{t:%Y-%m-%d},{t.hour:02} - {(t.hour + 1) % 24:02}"),
        ("Date,Block", lambda t: f"{t:%Y-%m-%d},{t.hour + 1}"),
        ("Date,Time", lambda t: f"{t:%Y-%m-%d}," * (t.hour == 0) + "," * (t.hour > 0) + f"{t:%H:%M}"),
        ("Period end", lambda t: f"{t:%d.%m.%Y %H:%M} - {t + HOURS.freq:%d.%m.%Y %H:%M}"),
        ("Time", lambda t: f"{t:%Y-%m-%d %H:%M}-{t + HOURS.freq:%H:%M}"),
        ("Time", lambda t: f"{t:%d.%m.%Y - %H:%M}"),
        ("SETTLEMENTDATE,LASTCHANGED", lambda t: f"{t + HOURS.freq:%Y/%m/%d %H:%M:%S},{t + HOURS.freq * 0.9}"),
        ("PublishTime,StartTime", lambda t: f"{t + HOURS.freq},{t}"),
        ("Station,Messung", lambda t: f"20010203,{t:%Y%m%d%H%M}"),
    ],
)
def test_a_row_is_dated_by_the_start_of_its_interval(read, header, time):
    series = read(csv_text(f"{header},x", [(time(t), 100.5 + k) for k, t in enumerate(HOURS)]), ["x"])
    np.testing.assert_array_equal(series.times, HOURS)
    np.testing.assert_array_equal(series.columns["x"], 100.5 + np.arange(48))


def test_stamps_settles_what_a_time_marks(read):
    def text(header, shift):
        return csv_text(f"{header},x", [(t + pd.Timedelta(minutes=shift), 1) for t in HOURS])

    keys = advised(read(text("Time", 60)).notes[0])
    np.testing.assert_array_equal(read(text("Time", 60), **keys).times, HOURS)
    keys = advised(read(text("End", 0)).notes[0])
    np.testing.assert_array_equal(read(text("End", 0), **keys).times, HOURS)
    np.testing.assert_array_equal(read(text("Time", 30), stamps="middle").times, HOURS)


def test_a_few_hours_ending_need_no_whole_day(read):
    series = read("Date,Hour Ending,x\n2023-01-20,1,5\n2023-01-20,2,6\n2023-01-20,3,7\n")
    np.testing.assert_array_equal(series.times, HOURS[:3])
    assert read("Settlement Date,Settlement Period,x\n2023-01-20,1,5\n2023-01-20,2,6\n").step_h == 0.5


def test_a_clock_without_daylight_saving_is_given_its_own_offset(read):
    times = pd.date_range("2023-03-12", periods=6, freq="h")
    series = following_advice(read, csv_text("time,x", [(t, 5) for t in times]), timezone="America/Chicago")
    np.testing.assert_array_equal(series.times, times + pd.Timedelta(hours=6))


def test_a_change_of_step_is_advised_the_longer_one(read):
    times = pd.date_range("2023-01-19 12:00", periods=12, freq="h").append(
        pd.date_range(HOURS[0], periods=96, freq="15min")
    )
    series = following_advice(read, csv_text("time,x", [(t, t.hour) for t in times]))
    assert list(series.columns["x"]) == [*range(12, 24), *range(24)]


LONG = csv_text(
    "Time,Zone,PTID,Load (MW),Price",
    [(t, zone, 600 + k, 10 * k + t.hour, 50 + k) for t in HOURS[:4] for k, zone in enumerate(["Hill", "N.Y.C."])][:-1],
)


def test_a_long_table_gives_a_series_for_each_label(read):
    series = read(LONG)
    assert list(series.columns) == ["Hill Load", "Hill Price", "N.Y.C. Load", "N.Y.C. Price"]
    np.testing.assert_array_equal(series.columns["N.Y.C. Load"], [10, 11, 12, np.nan])
    assert series.units == {"Hill Load": "MW", "N.Y.C. Load": "MW"}
    assert list(following_advice(read, LONG, ["Load"]).columns["Load"]) == [0, 1, 2, 3]
    assert list(read(LONG, ["Load"], where={"PTID": 601}).columns["Load"]) == [10, 11, 12]
    assert list(following_advice(read, LONG, ["Hill"]).columns["Hill Load (MW)"]) == [0, 1, 2, 3]
    with pytest.raises(PfdfError, match='did you mean "Hill"'):
        read(LONG, ["Load"], where={"Zone": "Hil"})
    with pytest.raises(PfdfError, match=r'row 5, column "N.Y.C. Load \(MW\)": "x" is not a number'):
        read(LONG.replace(",601,11,", ",601,x,"))


def test_forecasts_among_actual_values_are_noted(read):
    text = csv_text("time,x,FORECAST_ACTUAL_INDICATOR", [(t, k, "AAAF"[k]) for k, t in enumerate(HOURS[:4])])
    assert list(read(text, **advised(read(text, ["x"]).notes[0])).columns["x"]) == [0, 1, 2]


@pytest.mark.parametrize(
    "names",
    [
        [f"{h}:00" for h in range(24)],
        [f"{(h + 1) % 24}:00" for h in range(24)],
        [f"{h:02}:00 - {h + 1:02}:00" for h in range(24)],
        [f"HE{h + 1}" for h in range(24)],
        [f"H{h:02}" for h in range(24)],
        [str(h + 1) for h in range(24)],
    ],
)
def test_a_day_to_a_row(read, names):
    values = np.arange(96).reshape(2, 2, 24) + 0.5
    rows = [(m, f"2023-01-2{d}", *values[m, d], values[m, d].sum()) for m in (0, 1) for d in (0, 1)]
    header = ",".join(["Meter ID", "Date", *names, "Total"])
    np.testing.assert_equal(read(csv_text(header, rows)).columns, {f"Meter ID {m}": values[m].ravel() for m in (0, 1)})
    series = following_advice(read, csv_text(header, rows[:2]), ["load"])
    np.testing.assert_array_equal(series.times, HOURS)
    np.testing.assert_array_equal(series.columns["value"], values[0].ravel())


def test_daily_rows_of_24_buses_are_not_unrolled_when_a_bus_is_asked_for(read):
    text = csv_text(",".join(["Date", *map(str, range(1, 25))]), [(f"2023-01-2{d}", *range(d, d + 24)) for d in (0, 1)])
    assert list(read(text, ["3"]).columns["3"]) == [2, 3]
    assert len(read(text, **advised(read(text).notes[0])).columns) == 24


def test_a_day_to_a_column_or_to_a_block(read):
    wide = csv_text("Time,2023-01-20,2023-01-21", [(f"{h}:00", h, 24 + h) for h in range(24)])
    rows = [[(f"{t:%d.%m.%Y}", "")] * (t.hour == 0) + [(f"{t:%H:%M} - {t:%H}:59", k)] for k, t in enumerate(HOURS)]
    for text in (wide, csv_text("Time,value", [row for some in rows for row in some])):
        np.testing.assert_array_equal(read(text).times, HOURS)
        assert list(read(text).columns["value"]) == list(range(48))


SITE = "976,NA,TX,USA,2012,35.2,-101.9,1100,1,8760\nA mast, on flat land\n"
SPEEDS = [6.5, 7.25, 12.0, 8.5]


@pytest.mark.parametrize(
    ("header", "row", "column"),
    [
        (SITE + "Temperature,Pressure,Direction,Speed\nC,atm,degrees,m/s\n2,0,10,10", "5,0.9,200,{}", "Speed"),
        (SITE + "Speed,Direction,Speed,Direction\nm/s,degrees,m/s,degrees\n50,50,80,80", "1,9,{},9", "Speed at 80 m"),
        ("Speed,Speed\n40,90\nm/s,m/s", "1,{}", "speed 90m"),
        ("Wind speed,T\nm/s,C\n100,2", "{},5", "Wind speed"),
        ("Speed,Speed\n40 m,90 m", "1,{}", "Speed (90 m)"),
        ("Time,Speed,Speed\n,m/s,m/s\n,40,90", "2023-01-20 0{1}:00,1,{0}", "Speed at 90 m"),
        ("Hour,Speed\nHeight,10", "{1},{0}", "Speed"),
        ("Time,Load,Load\n,Mvar,MW", "2023-01-20 0{1}:00,1,{0}", "Load (MW)"),
        ("Load,Load", "1,{}", "Load #2"),
    ],
)
def test_heights_and_units_under_the_header_are_not_values(read, header, row, column):
    text = "\n".join([header, *(row.format(speed, k) for k, speed in enumerate(SPEEDS))])
    assert list(read(text, [column]).columns[column]) == SPEEDS
    assert SPEEDS in [list(values) for values in read(text).columns.values()]


def test_a_first_row_of_values_stays_and_data_row_decides(read):
    assert list(read("Direction,Speed\ndegrees,m/s\n200,12\n201,6.5\n202,7.5\n").columns["Speed"]) == [12, 6.5, 7.5]
    storm = "Speed\nm/s\n30\n6.5\n7.5\n"
    assert list(read(storm, **advised(read(storm).notes[1])).columns["Speed"]) == [30, 6.5, 7.5]
    repeated = following_advice(read, "Speed,Speed\nm/s,m/s\n40,90\n4,6\n5,7\n", ["Speed"])
    np.testing.assert_equal(repeated.columns, {"Speed at 40 m": [4, 5]})


@pytest.mark.parametrize("shift_h", [0, -6, 6])
@pytest.mark.parametrize("years", [(2008, 2003, 2012, 2005, 2005, 2002), (2003, 2004, 2011, 2011, 1999, 2016)])
def test_a_typical_year_in_local_time_has_no_gaps(read, shift_h, years):
    true = pd.date_range("2001-01-01", "2001-12-31 23:00", freq="6h")
    local = [t.replace(year=years[(t.month - 1) % 6]) + pd.Timedelta(hours=shift_h) for t in true]
    series = read(csv_text("Year,Month,Day,Hour,x", [(t.year, t.month, t.day, t.hour, k) for k, t in enumerate(local)]))
    np.testing.assert_array_equal(series.times, true + pd.Timedelta(hours=shift_h))
    assert list(series.columns["x"]) == list(range(len(true)))


def test_real_years_and_a_mistyped_one_are_no_typical_year(read):
    days = list(pd.date_range("2022-07-01", "2023-06-30"))
    np.testing.assert_array_equal(read(csv_text("day,x", [(day, 1) for day in days])).times, pd.DatetimeIndex(days))
    for row in (0, 100):
        typed = [(day.replace(year=2012) if k == row else day, 1) for k, day in enumerate(days)]
        assert str(read(csv_text("day,x", typed)).times[-1]).startswith("2023-06-30")


def test_a_site_above_the_table_gives_its_offset(read):
    site = "Source,Location ID,City,Latitude,Longitude,Time Zone,Elevation\nNSRDB,1555,-,40.5,-105.1,-7,1525\n"
    series = read(site + csv_text("Year,Month,Day,Hour,Minute,GHI", [(f"{t:%Y,%m,%d,%H},0", 5) for t in HOURS]))
    np.testing.assert_array_equal(series.times, HOURS + pd.Timedelta(hours=7))


def test_a_weather_services_archive(read, tmp_path):
    rows = "".join(f"  77;2023012000{k}0;  3;{-999 if k == 2 else k + 0.5};-999;eor\n" for k in range(6))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("produkt.txt", "STATIONS_ID;MESS_DATUM;QN;FF_10;DD_10;eor\n" + rows)
        archive.writestr("Metadaten.txt", "Station;Name\nsome;where\n")
    series = following_advice(read, (tmp_path / "a.zip").read_bytes())
    np.testing.assert_array_equal(series.columns["FF_10"], [0.5, 1.5, np.nan, 3.5, 4.5, 5.5])
    assert (series.step_h, "DD_10" in series.columns) == (1 / 6, False)


def test_daily_files_in_one_archive_are_one_series(read, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for day in (1, 0):
            archive.writestr(f"{day}.csv", csv_text("time,x", [(t, day) for t in HOURS[24 * day :][:24]]))
    assert list(read((tmp_path / "a.zip").read_bytes()).columns["x"]) == [0] * 24 + [1] * 24
    assert list(read(gzip.compress(b"x\n1\n2\n")).columns["x"]) == [1, 2]


def test_a_workbook_may_mix_cells_of_dates_with_text_but_not_swap_them(tmp_path):
    def read(cell):
        book = openpyxl.Workbook()
        for row in [("Hour Ending", "x"), ("11/30/2022 24:00", 1), (pd.Timestamp(cell), 2), ("12/02/2022 02:00", 3)]:
            book.active.append(row)
        book.save(tmp_path / "a.xlsx")
        return read_series(tmp_path / "a.xlsx", options=SeriesOptions(step_h=24))

    assert str(read("2022-12-01 01:00").times[1]) == "2022-12-01T00:00:00"
    with pytest.raises(PfdfError, match="not a date in the order"):
        read("2022-01-12 01:00")


def test_a_small_archive_cannot_swell_and_a_workbook_cannot_define_entities(read, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"1\n" * 11_000_000)
    with pytest.raises(PfdfError, match="unpacks to more than 20 MB"):
        read_series(tmp_path / "a.zip")
    book = openpyxl.Workbook()
    for cell in ("x", 71, 72):
        book.active.append([cell])
    book.save(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as plain, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as changed:
        for name in plain.namelist():
            text = plain.read(name).replace(b"<worksheet", b'<!DOCTYPE w [<!ENTITY e "71">]><worksheet')
            changed.writestr(name, text.replace(b"<v>71<", b"<v>&e;<"))
    with pytest.raises(PfdfError, match="EntitiesForbidden"):
        read_series(tmp_path / "b.xlsx")


def test_a_workbook_is_not_read_without_defusedxml(tmp_path, monkeypatch):
    openpyxl.Workbook().save(tmp_path / "a.xlsx")
    monkeypatch.setattr(openpyxl, "DEFUSEDXML", False)
    with pytest.raises(PfdfError, match="pip install defusedxml"):
        read_series(tmp_path / "a.xlsx")


@pytest.mark.parametrize(("name", "page"), [("Нагрузка", "cp1251"), ("Łódź", "cp1250"), ("需要", "cp932")])
def test_a_name_in_another_code_page_is_advised_that_page(read, name, page):
    content = f"a,{name}\n1,2\n3,4\n".encode(page)
    assert list(following_advice(read, content, [name]).columns[name]) == [2, 4]
    assert "not UTF-8" in " ".join(read(content).notes)


def test_labels_that_are_plain_numbers_are_advised_where(read):
    text = csv_text("time,feeder,x", [(t, feeder, feeder + t.hour) for t in HOURS[:3] for feeder in (10, 20)])
    assert list(following_advice(read, text, ["x"]).columns["x"]) == [10, 11, 12]


def test_values_in_every_second_row_are_advised_their_step(read):
    text = csv_text("time,x", [(t, "" if t.hour % 2 else t.hour) for t in HOURS[:8]])
    assert list(following_advice(read, text, ["x"]).columns["x"]) == [0, 2, 4, 6]


def test_a_mostly_blank_column_is_found(read):
    text = csv_text("time,forecast,actual", [(t, 1, 5 if k < 3 else "-") for k, t in enumerate(HOURS)])
    assert list(read(text).columns) == ["forecast", "actual"]


def test_a_title_may_say_that_hours_end(read):
    rows = csv_text("time,x", [(t + HOURS.freq, 1) for t in HOURS[:5]])
    np.testing.assert_array_equal(read("Load (hour ending)\n" + rows).times, HOURS[:5])
    np.testing.assert_array_equal(read("Five hours ending 20 January\n" + rows).times, HOURS[1:6])


def test_times_in_digits_are_found_under_any_name_and_a_faulty_one_is_refused(read):
    assert read(csv_text("ts,x", [(1674172800 + 600 * k, 1) for k in range(5)])).step_h == 1 / 6
    with pytest.raises(PfdfError, match=r'row 7, column "when".*not a date'):
        read(csv_text("when,x", [(f"2023{'13' if k == 5 else '01'}2000{k}0", 1) for k in range(6)]))


def test_a_label_is_one_in_any_case_and_a_stray_one_is_noted(read):
    assert list(read(LONG.replace("Hill", "HILL", 1), ["Hill Load"]).columns["Hill Load"]) == [0, 1, 2, 3]
    text = csv_text("time,zone,x", [(t, zone, 1) for t in HOURS[:9] for zone in ("Hill", "Port")])
    assert 'few rows are labelled "Hil"' in read(text.replace("Hill", "Hil", 1), ["Hill"]).notes[0]


def test_parts_of_a_time_survive_a_spreadsheets_formats(read):
    serials = csv_text("Settlement Date,Period,x", [(44946 + k // 24, k % 24 + 1, 1) for k in range(48)])
    points = csv_text("Year,Month,Day,Hour,x", [(2023.0, "1E+00", t.day, t.hour, 1) for t in HOURS])
    for text in (serials, points):
        np.testing.assert_array_equal(read(text).times, HOURS)


def test_a_column_goes_by_the_first_part_of_its_header_where_that_is_unique(read):
    kinds = ("Solar  - Actual Aggregated", "Pumped Storage - Actual Aggregated", "Pumped Storage - Actual Consumption")
    text = csv_text(",".join(["Time", *(f"{kind} [MW]" for kind in kinds)]), [(t, 1, 2, 3) for t in HOURS])
    assert read(text, ["Solar"]).columns["Solar"][0] == 1
    assert [column[0] for column in following_advice(read, text, ["Pumped Storage"]).columns.values()] == [2]
