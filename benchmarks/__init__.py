"""Measurements of accuracy and speed, and the paper's experiments."""
