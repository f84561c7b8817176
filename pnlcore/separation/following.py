"""Separate the sources of a room while they move: fit the filter again to each few seconds, and fade between those."""

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.stft import sine_window
from pnlcore.separation.convolutive import RoomFilter
from pnlcore.sources.room.finding import Room
from pnlcore.sources.room.sampling import Reader

_HOP_STEPS = 24  # of the filter, 1.5 s. Windows are twice as long: shorter ones hold too little to learn from


def follow(read: Reader, frames: int, room: Room, usual: RoomFilter, reference: int) -> Reader:
    """The windows lie on a fixed grid, so a stretch is the same wherever it is cut.

    Each starts from the room's clusters, which span all the places of a source. So that source keeps its output.
    """
    hop, margin = _HOP_STEPS * usual.grid.hop, usual.grid.length // 2
    fade = sine_window(2 * hop, 2)

    def sources(start: int, stop: int) -> Floats:
        windows = range((start // hop - 1) * hop, stop, hop)
        out = np.zeros((len(room.delays), (len(windows) + 1) * hop), dtype=np.float32)
        for at in windows:
            first = int(np.clip(at, 0, max(frames - 2 * hop, 0)))  # at the recording's ends it hears no less
            y = read(first - margin, first + 2 * hop + margin)
            made = np.pad(usual.adapted(y, room.masked(y, anew=True), reference), ((0, 0), (2 * hop, 2 * hop)))
            out[:, at - windows.start :][:, : 2 * hop] += fade * made[:, at - first + margin + 2 * hop :][:, : 2 * hop]
        return out[:, start - windows.start : stop - windows.start]

    return sources
