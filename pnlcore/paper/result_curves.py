"""Curves and inverses as the result gives them: in the recording's own units and channel order."""

import numpy as np

from pnlcore.estimation.distortion import distortion, incoherence
from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.splines import with_line
from pnlcore.numerics.tables import Table
from pnlcore.paper.curve_fit import Fit
from pnlcore.paper.inversion import DEGREE, Inversion
from pnlcore.paper.zoning import Zoning
from pnlcore.params import Params
from pnlcore.recording.passages import draw_runs
from pnlcore.result import Curve, InverseCurve, Spline

_DRAWS, _RUN_FRAMES = 12, 2048  # enough to tell a distortion to a tenth or so of itself
_TABLE_POINTS = 256
_WORSE = 0.03  # rise of the incoherence; inverses that harm undistorted speech give more


def curves_of(fit: Fit, zoning: Zoning, sampled: int) -> tuple[Curve, ...]:
    rest, peak = zoning.rest, zoning.peak
    support = (float(rest[0] + peak[0] * fit.knots[0]), float(rest[0] + peak[0] * fit.knots[-1]))
    residuals = np.sqrt(fit.distances.vertical[fit.kept].mean(axis=0))
    curves = []
    for i, channel in enumerate(zoning.order[1:].tolist(), start=1):
        knots, coefficients = _continued(fit, i - 1, zoning.ranges[0], zoning.ranges[i])
        spline = Spline(rest[0] + peak[0] * knots, rest[i] + peak[i] * coefficients, fit.degree)
        domain = (float(spline.knots[0]), float(spline.knots[-1]))
        x = np.linspace(*domain, sampled)
        slope, residual = float(fit.slopes_at_zero[i - 1] * peak[i] / peak[0]), float(residuals[i - 1] * peak[i])
        curves.append(Curve(channel, domain, spline, x, spline.to_scipy()(x), slope, support, residual))
    return tuple(curves)


def _continued(fit: Fit, index: int, x_range: Floats, y_range: Floats) -> tuple[Floats, Floats]:
    """One channel's spline with a straight piece joined to each end, as far as the recording reaches."""
    knots, coefficients, degree = fit.knots, fit.coefficients[:, index], fit.degree
    for end, side in ((0, -1.0), (-1, 1.0)):
        x, y, rise = knots[end], coefficients[end], side * fit.table.slopes[end, index]
        length = side * (x_range[end] - x)
        if rise:
            length = min(length, (y_range[int(rise > 0)] - y) / rise)
        if length > 1e-6:
            knots, coefficients = with_line(knots, coefficients, degree, x + side * length, rise * length)
    return knots, coefficients


def features_of(features: Floats, zoning: Zoning, params: Params) -> Floats:
    """(zones, all features): slopes, or coefficients of the channel's distance from its resting level."""
    unit = zoning.peak[1:, None] / (1.0 if params.clustering == "bspline" else zoning.peak[0])
    return (features * unit).reshape(len(features), -1)


def inverses_of(inversion: Inversion, zoning: Zoning, sampled: int) -> tuple[tuple[InverseCurve, ...], bool]:
    """The inverse curves, and whether they bend the recording's loud passages further."""
    recording = zoning.recording
    runs, weights = draw_runs(recording, _DRAWS, _RUN_FRAMES)
    heard = runs.transpose(2, 0, 1).copy()
    inverses, undone = [], np.empty_like(heard)
    for channel, i in enumerate(np.argsort(zoning.order).tolist()):
        domain = (float(recording.low[channel]), float(recording.high[channel]))
        knots = np.clip(zoning.rest[i] + zoning.peak[i] * inversion.knots[i], *domain)
        knots[: DEGREE + 1], knots[-DEGREE - 1 :] = domain
        spline = Spline(knots, zoning.peak[i] * inversion.coefficients[i], DEGREE)
        g, x = spline.to_scipy(), np.linspace(*domain, sampled)
        lower, upper = (float(rail) if np.isfinite(rail) else None for rail in recording.rails[channel])
        undone[channel] = Table(*domain, g(np.linspace(*domain, _TABLE_POINTS)))(heard[channel])
        strength = distortion(heard[channel], undone[channel], weights)
        clipped = float(recording.clipped_share[channel])
        inverses.append(InverseCurve(channel, domain, spline, x, g(x), strength, clipped, lower, upper))
    return tuple(inverses), incoherence(undone) - incoherence(heard) > _WORSE


def matrix_of(inversion: Inversion, zoning: Zoning) -> Floats:
    """Unit columns, with a positive entry for the reference channel."""
    columns = (inversion.columns * (zoning.peak / zoning.peak.max())[:, None])[np.argsort(zoning.order)]
    return columns / np.linalg.norm(columns, axis=0)
