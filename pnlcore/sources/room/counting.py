"""Count the sources of a room: split the points between one source more, until a cluster is no source of its own.

A cluster too many is a part of one source, or the echoes of all. A part has its source's delays. Echoes never start a
sound. And a chance split comes and goes at other moments in each band.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from pnlcore.numerics.arrays import Floats, Progress
from pnlcore.sources.room.alignment import cluster_phases
from pnlcore.sources.room.spectra import Points
from pnlcore.sources.room.splitting import split

_MOST = 6  # sources that are counted; more must be asked for
_LOWEST, _BAND = 125.0, 250.0  # Hz
# A logistic regression on `signs`, in their order, and its constant.
_WEIGHTS, _CONSTANT = np.array([0.54, 1.51, 4.4, 1.37]), 8.53
_DOUBTFUL = 1.0  # log-odds within which the count is uncertain


@dataclass(frozen=True)
class Count:
    shown: int
    """The number of sources that the data show. Where a number was asked for, whether they show that many or fewer."""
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


def signs(points: Points, shares: Floats) -> Floats:
    """Logarithms of what speaks for the weakest cluster being a source."""
    low = min(round(_LOWEST / points.grid.spacing), points.grid.bins // 4)
    onsets, own = points.onsets[:, low:], shares[:, :, low:]
    started = np.einsum("ktf,tf->k", own, onsets) / onsets.sum()
    values = (
        _unlike_delays(points, shares),
        started.min() * len(own),
        (started / own.mean(axis=(1, 2))).min(),
        _agreement(own, points.grid.span(_BAND)),
    )
    return np.log(np.maximum(values, 1e-4))


def _log_odds(points: Points, shares: Floats) -> float:
    return float(signs(points, shares) @ _WEIGHTS + _CONSTANT)


def _unlike_delays(points: Points, shares: Floats) -> float:
    """0 where two clusters' cross-correlations peak at the same delays, and 1 where no two do."""
    phases = cluster_phases(points, shares * points.onsets)
    peaks = np.maximum(scipy.fft.irfft(phases, 4 * (points.grid.bins - 1)), 0).reshape(len(shares), -1) ** 4.0
    peaks /= np.linalg.norm(peaks, axis=1, keepdims=True) + 1e-30
    return 1.001 - float((peaks @ peaks.T)[np.tril_indices(len(peaks), -1)].max())


def _agreement(shares: Floats, width: int) -> float:
    """How far every other band tells the same turns as the rest, for the clusters that are hardest to tell apart."""
    odd = np.arange(shares.shape[2]) // min(width, shares.shape[2] // 2) % 2 == 1
    halves = [shares @ (half / half.sum()) for half in (odd, ~odd)]
    first, second = (half - half.mean(axis=1, keepdims=True) for half in halves)
    # The shares add up to 1, so one direction never varies. It is lifted out of the way.
    return float(np.linalg.eigvalsh((first @ second.T + second @ first.T) / first.shape[1] + 1)[0])
