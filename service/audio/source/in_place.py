"""Write uncompressed samples over those of a copy. Every other byte of the file stays as it is."""

import io
import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import soundfile

from pnlcore.hosting import Floats, Samples
from service.audio import mp4
from service.audio.headers import chunks, find_data
from service.audio.labels import renewed_bext, renewed_ixml
from service.audio.levels import Rounder
from service.audio.source.measured_tags import in_boxes, in_id3
from service.audio.track import Plain, Track
from service.audio.window import Window

_BYTES = {
    "PCM_S8": 1,
    "PCM_U8": 1,
    "ULAW": 1,
    "ALAW": 1,
    "PCM_16": 2,
    "PCM_24": 3,
    "PCM_32": 4,
    "FLOAT": 4,
    "DOUBLE": 8,
}
_BITS = {"PCM_S8": 8, "PCM_U8": 8, "ULAW": 16, "ALAW": 16, "PCM_16": 16, "PCM_24": 24, "PCM_32": 24}
_DESCRIBES_SAMPLES = (b"PEAK", b"levl", b"MD5 ")  # chunks that would no longer be true
_SIZES = {b"RIFF": "<I", b"RF64": "<I", b"BW64": "<I", b"RIFX": ">I", b"FORM": ">I", b"riff": "<Q"}
_BLOCK_FRAMES = 1 << 16


def holds_floats(plain: Plain) -> bool:
    return plain.subtype not in _BITS


def is_coarse(plain: Plain) -> bool:
    return _BYTES[plain.subtype] == 1


def is_as_stated(file: Window, track: Track, samples: Samples) -> bool:
    """Whether the bytes in the middle of the track are the samples that were read. Some headers mislead."""
    assert track.plain is not None
    stretches = list(_stretches(track, samples.shape[0]))
    for byte, start, stop in stretches[len(stretches) // 2 :][:1]:
        raw = io.BytesIO(file.at(byte, (stop - start) * track.channels * _BYTES[track.plain.subtype]))
        with soundfile.SoundFile(
            raw, "r", 8000, track.channels, track.plain.subtype, track.plain.endian, "RAW"
        ) as sound:
            return np.allclose(sound.read(dtype="float32", always_2d=True), samples[start:stop], 0, 1e-6, True)
    return False


def overwrite(copy: BinaryIO, file: Window, track: Track, before: Samples, after: Samples) -> Iterator[float]:
    """Write the samples that differ. `file` is the part of the original that the track's places count in.

    Yields the share that is done.
    """
    plain = track.plain
    assert plain is not None
    rounder, width = Rounder(_BITS.get(plain.subtype, 24), range(track.channels)), _BYTES[plain.subtype]
    first, old, new = 0, before[0:0], after[0:0]
    for byte, start, stop in _stretches(track, before.shape[0]):
        if not first <= start <= stop <= first + len(old):  # a container's packets are too short to read one by one
            first, old, new = start, before[start : start + _BLOCK_FRAMES], after[start : start + _BLOCK_FRAMES]
            yield start / before.shape[0]
        part = new[start - first : stop - first]
        changed = (part != old[start - first : stop - first]).ravel()
        if changed.any():
            raw = np.frombuffer(file.at(byte, changed.size * width), np.uint8).reshape(-1, width).copy()
            raw[changed] = np.frombuffer(_as_bytes(part, plain, rounder), np.uint8).reshape(-1, width)[changed]
            copy.seek(file.start + byte)
            copy.write(raw.data)


def renew_chunks(copy: BinaryIO, file: Window) -> None:
    """Clear what the file says of samples that are no longer there. No chunk changes its size."""
    is_riff = file.at(0, 4) in (b"RIFF", b"RIFX", b"RF64", b"BW64")
    for name, start, size in chunks(file):
        if name in (b"bext", b"iXML") and start + size <= file.size:
            body = file.at(start, size)
            renewed = renewed_bext(body) if name == b"bext" else renewed_ixml(body).rstrip(b"\0").ljust(size)
            copy.seek(file.start + start)
            copy.write(renewed[:size])
        elif name in _DESCRIBES_SAMPLES and is_riff:
            copy.seek(file.start + start - 8)
            copy.write(b"JUNK")
        elif name.lower() == b"id3 ":
            copy.seek(file.start + start)
            copy.write(in_id3(file.at(start, size)))
    for _, _, start, stop in (box for box in mp4.boxes(file) if box[0] == b"moov"):
        copy.seek(file.start + start)
        copy.write(in_boxes(file.at(start, stop - start)))
    copy.seek(0)
    before = copy.read(file.start)
    copy.seek(0)
    copy.write(in_id3(before))


def mend_sizes(copy: BinaryIO, file: Window, track: Track) -> bool:
    """Write the sizes that a recorder left out as it crashed, or that no longer hold. False if there were none."""
    data, magic = find_data(file), file.at(0, 4)
    if not (data and track.plain and data.state in ("open", "cut") and magic in _SIZES):
        return False
    form, size = _SIZES[magic], track.frames * track.channels * _BYTES[track.plain.subtype]
    places = {name: start for name, start, _ in chunks(file)}
    if magic == b"riff":
        sizes = {16: file.size, data.start - 8: size + 24}
    elif magic == b"FORM":
        sizes = {4: file.size - 8, places[b"SSND"] - 4: size + 8, places.get(b"COMM", 2) + 2: track.frames}
    elif b"ds64" in places:
        form, sizes = (
            "<Q",
            {places[b"ds64"] + 8 * k: each for k, each in enumerate((file.size - 8, size, track.frames))},
        )
    else:
        sizes = {4: file.size - 8, data.start - 4: size} | (
            {places[b"fact"]: track.frames} if b"fact" in places else {}
        )
    if max(sizes.values()) >> 8 * struct.calcsize(form):
        return False
    for place, value in sizes.items():
        copy.seek(file.start + place)
        copy.write(struct.pack(form, value))
    return True


def _stretches(track: Track, frames: int) -> Iterator[tuple[int, int, int]]:
    """The first byte of each, and its frames in the recording."""
    assert track.plain is not None
    lead, frame_bytes = sum(map(len, track.lead)), track.channels * _BYTES[track.plain.subtype]
    for byte, start, count in zip(*[iter(track.plain.extents)] * 3, strict=True):
        start, stop = start - lead, min(start - lead + count, frames)
        for first in range(max(start, 0), stop, _BLOCK_FRAMES):
            yield byte + (first - start) * frame_bytes, first, min(first + _BLOCK_FRAMES, stop)


def _as_bytes(block: Floats, plain: Plain, rounder: Rounder) -> bytes:
    raw = io.BytesIO()
    if holds_floats(plain):
        soundfile.write(raw, block, 8000, plain.subtype, plain.endian, "RAW")
    else:
        steps = rounder(block)
        if plain.subtype in ("ULAW", "ALAW"):
            steps = np.maximum(steps, -32767)  # libsndfile gives the lowest 16-bit number the wrong sign
        soundfile.write(raw, steps << 32 - _BITS[plain.subtype], 8000, plain.subtype, plain.endian, "RAW")
    return raw.getvalue()
