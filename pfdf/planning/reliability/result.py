"""The indices of composite reliability."""

from dataclasses import dataclass, field

import pandas as pd

from pfdf._estimate import with_error
from pfdf.grid.network import Network


@dataclass(frozen=True, kw_only=True, eq=False)
class Reliability:
    """The load that is lost in spite of the remedy, and what the remedy costs. Each figure is for one period.

    A name with ``error`` in it is the standard error of the figure before it. It is 0 where every state was solved.

    Attributes
    ----------
    lolp, lole_h
        The share of the time with lost load, and its expected hours.
    eens_mwh
        The expected energy that is not supplied.
    lolf, duration_h
        The expected number of losses, and their mean length. None if some input has no chronology.
    saifi, saidi_h, caidi_h
        The interruptions and the hours without supply of the mean customer, both for a year, and the hours of one
        interruption. The first and the last are None where ``lolf`` is.
    cost
        The price of all the remedy's moves, lost load included.
    redispatch_mwh, curtailed_mwh
        The energy by which units are raised, and the output that is left unused.
    unremedied_h
        The hours in which the remedy leaves a violation or an imbalance.
    period_h
        The length of the load series, or a year of 8,760 hours if the load follows none.
    causes
        The lost energy by ``cause``: generation, network, islands and collapse. With ``switching_h`` also the time of
        switching, the time of repair, and a back-feed that is too weak.
    buses
        The same indices for each ``bus`` that has load, its mean ``load_mw`` and its ``customers``.
    faults
        With ``switching_h``, each ``outage`` that interrupts a bus, with its part in ``saifi``, ``saidi_h`` and
        ``eens_mwh``. It interrupts ``customers``, of whom ``cut_off_customers`` wait for the repair. Others wait in
        the ``too_weak_share`` of the time.
    branches
        For each rated ``branch``, the ``binding_h`` in which its rating limits the remedy, and ``worth_per_mva``: what
        one more MVA of rating would save.
    states, programs
        How many states were solved, and how many linear programs went to the solver.
    seed
        It repeats the run. None if every state was solved.
    partial
        Whether Ctrl-C ended the run early.
    """

    study_name: str
    lolp: float
    lolp_error: float
    lole_h: float
    lole_error_h: float
    eens_mwh: float
    eens_error_mwh: float
    lolf: float | None
    lolf_error: float | None
    duration_h: float | None
    duration_error_h: float | None
    saifi: float | None = None
    saifi_error: float | None = None
    saidi_h: float = 0.0
    saidi_error_h: float = 0.0
    caidi_h: float | None = None
    cost: float
    cost_error: float
    redispatch_mwh: float
    redispatch_error_mwh: float
    curtailed_mwh: float
    curtailed_error_mwh: float
    unremedied_h: float
    unremedied_error_h: float
    period_h: float
    causes: pd.DataFrame
    buses: pd.DataFrame
    branches: pd.DataFrame
    faults: pd.DataFrame = field(default_factory=pd.DataFrame)
    flow: str
    states: int
    programs: int
    seed: int | None
    seconds: float
    partial: bool
    notes: tuple[str, ...]
    _network: Network
    _warnings: tuple[str, ...]

    def _indices(self) -> list[tuple[str, str, str]]:
        """Return each index's name, its value with its error, and its meaning."""
        rows = [
            ("LOLE", self.lole_h, self.lole_error_h, "h with lost load"),
            ("EENS", self.eens_mwh, self.eens_error_mwh, "MWh not supplied"),
            ("LOLF", self.lolf, self.lolf_error, "losses of load"),
            ("Duration", self.duration_h if self.lolf else None, self.duration_error_h, "h for each loss"),
            ("LOLP", self.lolp, self.lolp_error, "of the time"),
            ("Redispatch", self.redispatch_mwh, self.redispatch_error_mwh, "MWh raised"),
            ("Curtailed", self.curtailed_mwh, self.curtailed_error_mwh, "MWh left unused"),
            ("Cost", self.cost, self.cost_error, "for all moves, lost load included"),
        ]
        if len(self.faults):
            rows[:0] = [
                ("SAIFI", self.saifi, self.saifi_error, "interruptions a year per customer"),
                ("SAIDI", self.saidi_h, self.saidi_error_h, "h out a year per customer"),
                ("CAIDI", self.caidi_h, self.saidi_error_h / (self.saifi or 1.0), "h for each interruption"),
            ]
        return [
            (name, with_error(value, error or 0.0), words) for name, value, error, words in rows if value is not None
        ]

    def __str__(self) -> str:
        lines = [f"{self.study_name}: reliability over {self.period_h:,.7g} h, on the {self.flow.upper()} flow"]
        width = max(len(value) for _, value, _ in self._indices())
        lines += [f"  {name:<10} {value:>{width}}  {words}" for name, value, words in self._indices()]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def __repr__(self) -> str:
        return f"<Reliability {self.study_name}: EENS {with_error(self.eens_mwh, self.eens_error_mwh)} MWh>"
