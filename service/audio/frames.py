"""The frames that FFmpeg decodes from a stream, each with its true time."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import av
import numpy as np
from av.container import InputContainer

from service.audio.headers import end_of_tags
from service.audio.mp4 import Edit
from service.audio.ogg import Survey
from service.audio.track import Track
from service.audio.window import Window

_SETTLING_SECONDS = 0.5  # decoded before an edit: a lossy frame builds on those before it
_AMR_PAUSES = {"amr_nb": 8, "amr_wb": 9}  # the kind of frame that describes the noise
_STRAY_SECONDS, _LONGEST_STRAY_SECONDS = 0.01, 1.5
_OGG_PAGE_BYTES = 65_307
_OGG_PAGE_SECONDS = 31  # 255 of the longest packets
_MP3_FRAME_BYTES = 2881  # the longest. A false start in a tag's picture can swallow that much of the sound after it


class Piece(NamedTuple):
    """The samples of a frame from `first` up to `last`."""

    frame: av.AudioFrame
    time: float | None
    first: int
    last: int
    packet: Any


def decoded(file: Window, container: InputContainer, stream: av.AudioStream, track: Track) -> Iterator[Piece]:
    """Every frame that decodes. A bad packet is damage if good ones follow it, and otherwise a cut or a tag."""
    name, coded = container.format.name, track.coded
    assert coded is not None
    failed, position, excused = False, None, -1
    pause_kind = _AMR_PAUSES.get(stream.codec_context.codec.canonical_name)
    try:
        for packet in container.demux(stream):
            source: Any = packet
            if name == "mp3" and packet.pos is not None:  # joined files have tags in their midst
                if bytes(packet)[:3] in (b"ID3", b"TAG", b"APE"):
                    excused = end_of_tags(file, packet.pos)
                if packet.pos < excused:
                    rest = bytes(packet)[excused - packet.pos :]
                    if not rest or b"Xing" in rest[:64] or b"Info" in rest[:64]:
                        continue
                    source = av.Packet(rest)
            try:
                frames = (pause_kind and _pause(packet, stream, pause_kind)) or stream.decode(source)
            except av.FFmpegError:
                failed |= excused < 0 or (packet.pos or 0) > excused + 2 * _MP3_FRAME_BYTES
                continue
            if failed and frames:
                track.damaged = True
            if name == "flac" and packet.pts is not None:  # its parser skips bad frames, and only their numbers tell
                track.damaged |= position is not None and packet.pts > position
                position = packet.pts + sum(frame.samples for frame in frames)
            if size := packet.size:
                coded.size += size
                coded.packets += 1
            for frame in frames:
                samples = frame.samples
                coded.frames += samples
                if samples > coded.packet_frames:
                    coded.packet_frames = samples
                yield Piece(frame, frame.time, 0, samples, packet)
    except av.FFmpegError:
        track.cut = True
    track.cut |= failed and track.lossy_codec is None and not track.damaged


def _pause(packet: Any, stream: av.AudioStream, kind: int) -> list[av.AudioFrame]:
    """In a pause, AMR sends only a word on the noise, or nothing. FFmpeg does not decode those frames."""
    if not packet.size or bytes(packet)[0] >> 3 & 15 not in (kind, 14, 15):
        return []
    rate = stream.codec_context.sample_rate
    frame = av.AudioFrame.from_ndarray(np.zeros((1, rate // 50), np.float32), "fltp", "mono")
    frame.sample_rate, frame.pts, frame.time_base = rate, packet.pts, packet.time_base
    return [frame]


def without_stray_times(pieces: Iterator[Piece]) -> Iterator[Piece]:
    """A clock that jumps and soon comes back was wrong, and no sound is missing."""
    held, expected, resumed = list[Piece](), None, 0.0
    for piece in pieces:
        is_in_line = piece.time is None or expected is None or abs(piece.time - expected) < _STRAY_SECONDS
        length = (piece.last - piece.first) / piece.frame.sample_rate
        if is_in_line:
            yield from (each._replace(time=None) for each in held)
            yield piece
            held, expected = [], None if piece.time is None else piece.time + length
            continue
        assert expected is not None and piece.time is not None
        resumed = expected if not held else resumed
        held, expected = [*held, piece], expected + length
        if expected - resumed > _LONGEST_STRAY_SECONDS:
            yield from held
            held, expected = [], piece.time + length
    yield from held


def edited(
    file: Window, container: InputContainer, stream: av.AudioStream, track: Track, edits: Sequence[Edit]
) -> Iterator[Piece]:
    """What an edit list plays, to the sample. The container must be opened so that FFmpeg ignores that list."""
    assert stream.time_base is not None
    for number, edit in enumerate(edits):
        if number or edit.start > _SETTLING_SECONDS:
            try:
                container.seek(int(max(edit.start - _SETTLING_SECONDS, 0) / stream.time_base), stream=stream)
            except av.FFmpegError:
                track.cut = True
                return
        for piece in decoded(file, container, stream, track):
            frame, time, _, samples, packet = piece
            if time is None:
                continue
            first = max(round((edit.start - time) * track.sample_rate), 0)
            last = round((edit.stop - time) * track.sample_rate)
            if first < min(last, samples):
                at = edit.time + time - edit.start + first / track.sample_rate
                yield Piece(frame, at, first, min(last, samples), packet)
            if last <= samples:
                break


def around_lost_pages(pieces: Iterator[Piece], survey: Survey, sample_rate: int) -> Iterator[Piece]:
    """Times for an Ogg stream, counted from 0, with a gap where pages were lost.

    FFmpeg's times jump only one page after the loss, so that page is held back until they do. In Vorbis they
    are exact only at the start of a page.
    """
    losses, held = list(survey.losses), list[Piece]()
    position = expected = most = until = page = 0

    def release(missing: int) -> Iterator[Piece]:
        nonlocal position, most
        position += missing if 0 < missing <= most else 0
        for each in held:
            yield each._replace(time=position / sample_rate)
            position += each.last
        held.clear()
        most = 0

    for piece in pieces:
        place = piece.packet.pos or 0
        pts = expected if piece.frame.pts is None or place == page else piece.frame.pts
        if most and (pts > expected + piece.last or place > until):
            yield from release(pts - expected)
        jump = pts - expected if not position and not held else 0  # at the very start, FFmpeg's time is right
        while losses and place >= losses[0][0]:
            until, most = place + 2 * _OGG_PAGE_BYTES, most + losses.pop(0)[1] * _OGG_PAGE_SECONDS * sample_rate
        held.append(piece)
        expected, page = pts + piece.last, place
        if not most or jump > 0:
            yield from release(jump)
    yield from release((survey.frames or 0) - expected)


def up_to(pieces: Iterator[Piece], frames: int) -> Iterator[Piece]:
    for piece in pieces:
        if frames > 0:
            yield piece if piece.last <= frames else piece._replace(last=frames)
        frames -= piece.last
