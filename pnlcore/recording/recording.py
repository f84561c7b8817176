"""Checked audio with the facts that one pass over it gives, and how it is read in blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pnlcore.numerics.arrays import BLOCK_SAMPLES, Floats, Ints, Samples
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.threads import in_order
from pnlcore.result import AudioInfo

SLICE_SECONDS = 0.032
"""Long enough to average out a voice's pitch, and short enough to fit in its pauses."""


@dataclass(frozen=True, eq=False)
class Recording:
    """Checked audio. Arrays have one entry for each channel."""

    samples: Samples
    info: AudioInfo
    low: Floats
    high: Floats
    usual: Floats
    """(channels, 2): the lowest and the highest sample, but for stray ones."""
    rest: Floats
    """The level when nothing sounds: exactly 0 unless there is a DC offset."""
    rails: Floats
    """(channels, 2): samples at or beyond these are clipped. Infinite where a side does not clip."""
    clipped_share: Floats
    slice_frames: int
    slice_power: Floats
    """(slices, channels): the variance of each run of `slice_frames` frames."""
    slice_ends: Floats
    """(slices, channels, 2): its lowest and its highest sample."""
    pauses: Floats | None = None
    """The level of the pauses, where an offset is the sound's own and so is not in `rest`."""

    @property
    def peak(self) -> Floats:
        """The largest distance from the resting level."""
        return np.maximum(self.high - self.rest, self.rest - self.low)

    @property
    def energy(self) -> float:
        return float(self.slice_power.mean(axis=0).sum()) * self.info.frames

    @cached_property
    def loudness(self) -> Floats:
        """Each slice's power, with every channel at the same mean level."""
        return (self.slice_power / (self.slice_power.mean(axis=0) + 1e-300)).sum(axis=1)

    def read(self, start: int, stop: int) -> Floats:
        """Frames as a C-ordered float32 array of shape (frames, channels). Not to be written to."""
        return read_frames(self.samples, start, min(stop, self.info.frames))

    def spans(self, multiple: int = 1) -> Iterator[tuple[int, int]]:
        """Start and stop of blocks of bounded size that tile the recording; each start is a multiple of `multiple`."""
        return block_spans(self.info, multiple)

    def read_padded(self, start: int, stop: int) -> Floats:
        """As `read`, with the resting level before the first frame and after the last."""
        if start >= 0 and stop <= self.info.frames:
            return self.read(start, stop)
        padded = np.tile(self.rest.astype(np.float32), (stop - start, 1))
        inside = self.read(max(start, 0), max(stop, 0))
        padded[max(-start, 0) :][: len(inside)] = inside
        return padded

    def scaled(self, x: Floats, units: Floats) -> Floats:
        """(channels, frames) of float32 for a block `x`: its distance from the resting level, in these units."""
        y = np.array(x.T, dtype=float, order="C")  # NumPy is slow along a short last axis
        y -= self.rest[:, None]
        return np.multiply(y, 1 / units[:, None], out=np.empty(y.shape, np.float32), casting="same_kind")

    def at_rail(self, x: Floats) -> Ints:
        """(channels, frames) of int8 for a block `x`: -1 at the lower rail, 1 at the upper, else 0."""
        side = np.zeros(x.shape[::-1], dtype=np.int8)
        for c in np.flatnonzero(np.isfinite(self.rails).any(axis=1)):
            side[c] = (x[:, c] >= self.rails[c, 1]).view(np.int8) - (x[:, c] <= self.rails[c, 0]).view(np.int8)
        return side

    def slices(self, size: int) -> tuple[Floats, ...]:
        """Mean, variance, minimum and maximum of each run of `size` frames, each of shape (slices, channels)."""
        return slice_facts(self.samples, self.info, size)


def read_frames(x: Samples, start: int, stop: int) -> Floats:
    """Always the same array type, so that no kernel is compiled twice."""
    block = np.asarray(x[start:stop])
    if block.dtype == np.float32 and block.flags.carray:
        return block
    with np.errstate(over="ignore"):  # what overflows is refused as not finite
        return block.astype(np.float32, order="C")


def block_spans(info: AudioInfo, multiple: int) -> Iterator[tuple[int, int]]:
    size = max(1, BLOCK_SAMPLES // info.channels // multiple) * multiple
    return ((start, min(start + size, info.frames)) for start in range(0, info.frames, size))


def slice_facts(x: Samples, info: AudioInfo, size: int) -> tuple[Floats, ...]:
    parts = list(in_order(lambda start, stop: survey(read_frames(x, start, stop), size), block_spans(info, size)))
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


@kernel
def survey(x: Floats, size: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Mean, variance, minimum and maximum of each slice of each channel."""
    frames, channels = x.shape
    out, own = np.empty((4, (frames + size - 1) // size, channels)), np.empty(size)
    for s in range(out.shape[1]):
        piece = x[s * size : (s + 1) * size]
        for c in range(channels):
            low = high = piece[0, c]
            for t in range(len(piece)):
                own[t] = value = piece[t, c]
                low, high = min(low, value), max(high, value)
            first, total, squares = own[0], 0.0, 0.0
            for t in range(len(piece)):
                total += own[t] - first
                squares += (own[t] - first) ** 2
            mean = total / len(piece)
            out[0, s, c], out[1, s, c] = first + mean, max(squares / len(piece) - mean * mean, 0.0)
            out[2, s, c], out[3, s, c] = low, high
    return out[0], out[1], out[2], out[3]
