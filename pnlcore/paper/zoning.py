"""Overlapping time zones (Definition 2), and their samples in units that no level or sample rate changes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.compiled import kernel
from pnlcore.params import Params
from pnlcore.recording.recording import Recording

MIN_POINTS = 64  # with fewer, the rank plane cannot be split finely enough to reach a confidence of 0.99
MAX_POINTS = 256  # the measures cost the square of this, and LTSA packs a point's index in one byte

_PAPER_RATE = 20_000  # a faster recording gives a zone no more points than the paper's rate would
_BATCH = 2048  # zones cut at once: a few MiB, whatever the overlap


@dataclass(frozen=True, eq=False)
class Zoning:
    """Zone i covers frames i * hop to i * hop + length.

    Its points are (x - rest) / peak at the frames `offsets`, with the channels in `order`: the reference first.
    The mixture has no memory, so leaving frames out needs no filter.
    """

    recording: Recording
    length: int
    hop: int
    offsets: Ints
    order: Ints

    @classmethod
    def of(cls, recording: Recording, params: Params) -> "Zoning":
        info, reference = recording.info, params.reference_channel
        length = max(round(params.zone_seconds * info.sample_rate), MIN_POINTS)
        points = min(max(round(length / info.sample_rate * _PAPER_RATE), MIN_POINTS), MAX_POINTS, length)
        order = np.array([reference, *(c for c in range(info.channels) if c != reference)])
        hop = max(round(length * (1 - params.zone_overlap)), 1)
        return cls(recording, length, hop, np.arange(points) * length // points, order)

    def seconds(self, params: Params) -> float:
        """`zone_seconds` as used: longer where the zone would hold too few frames."""
        rate = self.recording.info.sample_rate
        return params.zone_seconds if self.length == round(params.zone_seconds * rate) else self.length / rate

    @property
    def count(self) -> int:
        return max((self.recording.info.frames - self.length) // self.hop + 1, 0)

    @cached_property
    def rest(self) -> Floats:
        return self.recording.rest[self.order]

    @cached_property
    def peak(self) -> Floats:
        return self.recording.peak[self.order]

    @cached_property
    def ranges(self) -> Floats:
        """(channels, 2): the least and the greatest that a point can be."""
        return self._as_points(np.stack([self.recording.low, self.recording.high], axis=1))

    @cached_property
    def rails(self) -> Floats:
        """(channels, 2): points at or beyond these are clipped. They are rounded as the points are."""
        return self._as_points(self.recording.rails).astype(np.float32).astype(float)

    @property
    def levels(self) -> Floats:
        """Each channel's geometric mean level while anything sounds: unlike its peak, saturation hardly moves it."""
        power = self.recording.slice_power[:, self.order] / self.peak**2
        sounding = power[(power > 0).all(axis=1)]
        return np.exp(np.log(sounding).mean(axis=0) / 2) if len(sounding) else np.ones(len(self.order))

    def _as_points(self, amplitudes: Floats) -> Floats:
        return (amplitudes[self.order] - self.rest[:, None]) * (1 / self.peak[:, None])

    def batches(self, zones: Ints) -> Iterator[Floats]:
        """The points of these zones, given in rising order, as float32 arrays of shape (zones, channels, points)."""
        starts, rest, gain = zones * self.hop, self.rest, 1 / self.peak
        for span in self.recording.spans():
            first, last = np.searchsorted(starts, span)
            if first == last:
                continue
            # Reading on to the end of the last zone leaves no seam between blocks.
            x = self.recording.read(starts[first], starts[last - 1] + self.length)
            for batch in range(first, last, _BATCH):
                within = starts[batch : min(batch + _BATCH, last)] - starts[first]
                points = np.empty((len(within), len(self.order), len(self.offsets)), dtype=np.float32)
                _cut(x, within, self.offsets, self.order, rest, gain, points)
                yield points

    def points(self, zones: Ints) -> Floats:
        """`batches` in one array, for a bounded number of zones."""
        return np.concatenate(list(self.batches(zones)))


@kernel
def _cut(x: Floats, starts: Ints, offsets: Ints, order: Ints, rest: Floats, gain: Floats, points: Floats) -> None:
    for z in range(len(starts)):
        zone = x[starts[z] :]
        for c in range(len(order)):
            channel, level, scale, out = np.uint64(order[c]), rest[c], gain[c], points[z, c]
            for t in range(len(offsets)):
                out[t] = zone[np.uint64(offsets[t]), channel]
            for t in range(len(offsets)):
                out[t] = (out[t] - level) * scale
