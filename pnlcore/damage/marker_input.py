"""What the marker's network is shown: the samples against the peaks near them, which no later gain changes."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.stft import frames_of

RATE = 48_000
"""Sound at other rates is brought near this one."""
FOLD = 12
"""Samples in a frame."""
STRIDE = 16 * FOLD
"""Samples in a step of the network's coarsest level. Its input is a whole number of steps."""
VIEWS = 5

_NEAR, _FAR, _AHEAD = 101, 801, 160  # frames: 25 ms about a sample, and 200 ms that reach 40 ms ahead of it
_SILENCE = 1e-20
_REACH, _BLOCK = 10, 24  # samples at the lower rate: of the resampler's filter, and those that it converts at once


class MarkerRate(NamedTuple):
    """The small factors that bring a sample rate near `RATE`."""

    up: int
    down: int

    @classmethod
    def near(cls, sample_rate: int) -> "MarkerRate":
        if round(2 * RATE / sample_rate) == 3:  # no whole factor comes near
            return cls(3, 2)
        return cls(max(round(RATE / sample_rate), 1), max(round(sample_rate / RATE), 1))

    @property
    def step(self) -> float:
        """`STRIDE` in the recording's own frames."""
        return STRIDE * self.down / self.up

    def converted(self, x: Floats) -> Floats:
        """Float32, with silence up to a whole number of steps."""
        if self.up * self.down > 1:  # as `scipy.signal.resample_poly` does, which is slow to import
            reach, hop = _REACH * self.down, _BLOCK * self.down
            padded = np.pad(x.astype(np.float32), (reach, reach + -len(x) % hop))
            blocks = np.ascontiguousarray(frames_of(padded, hop + 2 * reach, hop))
            x = (blocks @ _converter(self)).ravel()[: -(-len(x) * self.up // self.down)]
        return np.pad(x.astype(np.float32, copy=False), (0, -len(x) % STRIDE))

    def restored(self, values: Floats) -> Floats:
        """From the marker's samples to the recording's."""
        if self.down == 1:
            return values[:: self.up]
        places = np.arange(len(values) * self.down // self.up) * self.up / self.down
        return np.interp(places, np.arange(len(values)), values).astype(np.float32)


@cache
def _converter(rate: MarkerRate) -> Floats:
    """From a block of samples and their margins to the marker's samples: a windowed sinc in each column."""
    factor, reach = max(rate), _REACH * rate.down
    taps = np.sinc(np.arange(-_REACH * factor, _REACH * factor + 1) / factor) * np.kaiser(2 * _REACH * factor + 1, 7.0)
    given, made = np.arange(-reach, _BLOCK * rate.down + reach), np.arange(_BLOCK * rate.up)
    places = made * rate.down - given[:, None] * rate.up + _REACH * factor
    return np.interp(places, np.arange(len(taps)), taps * rate.up / factor, 0, 0).astype(np.float32)


def views_of(x: Floats) -> tuple[Floats, Floats]:
    """(frames, VIEWS, FOLD) for one channel, and each frame's scale: the height of the peaks around it."""
    folded = x.reshape(-1, FOLD)
    peaks = np.abs(folded.T, order="C").max(axis=0).astype(float)
    far = uniform_filter1d(maximum_filter1d(peaks, _FAR, origin=_FAR // 2 - _AHEAD), _AHEAD).clip(0) + _SILENCE
    near = uniform_filter1d(maximum_filter1d(peaks, _NEAR), _NEAR // 2).clip(0) + 0.01 * far
    return _views(np.pad(x, 1, mode="edge"), near, far), far.astype(np.float32)


@kernel
def _views(padded: Floats, near: Floats, far: Floats) -> Floats:
    """The level against the near peaks and against the far ones, its tips, and its slope and bend, both squashed."""
    views = np.empty((len(near), VIEWS, FOLD), dtype=np.float32)
    for t in range(len(near)):
        close, wide, own = np.float32(1 / near[t]), np.float32(1 / far[t]), padded[t * FOLD :]
        for n in range(FOLD):
            before, here, after = own[n], own[n + 1], own[n + 2]
            level, slope, bend = here * close, (after - before) * close, ((after - here) - (here - before)) * close
            views[t, 0, n], views[t, 1, n] = level, here * wide
            views[t, 2, n] = level * min(level * level, np.float32(1)) ** 4
            views[t, 3, n] = slope / (abs(slope) + np.float32(0.08))
            views[t, 4, n] = bend / (abs(bend) + np.float32(0.015))
    return views
