"""The 95% band of each curve φ, from the errors of the two sensors that it joins and of its source's direction."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pnlcore.estimation.measurement import SIGMAS, Measurement
from pnlcore.numerics.arrays import Floats
from pnlcore.result import Band, Cluster, Curve

_DIRECTION_ERROR = 0.02  # radians, at a misfit of 1
_LEAST_DIRECTION_ERROR = 3e-4
_UNHEARD = 10.0  # times that error, for a source that is never alone
_CREST_FACTOR = 4.0  # of a source: its direction rests on the levels within this share of its support


def with_bands(cluster: Cluster, measurements: Sequence[Measurement], reference: int, misfit: float) -> Cluster:
    error = np.hypot(_DIRECTION_ERROR * np.sqrt(misfit), _LEAST_DIRECTION_ERROR) * (
        1 if cluster.zone_count else _UNHEARD
    )
    bands = (_band(curve, measurements[reference], measurements[curve.channel], error) for curve in cluster.curves)
    return replace(cluster, curves=tuple(replace(c, band=band) for c, band in zip(cluster.curves, bands, strict=True)))


def _band(curve: Curve, reference: Measurement, other: Measurement, direction_error: float) -> Band:
    """φ solves g₂(φ) = ratio · g₁(x). The ratio was fitted after the sensors, and so makes up for their gains."""
    first, second = reference.table, other.table
    ours, theirs = np.interp(curve.x, first.x, first.y), np.interp(curve.y, second.x, second.y)
    usual = np.abs(np.interp(curve.support or curve.domain, first.x, first.y)).max() / _CREST_FACTOR
    weights = np.exp(-np.abs(ours) / (usual + 1e-300)) * np.gradient(ours) * ours
    weights /= weights @ ours + 1e-300
    ratio = float(weights @ theirs)
    (shared_first, own_first), (shared_second, own_second) = first.errors_at(curve.x), second.errors_at(curve.y)
    errors = [ratio * shared_first, shared_second]
    if len(shared_first) == len(shared_second):  # they were measured together
        errors = [ratio * shared_first - shared_second]

    def spread(rows: Floats) -> Floats:
        return np.linalg.norm(rows - np.outer(rows @ weights, ours), axis=0)

    # An offset of the sound reaches both channels, with either sign.
    errors = [spread(np.vstack(errors)), spread(ratio * own_first) + spread(own_second)]
    gains = other.reach / reference.reach  # directions are found with the channels at one level
    turned = direction_error * (gains + ratio**2 / gains) * ours
    half = SIGMAS * np.linalg.norm([*errors, turned], axis=0)
    low, high = (np.interp(ratio * ours + sign * half, second.y, second.x) for sign in (-1, 1))
    return Band(np.minimum(low, curve.y), np.maximum(high, curve.y))
