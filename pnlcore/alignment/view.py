"""A file as it lies on the timeline."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pnlcore.alignment.resampling import exact_for, resampled
from pnlcore.alignment.timeline import Piece
from pnlcore.numerics.arrays import Floats, Samples
from pnlcore.result import AudioInfo

_ROUNDING = 1e-4  # of a frame


@dataclass(frozen=True, eq=False)
class Placed:
    """Silent where the device did not run. A file that is only moved by whole frames keeps its samples."""

    samples: Samples
    sample_rate: int
    pieces: Sequence[Piece]
    timeline: AudioInfo

    @property
    def shape(self) -> tuple[int, int]:
        return self.timeline.frames, self.samples.shape[1]

    def __getitem__(self, frames: slice, /) -> Floats:
        start, stop, _ = frames.indices(self.timeline.frames)
        block = np.zeros((max(stop - start, 0), self.shape[1]), np.float32)
        shape = exact_for(min(self.sample_rate, self.timeline.sample_rate))[0]
        for piece in self.pieces:
            theirs, ours = piece.seconds * self.sample_rate, piece.times * self.timeline.sample_rate
            edges = np.ceil(ours - _ROUNDING).astype(np.int64).clip(start, stop)
            for k in np.flatnonzero(np.diff(edges) > 0).tolist():
                step = (theirs[k + 1] - theirs[k]) / (ours[k + 1] - ours[k])
                first, count = theirs[k] + (edges[k] - ours[k]) * step, int(edges[k + 1] - edges[k])
                if abs(first - round(first)) + abs(step - 1) * (ours[k + 1] - ours[k]) < _ROUNDING:
                    first, step = round(first), 1.0
                block[edges[k] - start :][:count] = resampled(self.samples, first, step, count, shape)
        return block
