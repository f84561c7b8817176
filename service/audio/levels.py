"""Make restored peaks fit an output, and round samples to its bits."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pnlcore.hosting import Floats, Ints, Samples
from pnlcore.result import AudioInfo
from service.audio.peaks import Limited, Spans, within
from service.audio.store import MEMORY_SAMPLES, Lazy, keep

CEILING_DB = -1.0
"""What `limit` holds the true peak under."""

_METER_MARGIN_DB = 0.15  # meters interpolate in different ways, and a moving gain adds a little
_DITHERED_BITS = 16  # the rounding of 24 bits lies under the noise of any converter


@dataclass(frozen=True)
class Fit:
    """How the peaks are to fit."""

    how: str | None = None
    """`lower` or `limit`. None leaves it to the format."""
    spans: Spans | None = None
    """The limiter stays inside these."""
    original: Samples | None = None
    """The input, where the output may turn out to be the same. It is then not limited."""


@dataclass(frozen=True)
class Level:
    peak: float
    """The largest magnitude before the gain or the limiter. Full scale is 1."""
    gain: float = 1.0
    limited_db: float = 0.0
    """The most that the limiter turned a peak down."""
    copied: bool = False
    """Whether the output is the upload itself."""


class Meter:
    """Notes the peaks of the blocks that pass, and the channels that differ from the input."""

    def __init__(self, channels: int, fit: Fit) -> None:
        self.peak = self.peak_outside_spans = self.original_peak = 0.0
        self.changed = np.full(channels, fit.original is None)
        self._fit = fit

    def measure(self, blocks: Iterable[Floats]) -> Iterator[Floats]:
        start = 0
        for block in blocks:
            stop = start + len(block)
            self.peak = max(self.peak, _peak(block))
            if self._fit.spans is not None:
                outside = block[within(self._fit.spans, start, stop) == 0]
                self.peak_outside_spans = max(self.peak_outside_spans, _peak(outside))
            if self._fit.original is not None:
                before = self._fit.original[start:stop]
                self.original_peak = max(self.original_peak, _peak(before))
                for c in np.flatnonzero(~self.changed):
                    self.changed[c] = not np.array_equal(block[:, c], before[:, c])
            start = stop
            yield block


class Held:
    """A whole output, kept until its peak is known."""

    def __init__(
        self, info: AudioInfo, blocks: Iterable[Floats], fit: Fit, scratch: Path | None, stack: ExitStack
    ) -> None:
        self.meter, self._rate, self._spans = Meter(info.channels, fit), info.sample_rate, fit.spans
        self.samples = keep(self.meter.measure(blocks), info.channels, MEMORY_SAMPLES, scratch, stack)

    def limited(self, holds_overs: bool, margin_db: float = 0.0) -> Limited:
        """Inside the spans, unless the format would then clip what is outside them."""
        spans = self._spans if holds_overs or self.meter.peak_outside_spans <= 1 else None
        return Limited(self.samples, self._rate, 10 ** ((CEILING_DB - _METER_MARGIN_DB - margin_db) / 20), spans)


def lowering(peak: float, bits: int) -> float:
    """The gain that leaves room for dither. Floats, which have 32 here, get that of 24 bits."""
    return 1.0 if peak <= 1 else (1 - 2.0 ** (2 - min(bits, 24))) / peak


def scaled(samples: Samples, gain: float) -> Samples:
    def read(start: int, stop: int) -> Floats:
        return np.multiply(samples[start:stop], gain, dtype=float)

    return samples if gain == 1 else Lazy(samples.shape[0], samples.shape[1], read)


class Rounder:
    """Turns consecutive blocks into whole numbers. A sample that the bits hold exactly gets no dither."""

    def __init__(self, bits: int, channels: Sequence[int]) -> None:
        self._full_scale = 2.0 ** (bits - 1)
        # A channel is the same, alone or among the others.
        self._noises = [np.random.default_rng(c) for c in channels] if bits <= _DITHERED_BITS else []

    def __call__(self, block: Floats) -> Ints:
        steps = np.multiply(block, self._full_scale, dtype=float)
        for column, noise in zip(steps.T, self._noises, strict=False):
            column += np.subtract(*noise.random((2, len(column)), np.float32)) * (column != np.rint(column))
        return np.rint(steps, out=steps).clip(-self._full_scale, self._full_scale - 1, out=steps).astype(np.int32)


def _peak(block: Floats) -> float:
    return max(-float(block.min(initial=0)), float(block.max(initial=0)))
