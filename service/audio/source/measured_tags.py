"""Take out the tags that state a recording's loudness or peak, which a repair makes wrong. Others keep their bytes."""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import suppress

from service.audio import mp4
from service.audio.window import Window

MEASURED = re.compile(rb"replaygain_|r128_|mp3gain_|itunnorm|accuraterip", re.IGNORECASE)

_ID3_FRAMES = (b"RVA", b"RVA2", b"RVAD", b"RGAD", b"XRVA")
_ID3_NAMED = (b"TXX", b"TXXX", b"COM", b"COMM")
_ID3_UNUSUAL = 0xC0  # flags: bytes were stuffed, or there is a further header
_NAME_BYTES = 48


def is_measured(name: str) -> bool:
    return bool(MEASURED.search(name.encode(errors="surrogateescape")))


def in_id3(tags: bytes) -> bytes:
    """Of the same size, as each tag is padded. There may be several in a row."""
    if len(tags) < 10 or not tags.startswith(b"ID3"):
        return tags
    version, stop = tags[3], 10 + _seven_bits(tags[6:10])
    name_size, head_size, position, kept = (3, 6, 10, []) if version == 2 else (4, 10, 10, list[bytes]())
    while not tags[5] & _ID3_UNUSUAL and position + head_size <= min(stop, len(tags)) and tags[position]:
        size = tags[position + name_size : position + 2 * name_size]
        frame = tags[position:stop][: head_size + (_seven_bits(size) if version == 4 else int.from_bytes(size))]
        name, start = frame[:name_size], frame[head_size:][:_NAME_BYTES].replace(b"\0", b"")  # which may be UTF-16
        kept += [] if name in _ID3_FRAMES or (name in _ID3_NAMED and MEASURED.search(start[:32])) else [frame]
        position += len(frame)
    return tags[:10] + (b"".join(kept) + tags[position:stop]).ljust(len(tags[10:stop]), b"\0") + in_id3(tags[stop:])


def in_ape(tags: bytes) -> bytes:
    """The APE and ID3v1 tags at a file's end."""
    end = tags.rfind(b"APETAGEX")
    if end < 0 or len(tags) < end + 32:
        return tags
    has_header, position, kept = tags.startswith(b"APETAGEX") and end > 0, 0, []
    items = tags[32 * has_header : end]
    while (name_end := items.find(b"\0", position + 8)) > 0:
        stop = name_end + 1 + int.from_bytes(items[position : position + 4], "little")
        kept += [] if MEASURED.search(items[position + 8 : name_end]) else [items[position:stop]]
        position = stop
    sizes = struct.pack("<II", sum(map(len, kept)) + 32, len(kept))
    header, footer = (part[:12] + sizes + part[20:] for part in (tags[:32], tags[end:]))
    return header * has_header + b"".join(kept) + footer


def in_comments(packet: bytes) -> bytes:
    """The second packet of Vorbis or Opus in Ogg."""
    start = next((len(mark) for mark in (b"\3vorbis", b"OpusTags") if packet.startswith(mark)), 4)  # else FLAC's
    with suppress(struct.error):
        first = start + 4 + struct.unpack_from("<I", packet, start)[0]
        position, kept = first + 4, []
        for _ in range(struct.unpack_from("<I", packet, first)[0]):
            comment = packet[position : position + 4 + struct.unpack_from("<I", packet, position)[0]]
            kept += [] if MEASURED.match(comment[4:]) else [comment]
            position += len(comment)
        body = packet[start:first] + struct.pack("<I", len(kept)) + b"".join(kept) + packet[position:]
        return (packet[:1] + len(body).to_bytes(3) if start == 4 else packet[:start]) + body
    return packet


def in_boxes(body: bytes) -> bytes:
    """What is in an MP4 file's `moov`. Each such tag becomes a box of free space."""
    made = bytearray(body)
    for start, stop in _measured_boxes(Window(io.BytesIO(body), 0, len(body))):
        made[start + 4 : stop] = b"free".ljust(stop - start - 4, b"\0")
    return bytes(made)


def _measured_boxes(parent: Window) -> Iterator[tuple[int, int]]:
    keys: list[bytes] = []
    for name, _, body, stop in mp4.boxes(parent):
        if name == b"keys":
            keys = [parent.at(body + 8 + a, b - a) for _, _, a, b in mp4.boxes(parent.part(body + 8, stop))]
        elif name in (b"udta", b"meta"):  # only in MP4 does the second start with a version
            yield from _measured_boxes(parent.part(body + 4 * (parent.at(body, 4) == bytes(4)), stop))
        elif name == b"ilst":
            for key, first, inside, last in mp4.boxes(items := parent.part(body, stop)):
                number = int.from_bytes(key)
                told = (
                    keys[number - 1]
                    if 0 < number <= len(keys)
                    else items.at(inside, 2 * _NAME_BYTES) * (key == b"----")
                )
                yield from [(items.start + first, items.start + last)] if MEASURED.search(told) else ()


def _seven_bits(raw: bytes) -> int:
    return sum((byte & 0x7F) << 7 * place for place, byte in enumerate(raw[::-1]))
