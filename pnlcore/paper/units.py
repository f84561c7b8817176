"""Curves and inverses as the result gives them: in the recording's own units and channel order."""

import numpy as np

from pnlcore.arrays import Floats
from pnlcore.paper.curves import Fit
from pnlcore.paper.inversion import DEGREE, Inversion
from pnlcore.paper.zones import Zoning
from pnlcore.params import Params
from pnlcore.recording import Recording
from pnlcore.result import Curve, InverseCurve, Spline

_DISTORTION_RUNS, _DISTORTION_FRAMES = 16, 64  # enough to tell a distortion to a tenth or so of itself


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
            line, joint = y + rise * length * np.arange(1, degree + 1) / degree, np.full(degree + 1, x + side * length)
            knots = np.concatenate([knots[:-1], joint] if end else [joint, knots[1:]])
            coefficients = np.concatenate([coefficients, line] if end else [line[::-1], coefficients])
    return knots, coefficients


def features_of(features: Floats, zoning: Zoning, params: Params) -> Floats:
    """(zones, all features): slopes, or coefficients of the channel's distance from its resting level."""
    unit = zoning.peak[1:, None] / (1.0 if params.clustering == "bspline" else zoning.peak[0])
    return (features * unit).reshape(len(features), -1)


def inverses_of(inversion: Inversion, zoning: Zoning, sampled: int) -> tuple[InverseCurve, ...]:
    recording = zoning.recording
    heard, weights = _some_frames(recording)
    inverses = []
    for channel, i in enumerate(np.argsort(zoning.order).tolist()):
        domain = (float(recording.low[channel]), float(recording.high[channel]))
        knots = np.clip(zoning.rest[i] + zoning.peak[i] * inversion.knots[i], *domain)
        knots[: DEGREE + 1], knots[-DEGREE - 1 :] = domain
        spline = Spline(knots, zoning.peak[i] * inversion.coefficients[i], DEGREE)
        g, x = spline.to_scipy(), np.linspace(*domain, sampled)
        lower, upper = (float(rail) if np.isfinite(rail) else None for rail in recording.rails[channel])
        distortion = _distortion(heard[:, channel], g(heard[:, channel]), weights)
        clipped = float(recording.clipped_share[channel])
        inverses.append(InverseCurve(channel, domain, spline, x, g(x), distortion, clipped, lower, upper))
    return tuple(inverses)


def matrix_of(inversion: Inversion, zoning: Zoning) -> Floats:
    """Unit columns, with a positive entry for the reference channel."""
    columns = (inversion.columns * (zoning.peak / zoning.peak.max())[:, None])[np.argsort(zoning.order)]
    return columns / np.linalg.norm(columns, axis=0)


def _some_frames(recording: Recording) -> tuple[Floats, Floats]:
    """Runs of frames drawn by their energy, as distortion lives in the loud ones, and weights that undo that bias."""
    power = recording.slice_power @ recording.peak**-2
    energy = np.cumsum(power)
    slices = np.searchsorted(energy, energy[-1] * (np.arange(_DISTORTION_RUNS) + 0.5) / _DISTORTION_RUNS)
    size = recording.slice_frames
    runs = [recording.read(start, start + size)[:: max(size // _DISTORTION_FRAMES, 1)] for start in slices * size]
    weights = np.repeat(1 / np.maximum(power[slices], 1e-30), [len(run) for run in runs])
    return np.concatenate(runs).astype(float), weights / weights.sum()


def _distortion(x: Floats, g: Floats, weights: Floats) -> float:
    x, g = x - weights @ x, g - weights @ g
    sizes = np.sqrt(weights @ x**2) * np.sqrt(weights @ g**2)
    return float(np.sqrt(max(1 - (weights @ (x * g) / sizes) ** 2, 0.0))) if sizes else 0.0
