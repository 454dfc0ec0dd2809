"""What `solve` sends to other processes and gets back, and that the journey changes no digit."""

import pickle
from concurrent.futures import Executor, Future
from functools import cache

import numpy as np
import pytest
from exact_studies import chain, daily_series, solve_in_parts, with_outages
from line_studies import assert_same

from pfdf.analytic.states import flows, survey
from pfdf.analytic.states.tally import Part, Tally

LIMITS = [{"output": "vm:5", "below": 0.8}, {"output": "s:1", "above": 75}, {"output": "s:3", "above": 35}]
LOADS = {
    "series": [{"buses": [2, 3], "process": daily_series(1)}, {"buses": [4, 5], "process": daily_series(2)}],
    "chains": [{"buses": [2, 3, 4, 5], "process": chain(np.linspace(0.5, 1.2, 8), 2)}],
}


@cache
def study(kind):
    return with_outages(LOADS[kind], limit=LIMITS)


class Recording(Executor):
    """Runs each task at once, on what it was sent, and keeps every answer."""

    _max_workers = 2

    def __init__(self):
        self.answers = []

    def submit(self, work, run, sent, task):
        future = Future()
        try:
            answer = pickle.loads(pickle.dumps(work(run, sent, pickle.loads(pickle.dumps(task)))))
            self.answers.append(answer)
            future.set_result(answer)
        except Exception as error:
            future.set_exception(error)
        return future

    def answered(self, kind):
        firsts = (answer[0] if isinstance(answer, tuple) else answer for answer in self.answers)
        return [answer for answer in firsts if isinstance(answer, kind)]


@pytest.fixture
def small_tasks(monkeypatch):
    """Divide a small study as finely as a large one."""
    monkeypatch.setattr(flows, "_TASK_VOLTAGES", 2000)
    monkeypatch.setattr(survey, "_FLOWS_PER_CELL", 2)


@pytest.mark.parametrize("kind", LOADS)
@pytest.mark.parametrize("outputs", [None, ["vm:5", "s:1"]])
def test_other_processes_change_no_digit(small_tasks, kind, outputs):
    ways = {"threads": 1}, {"threads": 3}, {"executor": Recording()}
    first, *others = (solve_in_parts(study(kind), effort=0.1, outputs=outputs, **way) for way in ways)
    for other in others:
        assert_same(first, other)


def test_tallies_of_groups_add_up_to_the_tally_of_all(small_tasks, monkeypatch):
    overloaded = with_outages(LOADS["series"], load_scale=1.8)
    grouped = solve_in_parts(overloaded, effort=0.1, executor=(executor := Recording()))
    monkeypatch.setattr(survey, "_FLOWS_PER_CELL", 1000)
    whole = solve_in_parts(overloaded, effort=0.1)
    assert len(executor.answered(Tally)) > 3 and whole.unsolved_probability > 0
    assert grouped.notes == whole.notes
    for name in ("power_flows", "unsolved_probability", "unsolved_frequency", "load_lost_mw"):
        assert getattr(grouped, name) == pytest.approx(getattr(whole, name), rel=1e-12)
    for name, curve in whole.items():
        assert (grouped[name].mean, grouped[name].std) == pytest.approx((curve.mean, curve.std), abs=1e-9)
        for part in ("levels", "below", "above", "frequency"):
            np.testing.assert_allclose(getattr(grouped[name]._cuts, part), getattr(curve._cuts, part), atol=1e-12)


def test_a_worker_returns_the_used_cells_of_many_outputs_and_the_values_of_few():
    many, few = Recording(), Recording()
    result = solve_in_parts(study("series"), effort=0.5, executor=many)
    solve_in_parts(study("series"), effort=0.5, outputs=["vm:5"], executor=few)
    tallies = many.answered(Tally)
    solved = sum(len(part.weight) for part in few.answered(Part))
    assert len(pickle.dumps(tallies)) < 0.5 * 8 * len(result) * solved
    assert all((np.isfinite(one._cells[:, 4]) | one._cells[:, :4].any(axis=1)).all() for one in tallies)
    assert few.answered(Part) and not few.answered(Tally)
