"""What speaks for each cluster of a room being a source of its own, told by the weakest cluster or the likest pair.

A cluster too many is a part of one source, or the echoes of all. A part has the delays and the shape of the rest, and
sounds when that does. Echoes come from no one place, follow the others in time, and never start a sound.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.hermitian import packed_outer, squared
from pnlcore.sources.room.alignment import cluster_phases, unit_courses
from pnlcore.sources.room.clustering import shapes_of
from pnlcore.sources.room.spectra import Points

_LOWEST, _MIDDLE, _NEARBY = 80.0, 1200.0, 80.0  # Hz. Bins that far apart share no echoes, only a direct path
_QUIET = 0.05  # added to a step's audible share of the bins, so that a faint step is no one's
_LAGS = 2, 4  # steps by which echoes follow
_LOUDEST = 10.0  # times its bin's mean, at which a point counts no further


def signs_of(points: Points, shares: Floats) -> Floats:
    sources, size = len(shares), len(points.white)
    pairs = np.tril_indices(sources, -1)
    setting = sources == 2, sources > size, np.log(sources), np.log(size), np.log(min(shares.shape[1], 400))
    return np.array([*_of_place(points, shares, pairs), *_of_time(points, shares, pairs), *setting], dtype=float)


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

    heard = np.einsum("ijtf,ktf->ijkf", packed_outer(points.heard), onsets / points.power) / (onsets.sum(axis=1) + 1e-9)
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
    yield (np.einsum("ktf,ktf->k", shares, own) / totals[3]).min()  # it is sure of its points

    bands = [own[:, :, k].sum(axis=2) / (audible[:, k].sum(axis=1) + 1e-9) for k in np.s_[:middle, middle:]]
    yield unit_courses(np.stack(bands, axis=2)).prod(axis=2).sum(axis=1).min()  # low and high, it sounds at once

    loudness = unit_courses(np.sqrt(np.einsum("ktf,tf->kt", shares**2, level))[:, :, None])[:, :, 0]
    others = ~np.eye(len(shares), dtype=bool)
    yield (loudness @ loudness.T)[pairs].max()  # it follows no other
    yield max((loudness[:, lag:] @ loudness[:, :-lag].T)[others].max() for lag in _LAGS)


def _against_delay(phases: Complexes) -> Floats:
    return 2 * scipy.fft.irfft(phases, 4 * (phases.shape[-1] - 1)).astype(float)


def _bin(points: Points, hertz: float) -> int:
    return int(np.clip(round(hertz / points.grid.spacing), 1, points.grid.bins // 3))


def _logs(*values: float) -> Floats:
    return np.log(np.maximum(values, 1e-4))
