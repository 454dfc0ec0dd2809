"""A study made ready for the convolution: its regions, their AC solutions, and the check flows."""

from dataclasses import dataclass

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
from pfdf.grid.outputs import Outputs, all_outputs
from pfdf.inputs.evaluate import Evaluator
from pfdf.inputs.model import Model

# The regions are chosen by the errors of this many outputs. More see more of a large grid, at five solves each.
_SAMPLED_OUTPUTS = 400
# On a large grid, an output is curved if a limit is this many standard deviations from its mean, or it has this skew.
_WITHIN_REACH, _VISIBLE_SKEW = 8.0, 0.7


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """All that the blocks of outputs share. It pickles.

    Attributes
    ----------
    limits
        The lower and the upper limit of each output, or NaN.
    curved
        The outputs that get the curvature between inputs.
    check_regions, check_x, exact
        The region and the x of each check flow, and the outputs there by exact flows, in single precision.
    """

    budget: Budget
    centres: Centres
    formulas: Formulas
    limits: Floats
    curved: Bools
    check_regions: Ints
    check_x: Floats
    exact: np.ndarray
    power_flows: int
    unsolved_probability: float
    unsolved_frequency: float


def prepare(model: Model, outputs: Outputs, budget: Budget) -> Problem:
    """Choose the regions of a finite model, and solve their centres and the check flows."""
    what = f"{model.name}: the base case, with every input at its mean,"
    mean = model.operating_points(model.mean[:, None])
    flow = CompiledFlow(model.network, mean, reactive_limits=model.reactive_limits, what=what)
    columns = Columns(model)
    regions = combine_blocks(columns, {})
    (centres, solved), flows = solve_centres(regions, flow), 0
    if budget.regions > 1 and columns.moving:
        splits, flows = _measured_splits(centres, budget)
        if splits:
            regions = combine_blocks(columns, splits)
            centres, solved = solve_centres(regions, flow)
    limits, curved = _limit_levels(model, outputs), np.full(len(outputs), budget.curved)
    region, x, exact = np.empty(0, dtype=np.intp), np.empty((0, columns.count)), np.empty((len(outputs), 0))
    if budget.checks:
        signals = columns.draw(np.repeat(FLATTENING, budget.checks // len(FLATTENING)), seed=2)
        region, x = centres.regions.locate(signals)
        exact = Evaluator(model, outputs, flow=flow).values(signals).values
    return Problem(
        budget=budget,
        centres=centres,
        formulas=output_formulas(centres, outputs),
        limits=limits,
        curved=curved if budget.curve_all or not budget.curved else _worth_curving(exact, limits),
        check_regions=region,
        check_x=x,
        exact=exact.astype(np.float32),
        power_flows=flows + len(regions) + budget.checks,
        unsolved_probability=float(regions.weights[~solved].sum()),
        unsolved_frequency=0.0 if solved.all() else centres.regions.flux_out(),
    )


def _measured_splits(whole: Centres, budget: Budget) -> tuple[dict[int, Split], int]:
    """Split by a sample of all outputs, so that the regions do not depend on which were asked for. Count the flows."""
    columns = whole.regions.columns
    every = all_outputs(columns.model.network, regulation=columns.model.regulated)
    judged = np.flatnonzero(np.isin(every.kinds, ["vm", "p", "q", "pg"]))
    at = judged[np.unique(np.linspace(0, len(judged) - 1, _SAMPLED_OUTPUTS).astype(int))]
    sample = Outputs(tuple(every.names[k] for k in at), every.kinds[at], every.positions[at])
    formulas, evaluator = output_formulas(whole, sample), Evaluator(columns.model, sample, flow=whole.flow)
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
    levels, row = np.full((len(outputs), 2), np.nan), {name: k for k, name in enumerate(outputs.names)}
    for limit in model.limits:
        if limit.output in row:
            levels[row[limit.output], int(limit.side == "above")] = limit.threshold
    return levels
