"""The one check of audio at the door, and the facts that one pass over it gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from pnlcore.arrays import Floats, Ints, Samples
from pnlcore.compiled import kernel
from pnlcore.errors import InputError
from pnlcore.rails import FEWEST, OCTAVES, WIDEST, count_near_extremes, rail_depth
from pnlcore.result import AudioInfo, Notice
from pnlcore.strays import usual_range

MAX_CHANNELS = 8
MIN_RATE, MAX_RATE = 1_000, 768_000
MIN_SECONDS = 0.1
BLOCK_SAMPLES = 1 << 20  # frames times channels in one block: 4 MiB, whatever the recording's length

_SLICE_SECONDS = 0.032  # long enough to average out a voice's pitch, short enough to fit in its pauses
_OFFSET_SHARE = 0.01  # a resting level under this share of the channel's deviation counts as zero
_RECTIFIED = 0.5  # of its deviation: the mean that an asymmetric sensor can give to sound that never pauses


@dataclass(frozen=True, eq=False)
class Recording:
    """Checked audio. Arrays have one entry for each channel."""

    samples: Samples
    info: AudioInfo
    low: Floats
    high: Floats
    usual: Floats
    """(channels, 2): the lowest and the highest sample, but for stray ones."""
    rest: Floats
    """The level when nothing sounds: exactly 0 unless there is a DC offset."""
    rails: Floats
    """(channels, 2): samples at or beyond these are clipped. Infinite where a side does not clip."""
    clipped_share: Floats
    slice_frames: int
    slice_power: Floats
    """(slices, channels): the variance of each run of `slice_frames` frames."""
    warnings: tuple[Notice, ...]

    @property
    def peak(self) -> Floats:
        """The largest distance from the resting level."""
        return np.maximum(self.high - self.rest, self.rest - self.low)

    @cached_property
    def loudness(self) -> Floats:
        """Each slice's power, with every channel at the same mean level."""
        return (self.slice_power / self.slice_power.mean(axis=0)).sum(axis=1)

    def read(self, start: int, stop: int) -> Floats:
        """Frames as a C-ordered float32 array of shape (frames, channels). Not to be written to."""
        return _read(self.samples, start, min(stop, self.info.frames))

    def spans(self, multiple: int = 1) -> Iterator[tuple[int, int]]:
        """Start and stop of blocks of bounded size that tile the recording; each start is a multiple of `multiple`."""
        return _spans(self.info, multiple)

    def read_padded(self, start: int, stop: int) -> Floats:
        """As `read`, with the resting level before the first frame and after the last."""
        if start >= 0 and stop <= self.info.frames:
            return self.read(start, stop)
        padded = np.tile(self.rest.astype(np.float32), (stop - start, 1))
        inside = self.read(max(start, 0), stop)
        padded[max(-start, 0) :][: len(inside)] = inside
        return padded

    def at_rail(self, x: Floats) -> Ints:
        """(channels, frames) of int8 for a block `x`: -1 at the lower rail, 1 at the upper, else 0."""
        side = np.zeros(x.shape[::-1], dtype=np.int8)
        for c in np.flatnonzero(np.isfinite(self.rails).any(axis=1)):
            side[c] = (x[:, c] >= self.rails[c, 1]).view(np.int8) - (x[:, c] <= self.rails[c, 0]).view(np.int8)
        return side

    def slices(self, size: int) -> tuple[Floats, ...]:
        """Mean, variance, minimum and maximum of each run of `size` frames, each of shape (slices, channels)."""
        return _slices(self.samples, self.info, size)


