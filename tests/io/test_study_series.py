"""The files of one study: their times are joined on one clock, and profiles take whole tables."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from series_samples import Sample, csv_text

import pfdf
from pfdf.io.study_file import study_files

HEAD = 'version = 1\nnetwork = "grid.m"\n'
HOURS = pd.date_range("2023-01-20", periods=24, freq="h")


@pytest.fixture
def load(tmp_path):
    shutil.copy(Path(__file__).with_name("studies") / "grid.m", tmp_path)

    def load(text, encoding="utf-8", **files):
        for name, content in files.items():
            (tmp_path / f"{name}.csv").write_text(content, encoding="utf-8")
        (tmp_path / "study.toml").write_bytes((HEAD + text).encode(encoding))
        return pfdf.load_study(tmp_path / "study.toml")

    return load


def pair(a="", b=""):
    entry = '[[injection]]\nbus = {}\np_mw = 0.001\n[injection.process]\nfile = "{}.csv"\ncolumn = "x"\n{}\n'
    return entry.format(4, "a", a) + entry.format(5, "b", b)


def assert_equal_pairs(study, rows):
    first, second = study._model.series.values.T
    assert (len(first), len(set(first))) == (rows, rows)
    np.testing.assert_array_equal(first, second)


def test_hours_ending_are_joined_with_their_numbers_and_with_starts(load):
    ends = csv_text("Hour Ending,x", [(f"{t:%m/%d/%Y} {t.hour + 1}:00", t.hour) for t in HOURS])
    numbers = csv_text("Date,Hour Ending,x", [(f"{t:%m/%d/%Y}", t.hour + 1, t.hour) for t in HOURS])
    for other in (numbers, csv_text("time,x", [(t, t.hour) for t in HOURS])):
        assert_equal_pairs(load(pair(), a=ends, b=other), 24)


def test_a_zone_in_the_header_serves_with_utc_and_gives_way_to_a_file_without_one(load):
    sample = Sample("entso-e, new", "both")
    rows = len(sample.values)
    assert_equal_pairs(
        load(pair(), a=sample.text, b=csv_text("Time (UTC),x", zip(sample.utc, sample.values, strict=True))), rows
    )
    local = csv_text("Time,x", zip(sample.local.tz_localize(None), sample.values, strict=True))
    study = load(pair(), a=sample.text, b=local)
    assert_equal_pairs(study, rows)
    assert "a.csv: joined by its local times, since b.csv names no zone" in " ".join(study.notes)


def test_a_summer_that_may_be_an_hour_off_is_noted(load):
    sample = Sample("ercot archive", "both")
    summer = slice(48, 72)
    local = csv_text("Time,x", zip(sample.local[summer].tz_localize(None), sample.values[summer], strict=True))
    assert "set timezone for both" in " ".join(load(pair(), a=sample.text, b=local).notes)
    assert_equal_pairs(load(pair(*[f'timezone = "{sample.zone}"'] * 2)), 24)


def test_times_in_the_middle_of_the_hour_are_advised_a_key_that_joins_them(load):
    middles, starts = (csv_text("time,x", [(f"{t:%F %H}:{minute}", t.hour) for t in HOURS]) for minute in ("30", "00"))
    with pytest.raises(pfdf.PfdfError, match=r"a.csv, such as 2023-01-20T00:30:00, fall between") as caught:
        load(pair(), a=middles, b=starts)
    assert_equal_pairs(load(pair(re.search(r'stamps = "\w+"', str(caught.value))[0])), 24)


def test_daily_rows_take_the_zone_that_they_are_advised(load):
    hours = pd.date_range("2023-01-20", periods=72, freq="h")
    days, fixed = csv_text("Date,x", [(t, t.day) for t in hours[::24]]), csv_text("UTC,x", [(t, t.day) for t in hours])
    with pytest.raises(pfdf.PfdfError, match="timezone"):
        load(pair(), a=days, b=fixed)
    assert_equal_pairs(load(pair('timezone = "UTC"')), 3)


@pytest.mark.parametrize("index", [True, False, "dates"])
def test_a_profile_takes_every_column_of_its_file(load, tmp_path, index):
    frame = pd.DataFrame({4: [40.0, 41, 45], 5: [7.0, 9, 8]}, HOURS[:3] if index == "dates" else None)
    step = "" if index == "dates" else "step_h = 0.25\n"
    study = load(f'[profiles]\n{step}load.p_mw = "p.csv"\n', p=frame.to_csv(index=bool(index)))
    model = study._model
    np.testing.assert_allclose(model.operating_points(model.series.values.T).demand_mva.real[3:5].T, frame)
    assert model.series.step_h == (1 if index == "dates" else 0.25)
    assert study_files(tmp_path / "study.toml")[-1].name == "p.csv"


def test_a_profiles_faulty_file_is_named(load):
    with pytest.raises(pfdf.PfdfError, match=r'\[profiles\], load.p_mw: .*p.csv: row 3, column "4": "x"'):
        load(
            '[profiles]\nload.p_mw = { file = "p.csv", separator = "," }\n', p=",4,5\n2023-01-20,1,2\n2023-01-21,x,3\n"
        )


def test_a_study_in_another_code_page_is_noted_and_explains_its_faults(load):
    assert "study.toml is not UTF-8" in load('name = "Сеть"\n', "cp1251").notes[0]
    assert not any("UTF-8" in note for note in load("# Сеть\n", "cp1251").notes)
    with pytest.raises(pfdf.PfdfError, match="save the file as UTF-8"):
        load('[[injection]]\nbus = "Юг"\np_mw = 1\n', "cp1251")
