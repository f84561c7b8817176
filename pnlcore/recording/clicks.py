"""Tell the range that a channel's sound covers from a few stray samples beyond it, such as a click.

A sensor's curve must not be stretched to reach them: where it saturates, that would blow them up a thousandfold.
"""

import numpy as np

from pnlcore.numerics.arrays import Floats, Samples
from pnlcore.recording.recording import read_frames
from pnlcore.result import AudioInfo

_MOST_STRAYS = 8  # slices
_LONGEST_SECONDS = 0.0006  # of a click
_CROWD = 32  # the slices whose peaks show how closely a channel's peaks lie
_GAP = 1.5  # times the crowd's spread. The loudest syllable of speech rarely stands off so far
_LEAST_GAP = 0.02  # as a share of the channel's range


def usual_range(x: Samples, info: AudioInfo, size: int, lows: Floats, highs: Floats) -> Floats:
    """(channels, 2), from the extremes of each slice of `size` frames. What stays out for long is sound: a thump."""
    usual = _without_strays(lows, highs)
    for side, (sign, peaks) in enumerate(((-1, lows), (1, highs))):
        for s, c in np.argwhere(sign * peaks > sign * usual[:, side]).tolist():
            around = read_frames(x, max(s - 1, 0) * size, min((s + 2) * size, info.frames))[:, c]
            if np.count_nonzero(sign * around > sign * usual[c, side]) > _LONGEST_SECONDS * info.sample_rate:
                usual[c, side] = sign * max(sign * usual[c, side], sign * peaks[s, c])
    return usual


def _without_strays(lows: Floats, highs: Floats) -> Floats:
    ends = np.stack([lows.min(axis=0), highs.max(axis=0)], axis=1)
    count = _MOST_STRAYS + _CROWD + 1
    if len(lows) < 2 * count:
        return ends
    peaks = -np.sort(np.stack([lows.T, -highs.T], axis=1), axis=2)[:, :, :count]
    outer, inner, crowd = peaks[..., :_MOST_STRAYS], peaks[..., 1 : _MOST_STRAYS + 1], peaks[..., _CROWD + 1 :]
    least = _LEAST_GAP * inner.sum(axis=1, keepdims=True)
    # A crowd that reaches down to silence tells nothing: then the few loud slices are the sound itself.
    apart = (outer - inner > _GAP * (inner - crowd) + least) & (crowd.sum(axis=1, keepdims=True) > 10 * least)
    return np.where(apart.any(axis=2), np.where(apart, inner, np.inf).min(axis=2) * [-1, 1], ends)
