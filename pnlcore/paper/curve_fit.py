"""A cluster's curves φ: one penalised spline for each channel, with each zone weighted by how well it fits.

The points are shared out to a fine grid, so the spline is evaluated once and a round costs two passes over them.
Everything here is in the units of a zone's points.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from pnlcore.numerics.arrays import Bools, Floats, Ints
from pnlcore.numerics.compiled import kernel

_NODES = 384  # straight lines between nodes then follow tanh(100 t) to within 1e-3
_BEND = 0.02  # nodes are evenly spaced up to this share of the cluster's reach, then as its square root
_ROUNDS = 3
_STRAY_WEIGHT = 0.02  # first weight of a zone with unusual features; its fit decides from then on
_OUTLIER = 4.0  # a zone is left out beyond this many times the cluster's median relative distance
_NEVER_OUTLIER = 0.03  # but not within this relative distance, which a loud zone's unseen bends can cause
_WEIGHT_FLOOR = 0.3  # share of the median squared distance added to each zone's, so that none takes over
_EXACT = 1e-3  # no zone counts as closer to the curve than this relative distance, even after gating
_BEND_SIZE = 0.015  # a bend of this share of the loudest zone's level costs as much as missing a point by its error
_END_SHARE = 0.06  # of the nodes: the stretch whose chord continues the curve beyond its support


class Distances(NamedTuple):
    """Mean squares over each zone's points."""

    across: Floats
    """Of the distance at right angles to the curve."""
    energy: Floats
    vertical: Floats
    """(zones, channels - 1)."""

    @property
    def relative(self) -> Floats:
        return np.sqrt(self.across / np.maximum(self.energy, 1e-300))


@dataclass(frozen=True, eq=False)
class Table:
    """Curves at the nodes `x`, continued beyond them as straight lines."""

    x: Floats
    y: Floats
    """(nodes, channels - 1)."""
    slopes: Floats
    warp: Floats
    """The bend, offset and scale that take x to its place among the nodes."""
    rails: Floats
    """Points at or beyond these in the reference channel hold only a bound, and lie on no curve."""

    def at_zero(self) -> Floats:
        node = np.abs(self.x).argmin()
        return self.y[node] - self.slopes[node] * self.x[node]

    def distances(self, points: Floats, places: Floats | None = None) -> Distances:
        """`places` saves finding those of the points again."""
        places = _places(points, self.rails, self.warp) if places is None else places
        sums = np.zeros((len(points), 1 + points.shape[1]))
        _distances(points, places, self.x, self.y, self.slopes, sums)
        return Distances(sums[:, 0], sums[:, 1], sums[:, 2:])


@dataclass(frozen=True, eq=False)
class Fit:
    table: Table
    knots: Floats
    coefficients: Floats
    """(coefficients, channels - 1)."""
    degree: int
    progress: Floats
    """From 0 to 1 along the nodes, rising with both amplitude and height: the knots are even in it."""
    precision: Floats
    """The inverse variance that the points give each node."""
    distances: Distances
    kept: Bools
    """The zones that the fit used."""

    @cached_property
    def slopes_at_zero(self) -> Floats:
        return BSpline.construct_fast(self.knots, self.coefficients, self.degree)(
            min(max(0.0, self.knots[0]), self.knots[-1]), nu=1
        )

    @property
    def scatter(self) -> float:
        """The median relative distance of the cluster's zones."""
        return median(self.distances.relative[self.kept])


def fit_curves(points: Floats, core: Bools, rails: Floats, knot_count: int, degree: int) -> Fit:
    """Fit (zones, channels, points). `core` marks the zones to trust at first."""
    weights = np.where(core, 1.0, _STRAY_WEIGHT)
    fit = _fit(points, weights, np.ones(len(points), dtype=bool), rails, knot_count, degree)
    reach = np.abs(points[:, 0]).max(axis=1)
    if reach[fit.kept].max() < reach.max():  # an outlier had stretched the support
        return _fit(points, weights * fit.kept, fit.kept, rails, knot_count, degree)
    return fit


