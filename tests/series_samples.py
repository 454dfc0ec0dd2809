"""Series files in operators' layouts, written from known times in UTC across the changes of the clocks."""

from functools import cache

import numpy as np
import pandas as pd

# Days round each change in Europe and in America. "both" has no gap at a change, but a long one between them.
SEASONS = {"spring": [0], "autumn": [1], "both": [0, 1]}
_DAYS = {
    "Europe": [("2023-03-25", "2023-03-28"), ("2023-10-28", "2023-10-31")],
    "America": [("2023-03-11", "2023-03-14"), ("2023-11-04", "2023-11-14")],
}


def csv_text(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def _second(t):
    """Whether a time lies in the second pass through an hour."""
    return (t - pd.Timedelta(hours=1)).hour == t.hour


def _number(t, minutes):
    return (t - t.normalize()) // pd.Timedelta(minutes=minutes) + 1


def _wall_end(t, minutes):
    return t.tz_localize(None) + pd.Timedelta(minutes=minutes)


def _entsoe(rows):
    lines = []
    for t, x in rows:
        wall = t.tz_localize(None)
        if (t - pd.Timedelta(minutes=30)).utcoffset() < t.utcoffset():
            lines += [(wall - pd.Timedelta(minutes=early), "") for early in (60, 30)]
        lines.append((wall, x))
    return [(f'"{t:%d.%m.%Y %H:%M} - {_wall_end(t, 30):%d.%m.%Y %H:%M}"', 7, f'"{x}"') for t, x in lines]


def _days(rows, slot, slots):
    days = {}
    for t, x in rows:
        days.setdefault(f"{t:%Y-%m-%d}", dict.fromkeys(slots, ""))[slot(t)] = x
    return [(day, *values.values()) for day, values in days.items()]


def _each(row):
    return lambda rows: [row(t, x) for t, x in rows]


_MARKED = [1, 2, "2*", *range(3, 25)]

# The zone, the step in minutes, the header, the column, and the rows.
LAYOUTS = {
    "entso-e": (
        "Europe/Berlin",
        30,
        "Time (CET/CEST),Forecast [MW],Actual [MW] - BZN|X",
        "Actual [MW] - BZN|X",
        _entsoe,
    ),
    "blank skipped hour": (
        "Europe/Berlin",
        30,
        "Time,Forecast,x",
        "x",
        lambda rows: [(t, "" if x == '""' else y, x) for t, y, x in _entsoe(rows)],
    ),
    "entso-e, new": (
        *("Europe/Athens", 30, "MTU (EET/EEST),Area,x (MW)", "x"),
        _each(
            lambda t, x: (
                f"{t:%d/%m/%Y %T}{f' ({t:%Z})' * (t.hour == 3)} - {t + pd.Timedelta(minutes=30):%d/%m/%Y %T}",
                "BZN|GR",
                x,
            )
        ),
    ),
    "date and interval": (
        "Europe/Paris",
        15,
        "Date,Interval,x",
        "x",
        _each(lambda t, x: (f"{t:%d.%m.%Y}", f"{t:%H:%M} - {_wall_end(t, 15):%H:%M}", x)),
    ),
    "2A and 2B": (
        "Europe/Berlin",
        30,
        "Datum,von,x",
        "x",
        _each(lambda t, x: (f"{t:%d.%m.%Y}", f"{t.hour}{'AB'[_second(t)] * (t.hour == 2)}:{t:%M}", x)),
    ),
    "ercot archive": (
        "America/Chicago",
        60,
        "Hour Ending,x",
        "x",
        _each(lambda t, x: (f"{t:%m/%d/%Y} {t.hour + 1:02}:00{' DST' * _second(t)}", x)),
    ),
    "ercot report": (
        "America/Chicago",
        60,
        "OperDay,HourEnding,x,DSTFlag",
        "x",
        _each(lambda t, x: (f"{t:%m/%d/%Y}", f"{t.hour + 1:02}:00", x, "NY"[_second(t)])),
    ),
    "ercot intervals": (
        *("America/Chicago", 15, "DeliveryDate,DeliveryHour,DeliveryInterval,x,DSTFlag", "x"),
        _each(lambda t, x: (f"{t:%m/%d/%Y}", t.hour + 1, t.minute // 15 + 1, x, "NY"[_second(t)])),
    ),
    "ends on the clock": (
        "America/Chicago",
        30,
        "Interval End,x",
        "x",
        _each(lambda t, x: (f"{t + pd.Timedelta(minutes=30):%F %R}", x)),
    ),
    "iso-ne": (
        "America/New_York",
        60,
        "Date,Hr_End,x",
        "x",
        _each(lambda t, x: (f"{t:%F}", f"{t.hour + 1:02}{'X' * _second(t)}", x)),
    ),
    "hour 25 in place": (
        "America/Los_Angeles",
        60,
        "OPR_DT,OPR_HR,x",
        "x",
        _each(lambda t, x: (f"{t:%F}", 25 if _second(t) else t.hour + 1, x)),
    ),
    "neso": (
        "Europe/London",
        30,
        "SETTLEMENT_DATE,SETTLEMENT_PERIOD,x",
        "x",
        _each(lambda t, x: (f"{t:%d-%b-%Y}".upper(), _number(t, 30), x)),
    ),
    "omie": ("Europe/Lisbon", 60, "Fecha,Hora,x", "x", _each(lambda t, x: (f"{t:%d/%m/%Y}", _number(t, 60), x))),
    "quarter hours": (
        "Europe/Helsinki",
        15,
        "Date,Period,x",
        "x",
        _each(lambda t, x: (f"{t:%Y%m%d}", _number(t, 15), x)),
    ),
    "nyiso": (
        *("America/New_York", 30, "Time Stamp,Time Zone,Name,PTID,Load", "N.Y.C."),
        lambda rows: [
            (f"{t:%m/%d/%Y %T}", f"{t:%Z}", *one) for t, x in rows for one in (("WEST", 1, 5), ("N.Y.C.", 2, x))
        ],
    ),
    "long, local": (
        "Europe/Rome",
        60,
        "Time,Zone,Load",
        "Sud",
        lambda rows: [(f"{t:%F %R}", zone, x + (zone != "Sud")) for zone in ("Nord", "Sud") for t, x in rows],
    ),
    "days of 50 periods": (
        "Europe/London",
        30,
        ",".join(["Date", *map(str, range(1, 51))]),
        "value",
        lambda rows: _days(rows, lambda t: _number(t, 30), range(1, 51)),
    ),
    "days with a marked hour": (
        *("America/New_York", 60, ",".join(["Date", *(f"HE{hour}" for hour in _MARKED)]), "value"),
        lambda rows: _days(rows, lambda t: "2*" if _second(t) else t.hour + 1, _MARKED),
    ),
}


@cache
class Sample:
    """One layout's `text`, with the `utc` and `local` start and the `values` of each interval."""

    def __init__(self, name, season):
        self.zone, minutes, header, self.column, write = LAYOUTS[name]
        days = [_DAYS[self.zone.partition("/")[0]][k] for k in SEASONS[season]]
        first, *rest = (pd.date_range(*span, freq=f"{minutes}min", tz=self.zone, inclusive="left") for span in days)
        self.local = first.append(rest)
        self.utc = self.local.tz_convert(None).to_numpy()
        self.values = 1000.5 + np.arange(len(self.utc))
        self.text = csv_text(header, write(list(zip(self.local, self.values.tolist(), strict=True))))
