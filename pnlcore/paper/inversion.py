"""Section V: the increasing functions g that straighten every cluster's curves at once.

For each source k and channel i, g_i(φ_ik(u)) = a_ik g_1(u). Any power of g obeys this too, with that power of a, and
only the true g is smooth at zero: so log g' is held smooth. It takes two curves whose slopes differ in magnitude.
Everything here is in the units of a zone's points, with the reference channel first.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.paper.curve_fit import Fit

DEGREE = 3

_SAMPLES = 40  # points on each curve: twice as many as it has knots by default
_KNOTS = 15
_ERROR_FLOOR = 1e-3  # no point of a curve is trusted to better than this share of its distance from the origin
_CORRELATION = 20.0  # another talker's residue is smooth, so this many points of a zone count as one
_BEND_WEIGHT = 30.0  # on second differences of log g'
_SLOPE_WEIGHT = 1.0  # on first differences: where the curves say nothing, g is straight
_EVIDENCE = 1.5  # g is bent only if that gains this many times what chance would, for each of its coefficients
_SATURATED = 0.01  # a curve this much flatter or steeper than at zero has one sensor giving little but a bound
_RAIL_MARGIN = 0.005  # share of the peak within which a curve counts as lying on a rail
_CORNER = 0.08  # the same for a curve that meets the rail steeply, as its spline rounds that corner
_MAX_ROUNDS = 30
_TOLERANCE = 0.01  # relative fall of the cost at which the fit stops
_MAX_LOG = 8.0  # bounds log g' where curves that no sensor explains would drive it on
_MAX_STEP = 2.0  # in log g': a longer Gauss-Newton step leaves the range where it can be trusted


class Inversion(NamedTuple):
    knots: list[Floats]
    coefficients: list[Floats]
    """Of each channel's g, which is 0 with slope 1 at zero."""
    columns: Floats
    """(channels, sources), with a first row of ones."""
    misfit: float
    """The curves' root mean square distance from those that g and the columns imply, as a share of their size."""


class _Basis(NamedTuple):
    """g = values @ exp(θ) and g' = slopes @ exp(θ) at each sample."""

    knots: Floats
    integral: Floats
    """From exp(θ) to the coefficients of g."""
    at_zero: Floats
    values: Floats
    slopes: Floats


class _Problem(NamedTuple):
    bases: list[_Basis]
    member: Floats
    """(samples, sources): 1 for the source of each sample."""
    weights: Floats
    """(channels - 1, samples): inverse standard errors."""
    prior: Floats


def invert(fits: list[Fit], ranges: Floats, rails: Floats) -> tuple[Inversion | None, Inversion]:
    """The bent sensors, where the curves show any, and linear ones. `ranges` and `rails` are (channels, 2)."""
    parts = [_sample(fit, rails) for fit in fits]
    points, weights = (np.concatenate(column, axis=-1) for column in zip(*parts, strict=True))
    points = np.clip(points, ranges[:, :1], ranges[:, 1:])
    used = np.vstack([weights.any(axis=0), weights > 0])
    bases = [_basis(*each) for each in zip(points, used, ranges, strict=True)]
    member = np.repeat(np.eye(len(fits)), _SAMPLES, axis=0)
    problem = _Problem(bases, member, weights, _prior(len(points), len(fits)))

    size = _KNOTS + DEGREE - 2
    ratios, straight = _lines(points, problem)
    start = np.concatenate([np.zeros(len(points) * size), np.ravel([fit.slopes_at_zero for fit in fits], order="F")])
    unknowns, residuals = _minimise(problem, start)
    chance = len(points) * size * max(float(residuals @ residuals) / len(residuals), 1.0)
    linear = _inversion(problem, points, np.concatenate([np.zeros(len(points) * size), ratios.ravel()]), straight)
    if straight @ straight - residuals @ residuals < _EVIDENCE * chance:
        return None, linear
    return _inversion(problem, points, unknowns, residuals), linear


