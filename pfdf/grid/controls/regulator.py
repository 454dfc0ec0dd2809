"""Bring the controls of many states to rest: the loop round a flow, and the patient approach where that fails."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pfdf._types import Bools, Complexes, Floats
from pfdf.grid.circuit import reactive_ranges_mvar
from pfdf.grid.controls.interface import Controls, Flow, Solved
from pfdf.grid.ladders import MOST_ROUNDS
from pfdf.grid.network import PV
from pfdf.grid.points import Flows, OperatingPoints, Overrides, Start

Solve = Callable[[OperatingPoints], Flows]

# A block of states holds about this many numbers, if each device relates to every other: memory against more calls.
_BLOCK_ENTRIES = 4_000_000
# The approach's first step, and the one under which it gives up, as shares of the whole way. A smaller last one finds
# solutions closer to collapse, for two more flows at each halving on every state that has none.
_FIRST_STEP = 1 / 4
_SMALLEST_STEP = 1 / 64


def regulated(flow: Flow, controls: Controls, points: OperatingPoints, start: Floats) -> Flows:
    """Return the flows at which the controls come to rest from some settings, with those and their ``overrides``."""
    flows = flow.settle(points, start)
    if len(failed := np.flatnonzero(~flows.solved)):
        reached = flows.take(failed)
        _approach(flow, controls, points.take(failed), start[:, failed], reached)
        flows.put(failed, reached)
    settings, hunting, susceptance = flows.settings, flows.hunting, flows.susceptance
    assert settings is not None and hunting is not None
    overrides = controls.overrides(points, settings)
    if susceptance is not None:
        buses = np.flatnonzero(susceptance.any(axis=1))
        added = np.asarray(1j * susceptance[buses], dtype=complex)
        moved = replace(Overrides.none(len(points)), shunt_buses=buses, shunt_admittance=added)
        overrides = Overrides.joined([overrides, moved], len(points))
    flows = replace(flows, overrides=overrides)
    found = controls.listed([part.found(flows, settings[rows]) for part, rows in controls])
    settings = np.where(flows.solved, found, settings)
    return replace(flows, settings=settings, hunting=hunting & flows.solved)


def settle_by_turns(flow: Flow, controls: Controls, points: OperatingPoints, settings: Floats, solve: Solve) -> Flows:
    """Solve, ask each control, and solve again the states that moved, each from its last solution."""
    settings, hunting = settings.copy(), np.zeros(settings.shape, dtype=bool)
    first = solve(replace(points, overrides=controls.overrides(points, settings)))
    flows = replace(first, overrides=None)
    if asked := sum(len(part) for part in controls.parts if not part.in_flow):
        solved, size = np.flatnonzero(flows.solved), max(_BLOCK_ENTRIES // asked**2, 1)
        for block in (solved[at : at + size] for at in range(0, len(solved), size)):
            outcome, settings[:, block], hunting[:, block] = _settle_block(
                flow, controls, points.take(block), first.take(block), settings[:, block], solve
            )
            flows.put(block, outcome)
    return replace(flows, settings=settings, hunting=hunting)


def _settle_block(
    flow: Flow, controls: Controls, points: OperatingPoints, flows: Flows, settings: Floats, solve: Solve
) -> tuple[Flows, Floats, Bools]:
    """Return the last flows of some solved states, their settings, and the devices that have not settled."""
    size, latest = len(points), flows
    left, unsettled = np.arange(size), np.zeros(settings.shape, dtype=bool)
    memories: list[dict[str, Any]] = [{} for _ in controls.parts]
    changed = np.zeros(settings.shape, dtype=bool)
    for remaining in reversed(range(MOST_ROUNDS)):
        wanted, pending = settings[:, left], np.zeros(len(left))
        for (part, rows), memory in zip(controls, memories, strict=True):
            solved = Solved(
                flow=flow,
                points=points,
                flows=latest,
                places=left,
                block_size=size,
                memory=memory,
                pending_pu=pending,
                disturbed=np.delete(changed[:, left], rows, axis=0).sum(axis=0) > 0,
            )
            move = part.check(solved, wanted[rows])
            wanted[rows], unsettled[np.ix_(rows, left)] = move.settings, move.unsettled
            pending = np.maximum(pending, move.pending_pu)
        changed[:, left] = wanted != settings[:, left]
        going = np.flatnonzero(changed[:, left].any(axis=0))
        if not (len(going) and remaining):
            unsettled[:, left] |= changed[:, left]
            break
        left, points = left[going], points.take(going)
        settings[:, left] = wanted[:, going]
        overrides = controls.overrides(points, settings[:, left])
        latest = solve(replace(points, overrides=overrides, start=latest.take(going).as_start()))
        flows.put(left, latest)
        if not latest.solved.all():
            going = np.flatnonzero(latest.solved)
            left, points, latest = left[going], points.take(going), latest.take(going)
        if not len(left):
            break
    return flows, settings, unsettled


def _approach(flow: Flow, controls: Controls, points: OperatingPoints, settings: Floats, flows: Flows) -> None:
    """Lead each state from the base case to its own solution, and overwrite the ``flows`` of those that get there.

    Each bus is given the power that it lacks for the base case's voltages to solve the state. That help is taken away
    in steps, the controls come to rest after each, and a step that fails is halved (a Newton homotopy).
    """
    count = len(points)
    vm, va = (np.repeat(part, count, axis=1) for part in (flow.base.vm, flow.base.va))
    start = Start(vm, va, np.zeros(vm.shape, dtype=np.int8))
    help_mva = _lacking_mva(flow, points, start, controls.overrides(points, settings))
    reached, step = np.zeros(count), np.where(np.isfinite(help_mva).all(axis=0), _FIRST_STEP, 0.0)
    while len(left := np.flatnonzero((reached < 1) & (step >= _SMALLEST_STEP))):
        share, some = np.minimum(reached[left] + step[left], 1.0), points.take(left)
        injection = some.injection_mva + (1 - share) * help_mva[:, left]
        trial = flow.settle(replace(some, injection_mva=injection, start=start.take(left)), settings[:, left])
        good, arrived = np.flatnonzero(trial.solved), np.flatnonzero(trial.solved & (share == 1))
        step[left] = np.where(trial.solved, step[left], (share - reached[left]) / 2)
        flows.put(left[arrived], trial.take(arrived))
        trial, moved = trial.take(good), left[good]
        reached[moved], settings[:, moved] = share[good], trial.settings
        start.put(moved, trial.as_start())


def _lacking_mva(flow: Flow, points: OperatingPoints, start: Start, overrides: Overrides) -> Complexes:
    """Return what each bus would have to inject at some voltages, beyond its schedule and its units' reactive range."""
    count, circuit = len(points), flow.circuit
    closed = np.repeat(circuit.closed[:, None], count, axis=1)
    at_start = Flows(
        vm=start.vm,
        va=start.va,
        kind=np.repeat(circuit.kind[:, None], count, axis=1),
        closed=closed if points.branch_in_service is None else closed & points.branch_in_service,
        solved=np.ones(count, dtype=bool),
        load_lost_mw=np.zeros(count),
        overrides=overrides,
    )
    lacking = flow.unscheduled_mva(points, at_start)
    holding = at_start.kind == PV
    holding[overrides.set_point_buses] &= ~np.isnan(overrides.set_point_pu)
    lacking.imag -= np.where(holding, np.clip(lacking.imag, *reactive_ranges_mvar(flow.network, points)), 0.0)
    return lacking
