"""The convolution, for any processor."""

include "convolution.pxi"
