"""The cheapest settings of many states, by successive linear programs with an exact flow after each.

A limit becomes a row of a state's program once it is violated. On the DC flow that is all there is to it. On the AC
flow a rating is a circle in MW and Mvar, of which a program has some tangents. A lever that turns back has its longest
step halved, which finds an optimum that is no vertex.
"""

from typing import NamedTuple

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.network import REFERENCE
from pfdf.grid.points import Flows, OperatingPoints
from pfdf.operation.remedy.action import Ranges
from pfdf.operation.remedy.dc import DcFlow
from pfdf.operation.remedy.going import ROUND_OFF_MW, Going
from pfdf.operation.remedy.levers import Levers
from pfdf.operation.remedy.program import NO_COLUMN, Programs, Solutions, Solver
from pfdf.operation.remedy.rows import UNUSED, VOLTAGE
from pfdf.operation.remedy.sharing import effects, in_proportion

_MOST_ROUNDS = 60
# A state is done when it is within its limits, and a program has changed its cost by less than this share.
_COST_GAP = 1e-3
# It is also done after a free step that is this share of the whole move, since the next would be about its square.
_SMALL_STEP = 0.03
# After this many rounds every lever's longest step shrinks.
_BOLD_ROUNDS = 25
# The share of the load that an AC slack may give beyond its setting.
_AC_IMBALANCE = 2e-6
# Slopes under this, in % or p.u. for one MW, are round-off.
_NO_SLOPE = 1e-10
# The shares of its load at which a state with no solution is tried, and the halvings of a step that loses the solution.
_RELIEF = (0.85, 0.7, 0.5, 0.3, 0.1, 0.0)
_MOST_HALVINGS = 6


class Found(NamedTuple):
    """By states: the settings, and what one more MVA of each rated branch is worth. The rest is as in `Moves`."""

    setting: Floats
    worth: Floats
    unremedied: Bools
    failed: Bools
    programs: Ints


