"""The AC power flow, compiled for AVX2 and FMA."""

include "flow.pxi"
