"""Make restored peaks fit an output, and round samples to its bits."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pnlcore.hosting import Floats, Ints, Samples
from pnlcore.result import AudioInfo
from service.audio.loudness import integrated_lufs
from service.audio.peaks import RIDE, Limited, Spans, true_peak, within
from service.audio.store import MEMORY_SAMPLES, Lazy, blocks_of, keep

CEILING_DB = -1.0
"""What `ride` and `limit` hold the true peak under."""
LOUDNESS_TOLERANCE = 0.3  # LU

_METER_MARGIN_DB = 0.15  # meters interpolate in different ways, and a moving gain adds a little
_MOST_PUSH_DB = {"ride": 6.0, "limit": 18.0}  # beyond the gain that would give a loudness if no peak were in the way
_LOUDNESS_TRIES = 6
_DITHERED_BITS = 16  # the rounding of 24 bits lies under the noise of any converter


@dataclass(frozen=True)
class Fit:
    """How the peaks are to fit."""

    how: str | None = None
    """`lower`, `ride` or `limit`. None leaves it to the format."""
    spans: Spans | None = None
    """The limiter stays inside these."""
    original: Samples | None = None
    """The input, where the output may turn out to be the same. It is then not limited."""
    loudness: float | None = None
    """In LUFS."""


@dataclass(frozen=True)
class Level:
    peak: float
    """The largest magnitude before the gain or the limiter. Full scale is 1."""
    gain: float = 1.0
    limited_db: float = 0.0
    """The most that `ride` or `limit` turned it down."""
    copied: bool = False
    """Whether the output is the upload itself."""
    loudness: float | None = None
    """In LUFS, where one was asked for."""


Fitted = tuple[Samples, Callable[[], Level]]
"""Samples that fit, and their level, which is final once they have been read."""


class Meter:
    """Notes the peaks of the blocks that pass, and the channels that differ from the input."""

    def __init__(self, channels: int, fit: Fit) -> None:
        self.peak = self.peak_outside_spans = self.original_peak = 0.0
        self.changed = np.full(channels, fit.original is None or fit.loudness is not None)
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
    """A whole output, kept until its peak is known. `mask` names its speakers."""

    def __init__(
        self, info: AudioInfo, blocks: Iterable[Floats], fit: Fit, mask: int, scratch: Path | None, stack: ExitStack
    ) -> None:
        self.meter, self._rate, self.fit, self._mask = Meter(info.channels, fit), info.sample_rate, fit, mask
        self.samples = keep(self.meter.measure(blocks), info.channels, MEMORY_SAMPLES, scratch, stack)

    def fitted(self, how: str | None, lower: float, *, holds_overs: bool, margin_db: float = 0.0) -> Fitted:
        """`lower` is the gain for that way. The others keep to the spans, unless the rest would then clip."""
        ceiling = 10 ** ((CEILING_DB - _METER_MARGIN_DB - margin_db) / 20)
        if self.fit.loudness is not None:
            return self._at_loudness(self.fit.loudness, ceiling)
        spans = self.fit.spans if holds_overs or self.meter.peak_outside_spans <= 1 else None
        return self._held_under(ceiling, how, lower if how == "lower" else 1.0, spans)

    def _held_under(
        self, ceiling: float, how: str | None, gain: float, spans: Spans | None = None, loudness: float | None = None
    ) -> Fitted:
        samples, stages = scaled(self.samples, gain), []
        if how == "ride":  # one hand moves both sides of a stereo pair, or its image would wander
            is_pair = self.meter.changed.tolist() == [True, True]
            stages.append(samples := Limited(samples, self._rate, ceiling, spans, RIDE, is_pair))
        if how == "limit" or (how == "ride" and spans is not None):  # a slow gain misses the peaks near a span's edge
            stages.append(samples := Limited(samples, self._rate, ceiling, spans))

        def level() -> Level:
            return Level(self.meter.peak, gain, max((each.deepest_db for each in stages), default=0.0), False, loudness)

        return samples, level

    def _at_loudness(self, target: float, ceiling: float) -> Fitted:
        """Holding the peaks costs loudness, so the gain is raised until that is made up. `limit` gets furthest."""
        if not np.isfinite(own := self._lufs(self.samples)):
            return self._held_under(ceiling, "limit", 1.0, loudness=own)
        plain, most = target - own, 20 * np.log10(ceiling / true_peak(blocks_of(self.samples), self.meter.peak))
        if plain <= most or self.fit.how == "lower":
            return self._held_under(
                ceiling, None, float(10 ** (min(plain, most) / 20)), loudness=own + min(plain, most)
            )
        for how in [self.fit.how] if self.fit.how else ["ride", "limit"]:
            tried, decibels, highest = [(most, own + most)], plain, plain + _MOST_PUSH_DB[how]
            for _ in range(_LOUDNESS_TRIES):
                gain = float(10 ** (decibels / 20))
                tried.append((decibels, reached := self._lufs(self._held_under(ceiling, how, gain)[0])))
                if abs(reached - target) < LOUDNESS_TOLERANCE / 3 or (decibels >= highest and reached < target):
                    break
                rise, step = reached - tried[-2][1], decibels - tried[-2][0]
                decibels = min(decibels + (target - reached) / max(rise / step, 0.05), highest)
            if abs(reached - target) < LOUDNESS_TOLERANCE:
                break
        return self._held_under(ceiling, how, gain, loudness=reached)

    def _lufs(self, samples: Samples) -> float:
        return integrated_lufs(blocks_of(samples), self._rate, self._mask)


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
