"""Where to draw states: a mixture of laws, some fixed and some learnt from the states that lost load.

The fixed ones lean toward a shortage, or widen the outages. The learnt ones are *failure modes*, such as "these two
lines are out at high load". They are fitted by expectation-maximisation: the cross-entropy method for a mixture.
"""

import numpy as np
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf.analytic.limits.additive import tilted_cells
from pfdf.analytic.limits.widening import SHARES, widened_laws
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.mixture import Mixture
from pfdf.analytic.states.space import States
from pfdf.operation.linearize import through_products
from pfdf.planning.reliability.outcomes import Margin

# The relative entropies of a mild lean toward a shortage, and of the strongest.
_MILD, _STRONG = 1.5, 8.0
# The first mixture's shares: the widened laws, the mild lean with more branches out, and the strong lean.
_FIRST_SHARES = (0.4, 0.3, 0.3)
# Once there are modes, the fixed laws keep this share, to find those that are not known yet.
_FIXED_SHARE = 0.3
_NEW_MODES, _MOST_MODES = 24, 96
# A state starts a mode if it alone makes this share of the whole, and a mode is dropped under a fifth of that.
_LEAST_SHARE = 0.002
_ITERATIONS = 3
_SERIES_RANGES = 20
# The modes' shares are rough, so they draw by this power of them.
_POWER = 0.75


class Proposal:
    """The laws over some ``cells``. Without a ``margin``, the lean is toward a high net load."""

    def __init__(self, cells: Cells, margin: Margin | None) -> None:
        self._cells = cells
        space, model = cells.space, cells.space.model
        weights = model.surplus_map if margin is None else margin.weights
        deficit = -cells.mean(space.terms_of(through_products(model, model.mean[:, None], weights[:, None])[:, 0]))
        level = np.inf
        if margin is not None:
            level = float(cells.probability @ deficit + margin.fixed + weights @ model.features(model.mean))
        mild, strong = (tilted_cells(cells, deficit, level, entropy).law for entropy in (_MILD, _STRONG))
        widened = widened_laws(cells)
        self._is_outage = cells.owner >= space.background
        of_branch = self._is_outage & (space.sums(1.0 * space.branch_out) > 0)[cells.owner]
        self._mild = mild
        self._range_of = _ranges(cells, deficit)
        self._fixed = np.vstack([widened, np.where(of_branch, widened[1], mild), strong])
        self._fixed_shares = np.append(_FIRST_SHARES[0] * SHARES, _FIRST_SHARES[1:])
        self._modes = np.empty((0, len(cells)))
        self._mode_shares = np.empty(0)

    def mixture(self, count: int, plain_share: float) -> Mixture:
        """Return a mixture of about so many states, of which a share follows the true law."""
        fixed_share, shares = _FIXED_SHARE if len(self._modes) else 1.0, self._mode_shares**_POWER
        shares = np.append(fixed_share * self._fixed_shares, (1 - fixed_share) * shares / (shares.sum() or 1.0))
        counts = np.ceil(count * np.append(plain_share, (1 - plain_share) * shares)).astype(np.intp)
        return Mixture(self._cells, np.vstack([self._cells.probability, self._fixed, self._modes]), counts)

    def learn(self, states: States, mass: Floats) -> None:
        """Fit the modes to some states. ``mass`` is each one's part in the figures that are sought."""
        cells, mass = self._cells, mass / mass.sum()
        listed = sparse.csr_array(
            (np.ones(states.nnz), cells.of_state[states.indices], states.indptr), (len(mass), len(cells))
        )
        overall = self._fitted(listed, mass[:, None], self._mild)
        heaviest = np.argsort(-mass, kind="stable")[:_NEW_MODES]
        heaviest = heaviest[mass[heaviest] > _LEAST_SHARE]
        seeds = self._fitted(listed[heaviest], np.eye(len(heaviest)), overall)
        laws = np.vstack([self._modes if len(self._modes) else overall, seeds])
        shares = np.append(self._mode_shares if len(self._modes) else 1.0, mass[heaviest])
        for _ in range(_ITERATIONS):
            # The mixture's counts are its shares here, so that its densities say which mode each state belongs to.
            belongs = Mixture(cells, laws, np.ones(len(laws), dtype=np.intp)).densities(states) * shares
            parts = belongs * (mass / belongs.sum(axis=1))[:, None]
            shares = parts.sum(axis=0)
            kept = np.argsort(-shares, kind="stable")[:_MOST_MODES]
            kept = kept[shares[kept] > _LEAST_SHARE / 5]
            laws, shares = self._fitted(listed, parts[:, kept], overall), shares[kept]
        self._modes, self._mode_shares = laws, shares

    def _fitted(self, listed: sparse.csr_array, parts: Floats, prior: Floats) -> Floats:
        """Return a law for each column of ``parts``, the states' weights. One of few states stays near the ``prior``.

        An outage is never made rarer than it is: a few states cannot show that it does no harm.
        """
        cells = self._cells
        parts = parts / parts.sum(axis=0)
        seen, effective = (listed.T @ parts).T, 1 / (parts**2).sum(axis=0)[:, None]
        # Few states show which ranges of an input matter, and only many show which cells.
        in_range = sparse.csr_array((np.ones(len(cells)), (np.arange(len(cells)), self._range_of)))
        by_ranges = prior * ((seen @ in_range) / (prior @ in_range))[:, self._range_of]
        background = prior
        for fitted, groups in (
            (by_ranges, self._range_of[~self._is_outage].max() + 1),
            (seen, cells.starts[cells.space.background]),
        ):
            background = (effective * fitted + groups * background) / (effective + groups)
        rare = np.maximum((effective * seen + cells.probability) / (effective + 1), cells.probability) * ~cells.usual
        usual = np.maximum(1 - cells.sums(rare), 0.02)[:, cells.owner]
        laws = np.where(self._is_outage, np.where(cells.usual, usual, rare), background)
        return laws / cells.sums(laws)[:, cells.owner]


def _ranges(cells: Cells, deficit: Floats) -> Ints:
    """Return the range of each cell. A series, whose cells have none, is cut by the net load."""
    label = cells.range_of.copy()
    if cells.space.model.series is not None:
        own = deficit[: cells.starts[1]]
        label[: len(own)] = -1 - (_SERIES_RANGES * (own - own.min()) / (np.ptp(own) or 1.0)).astype(np.intp)
    return np.unique(label, return_inverse=True)[1]