def _fit(points: Floats, weights: Floats, kept: Bools, rails: Floats, knot_count: int, degree: int) -> Fit:
    reference = points[kept, 0]
    x, warp = _grid(max(float(reference.min()), rails[0]), min(float(reference.max()), rails[1]))
    places = _places(points, rails, warp)
    sums = _sums(points, weights, places)
    progress = _progress(sums)
    knots = _knots(x, progress, knot_count, degree)
    size = len(knots) - degree - 1
    basis = BSpline.construct_fast(knots, np.eye(size), degree)(x)  # (nodes, size)
    first = np.searchsorted(knots[degree + 1 : size], x, side="right")  # each node's first B-spline
    penalty = _penalty(knots, degree)
    unit = 1.0  # the variance that a weight of 1 stands for
    for done in range(_ROUNDS):
        if done:
            sums = _sums(points, weights, places)
        half, right = np.zeros((size, size)), np.zeros((size, points.shape[1] - 1))
        _add_normal_equations(sums, basis, first, degree, half, right)
        coefficients = np.linalg.solve(penalty + half + half.T, right)
        y = basis @ coefficients
        table = Table(x, y, _slopes(x, y), warp, rails)
        distances = table.distances(points, places)
        if done < _ROUNDS - 1:
            relative = distances.relative
            kept = (relative <= max(_OUTLIER * median(relative[kept]), _NEVER_OUTLIER)) & (kept | (weights > 0))
            variance = distances.across + _WEIGHT_FLOOR * median(distances.across[kept]) + _EXACT**2 * distances.energy
            unit = _BEND_SIZE**2 * distances.energy[kept].max()
            weights = kept * unit / np.maximum(variance, 1e-300)
    return Fit(table, knots, coefficients, degree, progress, sums[:, 2] / unit, distances, kept)


