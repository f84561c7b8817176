"""Any stretch of a recording with its sensors' curves undone and its clipped samples restored."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.blas import one_thread
from pnlcore.recording.facts import Recording
from pnlcore.result import Notice
from pnlcore.sensors import declipping
from pnlcore.sensors.linearization import Linearizer
from pnlcore.sensors.sensor import Sensor

_LOUDEST = 1e6  # times the channel's level: keeps float32 spectra finite under any calibration


class Undone:
    """The linear channels. A stretch is the same, wherever it is cut."""

    def __init__(self, recording: Recording, sensors: Sequence[Sensor], restore_clipping: bool) -> None:
        self.recording = _with_known_rails(recording, sensors)
        self._linearize = Linearizer(sensors)
        self.levels = _levels(self.recording, self._linearize)
        self.restored_share = float(self.recording.clipped_share.mean()) if restore_clipping else 0.0
        self.warnings: tuple[Notice, ...] = ()

    def read(self, start: int, stop: int) -> Floats:
        """(channels, frames) of float32, with silence before the first frame and after the last."""
        if not self.restored_share:
            return self._linearize(self.recording.read_padded(start, stop))
        rate = self.recording.info.sample_rate
        hop, reach = declipping.hop_and_reach(rate)
        first = (start - reach) // hop * hop
        x = self.recording.read_padded(first, -(-(stop + reach) // hop) * hop)
        y = self.scaled(self._linearize(x))
        with one_thread():
            declipping.restore(y, self.recording.at_rail(x), rate)
        return y[:, start - first : stop - first] * self.levels

    def scaled(self, y: Floats) -> Floats:
        """Linear channels at about unit power."""
        return np.clip(y, -_LOUDEST * self.levels, _LOUDEST * self.levels) / self.levels


def _with_known_rails(recording: Recording, sensors: Sequence[Sensor]) -> Recording:
    """A rail that is touched too rarely to show in this recording is still known from the calibration."""
    extremes = np.stack([recording.low, recording.high], axis=1)
    rails = np.where(extremes == [sensor.rails for sensor in sensors], extremes, recording.rails)
    if np.array_equal(rails, recording.rails):
        return recording
    recording = replace(recording, rails=rails)
    counts = [np.count_nonzero(recording.at_rail(recording.read(*span)), axis=1) for span in recording.spans()]
    return replace(recording, clipped_share=np.sum(counts, axis=0) / recording.info.frames)


def _levels(recording: Recording, linearize: Linearizer) -> Floats:
    """(channels, 1): about each linearised channel's deviation. A power of two, so that scaling by it is exact."""
    deviation = np.sqrt(recording.slice_power.mean(axis=0))
    below, above = linearize(np.array([recording.rest - deviation, recording.rest + deviation], dtype=np.float32)).T
    level = np.where(above > below, above.astype(float) - below, 1.0) / 2
    return np.exp2(np.round(np.log2(level)).clip(-100, 100)).astype(np.float32)[:, None]
