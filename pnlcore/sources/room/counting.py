"""Count the sources of a room: split the points between one source more, until a cluster is no source of its own.

A cluster too many is a part of one source, or the echoes of all. A part has the delays and the shape of the rest, and
never holds a moment alone. Echoes come from no one place, and never start a sound.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from pnlcore.numerics.arrays import Floats, Progress
from pnlcore.numerics.hermitian import squared
from pnlcore.sources.room.alignment import cluster_phases
from pnlcore.sources.room.clustering import shapes_of
from pnlcore.sources.room.spectra import Points
from pnlcore.sources.room.splitting import split

_MOST = 6  # sources that are counted; more must be asked for
_LOWEST = 125.0  # Hz
_BEST_MOMENTS = 0.97  # quantile of the steps
_QUIET = 0.05  # added to a step's audible share of the bins, so that a faint step is no one's
# A logistic regression of `_signs`, fitted on 191 mixtures of 1 to 4 talkers or instruments in 34 rooms.
_WEIGHTS, _CONSTANT = np.array([4.34, 0.77, 2.13, 2.1, 1.38]), 7.73
_SURPLUS = 2.0  # more is asked of more sources than channels: in three or more, echoes get a shape of their own
_DOUBTFUL = 1.0  # log-odds within which the count is uncertain


@dataclass(frozen=True)
class Count:
    shown: int
    """The number of sources that the data show. Where a number was asked for: that, or one fewer if they deny it."""
    doubtful: bool


def count_sources(points: Points, asked: int | None, progress: Progress) -> tuple[Count, Floats]:
    """The count, and the shares of that many sources or of as many as were asked for."""
    if asked is not None:
        shares = split(points, asked)
        return Count(asked - (asked > 1 and _log_odds(points, shares) < -2 * _DOUBTFUL), False), shares
    shares, odds = split(points, 1), [np.inf]
    while len(shares) < _MOST:
        progress("sources", 0.5 + 0.5 * len(shares) / _MOST)
        more = split(points, len(shares) + 1)
        odds.append(_log_odds(points, more))
        if odds[-1] < 0:
            break
        shares = more
    return Count(len(shares), bool(odds[-2] < _DOUBTFUL or odds[-1] > -_DOUBTFUL)), shares


def _signs(points: Points, shares: Floats) -> Floats:
    """Logarithms of what speaks for the weakest cluster being a source."""
    low = min(round(_LOWEST / points.grid.spacing), points.grid.bins // 4)
    pairs, onsets, audible = np.tril_indices(len(shares), -1), shares * points.onsets, shares * points.audible
    started = onsets[:, :, low:].sum(axis=(1, 2))
    correlations = 2 * scipy.fft.irfft(cluster_phases(points, onsets), 4 * (points.grid.bins - 1)).astype(float)
    peaks = np.maximum(correlations, 0).reshape(len(shares), -1) ** 4
    peaks /= np.linalg.norm(peaks, axis=1, keepdims=True) + 1e-30
    shapes = shapes_of(points, audible)
    held = audible.mean(axis=2) / (points.audible.mean(axis=1) + _QUIET)
    values = (
        started.min() / started.mean(),  # it starts sounds
        1.001 - (peaks @ peaks.T)[pairs].max(),  # its delays are its own
        squared(shapes[:, :, pairs[0]] - shapes[:, :, pairs[1]]).sum(axis=(0, 1)).mean(axis=1).min(),  # so is its shape
        np.abs(correlations).max(axis=2).mean(axis=1).min(),  # it comes from one place
        np.quantile(held, _BEST_MOMENTS, axis=1).min(),  # it holds some moments
    )
    return np.log(np.maximum(values, 1e-4))


def _log_odds(points: Points, shares: Floats) -> float:
    surplus = len(shares) > len(points.white) > 2
    return float(_signs(points, shares) @ _WEIGHTS + _CONSTANT - _SURPLUS * surplus)
