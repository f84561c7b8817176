"""32-bit float WAV, written in blocks. libsndfile is not used: it stamps the time into each float file."""

import struct
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.result import AudioInfo

_MAX_RIFF_BYTES = 0xFFFFFFFF
_IEEE_FLOAT = 3


def write_wav(file: BinaryIO, info: AudioInfo, blocks: Iterable[Floats]) -> None:
    """Write consecutive (frames, channels) blocks. The same samples give the same bytes; `file` need not seek."""
    file.write(wav_header(info))
    frames = 0
    for block in blocks:
        file.write(np.ascontiguousarray(block, "<f4").data)
        frames += len(block)
    if frames != info.frames:
        raise RuntimeError(f"{frames} frames were written where the header promises {info.frames}")


def wav_header(info: AudioInfo) -> bytes:
    """Everything before the samples: RIFF, or RF64 where the sizes do not fit in 32 bits."""
    frame_bytes = 4 * info.channels
    data = frame_bytes * info.frames
    layout = (_IEEE_FLOAT, info.channels, info.sample_rate, info.sample_rate * frame_bytes, frame_bytes, 32, 0)
    chunks = struct.pack("<4sIHHIIHHH", b"fmt ", 18, *layout)
    chunks += struct.pack("<4sII", b"fact", 4, min(info.frames, _MAX_RIFF_BYTES))
    total = 4 + len(chunks) + 8 + data
    if total < _MAX_RIFF_BYTES:
        return struct.pack("<4sI4s", b"RIFF", total, b"WAVE") + chunks + struct.pack("<4sI", b"data", data)
    sizes = struct.pack("<4sIQQQI", b"ds64", 28, total + 36, data, info.frames, 0)
    return b"RF64\xff\xff\xff\xffWAVE" + sizes + chunks + b"data\xff\xff\xff\xff"
