"""The parts of a repair. Each is worked out once, by whichever thread first needs it, and fades in and out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from threading import Lock

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.blas import one_thread

_KEPT_SAMPLES = 1 << 22  # for a reader that comes back


@dataclass(frozen=True, eq=False)
class Piece:
    start: int
    stop: int
    channels: list[int]
    changes: Callable[[int, int], Floats]
    """(channels, frames) to add, from a little before its start to a little after its stop."""
    lock: Lock = field(default_factory=Lock)


class Pieces:
    def __init__(self, pieces: Sequence[Piece], blend: int, frames: int) -> None:
        """Where one piece follows another, it takes over within `blend` frames on either side."""
        self._pieces, self._blend, self._frames = pieces, blend, frames
        ends = np.array([(piece.start - blend, piece.stop + blend) for piece in pieces], dtype=int).reshape(-1, 2)
        self._starts, self._stops = ends.clip(0, frames).T
        self._kept: dict[int, Floats] = {}
        self._keeping = Lock()

    def add_to(self, y: Floats, start: int) -> None:
        """`y` is (channels, frames), from the frame `start` on."""
        stop = start + y.shape[1]
        # From the last to the first: a thread that reads the block before this one is already at work on the first.
        needed = np.flatnonzero((self._starts < stop) & (start < self._stops)).tolist()
        made = {k: self._changes(k) for k in sorted(needed, key=lambda k: self._starts[k] < start)}
        for k in needed:
            first, last = max(self._starts[k], start), min(self._stops[k], stop)
            y[self._pieces[k].channels, first - start : last - start] += made[k][:, first - self._starts[k] :][
                :, : last - first
            ]

    def _changes(self, k: int) -> Floats:
        with self._pieces[k].lock:
            if (changes := self._kept.get(k)) is None:
                changes = self._faded(self._pieces[k], int(self._starts[k]), int(self._stops[k]))
            with self._keeping:
                self._kept.pop(k, None)
                while self._kept and sum(each.size for each in self._kept.values()) > _KEPT_SAMPLES:
                    del self._kept[next(iter(self._kept))]
                self._kept[k] = changes
        return changes

    def _faded(self, piece: Piece, start: int, stop: int) -> Floats:
        with one_thread():
            changes = piece.changes(start, stop).astype(np.float32)
        size = min(2 * self._blend, stop - start)
        if piece.start > 0:
            changes[:, :size] *= self._rise(np.arange(start, start + size) - piece.start)
        if piece.stop < self._frames:
            changes[:, -size:] *= 1 - self._rise(np.arange(stop - size, stop) - piece.stop)
        return changes

    def _rise(self, offsets: np.ndarray) -> Floats:
        return np.clip(0.5 + (offsets + 0.5) / (2 * self._blend), 0, 1).astype(np.float32)
