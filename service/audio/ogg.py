"""The pages of an Ogg file. FFmpeg passes over a damaged one in silence, and dates the next one too early."""

import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, islice, pairwise

from service.audio.window import Window

CONTINUES, FIRST, LAST = 1, 2, 4
"""A page's flags."""

_HEADER = struct.Struct("<5sBqIIIB")
_MAGIC = b"OggS\0"
_SOUND = b"\1vorbis", b"OpusHead", b"\x7fFLAC"
_SEARCH_BYTES = 1 << 16
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


@dataclass(frozen=True)
class Page:
    position: int
    flags: int
    granule: int
    """The frames up to the last packet that ends here, or -1 if none does."""
    serial: int
    number: int
    lacing: bytes
    body: bytes

    def __bytes__(self) -> bytes:
        head = _HEADER.pack(_MAGIC, self.flags, self.granule, self.serial, self.number, 0, len(self.lacing))
        rest = self.lacing + self.body
        # Ogg's checksum is zlib's with the bits in the other order.
        mirrored = zlib.crc32((head + rest).translate(_MIRRORED), 0xFFFF_FFFF) ^ 0xFFFF_FFFF
        return head[:22] + mirrored.to_bytes(4).translate(_MIRRORED) + head[26:] + rest


@dataclass
class Survey:
    losses: list[tuple[int, int]] = field(default_factory=list)
    """The position of each page that follows lost ones, and how many were lost."""
    frames: int | None = None
    """As the last page states them, Opus's lead-in apart. None unless the file holds a single stream."""
    cut: bool = True


def pages(file: Window) -> Iterator[Page]:
    """Those that are whole and have the right checksum."""
    position = 0
    while len(head := file.at(position, _HEADER.size + 255)) >= _HEADER.size:
        magic, flags, granule, serial, number, _, count = _HEADER.unpack_from(head)
        if magic == _MAGIC:
            lacing = head[_HEADER.size : _HEADER.size + count]
            raw = file.at(position, _HEADER.size + count + sum(lacing))
            page = Page(position, flags, granule, serial, number, lacing, raw[_HEADER.size + count :])
            if bytes(page) == raw:
                yield page
                position += len(raw)
                continue
        found = file.at(position + 1, _SEARCH_BYTES + len(_MAGIC)).find(_MAGIC)
        position += 1 + (found if found >= 0 else _SEARCH_BYTES)


def survey(file: Window) -> Survey:
    """Of the streams of sound."""
    found, numbers, lead_in = Survey(), dict[int, int](), 0
    for page in pages(file):
        if page.flags & FIRST and page.body.startswith(_SOUND):
            lead_in = int.from_bytes(page.body[10:12], "little") if page.body.startswith(b"OpusHead") else 0
        elif page.serial not in numbers:
            continue
        elif page.number > numbers[page.serial] + 1:
            found.losses.append((page.position, page.number - numbers[page.serial] - 1))
        numbers[page.serial] = page.number
        found.cut = not page.flags & LAST
        found.frames = page.granule - lead_in if len(numbers) == 1 and page.granule > 0 else None
    return found


def links(file: Window) -> list[Window]:
    """The streams that are chained in it. Those that start together are one link."""
    starts, is_open = [0], True
    for page in pages(file):
        starts += [page.position] if page.flags & FIRST and not is_open else []
        is_open = bool(page.flags & FIRST)
    return [file.part(start, stop) for start, stop in pairwise([*starts, file.size])]


def with_tags_of(old: Window, new: Window, renewed: Callable[[bytes], bytes]) -> Iterator[bytes]:
    """The pages of `new`, with the second packet of `old`'s sound: its tags, chapters and pictures."""
    serial = next(page.serial for page in pages(old) if page.body.startswith(_SOUND))
    old_pages, new_pages = islice((page for page in pages(old) if page.serial == serial), 1, None), pages(new)
    first = next(new_pages)
    tags, (own, *more) = renewed(_packets(old_pages)[0]), _packets(new_pages)
    # In FLAC the first byte also says whether more headers follow.
    packets = [own[:1] + tags[1:], *more]
    for number, page in enumerate(chain([first], *map(_paged, packets), new_pages)):
        yield bytes(replace(page, serial=serial, number=number))


def _packets(source: Iterator[Page]) -> list[bytes]:
    """Those of the next pages, up to the first page that ends with a packet."""
    packets = [bytearray()]
    for page in source:
        position = 0
        for size in page.lacing:
            packets[-1] += page.body[position : position + size]
            position += size
            if size < 255:
                packets.append(bytearray())
        if not packets[-1]:
            break
    return [bytes(packet) for packet in packets if packet]


def _paged(header: bytes) -> Iterator[Page]:
    lacing = bytes([255] * (len(header) // 255) + [len(header) % 255])
    for at in range(0, len(lacing), 255):
        granule = 0 if at + 255 >= len(lacing) else -1
        yield Page(0, CONTINUES * (at > 0), granule, 0, 0, lacing[at : at + 255], header[255 * at : 255 * (at + 255)])
