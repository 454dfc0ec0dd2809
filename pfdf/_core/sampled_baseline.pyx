"""The loops of sampling, compiled for any processor."""

include "sampled.pxi"
