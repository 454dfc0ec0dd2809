"""Tilted sums, for any processor."""

include "tilted.pxi"
