"""Choose, at run time, the build of the kernels that suits the processor."""

import os
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import TypeVar, cast

from pfdf.errors import PfdfError

_Entry = TypeVar("_Entry", bound=Callable[..., object])


@cache
def instruction_sets() -> tuple[str, ...]:
    """Return the builds that this processor can run, fastest first."""
    # NumPy has already asked both the processor and the operating system.
    features = getattr(import_module("numpy._core._multiarray_umath"), "__cpu_features__", {})
    wide = features.get("AVX2") and features.get("FMA3") and find_spec("pfdf._core.convolution_avx2")
    return ("avx2", "baseline") if wide else ("baseline",)


def fastest(entry: _Entry) -> _Entry:
    """Return a function or class of a kernel's baseline build from the fastest build, with the same type.

    The environment variable PFDF_INSTRUCTIONS can name another build.
    """
    return cast(_Entry, _from_build(entry, os.environ.get("PFDF_INSTRUCTIONS")))


@cache
def _from_build(entry: Callable[..., object], name: str | None) -> object:
    available = instruction_sets()
    if name and name not in available:
        raise PfdfError(f'PFDF_INSTRUCTIONS is "{name}", but this machine has only {" and ".join(available)}')
    return getattr(import_module(entry.__module__.removesuffix("baseline") + (name or available[0])), entry.__name__)
