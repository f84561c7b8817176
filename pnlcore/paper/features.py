"""Section IV: the few numbers by which a zone is clustered, and its estimate of φ(0) for Eq. 20."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from pnlcore.numerics.arrays import Bools, Floats, Ints
from pnlcore.numerics.compiled import kernel
from pnlcore.params import Params

_PENALTY = 1e-6  # on bends in the coefficients: light enough to decide only those that the zone does not reach
_SPLINE_UNIT = 0.3  # a line of slope 1 has coefficients of about this share of the knots' span
_RIDGE = 1e-13  # keeps a zone that barely meets the Schoenberg-Whitney conditions solvable


class Features(NamedTuple):
    values: Floats
    """(zones, channels - 1, features): one slope, or the spline's coefficients."""
    offsets: Floats
    """(zones, channels - 1): φ(0)."""
    usable: Bools


def describe(points: Floats, params: Params) -> Features:
    """The features of each zone of (zones, channels, points)."""
    if params.clustering == "bspline":
        return spline_coefficients(points, zone_knots(params), params.zone_spline_degree, params.zone_spline_fit)
    return slopes_at_zero(points, params.neighbors, by_pca=params.clustering == "slope_pca")


def as_angles(features: Floats, levels: Floats, params: Params) -> Floats:
    """(zones, all features) on a scale where steep curves scatter no more than flat ones, and no gain matters.

    The map is increasing, so it moves no median.
    """
    unit = levels[1:, None] / levels[0]
    if params.clustering == "bspline":
        unit = unit * params.zone_knot_span * _SPLINE_UNIT
    return np.arctan(features / unit).reshape(len(features), -1)


def slopes_at_zero(points: Floats, neighbors: int, by_pca: bool) -> Features:
    """Eq. 24: the line through the `neighbors` points nearest to the origin."""
    nearest = np.argpartition(np.einsum("zct,zct->zt", points, points), neighbors - 1, axis=1)
    mean, covariance = _moments(np.ascontiguousarray(points, np.float32), nearest, neighbors)
    direction = _principal_direction(covariance) if by_pca else covariance[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = direction[:, 1:] / direction[:, :1]
        offsets = mean[:, 1:] - covariance[:, 0, 1:] / covariance[:, 0, :1] * mean[:, :1]
    return Features(slopes[:, :, None], offsets, np.asarray(np.isfinite(slopes + offsets).all(axis=1)))


@kernel
def _moments(points: Floats, order: Ints, count: int) -> tuple[Floats, Floats]:
    """The mean and the scatter matrix of each zone's first `count` points in `order`."""
    zones, channels, _ = points.shape
    means, scatters = np.zeros((zones, channels)), np.zeros((zones, channels, channels))
    for z in range(zones):
        for i in range(channels):
            first, total = np.float64(points[z, i, order[z, 0]]), 0.0  # so that a constant channel has no scatter
            for n in range(count):
                total += points[z, i, order[z, n]] - first
            means[z, i] = first + total / count
            for j in range(i + 1):
                total = 0.0
                for n in range(count):
                    total += (points[z, i, order[z, n]] - means[z, i]) * (points[z, j, order[z, n]] - means[z, j])
                scatters[z, i, j] = scatters[z, j, i] = total
    return means, scatters


def _principal_direction(covariance: Floats) -> Floats:
    if covariance.shape[1] > 2:
        return np.linalg.eigh(covariance)[1][:, :, -1]
    angle = np.arctan2(2 * covariance[:, 0, 1], covariance[:, 0, 0] - covariance[:, 1, 1]) / 2
    return np.stack([np.cos(angle), np.sin(angle)], axis=1)


def zone_knots(params: Params) -> Floats:
    """Eq. 27. No knot is repeated, so there are only `zone_knots - degree - 1` B-splines."""
    return np.linspace(-params.zone_knot_span, params.zone_knot_span, params.zone_knots)


def spline_coefficients(points: Floats, knots: Floats, degree: int, fit: str) -> Features:
    """Eq. 23 on knots that all zones share."""
    size = len(knots) - degree - 1
    # Repeating the end knots makes SciPy evaluate the outer intervals too; the B-splines that it adds get no weight.
    splines = BSpline.construct_fast(np.pad(knots, degree, "edge"), np.eye(size + 2 * degree, size, -degree), degree)
    basis = splines(np.clip(points[:, 0], knots[0], knots[-1]))  # (zones, points, size)
    gram = basis.transpose(0, 2, 1) @ basis
    determined = schoenberg_whitney(points[:, 0], knots, degree)
    bends = np.diff(np.eye(size), 2, axis=0)
    gram[~determined] += _PENALTY * bends.T @ bends
    gram += _RIDGE * np.eye(size)
    coefficients = np.linalg.solve(gram, (points[:, 1:] @ basis).transpose(0, 2, 1)).transpose(0, 2, 1)
    return Features(coefficients, coefficients @ splines(0.0), determined | (fit == "penalize"))


def schoenberg_whitney(sites: Floats, knots: Floats, degree: int) -> Bools:
    """Whether each row of `sites` has a rising sequence with one site inside the support of each B-spline."""
    site = np.full(len(sites), -np.inf)
    met = np.ones(len(sites), dtype=bool)
    for start, stop in zip(knots, knots[degree + 1 :], strict=False):
        site = np.where(sites > np.maximum(site, start)[:, None], sites, np.inf).min(axis=1)
        met &= site < stop
    return met
