"""Records of arrays whose last axis runs over the same items."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from pfdf._types import Bools, Ints


@dataclass(frozen=True, eq=False)
class Columns:
    """Lets a dataclass of such arrays, or of other `Columns`, be indexed with `take` and joined with ``+``."""

    def _parts(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    def __len__(self) -> int:
        first = self._parts()[0]
        return len(first) if isinstance(first, Columns) else first.shape[-1]

    def __add__(self, other: Self) -> Self:
        pairs = zip(self._parts(), other._parts(), strict=True)
        return type(self)(*(a + b if isinstance(a, Columns) else np.concatenate([a, b], axis=-1) for a, b in pairs))

    def take(self, which: Ints | Bools | slice | list[int]) -> Self:
        """Return some of the items."""
        return type(self)(*(one.take(which) if isinstance(one, Columns) else one[..., which] for one in self._parts()))
