"""Restate the tables of an older pandapower. Version 1 counted kW, and took generation as negative."""

from typing import Any

from pfdf.io.formats.pandapower.tables import Frame, Tables

_RENAMED = (("imax_ka", "max_i_ka"), ("tp_", "tap_"), ("_st_", "_step_"), ("_mid", "_neutral"), ("vsc", "vk"))
_UNITS = {"kw": "mw", "kvar": "mvar", "kva": "mva"}
_OPPOSITE = {"min": "max", "max": "min"}


def in_todays_terms(tables: Tables) -> Tables:
    if str(tables.entries.get("version")).startswith(("1.", "2.")):  # A changer type meant nothing before version 3.
        frames = {name: _without_changer_types(frame) for name, frame in tables.frames.items()}
        tables = Tables(frames, tables.entries, tables.problems)
    in_kw = any("p_kw" in frame.columns and "p_mw" not in frame.columns for frame in tables.frames.values())
    if "sn_mva" in tables.entries or not (in_kw or "sn_kva" in tables.entries or "version" in tables.entries):
        return tables
    frames = {name: _restated(name, frame) for name, frame in tables.frames.items()}
    sn_mva = _scaled(tables.entries.get("sn_kva", 1000), 1e-3)
    return Tables(frames, {"f_hz": 50} | tables.entries | {"sn_mva": sn_mva}, tables.problems)


def _without_changer_types(frame: Frame) -> Frame:
    return Frame(frame.index, [name.replace("_changer_type", "_unused") for name in frame.columns], frame.rows)


def _restated(table: str, frame: Frame) -> Frame:
    columns = [_column(table, name) for name in frame.columns]
    rows = [[_scaled(cell, factor) for cell, (_, factor) in zip(row, columns, strict=True)] for row in frame.rows]
    names = [name for name, _ in columns]
    if table == "impedance" and "r_pu" in names and "x_pu" in names:
        rows = [row + [row[names.index("r_pu")], row[names.index("x_pu")]] * 2 for row in rows]
        names += ["rft_pu", "xft_pu", "rtf_pu", "xtf_pu"]
    return Frame(frame.index, names, rows)


def _column(table: str, name: str) -> tuple[str, float]:
    """Return a column's name today, and the factor on its values."""
    for old, new in _RENAMED:
        name = name.replace(old, new)
    *words, unit = name.split("_")
    if unit not in _UNITS or not words or name == "pfe_kw":
        return name, 1
    generated = table in ("gen", "sgen", "ext_grid") and unit != "kva"
    if generated:
        words[0] = _OPPOSITE.get(words[0], words[0])
    return "_".join([*words, _UNITS[unit]]), -1e-3 if generated else 1e-3


def _scaled(cell: Any, factor: float) -> Any:
    return cell * factor if factor != 1 and isinstance(cell, int | float) and abs(cell) < 1e300 else cell
