"""Fade all channels out around clipped and stray samples.

A gain that the channels share keeps every source on its direction, so the rest of a clipped frame stays of use.
"""

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.recording.recording import Recording

_FADE_SECONDS = 0.001  # shorter fades smear the spectrum; longer ones lose the samples just inside the rails


def clear_of_rails(recording: Recording, x: Floats) -> Floats:
    """For each frame of the block `x`: 0 where a channel is at a rail or strays, rising smoothly to 1."""
    spoilt = recording.at_rail(x).any(axis=0)
    for c, (low, high) in enumerate(recording.usual):
        if low > recording.low[c] or high < recording.high[c]:
            spoilt |= (x[:, c] < low) | (x[:, c] > high)
    clipped = np.flatnonzero(spoilt)
    if not len(clipped):
        return np.ones(len(x), dtype=np.float32)
    frames = np.arange(len(x))
    around = np.concatenate([[-np.inf], clipped, [np.inf]])
    following = np.searchsorted(clipped, frames) + 1
    distance = np.minimum(frames - around[following - 1], around[following] - frames)
    rise = np.minimum(distance / (_FADE_SECONDS * recording.info.sample_rate), 1).astype(np.float32)
    return rise * rise * (3 - 2 * rise)
