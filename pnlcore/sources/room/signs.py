"""What speaks for each cluster of a room being a source of its own, told by the weakest cluster or the likest pair.

A cluster too many is a part of one source, or the echoes of all. A part has the delays and the shape of the rest, and
sounds when that does. Echoes come from no one place, follow the others in time, and never start a sound. The parts
of a source that moves take turns, as two talkers do, but their delays wander up to each other.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.hermitian import packed_outer, squared, weighted_sums
from pnlcore.sources.room.alignment import cluster_phases, unit_courses
from pnlcore.sources.room.clustering import shapes_of
from pnlcore.sources.room.paths import BLOCK, Paths
from pnlcore.sources.room.spectra import Points

_LOWEST, _MIDDLE, _NEARBY = 80.0, 1200.0, 80.0  # Hz. Bins that far apart share no echoes, only a direct path
_QUIET = 0.05  # added to a step's audible share of the bins, so that a faint step is no one's
_LAGS = 2, 4  # steps by which echoes follow
_STILL = 0.02  # samples of the band, within which no delay is known
_REMARK = 4  # blocks, about a second
_LOUDEST = 10.0  # times its bin's mean, at which a point counts no further


def signs_of(points: Points, shares: Floats) -> Floats:
    sources, size = len(shares), len(points.white)
    pairs = np.tril_indices(sources, -1)
    setting = sources == 2, sources > size, np.log(sources), np.log(size), np.log(min(shares.shape[1], 400))
    signs = (sign for kind in (_of_place, _of_time, _of_movement) for sign in kind(points, shares, pairs))
    return np.array([*signs, *setting], dtype=float)


def sureness(shares: Floats, weights: Floats) -> float:
    """The mean probability with which a cluster holds its points, for the least sure one."""
    own = shares * weights
    return float((np.einsum("ktf,ktf->k", shares, own) / (own.sum(axis=(1, 2)) + 1e-20)).min())


def _of_place(points: Points, shares: Floats, pairs: tuple[np.ndarray, ...]) -> Iterator[float]:
    onsets, (a, b) = shares * points.onsets, pairs
    phases = cluster_phases(points, onsets)
    correlations = _against_delay(phases)
    clearness = np.abs(correlations).max(axis=2).mean(axis=1)
    yield from _logs(clearness.min(), clearness.max())  # it comes from one place

    peaks = np.maximum(correlations, 0).reshape(len(shares), -1) ** 4
    peaks /= np.linalg.norm(peaks, axis=1, keepdims=True) + 1e-30
    turns = phases[a] * phases[b].conj()
    apart = np.abs(_against_delay(turns - turns.mean(axis=2, keepdims=True))).max(axis=2).mean(axis=1)
    yield from _logs(1.001 - (peaks @ peaks.T)[pairs].max(), 1 - turns.real.mean(axis=(1, 2)).max(), apart.min())

    shapes, size = shapes_of(points, shares * points.audible), len(points.white)
    purity = (size * squared(shapes).sum(axis=(0, 1)).mean(axis=1) - 1) / (size - 1)
    unlike = squared(shapes[:, :, a] - shapes[:, :, b]).sum(axis=(0, 1)).mean(axis=1)
    yield from _logs(purity.min(), purity.max(), unlike.min())  # its shape is narrow, and its own

    heard = weighted_sums(packed_outer(points.heard), onsets / points.power) / (onsets.sum(axis=1) + 1e-9)
    change, gap = heard[:, :, a] - heard[:, :, b], _bin(points, _NEARBY)
    change /= np.sqrt((change**2).sum(axis=(0, 1))) + 1e-9
    yield (change[..., gap:] * change[..., :-gap]).sum(axis=(0, 1)).mean(axis=1).min()  # it differs alike in near bins


def _of_time(points: Points, shares: Floats, pairs: tuple[np.ndarray, ...]) -> Iterator[float]:
    low, middle = _bin(points, _LOWEST), _bin(points, _MIDDLE)
    shares, audible, level = shares[:, :, low:], points.audible[:, low:], np.minimum(points.level[:, low:], _LOUDEST)
    weights = np.stack([points.onsets[:, low:], points.power[:, low:], level, audible]).reshape(4, -1)
    totals = weights @ shares.reshape(len(shares), -1).T + 1e-20
    rising = totals[0] / totals[3]
    yield from _logs(*totals[:3].min(axis=1) / totals[:3].mean(axis=1), rising.min() / rising.max())  # it starts sounds

    own, sounding = shares * audible, audible.mean(axis=1) + 1e-9
    held = np.quantile(own.mean(axis=2) / (sounding + _QUIET), [0.88, 0.97], axis=1).min(axis=1)
    yield from _logs(*held, np.quantile(own.mean(axis=2) / sounding, 0.1, axis=1).max())  # it holds moments, and pauses
    yield sureness(shares, audible)

    bands = [own[:, :, k].sum(axis=2) / (audible[:, k].sum(axis=1) + 1e-9) for k in np.s_[:middle, middle:]]
    yield unit_courses(np.stack(bands, axis=2)).prod(axis=2).sum(axis=1).min()  # low and high, it sounds at once

    loudness = unit_courses(np.sqrt(np.einsum("ktf,tf->kt", shares**2, level))[:, :, None])[:, :, 0]
    others = ~np.eye(len(shares), dtype=bool)
    yield (loudness @ loudness.T)[pairs].max()  # it follows no other
    yield max((loudness[:, lag:] @ loudness[:, :-lag].T)[others].max() for lag in _LAGS)


def _of_movement(points: Points, shares: Floats, pairs: tuple[np.ndarray, ...]) -> Iterator[float]:
    paths, (a, b) = Paths.of(points, shares), pairs
    middle, spread = paths.middle, paths.spread
    distances = np.abs(middle[a] - middle[b])
    gaps = (distances / (spread[a] + spread[b] + _STILL)).max(axis=1)
    closest = [a[gaps.argmin()], b[gaps.argmin()]]
    wandering = ((spread + _STILL) / (paths.jitter + _STILL)).max(axis=1)
    yield from _logs(1 + gaps.min(), _STILL + distances.max(axis=1).min(), _STILL + spread.max(), wandering.max())
    yield from (paths.drift.max(), paths.drift.mean(), paths.drift[closest].mean())  # it stays in a place of its own

    starts = np.arange(0, shares.shape[1], BLOCK)
    held = np.add.reduceat(np.einsum("ktf,tf->kt", shares**2, points.onsets), starts, axis=1) + 1e-9
    first, second = held[closest] / held[closest].sum(axis=1, keepdims=True)
    yield np.minimum(first, second).sum()  # it sounds while its nearest neighbour does
    lasting = uniform_filter1d(held, _REMARK)
    yield from _logs((lasting / lasting.sum(axis=0)).max(axis=1).min())  # it leads for a second, however seldom


def _against_delay(phases: Complexes) -> Floats:
    return 2 * scipy.fft.irfft(phases, 4 * (phases.shape[-1] - 1)).astype(float)


def _bin(points: Points, hertz: float) -> int:
    return int(np.clip(round(hertz / points.grid.spacing), 1, points.grid.bins // 3))


def _logs(*values: float) -> Floats:
    return np.log(np.maximum(values, 1e-4))