def _inversion(problem: _Problem, points: Floats, unknowns: Floats, residuals: Floats) -> Inversion:
    bases, sources = problem.bases, problem.member.shape[1]
    gains = np.exp(unknowns[: len(bases) * len(bases[0].at_zero)].reshape(len(bases), -1))
    scale = np.array([basis.at_zero @ gain for basis, gain in zip(bases, gains, strict=True)])
    columns = np.vstack([np.ones(sources), unknowns[gains.size :].reshape(-1, sources)]) * scale[0] / scale[:, None]
    coefficients = [basis.integral @ gain / unit for basis, gain, unit in zip(bases, gains, scale, strict=True)]
    extent = np.sum(problem.weights**2 * (points[0] ** 2 + points[1:] ** 2))
    misfit = float(np.sqrt(residuals @ residuals / max(extent, 1e-300)))
    return Inversion([basis.knots for basis in bases], coefficients, columns, misfit)


def _lines(points: Floats, problem: _Problem) -> tuple[Floats, Floats]:
    """The ratios (channels - 1, sources) and the residuals if every sensor were linear."""
    weighted = problem.weights**2 * points[0]
    ratios = (weighted * points[1:]) @ problem.member / np.maximum((weighted * points[0]) @ problem.member, 1e-300)
    slopes = ratios @ problem.member.T
    return ratios, (problem.weights * (points[1:] - slopes * points[0]) / np.sqrt(1 + slopes**2)).ravel()


def _sample(fit: Fit, rails: Floats) -> tuple[Floats, Floats]:
    """(channels, samples) along a cluster's curves, and (channels - 1, samples) inverse standard errors."""
    edges = np.arange(_SAMPLES + 1) / _SAMPLES
    nodes = np.searchsorted(fit.progress, edges[:-1] + 0.5 / _SAMPLES)
    points = np.vstack([fit.table.x[nodes], fit.table.y[nodes].T])
    precision = np.diff(np.interp(edges, fit.progress, np.cumsum(fit.precision)))
    variance = _CORRELATION / np.maximum(precision, 1e-30) + _ERROR_FLOOR**2 * (points**2).sum(axis=0)
    return points, variance**-0.5 * _informative(fit, rails)[nodes].T


def _informative(fit: Fit, rails: Floats) -> Bools:
    """(nodes, channels - 1): false where a sensor gives little but a bound."""
    slopes, at_zero = np.abs(fit.table.slopes), np.abs(fit.slopes_at_zero)
    room = np.minimum(fit.table.y - rails[1:, 0], rails[1:, 1] - fit.table.y)
    clips_hard = ((room < _CORNER) & (slopes > at_zero / 2)).any(axis=0)
    free = room > np.where(clips_hard, _CORNER, _RAIL_MARGIN)
    return free & (slopes > _SATURATED * at_zero) & (at_zero > _SATURATED * slopes)


def _basis(values: Floats, used: Bools, ends: Floats) -> _Basis:
    """Knots at quantiles of the samples, so that they crowd where a sensor saturates."""
    low, high = ends
    ordered = np.sort(np.concatenate([values[used], [0.0]]))
    inner = np.interp(np.linspace(0.01, 0.99, _KNOTS - 2) * (len(ordered) - 1), np.arange(len(ordered)), ordered)
    spread = 1e-4  # of even spacing, mixed in to keep the knots apart
    distinct = (1 - spread) * np.concatenate([[low], inner, [high]]) + spread * np.linspace(low, high, _KNOTS)
    distinct[0], distinct[-1] = low, high
    knots = distinct[np.clip(np.arange(-DEGREE, _KNOTS + DEGREE), 0, _KNOTS - 1)]
    widths = (knots[DEGREE + 1 : -1] - knots[1 : -DEGREE - 1]) / DEGREE
    integral = np.tri(len(widths) + 1, len(widths), -1) * widths
    spline, sites = BSpline.construct_fast(knots, integral, DEGREE), np.append(values, 0.0)
    heights, slopes = spline(sites), spline(sites, nu=1)
    return _Basis(knots, integral - heights[-1], slopes[-1], heights[:-1] - heights[-1], slopes[:-1])


