"""The commands and their options. Nothing slow is imported here, so that ``--help`` is quick."""

import math
from argparse import ArgumentParser, ArgumentTypeError, RawDescriptionHelpFormatter
from collections.abc import Callable
from typing import Any

from pfdf import __version__
from pfdf.commands.explanations import EXPLANATIONS

_EXAMPLES = """\
examples:
  pfdf run rts79                          a built-in study
  pfdf init grid.m loads.xlsx             write grid.toml, a study of your own files
  pfdf run grid.toml --verify --report grid.html
  pfdf contingencies grid.toml            which outage breaks which limit
  pfdf run --help                         the options of one command
"""
_OUTAGES = 'such as "branch 7", a group, or branches, generators, groups or failing'
_FILES = {
    "report": "write a self-contained HTML report",
    "json": "write the figures as JSON; - prints it in place of the text",
    "csv": "write the main table as CSV; - prints it in place of the text",
    "geojson": "write the main table as GeoJSON, on the network's own coordinates",
    "save": "save the whole result, for pfdf show or pfdf.load_result",
}


def build_parser() -> ArgumentParser:
    """Return the parser. Each command sets ``handler``, its module and function."""
    parser = ArgumentParser(
        prog="pfdf",
        description="How likely, how often and for how long a power grid's limits are violated.",
        epilog=_EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"pfdf {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, module, options, summary in (
        ("run", "analyses", _run, "list a study's violations, worst first"),
        ("simulate", "analyses", _simulate, "list the violations by simulation, with an AC flow for every state"),
        ("events", "planning", _replay, "when each limit is violated, and for how long"),
        ("any-violation", "planning", _replay, "how much of the time any limit at all is violated"),
        ("timed-limits", "planning", _replay, "judge the limits that have a time allowance"),
        ("weather-years", "planning", _weather_years, "each year of the series beside the mean, and the worst"),
        ("contingencies", "planning", _contingencies, "take each element out through the series, and rank the outages"),
        ("hosting-capacity", "planning", _hosting_capacity, "the largest new plant or load that each bus can take"),
        ("uptake", "planning", _uptake, "chargers, heat pumps or solar plants at unknown homes"),
        ("snapshot", "snapshot", _snapshot, "solve one hour, with chosen outages, and write it for another solver"),
        ("rare-event", "analyses", _rare_event, "estimate one small tail by importance sampling"),
        ("adequacy", "analyses", _adequacy, "loss of load from a shortage of generation"),
        ("reliability", "analyses", _reliability, "lost load and its cost, with the network and the operator"),
        ("compare-options", "planning", _compare_options, "what each cure saves, and whether it pays"),
        ("cascade", "analyses", _cascade, "simulate overheating cascades and the energy that they cost"),
        ("show", "analyses", _show, "print, report or export a saved result"),
        ("init", "starter", _init, "write a commented study for your network and series"),
        ("check", "studies", _study, "list all of a study's problems, and solve its base case"),
        ("cases", "studies", _cases, "list the built-in studies, or copy one out"),
    ):
        command = commands.add_parser(name, help=summary, description=f"pfdf {name}: {summary}.", allow_abbrev=False)
        command.epilog, command.formatter_class = EXPLANATIONS.get(name), RawDescriptionHelpFormatter
        command.set_defaults(handler=(module, name.replace("-", "_")))
        options(command)
    return parser


def _run(command: ArgumentParser) -> None:
    _study(command)
    command.add_argument(
        "--method",
        choices=["multilinear", "linear"],
        default="multilinear",
        help="linear is a quick first look, and wrong in the tails; default: multilinear",
    )
    command.add_argument(
        "--effort", type=_positive, default=1.0, metavar="X", help="more takes longer and is more accurate; default: 1"
    )
    _outputs(command)
    _rows(command)
    check = command.add_argument_group("checking by simulation")
    check.add_argument("--verify", action="store_true", help="simulate the ten worst limits and print both answers")
    _sampling(check, "sized to the grid", "sized to the grid")
    _files(command, *_FILES)
    _machines(command)


def _simulate(command: ArgumentParser) -> None:
    _study(command)
    command.add_argument(
        "--method",
        choices=["sequential", "mc", "lhs"],
        help="default: sequential, or lhs with --samples or with no chronology",
    )
    _sampling(command, "1", "10000")
    _outputs(command)
    _rows(command)
    _files(command, *_FILES)
    _machines(command)


def _replay(command: ArgumentParser) -> None:
    command.add_argument(
        "--years", type=_positive, metavar="X", help="to simulate random inputs; default: sized to the grid"
    )
    _planning(command)


def _weather_years(command: ArgumentParser) -> None:
    command.add_argument("--first-month", type=_whole(1), metavar="N", help="of each year, such as 7; default: 1")
    command.add_argument("--repeats", type=_whole(2), metavar="N", help="of each year, with random inputs; default: 5")
    _planning(command)


