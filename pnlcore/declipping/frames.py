"""The half-overlapping frames that hold unknown samples. No other frame is filtered, so clean passages cost nothing."""

import numpy as np
import scipy.fft

from pnlcore.declipping.unknowns import Unknowns
from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.stft import frames_of, padded, sine_window

CONTEXT = 2  # frames on either side that are looked at


class Frames:
    """Spectra are (channels, frames, bins), scaled so that white noise has its variance in each bin."""

    def __init__(self, unknowns: Unknowns, channels: int, length: int, shift: float) -> None:
        """The frames start `shift` of a hop before a multiple of the hop."""
        self.length, self.shift, hop = length, shift % 1, length // 2
        self._offset = int(self.shift * hop)
        later, place = np.divmod(unknowns.times + self._offset, hop)
        self.counts = np.bincount(np.concatenate([later, later + 1]) + CONTEXT, minlength=later.max() + 2 * CONTEXT + 2)
        held = self.counts > 0
        seen = np.convolve(held, np.ones(2 * CONTEXT + 1), "same") > 0
        self.counts, self._starts = self.counts[held], (np.flatnonzero(seen) - CONTEXT - 1) * hop - self._offset
        self.own = np.flatnonzero(held[seen])
        """Where the frames that hold unknowns are among those of `around`."""
        self.earlier = (np.cumsum(held) - 1)[later + CONTEXT]
        """The first of the two frames that hold each unknown."""
        rows = self.earlier + unknowns.channels * len(self.own)
        self._rows, places = np.stack([rows, rows + 1]), np.stack([place + hop, place])
        self._cells, self.windows = self._rows * length + places, sine_window(length)[places]
        self._scale = np.float32(hop**-0.5)
        self._buffer = np.zeros((channels, len(self.own), length), dtype=np.float32)

    def around(self, y: Floats) -> Complexes:
        """The spectra of `y`, (channels, samples), in these frames and in their context."""
        before, after = max(-self._starts[0], 0), max(self._starts[-1] + self.length - y.shape[1], 0)
        pieces = frames_of(padded(y, before, after), self.length, 1)
        return scipy.fft.rfft(pieces[:, self._starts + before] * (sine_window(self.length) * self._scale))

    def analyze(self, values: Floats) -> Complexes:
        """The spectra of a signal that has these values at the unknowns and is 0 elsewhere."""
        self._buffer.reshape(-1)[self._cells] = self.windows * (values * self._scale)
        return scipy.fft.rfft(self._buffer)

    def synthesize(self, spectra: Complexes) -> Floats:
        """The values at the unknowns of the signal that has these spectra."""
        parts = scipy.fft.irfft(spectra, overwrite_x=True).reshape(-1).take(self._cells) * self.windows
        return (parts[0] + parts[1]) / self._scale

    def power_of(self, variances: Floats) -> Floats:
        """(frames,): the power in a bin of white noise with these variances at the unknowns, over all channels."""
        steps = len(self.own)
        return np.bincount(self._rows.ravel() % steps, (variances * self.windows**2).ravel(), steps) * self._scale**2

    def at_unknowns(self, values: Floats) -> Floats:
        """Interpolate (channels, frames)."""
        return (values.reshape(-1).take(self._rows) * self.windows**2).sum(axis=0)
