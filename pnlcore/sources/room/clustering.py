"""Cluster each bin's directions with a mixture of complex angular Gaussians (Ito, Araki and Nakatani, 2016).

`shares`, (sources, steps, bins), is the probability that a source dominates a point. `shapes`, (size, size, sources,
bins), is each cluster's covariance with a trace of 1.
"""

from collections.abc import Callable

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.hermitian import inverse, pack, product_traces, trace, unpack, weighted_sums, with_ridge
from pnlcore.sources.room.spectra import Grid, Points

Prior = Callable[[Floats], Floats]
"""From the last shares, the odds of each source before a point's direction is seen."""

_RIDGE = 1e-4  # keeps a cluster from closing in on a few points
_BAND = 250.0  # Hz; a source that is strong within it is likely to hold the point
_WIDE_BAND = 1000.0
_PARTIAL_BINS = 5  # the width of one partial under a Hann window
_NEXT_STEP = 0.7  # weight of the steps before and after
_LEAST = np.float32(1e-9)


def cluster(points: Points, shares: Floats, prior: Prior, rounds: int) -> Floats:
    """Expectation-maximisation from these shares."""
    weights = shares
    for _ in range(rounds):
        distances = distances_to(points, shapes_of(points, weights))
        shares = weigh(distances, prior(shares), len(points.white))
        weights = shares / distances
    return shares


def assign(points: Points, shapes: Complexes, rounds: int) -> Floats:
    """The shares of known clusters. A point is swayed by no more than `rounds` steps on either side."""
    alone = weigh(distances_to(points, shapes), np.ones(1, dtype=np.float32), len(points.white))
    shares, prior = alone, by_neighbours(points.grid)
    for _ in range(rounds):
        shares = prior(shares) * alone + _LEAST
        shares /= shares.sum(axis=0)
    return shares


def likelihood(points: Points, shares: Floats) -> float:
    """The mean log-likelihood of a point under the clusters that these shares make."""
    prior = by_neighbours(points.grid)(shares) + _LEAST
    nearness = 1 / distances_to(points, shapes_of(points, shares / distances_to(points, shapes_of(points, shares))))
    best = nearness.max(axis=0)
    mixed = (prior * (nearness / best) ** len(points.white)).sum(axis=0) / prior.sum(axis=0)
    return float(np.mean(np.log(mixed) + len(points.white) * np.log(best)))


def shapes_of(points: Points, weights: Floats) -> Complexes:
    return normalised(unpack(weighted_sums(points.directions, weights)))


def normalised(covariances: Complexes) -> Complexes:
    return with_ridge(covariances / (trace(covariances) + 1e-30), _RIDGE)


def distances_to(points: Points, shapes: Complexes) -> Floats:
    """The likelihood of a point in a cluster is this to the power of minus the size."""
    inverses, determinants = inverse(shapes)
    scaled = pack(inverses * determinants ** (1 / len(shapes)))
    distances = product_traces(scaled, points.directions)
    return np.maximum(distances, np.float32(1e-6), out=distances)


def weigh(distances: Floats, prior: Floats, size: int) -> Floats:
    nearness = distances.min(axis=0) / distances
    shares = prior * nearness
    for _ in range(size - 1):
        shares *= nearness
    shares += _LEAST
    shares /= shares.sum(axis=0)
    return shares


def by_bin(shares: Floats) -> Floats:
    """The prior that leaves each bin to itself."""
    return shares.mean(axis=1, keepdims=True)


def by_band(grid: Grid) -> Prior:
    """The prior for bins that are aligned, but may be wrong: so wide a band that a bin's own shares have no say."""
    return lambda shares: across_bins(shares, grid.span(_WIDE_BAND))


def by_neighbours(grid: Grid) -> Prior:
    """For bins that are nearly right: the geometric mean of the shares of the band and of the nearest points."""

    def prior(shares: Floats) -> Floats:
        nearest = with_neighbours(across_bins(shares, _PARTIAL_BINS), _NEXT_STEP, 1)
        nearest *= across_bins(shares, grid.span(_BAND))
        return np.sqrt(nearest, out=nearest)

    return prior


def widened(shares: Floats, bins: int) -> Floats:
    """Above the modelled bins, each step takes the shares of their highest octave."""
    top = shares[:, :, shares.shape[2] // 2 :].mean(axis=2, keepdims=True)
    return np.concatenate([shares, np.broadcast_to(top, (*top.shape[:2], bins - shares.shape[2]))], axis=2)


def across_bins(values: Floats, width: int) -> Floats:
    """The running mean along the last axis, which is mirrored at its ends. `width` is odd."""
    bins = values.shape[-1]
    means = np.empty(values.shape, dtype=np.float32)
    rows = np.ascontiguousarray(values, dtype=np.float32).reshape(-1, bins)
    _running_mean(rows, min(width // 2, bins - 1), np.empty(3 * bins + 1), means.reshape(-1, bins))
    return means


def with_neighbours(values: Floats, weight: float, axis: int) -> Floats:
    """Each value, plus `weight` times those before and after it."""
    smooth = values.copy()
    target, part = smooth.swapaxes(0, axis), (np.float32(weight) * values).swapaxes(0, axis)
    target[1:] += part[:-1]
    target[:-1] += part[1:]
    return smooth


@kernel
def _running_mean(rows: Floats, half: int, sums: Floats, means: Floats) -> None:
    """Twice as fast as SciPy's, and never negative for values that are not."""
    bins, scale = rows.shape[1], 1 / (2 * half + 1)
    for r in range(len(rows)):
        row, mean, inner, ahead, total = rows[r], means[r], sums[half + 1 :], sums[2 * half + 1 :], 0.0
        sums[0] = 0
        for n in range(half):
            total += row[half - 1 - n]
            sums[n + 1] = total
        for n in range(bins):
            total += row[n]
            inner[n] = total
        for n in range(half):
            total += row[bins - 1 - n]
            inner[bins + n] = total
        for n in range(bins):
            mean[n] = (ahead[n] - sums[n]) * scale
