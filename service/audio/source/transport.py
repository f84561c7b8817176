"""Put new sound into an MPEG transport stream, at the old sound's places and times. All other packets keep their bytes.

So its programs, their names and any jumps of its clock stay as they are.
"""

import heapq
from collections.abc import Iterator, Sequence

import numpy as np

from service.audio.source.new_sound import NewSound
from service.audio.window import Window

_SYNC, _PACKET, _PAYLOAD = 0x47, 188, 184
_STARTS_UNIT, _HAS_ADAPTATION, _HAS_PAYLOAD = 0x40, 0x20, 0x10
_HAS_CLOCK, _RANDOM_ACCESS = 0x10, 0x40
_TICKS, _WRAP = 90_000, 1 << 33
_READ_PACKETS = 1 << 12


def splice(file: Window, sounds: Sequence[NewSound]) -> Iterator[bytes]:
    """The parts of the new file, in order."""
    units = heapq.merge(*map(_units, sounds), key=lambda unit: unit[0])
    counters, upcoming = {sound.track_id: -1 for sound in sounds}, next(units, None)
    prefix = b""

    def due(place: float) -> Iterator[bytes]:
        nonlocal upcoming
        while upcoming and upcoming[0] <= place:
            _, pid, unit = upcoming
            for packet in _packed(unit, pid, counters[pid] + 1):
                counters[pid] += 1
                yield prefix + packet
            upcoming = next(units, None)

    for place, prefix, packet in _packets(file):
        if (pid := _pid(packet)) not in counters:
            yield prefix + packet
            continue
        if packet[3] & _HAS_ADAPTATION and packet[4] and packet[5] & _HAS_CLOCK:  # the program's clock must go on
            head = bytes([_SYNC, pid >> 8, pid & 255, _HAS_ADAPTATION | counters[pid] & 15, _PAYLOAD - 1])
            yield prefix + (head + packet[5 : 5 + packet[4]]).ljust(_PACKET, b"\xff")
        yield from due(place + _PACKET - 1)
    yield from due(np.inf)


def _units(sound: NewSound) -> Iterator[tuple[int, int, bytes]]:
    """The new sound's packets, each with the place and the time of the old one that held its sound. A gap gets none."""
    starts, counts, places, stamps = np.frombuffer(sound.coded.stamps, np.int64).reshape(-1, 4).T
    encoder, first = sound.encoder, None
    offset = sound.coded.late - (encoder.delay if encoder.skip is None else encoder.skip)
    for unit in _unpacked(sound.file) if len(starts) else ():
        stamp = (unit[9] & 14) << 29 | int.from_bytes(unit[10:12]) >> 1 << 15 | int.from_bytes(unit[12:14]) >> 1
        first = stamp if first is None else first
        frame = offset + round((stamp - first) % _WRAP * encoder.sample_rate / _TICKS)
        k = max(int(np.searchsorted(starts, frame + counts[0] // 2, "right")) - 1, 0)
        if frame < starts[k] + counts[k] - 2 or k == len(starts) - 1:
            stamp = (int(stamps[k]) + round((frame - starts[k]) * _TICKS / encoder.sample_rate)) % _WRAP
            coded = (unit[9] >> 4) << 36 | (stamp >> 30) << 33 | (stamp >> 15 & 0x7FFF) << 17 | (stamp & 0x7FFF) << 1
            yield int(places[k]), sound.track_id, unit[:9] + (coded | 0x1_0001_0001).to_bytes(5) + unit[14:]


def _packets(file: Window) -> Iterator[tuple[int, bytes, bytes]]:
    """Where each starts, the time that Blu-ray puts before it, and the packet. Stray bytes between them are dropped."""
    head = file.at(0, 8 * (_PACKET + 4))
    size, place = _PACKET + 4 * (set(head[4 :: _PACKET + 4]) == {_SYNC}), 0
    while len(chunk := file.at(place, _READ_PACKETS * size)) >= size:
        at = 0
        while at + size <= len(chunk):
            if chunk[at + size - _PACKET] != _SYNC:
                at += 1
                continue
            yield place + at, chunk[at : at + size - _PACKET], chunk[at + size - _PACKET : at + size]
            at += size
        place += at


def _pid(packet: bytes) -> int:
    return int.from_bytes(packet[1:3]) & 0x1FFF


def _unpacked(file: Window) -> Iterator[bytes]:
    """The units, which MPEG calls PES packets, of a file with one stream."""
    unit, own = bytearray(), None
    for _, _, packet in _packets(file):
        payload = packet[5 + packet[4] if packet[3] & _HAS_ADAPTATION else 4 :]
        if packet[1] & _STARTS_UNIT and payload.startswith(b"\0\0\1"):
            yield from [bytes(unit)] if unit else ()
            unit, own = bytearray(), _pid(packet)
        if _pid(packet) == own:
            unit += payload
    yield from [bytes(unit)] if unit else ()


def _packed(unit: bytes, pid: int, counter: int) -> Iterator[bytes]:
    parts = [unit[: _PAYLOAD - 2], *(unit[at : at + _PAYLOAD] for at in range(_PAYLOAD - 2, len(unit), _PAYLOAD))]
    for k, part in enumerate(parts):
        room = _PAYLOAD - len(part)
        adaptation = bytes([max(room - 1, 0), _RANDOM_ACCESS * (not k)]).ljust(room, b"\xff")[:room]
        flags = _HAS_PAYLOAD | _HAS_ADAPTATION * bool(room) | (counter + k) & 15
        yield bytes([_SYNC, _STARTS_UNIT * (not k) | pid >> 8, pid & 255, flags]) + adaptation + part
