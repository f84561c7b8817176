"""Fit a chain to a recording: the objective, the solver and the choice between models."""
