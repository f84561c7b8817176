"""Follow each source's delays through time."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.sources.room.spectra import Points

BLOCK = 12  # steps, about 0.3 s: a syllable or two, in which a walker passes less than half a metre

_FINER = 4  # steps of the search for a delay, in one sample of the band
_OVERLAPPING = 3  # steps that share samples with the next block
_MOVED = 0.08  # drift that one in 50 sources that stay reaches, and nine in ten of those that sway or walk
_WANDERED = 0.03  # samples of the band
_LONGEST = 0.008  # seconds: the delay between microphones 2.7 m apart


@dataclass(frozen=True, eq=False)
class Paths:
    delays: Floats
    """(sources, blocks, channels - 1): of each channel against the one before, in samples of the band."""
    weights: Floats
    """The same shape: how clearly the source was heard. They add up to 1 over the blocks."""
    drift: Floats
    """(sources,): how much of a block's departure from the source's usual shape the next block shares."""

    @classmethod
    def of(cls, points: Points, shares: Floats) -> "Paths":
        size = _FINER * 2 * (points.grid.bins - 1)
        reach = min(round(_LONGEST * points.grid.spacing * size), size // 2 - 1)
        units, weights = points.unit_phases, shares**2 * points.onsets
        blocks = (slice(start, start + BLOCK) for start in range(0, shares.shape[1], BLOCK))
        sums = np.stack([(weights[:, None, block] * units[:, block]).sum(axis=2) for block in blocks], axis=1)
        correlations = scipy.fft.irfft(sums, size)[..., np.arange(-reach, reach + 1)]
        whole = correlations.sum(axis=1, keepdims=True)
        correlations *= np.sign(whole.max(axis=3) + whole.min(axis=3))[..., None]  # a channel may be inverted
        lags = correlations[..., 1:-1].argmax(axis=3)
        before, peak, after = (np.take_along_axis(correlations, lags[..., None] + n, 3)[..., 0] for n in range(3))
        between = np.clip((after - before) / (2 * (2 * peak - before - after) + 1e-30), -1, 1)
        clearness = peak.astype(float) ** 2 + 1e-30
        delays = (lags + 1 - reach + between) / _FINER
        return cls(delays, clearness / clearness.sum(axis=1, keepdims=True), _drift(points, shares))

    @property
    def moved(self) -> Bools:
        """A source that stays seems to drift a little beside one that moves, but its delays hold."""
        most_of_several = (self.drift == self.drift.max()) & (len(self.drift) > 1)
        return (self.drift > _MOVED) & ((self.spread.max(axis=1) > _WANDERED) | most_of_several)

    @property
    def middle(self) -> Floats:
        """(sources, channels - 1)."""
        return _median(self.delays, self.weights)

    @property
    def spread(self) -> Floats:
        """(sources, channels - 1): how far a source usually is from its middle."""
        return _median(np.abs(self.delays - self.middle[:, None]), self.weights)

    @property
    def jitter(self) -> Floats:
        """(sources, channels - 1): how far a source usually seems to go from one block to the next."""
        weights = np.minimum(self.weights, np.roll(self.weights, 1, axis=1))
        return _median(np.abs(self.delays - np.roll(self.delays, 1, axis=1)), weights)


def _drift(points: Points, shares: Floats) -> Floats:
    """Echoes differ from block to block by chance, and so give 0. A source that moves takes its echoes along."""
    weights = shares**2 * points.audible
    blocks = (slice(start, start + BLOCK - _OVERLAPPING) for start in range(0, shares.shape[1], BLOCK))
    sums = np.array([np.einsum("ijtf,ktf->kijf", points.directions[:, :, each], weights[:, each]) for each in blocks])
    counts = np.einsum("bkiif->bkf", sums)[:, :, None, None]
    sums -= counts * (sums.sum(axis=0) / (counts.sum(axis=0) + np.float32(1e-20)))
    shared, own = (np.einsum("bkijf,bkijf->k", *pair) for pair in ((sums[1:], sums[:-1]), (sums, sums)))
    return shared / (own + 1e-20) + (len(sums) > 1) / len(sums)  # taking the mean off leaves that much below 0


def _median(values: Floats, weights: Floats) -> Floats:
    return np.quantile(values, 0.5, axis=1, weights=weights, method="inverted_cdf")
