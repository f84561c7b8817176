"""The blocks before a FLAC file's sound. FFmpeg joins tags of one name, renames some, and drops the other blocks."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace

from service.audio.labels import Labels
from service.audio.window import Window

_STREAM_INFO, _APPLICATION, _COMMENTS, _CUE_SHEET, PICTURE = 0, 2, 4, 5, 6
_LAST = 0x80
_MAX_BLOCK_BYTES = (1 << 24) - 1
_MAX_KEPT_BYTES = 64 << 20
_MAX_BLOCKS = 4096
_FOREIGN = (b"riff", b"aiff", b"w64 ")  # the header of the file that it was made from, whose sizes would be wrong
_FRONT_COVER = 3


def stream_bits(file: Window) -> int:
    return (int.from_bytes(file.at(20, 2)) >> 4 & 31) + 1


def from_flac(file: Window, labels: Labels) -> Labels:
    """`labels`, with the file's tags, pictures, cue sheet and applications' data as they are."""
    kept, comments, room = [], labels.comments, _MAX_KEPT_BYTES
    for kind, start, size in _blocks(file):
        if kind in (_APPLICATION, _COMMENTS, _CUE_SHEET, PICTURE) and (room := room - size) >= 0:
            body = file.at(start, size)
            if kind == _COMMENTS:
                comments = tuple(_comments(body))
            elif not (kind == _APPLICATION and body[:4] in _FOREIGN):
                kept.append((kind, body))
    return replace(labels, comments=comments, flac_blocks=tuple(kept))


def picture_block(media_type: str, picture: bytes) -> tuple[int, bytes]:
    name = media_type.encode()
    return PICTURE, struct.pack(">II", _FRONT_COVER, len(name)) + name + struct.pack(">20xI", len(picture)) + picture


def flac_header(stream_info: bytes, comments: Sequence[bytes], others: Sequence[tuple[int, bytes]]) -> bytes:
    texts, room = [], _MAX_BLOCK_BYTES - 8
    for text in comments:
        if 4 + len(text) <= room:
            texts.append(struct.pack("<I", len(text)) + text)
            room -= 4 + len(text)
    blocks = [(_STREAM_INFO, stream_info), (_COMMENTS, struct.pack("<4xI", len(texts)) + b"".join(texts))]
    blocks += [(kind, body) for kind, body in others if len(body) <= _MAX_BLOCK_BYTES]
    return b"fLaC" + b"".join(
        bytes([kind | _LAST * (place == len(blocks))]) + len(body).to_bytes(3) + body
        for place, (kind, body) in enumerate(blocks, 1)
    )


def _blocks(file: Window) -> Iterator[tuple[int, int, int]]:
    position = 4
    for _ in range(_MAX_BLOCKS):
        head = file.at(position, 4)
        if len(head) < 4:
            return
        yield head[0] & ~_LAST, position + 4, int.from_bytes(head[1:])
        if head[0] & _LAST:
            return
        position += 4 + int.from_bytes(head[1:])


def _comments(body: bytes) -> Iterator[bytes]:
    position = 8 + int.from_bytes(body[:4], "little")
    while position + 4 <= len(body):
        stop = position + 4 + int.from_bytes(body[position : position + 4], "little")
        if b"=" in (text := body[position + 4 : stop]):
            yield text
        position = stop