class Search:
    """One search, for the states ``whole``. ``factor`` is that on the rating of each rated branch."""

    def __init__(self, levers: Levers, whole: OperatingPoints, ranges: Ranges, factor: Floats | None) -> None:
        self._levers, self._rows, self._whole, self._ranges = levers, levers.rows, whole, ranges
        self._linear = isinstance(levers.flow, DcFlow)
        self._solver = Solver(levers.up, levers.down)
        count, rows = len(whole), levers.rows
        self._cheapest = np.full(count, np.inf)
        self._effect = np.zeros((len(levers.loads), count))
        self._found = Found(
            ranges.start.copy(),
            np.zeros((len(rows.branches), count)),
            unremedied=np.ones(count, dtype=bool),
            failed=np.zeros(count, dtype=bool),
            programs=np.zeros(count, dtype=np.intp),
        )
        load_mw = np.abs(whole.demand_mva.real).sum(axis=0) + np.abs(whole.injection_mva.real).sum(axis=0)
        self._going = Going(
            number=np.arange(count),
            origin=ranges.origin,
            least=ranges.least,
            most=ranges.most,
            setting=ranges.start.copy(),
            step=np.zeros(ranges.start.shape),
            reach=np.full(ranges.start.shape, np.inf),
            factor=np.ones((len(rows.branches), count)) if factor is None else factor,
            imbalance_mw=ROUND_OFF_MW + load_mw * (0.0 if self._linear else _AC_IMBALANCE),
            listed=np.empty((0, count), dtype=np.intp),
            basis=np.empty((0, count), dtype=np.intp),
            angle=np.empty((0, count)),
            kept=np.empty((0, count), dtype=bool),
            worth=np.zeros((len(rows.branches), count)),
            given_up=np.zeros((len(rows) - rows.first_limit, count), dtype=bool),
            just_gave_up=np.zeros(count, dtype=bool),
            settled=np.abs(ranges.start - ranges.origin).max(axis=0) <= ROUND_OFF_MW,
        )

    def run(self, flows: Flows) -> Found:
        """Search from the states' own ``flows``. A state that has none even with no load keeps its start."""
        everything = (self._going, self._whole)
        points = self._levers.moved(self._whole, self._going.setting)
        if not flows.solved.all():
            points, flows = self._relieved(np.flatnonzero(~flows.solved))
        for number in range(_MOST_ROUNDS):
            excess, within = self._judged(points, flows)
            going = np.flatnonzero(flows.solved & ~(within & self._going.settled))
            if not len(going):
                break
            if len(going) < len(points):
                points, flows, excess, within = points.take(going), flows.take(going), excess[:, going], within[going]
                self._keep(going)
            self._list_rows(flows, excess)
            moving = self._step(points, flows, excess, within, number)
            if not moving.any():
                break
            self._keep(np.flatnonzero(moving))
            points, flows = self._solved()
        self._share(*everything)
        return self._found

    def _share(self, going: Going, whole: OperatingPoints) -> None:
        """A program sheds at the first of several buses that would do as well. Share that, if the limits allow it."""
        found, loads = self._found, self._levers.loads
        least = going.least[loads]
        at = np.flatnonzero((found.setting[loads] > least).any(axis=0) & ~found.unremedied)
        if not len(at):
            return
        shed, least = found.setting[np.ix_(loads, at)], least[:, at]
        load = going.most[np.ix_(loads, at)] - least
        shared = least + in_proportion(shed - least, load, self._effect[:, at], self._levers.price_class)
        differs = np.abs(shared - shed).max(axis=0) > ROUND_OFF_MW
        if len(at := at[differs]):
            self._going, self._whole = going.take(at), whole.take(at)
            self._going.setting, self._going.worth = found.setting[:, at], found.worth[:, at]
            self._going.setting[loads] = shared[:, differs]
            self._going.given_up[:] = False
            self._cheapest[at] = np.finfo(float).max
            self._judged(*self._flows())

    def _keep(self, states: Ints) -> None:
        if len(states) < len(self._whole):
            self._going, self._whole = self._going.take(states), self._whole.take(states)

    def _flows(self) -> tuple[OperatingPoints, Flows]:
        points = self._levers.moved(self._whole, self._going.setting)
        return points, self._levers.flow.solve(points)

    def _has_solution(self, states: Ints) -> Bools:
        points = self._levers.moved(self._whole.take(states), self._going.setting[:, states])
        return self._levers.flow.solve(points).solved

    def _relieved(self, left: Ints) -> tuple[OperatingPoints, Flows]:
        """Lower the load and the generation of some states together, until each has a solution."""
        going, start, idle = self._going, self._ranges.start, self._ranges.idle
        going.settled[left] = False
        for share in _RELIEF:
            going.setting[:, left] = idle[:, left] + share * (start - idle)[:, left]
            if not len(left := left[~self._has_solution(left)]):
                break
        return self._flows()

    def _solved(self) -> tuple[OperatingPoints, Flows]:
        """Solve the new settings. A step that loses the solution is halved, and at last taken back."""
        points, flows = self._flows()
        going, left = self._going, np.flatnonzero(~flows.solved)
        if not len(left):
            return points, flows
        going.settled[left] = False
        for halving in range(_MOST_HALVINGS + 1):
            back = going.step[:, left] / (2 if halving < _MOST_HALVINGS else 1)
            going.setting[:, left] -= back
            going.step[:, left] -= back
            going.reach[:, left] = np.minimum(going.reach[:, left], np.abs(back).max(axis=0) / 2)
            if not len(left := left[~self._has_solution(left)]):
                break
        return self._flows()

    def _judged(self, points: OperatingPoints, flows: Flows) -> tuple[Floats, Bools]:
        """Return every row's excess, and which states are within the limits not given up. Keep each one's best."""
        going, rows, flow, found = self._going, self._rows, self._levers.flow, self._found
        slack = flows.kind == REFERENCE
        buses = np.flatnonzero(slack.any(axis=1))
        balance = np.zeros(slack.shape)
        balance[buses] = flow.unscheduled_mva(points, flows, buses).real * slack[buses]
        limits = rows.limit_excess(flow, flows, going.factor)
        violated = limits > rows.tolerance[rows.first_limit :, None]
        outside = np.maximum(going.least - going.setting, going.setting - going.most).max(axis=0) > ROUND_OFF_MW
        within = flows.solved & ~outside & (np.abs(balance[buses]).max(axis=0) <= going.imbalance_mw)
        within &= ~(violated & ~going.given_up).any(axis=0)
        cost = np.where(within, self._levers.cost(going.origin, going.setting), np.inf)
        better = flows.solved & (cost <= self._cheapest[going.number])
        at = going.number[better]
        self._cheapest[at] = cost[better]
        found.setting[:, at] = going.setting[:, better]
        found.worth[:, at] = going.worth[:, better]
        found.unremedied[at] = (~within | (violated & going.given_up).any(axis=0))[better]
        return np.vstack([balance, limits]), within

    def _list_rows(self, flows: Flows, excess: Floats) -> None:
        """Give a new program its balances, and add the worst of the violated limits that it lacks."""
        going, rows = self._going, self._rows
        first, count = rows.first_limit, len(rows.branches)
        worst = excess - rows.tolerance[:, None]
        worst[first:] /= np.abs(rows.level[first:, None]).clip(1e-9)
        worst[first:][going.given_up] = 0.0
        worst[:first] = np.where(flows.kind == REFERENCE, np.inf, 0.0)
        ends = worst[first : first + 2 * count].reshape(2, count, worst.shape[1])
        lighter = ends[0] < ends[1]
        ends[0][lighter], ends[1][~lighter] = 0.0, 0.0
        if not self._linear:
            going.keep_tangents(rows.angles(self._levers.flow, flows, going.listed), worst)
        going.add_rows(worst)

    def _programs(self, points: OperatingPoints, flows: Flows, excess: Floats) -> tuple[Programs, Floats]:
        """Return the programs, and each row's units for one MW or MVA. A row's steepest slope is made 1."""
        going, rows, listed = self._going, self._rows, self._going.listed.T
        states = np.arange(len(listed))[:, None]
        scale = rows.scale[listed]
        state, slot = np.nonzero((listed != UNUSED) & rows.of_branch[listed])
        scale[state, slot] /= going.factor[(listed[state, slot] - rows.first_limit) % max(len(rows.branches), 1), state]
        excess = excess[listed, states]
        if not self._linear:
            now = rows.angles(self._levers.flow, flows, going.listed)
            going.angle = np.where(going.kept, going.angle, now)
            excess -= (excess + rows.level[listed]) * (1 - np.cos(now - going.angle).T)
        slopes = self._levers.slopes(self._whole, points, flows, listed, scale, going.angle.T)
        slopes[np.abs(slopes) < _NO_SLOPE] = 0.0
        steepest = np.abs(slopes).max(axis=2)
        steepest[steepest == 0] = _NO_SLOPE
        slopes /= steepest[..., None]
        bound = -(excess + rows.margin[listed]) / steepest
        # A row that no lever moves is either met as it is, with no margin, or missed.
        flat = steepest == _NO_SLOPE
        bound[flat] = -1.0
        idle = (listed == UNUSED) | (flat & (excess <= rows.tolerance[listed]))
        bound += np.matmul(slopes, (going.setting - going.origin).T[..., None])[..., 0]
        slopes[idle], bound[idle] = 0.0, 0.0
        least = np.clip(going.setting - going.reach, going.least, going.most) - going.origin
        most = np.clip(going.setting + going.reach, going.least, going.most) - going.origin
        equal = (listed < rows.first_limit) & ~idle
        programs = Programs(least.T.copy(), most.T.copy(), slopes, bound, equal, self._levers.penalty[listed])
        return programs, np.abs(scale) / steepest

    def _step(self, points: OperatingPoints, flows: Flows, excess: Floats, within: Bools, number: int) -> Bools:
        """Move the levers to the solution of each state's program, and return the states that go on."""
        going, levers, late = self._going, self._levers, number >= _BOLD_ROUNDS
        programs, per_mva = self._programs(points, flows, excess)
        solutions = self._solutions(programs, late)
        setting = going.origin + solutions.change.T
        for end in (going.origin, going.least, going.most):
            np.copyto(setting, end, where=np.abs(setting - end) < ROUND_OFF_MW / 5)
        step, held_back = setting - going.setting, going.held_back(setting)
        missing, free = solutions.missed.max(axis=1) > ROUND_OFF_MW, ~held_back.any(axis=0)
        cost, new_cost = levers.cost(going.origin, going.setting), levers.cost(going.origin, setting)
        # The step mends the rows, at the price of their duals. What it saves beyond that shows how far the optimum is.
        mending = (solutions.dual * np.matmul(programs.slopes, step.T[..., None])[..., 0]).sum(axis=1)
        close = (cost + mending - new_cost <= _COST_GAP * new_cost) & ~missing
        small = np.abs(step).sum(axis=0) <= _SMALL_STEP * np.abs(setting - going.origin).sum(axis=0)
        going.settled = self._linear | close | (small & free)
        self._note_worth(solutions, per_mva, missing)
        cheapest = within & (cost - new_cost <= _COST_GAP * new_cost)
        self._found.worth[:, going.number[cheapest]] = going.worth[:, cheapest]
        stuck = missing & (free | late) & np.isfinite(self._cheapest[going.number])
        if not self._linear:
            going.limit_steps(step, held_back, missing, close, late)
        # A state that has only given up a limit is still to be judged without it.
        still = (np.abs(step).max(axis=0) <= ROUND_OFF_MW / 5) & ~going.just_gave_up
        going.setting, going.step = setting, step
        return solutions.solved & ~(cheapest | stuck | still)

    def _solutions(self, programs: Programs, late: bool) -> Solutions:
        """Solve the programs. One that cannot meet a limit gives it up, and is solved again with its whole reach."""
        going, found = self._going, self._found
        least, most = (going.least - going.origin).T, (going.most - going.origin).T
        never_within = np.isinf(self._cheapest[going.number])[:, None]
        going.just_gave_up[:] = False
        self._give_up(programs, programs.missed_at_best(least, most) * never_within)
        solutions, asked = self._solver.solve(programs, going.basis.T)
        found.programs[going.number[asked]] += 1
        sure = np.logical_or(late, going.held_back(going.origin + solutions.change.T).sum(axis=0) == 0)
        if len(again := self._give_up(programs, solutions.missed * never_within * sure[:, None])):
            part, asked = self._solver.solve(programs.take(again), going.basis.T[again])
            solutions.put(again, part)
            found.programs[going.number[again[asked]]] += 1
        found.failed[going.number[~solutions.solved]] = True
        going.basis = solutions.basis.T
        self._effect[:, going.number] = effects(programs.slopes[..., self._levers.loads], solutions.basis)
        return solutions

    def _give_up(self, programs: Programs, missed: Floats) -> Ints:
        """Drop the limits that are ``missed`` from the programs, and return their states, with their whole reach again.

        No load is shed for a limit that stays violated anyhow. Where none can be shed, an overload is kept small.
        A transmission grid with one such high voltage needs other set points. Its other high voltages are left to those
        too, since MW would lower them only by loading the lines to no purpose.
        """
        going, rows, listed = self._going, self._rows, self._going.listed.T
        hopeless = (missed > ROUND_OFF_MW) & (listed >= rows.first_limit)
        if not self._levers.sheds:
            hopeless &= rows.kind[listed] == VOLTAGE
        state, slot = np.nonzero(hopeless)
        if not len(states := np.unique(state)):
            return states
        going.given_up[listed[state, slot] - rows.first_limit, state] = True
        ends = going.given_up[: 2 * len(rows.branches)].reshape(2, len(rows.branches), len(listed))
        ends[:] = ends.any(axis=0)
        high = rows.high_in_transmission[rows.first_limit :]
        going.given_up[high] = going.given_up[high].any(axis=0)
        state, slot = np.nonzero(listed >= rows.first_limit)
        hopeless[state, slot] = going.given_up[listed[state, slot] - rows.first_limit, state]
        listed[hopeless] = UNUSED
        programs.slopes[hopeless], programs.bound[hopeless] = 0.0, 0.0
        programs.least[states] = (going.least - going.origin).T[states]
        programs.most[states] = (going.most - going.origin).T[states]
        going.basis[:, states] = NO_COLUMN
        going.reach[:, states] = np.inf
        going.just_gave_up[states] = True
        return states

    def _note_worth(self, solutions: Solutions, per_mva: Floats, missing: Bools) -> None:
        """The duals of a program that misses a row hold its penalty, and are no price."""
        going, rows, listed = self._going, self._rows, self._going.listed.T
        state, slot = np.nonzero((listed != UNUSED) & rows.of_branch[listed] & ~missing[:, None])
        row = listed[state, slot]
        worth = -solutions.dual[state, slot] * per_mva[state, slot] * rows.level[row] / 100 * self._levers.money
        going.worth = np.zeros(going.worth.shape)
        np.add.at(going.worth, ((row - rows.first_limit) % max(len(rows.branches), 1), state), worth.clip(0))
