"""Linear models of a margin, fitted to what the moves of single coordinates do to it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf.analytic.states.cells import Cells


class Gradients:
    """A model has a *slope* for each feature. A coordinate's feature is its signal, or if it has several, their axes.

    Attributes
    ----------
    features, of_cells
        The states by features, and the mean of that in each cell.
    """

    def __init__(self, cells: Cells) -> None:
        self._space, self._axes = cells.space, cells.axes
        space = cells.space
        states = np.arange(len(space.owner))
        self._values = np.where(np.isin(space.owner, space.wide), 0.0, space.first_signal)
        entries = [(self._values, states, space.owner)]
        owners = [np.arange(len(space.coordinates))]
        self._columns = {}
        for k, axes in cells.axes.items():
            first = sum(map(len, owners))
            self._columns[k] = slice(first, first + axes.shape[1])
            state, axis = np.indices(axes.shape).reshape(2, -1)
            entries.append((axes.ravel(), space.starts[k] + state, first + axis))
            owners.append(np.full(axes.shape[1], k))
        values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        self._owner = np.concatenate(owners)
        self.features = sparse.csr_array((values, (rows, columns)), shape=(len(states), len(self._owner)))
        shares = space.probability / cells.probability[cells.of_state]
        self.of_cells = sparse.csr_array((shares, (cells.of_state, states))) @ self.features

    def __len__(self) -> int:
        return len(self._owner)

    def fitted(self, slopes: Floats, model: Ints, origin: Ints, target: Ints, change: Floats) -> Floats:
        """Return models (models by features) that fit what some moves have changed, by least squares.

        A slope that no move bears on stays. The others keep about one move's worth of their old value, if they had one.
        """
        owner, step = self._space.owner[origin], self._values[target] - self._values[origin]
        entry = len(self) * model + owner
        moves, squares, products = (
            np.bincount(entry, part, slopes.size).reshape(slopes.shape) for part in (step != 0, step**2, step * change)
        )
        share = moves / np.maximum(moves + (slopes != 0), 1)
        slopes = slopes + share * (products / np.maximum(squares, 1e-300) - slopes)
        for k, columns in self._columns.items():
            at = np.flatnonzero(owner == k)
            steps = (
                self._axes[k][target[at] - self._space.starts[k]] - self._axes[k][origin[at] - self._space.starts[k]]
            )
            left = change[at] - (steps * slopes[model[at], columns]).sum(axis=1)
            by_model = sparse.csr_array((np.ones(len(at)), (model[at], np.arange(len(at)))), (len(slopes), len(at)))
            size = steps.shape[1]
            normal = (by_model @ (steps[:, :, None] * steps[:, None]).reshape(len(at), size**2)).reshape(-1, size, size)
            mean_square = np.trace(normal, axis1=1, axis2=2) / np.maximum(by_model.sum(axis=1), 1) / size
            ridge = mean_square * np.where(slopes[:, columns].any(axis=1), 1.0, 1e-3) + 1e-100
            normal += ridge[:, None, None] * np.eye(size)
            slopes[:, columns] += np.linalg.solve(normal, (by_model @ (steps * left[:, None]))[..., None])[..., 0]
        return slopes

    def changes(self, slopes: Floats, model: Ints, origin: Ints, target: Ints) -> Floats:
        """Return what each of some moves changes, by its own model."""
        owner = self._space.owner[origin]
        change = slopes[model, owner] * (self._values[target] - self._values[origin])
        for k, columns in self._columns.items():
            at, first = np.flatnonzero(owner == k), self._space.starts[k]
            steps = self._axes[k].take(target[at] - first, axis=0) - self._axes[k].take(origin[at] - first, axis=0)
            change[at] = np.einsum("ma,ma->m", steps, slopes[:, columns].take(model[at], axis=0))
        return change

    def usual_changes(self, slopes: Floats) -> Floats:
        """Return models by coordinates: about the root mean square of what a transition changes."""
        by_coordinate = sparse.csr_array((self._step_squares, (np.arange(len(self)), self._owner)))
        return np.sqrt(np.asarray(slopes**2 @ by_coordinate))

    @cached_property
    def _step_squares(self) -> Floats:
        """The mean square of each feature's step, over the transitions of its coordinate."""
        space, features = self._space, self.features
        squares = space.transitions.totals @ (features * features) - (features * (space.flux @ features)).sum(axis=0)
        return 2 * squares.clip(0) / (space.sums(space.transitions.totals)[self._owner] + 1e-300)
