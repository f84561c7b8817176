"""Any stretch of a recording with its sensors' curves undone and its clipped samples restored."""

import math
from collections.abc import Iterator, Sequence
from threading import Lock, get_ident

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.chain.curve import Linearizer
from pnlcore.numerics.arrays import Floats, Ints, Progress, no_progress
from pnlcore.numerics.blas import one_thread
from pnlcore.recording.checks import with_rails
from pnlcore.recording.recording import Recording
from pnlcore.repair.declipping.losses import Losses
from pnlcore.repair.declipping.restoring import restore
from pnlcore.result import Notice

_LOUDEST = 1e6  # times the channel's level: keeps float32 spectra finite under any calibration
_TILE_SAMPLES, _TILE_SECONDS = 1 << 19, 8.0  # the most that is restored at once
_MARGIN_SECONDS, _WIDEST_MARGIN = 0.3, 1 << 14  # what a tile sees of its neighbours, and that in frames at most
_BLEND = 64  # frames on either side of the border of two tiles, over which one gives way to the other
_HEAVY = 0.3  # share of a channel beyond which restoration leaves errors that are easy to hear
_KEPT_SAMPLES = 1 << 21  # restored ones, for a reader that comes back


class Undone:
    """The linear channels. A stretch is the same, wherever it is cut, as restoration works on fixed tiles."""

    def __init__(
        self, recording: Recording, sensors: Sequence[Chain], restore_clipping: bool, progress: Progress = no_progress
    ) -> None:
        """`progress` is told of the stage "audio" while `read` restores, and may raise to stop it."""
        self.recording = _with_known_rails(recording, sensors)
        self.linearize, self._progress = Linearizer(sensors), progress
        self.levels = _levels(self.recording, self.linearize)
        self.restored_share, self._thread, self._done = 0.0, get_ident(), 0
        self.warnings: tuple[Notice, ...] = ()
        if restore_clipping:
            self._losses = Losses(self.recording, sensors, self.levels[:, 0], lambda x: self.scaled(self.linearize(x)))
            self.restored_share = float(self._losses.shares.mean())
            self.warnings = tuple(_notices(self._losses.shares, self.recording.clipped_share))
        info = recording.info
        self._tiles = math.ceil(info.frames / min(_TILE_SAMPLES / info.channels, _TILE_SECONDS * info.sample_rate))
        self._tile = -(-info.frames // self._tiles)
        self._kept: dict[int, tuple[Ints, Ints, Floats]] = {}
        self._keeping, self._locks = Lock(), [Lock() for _ in range(self._tiles)]

    def read(self, start: int, stop: int) -> Floats:
        """(channels, frames) of float32, with silence before the first frame and after the last."""
        y = self.linearize(self.recording.read_padded(start, stop))
        if self.restored_share:
            first, last = (start - _BLEND) // self._tile, (stop + _BLEND) // self._tile
            for tile in range(max(first, 0), min(last + 1, self._tiles)):
                channels, times, changes = self._changes(tile)
                inside = (times >= start) & (times < stop)
                y[channels[inside], times[inside] - start] += changes[inside]
        return y

    def _changes(self, tile: int) -> tuple[Ints, Ints, Floats]:
        """The channels and frames that a tile restores, and what it adds to each. Threads share the work."""
        with self._locks[tile]:
            changes = self._kept.get(tile) or self._restore(tile)
            with self._keeping:
                self._kept[tile] = changes
                while sum(len(times) + _BLEND for _, times, _ in self._kept.values()) > _KEPT_SAMPLES:
                    del self._kept[next(iter(self._kept))]
        return changes

    def _restore(self, tile: int) -> tuple[Ints, Ints, Floats]:
        info = self.recording.info
        start, stop = tile * self._tile, (tile + 1) * self._tile
        margin = min(round(_MARGIN_SECONDS * info.sample_rate), _WIDEST_MARGIN)
        first = max(start - margin, 0)
        x = self.recording.read(first, stop + margin)
        with one_thread():
            y, unknowns = self._losses.find(x)
            if len(unknowns):
                y[unknowns.channels, unknowns.times] = restore(y, unknowns, info.sample_rate, self._report)
        self._done += 1
        changes = y - self.scaled(self.linearize(x))
        channels, places = np.nonzero(changes)
        times = places + first
        edges = np.array([start if tile else -np.inf, stop if stop < info.frames else np.inf])
        shares = np.clip(0.5 + np.minimum(times - edges[0], edges[1] - times) / (2 * _BLEND), 0, 1).astype(np.float32)
        own = shares > 0
        return channels[own], times[own], (changes[channels, places] * shares * self.levels[channels, 0])[own]

    def _report(self, done: float) -> None:
        if get_ident() == self._thread:
            self._progress("audio", min((self._done + done) / self._tiles, 1.0))

    def scaled(self, y: Floats) -> Floats:
        """Linear channels at about unit power."""
        return np.clip(y, -_LOUDEST * self.levels, _LOUDEST * self.levels) / self.levels


def _notices(lost: Floats, clipped: Floats) -> Iterator[Notice]:
    def named(shares: Floats, least: float) -> str:
        return ", ".join(f"{100 * shares[c]:.2g}% of channel {c}" for c in np.flatnonzero(shares > least))

    if deep := named(lost - clipped, 0):
        yield Notice(
            "deep_saturation",
            f"Some samples ({deep}) are so deep in saturation that noise hides their value. "
            "They are estimated from the sound around them. Record at a lower gain if you can.",
        )
    if heavy := named(lost, _HEAVY):
        yield Notice(
            "heavy_clipping",
            f"So much is lost ({heavy}) that the restored peaks are rough, unless another channel holds them. "
            "Send the recorder's safety track with it, if there is one.",
        )


def _with_known_rails(recording: Recording, sensors: Sequence[Chain]) -> Recording:
    """A rail that is touched too rarely to show in this recording is still known from the calibration.

    It holds if the recording ends within it: on a level, or in a band, which may be twice as wide as it was seen.
    """
    extremes, known = np.stack([recording.low, recording.high], axis=1), np.array([each.rails for each in sensors])
    beyond, width = (extremes - known) * [-1, 1], ([each.domain for each in sensors] - known) * [-1, 1]
    holds = np.isfinite(known) & np.isinf(recording.rails) & (beyond >= 0) & (beyond <= 2 * np.maximum(width, 0))
    return with_rails(recording, np.where(holds, known, recording.rails))


def _levels(recording: Recording, linearize: Linearizer) -> Floats:
    """(channels, 1): about each linearised channel's deviation. A power of two, so that scaling by it is exact."""
    deviation = np.sqrt(recording.slice_power.mean(axis=0))
    below, above = linearize(np.array([recording.rest - deviation, recording.rest + deviation], dtype=np.float32)).T
    level = np.where(above > below, above.astype(float) - below, 1.0) / 2
    return np.exp2(np.round(np.log2(level)).clip(-100, 100)).astype(np.float32)[:, None]
