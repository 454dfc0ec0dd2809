"""The text of the study that ``pfdf init`` writes, and the guesses in it."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from pfdf._types import Bools
from pfdf._words import counted, listed
from pfdf.commands.columns import Column, judge_columns
from pfdf.grid.circuit import build_circuit
from pfdf.grid.controls.choice import KINDS, active_controls, in_words
from pfdf.grid.network import PQ, REFERENCE, Network
from pfdf.grid.outputs import network_limits
from pfdf.io.series import SeriesTable
from pfdf.io.study_file import VERSION
from pfdf.report.wording import figure

_MOST_EXAMPLES = 8
_PER_M_S = {"km/h": 3.6, "mph": 2.237, "knots": 1.944, "kn": 1.944, "kt": 1.944}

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
_MERIT_BALANCE = """\
# Each state is dispatched by cost, as if all stood at one bus. The reference bus takes the losses.
[balance]
mode = "merit_order\""""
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
_OPTIONS = """\
For `pfdf reliability` and `pfdf compare-options`, let the operator act, and list the cures to weigh.
On a radial grid, add switching_h = 1 under [remedy] to get SAIFI and SAIDI.
[remedy]
lost_load_per_mwh = 10000

[appraisal]
discount_rate = 0.05

[[option]]
name = "Second circuit"
investment = 1e6
life_years = 40
new_branch = {{ parallel_to = {branch} }}"""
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


def _has_power_stations(network: Network) -> bool:
    """Whether most generation comes from several units that hold a voltage. Others, like rooftop PV, follow no load."""
    output = network.generators.pg_mw * network.generators.in_service
    stations = output[(network.buses.kind[network.generator_at] != PQ) & (output > 0) & ~_has_profile(network)]
    return bool(len(stations) > 1 and 2 * stations.sum() > output.sum() and network.buses.pd_mw.sum() > 0)


def _has_profile(network: Network) -> Bools:
    """Tell the generators whose output follows one of the network's own profiles."""
    known = network._elements
    named = {(table, k) for (table, what), one in network._profiles.items() if what == "p_mw" for k in one.index}
    rows = [k for k, *name in zip(known.generator, known.table, known.index, strict=True) if tuple(name) in named]
    return np.isin(np.arange(len(network.generators)), rows)


def _awaits_dispatch(network: Network) -> bool:
    """Whether the file leaves the output of some unit, other than a slack, to an optimiser that has not run."""
    units, at_slack = network.generators, network.buses.kind[network.generator_at] == REFERENCE
    unset = units.in_service & (units.pg_mw == 0) & (units.pmax_mw > 0) & ~_has_profile(network)
    free = [k for k, dispatchable in network._dispatchable.items() if dispatchable and unset[k]]
    return len(free) > len(set(network.generator_at[free][at_slack[free]]))


