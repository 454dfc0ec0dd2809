"""What ``pfdf COMMAND --help`` says after the options. The manual's site shows the same text, as Markdown."""

_RUN = """\
The 15 worst limits get a row, in order of consequence, and so does the worst
of any other kind. If none is violated, the nearest limits are listed, and
"Worst 0.01%" is the level that an output passes for that share of the time.
"held" marks an output that does not vary. A figure is rounded at the first
digit of its error, and has three digits at most. Exports keep every digit. Up
to 40 outputs that `--outputs` names also get their mean, spread and quantiles
printed.

`--verify` checks the ten worst or nearest limits, and the worst of any other
kind. It watches up to 300, and also lists any other that is plainly wrong.

One simulation serves all rows. It takes 2 million flows divided by the number
of buses, kept between 2,000 and 200,000. It is sequential, for up to 20 years,
if a quarter of a year fits, and else a Latin hypercube of up to 30,000 states.
Rows that it leaves too noisy, or whose events it cannot count, are then
checked by importance sampling and marked `*`. They take up to 3,000 flows
each, the worst first, until 250,000 flows divided by the number of buses are
spent. The verdicts are:

- "agrees": for the probability and for the events, the difference and two
  standard errors together are within 30%. Or both probabilities are under a
  second a year.
- "disagrees": one of the two is off by over 10%, and by over three standard
  errors. Up to three such rows of importance sampling get a longer run first.
- "too noisy to tell": neither. The last line gives a command that spends more
  flows on such a row.

Only the check's noise counts, not the error that `solve` states. With under
five simulated events, it is at least the scatter of as many events as `solve`
expects. A limit that is violated 99% of the time needs no agreement on its few
events. If you interrupt the check, the answer is still written to the files
that you asked for.
"""
_INIT = """\
It prints each guess that it made and each series' span, and solves the base
case. Each column of the series is judged by its header, in any case and
spacing. In a long table, the labels are the headers.

- A load with no place, such as "Total demand", is the shape of all loads, with
  its peak at the network file's load. A column that sums the others comes
  first. Failing such a load, it is the first header that says nothing.
- A bus that has a load, such as "Bus 5 (MW)" or "Hill load", is that bus's
  load: as measured if it has a unit of power or energy, and else scaled to its
  peak. So is an area or zone, such as "Area 2", for its buses.
- A generator's name is that unit's profile. With no unit, values up to 1 are
  shares of Pmax, and others MW.
- A source with a bus and a unit, such as "Wind bus 7 (kW)", is an injection
  there.
- A forecast, such as "Day-ahead load", is used only where there is no actual
  value.
- Any other source, wind speed or load becomes a commented example, for you to
  give a bus.

With no column for the loads, they follow a made-up daily pattern, which is
marked as such. A network that brings its own profiles uses them, unless you
give a series.

The network's controls are switched on, unless they contradict each other. A
network that is rated in current gets `rating_basis = "current"`, or `"file"`
if only some of its branches are. One with no voltage limits gets 0.95 to 1.05
p.u. If most generation comes from several units that hold a voltage, all
generators follow the demand; if not, the reference bus does. A PyPSA network
with costs and no dispatch gets a merit order.
"""
_CHECK = """\
If the study and its files have no fault, it shows each series' span, step,
gaps and range. Then it solves the AC flow with every input at its mean, and
says which limits that state already violates.
"""
_SHOW = """\
A saved result does not hold its study, so it gives no when or why, and its
report has no table of inputs.
"""
_TABLE = """\
It prints the 25 worst rows. `--csv` and `--json` hold the whole table, and
`--report` adds its plot. The seed is 0 by default.
"""

EXPLANATIONS = {
    "run": _RUN,
    "events": f"It has a row for each limit, and its files one for each spell.\n{_TABLE}",
    "contingencies": f"It has a row for each outage, with its worst effect.\n{_TABLE}",
    **dict.fromkeys(["any-violation", "timed-limits", "weather-years", "hosting-capacity", "uptake"], _TABLE),
    "show": _SHOW,
    "init": _INIT,
    "check": _CHECK,
}
