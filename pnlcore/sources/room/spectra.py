"""The short-time spectra on which a room is learnt, as (channels, steps, bins)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats, Ints
from pnlcore.numerics.hermitian import packed_outer, squared
from pnlcore.numerics.stft import analyze, frame_length, sine_window, synthesize

_FRAME_SECONDS = 0.096  # short frames give each bin more points, and so a surer start and count
_VOICE_BAND, _CARRIED = 4000.0, 0.9  # Hz, or as far up as it takes to hold this share of the power
_DIRECTIONS = 4  # kept of each bin, unless more sources are asked for: the rest cost much and add little
_OVERLAP = 4
_WEAKEST = 1e-6  # of a bin's strongest direction: whitening lifts nothing that is fainter
_EMPTY = 1e-12  # power of a bin that holds nothing, for channels of unit power
_AUDIBLE = 0.3  # of a bin's mean power: a point this loud counts half
_STEADY = 0.05  # weight of a point that does not rise: held notes have few others
_NOISE_QUANTILE, _ABOVE_NOISE = 0.1, 4.0
_PAUSE = (1e-3, 1e-2)  # of the mean power: a step under the first is always a pause, and one over the second never
RUMBLE = 80.0  # Hz; what lies under it goes on through the pauses
_MOST_DROPPED = 0.6
_FEWEST_BINS = 24


@dataclass(frozen=True)
class Grid:
    """Frames, and the bins of them that are modelled."""

    length: int
    bins: int
    spacing: float
    """Hz from one bin to the next."""
    taper: int = 2
    """The power of the sine window. 2 keeps partials apart, and 1 holds more of a room's response."""

    @classmethod
    def of(cls, seconds: float, sample_rate: int, highest: float, taper: int = 2) -> "Grid":
        length = frame_length(seconds, sample_rate)
        bins = max(int(highest * length / sample_rate), _FEWEST_BINS)
        return cls(length, min(bins, length // 2) + 1, sample_rate / length, taper)

    @property
    def hop(self) -> int:
        return self.length // _OVERLAP

    def span(self, hertz: float) -> int:
        """The odd number of bins that is about this wide."""
        return 2 * round(hertz / self.spacing / 2) + 1

    def analyze(self, y: Floats) -> Complexes:
        """Every bin. Step t is centred on frame t * hop."""
        half = self.length // 2
        padded = np.pad(y, ((0, 0), (half, half + -y.shape[1] % self.hop)))
        return analyze(padded, sine_window(self.length, self.taper), self.hop)

    def synthesize(self, spectra: Complexes) -> Floats:
        return synthesize(spectra, sine_window(self.length, self.taper), self.hop)[:, self.length // 2 :]


def sounding(spectra: Complexes, grid: Grid) -> Ints:
    """The steps that are no pause. The noise of pauses would take a cluster for itself."""
    power = squared(spectra[:, :, round(RUMBLE / grid.spacing) : grid.bins]).sum(axis=(0, 2), dtype=float)
    floor = np.clip(_ABOVE_NOISE * np.quantile(power, _NOISE_QUANTILE), *np.multiply(_PAUSE, power.mean()))
    return np.flatnonzero(power >= min(floor, np.quantile(power, _MOST_DROPPED)))


@dataclass(frozen=True, eq=False)
class Whitening:
    """In each bin, the strongest directions of the channels, scaled to equal power.

    Close microphones hear all sources nearly alike. Whitened, the sources are as far apart as they can be.
    """

    forward: Complexes  # (directions, channels, bins)
    back: Complexes  # (channels, directions, bins)

    @classmethod
    def of(cls, spectra: Complexes, directions: int) -> "Whitening":
        by_bin = spectra.transpose(2, 0, 1).astype(complex, order="C")
        values, vectors = np.linalg.eigh(by_bin @ by_bin.conj().swapaxes(1, 2) / spectra.shape[1])
        values, vectors = values[:, None, -directions:], vectors[:, :, -directions:]
        scales = np.sqrt(np.abs(values) + _WEAKEST * values[:, :, -1:] + _EMPTY)
        forward, back = (vectors.conj() / scales).transpose(2, 1, 0), (vectors * scales).transpose(1, 2, 0)
        return cls(forward.astype(np.complex64, order="C"), back.astype(np.complex64, order="C"))

    def __call__(self, spectra: Complexes) -> Complexes:
        white = self.forward[:, 0, None] * spectra[0]
        for channel in range(1, len(spectra)):
            white += self.forward[:, channel, None] * spectra[channel]
        return white


class Points:
    """The time-frequency points of a stretch of the channels. Whitened by their own statistics, unless told how."""

    def __init__(self, spectra: Complexes, grid: Grid, whitening: Whitening | int) -> None:
        self.grid, self.heard = grid, spectra[:, :, : grid.bins]
        self.whitening = Whitening.of(self.heard, whitening) if isinstance(whitening, int) else whitening
        self.white = self.whitening(self.heard)
        self.white_power = squared(self.white).sum(axis=0) + np.float32(_EMPTY)
        self.directions = packed_outer(self.white)
        """(size, size, steps, bins): u uᴴ of each whitened point u, scaled to unit length."""
        self.directions /= self.white_power

    @cached_property
    def power(self) -> Floats:
        return squared(self.heard).sum(axis=0) + np.float32(_EMPTY)

    @cached_property
    def level(self) -> Floats:
        """Each point's power, against the mean of its bin."""
        return self.power / self.power.mean(axis=0)

    @cached_property
    def audible(self) -> Floats:
        """Near 1 for the loud points of a bin, and near 0 for its pauses."""
        return self.level / (self.level + np.float32(_AUDIBLE))

    @cached_property
    def phases(self) -> Complexes:
        """(channels - 1, steps, bins): each channel times the conjugate of the one before, over the point's power."""
        return self.heard[1:] * self.heard[:-1].conj() / self.power

    @cached_property
    def unit_phases(self) -> Complexes:
        return self.phases / (np.abs(self.phases) + np.float32(1e-20))

    @cached_property
    def onsets(self) -> Floats:
        """Weights for the audible points that rise: they hold the direct sound, before its echoes have arrived."""
        rising = np.zeros(self.level.shape, dtype=np.float32)
        rising[1:] = self.level[1:] > 2 * self.level[:-1]
        return (rising + np.float32(_STEADY)) * self.audible


def points_of(y: Floats, sample_rate: int, highest: float, n_sources: int | None = None) -> Points:
    """Those that a room is learnt on: no pauses, and only the band that carries the sound."""
    grid = Grid.of(_FRAME_SECONDS, sample_rate, highest)
    spectra = grid.analyze(y)
    power = np.cumsum(squared(spectra).sum(axis=(0, 1), dtype=float))
    carried = float(np.searchsorted(power, _CARRIED * power[-1]) + 1) * grid.spacing
    grid = Grid.of(_FRAME_SECONDS, sample_rate, min(highest, max(_VOICE_BAND, carried)))
    return Points(spectra[:, sounding(spectra, grid)], grid, min(len(y), max(_DIRECTIONS, n_sources or 0)))
