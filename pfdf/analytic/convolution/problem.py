"""A study made ready for the convolution: its regions, their AC solutions, and the check flows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.convolution.checks import FLATTENING
from pfdf.analytic.convolution.effort import Budget
from pfdf.analytic.expansion.centres import Centres, solve_centres
from pfdf.analytic.expansion.formulas import Formulas, output_formulas
from pfdf.analytic.expansion.terms import Expander
from pfdf.analytic.partition.bisection import Split
from pfdf.analytic.partition.columns import Columns
from pfdf.analytic.partition.regions import combine_blocks
from pfdf.analytic.partition.splitting import choose_splits
from pfdf.grid.compiled import CompiledFlow
from pfdf.grid.outputs import Outputs
from pfdf.operation.compiled import CompiledEvaluator, mean_flow
from pfdf.operation.model import Model
from pfdf.operation.outputs.names import outputs_of

# The regions are chosen by the errors of this many outputs. More see more of a large grid, at five solves each.
_SAMPLED_OUTPUTS = 200
# The regions' means show what a rare state does, which the check flows can miss. At most this many are checked.
_CHECKED_MEANS = 64
# On a large grid, an output is curved if a limit is this many standard deviations from its mean, or it has this skew.
_WITHIN_REACH, _VISIBLE_SKEW = 8.0, 0.7


class Partition(NamedTuple):
    """Regions and their AC solutions, and the region and the x of each check flow."""

    centres: Centres
    check_regions: Ints
    check_x: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """All that the blocks of outputs share. It pickles.

    Attributes
    ----------
    regions, whole
        The regions, and if there are several, one region of all states for the outputs that need no more.
    limits
        The lower and the upper limit of each output, or NaN.
    curved
        The outputs that get the curvature between inputs.
    exact
        Outputs by check flows, in single precision. After those of the budget come some of the regions' means.
    """

    budget: Budget
    regions: Partition
    whole: Partition | None
    formulas: Formulas
    limits: Floats
    curved: Bools
    exact: np.ndarray
    power_flows: int
    unsolved_probability: float
    unsolved_frequency: float

    @property
    def centres(self) -> Centres:
        return self.regions.centres


def prepare(model: Model, outputs: Outputs, budget: Budget, flow: CompiledFlow | None = None) -> Problem:
    """Choose the regions of a finite model, and solve their centres and the check flows."""
    flow, columns = flow or mean_flow(model), Columns(model)
    regions = combine_blocks(columns, {})
    (whole, solved), flows = solve_centres(regions, flow), 0
    centres, signals, exact = whole, np.empty((len(model.mean), 0)), np.empty((len(outputs), 0))
    if budget.curved:
        evaluator = CompiledEvaluator(model, outputs, flow=flow)
        splits, flows = _measured_splits(whole, evaluator, budget) if budget.regions > 1 and columns.moving else ({}, 0)
        if splits:
            regions = combine_blocks(columns, splits)
            centres, solved = solve_centres(regions, flow)
        drawn = columns.draw(np.repeat(FLATTENING, budget.checks // len(FLATTENING)), seed=2)
        signals = np.hstack([drawn, regions.centres[:: len(regions) // _CHECKED_MEANS + 1].T])
        exact = evaluator.values(signals).values
    limits, curved = _limit_levels(model, outputs), np.full(len(outputs), budget.curved)
    tiered = budget.unsplit_error > 0 and len(regions) > 2 and solved.all()
    return Problem(
        budget=budget,
        regions=Partition(centres, *centres.regions.locate(signals[:, : budget.checks])),
        whole=Partition(whole, *whole.regions.locate(signals)) if tiered else None,
        formulas=output_formulas(centres, outputs),
        limits=limits,
        curved=curved if budget.curve_all or not budget.curved else _worth_curving(exact[:, : budget.checks], limits),
        exact=exact.astype(np.float32),
        power_flows=flows + len(regions) + signals.shape[1],
        unsolved_probability=float(regions.weights[~solved].sum()),
        unsolved_frequency=0.0 if solved.all() else centres.regions.flux_out(),
    )


def _measured_splits(whole: Centres, evaluator: CompiledEvaluator, budget: Budget) -> tuple[dict[int, Split], int]:
    """Split by a sample of all outputs, so that the regions do not depend on which were asked for. Count the flows."""
    columns = whole.regions.columns
    judged = outputs_of(columns.model, ["vm", "p", "q", *["pg"] * columns.model.regulated])
    sample = judged.take(np.unique(np.linspace(0, len(judged) - 1, _SAMPLED_OUTPUTS).astype(int)))
    formulas, evaluator = output_formulas(whole, sample), evaluator.of(sample)
    expansion = Expander(whole, formulas.nodes, curved=True).expand(formulas, joint_curvature=True)
    spread = np.sqrt((expansion.terms[:, 0] ** 2).sum(axis=(0, 2)))
    spread = np.where(spread > 1e-9 * formulas.unit, spread, np.inf)[:, None]
    flows = []

    def error_at(signals: Floats) -> Floats:
        flows.append(signals.shape[1])
        expanded = expansion.at(*whole.regions.locate(signals))
        return (evaluator.values(signals).values - expanded) / spread

    shares = ((expansion.terms[0, 0] / spread) ** 2).sum(axis=0)
    return choose_splits(columns, shares, error_at, regions=budget.regions, tolerance=budget.error), sum(flows)


def _worth_curving(exact: np.ndarray, limits: Floats) -> Bools:
    """Pick the outputs that can reach a limit, or whose check flows are visibly skewed."""
    solved = exact[:, np.isfinite(exact[0])].astype(float)
    if not solved.size:
        return np.ones(len(exact), dtype=bool)
    mean, spread = solved.mean(axis=1, keepdims=True), solved.std(axis=1, keepdims=True)
    near = (np.abs(limits - mean) < _WITHIN_REACH * spread).any(axis=1)
    return near | (np.abs(((solved - mean) ** 3).mean(axis=1)) > _VISIBLE_SKEW * spread[:, 0] ** 3)


def _limit_levels(model: Model, outputs: Outputs) -> Floats:
    levels, row = np.full((len(outputs), 2), np.nan), dict(zip(outputs.names, range(len(outputs)), strict=True))
    own = [limit for limit in model.limits if limit.output in row]
    levels.flat[[2 * row[limit.output] + (limit.side == "above") for limit in own]] = [limit.threshold for limit in own]
    return levels
