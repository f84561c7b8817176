"""What a file's header promises, set beside what the file holds. The decoders pass over the difference in silence."""

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from service.audio.window import Window

_MAX_CHUNKS = 4096
_TAIL_BYTES = 1 << 20  # searched for tags where no size says where the samples end
_PADDING_BYTES = 4096  # fewer unexplained bytes than this after the samples are not worth a warning
_SPHERE_BYTES = 1024

# What recorders write while they do not know the length. Some round it down to whole frames.
_OPEN_SIZES = (0x7F00_0008, 0x7FFF_F000, 0x7FFF_FFFF, 0x8000_0000, 0xFFFF_FFFF)
_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LYRICSBEGIN")
_TRAILERS = re.compile(rb"LIST|id3 |cue |bext|iXML|_PMX|smpl|JUNK|ID3|APETAGEX|TAG")


@dataclass(frozen=True)
class _Chunks:
    """How a family of formats lays out its chunks."""

    first: int
    header: struct.Struct
    align: int
    data: bytes
    preamble: int = 0
    """Bytes of the data chunk before the first sample."""
    counts_header: bool = False


_RIFF = _Chunks(12, struct.Struct("<4sI"), 2, b"data")
_FAMILIES = {
    b"RIFF": _RIFF,
    b"RF64": _RIFF,
    b"BW64": _RIFF,
    b"RIFX": _Chunks(12, struct.Struct(">4sI"), 2, b"data"),
    b"riff": _Chunks(40, struct.Struct("<4s12xQ"), 8, b"data", counts_header=True),
    b"FORM": _Chunks(12, struct.Struct(">4sI"), 2, b"SSND", preamble=8),
    b"caff": _Chunks(8, struct.Struct(">4sQ"), 1, b"data", preamble=4),
}


@dataclass(frozen=True)
class DataChunk:
    """Where the samples of a WAV, W64, AIFF, CAF, AU or SPHERE file lie."""

    start: int
    stop: int
    state: Literal["whole", "open", "cut", "followed"]
    """Open: the header's size is not the real one. Followed: by bytes that are neither a chunk nor a tag."""
    big_endian: bool


def skip_id3(file: Window) -> Window:
    """The file after any ID3v2 tags, which taggers put in front of every format."""
    for _ in range(_MAX_CHUNKS):
        size = _id3_size(file.at(0, 10))
        if not 0 < size < file.size:
            break
        file = file.part(size)
    return file


def find_data(file: Window) -> DataChunk | None:
    """None for a format without chunks, and for a file that ends before its samples begin."""
    magic = file.at(0, 4)
    if magic == b".snd" and file.size >= 24:
        start, size = struct.unpack(">II", file.at(4, 8))
        return DataChunk(start, file.size, "cut" if file.size - start < size < 0xFFFF_FFFF else "whole", True)
    if magic == b"NIST":
        counts = re.findall(rb"(?:channel_count|sample_count|sample_n_bytes) -i (\d{1,18})", file.at(0, _SPHERE_BYTES))
        is_cut = _SPHERE_BYTES + math.prod(map(int, counts)) > file.size
        return DataChunk(_SPHERE_BYTES, file.size, "cut" if is_cut else "whole", False)
    family = _FAMILIES.get(magic)
    if family is None:
        return None
    for name, start, size in chunks(file):
        if name == family.data:
            return _measure(file, family, start, size)
    return None


def chunks(file: Window) -> Iterator[tuple[bytes, int, int]]:
    """The name of each chunk, and the start and the stated size of its body."""
    family = _FAMILIES.get(file.at(0, 4))
    if family is None:
        return
    position, long_size = family.first, None
    for _ in range(_MAX_CHUNKS):
        chunk = _chunk_at(file, position, family)
        if chunk is None:
            return
        name, start, size = chunk
        if name == b"ds64":
            long_size = int.from_bytes(file.at(start + 8, 8), "little")
        if name == family.data and long_size is not None and size == 0xFFFF_FFFF:
            size = long_size
        yield name, start, size
        if name == family.data and size <= family.preamble:  # samples follow, and where they end is not told
            return
        position = start + size + -size % family.align


