"""What the page needs to draw and play any part of a recording, however long it is and whatever its format.

It fetches ranges of interleaved little-endian float32 from `samples`, which the `overview` describes. That starts with
six float64: the sample rate, the channels, the frames, the frames in a bucket, the value of one step, and a bit for
each audio stream that was read. Then come three int16 in steps for each bucket and channel: the lowest sample,
the highest, and the K-weighted root mean square.
"""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pnlcore.hosting import Floats, Progress
from pnlcore.params import MAX_TRACKS
from service.audio import Audio, open_input
from service.audio.loudness import KWeighting

_BUCKET_FRAMES = 256
_BLOCK_FRAMES = 1024 * _BUCKET_FRAMES
_STEPS = 32767


def prepare(paths: Sequence[Path], how: Mapping[str, Any], samples: Path, described: Path, progress: Progress) -> None:
    """Decode the files, with these params for reading, into `samples` and their overview."""
    with (
        open_input(paths, sys.maxsize, samples.parent, most_channels=MAX_TRACKS, **how) as sound,
        samples.open("wb") as copy,
    ):
        described.write_bytes(overview(_copied(_blocks(sound, progress), copy), sound.sample_rate, sound.streams))


def overview(blocks: Iterable[Floats], sample_rate: int, streams: Sequence[int] = (0,)) -> bytes:
    """Each of the blocks but the last is a whole number of buckets."""
    weighting, rows, frames = KWeighting(sample_rate), [], 0
    for block in blocks:
        frames += len(block)
        x = np.pad(block.T, ((0, 0), (0, -len(block) % _BUCKET_FRAMES)), "edge")
        weighted = weighting(x.T)
        x, weighted = (np.ascontiguousarray(each).reshape(len(x), -1, _BUCKET_FRAMES) for each in (x, weighted))
        level = np.sqrt(np.einsum("cbt,cbt->cb", weighted, weighted) / _BUCKET_FRAMES)
        rows.append(np.stack([x.min(axis=2).T, x.max(axis=2).T, level.T], axis=2))
    table = np.concatenate(rows)
    step = (np.abs(table).max() or 1) / _STEPS
    head = np.array(
        [sample_rate, table.shape[1], frames, _BUCKET_FRAMES, step, sum(1 << each for each in streams)], "<f8"
    )
    return head.tobytes() + np.rint(table / step).astype("<i2").tobytes()


def _blocks(sound: Audio, progress: Progress) -> Iterator[Floats]:
    frames = sound.samples.shape[0]
    for start in range(0, frames, _BLOCK_FRAMES):
        progress("waveform", start / frames)
        yield sound.samples[start : start + _BLOCK_FRAMES]


def _copied(blocks: Iterable[Floats], file: BinaryIO) -> Iterator[Floats]:
    for block in blocks:
        file.write(np.ascontiguousarray(block, "<f4").data)
        yield block