class Draft:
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
        if _awaits_dispatch(network):
            self.blocks[1] = _MERIT_BALANCE
            self.guesses = ["The network has costs and no dispatch, so its generators run in the order of their cost."]
        if network._rated_in_current:
            basis, which = ("file", "Some") if network._rated_in_power else ("current", "The")
            self.blocks[0] += f'\nrating_basis = "{basis}"   # "power" limits each branch\'s MVA, whatever its voltage'
            self.guesses.append(f"{which} branches are rated in current, so a loading is a share of the rated kA.")

    def add_controls(self) -> None:
        """Switch on the network's controls, unless they contradict each other."""
        choice = active_controls(self._network, build_circuit(self._network), KINDS)
        if choice.problems:
            self.blocks[0] += "\ncontrols = false           # true once the network's controls agree with each other"
            self.guesses.append(f"The network's controls are off, since {choice.problems[0].rstrip('.')}.")
        elif choice.controls:
            self.blocks[0] += "\ncontrols = true            # false keeps the network's controls as it saved them"
            self.guesses.append(f"The network's controls act: {in_words(choice.counts)}.")

    def add_own_profiles(self) -> None:
        """Leave the network's profiles to move it, as they do when a study gives none, or else make up a pattern."""
        if not self._network._profiles:
            self.add_placeholder()
            return
        parts = [
            f"{quantity} of {counted(len(one.index), table, table + 'es' if table in ('branch', 'bus') else '')}"
            for (table, quantity), one in self._network._profiles.items()
        ]
        words = f"The network file's own profiles are used: {', '.join(parts)}."
        self.blocks.append(
            f"# {words}\n# If their rows have no dates, [profiles] takes step_h, the hours between them."
        )
        self.guesses.append(words)

    def add_placeholder(self) -> None:
        """Let the loads follow a made-up chain, and say so."""
        if (self._network.buses.pd_mw > 0).any():
            self.blocks[0] += '\ndescription = "The loads follow a made-up pattern."    # shown in the report'
            self.blocks.append(_PLACEHOLDER)
            self.guesses.append("The loads follow a made-up daily pattern. Replace it before you rely on a figure.")

    def add_series(self, series: SeriesTable, file: str, options: dict[str, Any], load: str | None) -> None:
        """Attach the columns whose meaning is plain, and leave an example for each of the others."""
        keys = [f"file = {self._relative(file)}", *(f"{key} = {as_toml(value)}" for key, value in options.items())]
        self._file_keys = "\n".join(keys)
        main, others = judge_columns(series, self._network, load, averaged="step_h" in options)
        plants = [column for column in others if column.kind == "source" and column.unit is not None]
        if self._network._profiles:
            self.blocks[0] += "\nprofiles = false           # leaves out the network file's own" * (not plants)
            self.guesses.append(f"The network file's own profiles are not used; {Path(file).name} takes their place.")
        if main is not None:
            self._add_main_load(main)
        unused = []
        for column in others:
            if column.kind == "load" and column.buses:
                self._add_own_load(column)
            elif column.kind == "source" and column.unit is not None:
                continue
            elif column.kind == "source" and column.buses and column.mw is not None:
                self.blocks.append(self._injection(column, column.buses[0]))
                self.guesses.append(f'"{column.name}" is fed in at bus {column.buses[0]}.')
            else:
                unused.append(column)
        self._add_plants(plants)
        if main is None and not any(column.kind == "load" and column.buses for column in others):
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
            + " It looks like a forecast, and the file has no actual load." * (column.kind == "forecast")
        )

    def _add_own_load(self, column: Column) -> None:
        size = "" if column.mw is None else f"\ntotal_mw = {column.mw:g}    # the MW for a value of 1"
        entry = f'[[load]]\nbuses = {list(column.buses)}\nprocess = "{column.process}"{size}'
        self.blocks.append(f"{entry}\n\n{self._process(column, scaled=column.mw is None)}")
        how = "scaled so that its peak is the load in the network file" if column.mw is None else "as measured"
        place = (
            f"of {column.zone} ({counted(len(column.buses), 'bus', 'buses')})"
            if column.zone
            else f"at bus {column.buses[0]}"
        )
        self.guesses.append(f'"{column.name}" is the load {place}, {how}.')

    def _add_plants(self, plants: list[Column]) -> None:
        """Give each unit that a column names that column as its profile."""
        units, elements = self._network.generators, self._network._elements
        element_of = {int(unit): k for k, unit in enumerate(elements.generator)}
        tables: dict[str, tuple[list[str], list[str]]] = {}
        for column in plants:
            k = column.unit or 0
            shares = column.mw is None and column.peak <= 1.001 and 2 < units.pmax_mw[k] < np.inf
            mw = float(units.pmax_mw[k]) if shares else column.mw or 1.0
            at = element_of[k]
            names, scales = tables.setdefault(elements.table[at], ([], []))
            key, scale = as_toml(str(elements.index[at])), mw / (elements.sign[at] * elements.scaling[at])
            names.append(f"columns.{key} = {as_toml(column.name)}")
            scales += [f"scale.{key} = {scale:.10g}    # the MW for a value of 1"] * bool(scale != 1)
            how = "as a share of its Pmax" if shares else "as measured" if column.mw else "taken to be in MW"
            self.guesses.append(f'"{column.name}" is the output of generator {units.label[k]}, {how}.')
        for table, (names, scales) in tables.items():
            words = "# Each unit gives the MW of its column, and takes no share of the balancing."
            self.blocks.append("\n".join([words, f"[profiles.{table}.p_mw]", self._file_keys, *names, *scales]))

    def _add_examples(self, unused: list[Column]) -> None:
        buses = self._network.buses
        bus = int(buses.number[buses.pd_mw.argmax()])
        for column in [column for column in unused if column.kind not in ("other", "forecast")][:_MOST_EXAMPLES]:
            if column.kind == "source":
                example = self._injection(column, (*column.buses, bus)[0])
            elif column.kind == "speed":
                example = (
                    f"{_FARM.format(bus=(*column.buses, bus)[0], process=column.process)}\n\n{self._process(column)}"
                )
                if divisor := _PER_M_S.get(column.measure.lower()):
                    example += f"\ndivide_by = {divisor}    # from {column.measure} to m/s"
            else:
                entry = f'[[load]]\nbuses = [{bus}]\nprocess = "{column.process}"'
                example = f"{entry}\n\n{self._process(column, scaled=True)}"
            words = f"To use the column {as_toml(column.name)}, remove the marks below and put in its own bus and size."
            self.blocks.append(_commented(f"{words}\n{example}"))
        if unused:
            names = listed([f'"{one.name}"' + " (a forecast)" * (one.kind == "forecast") for one in unused], 30)
            self.guesses.append(f"Not used: {names}. The study has examples for those that may be loads or sources.")

    def add_outages_and_limits(self) -> None:
        """Leave examples of outages, limits and options. A network with no voltage limit gets a usual band."""
        network = self._network
        labels = {"generator": network.generators.label[-1:], "branch": network.branches.label[-1:]}
        rows = {kind: "".join(one if one.isdigit() else as_toml(one) for one in last) for kind, last in labels.items()}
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
        self.blocks.append(_commented(_OPTIONS.format(**rows)))

    def _injection(self, column: Column, bus: int) -> str:
        entry = f"[[injection]]\nbus = {bus}\np_mw = {column.mw or 1:g}    # the MW for a value of 1"
        return f'{entry}\nprocess = "{column.process}"\n\n{self._process(column)}'

    def _process(self, column: Column, *, scaled: bool = False) -> str:
        scale = '\ndivide_by = "peak"' if scaled else ""
        return f"[process.{column.process}]\n{self._file_keys}\ncolumn = {as_toml(column.name)}{scale}"

    def _relative(self, file: str) -> str:
        """Return a path as the study must write it. On Windows, another drive has no relative path."""
        target = Path(file).resolve()
        try:
            return as_toml(Path(os.path.relpath(target, self._folder.resolve())).as_posix())
        except ValueError:
            return as_toml(target.as_posix())


def as_toml(value: Any) -> str:
    """JSON writes strings, numbers and their lists as TOML does."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{as_toml(key)} = {as_toml(one)}" for key, one in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _commented(text: str) -> str:
    return "\n".join(f"# {line}".rstrip() for line in text.split("\n"))
