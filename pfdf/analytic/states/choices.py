"""Draws from many discrete laws at once."""

import numpy as np

from pfdf._core import sampled_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._types import Floats, Ints


class Choices:
    """Discrete laws laid end to end: group ``g`` has the weights from ``starts[g]`` up to ``starts[g + 1]``."""

    def __init__(self, weights: np.ndarray, starts: np.ndarray) -> None:
        self.starts = np.asarray(starts, dtype=np.intp)
        self.cumulative = np.empty(len(weights))
        self.totals = np.empty(len(starts) - 1)
        fastest(kernel.accumulate)(np.ascontiguousarray(weights, float), self.starts, self.cumulative, self.totals)

    def draw(self, group: np.ndarray, uniform: Floats) -> Ints:
        """Return a position among all the weights for each entry of ``group``, which must have no empty one."""
        chosen = np.empty(group.shape, dtype=np.intp)
        groups = np.ascontiguousarray(group, dtype=np.intp).ravel()
        fastest(kernel.choose)(self.cumulative, self.starts, groups, uniform.ravel(), chosen.reshape(-1))
        return chosen
