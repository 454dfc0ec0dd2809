"""A case as tables of records with the field names of RAWX, from a RAW file's sections or from RAWX's JSON."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, count
from typing import Any

from pfdf.errors import PfdfError
from pfdf.io.formats.pandapower.tables import MOST_JSON_VALUES
from pfdf.io.formats.psse.attributes import OWNERS
from pfdf.io.formats.psse.sections import Line, RawFile, split_raw
from pfdf.io.formats.records import Record

_BLOCKS = " ".join(f"n{k} b{k}" for k in range(1, 9))
_RATES = "rate1 rate2 rate3"
_MORE_RATES = " ".join(f"rate{k}" for k in range(1, 13))
_CONTROL = "cod# cont# {} rma# rmi# vma# vmi# ntp# tab# cr# cx# cnxa#"
_WINDING = "windv# nomv# ang#"
_MACHINE = "mbase zr zx rt xt gtap stat rmpct pt pb"
_BRIDGE = "ip# nb# anmx# anmn# rc# xc# ebas# tr# tap# tmx# tmn# stp# ic# {} if# it# id# xcap#"
_CONVERTER = "ibus# type# mode# dcset# acset# aloss# bloss# minloss# smax# imax# pwf# maxq# minq# vsreg#"
_FACTS = "name ibus jbus mode pdes qdes vset shmx trmx vtmn vtmx vsmx imx linx rmpct owner set1 set2 vsref fcreg"

# The fields of each kind of line, from the revision that brought that layout. "#" stands for the winding or the
# converter. Revision 34 has a regulated node at the end of a line, and 35 has it after the regulated bus.
LAYOUTS = {
    "caseid": {29: "ic sbase rev xfrrat nxfrat basfrq"},
    "bus": {
        29: "ibus name baskv ide gl bl area zone vm va owner",
        31: "ibus name baskv ide area zone owner vm va nvhi nvlo evhi evlo",
    },
    "load": {
        29: "ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt",
        34: "ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt dgenp dgenq dgenm loadtype",
    },
    "fixshunt": {29: "ibus shntid stat gl bl"},
    "generator": {
        29: f"ibus machid pg qg qt qb vs ireg {_MACHINE} {OWNERS} wmod wpf nreg",
        35: f"ibus machid pg qg qt qb vs ireg nreg {_MACHINE} baslod {OWNERS} wmod wpf",
    },
    "acline": {
        29: f"ibus jbus ckt rpu xpu bpu {_RATES} gi bi gj bj stat len {OWNERS}",
        31: f"ibus jbus ckt rpu xpu bpu {_RATES} gi bi gj bj stat met len {OWNERS}",
        34: f"ibus jbus ckt rpu xpu bpu name {_MORE_RATES} gi bi gj bj stat met len {OWNERS}",
    },
    "sysswd": {29: f"ibus jbus ckt xpu {_MORE_RATES} stat nstat met stype name"},
    "transformer": {29: f"ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat {OWNERS} vecgrp zcod"},
    "impedances": {29: "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar"},
    "winding": {
        29: f"{_WINDING} {_RATES.replace('rate', 'wdg#rate')} {_CONTROL.format('')}",
        34: f"{_WINDING} {_MORE_RATES.replace('rate', 'wdg#rate')} {_CONTROL.format('')} node#",
        35: f"{_WINDING} {_MORE_RATES.replace('rate', 'wdg#rate')} {_CONTROL.format('node#')}",
    },
    "twotermdc": {29: "name mdc rdc setvl vschd vcmod rcomp delti met dcvmin cccitmx cccacc"},
    "bridge": {29: _BRIDGE.format("") + " nd#", 35: _BRIDGE.format("nd#")},
    "vscdc": {29: f"name mdc rdc {OWNERS}"},
    "converter": {29: f"{_CONVERTER} rmpct# nreg#", 35: f"{_CONVERTER} nreg# rmpct#"},
    "ntermdc": {29: "name nconv ndcbs ndcln mdc"},
    "facts": {29: f"{_FACTS} mname nreg", 35: f"{_FACTS} nreg mname"},
    "swshunt": {
        29: f"ibus modsw vswhi vswlo swreg rmidnt binit {_BLOCKS}",
        30: f"ibus modsw vswhi vswlo swreg rmpct rmidnt binit {_BLOCKS}",
        32: f"ibus modsw adjm stat vswhi vswlo swreg rmpct rmidnt binit {_BLOCKS} nreg",
        35: "ibus shntid modsw adjm stat vswhi vswlo swreg nreg rmpct rmidnt binit "
        + re.sub(r"n(\d)", r"s\1 n\1", _BLOCKS),
    },
    "area": {29: "iarea isw pdes ptol arname"},
    "zone": {29: "izone zoname"},
    "indmach": {29: "ibus imid stat"},
    "subnode": {29: "inode name ibus stat vm va"},
    "subswd": {29: f"inode jnode swdid name type stat nstat xpu {_RATES}"},
    "subterm": {29: "ibus inode type eqid"},
    "subterm2": {29: "ibus inode type jbus eqid"},
    "subterm3": {29: "ibus inode type jbus kbus eqid"},
}
_ONE_LINE = ("bus", "load", "fixshunt", "generator", "acline", "sysswd", "facts", "swshunt", "indmach", "area", "zone")
_TEXTS = {"name", "loadid", "shntid", "machid", "ckt", "imid", "swdid", "eqid", "type", "rmidnt", "arname", "zoname"}
_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eEdD][+-]?[0-9]++)?")


@dataclass(frozen=True)
class Case:
    """Each table's records, labelled by their place in the file. A table that pfdf does not use has empty ones."""

    tables: dict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, table: str, place: str, cells: dict[str, Any]) -> Record:
        self.tables[table].append(record := Record(place, cells, self.problems))
        return record


