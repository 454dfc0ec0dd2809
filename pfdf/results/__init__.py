"""Distributions of outputs, violations, risk indices and comparison."""
