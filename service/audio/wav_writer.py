"""WAV, written in blocks. libsndfile is not used: it stamps the time into each float file, and knows no iXML."""

import struct
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from pnlcore.result import AudioInfo
from service.audio.labels import INFO_NAMES, Labels

_MAX_RIFF_BYTES = 0xFFFFFFFF
_MAX_HEADER_BYTES = 1 << 14  # libsndfile gives up on a file with much more before its samples
_PCM, _IEEE_FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_SUBFORMAT_END = bytes.fromhex("000000001000800000aa00389b71")
_IMPLIED_MASKS = (0, 0x4, 0x3)  # none, mono and stereo need no extensible header
_NO_LABELS = Labels()


def write_wav(
    file: BinaryIO, info: AudioInfo, blocks: Iterable[NDArray[Any]], bits: int = 32, labels: Labels = _NO_LABELS
) -> None:
    """Write consecutive (frames, channels) blocks: floats at 32 bits, else whole numbers of that many bits.

    The same samples give the same bytes, and `file` need not seek.
    """
    file.write(wav_header(info, bits, labels))
    frames = 0
    for block in blocks:
        samples = np.ascontiguousarray(block, {16: "<i2", 24: "<i4", 32: "<f4"}[bits])
        file.write(_three_bytes(samples).data if bits == 24 else samples.data)
        frames += len(block)
    if frames != info.frames:
        raise RuntimeError(f"{frames} frames were written where the header promises {info.frames}")
    file.write(bytes(frames * info.channels * bits // 8 % 2))
    file.write(_label_chunks(labels, bits)[1])


def wav_header(info: AudioInfo, bits: int = 32, labels: Labels = _NO_LABELS) -> bytes:
    """Everything before the samples: RIFF, or RF64 where the sizes do not fit in 32 bits."""
    data = bits // 8 * info.channels * info.frames
    chunks = _chunk(b"fmt ", _format(info, bits, labels.mask))
    if bits == 32:
        chunks += _chunk(b"fact", struct.pack("<I", min(info.frames, _MAX_RIFF_BYTES)))
    before, after = _label_chunks(labels, bits)
    chunks += before
    total = 4 + len(chunks) + 8 + data + data % 2 + len(after)
    if total < _MAX_RIFF_BYTES:
        return struct.pack("<4sI4s", b"RIFF", total, b"WAVE") + chunks + struct.pack("<4sI", b"data", data)
    sizes = struct.pack("<4sIQQQI", b"ds64", 28, total + 36, data, info.frames, 0)
    return b"RF64\xff\xff\xff\xffWAVE" + sizes + chunks + b"data\xff\xff\xff\xff"


def _format(info: AudioInfo, bits: int, mask: int) -> bytes:
    frame_bytes, tag = bits // 8 * info.channels, _IEEE_FLOAT if bits == 32 else _PCM
    shape = struct.pack("<HIIHH", info.channels, info.sample_rate, info.sample_rate * frame_bytes, frame_bytes, bits)
    if mask in _IMPLIED_MASKS:
        return struct.pack("<H", tag) + shape + (b"\0\0" if tag == _IEEE_FLOAT else b"")
    return struct.pack("<H", _EXTENSIBLE) + shape + struct.pack("<HHIH", 22, bits, mask, tag) + _SUBFORMAT_END


def _label_chunks(labels: Labels, bits: int) -> tuple[bytes, bytes]:
    """Those that go before the samples, and those that go after them."""
    before = after = b""
    for chunk in (_chunk(name, body) for name, body in _labelled(labels, bits) if body):
        if len(before) + len(chunk) <= _MAX_HEADER_BYTES:
            before += chunk
        else:
            after += chunk
    return before, after


def _labelled(labels: Labels, bits: int) -> Iterator[tuple[bytes, bytes]]:
    yield from ((b"bext", labels.bext), (b"iXML", labels.ixml_at(bits)), *labels.markers)
    if labels.tags:
        tags = (_chunk(code, labels.tags[name] + b"\0") for name, code in INFO_NAMES.items() if name in labels.tags)
        yield b"LIST", b"INFO" + b"".join(tags)


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack("<4sI", name, len(body)) + body + bytes(len(body) % 2)


def _three_bytes(samples: NDArray[Any]) -> NDArray[np.uint8]:
    wide, packed = samples.reshape(-1, 1).view(np.uint8), np.empty((samples.size, 3), np.uint8)
    for byte in range(3):  # far faster than one copy with rows of three
        packed[:, byte] = wide[:, byte]
    return packed