def case_of_rawx(text: str, source: str) -> Case:
    if text.count(",") > MOST_JSON_VALUES:
        raise PfdfError(f"{source}: the file holds more than the limit of {MOST_JSON_VALUES:,} values")
    try:
        document = json.loads(text, strict=False)
    except (ValueError, RecursionError) as cause:
        raise PfdfError(f"{source}: not valid JSON: {cause}") from None
    network = document.get("network") if isinstance(document, dict) else None
    if not isinstance(network, dict) or "caseid" not in network:
        raise PfdfError(f'{source}: this is not a RAWX case: it has no "network" with a "caseid"')
    case = Case()
    for name, table in network.items():
        match table:
            case {"fields": list(fields), "data": list(data)}:
                keys = [str(key).lower() for key in fields]
                for k, row in enumerate(data if not data or isinstance(data[0], list) else [data], 1):
                    if isinstance(row, list) and len(row) <= len(keys):
                        named = zip(keys, row, strict=False)
                        cells = {key: _value(key, cell) if isinstance(cell, str) else cell for key, cell in named}
                        case.add(name.lower(), f"{name} row {k}", cells)
                    else:
                        case.problems.append(f"{name} row {k}: it is not a list of at most {len(keys)} values")
            case {"fields": list()} if "data" not in table:
                pass
            case _:
                case.problems.append(f'{name}: it is not a table with "fields" and "data"')
    return case


def case_of_raw(text: str, source: str) -> Case:
    raw = split_raw(text, source)
    reader = _Reader(raw)
    reader.add("caseid", raw.header)
    if not raw.header.field(2):
        reader.case.notes.append(f"The header has no field for the revision, which was taken as {raw.revision}.")
    several = {"transformer": reader.transformers, "impcor": reader.corrections, "sub": reader.substations}
    several |= {"twotermdc": reader.two_terminal, "vscdc": reader.vsc, "ntermdc": reader.multi_terminal}
    for table, lines in raw.sections.items():
        if table in several:
            several[table](iter(lines))
        elif table in _ONE_LINE:
            for line in lines:
                reader.add(table, line)
        elif lines:
            reader.case.add(table, f"line {lines[0].number}", {})
    return reader.case


