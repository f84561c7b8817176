"""The measures built on a covariance: over each point's neighbours (LTSA, Eqs. 12 to 15), or over a whole zone."""

import numpy as np

from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.compiled import kernel

_LANES = 32  # rows padded to a multiple of this leave the compiled loops no scalar remainder
_INDEX_BITS = 0xFF  # the low byte of a squared distance gives way to the point's index
_FAR = 0x7FFFFFFF
_POWER_ROUNDS = 6  # enough where it matters: a ratio near 1 converges in one round


def ltsa(points: Floats, neighbors: int, by_pca: bool) -> Floats:
    """Eq. 13 or 15 for each zone of (zones, channels, points), with at most 256 points."""
    zones, channels, n = points.shape
    width = -(-n // _LANES) * _LANES
    distances = np.empty((4, width), dtype=np.float32)
    confidence = np.empty(zones)
    _ltsa(
        points,
        by_pca,
        np.zeros((channels, width), dtype=np.float32),
        distances,
        distances.view(np.int32),
        np.empty((neighbors, width), dtype=np.int32),
        np.empty((channels, neighbors, width), dtype=np.float32),
        np.empty((channels, channels, width)),
        np.empty((2, channels)),
        confidence,
    )
    return confidence


def linear(points: Floats, by_pca: bool) -> Floats:
    """The linear counterparts of `ltsa`: the same ratio or correlation, with the whole zone as one neighbourhood."""
    centred = points - points.mean(axis=2, keepdims=True, dtype=float)
    covariance = centred @ centred.transpose(0, 2, 1)
    variance = np.einsum("zcc->zc", covariance)
    moving = (np.ptp(points, axis=2) > 0).all(axis=1)
    variance = np.where(moving[:, None], variance, 1.0)
    if by_pca:
        return moving * np.linalg.eigvalsh(covariance)[:, -1] / variance.sum(axis=1)
    return moving * np.mean(np.abs(covariance[:, 0, 1:]) / np.sqrt(variance[:, :1] * variance[:, 1:]), axis=1)


@kernel
def _ltsa(
    points: Floats,
    by_pca: bool,
    zone: Floats,
    distances: Floats,
    keys: Ints,
    nearest: Ints,
    steps: Floats,
    covariance: Floats,
    vectors: Floats,
    confidence: Floats,
) -> None:
    zones, channels, n = points.shape
    for z in range(zones):
        for c in range(channels):
            for t in range(n):
                zone[c, t] = points[z, c, t]
        _find_neighbors(zone, n, distances, keys, nearest)
        _covariances(zone, nearest, by_pca, steps, distances, covariance)
        logs, product = 0.0, 1.0
        for t in range(n):
            product *= _straightness(covariance, t, by_pca, vectors)
            if t % 8 == 7:  # one logarithm serves eight points; more could underflow
                logs, product = logs + np.log(product), 1.0
        confidence[z] = min(np.exp((logs + np.log(product)) / n), 1.0)


@kernel
def _find_neighbors(zone: Floats, n: int, distances: Floats, keys: Ints, nearest: Ints) -> None:
    """Leave in the low byte of nearest[k, t] the index of point t's k-th neighbour.

    `keys` is `distances` read as integers, which sort alike. Four candidates at a time sink through every point's
    sorted list by minima and maxima alone, so the loops over points are vectorised.
    """
    channels, width = zone.shape
    for k in range(len(nearest)):
        for t in range(width):
            nearest[k, t] = _FAR
    first, second, third, fourth = keys[0], keys[1], keys[2], keys[3]
    for j in range(0, n, 4):
        for row in range(4):
            for t in range(width):
                distances[row, t] = 0.0 if j + row < n else np.inf
            for c in range(channels):
                candidate = zone[c, j + row]
                for t in range(width):
                    step = zone[c, t] - candidate
                    distances[row, t] += step * step
            for t in range(width):
                keys[row, t] = (keys[row, t] & ~_INDEX_BITS) | (j + row)
        for k in range(min(len(nearest), j + 4)):
            held = nearest[k]
            for t in range(width):
                best, a, b, c, d = held[t], first[t], second[t], third[t], fourth[t]
                best, first[t] = min(best, a), max(best, a)
                best, second[t] = min(best, b), max(best, b)
                best, third[t] = min(best, c), max(best, c)
                held[t], fourth[t] = min(best, d), max(best, d)


@kernel
def _covariances(zone: Floats, nearest: Ints, every_pair: bool, steps: Floats, sums: Floats, out: Floats) -> None:
    """The centred covariance of each point's neighbours, in the upper triangle of out[:, :, t]."""
    channels, neighbors, width = steps.shape
    total = sums[0]
    for c in range(channels):
        for t in range(width):
            total[t] = 0.0
        for k in range(neighbors):
            for t in range(width):  # steps from the point itself are exactly 0 along a constant channel
                steps[c, k, t] = zone[c, np.uint32(nearest[k, t] & _INDEX_BITS)] - zone[c, t]
            for t in range(width):
                total[t] += steps[c, k, t]
        share = np.float32(1 / neighbors)
        for k in range(neighbors):
            for t in range(width):
                steps[c, k, t] -= total[t] * share
    for a in range(channels):
        for b in range(a, channels if every_pair or a == 0 else a + 1):
            for t in range(width):
                total[t] = 0.0
            for k in range(neighbors):
                for t in range(width):
                    total[t] += steps[a, k, t] * steps[b, k, t]
            for t in range(width):
                out[a, b, t] = total[t]


@kernel
def _straightness(covariance: Floats, t: int, by_pca: bool, vectors: Floats) -> float:
    """Eq. 12, or the mean magnitude of Eq. 14. A constant channel (silence, a rail) shows no dependence: 0."""
    channels = len(covariance)
    trace, widest = 0.0, 0
    for c in range(channels):
        if covariance[c, c, t] <= 0.0:
            return 0.0
        trace += covariance[c, c, t]
        if covariance[c, c, t] > covariance[widest, widest, t]:
            widest = c
    if not by_pca:
        total = 0.0
        for c in range(1, channels):
            total += abs(covariance[0, c, t]) / np.sqrt(covariance[0, 0, t] * covariance[c, c, t])
        return total / (channels - 1)
    if channels == 2:
        return 0.5 + np.sqrt((covariance[0, 0, t] - trace / 2) ** 2 + covariance[0, 1, t] ** 2) / trace
    for c in range(channels):
        vectors[0, c] = covariance[min(c, widest), max(c, widest), t] / trace
    before = after = 0.0
    for done in range(_POWER_ROUNDS):
        old, before, after = done % 2, 0.0, 0.0
        for a in range(channels):
            total = 0.0
            for b in range(channels):
                total += covariance[min(a, b), max(a, b), t] * vectors[old, b]
            vectors[1 - old, a] = total / trace
            before += vectors[old, a] ** 2
            after += vectors[1 - old, a] ** 2
    return np.sqrt(after / before)
