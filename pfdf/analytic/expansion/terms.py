"""Expand outputs in some regions: a term for each column, and one monotone transform of their sum.

    z = sum of slope * x + curvature * (x**2 - 1),      v = z + square * z**2 + cube * z**3

    output = offset + v * (1 + rotation * noise)

The slopes alone are the linear method (Zhu et al. 2018, eq. 2 to 5), and `_core/taylor.pxi` derives the higher orders.
To second order an output is ``y0 + a . x + x' H x``. The slopes ``a`` and the diagonal of ``H`` give independent terms.
Of the rest of ``H``, only ``H u`` matters much in the tails, where ``u = a / |a|``. It enters in three ways.

- The *transform* from z to v carries its part along u, and matches the output's series in that direction to third
  order. ``square * z**2`` brings each column a curvature ``square * a**2``, which is taken out of the column's own.
- The *rotation* carries its part across u. Two adjoint solves give ``b``, the change of the slopes for each standard
  deviation along u that is still unexplained. That adds ``(b . x) z / |a|`` to the output. ``b . x`` is uncorrelated
  with z, and is taken as a normal noise, so the rotation is ``|b| / |a|``.
- The *gain* is its effect on the frequency. Jumps cross a level in proportion to their size, which is ``|a + t b|`` at
  t standard deviations. It fades where a unit makes the variance, whose jumps cross the same levels at any size.
"""

from typing import NamedTuple

import numpy as np

from pfdf._core import convolution_baseline, taylor_baseline
from pfdf._core.dispatch import fastest
from pfdf._sparse import by_rows
from pfdf._types import Complexes, Floats, Ints
from pfdf.analytic.expansion.centres import Centres
from pfdf.analytic.expansion.formulas import Formulas


class Expansion(NamedTuple):
    """Some outputs of one type, in some regions. The arrays start with an axis for each.

    Attributes
    ----------
    terms
        The slopes and the curvatures: 2 by regions by outputs by columns. A modulus has a third layer: the slopes of
        the noise, which is the part that lies across its line, scaled to variance 1.
    transform
        The square and the cube, and the least and the greatest z between which they hold.
    gain
        The frequency is multiplied by 1 plus this quadratic in v, in standard deviations, from its constant up.
    lines
        For each end of a modulus, the complex offset, and the change with v and with the noise. A real output has
        one end: its offset, 1, and its rotation.
    noise_rate
        For a modulus, the integral of the noise's crossing frequency.
    """

    terms: Floats
    transform: Floats
    gain: Floats
    lines: Complexes
    noise_rate: Floats

    def at(self, region: Ints, x: Floats) -> Floats:
        """Return the outputs by states, given each state's region and its x there (states by columns)."""
        return fastest(convolution_baseline.values_at)(self.terms, self.transform, self.lines, region, x)


class Expander:
    """Holds how some nodes respond to every column in some regions. It belongs to one thread."""

    def __init__(self, centres: Centres, nodes: Ints, *, curved: bool) -> None:
        self._regions = centres.regions
        self._kernel = fastest(taylor_baseline.Expander)(
            centres.taylor(),
            np.bincount(nodes.ravel()).nonzero()[0],
            vm=centres.vm,
            va=centres.va,
            moments=self._regions.moments,
            curved=curved,
        )

    def expand(self, formulas: Formulas, *, joint_curvature: bool) -> Expansion:
        """Expand outputs that have the same number of moduli. Without ``joint_curvature``, v is z."""
        constant, direct = self._bypassing(formulas)
        found = self._kernel.expand(
            ends=formulas.nodes,
            moduli=formulas.moduli[0],
            coefficient=formulas.coefficient,
            exponent=formulas.exponent,
            linear=formulas.linear,
            constant=constant,
            direct=direct,
            joint_curvature=joint_curvature,
        )
        return Expansion(*found)

    def _bypassing(self, formulas: Formulas) -> tuple[Floats, Floats | None]:
        """Return the part of the outputs that bypasses the grid: its value at the centres, and its slopes if any."""
        regions, constant = self._regions, formulas.constant + np.zeros((len(self._regions), 1))
        direct = formulas.direct if formulas.direct is not None and formulas.direct.nnz else None
        if direct is None and not formulas.share.any():
            return constant, None
        model, signals = regions.columns.model, regions.centres.T
        constant -= np.outer(model.surplus_mw(signals), formulas.share)
        slopes = -formulas.share[:, None] * np.array([moved.surplus for moved in regions.moved])[:, None]
        if direct is not None:
            constant += (direct @ model.features(signals)).T
            shape = direct.shape[1], regions.columns.count
            slopes += [(direct @ by_rows(*moved.features, shape)).toarray() for moved in regions.moved]
        return constant, slopes * regions.scale[:, None]
