"""Tell numbers, dates, markers of missing values and words apart."""

import json
import re
import unicodedata
from enum import Enum, auto
from functools import lru_cache

# A workbook's numbers stay numbers, so that no decimal mark is ever guessed for them.
Cell = str | float

_LONGEST_VALUE = 100
MISSING = frozenset(
    ["", "-", "--", "---", ".", "..", "...", "?", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nat", "null", "none",
     "nil", "missing", "no data", "n/e", "\\n", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?",
     "#null!"]
)  # fmt: skip
_DASHES = dict.fromkeys((0x2010, 0x2011, 0x2012, 0x2013, 0x2014, 0x2212), "-")
_PLAIN = str.maketrans({**_DASHES, 0x2019: "'", 0x200B: "", 0x200E: "", 0x200F: "", 0xFEFF: ""})

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|^(?:mo|di|mi|do|fr|sa|so)\b")
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b|\b(?:de|of|at|uhr)\b|[\u0300-\u036f年月日]")
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))(?![\d:])(?: ?([ap])\.?m\b\.?)?"
    r"(?: ?(?:utc|gmt)?([+-]\d\d(?::?\d\d)?)(?![\d./:-])| ?(z|utc|gmt|[a-z]{1,3}[sde]t)\b)?"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t: _]?(\d\d):?(\d\d)?:?(\d\d)?(z|[+-][\d:]{2,5})?)?")
# A time of day after a date with its year, as 13, 13.30 or 13h30, or joined to it by a colon.
_LOOSE_CLOCK = re.compile(
    r"(\d{4}[./-]\d\d?[./-]\d\d?|.*\d[./-]\d{4}|\d\d[a-z]{3}\d{4})[ t:](\d\d?)(?:[.h:](\d\d))?([.:]\d\d)?h?"
)
_INTERVAL_END = re.compile(r"(?: - | to | bis |/(?=\d{4}-)| ?\().*")
_CLOCK_INTERVAL = re.compile(r"(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?) ?- ?\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?")
_HOUR_INTERVAL = re.compile(r"(\d\d?) ?- ?(\d\d?)")
_DASH_BEFORE_CLOCK = re.compile(r"^([^:]{6,11}) - (?=\d\d?:\d\d)")
# How operators mark the hour that comes twice: 02:00 DST, 02:00*, 02:00X, or 2A:00 and 2B:00.
_REPEAT_MARK = re.compile(r"(?<=:\d\d) ?(?:dst|\*|x)$|(?<=\d)[ab](?=:\d\d)")
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,' ]*|[.,]\d+)(?:e[+-]?\d+)? ?%?")


class Kind(Enum):
    MISSING = auto()
    NUMBER = auto()
    DATE = auto()
    CLOCK = auto()
    WORD = auto()


def plain(cell: Cell) -> str:
    """Return a cell in lower case, with ordinary digits, dashes and spaces."""
    if not isinstance(cell, str):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_PLAIN)
    return " ".join(text.casefold().split())


def kind_of(cell: Cell) -> Kind:
    if not isinstance(cell, str):
        return Kind.NUMBER
    return _kind_of_text(plain(cell)[: _LONGEST_VALUE + 1])


@lru_cache(maxsize=4096)
def _kind_of_text(text: str) -> Kind:
    if text in MISSING:
        return Kind.MISSING
    if len(text) > _LONGEST_VALUE:
        return Kind.WORD
    number = _NUMBER.fullmatch(text)
    if number and not re.search(r" \d\d?\b|\.\d\d?\.", text):
        return Kind.NUMBER
    date, clock = split_stamp(text)
    if date_fields(date):
        return Kind.DATE
    return Kind.CLOCK if clock and not date else Kind.WORD


def split_stamp(text: str) -> tuple[str, re.Match[str] | None]:
    """Split a plain timestamp into the text of its date and its time of day. An interval stands for its start."""
    text = _start_of(text[:_LONGEST_VALUE])
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}{}".format(*(part or "00" for part in compact.groups()[:6]), compact[7] or "")
    elif (":" not in text or text.count(":") > 2) and (loose := _LOOSE_CLOCK.fullmatch(text)):
        text = f"{loose[1]} {loose[2]}:{loose[3] or '00'}{(loose[4] or '').replace('.', ':')}"
    clock = _CLOCK.search(text)
    if clock is None:
        return text, None
    return (text[: clock.start()].rstrip("t_, ") + text[clock.end() :]).strip(), clock


def is_interval(text: str) -> bool:
    """Tell whether a plain timestamp gives both a start and an end."""
    text = _DASH_BEFORE_CLOCK.sub(r"\1 ", text)
    return bool(re.search(r" - | to | bis |/\d{4}-", text) or re.fullmatch(r"[\d:apm ]+-[\d:apm ]+", text))


def _start_of(text: str) -> str:
    if len(text) <= 23:
        if clocks := _CLOCK_INTERVAL.fullmatch(text):
            return clocks[1]
        if (hours := _HOUR_INTERVAL.fullmatch(text)) and (int(hours[2]) - int(hours[1])) % 24 == 1:
            return f"{hours[1]}:00"
    if " - " in text:
        text = _DASH_BEFORE_CLOCK.sub(r"\1 ", text)
    return _REPEAT_MARK.sub("", _INTERVAL_END.sub("", text))


def digits_of(cell: Cell) -> str:
    """Return a whole number as bare digits, also if it is written as 12.0, 1.2E+01 or 20,230,120."""
    text = plain(cell)
    if text.isdigit():
        return text
    if re.fullmatch(r"\d{1,3}([,. ']\d{3}){2,}", text):
        return re.sub(r"\D", "", text)
    return plain(float(text.replace(",", "."))) if re.fullmatch(r"\d{1,14}([.,]\d+)?(e\+?\d\d?)?", text) else text


def words_of(name: str) -> str:
    """Return a name as plain words: "HourEnding" and "HOUR_ENDING" give "hour ending"."""
    return " ".join(re.findall(r"[^\W_]+", plain(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name[:200]))))


def date_fields(text: str) -> tuple[str, str, str] | None:
    """Return the three fields of a date as they are written; one of them may be the name of a month."""
    text = _FILLER.sub(lambda found: " " * found[0].isalpha(), unicodedata.normalize("NFD", text))
    text = _WEEKDAY.sub("", text)
    if re.search(r"[^a-z0-9 ,./_-]", text):
        return None
    fields = re.findall(r"[a-z]+|[0-9]+", text)
    digits = [len(field) for field in fields if field not in MONTHS and field.isdigit()]
    if len(fields) != 3 or len(digits) + any(field in MONTHS for field in fields) != 3:
        return None
    return (fields[0], fields[1], fields[2]) if sorted(digits)[-2] <= 2 and max(digits) in (2, 4) else None


def shown(cell: Cell) -> str:
    """Return a cell as a message quotes it."""
    text = " ".join(cell.split()) if isinstance(cell, str) else plain(cell)
    text = "".join(letter if letter.isprintable() else "?" for letter in text[:41])
    return f'"{text}"' if len(text) <= 40 else f'"{text[:37]}..."'


def written(name: str) -> str:
    """Return a name whole, as a study file must spell it."""
    return json.dumps(name[:200], ensure_ascii=False)
