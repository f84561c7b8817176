"""The boxes of an MP4 or QuickTime file. FFmpeg cuts edits at whole packets, and copies only what it knows."""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pnlcore.hosting import Ints
from service.audio.window import Window

MALFORMED = (KeyError, IndexError, ValueError, ZeroDivisionError, struct.error)
"""What reading a damaged box raises."""

_PARENTS = {b"moov": (b"trak",), b"trak": (b"edts", b"mdia"), b"mdia": (b"minf",), b"minf": (b"stbl",)}
_OF_THE_CODING = b"esds", b"wave", b"dOps", b"dac3", b"dec3", b"dfLa", b"alac", b"btrt", b"pcmC", b"ludt", bytes(4)
_MAX_MOVIE_BYTES = 256 << 20  # a day of video has a smaller index
_MAX_BOXES = 1 << 16
_NORMAL_SPEED = 1 << 16


@dataclass
class Box:
    name: bytes
    body: bytes = b""
    children: list["Box"] = field(default_factory=list)

    def __getitem__(self, path: str) -> "Box":
        """Such as "mdia/mdhd"."""
        first, _, rest = path.partition("/")
        for child in self.all(first):
            return child[rest] if rest else child
        raise KeyError(first)

    def all(self, *names: str) -> list["Box"]:
        return [child for child in self.children if child.name.decode("latin-1") in names]

    def table(self, columns: int, kind: str = ">u4") -> Ints:
        """The rows that follow a version and their count."""
        (count,) = struct.unpack_from(">I", self.body, 4)
        return np.frombuffer(self.body, kind, count * columns, 8).reshape(count, columns).astype(np.int64)

    def after_dates(self) -> int:
        """The number that follows the two dates: a time scale in mvhd and mdhd, and the track's id in tkhd."""
        return int(struct.unpack_from(">I", self.body, 20 if self.body[0] else 12)[0])

    def __bytes__(self) -> bytes:
        body = self.body + b"".join(map(bytes, self.children))
        return struct.pack(">I4s", 8 + len(body), self.name) + body


@dataclass(frozen=True)
class Edit:
    """A stretch of a track's sound, and when it plays. All in seconds."""

    time: float
    start: float
    stop: float


def boxes(file: Window) -> Iterator[tuple[bytes, int, int, int]]:
    """The name of each box, and where it starts, its body starts and it stops."""
    position = 0
    for _ in range(_MAX_BOXES):
        head = file.at(position, 16)
        if len(head) < 8:
            return
        size, name = struct.unpack_from(">I4s", head)
        body = position + (16 if size == 1 else 8)
        stop = position + (int.from_bytes(head[8:]) if size == 1 else size or file.size - position)
        if stop < body:
            return
        yield name, position, body, min(stop, file.size)
        position = stop


def read_movie(file: Window, even_in_part: bool = False) -> Box | None:
    """The index of all tracks. None where it is spread over fragments, or compressed."""
    for name, _, body, stop in boxes(file):
        if name == b"moov" and stop - body <= _MAX_MOVIE_BYTES:
            movie = _parent(name, file.part(body, stop))
            return None if movie.all("mvex", "cmov") and not even_in_part else movie
    return None


def track_of(movie: Box, track_id: int) -> Box:
    return [track for track in movie.all("trak") if track["tkhd"].after_dates() == track_id][0]  # noqa: RUF015


def sound_boxes(description: Box) -> dict[bytes, Box]:
    """Those in a sound track's `stsd` that are neither the codec's own nor a measure of the sound."""
    entry = description.body[8:]
    start = 36 + {1: 16, 2: 36}.get(int.from_bytes(entry[16:18]), 0)  # by its version
    inside = Window(io.BytesIO(entry), start, min(int.from_bytes(entry[:4]), len(entry)))
    found = {name: Box(name, inside.at(body, stop - body)) for name, _, body, stop in boxes(inside)}
    return {name: box for name, box in found.items() if name not in _OF_THE_CODING}


def edit_rows(track: Box) -> list[tuple[int, int, int]]:
    """Each edit's length in the movie's ticks, its start in the track's ticks or -1 for a pause, and its speed."""
    for edits in track.all("edts"):
        for each in edits.all("elst"):
            row, count = struct.Struct(">Qqi" if each.body[0] else ">Iii"), int.from_bytes(each.body[4:8])
            return list(row.iter_unpack(each.body[8 : 8 + count * row.size]))
    return []


def edits_of(movie: Box | None, track_id: int) -> list[Edit]:
    """Empty where the track has no edit list, or one that is better left to FFmpeg."""
    if movie is None:
        return []
    try:
        track = track_of(movie, track_id)
        tick, scale = 1 / movie["mvhd"].after_dates(), track["mdia/mdhd"].after_dates()
        end = float(track["mdia/minf/stbl/stts"].table(2).prod(axis=1, dtype=float).sum()) / scale
        rows = edit_rows(track)
    except MALFORMED:
        return []
    if any(speed != _NORMAL_SPEED or not length for length, _, speed in rows):
        return []
    edits, time = [], 0.0
    for length, start, _ in rows:
        stop = start / scale + length * tick
        if 0 <= start / scale < end:
            edits.append(Edit(time, start / scale, end if stop > end - tick else stop))  # a length is in whole ticks
        time += length * tick
    return edits


def _parent(name: bytes, body: Window) -> Box:
    children = [
        _parent(child, body.part(start, stop))
        if child in _PARENTS.get(name, ())
        else Box(child, body.at(start, stop - start))
        for child, _, start, stop in boxes(body)
    ]
    return Box(name, children=children)
