"""One linear program for each of many states: the cheapest change of the levers that meets some rows.

Most need no solver. The basis of the state's last program, or that of the merit order, is checked first, for all
states at once. The rest go to HiGHS together, as the blocks of one program.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pfdf._types import Bools, Floats, Ints

NO_COLUMN = -1
_FEASIBLE_MW = 1e-7
_UNBOUNDED_MW = 1e12
_SINGULAR = 1e-13
# HiGHS gets about this many columns at once. More cost time in each iteration, and fewer in setting up.
_COLUMNS_AT_ONCE = 4000
# Programs with this share of the most rows are solved apart, if with their padding they have so many rows in all.
_NARROW, _ROWS_FOR_GROUP = 0.6, 400
# The programs are small and scaled, and their optima unique, so none of these aids earns its time.
_HIGHS_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}


@dataclass(frozen=True, eq=False)
class Programs:
    """Find a ``change`` from ``least`` to ``most`` (states by levers), with ``slopes @ change <= bound`` in each row.

    ``slopes`` is states by rows by levers. A row that is ``equal`` must be met exactly, and one of zeros is padding.
    Any row may be missed, at its ``penalty`` for each unit.
    """

    least: Floats
    most: Floats
    slopes: Floats
    bound: Floats
    equal: Bools
    penalty: Floats

    def take(self, states: Ints, rows: int | None = None) -> "Programs":
        """Return some states' programs, with their first ``rows`` only if that is given."""
        at = (states, slice(rows))
        return Programs(
            self.least[states], self.most[states], self.slopes[at], self.bound[at], self.equal[at], self.penalty[at]
        )

    def missed_at_best(self, least: Floats, most: Floats) -> Floats:
        """Return by how much each row is missed if all levers serve it alone, between these bounds."""
        best = np.matmul(self.slopes.clip(0), least.clip(-_UNBOUNDED_MW)[..., None])
        best += np.matmul(self.slopes.clip(max=0), most.clip(max=_UNBOUNDED_MW)[..., None])
        return best[..., 0] - self.bound


class Solutions(NamedTuple):
    """By states: each lever's change, and for each row its dual, how far it is missed, and its basic column.

    Column ``j`` raises lever ``j``, and column ``levers + j`` lowers it. A row that does not bind has `NO_COLUMN`.
    """

    change: Floats
    dual: Floats
    missed: Floats
    basis: Ints
    solved: Bools

    def put(self, states: Ints, part: "Solutions") -> None:
        """Overwrite some states. The ``part`` may lack their last rows."""
        self.solved[states] = part.solved
        for own, other in zip(self[:-1], part[:-1], strict=True):
            own[states, : other.shape[1]] = other


def _unsolved(programs: Programs) -> Solutions:
    shape = programs.bound.shape
    return Solutions(
        np.clip(0.0, programs.least, programs.most),
        dual=np.zeros(shape),
        missed=np.zeros(shape),
        basis=np.full(shape, NO_COLUMN),
        solved=np.zeros(shape[0], dtype=bool),
    )


def by_width(used: Bools) -> list[tuple[Ints, int]]:
    """Group states by the last of their rows that is ``used``, so that a few long programs do not pad all the others.

    Return each group's states, and the rows that they need.
    """
    width = (used * np.arange(1, used.shape[1] + 1)).max(axis=1).clip(1)
    groups, left = [], np.arange(len(used))
    while len(left):
        widest = int(width[left].max())
        narrow = width[left] <= _NARROW * widest
        if narrow.sum() * widest < _ROWS_FOR_GROUP:
            narrow[:] = False
        groups.append((left[~narrow], widest))
        left = left[narrow]
    return groups