def median(values: Floats) -> float:
    """The lower median: of two zones, the better one sets the standard."""
    return float(np.sort(values)[(len(values) - 1) // 2])


def _grid(low: float, high: float) -> tuple[Floats, Floats]:
    high = max(high, low + 1e-6 * max(abs(low), 1e-6))
    bend = _BEND * max(abs(low), abs(high))
    start, stop = (np.sign(end) * (np.sqrt(abs(end) + bend) - np.sqrt(bend)) for end in (low, high))
    even = start + (stop - start) / (_NODES - 1) * np.arange(_NODES)
    x = even * (np.abs(even) + 2 * np.sqrt(bend))
    x[0], x[-1] = low, high
    return x, np.array([bend, start, (_NODES - 1) / (stop - start)])


def _places(points: Floats, rails: Floats, warp: Floats) -> Floats:
    """(zones, points): among the nodes, or -1 for a point at a rail."""
    places = np.empty((len(points), points.shape[2]))
    (low, high), (bend, start, scale) = rails.tolist(), warp.tolist()
    _place(points, low, high, bend, start, scale, places)
    return places


def _sums(points: Floats, weights: Floats, places: Floats) -> Floats:
    sums = np.zeros((_NODES, 2 + points.shape[1]))
    _accumulate(points, weights, places, sums)
    return sums


def _progress(sums: Floats) -> Floats:
    """Half by node and half by height, which puts knots where a curve is steep. Height is made monotone first."""
    nodes = np.arange(_NODES)
    seen = np.flatnonzero(sums[:, 2] > 0)
    if len(seen) < 2:
        return nodes / nodes[-1]
    heights = sums[seen, 3:] / sums[seen, 2:3]
    heights *= np.where(heights[-1] < heights[0], -1, 1)
    rise = (np.maximum.accumulate(heights) + np.minimum.accumulate(heights[::-1])[::-1]).sum(axis=1)
    progress = nodes / nodes[-1] + np.interp(nodes, seen, rise - rise[0]) / max(rise[-1] - rise[0], 1e-300)
    return progress / progress[-1]


def _knots(x: Floats, progress: Floats, count: int, degree: int) -> Floats:
    """Even in `progress`, at least a node apart, with the ends repeated."""
    nodes, index = np.arange(_NODES), np.minimum(np.maximum(np.arange(-degree, count + degree), 0), count - 1)
    places = np.interp(index / (count - 1), progress, nodes) * (_NODES - count) / (_NODES - 1) + index
    return np.interp(places, nodes, x)


@kernel
def _penalty(knots: Floats, degree: int) -> Floats:
    """How far each corner of the control polygon lies from the line through its neighbours. Lines are free."""
    size = len(knots) - degree - 1
    penalty = np.zeros((size, size))
    for k in range(size):
        penalty[k, k] += 1e-12
        if k < size - 2:
            before, after = knots[k + degree + 1] - knots[k + 1], knots[k + degree + 2] - knots[k + 2]
            bend = (after / (before + after), -1.0, before / (before + after))
            for i in range(3):
                for j in range(3):
                    penalty[k + i, k + j] += bend[i] * bend[j]
    return penalty


@kernel
def _slopes(x: Floats, y: Floats) -> Floats:
    slopes, end = np.empty_like(y), int(_END_SHARE * _NODES)
    for node in range(_NODES):
        before = node - end if node == _NODES - 1 else max(node - 1, 0)
        after = end if node == 0 else min(node + 1, _NODES - 1)
        for c in range(y.shape[1]):
            slopes[node, c] = (y[after, c] - y[before, c]) / (x[after] - x[before])
    return slopes


@kernel
def _place(points: Floats, low: float, high: float, bend: float, start: float, scale: float, places: Floats) -> None:
    for z in range(len(places)):
        for t in range(places.shape[1]):
            x = np.float64(points[z, 0, t])
            even = np.copysign(np.sqrt(abs(x) + bend) - np.sqrt(bend), x)
            place = min(max((even - start) * scale, 0.0), _NODES - 1.000001)
            places[z, t] = place if (low < x) & (x < high) else -1.0


@kernel
def _accumulate(points: Floats, weights: Floats, places: Floats, sums: Floats) -> None:
    """Normal equations of linear interpolation between nodes: diagonal, off-diagonal, weight, right-hand sides."""
    for z in range(len(points)):
        weight = weights[z]
        for t in range(points.shape[2] if weight else 0):
            if places[z, t] >= 0:
                node, after = np.uint64(np.int32(places[z, t])), places[z, t] - np.int32(places[z, t])
                here, there, following = weight * (1 - after), weight * after, node + np.uint64(1)
                sums[node, 0] += here * (1 - after)
                sums[node, 1] += here * after
                sums[node, 2] += here
                sums[following, 0] += there * after
                sums[following, 2] += there
                for c in range(1, points.shape[1]):
                    sums[node, np.uint64(2 + c)] += here * points[z, c, t]
                    sums[following, np.uint64(2 + c)] += there * points[z, c, t]


@kernel
def _add_normal_equations(sums: Floats, basis: Floats, first: Ints, degree: int, half: Floats, right: Floats) -> None:
    """Carry the nodes' normal equations over to the spline's coefficients, skipping the B-splines that are 0.

    Their matrix is `half` plus its transpose.
    """
    for node in range(_NODES):
        after = min(node + 1, _NODES - 1)
        start, own, following = np.uint64(first[node]), basis[node], basis[after]
        for i in range(start, np.uint64(first[node] + degree + 1)):
            diagonal, beside = own[i] * sums[node, 0] / 2, own[i] * sums[node, 1]
            for j in range(start, np.uint64(first[after] + degree + 1)):
                half[i, j] += diagonal * own[j] + beside * following[j]
            for c in range(right.shape[1]):
                right[i, c] += own[i] * sums[node, 3 + c]


@kernel
def _distances(points: Floats, places: Floats, nodes: Floats, heights: Floats, slopes: Floats, sums: Floats) -> None:
    zones, channels, n = points.shape
    for z in range(zones):
        across = energy = 0.0
        for t in range(n):
            if places[z, t] >= 0:
                x, node = np.float64(points[z, 0, t]), np.uint64(np.int32(places[z, t] + 0.5))
                step, squares, along, length = x - nodes[node], 0.0, 0.0, 1.0
                energy += x * x
                for c in range(channels - 1):
                    y, slope = np.float64(points[z, c + 1, t]), slopes[node, c]
                    miss = y - heights[node, c] - slope * step
                    squares, along, length = squares + miss * miss, along + miss * slope, length + slope * slope
                    energy += y * y
                    sums[z, 2 + c] += miss * miss / n
                across += squares - along * along / length
        sums[z, 0], sums[z, 1] = max(across, 0.0) / n, energy / n
