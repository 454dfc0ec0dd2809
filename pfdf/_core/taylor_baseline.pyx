"""Taylor series of the AC solution, for any processor."""

include "expansion.pxi"
