"""One simulated year: the events are the next step, a trip and a reconnection (Sansavini et al. 2014, section 2)."""

import heapq
from concurrent.futures import CancelledError

import numpy as np

from pfdf._core.cascade import Stepper, Topology
from pfdf._types import HOURS_PER_YEAR, Bools, Floats
from pfdf.cascading.conditions import Block, blocks
from pfdf.cascading.scenario import Scenario
from pfdf.cascading.tally import CASCADE, CONDITIONS, EVENT, HOURS, LOSS_HOUR, Tally, add_ragged
from pfdf.cascading.validity import doubtful_steps
from pfdf.processes.heat_balance import Weather


def simulate_year(scenario: Scenario, year: int) -> Tally:
    """Simulate one year, counted from 0. It depends on nothing but the scenario and its number."""
    return _Year(scenario, year, traced=-1).run()


def trace_branch(scenario: Scenario, year: int, branch: int) -> Floats:
    """Repeat a year, and return a branch's time, flow, temperature, ambient, wind and status after each event."""
    run = _Year(scenario, year, traced=branch)
    run.run()
    return np.concatenate(run.trace)


class _Log:
    """The events of one year. A cascade lasts from a trip until every tripped branch is back."""

    def __init__(self, year: int) -> None:
        self._year = year
        self._events: list[tuple[int, int, float, bool, int, int, float]] = []
        self._cascades: list[tuple[int, float, float, int, float, float]] = []
        self._unsettled: list[tuple[int, int, float, bool, int]] = []
        self._start_h: float | None = None
        self._islands, self._peak_mw, self._energy_mwh = 0, 0.0, 0.0

    def switch(self, time_h: float, branch: int, *, trip: bool) -> None:
        if self._start_h is None:
            self._start_h, self._islands, self._peak_mw, self._energy_mwh = time_h, 0, 0.0, 0.0
        self._unsettled.append((self._year, len(self._cascades), time_h, trip, branch))

    def settle(self, stepper: Stepper, islands: int) -> None:
        """Take the outcome of the stretch that followed the latest events."""
        self._events += [(*event, islands, stepper.first_shed) for event in self._unsettled]
        self._unsettled.clear()
        self._islands = max(self._islands, islands)
        self._peak_mw = max(self._peak_mw, stepper.peak_shed)
        self._energy_mwh += stepper.cascade_energy

    def end_cascade(self, time_h: float) -> None:
        if self._start_h is not None:
            duration_h = time_h - self._start_h
            self._cascades.append(
                (self._year, self._start_h, duration_h, self._islands, self._peak_mw, self._energy_mwh)
            )
            self._start_h = None

    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self._cascades, dtype=CASCADE), np.array(self._events, dtype=EVENT)


