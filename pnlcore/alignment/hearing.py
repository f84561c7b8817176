"""What the search keeps of a file: its phases at 8 kHz, and a fingerprint. An hour of both takes 70 MB."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.fft

from pnlcore.alignment.resampling import ROUGH, resampled
from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.blas import one_thread
from pnlcore.numerics.hermitian import squared
from pnlcore.numerics.stft import frames_of, sine_window
from pnlcore.recording.checks import checked_rate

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
    frames: int
    sample_rate: int
    """These two are the file's."""

    @property
    def seconds(self) -> float:
        return self.frames / self.sample_rate

    def read(self, start: float, count: int, drift: float = 0.0) -> Floats:
        """From this second on, in steps that are longer by `drift`."""
        return resampled(self.phases, start * RATE if drift else round(start * RATE), 1 + drift, count, ROUGH)[:, 0]


class _Arriving:
    """The one channel by which a file is placed, as far as its blocks have come. It is read from start to end."""

    def __init__(self, blocks: Iterable[Floats]) -> None:
        self._blocks, self._start, self._held = iter(blocks), 0, np.zeros((0, 1), np.float32)

    @property
    def shape(self) -> tuple[int, int]:
        return self._start + len(self._held), 1

    def hold(self, start: int, stop: int) -> None:
        """Let go of what lies before `start`, and take blocks until `stop` or the end is reached."""
        parts, end = [self._held[start - self._start :]], self.shape[0]
        while end < stop and (block := next(self._blocks, None)) is not None:
            parts.append(_mixed(np.asarray(block, dtype=np.float32)))
            end += len(block)
        self._held = np.concatenate(parts)
        self._start = end - len(self._held)

    def __getitem__(self, frames: slice, /) -> Floats:
        return self._held[frames.start - self._start : frames.stop - self._start]


def _mixed(block: Floats) -> Floats:
    with np.errstate(invalid="ignore", over="ignore"):
        return (block @ (_UNEVEN ** np.arange(block.shape[1])).astype(np.float32))[:, None]


@one_thread()
def hear(blocks: Iterable[Floats], sample_rate: float, seed: int) -> Heard:
    """Each block is (frames, channels), and none is kept. Files that are compared must differ in their `seed`."""
    rate, x, phases, levels = checked_rate(sample_rate), _Arriving(blocks), [], []
    dither = _DITHER * np.random.default_rng(seed).standard_normal((_CHUNK + 2) * HOP, np.float32)
    step, margin = rate / RATE, 2 * HOP * rate // RATE + ROUGH.taps
    for first in itertools.count(0, _CHUNK):
        x.hold(max(int(first * HOP * step) - margin, 0), int((first + _CHUNK) * HOP * step) + margin)
        if (count := min(_CHUNK, int(x.shape[0] / rate * RATE) // HOP + 1 - first)) <= 0:
            break
        sound = resampled(x, (first - 1) * HOP * step, step, (count + 2) * HOP, ROUGH)[:, 0]
        sound = np.nan_to_num(sound / (np.abs(sound).max() or 1), copy=False) + dither[: len(sound)]
        spectra = scipy.fft.rfft(frames_of(sound, 2 * HOP, HOP) * sine_window(2 * HOP))
        power = squared(spectra) + np.float32(1e-20)
        bands = np.add.reduceat(power[:-1], _BANDS, axis=1)[:, :-1]
        levels.append(np.diff(np.log(bands), axis=1).T)
        phases.append(_whitened(spectra, power))
    slopes = np.concatenate(levels, axis=1)
    prints = np.zeros(slopes.shape, np.float32)
    prints[:, 1:-1] = np.tanh(slopes[:, 2:] - slopes[:, :-2])
    return Heard(np.concatenate(phases).reshape(-1, 1), prints, x.shape[0], rate)


def _whitened(spectra: Complexes, power: Floats) -> Floats:
    """(hops, HOP). The spectra are written to."""
    spectra *= np.sqrt(HOP / power)
    spectra[:, :_LOWEST] = spectra[:, _HIGHEST:] = 0
    frames = scipy.fft.irfft(spectra) * sine_window(2 * HOP)
    return (frames[:-1, HOP:] + frames[1:, :HOP]).clip(-_MOST, _MOST).astype(np.float16)
