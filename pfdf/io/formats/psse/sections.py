"""Split a RAW file into its sections, refuse what pfdf cannot model, and write the rest out for powerio.

The format tells sections apart by their order. powerio 0.11 goes by the comments between them, and without those it
loses records silently. It also takes a file that is cut short, and reads a header with no revision as revision 33.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile

from pfdf._words import listed
from pfdf.errors import PfdfError, raise_problems

MOST_LINES = 1_000_000

_ORDER = (
    *("SYSTEM-WIDE", "BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "SYSTEM SWITCHING DEVICE", "TRANSFORMER"),
    *("AREA", "TWO-TERMINAL DC", "VSC DC LINE", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC", "MULTI-SECTION LINE"),
    *("ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE", "SWITCHED SHUNT", "GNE DEVICE", "INDUCTION MACHINE"),
    "SUBSTATION",
)
_SINCE_34 = ("SYSTEM-WIDE", "SYSTEM SWITCHING DEVICE", "SUBSTATION")
_READ = (*_ORDER[1:8], "IMPEDANCE CORRECTION", "SWITCHED SHUNT")
# What a record is, how many lines it has, and the field that is 0 when it is out of service. Where the number of lines
# varies, the first record stands for all.
_NOT_MODELLED = {
    "TWO-TERMINAL DC": ("two-terminal DC line", 3, 1),
    "VSC DC LINE": ("VSC DC line", 3, 1),
    "MULTI-TERMINAL DC": ("multi-terminal DC line", MOST_LINES, None),
    "FACTS DEVICE": ("FACTS device", 1, 3),
    "GNE DEVICE": ("GNE device", MOST_LINES, None),
    "INDUCTION MACHINE": ("induction machine at bus", 1, 2),
}
_BUS_FIELDS = {
    "LOAD": 1,
    "FIXED SHUNT": 1,
    "GENERATOR": 1,
    "BRANCH": 2,
    "SYSTEM SWITCHING DEVICE": 2,
    "SWITCHED SHUNT": 1,
}
_DATA = re.compile(r"""(?:'[^']*+'|"[^"]*+"|[^/])*+""")
_FIELD = re.compile(r"""\s*+('[^']*+'|"[^"]*+"|[^,\s]*+)\s*+,?""")
_END_OF = re.compile(r"END OF ([A-Z -]{1,30}?) DATA")


@dataclass(frozen=True)
class Line:
    number: int
    fields: list[str]

    def field(self, position: int) -> str:
        return self.fields[position] if position < len(self.fields) else ""


@dataclass(frozen=True)
class RawFile:
    header: list[str]
    revision: int
    sections: dict[str, list[Line]]

    def text(self) -> str:
        """Return the sections that pfdf models, with the comments and the defaults that powerio needs."""
        names = _names(self.revision)
        lines = [",".join(self.header), "", ""]
        for name, following in zip(names, [*names[1:], ""], strict=True):
            lines += [",".join(self._completed(name, line.fields)) for line in self.sections[name] if name in _READ]
            lines.append(f"0 / END OF {name} DATA" + (f", BEGIN {following} DATA" if following else ""))
        return "\n".join([*lines, "Q", ""])

    def unused(self) -> list[str]:
        names = [name.lower() for name, lines in self.sections.items() if lines and name not in _READ]
        return [f"Sections that pfdf does not use: {listed(names)}."] if names else []

    def line_of(self, field: str) -> int | None:
        """Return the first line that holds this field."""
        return next((line.number for name in _READ for line in self.sections[name] if field in line.fields), None)

    def _completed(self, section: str, fields: list[str]) -> list[str]:
        if section == "BRANCH" and len(fields) > 1:  # A minus sign marks the metered end.
            return [fields[0], fields[1].removeprefix("-"), *fields[2:]]
        if section == "GENERATOR":  # The format's defaults for QT, QB, PT and PB, where powerio takes 0.
            pt = 17 if self.revision >= 35 else 16
            defaults = {4: "9999", 5: "-9999", pt: "9999", pt + 1: "-9999"}
            return [field or defaults.get(k, "") for k, field in enumerate(fields + [""] * (pt + 2 - len(fields)))]
        return fields


def split_raw(text: str, source: str) -> RawFile:
    if text.count("\n") > MOST_LINES:
        raise PfdfError(f"{source}: the file has more than the limit of {MOST_LINES:,} lines")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if not line.lstrip().startswith("@!")]
    lines = list(dropwhile(lambda numbered: not numbered[1].strip(), lines))
    header = _fields(lines[0][1]) if lines else []
    revision = _revision(header, source)
    sections = _sections(lines[3:], _names(revision), source)
    raise_problems(source, [*_not_modelled(sections), *_faults(sections)])
    return RawFile(header, revision, sections)


