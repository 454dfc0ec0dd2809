"""Correlated series as sums of independent chains (Zhu et al. 2018, section V-B)."""

import numpy as np

from pfdf._types import Floats
from pfdf.processes.fitting import fit_chain
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.reading import States
from pfdf.processes.records import JointRecord

_NEGLIGIBLE_VARIANCE = 1e-12


def principal_components(signals: Floats) -> tuple[Floats, Floats]:
    """Return uncorrelated series of mean 0 and variance 1, and loadings: ``signals = mean + series @ loadings``."""
    centred, varies = signals - signals.mean(axis=0), np.ptp(signals, axis=0) > 0
    spread = np.where(varies, centred.std(axis=0), 0.0)
    standard = centred / np.where(spread > 0, spread, np.inf)
    variances, axes = np.linalg.eigh(standard.T @ standard / len(signals))
    kept = np.flatnonzero(variances > _NEGLIGIBLE_VARIANCE)[::-1]
    axes, sizes = axes[:, kept], np.sqrt(variances[kept])
    axes *= np.sign(axes[np.argmax(np.abs(axes), axis=0), np.arange(len(kept))])
    return standard @ axes / sizes, (axes * sizes).T * spread


def orthogonal_chains(
    name: str, signals: Floats, joint: JointRecord, states: States
) -> tuple[list[FiniteInput], Floats, list[str]]:
    """Fit a chain to each principal component. Return the chains, their loadings, and notes."""
    series, loadings = principal_components(signals)
    fits = [
        fit_chain(f"{name}, component {k}", column, joint.step_h, states, follows=joint.follows)
        for k, column in enumerate(series.T, 1)
    ]
    caveat = (
        f"{name}: the series are replaced by {len(fits)} independent chains. That keeps their means and correlations, "
        "but not their ranges, tails or joint steps."
    )
    return [fit.chain for fit in fits], loadings, [*joint.notes, caveat, *(note for fit in fits for note in fit.notes)]
