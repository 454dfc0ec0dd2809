"""``pfdf init``: write a commented study for a user's network and series."""

import json
import os
import shlex
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

from pfdf._files import check_writable, write_text
from pfdf.commands.columns import Column, is_bus_load, judge_columns
from pfdf.commands.console import say, say_paragraphs
from pfdf.commands.printing import print_notes
from pfdf.commands.studies import base_case
from pfdf.errors import PfdfError, did_you_mean
from pfdf.grid.network import PQ, Network
from pfdf.grid.outputs import network_limits
from pfdf.io.networks import read_network
from pfdf.io.series import SERIES_KEYS, SeriesOptions, SeriesTable, read_series
from pfdf.io.study_file import VERSION, load_study
from pfdf.report.wording import figure

_MOST_EXAMPLES = 8

_SHARED_BALANCE = """\
# Who takes up changes in load and generation. With mode = "slack" and no shares, the reference bus takes them all.
[balance]
mode = "participation"
shares = "dispatch"    # in proportion to their output; or "capacity", or weights by row like { 1 = 0.6, 2 = 0.4 }
dispatch = "mean"      # scale the generators' set-points to the mean demand"""
_SLACK_BALANCE = """\
# The reference bus takes up every change in load and generation.
[balance]
mode = "slack\""""
_PLACEHOLDER = """\
# A PLACEHOLDER: all loads move together between 60%, 80% and 100% of the network file's, about once a day.
# Put measured data in its place: give [process.daily] the keys file, column and divide_by = "peak" instead.
[[load]]
buses = "rest"
process = "daily"
shared = true          # false gives each bus its own copy, which narrows the spread of the total

[process.daily]
values = [0.6, 0.8, 1.0]
rates_per_h = [[0, 0.125, 0], [0.1, 0, 0.1], [0, 0.17, 0]]    # row i holds the rates out of state i"""
_OUTAGES = """\
To let units and branches fail, remove the marks below and put in your own rows and figures.
[[generator]]
rows = [{generator}]
process = {{ mttf_h = 1200, mttr_h = 50 }}

[[branch]]
rows = [{branch}]
process = {{ failures_per_year = 0.4, mttr_h = 10 }}"""
_BAND = '[[limit]]\nbuses = "all"\nvmin_pu = 0.95\nvmax_pu = 1.05'
_RATING = '[[limit]]\nbranches = "all"\nrating_mva = 100'
_FARM = """\
[[farm]]
bus = {bus}
wind = "{process}"
turbines = {{ {process} = 10 }}

[turbine.{process}]
rated_mw = 2
cut_in_m_s = 3
rated_m_s = 12
cut_out_m_s = 25"""


def init(arguments: Namespace) -> None:
    """Write the study, say what was guessed, and prove that it loads and that its base case solves."""
    path = Path(arguments.output or f"{Path(arguments.network).stem}.toml")
    _check_target(path, arguments)
    options = _series_options(arguments)
    draft = _Draft(read_network(arguments.network), path, arguments.network)
    if arguments.series is None:
        draft.add_placeholder()
    else:
        draft.add_series(_read(arguments.series, options), arguments.series, options, arguments.load)
    draft.add_outages_and_limits()
    write_text(path, "\n\n".join(draft.blocks) + "\n")
    say(f"Wrote {path}. Read it, and correct these guesses:")
    say_paragraphs(draft.guesses, "- ")
    study = load_study(path)
    print_notes(list(study.notes), every=False)
    say_paragraphs(base_case(study._model))
    say(f"Next: {shlex.join(['pfdf', 'run', path.as_posix(), '--report', path.with_suffix('.html').as_posix()])}")


def _check_target(path: Path, arguments: Namespace) -> None:
    check_writable(path)
    if path.suffix.lower() != ".toml":
        raise PfdfError(f"{path}: a study's name must end in .toml")
    if path.exists() and not arguments.force:
        raise PfdfError(f"{path} is already there; name another file with --output, or add --force to replace it")


