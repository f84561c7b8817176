"""Put new sound into an MP4 or QuickTime file, chunk for chunk. All other tracks and boxes keep their bytes."""

import copy
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise, repeat

import numpy as np

from pnlcore.hosting import Ints
from service.audio import mp4
from service.audio.mp4 import Box
from service.audio.source.measured_tags import in_boxes
from service.audio.source.new_sound import NewSound
from service.audio.window import Window

_TABLES = "mdia/minf/stbl"
_MOST_32_BITS = 0xFFFF_FFFF
_MOST_PACKETS = 1 << 24  # four days of AAC


@dataclass(frozen=True)
class _Swap:
    """Bytes of the upload from `start` up to `stop`, and what takes their place."""

    start: int
    stop: int
    new: Window | bytes

    @property
    def growth(self) -> int:
        return (self.new.size if isinstance(self.new, Window) else len(self.new)) - (self.stop - self.start)


def splice(file: Window, sounds: Sequence[NewSound]) -> Iterator[Window | bytes]:
    """The parts of the new file, in order. Raises one of `mp4.MALFORMED` at once if the upload's tables are bad."""
    movie = mp4.read_movie(file)
    if movie is None:
        raise ValueError("the file has no index")
    for box in movie.all("udta", "meta"):
        box.body = in_boxes(bytes(box))[8:]
    swaps: list[_Swap] = []
    moved: dict[int, Ints] = {}  # by track, the old places of the chunks that it has now
    for sound in sounds:
        moved[sound.track_id], more = _replace_track(mp4.track_of(movie, sound.track_id), sound, movie, file.size)
        swaps += more
    swaps.sort(key=lambda swap: (swap.start, swap.stop))
    top = list(mp4.boxes(file))
    swaps += _media_headers(top, swaps)
    _, start, _, stop = next(box for box in top if box[0] == b"moov")
    wide = file.size + sum(swap.growth for swap in swaps) + 2 * len(bytes(movie)) > _MOST_32_BITS
    # The index's size does not depend on the places that it holds.
    draft = _Swap(start, stop, bytes(_with_places(movie, moved, [], wide)))
    final = _Swap(start, stop, bytes(_with_places(movie, moved, [*swaps, draft], wide)))
    ordered = sorted([*swaps, final], key=lambda swap: (swap.start, swap.stop))
    if any(one.stop > other.start for one, other in pairwise(ordered)):
        raise ValueError("chunks overlap")
    return _parts(file, ordered)


def _parts(file: Window, swaps: Sequence[_Swap]) -> Iterator[Window | bytes]:
    position = 0
    for swap in swaps:
        yield file.part(position, swap.start)
        yield swap.new
        position = swap.stop
    yield file.part(position)