def open_recording(x: Samples, sample_rate: float, *, to_identify: bool = True) -> Recording:
    """Check and survey `x`. Audio that only has a calibration applied may be short, silent or have twin channels."""
    x = x if hasattr(x, "shape") else _as_array(x)
    info = _checked_info(x, sample_rate)
    if to_identify and info.frames < MIN_SECONDS * info.sample_rate:
        raise InputError(
            "too_short",
            f"The recording lasts {info.frames / info.sample_rate:.3g} s ({info.frames} frames). "
            f"At least {MIN_SECONDS} s is needed, and a few seconds give a far better result.",
        )
    if info.frames * info.channels <= BLOCK_SAMPLES:
        x = _read(x, 0, info.frames)  # converted once, not in each pass
    size = round(_SLICE_SECONDS * info.sample_rate)
    mean, power, lows, highs = _slices(x, info, size)
    if not np.isfinite(mean).all():
        _refuse_non_finite(x, int(np.argwhere(~np.isfinite(mean))[0, 0]) * size, size)
    low, high = lows.min(axis=0), highs.max(axis=0)
    if to_identify:
        _refuse_empty_channels(low, high, mean, power)
    rest = _resting_level(mean, power)
    usual = usual_range(lows, highs)
    rails, clipped = _find_rails(x, info, size, lows, highs, usual, rest)
    share = clipped / info.frames
    return Recording(x, info, low, high, usual, rest, rails, share, size, power, tuple(_notices(rest, share)))