class _Reader:
    def __init__(self, raw: RawFile) -> None:
        self.revision, self.case = raw.revision, Case()
        self.keys: dict[tuple[str, int, str], list[str]] = {}

    def cells(self, layout: str, line: Line, part: str = "") -> dict[str, Any]:
        key = layout, self.revision_of(layout, line), part
        if key not in self.keys:
            since = max(revision for revision in LAYOUTS[layout] if revision <= key[1])
            self.keys[key] = LAYOUTS[layout][since].replace("#", part).split()
        further = (f"field {k}" for k in count(len(self.keys[key]) + 1))
        named = zip(chain(self.keys[key], further), line.fields, strict=False)
        return {name: _value(name, text) for name, text in named if text}

    def revision_of(self, layout: str, line: Line) -> int:
        """Tell the lines that some writers give in the layout of another revision than the header's."""
        if layout == "swshunt" and self.revision <= 30:
            if not _is_quoted(line.field(5)) and _NUMBER.fullmatch(line.field(6)):
                self.case.problems.append(f"line {line.number}: this switched shunt is of a revision before 29")
            return 29 if _is_quoted(line.field(5)) else 30
        if layout == "acline" and self.revision >= 34 and _NUMBER.fullmatch(line.field(6)) and len(line.fields) <= 24:
            return 33
        return 33 if layout == "winding" and self.revision >= 34 and len(line.fields) in (16, 17) else self.revision

    def add(self, table: str, line: Line, more: dict[str, Any] | None = None) -> Record:
        return self.case.add(table, f"line {line.number}", self.cells(table, line) | (more or {}))

    def group(self, table: str, first: Line, lines: Iterator[Line], parts: list[tuple[str, str]]) -> None:
        """Add a record whose further lines have these layouts."""
        found = list(zip(parts, lines, strict=False))
        more = {key: value for (layout, part), line in found for key, value in self.cells(layout, line, part).items()}
        record = self.add(table, first, more)
        if len(found) < len(parts):
            record.fail(f"this record lacks some of its {len(parts) + 1} lines")

    def transformers(self, lines: Iterator[Line]) -> None:
        for first in lines:
            windings = "123" if self.cells("transformer", first).get("kbus") else "12"
            self.group("transformer", first, lines, [("impedances", ""), *(("winding", k) for k in windings)])

    def two_terminal(self, lines: Iterator[Line]) -> None:
        for first in lines:
            self.group("twotermdc", first, lines, [("bridge", "r"), ("bridge", "i")])

    def vsc(self, lines: Iterator[Line]) -> None:
        for first in lines:
            self.group("vscdc", first, lines, [("converter", "1"), ("converter", "2")])

    def multi_terminal(self, lines: Iterator[Line]) -> None:
        for first in lines:
            record = self.add("ntermdc", first)
            for _ in zip(range(sum(map(record.whole, ("nconv", "ndcbs", "ndcln")))), lines, strict=False):
                pass

    def corrections(self, lines: Iterator[Line]) -> None:
        """Add a row for each point. From revision 34 a factor is complex, and a table may go on over more lines."""
        table = None
        for line in lines:
            values = [_value("", text) for text in line.fields]
            size = 3 if self.revision >= 34 and len(values) != 23 else 2
            if size == 2 or len(values) % 3:
                table, *values = values
            for k in range(0, len(values), size):
                if any(point := values[k : k + size]):
                    cells = dict(zip(("tap", "refact", "imfact"), point, strict=False), itable=table)
                    self.case.add("impcor", f"line {line.number}", cells)

    def substations(self, lines: Iterator[Line]) -> None:
        """Each has a first line, and then its nodes, its switches and its terminals, each part ended by a zero."""
        for first in lines:
            if first.fields == ["0"]:
                continue
            station = {"isub": _value("", first.field(0))}
            self.case.add("sub", f"line {first.number}", station)
            for table in ("subnode", "subswd", "subterm"):
                while (line := next(lines, None)) and line.fields != ["0"]:
                    ends = {5: "2", 6: "3"}.get(len(line.fields), "") if table == "subterm" else ""
                    self.case.add(table, f"line {line.number}", self.cells(table + ends, line) | station)


def _is_quoted(text: str) -> bool:
    return len(text) > 1 and text[0] in "'\"" and text[-1] == text[0]


def _value(name: str, text: str) -> Any:
    text = text[1:-1].strip().replace("''", "'") if _is_quoted(text) else text
    if name in _TEXTS or not _NUMBER.fullmatch(text):
        return text or None
    return float(text.lower().replace("d", "e"))
