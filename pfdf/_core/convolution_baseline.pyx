"""The convolution, for any processor."""

include "mixing.pxi"
