"""Any stretch of a recording with its curves undone and its lost samples restored."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from threading import get_ident

import numpy as np

from pnlcore.chain.curve import Linearizer
from pnlcore.damage.damage_map import Stretch
from pnlcore.damage.diagnosis import Diagnosis
from pnlcore.damage.overload import Undoing
from pnlcore.damage.wording import restoration_warnings
from pnlcore.declipping.restoring import restore, restored
from pnlcore.declipping.unknowns import Unknowns
from pnlcore.numerics.arrays import Floats, Progress, no_progress
from pnlcore.recording.rails import count_at_rails
from pnlcore.recording.recording import Recording
from pnlcore.recording.views import Span, overlaps
from pnlcore.repair.channel_groups import related_channels
from pnlcore.repair.pieces import Piece, Pieces
from pnlcore.repair.safety_track import rebuilt_from_copies
from pnlcore.result import Notice

_LOUDEST = 1e6  # times the channel's level: keeps float32 spectra finite under any calibration
_TILE_SAMPLES = 1 << 19  # the most that is restored at once
_TILE_SECONDS = 8.0
_MARGIN_SECONDS = 0.3  # what a piece sees of its neighbours
_WIDEST_MARGIN = 1 << 14  # frames


class LinearChannels:
    """A stretch is the same wherever it is cut, as the repair works on fixed pieces.

    What the channels' own overloads explain is restored in tiles, related channels together. Each other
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
        self.recording, self._damage = diagnosis.sensor_output, diagnosis.damage
        self.linearize, self._restore_clipping = Linearizer(diagnosis.chains), restore_clipping
        self.levels, info = _levels(self.recording, self.linearize), self.recording.info
        self._untouched = [c for c, chain in enumerate(diagnosis.chains) if not (centred or chain.bent)]
        self._margin = min(round(_MARGIN_SECONDS * info.sample_rate), _WIDEST_MARGIN)
        self._progress, self._thread = progress, get_ident()
        self.restored_share = 0.0
        self.warnings: tuple[Notice, ...] = ()
        pieces = [
            Piece(s.start, s.stop, [s.channel], partial(self._mended, s))
            for s in self._damage.repairable
            if s.overload and (restore_clipping or s.kind != "clipping")
        ]
        if restore_clipping:
            lost = self._lost_shares()
            deep = lost - self.recording.clipped_share
            self.warnings = tuple(restoration_warnings(diagnosis.clipped_shares + deep, deep))
            self.restored_share = float((diagnosis.clipped_shares + deep).mean()) * self._damage.repaired_share(spans)
            if lost.any():
                self._groups = related_channels(self.recording)
                pieces += self._tiles(np.flatnonzero(lost).tolist())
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

    def _lost_shares(self) -> Floats:
        """Of each channel's samples, those at its rails or deep in its curve."""
        recording, limits = self.recording, self.recording.rails.copy()
        for c, overload in enumerate(self._damage.overloads):
            if deep := overload.deep:
                limits[c] = max(limits[c, 0], deep.limits[0]), min(limits[c, 1], deep.limits[1])
        if np.array_equal(limits, recording.rails):
            return recording.clipped_share
        return count_at_rails(recording.samples, recording.info, limits) / recording.info.frames

    def _tiles(self, lossy: list[int]) -> Iterator[Piece]:
        info, margin = self.recording.info, self._margin
        count = math.ceil(info.frames / min(_TILE_SAMPLES / min(info.channels, 4), _TILE_SECONDS * info.sample_rate))
        size = -(-info.frames // count)
        for start in range(0, info.frames, size):
            stop = min(start + size, info.frames)
            if channels := [c for c in lossy if overlaps(self._damage.by_channel[c], start - margin, stop + margin)]:
                yield Piece(start, stop, channels, partial(self._restored_tile, channels))

    def _restored_tile(self, channels: list[int], start: int, stop: int) -> Floats:
        first, rate = max(start - self._margin, 0), self.recording.info.sample_rate
        x = self.recording.read(first, stop + self._margin)
        linear, lost = zip(*(self._linear(c, u, first) for c, u in enumerate(x.T)), strict=True)
        y = self.scaled(np.array(linear))
        left = rebuilt_from_copies(
            y, [each.scaled(1 / float(level)) for each, level in zip(lost, self.levels[:, 0], strict=True)]
        )
        for group in self._groups:
            if own := Unknowns.side_by_side([left[c] for c in group]):
                y[np.take(group, own.channels), own.times] = restore(y[group], own, rate, self._reporter(start, stop))
        return ((y - self.scaled(self.linearize(x))) * self.levels)[channels, start - first : stop - first]

    def _linear(self, channel: int, u: Floats, start: int) -> tuple[Floats, Unknowns]:
        """A sample at a rail is lost only where the map says so. Elsewhere it may be the top of a beep."""
        y, unknowns = self._damage.overloads[channel].linear(u, start)
        damaged = np.zeros(len(u), dtype=bool)
        for part in overlaps(self._damage.by_channel[channel], start, start + len(u)):
            damaged[part] = True
        return y, unknowns.where(damaged[unknowns.times])

    def _mended(self, stretch: Stretch, start: int, stop: int) -> Floats:
        assert stretch.overload
        first, rate, c = max(start - self._margin, 0), self.recording.info.sample_rate, stretch.channel
        x = self.recording.read(first, stop + self._margin)[:, c] - np.float32(self.recording.rest[c])
        undoing = Undoing(stretch.overload, x, first, rate)
        linear = undoing.linear
        if self._restore_clipping:
            linear = restored(linear, undoing.unknowns, rate, self._reporter(start, stop))
        return undoing.change(linear)[None, start - first : stop - first]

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
