"""The network, its admittances, islands, and AC and DC flows."""
