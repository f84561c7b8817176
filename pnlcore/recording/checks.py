"""The one check of audio on its way in, and the pass that gathers its facts."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats, Samples
from pnlcore.params import MAX_CHANNELS, MAX_TRACKS
from pnlcore.recording.clicks import usual_range
from pnlcore.recording.rails import count_at_rails, find_rails
from pnlcore.recording.recording import BLOCK_SAMPLES, SLICE_SECONDS, Recording, read_frames, slice_facts
from pnlcore.recording.resting_level import resting_level
from pnlcore.recording.views import Picked
from pnlcore.result import AudioInfo

MIN_RATE, MAX_RATE = 1_000, 768_000
MIN_SECONDS = 0.1


def open_recording(x: Samples, sample_rate: float, *, to_identify: bool = True) -> Recording:
    """Check and survey `x`. Audio that only has a calibration applied may be short or silent."""
    x, info = checked_samples(x, sample_rate, MAX_CHANNELS)
    if to_identify and info.frames < MIN_SECONDS * info.sample_rate:
        raise InputError(
            "too_short",
            f"The recording lasts {info.frames / info.sample_rate:.3g} s ({info.frames} frames). "
            f"At least {MIN_SECONDS} s is needed, and a few seconds give a far better result.",
        )
    if info.frames * info.channels <= BLOCK_SAMPLES:
        x = read_frames(x, 0, info.frames)  # converted once, not in each pass
    size = round(SLICE_SECONDS * info.sample_rate)
    mean, power, lows, highs = slice_facts(x, info, size)
    if not np.isfinite(mean).all():
        _refuse_non_finite(x, int(np.argwhere(~np.isfinite(mean))[0, 0]) * size, size)
    low, high = lows.min(axis=0), highs.max(axis=0)
    if to_identify and (low == high).all():
        raise InputError("silent_audio", "Every channel is silent. Check that the right inputs were recorded.")
    rest = resting_level(mean, power)
    usual = usual_range(x, info, size, lows, highs)
    rails, clipped = find_rails(x, info, size, lows, highs, usual, rest)
    ends = np.stack([lows, highs], axis=2, dtype=np.float32)
    return Recording(x, info, low, high, usual, rest, rails, clipped / info.frames, size, power, ends)


def checked_samples(x: Any, sample_rate: Any, most_channels: int = MAX_TRACKS) -> tuple[Samples, AudioInfo]:
    """`x` as (frames, channels). None of it is read but its first frame."""
    x = x if hasattr(x, "shape") else _as_array(x)
    info = _checked_info(x, sample_rate, most_channels)
    return _OneChannel(x) if len(x.shape) == 1 else x, info


def channel_groups(x: Any) -> list[Any]:
    """`x` in parts that have no more channels than are analysed together."""
    x = x if hasattr(x, "shape") else _as_array(x)
    if len(x.shape) != 2 or not MAX_CHANNELS < x.shape[1] <= MAX_TRACKS or x.shape[0] <= MAX_CHANNELS:
        return [x]
    return [Picked(x, range(c, min(c + MAX_CHANNELS, x.shape[1]))) for c in range(0, x.shape[1], MAX_CHANNELS)]


def with_rails(recording: Recording, rails: Floats) -> Recording:
    """The same recording with other rails."""
    if np.array_equal(rails, recording.rails):
        return recording
    share = count_at_rails(recording.samples, recording.info, rails) / recording.info.frames
    return replace(recording, rails=rails, clipped_share=share)


class _OneChannel:
    """Mono as soundfile returns it, with the channel axis put back."""

    def __init__(self, x: Samples) -> None:
        self._x, self.shape = x, (x.shape[0], 1)

    def __getitem__(self, frames: slice) -> Any:
        return np.asarray(self._x[frames])[:, None]


def _as_array(x: Any) -> Floats:
    try:
        return np.asarray(x, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError("invalid_audio", "The audio must be an array of numbers, (frames, channels).") from error


def checked_block(block: Any, channels: int) -> Floats:
    """A piece of a stream, as float32."""
    x = np.asarray(block) if hasattr(block, "shape") else _as_array(block)
    x = x.reshape(-1, channels) if x.ndim == 1 and (channels == 1 or not len(x)) else x
    if x.ndim != 2 or x.shape[1] != channels or x.dtype.kind not in "fiu":
        raise InputError(
            "invalid_audio", f"A block must hold numbers in the shape (frames, {channels}), not {x.shape}."
        )
    if not np.isfinite(x := read_frames(x, 0, len(x))).all():
        _refuse_non_finite(x, 0, len(x))
    return x


def checked_rate(sample_rate: Any) -> int:
    if not (isinstance(sample_rate, Real) and MIN_RATE <= float(sample_rate) <= MAX_RATE):
        raise InputError(
            "invalid_sample_rate", f"The sample rate must be from {MIN_RATE} to {MAX_RATE} Hz, not {sample_rate!r:.40}."
        )
    return round(float(sample_rate))


def _checked_info(x: Samples, sample_rate: Any, most_channels: int) -> AudioInfo:
    rate, shape = checked_rate(sample_rate), tuple(x.shape)
    if len(shape) not in (1, 2):
        raise InputError("invalid_audio", f"The audio must have the shape (frames, channels), not {shape}.")
    if 0 in shape:
        raise InputError("empty_audio", "The recording holds no samples. Check that it was saved or sent whole.")
    frames, channels = shape if len(shape) == 2 else (shape[0], 1)
    if channels > MAX_CHANNELS and frames <= MAX_CHANNELS:
        raise InputError(
            "transposed_audio", f"An array of shape {shape} looks transposed. Pass (frames, channels), that is x.T."
        )
    if channels > most_channels:
        raise InputError(
            "too_many_channels", f"The recording has {channels} channels. Send at most {most_channels} of them."
        )
    if np.asarray(x[0:1]).dtype.kind not in "fiu":
        raise InputError("invalid_audio", "The audio must hold real numbers.")
    return AudioInfo(rate, int(channels), int(frames))


def _refuse_non_finite(x: Samples, start: int, size: int) -> None:
    frame, channel = np.argwhere(~np.isfinite(read_frames(x, start, min(start + size, x.shape[0]))))[0]
    raise InputError(
        "non_finite_samples",
        f"Frame {start + frame} of channel {channel} is NaN, infinite or beyond the range of 32-bit floats. "
        "Repair or cut out such samples.",
    )
