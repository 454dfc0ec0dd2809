"""Processes, their places in the grid, balancing, and the Study."""
