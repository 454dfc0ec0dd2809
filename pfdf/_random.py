"""Random streams keyed by the piece of work, so that no answer depends on the thread or machine that drew it."""

import secrets
from numbers import Integral

import numpy as np

from pfdf.errors import PfdfError

Seed = int | np.random.Generator | np.random.SeedSequence | None

_SEED_BITS = 53  # A JSON reader keeps this many.


def root_seed(rng: Seed) -> int:
    """Return the one number from which all of a run's streams derive. None takes a fresh one."""
    if rng is None:
        return secrets.randbits(_SEED_BITS)
    if isinstance(rng, np.random.Generator | np.random.SeedSequence | np.random.BitGenerator):
        return int(np.random.default_rng(rng).integers(2**_SEED_BITS))
    if isinstance(rng, bool) or not isinstance(rng, Integral) or rng < 0:
        raise PfdfError(f"rng must be a whole number from 0, a numpy.random.Generator or None, not {rng!r}")
    return int(rng)


def stream(seed: int, *key: int) -> np.random.Generator:
    """Return the generator that belongs to ``key``; different keys give independent streams."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
