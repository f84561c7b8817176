"""The few seconds of one channel that the finders look at. A file is cut into such windows, and so is a stream."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.numerics.runs import grown, runs_of
from pnlcore.recording.recording import SLICE_SECONDS, Recording
from pnlcore.recording.views import Span

GAP_SECONDS = 0.8
"""The longest gap between the crests of one stretch."""
CONTEXT = 6
"""Slices on either side of what is judged, which the marker and the declipper also get."""

_WINDOW_SECONDS = 8.0
_LONGEST_SECONDS = 13.0  # of a channel that is one window


@dataclass(frozen=True, eq=False)
class Window:
    """Masks have a value for each slice of `x`. Spans are in the recording's frames."""

    channel: int
    x: Floats
    """The samples, less their resting level."""
    start: int
    """The frame at which `x` begins."""
    own: Span
    """What is to be judged. The rest of `x` is context."""
    sample_rate: int
    rails: tuple[float, float]
    peak: float
    """How far from rest the channel usually gets, here or elsewhere."""
    rails_checked: bool = False
    """Whether the rails were found, just before, to hold all that is clipped."""

    @classmethod
    def of(cls, recording: Recording, channel: int, own: Span) -> "Window":
        context, rest = CONTEXT * recording.slice_frames, np.float32(recording.rest[channel])
        start = max(own[0] - context, 0)
        x = recording.read(start, own[1] + context)[:, channel] - rest
        low, high = (recording.rails[channel].astype(np.float32) - rest).tolist()
        peak = float(np.abs(recording.usual[channel] - rest).max())
        return cls(channel, x, start, own, recording.info.sample_rate, (low, high), peak)

    @property
    def slice_frames(self) -> int:
        return round(SLICE_SECONDS * self.sample_rate)

    @cached_property
    def at_rail(self) -> Bools:
        """For each sample."""
        return (self.x <= self.rails[0]) | (self.x >= self.rails[1])

    def per_slice(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        return operation.reduceat(values, np.arange(0, len(values), self.slice_frames))

    def around(self, span: Span, slices: int) -> Span:
        """With so many slices more on either side, as far as the window goes."""
        more = slices * self.slice_frames
        return max(span[0] - more, self.start), min(span[1] + more, self.start + len(self.x))

    def places(self, span: Span) -> slice:
        """Where a span lies in `x`."""
        return slice(span[0] - self.start, span[1] - self.start)

    def mask(self, span: Span) -> Bools:
        """The slices that a span touches."""
        starts = np.arange(self.start, self.start + len(self.x), self.slice_frames)
        return (starts < span[1]) & (span[0] < starts + self.slice_frames)

    def spans(self, mask: Bools) -> list[Span]:
        ends = self.start + np.minimum(runs_of(mask) * self.slice_frames, len(self.x))
        return [(start, stop) for start, stop in ends.tolist()]

    def groups(self, mask: Bools, within: Span) -> list[Span]:
        """The spans in which these slices lie close together. Each has a slice to spare at either end."""
        gap = round(GAP_SECONDS / SLICE_SECONDS)
        joined = ~grown(~grown(np.pad(mask, gap), gap // 2), gap // 2 - 1)[gap:-gap]
        cut = ((max(start, within[0]), min(stop, within[1])) for start, stop in self.spans(joined))
        return [span for span in cut if span[0] < span[1] and (mask & grown(self.mask(span), 1)).any()]


def window_spans(recording: Recording) -> list[Span]:
    """They tile the recording, and each starts with a slice."""
    seconds = recording.info.frames / recording.info.sample_rate
    count = 1 if seconds <= _LONGEST_SECONDS else round(seconds / _WINDOW_SECONDS)
    edges = np.linspace(0, len(recording.slice_power), count + 1).astype(int) * recording.slice_frames
    return list(pairwise(np.minimum(edges, recording.info.frames).tolist()))
