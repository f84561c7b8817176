"""Cross-spectra of two files, block by block, and the delays that they show.

Each talker has a delay and echoes of their own, so no one block tells the clocks' lag. But that lag moves all of them
alike, so blocks are only ever compared with other blocks.
"""

from functools import lru_cache

import numpy as np
import scipy.fft

from pnlcore.alignment.hearing import RATE, Heard
from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.hermitian import squared
from pnlcore.numerics.stft import frames_of, sine_window

FRAME = 2048
HOP_SECONDS = FRAME / 2 / RATE

_BINS = 920  # up to 3.6 kHz
_TURNS = (2 * np.pi * RATE / FRAME * np.arange(_BINS)).astype(np.float32)  # radians a second
_TURN_STEPS = 32  # for each block: steps of a whole turn of the phase from one to the next
_CHUNK = 16  # blocks
_LAG_STEP = 25e-6  # seconds
_DIRECT = 0.15  # of a response's peak: what stands over this is cut off, so that its echoes count


def cross_spectra(
    parent: Heard, other: Heard, start: float, lag: float, drift: float, blocks: int, hops: int
) -> Complexes:
    """(blocks, bins), each of so many hops, from the second `start` on. There the lag is `lag`, and then it drifts."""
    made, window = np.empty((blocks, _BINS), np.complex64), sine_window(FRAME, 2)
    for first in range(0, blocks, _CHUNK):
        count, passed = min(_CHUNK, blocks - first), (first * hops - 0.5) * HOP_SECONDS
        samples = (count * hops + 1) * FRAME // 2
        theirs = parent.read(start + lag + passed * (1 + drift), samples, drift or 1e-15)
        ours = other.read(start + passed, samples)
        a, b = (scipy.fft.rfft(frames_of(each, FRAME, FRAME // 2) * window)[:, :_BINS] for each in (theirs, ours))
        made[first : first + count] = (a * b.conj()).reshape(count, hops, -1).sum(axis=1) / np.float32(FRAME * hops)
    return made


def without(spectra: Complexes, delays: Floats) -> Complexes:
    """With each row's delay taken out, or with one delay out of all."""
    angles = np.outer(delays.astype(np.float32), _TURNS)
    turns = np.empty(angles.shape, np.complex64)
    turns.real, turns.imag = np.cos(angles), np.sin(angles)
    return turns * spectra


def sums_under(spectra: Complexes, slips: Floats) -> Floats:
    """The power of the blocks' sum, if each is taken to be later than the last by one of these `slips`."""
    steps = _TURN_STEPS << (len(spectra) - 1).bit_length()
    powers = squared(scipy.fft.ifft(spectra.T, steps, norm="forward"))
    places = np.rint(np.outer(_TURNS * np.float32(steps / (2 * np.pi)), slips.astype(np.float32))).astype(np.int32)
    return np.take_along_axis(powers, places & (steps - 1), axis=1).sum(axis=0, dtype=float)


def peaks(spectra: Complexes, reach: float) -> tuple[Floats, Floats]:
    """For each row: its delay within `reach`, and by how many standard deviations that stands out."""
    lags, turns = _lags(reach)
    likeness, rows = np.ascontiguousarray(spectra, np.complex64).view(np.float32) @ turns, np.arange(len(spectra))
    best = likeness[:, 1:-1].argmax(axis=1) + 1
    before, top, after = (likeness[rows, best + k].astype(float) for k in (-1, 0, 1))
    between = ((before - after) / (2 * np.minimum(before - 2 * top + after, -1e-30))).clip(-1, 1)
    return lags[best] + between * _LAG_STEP, top / np.sqrt(squared(spectra).sum(axis=1) / 2 + 1e-30)


def response(spectra: Complexes) -> Floats:
    """Over the lags, with 0 in the middle."""
    return scipy.fft.fftshift(scipy.fft.irfft(spectra, FRAME), axes=-1)


def echoes(spectra: Complexes) -> Complexes:
    """Of unit size, with the direct sound cut down. Two talkers' direct sounds are alike, but their echoes are not."""
    paths = scipy.fft.irfft(spectra, FRAME)
    top = np.maximum(_DIRECT * np.abs(paths).max(axis=-1, keepdims=True), 3 * paths.std(axis=-1, keepdims=True))
    cut = scipy.fft.rfft(paths.clip(-top, top))[..., :_BINS]
    return cut / np.sqrt(squared(cut).sum(axis=-1, keepdims=True) + np.float32(1e-30))


@lru_cache(maxsize=8)
def _lags(reach: float) -> tuple[Floats, Floats]:
    """The lags that are tried, and the matrix that takes alternating real and imaginary parts to them."""
    lags = _LAG_STEP * np.arange(-(steps := int(reach / _LAG_STEP) + 1), steps + 1)
    angles = np.outer(_TURNS, lags)
    return lags, np.stack([np.cos(angles), -np.sin(angles)], axis=1).reshape(-1, len(lags)).astype(np.float32)
