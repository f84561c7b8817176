"""One of the recordings in an upload, and how its repaired channels go back into the tracks that they came from."""

from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from pnlcore.hosting import Floats, Samples
from service.audio.decoding import Audio
from service.audio.levels import Held
from service.audio.store import Lazy, blocks_of


class Recording:
    """It is one audio stream, or several mono ones."""

    def __init__(self, audio: Audio) -> None:
        assert audio.upload is not None
        self.audio, self.upload, self.tracks = audio, audio.upload, audio.upload.tracks
        starts = accumulate((track.channels for track in self.tracks), initial=0)
        self._columns = [range(at, at + track.channels) for at, track in zip(starts, self.tracks, strict=False)]

    def changed(self, held: Held, gain: float) -> list[int]:
        """The tracks to write."""
        changed = {c for c, differs in zip(self.upload.picks, held.meter.changed, strict=True) if differs}
        return [t for t, columns in enumerate(self._columns) if gain != 1 or changed.intersection(columns)]

    def picked(self, t: int) -> list[int]:
        """Those of a track's channels that were read."""
        return [c - self._columns[t].start for c in self.upload.picks if c in self._columns[t]]

    def merged(self, samples: Samples, gain: float) -> Samples:
        """All of the channels, with these in the places that they were picked from."""
        others, picks = self.upload.samples, list(self.upload.picks)

        def read(start: int, stop: int) -> Floats:
            block = np.multiply(others[start:stop], gain, dtype=float)
            block[:, picks] = samples[start:stop]
            return block

        return samples if picks == list(range(others.shape[1])) else Lazy(others.shape[0], others.shape[1], read)

    def of_track(self, t: int, merged: Samples) -> Samples:
        columns = self._columns[t]

        def read(start: int, stop: int) -> Floats:
            block: Floats = merged[start:stop][:, columns.start : columns.stop]
            return block

        return Lazy(merged.shape[0], len(columns), read)

    def played(self, t: int, merged: Samples, gain: float) -> Iterator[Floats]:
        """All that a track's stream plays: with what came before the picture, and without the silence put before it."""
        track, length = self.tracks[t], self.upload.lengths[t]
        late = track.coded.late if track.coded else 0
        for block in track.lead:
            yield block[late:] * gain
            late = max(late - len(block), 0)
        done = 0
        for block in blocks_of(self.of_track(t, merged)):
            yield block[max(late - done, 0) : max(length - done, 0)]
            done += len(block)
