"""The random inputs: chains, distributions, series, wind and their correlation. None of it knows the grid."""
