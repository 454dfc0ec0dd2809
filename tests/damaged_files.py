"""Series files and study files with random damage, for the tests and for benchmarks/series_fuzzing.py."""

import copy
import datetime
import gzip
import io
import tomllib
import zipfile
from pathlib import Path

import numpy as np
from series_samples import LAYOUTS, SEASONS, Sample
from small_studies import point

import pfdf
from pfdf.io.series import SeriesOptions, read_series

STUDIES = Path(__file__).parent / "io" / "studies"
SCRAPS = [
    *'",;\t\n .:/-+%#eTZ09*(é²',
    "",
    "",
    "nan",
    "inf",
    "1e999",
    "9" * 30,
    "24:00",
    "00:00",
    "25",
    "-1",
    "0.5",
    "mar",
]
SCRAPS += ["hour", "date", "year", "period", "minute", "HE", "end", "DST", "(UTC+1)", "EST", "m/s", "1700", "2250", "٣"]
KEYS = [{}] * 24 + [{"step_h": 2}, {"fill_gaps_h": 9}, {"duplicates": "mean"}, {"header_row": 2}, {"data_row": 3}]
KEYS += [{"timezone": zone} for zone in ("Europe/Paris", "America/Chicago", "America/Havana", "Australia/Lord_Howe")]
KEYS += [{"time_column": names} for names in ("north", [], ["Date", "x"], ["x", "x", "x"], "Time")]
KEYS += [{"separator": " "}, {"date_order": "mdy"}, {"stamps": "end"}, {"stamps": "middle"}, {"day_per_row": True}]
KEYS += [{"where": {"Zone": "Sud"}}, {"where": {"x": 1}}, {"missing": [0, "x"]}, {"encoding": "cp1251"}, {"sheet": 1}]
TEXTS = [
    "Mast\nTemperature,Speed,Speed\nC,m/s,m/s\n2,40,90\n5,4.5,6\n6,4.1,7\n7,3,8\n",
    "Time,2023-01-20,2023-01-21\n" + "".join(f"{k}:00,{k},5\n" for k in range(6)),
    "Time,x\n" + "".join(f"2{k}.01.2023,\n00:00 - 12:00,1\n12:00 - 00:00,2\n" for k in range(3)),
    "Date,Time,x\n" + "".join(f"2023-01-2{k},00:00,1\n,06:00,2\n,12:00,3\n,18:00,4\n" for k in range(3)),
    "Latitude,Time Zone\n40,-7\nYear,Month,Day,Hour,Minute,x\n"
    + "".join(f"{2000 + k % 5},{k},{day},0,30,1\n" for k in range(1, 13) for day in (1, 28)),
    "ID;MESS_DATUM;x;eor\n" + "".join(f"7;2023012000{k}0;{k};eor\n" for k in range(6)),
    "hour,Zone,x\n" + "".join(f"{k},{zone},{k}\n" for k in range(4) for zone in ("Sud", "Nord")),
]


def damaged(rng, text):
    for _ in range(rng.choice([1, 1, 2, 6])):
        at, scrap = rng.randrange(len(text) + 1), rng.choice(SCRAPS)
        if rng.random() < 0.25:
            text = text.replace(text[at : at + rng.randint(1, 4)], scrap)
        else:
            text = text[:at] + scrap + text[at + rng.choice([0, 1, 1, 5, 60]) :]
    return text


def _rearranged(rng, text):
    """Keep the header and some rows, mostly round a change of the clocks, and perhaps repeat or reverse them."""
    header, *rows = text.splitlines(keepends=True)
    start = max(len(rows) // rng.choice([3, 3, 10, 999]) - rng.randrange(8), 0) * (len(rows) > 40)
    rows = rows[start : start + rng.choice([1, 2, 5, 30, 120])]
    return "".join([header, *rng.choice([rows, rows, rows, rows[::-1], rows * 2, rng.sample(rows, len(rows))])])


def _packed(rng, data):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as files:
        files.writestr(zipfile.ZipInfo("a.csv"), data)
        files.writestr(zipfile.ZipInfo("b.csv"), data[: rng.choice([0, 30, 10**6])])
    data = bytearray(rng.choice([archive.getvalue(), gzip.compress(data, mtime=0)]))
    data[rng.randrange(len(data))] ^= rng.choice([0, 1, 128])
    return bytes(data)


def read_damaged_series(rng, folder):
    """Read one damaged file with random keys, and check that the table is sound."""
    text, column = rng.choice(TEXTS), "x"
    if rng.random() < 0.7:
        sample = Sample(rng.choice(list(LAYOUTS)), rng.choice(list(SEASONS)[:2]))
        text, column = sample.text, sample.column
    text = _rearranged(rng, text)
    data = (damaged(rng, text) if rng.random() < 0.6 else text).encode()
    (folder / "damaged.csv").write_bytes(_packed(rng, data) if rng.random() < 0.05 else data)
    options = SeriesOptions(**rng.choice(KEYS) | rng.choice(KEYS))
    series = read_series(folder / "damaged.csv", rng.choice([None, [column]]), options)
    assert series.step_h > 0
    assert all(len(x) == len(series.follows) and not np.isinf(x).any() for x in series.columns.values())
    if series.times is not None:
        steps = np.diff(series.times).astype(int)
        assert np.all(steps > 0) and np.all(steps % round(3600 * series.step_h) == 0)


ODD = [0, -1, 1, 2, 0.5, 1e-300, 1e15, 1e300, 10**30, float("nan"), True, "", "all", "rest", "auto", "steam", "east"]
ODD += ["speed", "1-2", "\0", [], [[]], [1], [0, 1], [[1, 0], [0, 1]], ["east", "town"], [{}], {}, {"a": 1}, {"1": 1}]
ODD += [datetime.date(2021, 1, 13), datetime.datetime(1, 1, 1), datetime.time(3), "series.csv", {"file": "meters.csv"}]


def slots(value):
    """Yield every container of a document with each of its keys."""
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from slots(value[key])


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {as_toml(item)}' for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return '"' + value.replace("\0", "\\u0000") + '"' if isinstance(value, str) else str(value).lower()


def mutated(rng):
    """Return a fixture with a few values replaced, moved or removed, or with a few characters changed."""
    text = rng.choice(sorted(STUDIES.glob("*.toml"))).read_text(encoding="utf-8")
    if rng.random() < 0.15:
        at = rng.randrange(len(text))
        return text[:at] + rng.choice(["", "[", "]", '"', "\n", "=", ".", "\\", "9"]) + text[at + rng.randrange(3) :]
    document = tomllib.loads(text)
    for _ in range(rng.choice([1, 1, 2, 4])):
        (owner, key), (other, other_key) = rng.choices(list(slots(document)), k=2)
        if (draw := rng.random()) < 0.2:
            del owner[key]
        elif draw < 0.3 and isinstance(owner, dict) and isinstance(other, dict):
            owner[other_key] = copy.deepcopy(other[other_key])
        else:
            owner[key] = copy.deepcopy(other[other_key] if draw < 0.45 else rng.choice(ODD))
    return "\n".join(f"{key} = {as_toml(value)}" for key, value in document.items())


def read_damaged_study(rng, folder):
    """Load one damaged study in a copy of the fixtures' folder, and check that its model is sound."""
    (folder / "damaged.toml").write_text(mutated(rng), encoding="utf-8")
    mean = point(pfdf.load_study(folder / "damaged.toml")._model)
    assert np.isfinite([mean.demand_mva.sum(), mean.injection_mva.sum(), mean.generation_mw.sum()]).all()
