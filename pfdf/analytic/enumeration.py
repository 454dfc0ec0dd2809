"""The limit of ever finer regions: when a study has few joint states, each is a region, solved exactly."""

from math import prod

import numpy as np

from pfdf._types import Floats
from pfdf.analytic.account import Account
from pfdf.analytic.curves import Curves
from pfdf.analytic.discrete import incremental_frequency
from pfdf.analytic.finite import joint
from pfdf.grid.outputs import UNITS, Outputs
from pfdf.inputs.evaluate import Evaluator
from pfdf.inputs.model import FiniteInput, Model
from pfdf.results.curve import Curve, Cuts

# Values closer than this share of their size differ by the tolerance of the AC flow alone.
_TIE = 1e-7


def can_enumerate(model: Model, most: int) -> bool:
    """Say whether a model's own inputs are finite, with at most ``most`` joint states."""
    sizes = [len(one.probability) if isinstance(one, FiniteInput) else most + 1 for one in model.inputs]
    return prod(sizes) <= most


def enumerate_states(model: Model, outputs: Outputs, why_timeless: str) -> tuple[Curves, Account]:
    """Solve the AC flow in every joint state, and count every transition."""
    states = joint([one for one in model.inputs if isinstance(one, FiniteInput)], model.name)
    found = Evaluator(model, outputs).values(states.values.T)
    solved, flux = np.flatnonzero(found.solved), states.flux
    entries = 0.0 if flux is None else float(found.solved @ (flux @ (1.0 * ~found.solved)))
    values, probability = found.values[:, solved], states.probability[solved]
    among = None if flux is None else flux[solved][:, solved]

    def curve(row: int, name: str) -> Curve:
        levels, state_level = _distinct(values[row])
        below, above = (np.bincount(state_level, probability)[::step].cumsum() for step in (1, -1))
        crossings = None
        if among is not None:
            steps = incremental_frequency(1.0 * state_level[:, None], among)[:, 0]
            crossings = _at_cuts(np.append(np.bincount(state_level, steps).cumsum()[:-1], 0).clip(0))
        mean = np.clip(probability @ levels[state_level] / probability.sum(), levels[0], levels[-1])
        std = np.sqrt(probability @ (levels[state_level] - mean) ** 2 / probability.sum())
        cuts = Cuts(np.repeat(levels, 2), _at_cuts(below.clip(0, 1)), _at_cuts(above.clip(0, 1))[::-1], crossings)
        return Curve(name, UNITS[name.partition(":")[0]], float(mean), float(std), 0.0, cuts, (0.0, 0.0), why_timeless)

    account = Account(
        power_flows=len(states.probability),
        unsolved_probability=float(states.probability[~found.solved].sum()),
        unsolved_frequency=entries,
        load_lost_mw=float(probability @ found.load_lost_mw[solved]),
        settings={"regions": len(states.probability), "split": "every state"},
    )
    return Curves(outputs.names, curve), account


def _distinct(values: Floats) -> tuple[Floats, np.ndarray]:
    """Return the distinct values, rising, and the place of each value among them."""
    order = np.argsort(values, kind="stable")
    new = np.append(True, np.diff(values[order]) > _TIE * max(np.abs(values).max(), 1))
    place = np.empty(len(values), dtype=np.intp)
    place[order] = np.cumsum(new) - 1
    return np.round(values[order][new], 12), place


def _at_cuts(after: Floats) -> Floats:
    """Turn a running sum after each atom into its values just under and just over each."""
    return np.repeat(np.append(0.0, after), 2)[1:-1]
