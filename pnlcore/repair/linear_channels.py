"""Any stretch of a recording with its curves undone and its lost samples restored."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from threading import get_ident

import numpy as np

from pnlcore.chain.curve import Linearizer
from pnlcore.damage.diagnosis import Diagnosis
from pnlcore.damage.lost_samples import LostSamples
from pnlcore.damage.stretch import Stretch
from pnlcore.damage.wording import restoration_warnings
from pnlcore.numerics.arrays import Floats, Progress, no_progress
from pnlcore.recording.recording import Recording
from pnlcore.recording.views import Span, overlaps
from pnlcore.repair.channel_groups import related_channels
from pnlcore.repair.declipping.restoring import restore, restored
from pnlcore.repair.pieces import Piece, Pieces
from pnlcore.result import Notice

_LOUDEST = 1e6  # times the channel's level: keeps float32 spectra finite under any calibration
_TILE_SAMPLES, _TILE_SECONDS = 1 << 19, 8.0  # the most that is restored at once
_MARGIN_SECONDS, _WIDEST_MARGIN = 0.3, 1 << 14  # what a piece sees of its neighbours, and that in frames at most


class LinearChannels:
    """A stretch is the same wherever it is cut, as the repair works on fixed pieces.

    What the channels' own chains and rails explain is restored in tiles, related channels together. Each other
    stretch of the damage map is a piece of its own.
    """

    def __init__(
        self,
        diagnosis: Diagnosis,
        restore_clipping: bool,
        progress: Progress = no_progress,
        *,
        centred: bool = True,
        spans: list[Span] | None = None,
    ) -> None:
        """`progress` is told of the stage "audio" while `read` restores, and may raise to stop it.

        Unless it is `centred`, a straight channel keeps its offset. Outside the `spans` nothing need be restored.
        """
        self.recording, self.linearize, self._damage = diagnosis.sensed, Linearizer(diagnosis.chains), diagnosis.damage
        self.levels, info = _levels(self.recording, self.linearize), self.recording.info
        self._untouched = [c for c, chain in enumerate(diagnosis.chains) if not (centred or chain.bent)]
        self._margin = min(round(_MARGIN_SECONDS * info.sample_rate), _WIDEST_MARGIN)
        self._progress, self._thread = progress, get_ident()
        self.restored_share = 0.0
        self.warnings: tuple[Notice, ...] = ()
        pieces = [
            Piece(s.start, s.stop, [s.channel], partial(self._mended, s))
            for s in self._damage.sure
            if s.losses and (restore_clipping or s.kind != "clipping")
        ]
        if restore_clipping:
            self._lost = LostSamples(self.recording, diagnosis.chains, self.levels[:, 0], self._undone)
            deep = self._lost.shares - self.recording.clipped_share
            self.warnings = tuple(restoration_warnings(diagnosis.clipped_shares + deep, deep))
            self.restored_share = float((diagnosis.clipped_shares + deep).mean()) * self._damage.share_within(spans)
            if self._lost.shares.any():
                self._groups = related_channels(self.recording)
                pieces += self._tiles()
        wanted = [piece for piece in pieces if spans is None or overlaps(spans, *self._damage.reach(piece))]
        self._pieces = Pieces(wanted, self._damage.blend, info.frames)

    def read(self, start: int, stop: int) -> Floats:
        """(channels, frames) of float32, with silence before the first frame and after the last."""
        x = self.recording.read_padded(start, stop)
        y = self.linearize(x) if len(self._untouched) < x.shape[1] else np.empty(x.shape[::-1], dtype=np.float32)
        for c in self._untouched:
            y[c] = x[:, c]
        self._pieces.add_to(y, start)
        return y

    def scaled(self, y: Floats) -> Floats:
        """Linear channels at about unit power."""
        return np.clip(y, -_LOUDEST * self.levels, _LOUDEST * self.levels) / self.levels

    def _undone(self, x: Floats) -> Floats:
        return self.scaled(self.linearize(x))

    def _tiles(self) -> Iterator[Piece]:
        info = self.recording.info
        count = math.ceil(info.frames / min(_TILE_SAMPLES / min(info.channels, 4), _TILE_SECONDS * info.sample_rate))
        size, lossy = -(-info.frames // count), np.flatnonzero(self._lost.shares).tolist()
        for start in range(0, info.frames, size):
            stop = min(start + size, info.frames)
            if channels := [
                c for c in lossy if overlaps(self._damage.by_chain[c], start - self._margin, stop + self._margin)
            ]:
                yield Piece(start, stop, channels, partial(self._restored_tile, channels))

    def _restored_tile(self, channels: list[int], start: int, stop: int) -> Floats:
        first, rate = max(start - self._margin, 0), self.recording.info.sample_rate
        x = self.recording.read(first, stop + self._margin)
        damaged = np.zeros(x.shape[::-1], dtype=bool)
        for c in channels:
            for part in overlaps(self._damage.by_chain[c], first, first + len(x)):
                damaged[c, part] = True
        y, unknowns = self._lost.find(x, damaged)
        for group in self._groups:
            if len(own := unknowns.of_channels(group)):
                y[np.take(group, own.channels), own.times] = restore(y[group], own, rate, self._reporter(start, stop))
        return ((y - self._undone(x)) * self.levels)[channels, start - first : stop - first]

    def _mended(self, stretch: Stretch, start: int, stop: int) -> Floats:
        assert stretch.losses
        first, rate, c = max(start - self._margin, 0), self.recording.info.sample_rate, stretch.channel
        x = self.recording.read(first, stop + self._margin)[:, c] - np.float32(self.recording.rest[c])
        losses = stretch.losses(x, first, rate)
        linear = restored(losses.linear, losses.unknowns, rate, self._reporter(start, stop))
        return losses.chain.applied(linear - losses.sensed, rate)[None, start - first : stop - first]

    def _reporter(self, start: int, stop: int) -> Callable[[float], None]:
        def report(done: float) -> None:
            if get_ident() == self._thread:
                self._progress("audio", (start + done * (stop - start)) / self.recording.info.frames)

        return report


def _levels(recording: Recording, linearize: Linearizer) -> Floats:
    """(channels, 1): about each linearised channel's deviation. A power of two, so that scaling by it is exact."""
    deviation = np.sqrt(recording.slice_power.mean(axis=0))
    below, above = linearize(np.array([recording.rest - deviation, recording.rest + deviation], dtype=np.float32)).T
    level = np.where(above > below, above.astype(float) - below, 1.0) / 2
    return np.exp2(np.round(np.log2(level)).clip(-100, 100)).astype(np.float32)[:, None]
