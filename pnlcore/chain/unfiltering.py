"""A recording as its sensors put it out, before the recorder's filters. The later stages see only this."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy.fft import next_fast_len

from pnlcore.chain.anti_alias import REACH, with_overtones
from pnlcore.chain.chain import Chain
from pnlcore.chain.curve import Linearizer
from pnlcore.chain.high_pass import HEAD_SECONDS, Head, weights_of
from pnlcore.chain.high_pass_inverse import Uncoupled
from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.numerics.tables import Table
from pnlcore.recording.checks import open_recording, with_rails, with_rest
from pnlcore.recording.recording import Recording
from pnlcore.recording.resting_level import is_false_offset

_TABLE_POINTS = 4096
_SETTLING_STEPS = 8
_WIDE = 0.005  # of the range
_INSIDE, _BENT = 0.7, 1.35  # at this share of a rail, a clipper's inverse is not yet so steep
_PIECE = 1 << 15  # frames that get their overtones at once, so that they stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Sensed(Recording):
    """Marks a recording whose filters are undone, so that they are not undone twice."""

    heads: tuple[Head, ...] = ()


def sense(recording: Recording, sensors: Sequence[Chain]) -> Sensed:
    """Undo the filters that follow these sensors. It depends on nothing else, so a calibration gives the same."""
    if isinstance(recording, Sensed):
        return recording
    inner = recording
    if any(sensor.filtered for sensor in sensors):
        inner = open_recording(_Unfiltered(recording, sensors), recording.info.sample_rate, to_identify=False)
    coupled = np.array([sensor.high_pass is not None for sensor in sensors])
    inner = with_rest(inner, np.where(coupled | is_false_offset(inner, Linearizer(sensors)), 0.0, inner.rest))
    inner = with_rails(inner, np.where(_soft_crests(inner, sensors, recording.rails), [-np.inf, np.inf], inner.rails))
    heads = _heads(inner, recording, sensors) if coupled.any() else ()
    return Sensed(**{each.name: getattr(inner, each.name) for each in fields(Recording)}, heads=heads)


def _heads(inner: Recording, recording: Recording, sensors: Sequence[Chain]) -> tuple[Head, ...]:
    frames = min(round(HEAD_SECONDS * recording.info.sample_rate), recording.info.frames)
    before, after = inner.read(0, frames).T, recording.read(0, frames).T
    return tuple(Head(each.high_pass, before[c], after[c]) for c, each in enumerate(sensors) if each.high_pass)


def _soft_crests(recording: Recording, sensors: Sequence[Chain], recorded_rails: Floats) -> Bools:
    """(channels, 2): the bands that are no rail. A steady note has such flat crests under a curve that inverts.

    A band is in doubt if it is wide, or if it came with the overtones that were made again, which flatten a crest too.
    """
    rails = np.where(np.isfinite(recording.rails), recording.rails, recording.usual)
    soft = np.abs(recording.usual - rails) > _WIDE * np.diff(recording.usual)
    soft |= np.isinf(recorded_rails) & [[sensor.low_pass_hz is not None] for sensor in sensors]
    for c in np.flatnonzero(soft.any(axis=1)).tolist():
        sensor, inside = sensors[c], recording.rest[c] + _INSIDE * (rails[c] - recording.rest[c])
        soft[c] &= np.isinf(sensor.rails) & (sensor.spline.to_scipy()(inside.clip(*sensor.domain), 1) > _BENT)
    return soft


class _Unfiltered:
    def __init__(self, recording: Recording, sensors: Sequence[Chain]) -> None:
        self.shape = recording.info.frames, recording.info.channels
        self._channels = [_Channel(recording, c, sensor) for c, sensor in enumerate(sensors)]

    def __getitem__(self, frames: slice) -> Floats:
        start, stop, _ = frames.indices(self.shape[0])
        return np.stack([channel.read(start, stop) for channel in self._channels], axis=1)


class _Channel:
    def __init__(self, recording: Recording, channel: int, sensor: Chain) -> None:
        self._recording, self._channel, self._uncoupled = recording, channel, None
        self._cutoff = 2 * (sensor.low_pass_hz or 0) / recording.info.sample_rate
        x = np.linspace(*sensor.domain, _TABLE_POINTS)
        g = np.maximum.accumulate(sensor.spline.to_scipy()(x)) + 1e-9 * x
        self._rest = float(np.interp(0.0, g, x))
        self._curve = Table(x[0] - self._rest, x[-1] - self._rest, g)
        if sensor.high_pass:
            self._uncoupled = Uncoupled(recording.samples, channel, recording.info.sample_rate)
            self._uncoupled.settle(
                weights_of(sensor.high_pass), self._curve, sensor.high_pass.floor_hz, _SETTLING_STEPS
            )

    def read(self, start: int, stop: int) -> Floats:
        if not 0 < self._cutoff <= 1 or start >= stop:  # at a lower sample rate than the sensor's, no cutoff is known
            return self._plain(start, stop)
        return np.concatenate([self._whole(at, min(at + _PIECE, stop)) for at in range(start, stop, _PIECE)])

    def _plain(self, start: int, stop: int) -> Floats:
        if self._uncoupled is None:
            return self._recording.read(start, stop)[:, self._channel]
        return self._uncoupled.read(start, stop) + np.float32(self._rest)

    def _whole(self, start: int, stop: int) -> Floats:
        reach, rest = round(REACH / self._cutoff), np.float32(self._rest)
        first = start - reach
        last = first + 2 * next_fast_len((stop + reach - first + 1) // 2, real=True)
        inside = max(first, 0), min(last, self._recording.info.frames)
        u = np.pad(self._plain(*inside) - rest, (inside[0] - first, last - inside[1]), mode="reflect")
        return with_overtones(u, self._curve, self._cutoff)[1][reach : reach + stop - start] + rest
