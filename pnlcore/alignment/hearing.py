"""What the search keeps of a file: its phases at 8 kHz, and a fingerprint. An hour of both takes 70 MB."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft

from pnlcore.alignment.resampling import ROUGH, resampled
from pnlcore.numerics.arrays import Floats, Samples
from pnlcore.numerics.hermitian import squared
from pnlcore.numerics.stft import frames_of, sine_window

RATE = 8_000
HOP = 256
"""Of the fingerprint."""

_CHUNK = 256  # hops
_LOWEST, _HIGHEST = 7, 230  # bins: 110 Hz to 3.6 kHz
_BANDS = np.unique(np.geomspace(12, 220, 26).astype(int))
_UNEVEN = 0.8  # each channel's weight against the one before, so that a pair of opposite polarity does not cancel
_DITHER = 1e-6  # of a chunk's peak. It fills digital silence, so that chance is the same at every lag
_MOST = 2.5  # of the phases, whose deviation is about 1. Else any two clicks would match


@dataclass(frozen=True, eq=False)
class Heard:
    phases: Floats
    """(samples, 1) of float16: the sound with every frequency at every moment at one level."""
    prints: Floats
    """(bands, hops): how each band's level rises against its neighbour's, within ±1."""
    seconds: float

    def read(self, start: float, count: int, drift: float = 0.0) -> Floats:
        """From this second on, in steps that are longer by `drift`."""
        return resampled(self.phases, start * RATE if drift else round(start * RATE), 1 + drift, count, ROUGH)[:, 0]


@dataclass(frozen=True)
class _Mixed:
    x: Samples

    @property
    def shape(self) -> tuple[int, int]:
        return self.x.shape[0], 1

    def __getitem__(self, frames: slice, /) -> Floats:
        return mixed(np.asarray(self.x[frames], dtype=np.float32))


def mixed(block: Floats) -> Floats:
    """The one channel, as (frames, 1), by which a file is placed."""
    total = block[:, :1]
    for c in range(1, block.shape[1]):
        total = total + block[:, c : c + 1] * np.float32(_UNEVEN**c)
    return total


def hear(x: Samples, sample_rate: int, seed: int, progress: Callable[[float], None] = lambda _: None) -> Heard:
    """`x` is (frames, channels). Files that are compared must differ in their `seed`."""
    dither = _DITHER * np.random.default_rng(seed).standard_normal((_CHUNK + 2) * HOP, np.float32)
    seconds, step, window = x.shape[0] / sample_rate, sample_rate / RATE, sine_window(2 * HOP)
    hops = int(seconds * RATE) // HOP + 1
    phases, levels = np.empty((hops, HOP), np.float16), np.empty((len(_BANDS) - 1, hops), np.float32)
    for first in range(0, hops, _CHUNK):
        progress(first / hops)
        count = min(_CHUNK, hops - first)
        sound = resampled(_Mixed(x), (first - 1) * HOP * step, step, (count + 2) * HOP, ROUGH)[:, 0]
        sound = np.nan_to_num(sound / (np.abs(sound).max() or 1), copy=False) + dither[: len(sound)]
        spectra = scipy.fft.rfft(frames_of(sound, 2 * HOP, HOP) * window)
        power = squared(spectra) + np.float32(1e-20)
        bands = np.add.reduceat(power[:-1], _BANDS, axis=1)[:, :-1]
        levels[:, first : first + count] = np.diff(np.log(bands), axis=1, append=0).T
        spectra *= np.sqrt(HOP / power)
        spectra[:, :_LOWEST] = spectra[:, _HIGHEST:] = 0
        frames = scipy.fft.irfft(spectra) * window
        phases[first : first + count] = (frames[:-1, HOP:] + frames[1:, :HOP]).clip(-_MOST, _MOST)
    prints = np.zeros((len(levels) - 1, hops), np.float32)
    prints[:, 1:-1] = np.tanh(levels[:-1, 2:] - levels[:-1, :-2])
    return Heard(phases.reshape(-1, 1), prints, seconds)
