"""What the faults on feeders add to each study's lost energy and cost. They are followed one by one, and not drawn."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfdf._workers import Workers
from pfdf.operation.model import Model
from pfdf.planning.options.means import Means
from pfdf.planning.options.outcomes import FIGURES
from pfdf.planning.reliability.customers import lost_per_h
from pfdf.planning.reliability.faults import faults_of


def with_feeder_faults(means: Means, models: Sequence[Model], states: int, seed: int, workers: Workers) -> Means:
    """Add the faults of each model to the means of the models without them."""
    lost = np.zeros((2, len(FIGURES), len(models)))
    for k, model in enumerate(models):
        if faults := faults_of(model):
            for name, figure in lost_per_h(model, faults, states, seed, workers).items():
                lost[:, FIGURES.index(name), k] = figure
    # From each model's own figure to the study's, and the savings.
    to_savings = -np.eye(len(models))
    to_savings[:, 0] = 1
    covariance = (to_savings * lost[1][:, None]) @ to_savings.T
    return replace(means, mean=means.mean + lost[0] @ to_savings.T, covariance=means.covariance + covariance)