@lru_cache(maxsize=16)
def _prior(channels: int, sources: int) -> Floats:
    unit = np.eye(_KNOTS + DEGREE - 2)
    slopes = np.diff(unit, axis=0)
    bends = np.diff(slopes, axis=0)
    # The last term fixes the scale of g, which the columns could otherwise absorb.
    block = _BEND_WEIGHT * bends.T @ bends + _SLOPE_WEIGHT * slopes.T @ slopes + 1e-6 * unit
    prior = np.zeros((channels * len(unit) + (channels - 1) * sources,) * 2)
    for start in range(0, channels * len(unit), len(unit)):
        prior[start : start + len(unit), start : start + len(unit)] = block
    return prior


def _minimise(problem: _Problem, unknowns: Floats) -> tuple[Floats, Floats]:
    """Gauss-Newton with halved steps. Returns the unknowns, log g' and then the ratios a_ik, and the residuals."""
    residuals, jacobian = _linearise(problem, unknowns)
    cost = residuals @ residuals + unknowns @ problem.prior @ unknowns
    logs = len(problem.bases) * len(problem.bases[0].at_zero)
    step = None
    for _ in range(_MAX_ROUNDS):
        if step is None:
            normal = jacobian.T @ jacobian + problem.prior
            normal.flat[:: len(normal) + 1] = normal.diagonal() * (1 + 1e-10) + 1e-12
            step = np.linalg.solve(normal, jacobian.T @ residuals + problem.prior @ unknowns)
            step *= _MAX_STEP / max(np.abs(step[:logs]).max(), _MAX_STEP)
        trial = unknowns - step
        trial[:logs] = trial[:logs].clip(-_MAX_LOG, _MAX_LOG)
        trial_residuals, trial_jacobian = _linearise(problem, trial)
        trial_cost = trial_residuals @ trial_residuals + trial @ problem.prior @ trial
        if not trial_cost <= cost:
            step = step / 2
            continue
        settled = cost - trial_cost <= _TOLERANCE * max(float(cost), 1.0)
        unknowns, residuals, jacobian, cost, step = trial, trial_residuals, trial_jacobian, trial_cost, None
        if settled:
            break
    return unknowns, residuals


def _linearise(problem: _Problem, unknowns: Floats) -> tuple[Floats, Floats]:
    """Each sample's distance from its implied curve, in standard errors, and the derivatives of those.

    The distance is measured before g is applied, or a g that flattens the samples would always win.
    """
    bases, member, weights, _ = problem
    size, (samples, sources) = len(bases[0].at_zero), member.shape
    logs = len(bases) * size
    gains, ratios = np.exp(unknowns[:logs]).reshape(-1, size), unknowns[logs:].reshape(-1, sources) @ member.T
    height, slope = bases[0].values @ gains[0], bases[0].slopes @ gains[0]
    residuals, jacobian = np.empty(weights.shape), np.zeros((len(weights), samples, len(unknowns)))
    for i, (basis, gain, ratio) in enumerate(zip(bases[1:], gains[1:], ratios, strict=True)):
        own_slope, other_slope = basis.slopes @ gain, ratio * slope
        norm = own_slope**2 + other_slope**2
        miss, weight = basis.values @ gain - ratio * height, weights[i] / np.sqrt(norm)
        own, other = miss * own_slope / norm, miss * other_slope / norm
        residuals[i] = weight * miss
        rows, first = jacobian[i], logs + i * sources
        rows[:, :size] = (bases[0].values + other[:, None] * bases[0].slopes) * (-weight * ratio)[:, None] * gains[0]
        rows[:, (i + 1) * size : (i + 2) * size] = (basis.values - own[:, None] * basis.slopes) * weight[:, None] * gain
        rows[:, first : first + sources] = member * (-weight * (height + other * slope))[:, None]
    return residuals.ravel(), jacobian.reshape(-1, len(unknowns))
