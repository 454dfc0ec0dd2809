"""Measured series as people save them and operators publish them, in CSV and xlsx.

What a file does not settle is refused, with the key that settles it. The rest is noted.

**The forms that are read.**

- **Encoding:** UTF-8, UTF-16, UTF-32, and with a note Windows-1252; any line ends. If a wanted name is in another code
  page, the message says which.
- **Separator:** comma, semicolon, tab, bar or spaces, and Excel's `sep=` line.
- **Layout:** titles above the header; rows of units, heights or group names; totals and remarks below; empty rows, `# `
  comments and a repeated header.
- **Column names:** any letter case, spacing or underscores. Names that repeat are told apart by the group above
  (`A P`), by the height or unit below (`Speed at 80 m`, `Load (MW)`), or else by a number (`P #2`).
- **Numbers:** `1234.5`, `1234,5`, `1,234.5`, `1.234,5`, `1 234,5` and `1.2345E3`. `85%` is 0.85.
- **Missing values:** an empty cell, `NA`, `n/a`, `NaN`, `null`, `-`, `?`, and spreadsheet errors such as `#N/A`. Any
  other cell that is not a number is an error.
- **Dates:** `2024-01-31`, `31.01.2024`, `1/31/24`, `20240131`, `202401311330`, `31 Jan 2024` (months in seven
  languages), a spreadsheet's count of days, and Unix time.
- **Times of day:** `13:30`, `1:30 PM` and `24:00`, with or without an offset such as `Z`, `+01:00` or `CET`. An
  interval, such as `00:00 - 00:15`, stands for its start.
- **Time in several columns:** date and time; date and hour (0 to 23, or 1 to 24); date and period; date, hour and
  interval; or year, month, day, hour and minute. A date may stand once for each day.
- **Time without dates:** a column `hour` that counts, or times of day. With no time at all, rows are 1 h apart.
- **Workbooks:** the one visible sheet that has the wanted columns. Formulas give their saved results. Old `.xls` files
  are refused, and so is a workbook that defines XML entities.
- **Zip archives:** the one file that has the wanted columns. Files that all start with the same row, such as one for
  each day, are joined.

**Publishers' layouts.** These need no key. The tests write each from known times, after its publisher's header.

- **ENTSO-E** has intervals in `CET/CEST`, and a blank row for the skipped hour. They are moved to UTC.
  `Actual Total Load` finds `Actual Total Load [MW] - BZN|FR`, and `Solar` finds `Solar - Actual Aggregated [MW]`.
- **AEMO** has `SETTLEMENTDATE` or `INTERVAL_DATETIME`, which ends its interval. `LASTCHANGED` is not the time.
- **ERCOT and ISO-NE** have `Hour Ending`, as a time or a number. `02:00 DST`, `02X` or a `DSTFlag` marks the repeated
  hour.
- **NESO and OMIE** have 46 to 50 settlement periods, or 23 to 25 hours, a day. They are counted from local midnight.
  Rows that are marked as forecasts get a note.
- **NYISO** has a row for each zone at each time, with a column `EST` or `EDT`. Each zone becomes a series, in UTC. With
  several quantities, a series is named by both, as `N.Y.C. Load`.
- **SAM** (`.srw`) has units and heights under the header.
- **NSRDB** has the site and its offset above the header. Its typical year is moved to UTC, as one year.
- **DWD** has times like `202401311330` under any name. Its -999 needs `missing = [-999]`. The file names no zone, so
  give `timezone` to join it to another.
- **Meter exports** have a day to a row, under `00:00`, `HE1` or `1` to `48`, or a day to a column. They give one
  series, called `value`. Daily totals are left out.

**Time.**

- **Start and end.** Times are taken as the ends of their steps, with a note, if the header or a title says so
  (`Hour Ending`, `HE`, `Interval End`), if hours count from 1 to 24, or if each day closes with 24:00 or 00:00.
- **Order and step.** Rows are sorted. The step is the commonest one, and a file whose step changes needs `step_h`. A
  file that leaves out a leap day has a gap.
- **Zones.** Times with offsets, or with `timezone`, become UTC. So do those whose header or zone column names a zone,
  unless another file of the study has none: then all stay on their own clocks, with a note. Daily rows keep their
  dates.
- **Daylight saving.** Rows in the hour that the clocks skip are dropped, if they are blank or stray zeros, or if the
  file also repeats the autumn's hour. With no zone, a repeated hour on a Sunday night in spring or autumn is taken for
  a change of the clocks, and so is a numbered day of 23 or 25 hours. Summer times then move back to standard time. A
  skipped hour alone stays a gap.
- **Typical years.** Months that follow each other but come from different years are read as one year: 2001, or 2004 if
  there is a leap day. The year may change a few hours off the month's start, as in a file moved to local time.

**Sizes.** A file may have 256 MB, 2,000,000 rows (filled gaps included), 16,384 columns, 25,000,000 cells, and
1,000,000 characters in a line. A workbook or an archive may unpack to 500 MB, and above 20 MB to at most 200 times its
packed size.
"""

# `files` opens a file and `cells` splits it. `layout` and `headers` find the table, `roles` its columns of time, and
# `reshape` gives it a row for each time. `numbers` reads the values, and `stamps` and `dates` the times. `clock` and
# `daylight` put the rows on even steps.

from pfdf.io.series.options import SERIES_KEYS, SeriesOptions
from pfdf.io.series.table import SeriesTable, read_series

__all__ = ["SERIES_KEYS", "SeriesOptions", "SeriesTable", "read_series"]