def _as_array(x: Any) -> Floats:
    try:
        return np.asarray(x, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError("invalid_audio", "The audio must be an array of numbers, (frames, channels).") from error


def _checked_info(x: Samples, sample_rate: Any) -> AudioInfo:
    if not (isinstance(sample_rate, Real) and MIN_RATE <= float(sample_rate) <= MAX_RATE):
        raise InputError(
            "invalid_sample_rate", f"The sample rate must be from {MIN_RATE} to {MAX_RATE} Hz, not {sample_rate!r:.40}."
        )
    shape = tuple(x.shape)
    if len(shape) not in (1, 2):
        raise InputError("invalid_audio", f"The audio must have the shape (frames, channels), not {shape}.")
    if 0 in shape:
        raise InputError("empty_audio", "The recording holds no samples. Check that it was saved or sent whole.")
    if len(shape) == 1 or shape[1] == 1:
        raise InputError(
            "mono_audio",
            "The recording has one channel, and the method compares channels. "
            f"Send 2 to {MAX_CHANNELS} channels, in one file or in one file for each.",
        )
    frames, channels = shape
    if channels > MAX_CHANNELS and frames <= MAX_CHANNELS:
        raise InputError(
            "transposed_audio", f"An array of shape {shape} looks transposed. Pass (frames, channels), that is x.T."
        )
    if channels > MAX_CHANNELS:
        raise InputError(
            "too_many_channels", f"The recording has {channels} channels. Send at most {MAX_CHANNELS} of them."
        )
    if np.asarray(x[0:1]).dtype.kind not in "fiu":
        raise InputError("invalid_audio", "The audio must hold real numbers.")
    return AudioInfo(round(float(sample_rate)), int(channels), int(frames))


def _read(x: Samples, start: int, stop: int) -> Floats:
    """Always the same array type, so that no kernel is compiled twice."""
    block = np.asarray(x[start:stop])
    if block.dtype == np.float32 and block.flags.carray:
        return block
    with np.errstate(over="ignore"):  # what overflows is refused as not finite
        return block.astype(np.float32, order="C")


def _spans(info: AudioInfo, multiple: int) -> Iterator[tuple[int, int]]:
    size = max(1, BLOCK_SAMPLES // info.channels // multiple) * multiple
    return ((start, min(start + size, info.frames)) for start in range(0, info.frames, size))


def _slices(x: Samples, info: AudioInfo, size: int) -> tuple[Floats, ...]:
    parts = [_survey(_read(x, start, stop), size) for start, stop in _spans(info, size)]
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


@kernel
def _survey(x: Floats, size: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Mean, variance, minimum and maximum of each slice of each channel."""
    frames, channels = x.shape
    out = np.empty((4, (frames + size - 1) // size, channels))
    for s in range(out.shape[1]):
        start, stop = s * size, min((s + 1) * size, frames)
        for c in range(channels):
            low = high = x[start, c]
            first = np.float64(low)
            total = squares = 0.0
            for t in range(start, stop):
                value = x[t, c]
                low, high = min(low, value), max(high, value)
                total += value - first
                squares += (value - first) ** 2
            mean = total / (stop - start)
            out[0, s, c], out[1, s, c] = first + mean, max(squares / (stop - start) - mean * mean, 0.0)
            out[2, s, c], out[3, s, c] = low, high
    return out[0], out[1], out[2], out[3]


def _refuse_non_finite(x: Samples, start: int, size: int) -> None:
    frame, channel = np.argwhere(~np.isfinite(_read(x, start, min(start + size, x.shape[0]))))[0]
    raise InputError(
        "non_finite_samples",
        f"Frame {start + frame} of channel {channel} is NaN, infinite or beyond the range of 32-bit floats. "
        "Repair or cut out such samples.",
    )


def _refuse_empty_channels(low: Floats, high: Floats, mean: Floats, power: Floats) -> None:
    dead = np.flatnonzero(low == high)
    if len(dead) == len(low):
        raise InputError("silent_audio", "Every channel is silent. Check that the right inputs were recorded.")
    if len(dead):
        raise InputError(
            "dead_channel", f"Channel {dead[0]} is silent throughout. Leave it out, or check its cable and input."
        )
    for i in range(len(low)):
        for j in range(i):
            if np.array_equal(power[:, i], power[:, j]) and np.array_equal(np.abs(mean[:, i]), np.abs(mean[:, j])):
                raise InputError(
                    "twin_channels",
                    f"Channels {j} and {i} are copies of each other, as in a mono recording saved as stereo. "
                    "Send channels from different sensors.",
                )


def _resting_level(mean: Floats, power: Floats) -> Floats:
    """The median level of the quietest slices. The overall mean will not do: an asymmetric sensor shifts it."""
    recorded = (mean != 0).any(axis=1) | (power != 0).any(axis=1)  # digital silence is an editor's, not the sensor's
    if recorded.any() and not recorded.all():
        mean, power = mean[recorded], power[recorded]
    deviation = np.sqrt(power.mean(axis=0))
    loudness = (power / np.maximum(deviation**2, 1e-300)).sum(axis=1)
    quiet = np.argsort(loudness, kind="stable")[: max(4, len(mean) // 8)]
    levels = np.sort(mean[quiet], axis=0)
    level = (levels[len(levels) // 2] + levels[(len(levels) - 1) // 2]) / 2
    if (np.abs(level) <= _OFFSET_SHARE * deviation).all():
        return np.zeros(len(level))
    error = 3 * levels.std(axis=0) / np.sqrt(len(quiet)) + _RECTIFIED * np.sqrt(power[quiet].mean(axis=0))
    return np.where(np.abs(level) > _OFFSET_SHARE * deviation + error, level, 0.0)


def _find_rails(
    x: Samples, info: AudioInfo, size: int, lows: Floats, highs: Floats, usual: Floats, rest: Floats
) -> tuple[Floats, Ints]:
    """The rails, and each channel's count of samples at them."""
    low, high = usual.T.copy()
    reached = (np.minimum(lows - low, high - highs) < (high - low) * WIDEST).any(axis=1)
    tally = np.zeros((info.channels, 2, 3, OCTAVES + 1), dtype=np.int64)
    pairs = np.zeros((info.channels, 2), dtype=np.int64)
    for start, stop in _spans(info, size):
        slices = np.flatnonzero(reached[start // size : -(-stop // size)])
        if len(slices):
            count_near_extremes(_read(x, start, stop), slices, size, low, high, tally, pairs)
    rails, clipped = np.tile([-np.inf, np.inf], (info.channels, 1)), np.zeros(info.channels, dtype=np.int64)
    for c, side in np.argwhere(tally[:, :, 0].sum(axis=2) >= FEWEST):
        if found := rail_depth(tally[c, side], pairs[c, side], info.frames):
            extreme, other = (high[c], low[c]) if side else (low[c], high[c])
            rail = extreme + found[0] * (other - extreme)
            if (rail - rest[c]) * (extreme - other) > 0:  # silence is no rail
                rails[c, side] = rail
                clipped[c] += found[1]
    return rails, clipped


def _notices(rest: Floats, clipped_share: Floats) -> Iterator[Notice]:
    if rest.any():
        levels = ", ".join(f"{rest[c]:.3g} in channel {c}" for c in np.flatnonzero(rest))
        yield Notice("dc_offset", f"There is a DC offset ({levels}). It is taken as the sensor's resting level.")
    if clipped_share.any():
        shares = ", ".join(f"{100 * clipped_share[c]:.2g}% of channel {c}" for c in np.flatnonzero(clipped_share))
        yield Notice(
            "clipped_samples",
            f"Some samples sit at a rail ({shares}) and hold only a bound. Record at a lower gain if you can.",
        )
