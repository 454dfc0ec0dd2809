"""What a state costs in one study: lost load, money, hours and energy, and the limits that fail in it."""

from typing import NamedTuple

import numpy as np

from pfdf._types import Bools, Floats
from pfdf.grid.outputs import LIMIT_TOLERANCE, LOST
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.model import Model
from pfdf.operation.outputs.names import outputs_of
from pfdf.operation.outputs.registry import KINDS
from pfdf.study.remedy import LOST_LOAD_PER_MWH

FIGURES = (
    *("mwh", "cost", "violation_h", "lost_load_h", "remedy_h"),
    *("curtailed_mwh", "losses_mwh", "redispatch_mwh", "overload_mwh", "unsolved_h"),
)
"""What one hour adds to each figure of a year. ``mwh`` is the energy that is not supplied."""


class Outcomes(NamedTuple):
    """`FIGURES` by states, and limits by states. The last of those stands for having no solution."""

    figures: Floats
    failing: np.ndarray


class Assessor:
    """Solves states of one model. It may be shared by threads, and pickles."""

    def __init__(self, model: Model, losses_per_mwh: float) -> None:
        self.model, self._losses_per_mwh = model, losses_per_mwh
        kinds = ["losses", *(("shed", "curtailed") if model.remedy or model.merit_order else ())]
        kinds += ["cost", "redispatch"] if model.remedy else []
        limited = [limit.output for limit in model.limits]
        outputs = outputs_of(model, {*limited, *(f"{kind}:system" for kind in kinds)})
        self._evaluator = CompiledEvaluator(model, outputs)
        self._place = {name: k for k, name in enumerate(outputs.names)}
        self._rows = np.array([self._place[name] for name in limited], dtype=np.intp)
        self._kinds, self._positions = outputs.kinds[self._rows], outputs.positions[self._rows]
        self._signs = np.array([1.0 if limit.side == "above" else -1.0 for limit in model.limits])[:, None]
        self._thresholds = np.array([limit.threshold for limit in model.limits])[:, None]

    def outcomes(self, signals: Floats) -> Outcomes:
        """Solve each column of signals."""
        found = self._evaluator.values(signals)
        model, unsolved = self.model, ~found.solved

        def total(name: str) -> Floats:
            return np.nan_to_num(found.values[self._place[name]]) if name in self._place else np.zeros(len(unsolved))

        lost_mw, cost = total("shed:system"), total("cost:system")
        if model.remedy is None:
            lost_mw = lost_mw + total(LOST)
            cost = LOST_LOAD_PER_MWH * lost_mw
        elif unsolved.any():
            # As in `reliability`: where no shedding gives a solution, all load is lost.
            features = model.features(signals[:, unsolved])
            demand_mw = (model.demand_mva[:, None] + model.demand_map @ features).real.clip(0)
            lost_mw[unsolved] = demand_mw.sum(axis=0)
            cost[unsolved] = model.remedy.lost_load_price @ demand_mw
        excess = np.nan_to_num(self._signs * (found.values[self._rows] - self._thresholds))
        failing, loses = np.vstack([excess > 0, unsolved]), lost_mw > LIMIT_TOLERANCE
        moved_mw = lost_mw + total("curtailed:system") + total("redispatch:system")
        figures = {
            "mwh": lost_mw * loses,
            "cost": cost + self._losses_per_mwh * total("losses:system"),
            "violation_h": failing.any(axis=0),
            "lost_load_h": loses,
            "remedy_h": (moved_mw > LIMIT_TOLERANCE) & (model.remedy is not None),
            "curtailed_mwh": total("curtailed:system"),
            "losses_mwh": total("losses:system"),
            "redispatch_mwh": total("redispatch:system"),
            "overload_mwh": self._overload_mva(signals, excess),
            "unsolved_h": unsolved,
        }
        if model.remedy and loses.any():
            failing[:-1, loses] |= self._violated_before(signals[:, loses])
        return Outcomes(np.array([figures[name] for name in FIGURES], dtype=float), failing)

    def _overload_mva(self, signals: Floats, excess: Floats) -> Floats:
        rows = np.flatnonzero((self._kinds == "loading") & (self._signs[:, 0] > 0) & (excess > 0).any(axis=1))
        branches = self._positions[rows]
        over_mva = excess[rows].clip(0) / 100 * self.model.network.branches.rating_mva[branches, None]
        factor = self.model.rating_factor(signals, branches) if len(rows) else None
        return (over_mva if factor is None else over_mva * factor).sum(axis=0)

    def _violated_before(self, signals: Floats) -> Bools:
        """Mark the ratings and voltage bands that are violated before the remedy."""
        states = self._evaluator.operator.before(signals)
        values = np.full((len(self._rows), len(states)), np.nan)
        for kind in ("vm", "loading"):
            if (own := self._kinds == kind).any():
                values[own] = KINDS[kind].values(states, self._positions[own])
        return np.asarray((self._signs * (values - self._thresholds) > 0) & states.flows.solved)