class _Year:
    def __init__(self, scenario: Scenario, year: int, traced: int) -> None:
        self.scenario, self.year, self.traced = scenario, year, traced
        self.dispatcher, heat = scenario.units.dispatcher(dispatched=scenario.merit is not None), scenario.heat
        self.stepper = Stepper(self.dispatcher, heat.start(), heat.rating_mw, traced)
        self.intact = scenario.grid.topology(scenario.grid.closed)
        self.standing = np.ones(len(heat.rating_mw), dtype=bool)
        self.reconnections: list[tuple[float, int]] = []
        self.restoration_h = np.inf
        self.tripped_h, self.failed_h = np.zeros((2, len(self.standing)))
        self.log, self.power_flows = _Log(year), 0
        self.by_hour, self.by_load = np.zeros((4, HOURS)), np.zeros((4, 0))
        self.conditions, self.weather_h = np.zeros((len(CONDITIONS), HOURS)), np.zeros(4)
        self.schedule_mw = np.empty((0, 0))
        self.trace: list[Floats] = []
        self.trace_rows = np.empty((0, 5))

    def run(self) -> Tally:
        for block in blocks(self.scenario, self.year):
            self._run_block(block)
        self.log.end_cascade(HOURS_PER_YEAR)
        cascades, events = self.log.tables()
        return Tally(
            power_flows=self.power_flows,
            by_hour=self.by_hour,
            by_load=self.by_load,
            by_branch=np.array([self.tripped_h, self.failed_h, np.asarray(self.stepper.overloaded)]),
            hottest_c=np.array(self.stepper.hottest),
            annual=(self.by_hour[1:].sum(axis=1)[None],),
            cascades=(cascades,),
            events=(events,),
            weather_h=self.weather_h,
            loss_hours=(self._loss_hours(cascades),),
            conditions=(self.conditions[None].astype(np.float32),),
        )

    def _loss_hours(self, cascades: np.ndarray) -> np.ndarray:
        lost_mwh = self.by_hour[1:].sum(axis=0)
        starts = np.bincount(np.minimum(cascades["start_h"].astype(np.intp), HOURS - 1), minlength=HOURS) > 0
        hours = np.flatnonzero(starts | (lost_mwh > 0))
        columns = [starts[hours], np.full(len(hours), self.year), hours, lost_mwh[hours], self.by_hour[1, hours]]
        return np.asarray(np.rec.fromarrays([*columns, *self.conditions[:, hours]], dtype=LOSS_HOUR), dtype=LOSS_HOUR)

    def _run_block(self, block: Block) -> None:
        steps = len(block.times_h) - 1
        lost_mwh, loading, self.trace_rows = np.zeros((steps, 3)), np.zeros(steps), np.empty((steps + 1, 5))
        felt = (np.full(steps, one) for one in self.scenario.settings.heat.felt(Weather(*block.weather)))
        self.schedule_mw = block.schedule_mw.copy()
        self.dispatcher.load(block.demand_mw, block.infeed_mw, self.schedule_mw, block.available)
        self.stepper.load(block.times_h, *felt, lost=lost_mwh, loading=loading, trace=self.trace_rows)
        for end_h, closed in block.spells:
            self.failed_h[self.scenario.grid.closed & ~closed] += end_h - self.stepper.time
            self._run_spell(block, end_h, closed)
        self._count(block, lost_mwh)
        self.weather_h += doubtful_steps(self.scenario, block, loading) @ np.diff(block.times_h)

    def _run_spell(self, block: Block, end_h: float, closed: Bools) -> None:
        """Run to the end of a spell in which no branch fails or is repaired."""
        untripped = self.scenario.grid.topology(closed)
        while not self.scenario.abandoned.is_set():
            self._reconnect()
            until_h = min(end_h, self.reconnections[0][0]) if self.reconnections else end_h
            branch = self._advance(block, closed & self.standing, untripped, until_h)
            if branch >= 0:
                self._trip(branch)
            elif self.stepper.time >= end_h:
                return
        raise CancelledError

    def _advance(self, block: Block, closed: Bools, untripped: Topology, until_h: float) -> int:
        now = self.scenario.grid.topology(closed)
        steps = self._redispatch(block, now, until_h)
        branch = self.stepper.advance(now, untripped, self.intact, until_h)
        self.schedule_mw[:, steps] = block.schedule_mw[:, steps]
        self.power_flows += self.stepper.solved
        self.log.settle(self.stepper, now.islands - self.scenario.isolated_buses)
        if self.traced >= 0:
            rows = self.trace_rows[: self.stepper.solved]
            self.trace.append(np.column_stack([rows, np.full(len(rows), closed[self.traced])]))
        return branch

    def _redispatch(self, block: Block, now: Topology, until_h: float) -> slice:
        """Under a merit order, give the steps up to a time the schedule of the islands as they are. Return them."""
        merit, starts_h = self.scenario.merit, block.times_h[:-1]
        if merit is None or now.islands == self.intact.islands:
            return slice(0)
        first = int(starts_h.searchsorted(self.stepper.time, side="right")) - 1
        steps = slice(first, max(int(starts_h.searchsorted(until_h)), first + 1))
        capacity_mw = block.available[:, steps] * self.scenario.units.most_mw[:, None]
        loads = block.demand_mw[:, steps], block.infeed_mw[:, steps]
        self.schedule_mw[:, steps] = merit.schedule_mw(np.asarray(now.island), *loads, capacity_mw)
        return steps

    def _trip(self, branch: int) -> None:
        time_h, settings = self.stepper.time, self.scenario.settings
        if not self.reconnections:
            self.restoration_h = time_h + settings.restore_after_h
        back_h = min(time_h + float(settings.heat.conductors.reconnect_h[branch]), self.restoration_h)
        self.standing[branch] = False
        self.tripped_h[branch] += min(back_h, HOURS_PER_YEAR) - time_h
        heapq.heappush(self.reconnections, (back_h, branch))
        self.log.switch(time_h, branch, trip=True)

    def _reconnect(self) -> None:
        while self.reconnections and self.reconnections[0][0] <= self.stepper.time:
            time_h, branch = heapq.heappop(self.reconnections)
            self.standing[branch] = True
            self.log.switch(time_h, branch, trip=False)
            if not self.reconnections:
                self.log.end_cascade(time_h)

    def _count(self, block: Block, lost_mwh: Floats) -> None:
        """Add a block's losses to those of its hours, and to those of its classes of total load."""
        spans_h, load_mw = np.diff(block.times_h), block.demand_mw.sum(axis=0)
        hour, band = block.times_h[:-1].astype(np.intp), (load_mw / self.scenario.load_band_mw).astype(np.intp)
        self.by_hour += [np.bincount(hour, row, HOURS) for row in (load_mw * spans_h, *lost_mwh.T)]
        conditions = load_mw, *block.weather[:2], block.infeed_mw.sum(axis=0)
        self.conditions += [np.bincount(hour, row * spans_h, HOURS) for row in conditions]
        by_load = np.array([np.bincount(band, row) for row in (spans_h, *lost_mwh.T)], dtype=float)
        self.by_load = add_ragged(self.by_load, by_load)