class Solver:
    """Solves programs in which a unit of each lever costs ``up`` to raise and ``down`` to lower. One to a thread."""

    def __init__(self, up: Floats, down: Floats) -> None:
        self._up, self._down = up, down
        self._highs: Any = None

    def solve(self, programs: Programs, basis: Ints) -> tuple[Solutions, Ints]:
        """Return the solutions, and the states that HiGHS was asked about. ``basis`` is each state's last, if any."""
        found = _unsolved(programs)
        used = programs.slopes.any(axis=2) | (programs.bound != 0)
        asked = []
        for states, width in by_width(used):
            own = programs.take(states, width)
            part, left = self._from_bases(own, basis[states, :width])
            found.put(states, part)
            asked.append(states[left])
        return found, np.concatenate(asked)

    def _from_bases(self, programs: Programs, basis: Ints) -> tuple[Solutions, Ints]:
        if len(fresh := np.flatnonzero((basis == NO_COLUMN).all(axis=1))):
            basis[fresh] = self._merit_order(programs.take(fresh))
        found = self._checked(programs, basis)
        asked = np.flatnonzero(~found.solved)
        size = max(_COLUMNS_AT_ONCE // len(self._up), 1)
        for first in range(0, len(asked), size):
            some = asked[first : first + size]
            found.put(some, self._by_highs(programs.take(some)))
        return found, asked

    def _merit_order(self, programs: Programs) -> Ints:
        """Return the basis in which only the balances bind: in each, the column at which the cheaper ones suffice."""
        basis = np.full(programs.bound.shape, NO_COLUMN)
        state, row = np.nonzero(programs.equal)
        slopes, least, most = programs.slopes[state, row], programs.least[state], programs.most[state]
        widths = np.hstack([most.clip(0) - least.clip(0), most.clip(max=0) - least.clip(max=0)])
        both = np.tile(slopes, 2)
        order = np.argsort(np.append(self._up, -self._down) / np.where(both == 0, 1.0, both), axis=1)
        gains = np.take_along_axis(np.abs(both) * widths, order, axis=1)
        needed = programs.bound[state, row] - np.minimum(slopes * least, slopes * most).sum(axis=1)
        enough = (gains.cumsum(axis=1) >= needed[:, None] - _FEASIBLE_MW / 2) & (gains > 0)
        marginal = order[np.arange(len(state)), enough.argmax(axis=1)]
        basis[state, row] = np.where(enough.any(axis=1), marginal, NO_COLUMN)
        return basis

    def _checked(self, programs: Programs, basis: Ints) -> Solutions:
        """Return what a basis gives. It is ``solved`` if that is feasible, and its duals show it to be optimal."""
        slopes, levers, binds = programs.slopes, len(self._up), basis != NO_COLUMN
        lever, identity = basis % levers, np.eye(basis.shape[1])
        matrix = np.where(binds[:, :, None] & binds[:, None], np.take_along_axis(slopes, lever[:, None], 2), identity)
        regular = np.abs(np.linalg.det(matrix)) > _SINGULAR
        matrix[~regular] = identity
        price = np.append(self._up, -self._down)[basis] * binds
        dual = np.linalg.solve(matrix.transpose(0, 2, 1), price[..., None])[..., 0]
        worth = np.matmul(dual[:, None], slopes)[:, 0]
        rest = np.clip(0.0, programs.least, programs.most)
        change = np.where(worth > self._up, programs.most, np.where(worth < -self._down, programs.least, rest))
        state, row = np.nonzero(binds)
        at = (state, lever[state, row])
        change[at] = 0.0
        lacking = (programs.bound - np.matmul(slopes, change[..., None])[..., 0]) * binds
        basic = np.linalg.solve(matrix, lacking[..., None])[state, row, 0]
        change[at] = basic
        excess = np.matmul(slopes, change[..., None])[..., 0] - programs.bound
        wrong = (np.where(programs.equal, np.abs(excess), excess) > _FEASIBLE_MW) | ((dual > 0) & ~programs.equal)
        wrong |= np.abs(dual) > programs.penalty
        beyond = np.maximum(programs.least[at] - basic, basic - programs.most[at])
        wrong[state, row] |= np.maximum(beyond, np.where(basis[state, row] < levers, -basic, basic)) > _FEASIBLE_MW
        return Solutions(change, dual, np.zeros(dual.shape), basis.copy(), regular & ~wrong.any(axis=1))

    def _by_highs(self, programs: Programs) -> Solutions:
        """Solve the programs as one. If that fails, halve the list until the one at fault stands alone."""
        (count, rows), levers = programs.bound.shape, len(self._up)
        found = _unsolved(programs)
        bound = programs.bound - np.matmul(programs.slopes, found.change[..., None])[..., 0]
        width = np.hstack([programs.most - found.change, found.change - programs.least])
        state, column = np.nonzero(width > 0)
        way = np.where(column < levers, 1.0, -1.0)
        entries = programs.slopes[state, :, column % levers] * way[:, None]
        answer = self._run(programs, bound, state, entries, column, width[state, column])
        if answer is None:
            for half in np.array_split(np.arange(count), 2) if count > 1 else ():
                found.put(half, self._by_highs(programs.take(half)))
            return found
        values, dual, basic = answer
        np.add.at(found.change, (state, column % levers), way * values[: len(state)])
        found.dual[:] = dual.reshape(count, rows)
        found.missed[:] = values[len(state) :][: bound.size].reshape(count, rows)
        found.missed[programs.equal] += values[len(state) + bound.size :]
        found.solved[:] = True
        # A state that misses no row has as many basic columns as rows that bind, and any pairing of them will do.
        binds = np.ones(bound.size, dtype=bool)
        binds[-1 - basic[basic < 0]] = False
        binds = binds.reshape(count, rows)
        basic = np.sort(basic[(basic >= 0) & (basic < len(state))])
        whole = np.bincount(state[basic], minlength=count) == binds.sum(axis=1)
        found.basis[binds & whole[:, None]] = column[basic[whole[state[basic]]]]
        return found

    def _run(
        self, programs: Programs, bound: Floats, state: Ints, entries: Floats, column: Ints, width: Floats
    ) -> tuple[Floats, Floats, Ints] | None:
        """Return the columns' values, the rows' duals and the basic variables. Columns that miss rows come last."""
        import highspy

        if not (np.isfinite(entries).all() and np.isfinite(bound).all()):
            return None
        if self._highs is None:
            self._highs = highspy.Highs()
            for option, value in _HIGHS_OPTIONS.items():
                self._highs.setOptionValue(option, value)
        equal = programs.equal
        highs, stored, balances = self._highs, entries != 0, np.flatnonzero(equal)
        misses = np.append(np.arange(bound.size), balances)
        sizes = np.append(stored.sum(axis=1), np.ones(len(misses), dtype=np.intp))
        rows = (state[:, None] * bound.shape[1] + np.arange(bound.shape[1]))[stored]
        highs.passModel(
            len(sizes),
            bound.size,
            int(sizes.sum()),
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            np.append(np.append(self._up, self._down)[column], programs.penalty.ravel()[misses]),
            np.zeros(len(sizes)),
            np.append(width, np.full(len(misses), np.inf)),
            np.where(equal, bound, -np.inf).ravel(),
            bound.ravel(),
            (sizes.cumsum() - sizes).astype(np.int32),
            np.append(rows, misses).astype(np.int32),
            np.concatenate([entries[stored], -np.ones(bound.size), np.ones(len(balances))]),
            np.zeros(len(sizes), dtype=np.int32),
        )
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual), highs.getBasicVariables()[1]
