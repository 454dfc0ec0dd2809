"""Choose, at run time, the build of the kernels that suits the processor."""

import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from pfdf.errors import PfdfError


@cache
def instruction_sets() -> tuple[str, ...]:
    """Return the builds that this processor can run, fastest first."""
    # NumPy has already asked both the processor and the operating system.
    features = getattr(import_module("numpy._core._multiarray_umath"), "__cpu_features__", {})
    wide = features.get("AVX2") and features.get("FMA3") and find_spec("pfdf._core.avx2")
    return ("avx2", "baseline") if wide else ("baseline",)


def kernels() -> Any:
    """Return the fastest build, or the one that the environment variable PFDF_INSTRUCTIONS names."""
    available = instruction_sets()
    name = os.environ.get("PFDF_INSTRUCTIONS") or available[0]
    if name not in available:
        raise PfdfError(f'PFDF_INSTRUCTIONS is "{name}", but this machine has only {" and ".join(available)}')
    return import_module(f"pfdf._core.{name}")
