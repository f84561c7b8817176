"""Short-time Fourier transforms in float32, on signals of shape (channels, frames).

SciPy's `ShortTimeFFT` works in float64 and loops over frames in Python, which would cost more than all the rest.
"""

from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import as_strided

from pnlcore.numerics.arrays import Complexes, Floats

_LENGTHS = np.array(sorted(factor << power for factor in (2, 3) for power in range(5, 14)))


def frame_length(seconds: float, sample_rate: int) -> int:
    """The fast transform length, a multiple of 32, that lasts closest to `seconds`."""
    return int(_LENGTHS[np.abs(np.log(_LENGTHS / (seconds * sample_rate))).argmin()])


@lru_cache(maxsize=64)
def sine_window(length: int, power: int = 1) -> Floats:
    """Power 1 overlaps to a constant when applied twice; power 2 is the Hann window."""
    return (np.sin(np.pi * (np.arange(length) + 0.5) / length) ** power).astype(np.float32)


def frames_of(signal: Floats, length: int, hop: int) -> Floats:
    """A view, (..., steps, length), of the frames that lie wholly inside the signal."""
    steps, stride = max((signal.shape[-1] - length) // hop + 1, 0), signal.strides[-1]
    shape, strides = (*signal.shape[:-1], steps, length), (*signal.strides[:-1], hop * stride, stride)
    return as_strided(signal, shape, strides, writeable=False)


def padded(signal: Floats, before: int, after: int) -> Floats:
    """With zeros along the last axis. On a short signal `np.pad` costs more than the transform that follows."""
    made = np.zeros((*signal.shape[:-1], before + signal.shape[-1] + after), dtype=signal.dtype)
    made[..., before : before + signal.shape[-1]] = signal
    return made


def analyze(signal: Floats, window: Floats, hop: int) -> Complexes:
    """(channels, steps, bins)."""
    return scipy.fft.rfft(frames_of(signal, len(window), hop) * window)


def synthesize(spectra: Complexes, window: Floats, hop: int) -> Floats:
    """Invert `analyze`. The first and last `len(window) - hop` frames lack their overlap."""
    pieces = scipy.fft.irfft(spectra, len(window))
    pieces *= window * (hop / float(window @ window))
    channels, steps, length = pieces.shape
    signal = np.zeros((channels, steps + length // hop - 1, hop), dtype=np.float32)
    for part in range(length // hop):
        signal[:, part : part + steps] += pieces[:, :, part * hop : (part + 1) * hop]
    return signal.reshape(channels, -1)