def _names(revision: int) -> list[str]:
    return [name for name in _ORDER if revision >= 34 or name not in _SINCE_34]


def _fields(line: str) -> list[str]:
    data = _DATA.match(line)
    return _FIELD.findall(data[0].strip())[:-1] if data else []


def _revision(header: list[str], source: str) -> int:
    stated = header[2].removesuffix(".0") if len(header) > 2 else ""
    if stated not in ("32", "33", "34", "35"):
        found = f'revision "{stated[:20]}"' if stated else "no revision"
        raise PfdfError(f"{source}, line 1: the header gives {found}; pfdf reads RAW revisions 32 to 35")
    if header[0] not in ("0", ""):
        raise PfdfError(f"{source}, line 1: IC is {header[0][:20]} and not 0, so this is a change to another case")
    return int(stated)


def _sections(lines: list[tuple[int, str]], names: list[str], source: str) -> dict[str, list[Line]]:
    """Assign the lines by their order. A comment may tell of sections that the writer left out."""
    sections: dict[str, list[Line]] = {name: [] for name in _ORDER}
    pending: list[Line] = []
    at = 0
    for number, text in lines:
        fields = _fields(text)
        if fields in (["Q"], ["q"]):
            break
        if at == len(names) and fields and fields != ["0"]:
            raise PfdfError(f"{source}, line {number}: there are data after the last section")
        if fields == ["0"] and at < len(names) and names[at] != "SUBSTATION":
            if (comment := _END_OF.search(text.upper())) and comment[1] in names:
                if names.index(comment[1]) < at:
                    raise PfdfError(f"{source}, line {number}: the {comment[1].lower()} section is out of order")
                at = names.index(comment[1])
            sections[names[at]], at, pending = pending, at + 1, []
        elif fields and fields != ["0"]:
            at += names[at] == "SYSTEM-WIDE" and fields[0].isdecimal()
            pending.append(Line(number, fields))
    else:
        if at <= names.index("SWITCHED SHUNT"):
            raise PfdfError(f"{source}: the file is cut short in the {names[at].lower()} section, with no closing Q")
    if pending:
        sections[names[at]] = pending
    return sections


def _not_modelled(sections: dict[str, list[Line]]) -> Iterator[str]:
    for name, (what, height, status) in _NOT_MODELLED.items():
        for line in sections[name][::height]:
            if status is None or line.field(status) != "0":
                yield f"line {line.number}: pfdf cannot model the {what} {line.fields[0][:40]}"


def _faults(sections: dict[str, list[Line]]) -> Iterator[str]:
    """Find by their lines the faults that powerio reports one at a time with no place, or lets pass."""
    buses: set[str] = set()
    for line in sections["BUS"]:
        if (number := line.field(0).lstrip("0")) in buses:
            yield f"line {line.number}: bus {number} is in the bus section already"
        if line.field(3) not in ("", "1", "2", "3", "4"):
            yield f"line {line.number}: bus {number} has the type {line.field(3)[:20]}, and not 1, 2, 3 or 4"
        buses.add(number)
    transformers = list(_transformers(sections["TRANSFORMER"]))
    connections = [(line, line.fields[:count]) for name, count in _BUS_FIELDS.items() for line in sections[name]]
    connections += [(lines[0], lines[0].fields[: height - 2]) for lines, height in transformers]
    for line, ends in connections:
        for end in ends:
            if end.removeprefix("-").lstrip("0") not in buses:
                yield f"line {line.number}: bus {end[:20]} is not in the bus section"
    for lines, height in transformers:
        if len(lines) < height or not lines[1].field(1):
            yield f"line {lines[0].number}: this transformer lacks its reactance, or some of its {height} lines"
    yield from (f"line {line.number}: the reactance is missing" for line in sections["BRANCH"] if not line.field(4))
    for name in _READ:
        yield from (f"line {line.number}: the first field is empty" for line in sections[name] if not line.field(0))


def _transformers(lines: list[Line]) -> Iterator[tuple[list[Line], int]]:
    """Yield each transformer's lines, and how many it should have: four with two windings, five with three."""
    at = 0
    while at < len(lines):
        height = 4 if lines[at].field(2) in ("0", "") else 5
        yield lines[at : at + height], height
        at += height
