"""Taylor series of the AC solution, for x86-64 processors with AVX2 and FMA."""

include "expansion.pxi"
