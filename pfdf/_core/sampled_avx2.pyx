"""The loops of sampling, compiled for AVX2 and FMA."""

include "sampled.pxi"