def end_of_tags(file: Window, position: int) -> int:
    """Past the ID3 and APE tags that start here."""
    for _ in range(_MAX_CHUNKS):
        if not (size := _tag_size(file.at(position, 32))):
            break
        position += size
    return position


def start_of_end_tags(file: Window) -> int:
    """Where the ID3v1 and APE tags at the end of a file start."""
    end = file.size - 128 * (file.at(file.size - 128, 3) == b"TAG")
    footer = file.at(end - 32, 32)
    if footer.startswith(b"APETAGEX"):
        end -= int.from_bytes(footer[12:16], "little") + 32 * (footer[23] >> 7)  # the bit says that it has a header
    return max(end, 0)


def _chunk_at(file: Window, position: int, family: _Chunks) -> tuple[bytes, int, int] | None:
    """The name of a chunk, and the start and size of its body."""
    header = file.at(position, family.header.size)
    if len(header) < family.header.size:
        return None
    name, size = family.header.unpack(header)
    return name, position + len(header), max(size - len(header) * family.counts_header, 0)


def _measure(file: Window, family: _Chunks, body: int, size: int) -> DataChunk:
    start, room, big_endian = body + family.preamble, file.size - body, family.header.format[0] == ">"
    marks_open = size >= 1 << 62 or any(0 <= mark - size < 128 for mark in _OPEN_SIZES)
    if size <= family.preamble or (marks_open and not (size <= room and _is_explained(file, family, body + size))):
        return DataChunk(start, _start_of_tags(file, family, start), "open", big_endian)
    if size > room:
        return DataChunk(start, file.size, "cut", big_endian)
    if _is_explained(file, family, body + size):
        return DataChunk(start, body + size, "whole", big_endian)
    wrapped = (room - size) >> 32 << 32  # past 4 GiB a 32-bit size starts again from zero
    return DataChunk(start, body + size + wrapped, "open" if wrapped else "followed", big_endian)


def _is_explained(file: Window, family: _Chunks, end: int) -> bool:
    """Whether what follows the samples is nothing, padding, a chunk or a tag."""
    if file.size - end < _PADDING_BYTES or not any(file.at(end, _TAIL_BYTES)):
        return True
    for position in (end, end + -end % family.align):
        chunk = _chunk_at(file, position, family)
        if chunk and chunk[0].upper() in (b"RIFF", b"RIFX", b"RF64", b"FORM"):  # another file, joined on
            return False
        if chunk and re.fullmatch(rb"[\w .-]{4}", chunk[0]) and chunk[1] + chunk[2] <= file.size:
            return True
        if file.at(position, 16).startswith(_TAGS):
            return True
    return False


def _start_of_tags(file: Window, family: _Chunks, start: int) -> int:
    """The first place from which chunks and tags run exactly to the end of the file."""
    offset = max(start, file.size - _TAIL_BYTES)
    for found, _ in zip(_TRAILERS.finditer(file.at(offset, _TAIL_BYTES)), range(64), strict=False):
        position = offset + found.start()
        for _ in range(64):
            size = _trailer_size(file, family, position)
            position += size
            if size and 0 <= position - file.size < family.align:
                return offset + found.start()
            if not size:
                break
    return file.size


def _trailer_size(file: Window, family: _Chunks, position: int) -> int:
    chunk = _chunk_at(file, position, family)
    return _tag_size(file.at(position, 32)) or (
        chunk[1] - position + chunk[2] + -chunk[2] % family.align if chunk else 0
    )


def _tag_size(head: bytes) -> int:
    if head.startswith(b"TAG"):
        return 128
    if head.startswith(b"APETAGEX"):
        return 32 + int.from_bytes(head[12:16], "little")
    return _id3_size(head)


def _id3_size(head: bytes) -> int:
    if len(head) < 10 or not head.startswith(b"ID3") or head[3] > 4:
        return 0
    has_footer = head[5] & 0x10
    return (20 if has_footer else 10) + sum((byte & 0x7F) << 7 * (3 - i) for i, byte in enumerate(head[6:10]))