def _replace_track(track: Box, sound: NewSound, movie: Box, upload_size: int) -> tuple[Ints, list[_Swap]]:
    """Give the track the new sound's tables. Its packets are shared out over the old chunks, to stay interleaved."""
    alone = mp4.read_movie(sound.file)
    assert alone is not None
    tables, (places, counts, sizes) = alone["trak"][_TABLES], _chunks(track[_TABLES])
    present = places + sizes <= upload_size  # a file that was cut short lists chunks that it lacks
    places, counts, sizes = places[present], counts[present], sizes[present]
    packets = _packet_sizes(tables)
    borders = np.r_[0, -(-np.cumsum(counts) * len(packets) // counts.sum())]
    ends = (_places(tables)[0] + np.r_[0, np.cumsum(packets)])[borders].tolist()
    swaps = [
        _Swap(place, place + size, sound.file.part(first, last))
        for place, size, first, last in zip(places.tolist(), sizes.tolist(), ends, ends[1:], strict=False)
    ]
    used = np.diff(borders) > 0
    per_chunk, times = np.diff(borders)[used], tables["stts"].table(2)
    lengths = np.repeat(times[:, 1], times[:, 0])
    skip = sound.encoder.delay if sound.encoder.skip is None else sound.encoder.skip
    lags = sound.lags(np.r_[0, np.cumsum(lengths)] - skip)
    lengths = np.maximum(lengths + np.diff(np.rint(lags * sound.encoder.sample_rate).astype(np.int64)), 1)
    chunk_runs, time_runs = _run_starts(per_chunk), _run_starts(lengths)
    track[_TABLES].children = [
        _description(track[_TABLES]["stsd"], tables["stsd"]),
        _table(b"stts", np.c_[np.diff(np.r_[time_runs, len(lengths)]), lengths[time_runs]]),
        _table(b"stsc", np.c_[chunk_runs + 1, per_chunk[chunk_runs], np.ones_like(chunk_runs)]),
        *tables.all("stsz", "stco", "co64", "sgpd", "sbgp"),
    ]
    _set_length(track["mdia/mdhd"], sound.encoder.sample_rate, int(lengths.sum()))
    if sound.edit_starts:
        starts = chain(sound.edit_starts, repeat(-1))  # an edit beyond the old sound played nothing
        _set_edit_rows(track, [(a, start if start < 0 else next(starts), b) for a, start, b in mp4.edit_rows(track)])
    elif sound.coded.edits or skip != sound.coded.skip:
        _set_edits(
            track, skip, -(-(int(lengths.sum()) - skip) * movie["mvhd"].after_dates() // sound.encoder.sample_rate)
        )
    return places[used], swaps


def _description(old: Box, new: Box) -> Box:
    """The new codec's, with the boxes of the old that are about the sound and not its coding, such as ambisonics'."""
    own = mp4.sound_boxes(new)
    more = b"".join(bytes(box) for name, box in mp4.sound_boxes(old).items() if name not in own)
    if not more:
        return new
    entry = new.body[8:].removesuffix(b"\0\0\0\x08\0\0\0\0") + more  # nothing counts after that box
    return Box(new.name, new.body[:8] + len(entry).to_bytes(4) + entry[4:])


def _set_length(header: Box, scale: int, ticks: int) -> None:
    body = header.body
    dates = struct.unpack_from(">QQ" if body[0] else ">II", body, 4)
    version, rest = int(body[0] or ticks >= _MOST_32_BITS), body[32 if body[0] else 20 :]
    header.body = bytes([version]) + body[1:4] + struct.pack(">QQIQ" if version else ">4I", *dates, scale, ticks) + rest


def _set_edits(track: Box, skip: int, ticks: int) -> None:
    """The old pauses in front, and then all of the new sound: it holds what the old edits played."""
    rows, pauses = mp4.edit_rows(track), []
    while rows and rows[0][1] < 0:
        pauses.append(rows.pop(0))
    _set_edit_rows(track, [*pauses, (min(ticks, sum(length for length, _, _ in rows) or ticks), skip, 1 << 16)])


def _set_edit_rows(track: Box, rows: Sequence[tuple[int, int, int]]) -> None:
    version = int(max(length for length, _, _ in rows) > _MOST_32_BITS)
    body = struct.pack(">B3xI", version, len(rows)) + b"".join(
        struct.pack(">Qqi" if version else ">Iii", *r) for r in rows
    )
    others = [child for child in track.children if child.name != b"edts"]
    track.children = [others[0], Box(b"edts", children=[Box(b"elst", body)]), *others[1:]]


def _media_headers(top: Sequence[tuple[bytes, int, int, int]], swaps: Sequence[_Swap]) -> list[_Swap]:
    """A new header for each box of packets, with its new size."""
    headers, found = [], 0
    for name, start, body, stop in top:
        if name == b"mdat" and (inside := [swap for swap in swaps if body <= swap.start and swap.stop <= stop]):
            length, found = stop - body + sum(swap.growth for swap in inside), found + len(inside)
            short = length + 8 <= _MOST_32_BITS
            header = struct.pack(">I4s", length + 8, name) if short else struct.pack(">I4sQ", 1, name, length + 16)
            headers.append(_Swap(start, body, header))
    if found != len(swaps):
        raise ValueError("chunks lie outside the boxes for them")
    return headers


def _with_places(movie: Box, moved: dict[int, Ints], swaps: Sequence[_Swap], wide: bool) -> Box:
    """The index, with every track's chunks where the swaps move them to."""
    movie, ordered = copy.deepcopy(movie), sorted(swaps, key=lambda swap: swap.stop)
    stops = np.array([swap.stop for swap in ordered], np.int64)
    shifts = np.cumsum([0, *(swap.growth for swap in ordered)])
    for track in movie.all("trak"):
        tables = track[_TABLES]
        for box in tables.all("stco", "co64")[:1]:
            places = moved.get(track["tkhd"].after_dates(), _places(tables))
            places = places + shifts[np.searchsorted(stops, places, "right")]
            new = _table(b"co64", places[:, None], ">u8") if wide else _table(b"stco", places[:, None])
            box.name, box.body = new.name, new.body
    return movie


def _chunks(tables: Box) -> tuple[Ints, Ints, Ints]:
    """The place of each chunk, its number of packets, and its size."""
    places, runs, packets = _places(tables), tables["stsc"].table(3), _packet_sizes(tables)
    counts = runs[np.searchsorted(runs[:, 0], np.arange(1, len(places) + 1), "right") - 1, 1]
    borders = np.minimum(np.r_[0, np.cumsum(counts)], len(packets))
    sizes = np.diff(np.r_[0, np.cumsum(packets)][borders])
    return places[sizes > 0], np.diff(borders)[sizes > 0], sizes[sizes > 0]


def _places(tables: Box) -> Ints:
    [box, *_] = tables.all("stco", "co64")
    return box.table(1, ">u4" if box.name == b"stco" else ">u8")[:, 0]


def _packet_sizes(tables: Box) -> Ints:
    size, count = struct.unpack_from(">II", tables["stsz"].body, 4)
    if size and count > _MOST_PACKETS:
        raise ValueError("too many packets")
    return np.full(count, size) if size else np.frombuffer(tables["stsz"].body, ">u4", count, 12).astype(np.int64)


def _run_starts(values: Ints) -> Ints:
    return np.flatnonzero(np.r_[True, np.diff(values) != 0])


def _table(name: bytes, rows: Ints, kind: str = ">u4") -> Box:
    return Box(name, struct.pack(">4xI", len(rows)) + rows.astype(kind).tobytes())
