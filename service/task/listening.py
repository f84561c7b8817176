"""What the page needs to draw and play any part of a recording, however long it is and whatever its format.

It fetches ranges of interleaved little-endian float32 samples: from `samples` for the upload, and from the result
itself where that is a float WAV. The `overview` describes them. It starts with six float64: the sample rate, the
channels, the frames, the frames in a bucket, the value of one step, and the byte at which the samples start. Then come
three int16 in steps for each bucket and channel: the lowest sample, the highest, and the K-weighted root mean square.
"""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import soundfile
from scipy.signal import bilinear, sosfilt

from pnlcore.hosting import Floats, Progress
from pnlcore.params import INPUT_PARAMS, MAX_TRACKS
from service.audio import Audio, open_input
from service.audio.headers import find_data
from service.audio.window import Window
from service.task import Limits
from service.task.workspace import OVERVIEW, RESULT, SAMPLES, Order, kept_name, link_or_copy

_BUCKET_FRAMES = 256
_BLOCK_FRAMES = 1024 * _BUCKET_FRAMES
_STEPS = 32767


def prepare(order: Order, folder: Path, limits: Limits, progress: Progress) -> None:
    """After an inspection, for the upload; after linearize or separate, for a result in the default format."""
    if order.task == "inspect":
        paths = [folder / name for name in order.audio]
        chosen: dict[str, Any] = {name: order.params.get(name) for name in INPUT_PARAMS} | {"most_channels": MAX_TRACKS}
        with open_input(paths, limits.max_samples, folder, **chosen) as sound, (folder / SAMPLES).open("wb") as copy:
            blocks = _copied(_blocks(sound, progress), copy)
            (folder / OVERVIEW).write_bytes(overview(blocks, sound.sample_rate, 0))
        for index, path in enumerate(paths):
            link_or_copy(path, folder / kept_name(index))
    elif order.task != "identify" and not order.params.keys() & {"output_format", "output_bits"}:
        with soundfile.SoundFile(folder / RESULT) as result, (folder / RESULT).open("rb", buffering=0) as raw:
            data = find_data(Window(raw, 0, os.fstat(raw.fileno()).st_size))
            assert data is not None
            progress("waveform", 0.0)
            blocks = result.blocks(_BLOCK_FRAMES, dtype="float32", always_2d=True)
            (folder / OVERVIEW).write_bytes(overview(blocks, result.samplerate, data.start))


def overview(blocks: Iterable[Floats], sample_rate: int, first_byte: int) -> bytes:
    """Each of the blocks but the last is a whole number of buckets."""
    weighting, state, rows, frames = _k_weighting(sample_rate), None, [], 0
    for block in blocks:
        frames += len(block)
        x = np.pad(block.T, ((0, 0), (0, -len(block) % _BUCKET_FRAMES)), "edge")
        weighted, state = sosfilt(weighting, x, zi=np.zeros((2, len(x), 2)) if state is None else state)
        x, weighted = (np.ascontiguousarray(each).reshape(len(x), -1, _BUCKET_FRAMES) for each in (x, weighted))
        level = np.sqrt(np.einsum("cbt,cbt->cb", weighted, weighted) / _BUCKET_FRAMES)
        rows.append(np.stack([x.min(axis=2).T, x.max(axis=2).T, level.T], axis=2))
    table = np.concatenate(rows)
    step = (np.abs(table).max() or 1) / _STEPS
    head = np.array([sample_rate, table.shape[1], frames, _BUCKET_FRAMES, step, first_byte], "<f8")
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


def _k_weighting(sample_rate: int) -> Floats:
    """The shelf and the high-pass of ITU-R BS.1770, from their analogue forms, as second-order sections."""
    shelf, gain, corner = 2 * np.pi * 1682, 10 ** (4 / 20), 2 * np.pi * 38.1
    stages = (
        ([gain, np.sqrt(2 * gain) * shelf, shelf**2], [1, np.sqrt(2) * shelf, shelf**2]),
        ([1, 0, 0], [1, 2 * corner, corner**2]),
    )
    return np.array([np.concatenate(bilinear(*stage, sample_rate)) for stage in stages])
