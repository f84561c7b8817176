"""Restore the samples that a sensor lost, from the rest of the sound and from the other channels.

Each bin of the short-time spectrum is taken as Gaussian. The likeliest values of the lost samples then minimise a
quadratic, and each pass improves the Gaussians for the next.
"""
