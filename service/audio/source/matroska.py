"""Keep all that Matroska says of a picture, such as its shape, which cannot be told to the muxer through PyAV.

The muxer is given a long name for each picture's track. Afterwards the upload's own description takes that room.
"""

import io
from collections.abc import Iterator
from typing import IO, Any

from av.container import InputContainer

from service.audio.streams import pictures
from service.audio.window import Window

_SEGMENT, _TRACKS, _CLUSTER, _TRACK = 0x18538067, 0x1654AE6B, 0x1F43B675, 0xAE
_VIDEO, _NAME, _VOID = 0xE0, 0x536E, 0xEC
_SPARE = 16  # bytes, for the headers of the name and of the free space
_MOST_BYTES = 1 << 20


class Pictures:
    """False where the upload has none, or their descriptions cannot be found."""

    def __init__(self, file: Window, source: InputContainer) -> None:
        own = [b"".join(raw for kind, raw in parts if kind in (_VIDEO, _NAME)) for _, parts in _picture_tracks(file)]
        moving = pictures(source)
        self._descriptions = (
            dict(zip((each.index for each in moving), own, strict=True)) if len(own) == len(moving) else {}
        )

    def __bool__(self) -> bool:
        return bool(self._descriptions)

    def room_for(self, stream: Any) -> dict[str, str]:
        """Tags to give the copy of this stream."""
        own = self._descriptions.get(stream.index)
        return {} if own is None else {"title": "-" * (len(own) + _SPARE)}

    def restore(self, output: IO[bytes]) -> None:
        tracks = list(_picture_tracks(Window(output, 0, output.seek(0, io.SEEK_END))))
        for (track, parts), own in zip(tracks, self._descriptions.values(), strict=False):
            body = b"".join(raw for kind, raw in parts if kind not in (_VIDEO, _NAME)) + own
            free = track.size - len(body) - 9
            output.seek(track.start)
            output.write(body + bytes([_VOID, 1]) + free.to_bytes(7) + bytes(free))


def _picture_tracks(file: Window) -> Iterator[tuple[Window, list[tuple[int, bytes]]]]:
    """The body of each, and the kind and the bytes of its elements."""
    for segment in _bodies(file, _SEGMENT):
        for track in (each for tracks in _bodies(segment, _TRACKS) for each in _bodies(tracks, _TRACK)):
            parts = [
                (kind, track.at(start, min(stop - start, _MOST_BYTES))) for kind, start, _, stop in _elements(track)
            ]
            yield from [(track, parts)] if any(kind == _VIDEO for kind, _ in parts) else ()


def _bodies(parent: Window, wanted: int) -> Iterator[Window]:
    return (parent.part(body, stop) for kind, _, body, stop in _elements(parent) if kind == wanted)


def _elements(parent: Window) -> Iterator[tuple[int, int, int, int]]:
    """The kind of each before the packets, and where it starts, its body starts and it stops."""
    start = 0
    while len(head := parent.at(start, 12)) > 1 and head[0] >= 0x10:
        width = 9 - head[0].bit_length()  # a number's leading zeros tell its length
        if (kind := int.from_bytes(head[:width])) == _CLUSTER or not any(head[width : width + 1]):
            return
        digits = 9 - head[width].bit_length()
        size, body = int.from_bytes(head[width : width + digits]) % (1 << 7 * digits), start + width + digits
        stop = parent.size if size == (1 << 7 * digits) - 1 else min(body + size, parent.size)
        yield kind, start, body, stop
        start = stop
