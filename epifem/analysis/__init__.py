"""Answers drawn from a model: R0, persistence, sweeps, comparisons, fits and optimal control."""
