"""An encoded track that waits to take the place of one of the upload's."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pnlcore.hosting import Floats, Samples
from service.audio.source.encoder import Encoder
from service.audio.store import blocks_of, padded
from service.audio.track import Coded
from service.audio.window import Window


@dataclass(frozen=True)
class NewSound:
    file: Window
    encoder: Encoder
    coded: Coded
    """The stream that it replaces."""
    track_id: int
    edit_starts: Sequence[int] = ()
    """Where each of several edits starts in it, in frames."""

    def lags(self, frames: Any) -> Floats:
        """The seconds by which the upload's clock was ahead at these frames of the stream. The picture follows it."""
        starts, lags = np.array([(-np.inf, 0.0), *self.coded.lags]).T
        found: Floats = lags[np.searchsorted(starts, np.add(frames, self.coded.late), "right") - 1]
        return found


def between_edits(played: Samples, coded: Coded, encoder: Encoder) -> tuple[Iterator[Floats], list[int]]:
    """What to encode for a track with several edits, and where each then starts.

    Some players cut only between packets. Each edit starts as far into a packet as it did, so they cut where they did.
    """
    rate, size = encoder.sample_rate, coded.packet_frames
    position, spans, starts = encoder.delay if encoder.skip is None else encoder.skip, [], []
    for edit in coded.edits:
        first, before = (
            round((edit.time - coded.edits[0].time) * rate),
            (round(edit.start * rate) - position) % size + size,
        )
        spans.append((first - before, first + round((edit.stop - edit.start) * rate) + size))
        starts.append(position + before)
        position += spans[-1][1] - spans[-1][0]
    return (block for span in spans for block in blocks_of(padded(played, *span))), starts
