"""Split a RAW file into its sections, and each line into its fields.

The format tells sections apart by their order. The comments between them are only a help where one is left out.
"""

import re
from dataclasses import dataclass
from itertools import dropwhile

from pfdf.errors import PfdfError

MOST_LINES = 1_000_000
REVISIONS = range(29, 36)

# Each section's name in the comments, and its table in RAWX.
SECTIONS = {
    "SYSTEM-WIDE": "general",
    "BUS": "bus",
    "LOAD": "load",
    "FIXED SHUNT": "fixshunt",
    "GENERATOR": "generator",
    "BRANCH": "acline",
    "SYSTEM SWITCHING DEVICE": "sysswd",
    "TRANSFORMER": "transformer",
    "AREA": "area",
    "TWO-TERMINAL DC": "twotermdc",
    "VSC DC LINE": "vscdc",
    "IMPEDANCE CORRECTION": "impcor",
    "MULTI-TERMINAL DC": "ntermdc",
    "MULTI-SECTION LINE": "msline",
    "ZONE": "zone",
    "INTER-AREA TRANSFER": "iatrans",
    "OWNER": "owner",
    "FACTS DEVICE": "facts",
    "SWITCHED SHUNT": "swshunt",
    "GNE DEVICE": "gne",
    "INDUCTION MACHINE": "indmach",
    "SUBSTATION": "sub",
}
_SINCE = {"FIXED SHUNT": 31, "SYSTEM-WIDE": 34, "SYSTEM SWITCHING DEVICE": 34, "SUBSTATION": 34}
_OTHER_NAMES = {"VOLTAGE SOURCE CONVERTER": "VSC DC LINE", "FACTS CONTROL DEVICE": "FACTS DEVICE", "GNE": "GNE DEVICE"}
_REVISION_BY_BUS_FIELDS = {11: 30, 9: 32, 13: 33}
# Inside a text, an apostrophe is doubled, or else a letter follows it.
_QUOTED = r"""'(?:[^']|''|'(?=[^\W\d]))*+'|"[^"]*+\""""
_DATA = re.compile(rf"(?:{_QUOTED}|[^/])*+")
_FIELD = re.compile(rf"\s*+({_QUOTED}|[^,\s]*+)\s*+,?")
_END_OF = re.compile(r"END OF ([A-Z -]{1,30}?) DATA")
_WRITER = re.compile(r"PSS[^ ]{0,5}E[- ](\d\d)\b")


@dataclass(frozen=True)
class Line:
    number: int
    fields: list[str]

    def field(self, position: int) -> str:
        return self.fields[position] if position < len(self.fields) else ""


@dataclass(frozen=True)
class RawFile:
    """The lines of each section, under the name of its table."""

    header: Line
    revision: int
    sections: dict[str, list[Line]]


def split_raw(text: str, source: str) -> RawFile:
    if text.count("\n") > MOST_LINES:
        raise PfdfError(f"{source}: the file has more than the limit of {MOST_LINES:,} lines")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if not line.lstrip().startswith("@!")]
    lines = list(dropwhile(lambda numbered: not numbered[1].strip(), lines)) or [(1, "")]
    revision = _revision(lines, f"{source}, line {lines[0][0]}")
    sections = _sections(lines[3:], _order(revision), source)
    header = Line(lines[0][0], _fields(lines[0][1]))
    return RawFile(header, revision, {table: sections[name] for name, table in SECTIONS.items()})


def _order(revision: int) -> list[str]:
    names = [name for name in SECTIONS if revision >= _SINCE.get(name, 0)]
    if revision <= 30:
        names.remove("SWITCHED SHUNT")
        names.insert(names.index("IMPEDANCE CORRECTION"), "SWITCHED SHUNT")
    return names


def _fields(line: str) -> list[str]:
    data = _DATA.match(line)
    return _FIELD.findall(data[0].strip())[:-1] if data else []


def _revision(lines: list[tuple[int, str]], place: str) -> int:
    """Return the header's revision. Up to 30 it had no field: then the writer's comment or the first bus tells."""
    header = Line(1, _fields(lines[0][1]))
    stated = header.field(2).removesuffix(".0")
    if not stated and (writer := _WRITER.search(lines[0][1].upper())):
        stated = writer[1]
    elif not stated and len(lines) > 3:
        stated = str(_REVISION_BY_BUS_FIELDS.get(len(_fields(lines[3][1])), ""))
    if stated not in map(str, REVISIONS):
        found = f'revision "{stated[:20]}"' if stated else "no revision"
        known = f"{REVISIONS[0]} to {REVISIONS[-1]}"
        raise PfdfError(f"{place}: the header gives {found}; pfdf reads RAW revisions {known}")
    return int(stated)


def _sections(lines: list[tuple[int, str]], names: list[str], source: str) -> dict[str, list[Line]]:
    """Assign the lines by their order. The substations keep the zeros that end their parts."""
    sections: dict[str, list[Line]] = {name: [] for name in SECTIONS}
    pending: list[Line] = []
    at = 0
    for number, text in lines:
        fields = _fields(text)
        ends = fields[:1] == ["0"] and (len(fields) == 1 or fields[1].upper() == "END")
        if fields in (["Q"], ["q"]):
            break
        if at == len(names) and fields and not ends:
            raise PfdfError(f"{source}, line {number}: there are data after the last section")
        if ends and at < len(names) and names[at] != "SUBSTATION":
            if (comment := _END_OF.search(text.upper())) and (
                name := _OTHER_NAMES.get(comment[1], comment[1])
            ) in names:
                if sections[name] and pending:
                    raise PfdfError(f"{source}, line {number}: the {name.lower()} section is out of order")
                at = names.index(name)
            sections[names[at]] += pending
            at, pending = at + 1, []
        elif fields and at < len(names):
            at += names[at] == "SYSTEM-WIDE" and fields[0].isdecimal()
            pending.append(Line(number, ["0"] if ends else fields))
    else:
        if at <= names.index("SWITCHED SHUNT"):
            raise PfdfError(f"{source}: the file is cut short in the {names[at].lower()} section, with no closing Q")
    if pending:
        sections[names[at]] += pending
    return sections
