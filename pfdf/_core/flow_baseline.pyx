"""The AC power flow, compiled for any processor."""

include "flow.pxi"