def _contingencies(command: ArgumentParser) -> None:
    command.add_argument("--outages", nargs="+", metavar="NAME", help=f"{_OUTAGES}; default: branches failing groups")
    command.add_argument("--no-screen", dest="screen", action="store_false", help="solve every row for every outage")
    command.add_argument("--samples", type=_whole(1), metavar="N", help="of random loads or wind; default: 4000")
    _planning(command)


def _hosting_capacity(command: ArgumentParser) -> None:
    new = command.add_argument_group("what is to be connected")
    new.add_argument("--buses", nargs="+", action="extend", metavar="BUS", help="each by itself; default: all")
    shape = new.add_mutually_exclusive_group()
    shape.add_argument("--process", metavar="NAME", help="it follows this process of the study; default: always on")
    shape.add_argument("--series", metavar="FILE", help="it follows a series in this file, divided by its peak")
    new.add_argument("--column", metavar="NAME", help="the column of that file, if it has several")
    new.add_argument("--load", action="store_true", help="it draws its power")
    new.add_argument("--mvar-per-mw", type=float, metavar="X", help="its reactive power; default: 0")
    new.add_argument("--flexible-mw", type=_positive, metavar="X", help="also give the energy curtailed at this size")
    bounds = command.add_argument_group("what each limit may be violated for")
    bounds.add_argument("--max-hours-per-year", type=float, metavar="X", help="default: 0")
    bounds.add_argument("--max-events-per-year", type=float, metavar="X", help="default: any number")
    bounds.add_argument("--added-only", action="store_true", help="count only what the newcomer adds")
    bounds.add_argument("--ratings-only", action="store_true", help="leave the voltage limits out")
    bounds.add_argument("--tolerance-pu", type=float, metavar="X", help="a voltage may pass its limit by this much")
    command.add_argument("--no-screen", dest="screen", action="store_false", help="confirm each bus by a full replay")
    bounds.add_argument("--outages", nargs="*", metavar="NAME", help=f"N-1, for every outage or for {_OUTAGES}")
    _replay(command)


def _uptake(command: ArgumentParser) -> None:
    new = command.add_argument_group("what a home installs")
    new.add_argument("--p-mw", type=float, metavar="X", help="what it injects at its peak: negative for a load")
    new.add_argument("--q-mvar", type=float, metavar="X", help="likewise; default: 0")
    shape = new.add_mutually_exclusive_group()
    shape.add_argument("--process", nargs="+", metavar="NAME", help="it follows one of these processes of the study")
    shape.add_argument("--series", metavar="FILE", help="it follows one of this file's series, divided by its peak")
    new.add_argument("--column", nargs="+", metavar="NAME", help="only these columns of that file")
    new.add_argument("--technologies", metavar="FILE", help="a TOML file with a table for each further technology")
    homes = command.add_argument_group("which homes")
    homes.add_argument("--buses", nargs="+", action="extend", metavar="BUS", help="default: each bus with a load")
    homes.add_argument("--shares", nargs="+", type=float, metavar="X", help="from 0 to 1; default: 0.2 0.4 0.6 0.8 1")
    homes.add_argument("--placements", type=_whole(1), metavar="N", help="for each share; default: 1000")
    command.add_argument("--no-screen", dest="screen", action="store_false", help="solve every row of every placement")
    _replay(command)


def _snapshot(command: ArgumentParser) -> None:
    _study(command)
    when = command.add_mutually_exclusive_group()
    when.add_argument("--at", metavar="TIME", help='such as "2025-07-01 17:00", or the hours from the start')
    when.add_argument("--row", type=_whole(1), metavar="N", help="the row of the series, from 1")
    command.add_argument("--outages", nargs="+", metavar="NAME", help='all out together, such as "branch 7"')
    _rows(command)
    command.add_argument("--matpower", metavar="FILE", help="write the state as a MATPOWER case")


def _planning(command: ArgumentParser) -> None:
    _study(command)
    _seed(command)
    _rows(command)
    _files(command, "report", "json", "csv", "geojson")
    _machines(command)


def _rare_event(command: ArgumentParser) -> None:
    _study(command)
    command.add_argument("output", metavar="OUTPUT", help="such as vm:3 or loading:14")
    side = command.add_mutually_exclusive_group(required=True)
    for word in ("above", "below"):
        side.add_argument(f"--{word}", type=float, metavar="LEVEL", help=f"the event is being at or {word} this level")
    methods = ["adaptive", "newton", "laplace", "mean"]
    command.add_argument("--method", choices=methods, help="how samples are steered; default: adaptive")
    command.add_argument("--model", choices=["ac", "linear"], help="how samples are judged; default: ac")
    command.add_argument(
        "--relative-error", type=_positive, metavar="X", help="stop at this 95%% half-width; default: 0.1"
    )
    command.add_argument("--max-flows", type=_whole(1), metavar="N", help="or after this many AC flows")
    _seed(command)
    _files(command, "json", "csv")


def _adequacy(command: ArgumentParser) -> None:
    _study(command)
    _files(command, "json", "csv")


def _reliability(command: ArgumentParser) -> None:
    _study(command)
    command.add_argument("--relative-error", type=_positive, metavar="X", help="of the lost energy; default: 0.01")
    command.add_argument("--max-states", type=_whole(100), metavar="N", help="default: by the size of the grid")
    _seed(command)
    _rows(command)
    _files(command, "report", "json", "csv", "geojson")
    _machines(command)


