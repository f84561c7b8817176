"""Some channels of a recording, or the recording with stretches silenced, without a copy of it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats, Samples
from pnlcore.numerics.runs import merged
from pnlcore.params import MAX_TRACKS
from pnlcore.result import AudioInfo

Span = tuple[int, int]
Reader = Callable[[int, int], Floats]
"""Gives (channels, frames) from a start to a stop."""

_READ_SAMPLES = 1 << 21  # read at once, so that two channels of 64 take no more memory than two of two


class Picked:
    """These channels of `x`, in this order."""

    def __init__(self, x: Samples, channels: Sequence[int]) -> None:
        self._x, self._channels = x, list(channels)
        self.shape = (x.shape[0], len(channels))

    def __getitem__(self, frames: slice, /) -> Any:
        start, stop, _ = frames.indices(self.shape[0])
        step = _READ_SAMPLES // self._x.shape[1]
        parts = [
            np.asarray(self._x[first : min(first + step, stop)]).take(self._channels, axis=1)
            for first in range(start, max(stop, start + 1), step)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Silenced:
    """`x` with digital silence in these spans of frames."""

    def __init__(self, x: Samples, spans: Sequence[Span]) -> None:
        self._x, self._spans, self.shape = x, spans, x.shape

    def __getitem__(self, frames: slice, /) -> Any:
        start, stop, _ = frames.indices(self.shape[0])
        block = np.asarray(self._x[start:stop])
        for part in overlaps(self._spans, start, stop):
            block = block.copy()
            block[part] = 0
        return block


class Repaired:
    """Marks `x` as sound whose sensors are undone already, so that none are sought in it."""

    def __init__(self, x: Samples) -> None:
        self._x, self.shape = x, x.shape

    def __getitem__(self, frames: slice, /) -> Any:
        return self._x[frames]


def overlaps(spans: Sequence[Span], start: int, stop: int) -> list[slice]:
    """The parts of the block from `start` to `stop` that lie in these spans."""
    return [
        slice(max(first, start) - start, min(last, stop) - start)
        for first, last in spans
        if first < stop and start < last
    ]


def spans_in_frames(spans: Sequence[tuple[float, float]] | None, info: AudioInfo) -> list[Span] | None:
    """The param `spans`, in order of time and without overlaps."""
    if spans is None:
        return None
    return merged(
        (round(start * info.sample_rate), min(round(stop * info.sample_rate), info.frames)) for start, stop in spans
    )


def pick(x: Any, channels: Sequence[int] | None) -> Any:
    """Apply the param `channels`. What is no audio is left for `open_recording` to refuse."""
    if channels is None:
        return x
    try:
        x = x if hasattr(x, "shape") else np.asarray(x, dtype=float)
    except (TypeError, ValueError):
        return x
    if len(x.shape) not in (1, 2) or 0 in x.shape or (len(x.shape) == 2 and x.shape[1] > MAX_TRACKS):
        return x
    count = x.shape[1] if len(x.shape) == 2 else 1
    check_picks(channels, count)
    return x if list(channels) == list(range(count)) else Picked(x, channels)


def check_picks(channels: Sequence[int], count: int) -> None:
    if max(channels) >= count:
        raise InputError(
            "invalid_param",
            f"'channels' asks for channel {max(channels)}, but the recording has {count}, counted from 0.",
        )
