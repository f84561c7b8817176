"""Audio that is too long for memory, readable at any position. Nothing is mapped: mapped pages count as memory."""

import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from pnlcore.hosting import Floats, Samples

MEMORY_SAMPLES = 1 << 23  # 32 MiB, or 87 s of 48 kHz stereo; longer audio is read from disk as it is needed

_BLOCK_FRAMES = 1 << 17


class Lazy:
    """Samples that `read(start, stop)` fetches each time they are sliced, for one thread at a time."""

    def __init__(self, frames: int, channels: int, read: Callable[[int, int], Floats]) -> None:
        self.shape = (frames, channels)
        self._read, self._lock = read, threading.Lock()

    def __getitem__(self, frames: slice, /) -> Floats:
        start, stop, step = frames.indices(self.shape[0])
        if step != 1:
            raise ValueError("only consecutive frames can be read")
        with self._lock:
            return self._read(start, stop) if start < stop else np.empty((0, self.shape[1]), np.float32)


def blocks_of(samples: Samples) -> Iterator[Floats]:
    for start in range(0, samples.shape[0], _BLOCK_FRAMES):
        yield samples[start : start + _BLOCK_FRAMES]


def padded(samples: Samples, first: int, last: int) -> Samples:
    """These frames, with silence where there are none."""

    def read(start: int, stop: int) -> Floats:
        block = np.zeros((stop - start, samples.shape[1]), np.float32)
        inside = samples[max(first + start, 0) : max(first + stop, 0)]
        block[max(-first - start, 0) :][: len(inside)] = inside
        return block

    return Lazy(last - first, samples.shape[1], read)


def side_by_side(parts: Sequence[Samples], frames: int) -> Samples:
    """The first `frames` frames of each part, as the channels of one recording. A shorter part ends in silence."""

    def read(start: int, stop: int) -> Floats:
        block = np.zeros((stop - start, len(parts)), np.float32)
        for c, part in enumerate(parts):
            samples = part[start:stop]
            block[: len(samples), c] = samples[:, 0]
        return block

    return parts[0] if len(parts) == 1 else Lazy(frames, len(parts), read)


def keep(
    blocks: Iterable[Floats], channels: int, memory_samples: int, scratch: Path | None, stack: ExitStack
) -> Samples:
    """Store float32 blocks: in memory up to `memory_samples`, else in a nameless file that `stack` closes."""
    folder = None if scratch is None else str(scratch)
    # With no name the file is gone even after kill -9.
    file = stack.enter_context(tempfile.SpooledTemporaryFile(4 * memory_samples, dir=folder))  # noqa: SIM115
    for block in blocks:
        file.write(np.ascontiguousarray(block, np.float32).data)

    def read(start: int, stop: int) -> Floats:
        block = np.empty((stop - start, channels), np.float32)
        file.seek(4 * channels * start)
        if file.readinto(block.data) != block.nbytes:
            raise OSError("the decoded audio could not be read back")
        return block

    return Lazy(file.tell() // (4 * channels), channels, read)
