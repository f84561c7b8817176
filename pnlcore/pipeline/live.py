"""Repair sound as it arrives."""

import numpy as np

from pnlcore.calibration import SavedResult, read_calibration
from pnlcore.damage.damage_map import DamageMap, Stretch
from pnlcore.damage.window import GAP_SECONDS
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats
from pnlcore.params import MAX_CHANNELS
from pnlcore.recording.checks import checked_block, checked_rate
from pnlcore.repair.live_channel import LiveChannel, Timing
from pnlcore.result import AudioInfo, Region

_MOST_REGIONS = 10_000  # that wait for a caller who never takes them


class Live:
    """Together, `process` and `flush` give as many frames as went in, aligned with them.

    The work is done in hops of a fixed length, so the output does not depend on how the input is cut into blocks.
    """

    def __init__(self, sample_rate: float, channels: int, calibration: SavedResult | None = None) -> None:
        if not (isinstance(channels, int | np.integer) and 1 <= channels <= MAX_CHANNELS):
            raise InputError("invalid_audio", f"A stream has 1 to {MAX_CHANNELS} channels, not {channels!r:.40}.")
        rig = None if calibration is None else read_calibration(calibration)
        if rig:
            rig.check_channels(channels)
        self._timing = Timing.at(checked_rate(sample_rate))
        self.delay = self._timing.hop + self._timing.ahead
        """The most frames that are ever held back."""
        self._channels = [LiveChannel(c, self._timing, rig.sensors[c] if rig else None) for c in range(channels)]
        self._held: Floats = np.empty((0, channels), np.float32)
        self._given, self._ended = 0, False
        self._open: dict[tuple[int, str], Stretch] = {}
        self._regions: list[Region] = []

    def process(self, block: Floats) -> Floats:
        """Take (frames, channels) of any length, and return the repaired frames that are ready, as float32."""
        if self._ended:
            raise InputError("stream_ended", "This stream was flushed. Make a new Live for more sound.")
        self._held = np.concatenate([self._held, checked_block(block, len(self._channels))])
        return self._hops(self.delay)

    def flush(self) -> Floats:
        """The rest. The stream has then ended."""
        rest, self._ended = self._hops(1), True
        self._close(np.inf)
        return rest

    def take_regions(self) -> list[Region]:
        """The overloaded regions that have ended since the last call, in frames from the stream's start."""
        taken, self._regions = self._regions, []
        return taken

    def _hops(self, least: int) -> Floats:
        made = [self._held[:0]]
        while len(self._held) >= least:
            coming, self._held = self._held[: self.delay], self._held[self._timing.hop :]
            repairs = [channel.repair(coming[:, c], self._given) for c, channel in enumerate(self._channels)]
            made.append(np.stack([samples for samples, _ in repairs], axis=1))
            self._given += len(made[-1])
            for stretch in (stretch for _, stretch in repairs if stretch):
                earlier = self._open.get(key := (stretch.channel, stretch.kind))
                self._open[key] = earlier.joined(stretch) if earlier else stretch
            self._close(self._given - GAP_SECONDS * self._timing.rate)
        return np.concatenate(made)

    def _close(self, before: float) -> None:
        if ended := [self._open.pop(key) for key, stretch in list(self._open.items()) if stretch.stop < before]:
            info = AudioInfo(self._timing.rate, len(self._channels), self._given)
            self._regions = [*self._regions, *DamageMap(info, tuple(ended)).regions][-_MOST_REGIONS:]