def _compare_options(command: ArgumentParser) -> None:
    _study(command)
    money = command.add_argument_group("in place of the study's [appraisal]")
    money.add_argument("--discount-rate", type=float, metavar="X", help="such as 0.05")
    money.add_argument("--load-growth", type=float, metavar="X", help="a share a year, such as 0.02")
    money.add_argument("--horizon-years", type=_whole(1), metavar="N", help="for how long it grows; default: 10")
    command.add_argument("--relative-error", type=_positive, metavar="X", help="of the savings; default: 0.02")
    command.add_argument("--max-states", type=_whole(100), metavar="N", help="default: by the size of the grid")
    _seed(command)
    _files(command, "report", "json", "csv")
    _machines(command)


def _cascade(command: ArgumentParser) -> None:
    _study(command)
    command.add_argument("--years", type=_whole(1), default=100, metavar="N", help="default: 100")
    command.add_argument(
        "--load-level", type=_positive, metavar="X", help="a factor on the loads; default: as in the study"
    )
    command.add_argument(
        "--uncertainties", type=_words, metavar="LIST", help="all, none, or some of load,ambient,wind_speed,turbine"
    )
    command.add_argument(
        "--outages", type=_words, metavar="LIST", help="random outages: all, none, or some of units,branches"
    )
    command.add_argument("--trace", metavar="BRANCH", help="the branch whose temperature is kept, such as 25 or 16-17")
    command.add_argument("--trace-year", type=_whole(1), metavar="N", help="the year of that trace")
    _seed(command)
    _checkpoint(command)
    _rows(command)
    _files(command, "report", "json", "csv", "save")
    _machines(command)


def _show(command: ArgumentParser) -> None:
    command.add_argument("result", metavar="RESULT", help="a file written by --save or pfdf.save_result")
    _rows(command)
    _files(command, "report", "json", "csv")


def _init(command: ArgumentParser) -> None:
    command.add_argument("network", metavar="NETWORK", help="from MATPOWER, pandapower, PSS/E, CGMES, powsybl or PyPSA")
    command.add_argument("series", metavar="SERIES", nargs="?", help="measured series, as CSV or xlsx")
    command.add_argument(
        "-o", "--output", metavar="FILE", help="default: the network's name with .toml, in this folder"
    )
    command.add_argument(
        "--load", metavar="COLUMN", help="the column that the loads follow; default: judged from the headers"
    )
    command.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="how to read the series, such as date_order=dmy; may be repeated",
    )
    command.add_argument("--force", action="store_true", help="replace the file if it exists")


def _cases(command: ArgumentParser) -> None:
    command.add_argument("name", metavar="NAME", nargs="?", help="the study to copy, with its data")
    command.add_argument("folder", metavar="FOLDER", nargs="?", default=".", help="where to put it; default: here")
    command.add_argument("--force", action="store_true", help="replace files that exist and differ")


def _study(command: ArgumentParser) -> None:
    command.add_argument("study", metavar="STUDY", help="a study file, or a name from pfdf cases")


def _outputs(command: ArgumentParser) -> None:
    command.add_argument(
        "--outputs",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="only these, such as vm:3 p:9-11, or a kind such as vm",
    )


def _rows(command: ArgumentParser) -> None:
    rows = command.add_mutually_exclusive_group()
    rows.add_argument("--top", type=_whole(1), metavar="N", help="print only the N worst rows")
    rows.add_argument("--all", action="store_true", help="print every row, violated or not")


def _sampling(group: Any, years: str, samples: str) -> None:
    size = group.add_mutually_exclusive_group()
    size.add_argument("--years", type=_positive, metavar="X", help=f"years to simulate; default: {years}")
    size.add_argument("--samples", type=_whole(1), metavar="N", help=f"states to draw instead; default: {samples}")
    _seed(group)
    _checkpoint(group)


def _seed(group: Any) -> None:
    group.add_argument("--seed", "--rng", type=_whole(0), metavar="N", help="the same seed gives the same answer")


def _checkpoint(group: Any) -> None:
    group.add_argument("--checkpoint", metavar="FILE", help="keep the simulation's state here, and resume from it")


def _files(command: ArgumentParser, *kinds: str) -> None:
    group = command.add_argument_group("files to write")
    for kind in kinds:
        group.add_argument(f"--{kind}", metavar="FILE", help=_FILES[kind])


def _machines(command: ArgumentParser) -> None:
    group = command.add_argument_group("where to compute")
    group.add_argument("--threads", type=_whole(1), metavar="N", help="default: one for each core")
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://host:8786; needs pfdf[dask]"
    )


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f'"{text}" is not a number above 0')


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and len(text) < 100 and int(text) >= least):
            raise ArgumentTypeError(f'"{text}" is not a whole number from {least}')
        return int(text)

    return parse


def _words(text: str) -> list[str] | str:
    return text if text in ("all", "none") else [word.strip() for word in text.split(",") if word.strip()]