def _series_options(arguments: Namespace) -> dict[str, Any]:
    if arguments.series is None and (arguments.set or arguments.load):
        raise PfdfError("--load and --set describe a series file, but none was given")
    options = {}
    for setting in arguments.set:
        key, equals, text = setting.partition("=")
        if not equals or (key := key.strip()) not in SERIES_KEYS:
            hint = did_you_mean(key, SERIES_KEYS) if equals else ""
            raise PfdfError(f"--set {setting}: write KEY=VALUE with one of {', '.join(SERIES_KEYS)}{hint}")
        try:
            options[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            options[key] = text
    return options


def _read(path: str, options: dict[str, Any]) -> SeriesTable:
    try:
        return read_series(path, None, SeriesOptions(**options))
    except PfdfError as error:
        names_a_key = any(f"{key} =" in str(error) for key in SERIES_KEYS)
        raise PfdfError(
            f"{error}\n  Give such a key to pfdf init as --set KEY=VALUE." if names_a_key else error
        ) from None


def _has_power_stations(network: Network) -> bool:
    """Whether most generation comes from several units that hold a voltage. Others, like rooftop PV, follow no load."""
    output = network.generators.pg_mw * network.generators.in_service
    stations = output[(network.buses.kind[network.generator_at] != PQ) & (output > 0)]
    return bool(len(stations) > 1 and 2 * stations.sum() > output.sum() and network.buses.pd_mw.sum() > 0)


class _Draft:
    """The blocks of a study file, and the guesses made in them."""

    def __init__(self, network: Network, path: Path, network_file: str) -> None:
        self._network, self._folder = network, path.parent
        self._file_keys = ""
        shared = _has_power_stations(network)
        self.blocks = [
            f"# A pfdf study. `pfdf check` lists its problems, and `pfdf run` solves it.\nversion = {VERSION}\n"
            f"network = {self._relative(network_file)}\n"
            "reactive_limits = false    # true lets a generator's voltage go when it reaches Qmin or Qmax",
            _SHARED_BALANCE if shared else _SLACK_BALANCE,
        ]
        self.guesses = [
            "The generators follow the demand, in proportion to their output."
            if shared
            else "The reference bus follows the demand, and other generators keep their output."
        ]

    def add_placeholder(self) -> None:
        """Let the loads follow a made-up chain, and say so."""
        if (self._network.buses.pd_mw > 0).any():
            self.blocks[0] += '\ndescription = "The loads follow a made-up pattern."    # shown in the report'
            self.blocks.append(_PLACEHOLDER)
            self.guesses.append("The loads follow a made-up daily pattern. Replace it before you rely on a figure.")

    def add_series(self, series: SeriesTable, file: str, options: dict[str, Any], load: str | None) -> None:
        """Attach the columns whose meaning is plain, and leave an example for each of the others."""
        keys = [f"file = {self._relative(file)}", *(f"{key} = {_toml(value)}" for key, value in options.items())]
        self._file_keys = "\n".join(keys)
        main, others = judge_columns(series, self._network, load)
        if main is not None:
            self._add_main_load(main)
        unused = []
        for column in others:
            if is_bus_load(column):
                self._add_bus_load(column)
            elif column.kind == "source" and column.bus is not None and column.mw is not None:
                self.blocks.append(self._injection(column, column.bus))
                self.guesses.append(f'"{column.name}" is fed in at bus {column.bus}.')
            else:
                unused.append(column)
        if main is None and not any(map(is_bus_load, others)):
            self.add_placeholder()
        self._add_examples(unused)

    def _add_main_load(self, column: Column) -> None:
        total = figure(self._network.buses.pd_mw.clip(min=0).sum(), 4)
        self.blocks.append(
            f"# Each load is its value in the network file ({total} MW in all) times this column over its peak, "
            f"{figure(column.peak, 4)}.\n"
            f"# If the column is the total of these loads, delete divide_by and add total_mw = {column.mw or 1:g}"
            " under buses.\n"
            f'[[load]]\nbuses = "rest"    # every load that no other [[load]] names; or a list of buses\n'
            f'process = "{column.process}"\n\n{self._process(column, scaled=True)}'
        )
        self.guesses.append(
            f'The loads follow "{column.name}", scaled so that its peak is the load in the network file.'
        )

    def _add_bus_load(self, column: Column) -> None:
        size = "" if column.mw is None else f"\ntotal_mw = {column.mw:g}    # the MW for a value of 1"
        entry = f'[[load]]\nbuses = [{column.bus}]\nprocess = "{column.process}"{size}'
        self.blocks.append(f"{entry}\n\n{self._process(column, scaled=column.mw is None)}")
        how = "scaled so that its peak is the load in the network file" if column.mw is None else "as measured"
        self.guesses.append(f'"{column.name}" is the load at bus {column.bus}, {how}.')

    def _add_examples(self, unused: list[Column]) -> None:
        buses = self._network.buses
        bus = int(buses.number[buses.pd_mw.argmax()])
        for column in [column for column in unused if column.kind != "other"][:_MOST_EXAMPLES]:
            if column.kind == "source":
                example = self._injection(column, column.bus or bus)
            elif column.kind == "speed":
                example = f"{_FARM.format(bus=column.bus or bus, process=column.process)}\n\n{self._process(column)}"
            else:
                entry = f'[[load]]\nbuses = [{bus}]\nprocess = "{column.process}"'
                example = f"{entry}\n\n{self._process(column, scaled=True)}"
            words = f"To use the column {_toml(column.name)}, remove the marks below and put in its own bus and size."
            self.blocks.append(_commented(f"{words}\n{example}"))
        if unused:
            names = ", ".join(f'"{column.name}"' for column in unused)
            self.guesses.append(f"Not used: {names}. The study has an example for each that may be a load or a source.")

    def add_outages_and_limits(self) -> None:
        """Leave examples of outages and limits. A network with no voltage limit gets a usual band."""
        network = self._network
        labels = {"generator": network.generators.label[-1:], "branch": network.branches.label[-1:]}
        rows = {kind: "".join(one if one.isdigit() else _toml(one) for one in last) for kind, last in labels.items()}
        self.blocks.append(_commented(_OUTAGES.format(**rows)))
        self.guesses.append("No unit or branch fails.")
        kinds = {limit.output.partition(":")[0] for limit in network_limits(network)}
        if "vm" in kinds:
            self.blocks.append(
                _commented(f"Limits are those of the network file. To set another voltage band:\n{_BAND}")
            )
        else:
            self.blocks.append(f"# The network file has no voltage limits, so this band is assumed.\n{_BAND}")
            self.guesses.append("The network has no voltage limits, so 0.95 to 1.05 p.u. is assumed.")
        if "loading" not in kinds:
            self.blocks.append(
                _commented(f"No branch has a rating, so no overload is checked. To rate them:\n{_RATING}")
            )

    def _injection(self, column: Column, bus: int) -> str:
        entry = f"[[injection]]\nbus = {bus}\np_mw = {column.mw or 1:g}    # the MW for a value of 1"
        return f'{entry}\nprocess = "{column.process}"\n\n{self._process(column)}'

    def _process(self, column: Column, *, scaled: bool = False) -> str:
        scale = '\ndivide_by = "peak"' if scaled else ""
        return f"[process.{column.process}]\n{self._file_keys}\ncolumn = {_toml(column.name)}{scale}"

    def _relative(self, file: str) -> str:
        """Return a path as the study must write it. On Windows, another drive has no relative path."""
        target = Path(file).resolve()
        try:
            return _toml(Path(os.path.relpath(target, self._folder.resolve())).as_posix())
        except ValueError:
            return _toml(target.as_posix())


def _toml(value: Any) -> str:
    """JSON writes strings, numbers and their lists as TOML does."""
    return json.dumps(value, ensure_ascii=False)


def _commented(text: str) -> str:
    return "\n".join(f"# {line}".rstrip() for line in text.split("\n"))
