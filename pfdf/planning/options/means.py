"""The mean outcomes of a study, and what its options save of them, with their errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfdf._types import Floats
from pfdf.planning.options.outcomes import FIGURES

# The figures whose errors end the run.
TARGETS = [FIGURES.index(name) for name in ("mwh", "cost", "violation_h")]
# A saving under this share of the study's own figure is measured as if it were that large.
_SMALL_SAVING = 0.05


@dataclass(frozen=True, eq=False)
class Means:
    """Means over time. Along the axis of the studies, the first entry is the study's and the others are savings.

    Attributes
    ----------
    mean, covariance
        Figures by studies, and figures by studies by studies.
    failing, failing_variance
        For each study, the share of the time in which each limit fails.
    """

    mean: Floats
    covariance: Floats
    failing: list[Floats]
    failing_variance: list[Floats]

    @property
    def error(self) -> Floats:
        return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2).clip(0))

    @property
    def scale(self) -> Floats:
        """For each figure, the size against which the savings' errors count."""
        return np.maximum(np.abs(self.mean[:, 1:]).max(axis=1), _SMALL_SAVING * np.abs(self.mean[:, 0])) + 1e-150

    @property
    def relative_error(self) -> float:
        return float((self.error[:, 1:].max(axis=1) / self.scale)[TARGETS].max())


def combined(samples: Sequence[Means], shares: Floats) -> Means:
    """Average independent samples."""
    studies = range(len(samples[0].failing))
    return Means(
        np.tensordot(shares, [one.mean for one in samples], 1),
        np.tensordot(shares**2, [one.covariance for one in samples], 1),
        [shares @ np.array([one.failing[k] for one in samples]) for k in studies],
        [shares**2 @ np.array([one.failing_variance[k] for one in samples]) for k in studies],
    )
