"""Write a container again through FFmpeg, with new sound and every other stream's packets as they are."""

import heapq
import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from fractions import Fraction
from typing import IO, Any

import av
from av.container import InputContainer, OutputContainer
from av.stream import Disposition

from service.audio import streams
from service.audio.ffmpeg import RAW_TAGS, open_container
from service.audio.source import matroska
from service.audio.source.measured_tags import is_measured
from service.audio.source.new_sound import NewSound
from service.audio.source.sink import Sink
from service.audio.streams import pictures
from service.audio.window import Window

_OF_THE_OLD_SOUND = ("BPS", "NUMBER_OF_", "_STATISTICS_", "ENCODER")  # Matroska's tags
_REORDERED_PICTURES = 32  # no codec stores a picture further from its place
_MAX_INTERLEAVE_MICROSECONDS = "2000000"  # for which packets wait in memory while a stream is silent


def remux(
    file: Window,
    sounds: Sequence[NewSound],
    output: IO[bytes],
    muxer: str,
    options: dict[str, str],
) -> Iterator[float]:
    """Yields the share that is done, first when the header is written."""
    options = options | {"fflags": "+bitexact", "max_interleave_delta": _MAX_INTERLEAVE_MICROSECONDS}
    with ExitStack() as stack:
        source = stack.enter_context(open_container(file))
        for picture in pictures(source)[:1] if muxer in ("mov", "mp4") else ():  # else its start is rounded to 1 ms
            options["movie_timescale"] = str((picture.time_base or Fraction(1, 1000)).denominator)
        tags = {name: value for name, value in source.metadata.items() if not is_measured(name)}
        if muxer in ("mov", "mp4") and any("." in name for name in tags):  # as Apple's are, which it would not know
            options["movflags"] = "+use_metadata_tags"
        shapes = matroska.Pictures(file, source) if muxer in ("matroska", "webm") else None
        if shapes:
            options["write_crc32"] = "0"
            stack.push(lambda failure, *_: None if failure else shapes.restore(output))
        sink = stack.enter_context(Sink(output))
        target = stack.enter_context(av.open(sink, "w", muxer, container_options=options, **RAW_TAGS))
        target.metadata.update(tags)
        target.set_chapters(source.chapters())
        by_index, copies, feeds = {sound.coded.index: sound for sound in sounds}, {}, []
        for stream in source.streams:
            if sound := by_index.get(stream.index):
                alone = stack.enter_context(open_container(sound.file))
                feeds.append(_new_packets(alone, sound, _add_sound(target, stream, alone, sound), stream))
            elif (added := _add_copy(target, source, stream, file)) is not None:
                copies[stream.index] = added
                added.metadata.update(shapes.room_for(stream) if shapes else {})
        target.start_encoding()
        yield 0.0
        done = 0.0
        for _, packet in heapq.merge(_old_packets(source, copies), *feeds, key=lambda timed: timed[0]):
            if packet.stream in copies.values() and (packet.pos or 0) / file.size > done + 0.01:
                yield (done := packet.pos / file.size)
            target.mux(packet)
            sink.check()


def _add_sound(target: OutputContainer, old: Any, alone: InputContainer, sound: NewSound) -> Any:
    new = alone.streams.audio[0]
    # The template also gives the lead-in that the container states.
    added = target.add_stream_from_template(new if sound.encoder.skip is None else old)
    added.codec_context.extradata = new.codec_context.extradata
    added.metadata.update(
        {
            k: v
            for k, v in _with_title(old.metadata).items()
            if not (k.upper().startswith(_OF_THE_OLD_SOUND) or is_measured(k))
        }
    )
    added.time_base, added.disposition, added.id = old.time_base, old.disposition, old.id
    return added


def _add_copy(target: OutputContainer, source: InputContainer, stream: Any, file: Window) -> Any:
    """The stream that takes this one's packets, or None if there is none to take them."""
    is_mp4 = source.format.name.startswith("mov")
    if stream.disposition & Disposition.attached_pic and "mimetype" in stream.metadata:  # a cover in Matroska
        with open_container(file) as again:
            picture = bytes(next(again.demux(again.streams[stream.index])))
        added: Any = target.add_attachment(
            stream.metadata.get("filename", "cover"), stream.metadata["mimetype"], picture
        )
        added.metadata.update(stream.metadata)
        return None
    if stream.type not in ("video", "audio", "subtitle", "attachment") and is_mp4:
        return None  # the muxer makes those of a timecode and of chapters again
    added = target.add_stream_from_template(stream, opaque=True)
    added.metadata.update(_with_title(stream.metadata))
    added.disposition, added.id = stream.disposition, stream.id
    if stream.type == "video" and stream.codec_context is not None:
        if is_mp4:
            added.codec_context.codec_tag = stream.codec_context.codec_tag  # Apple's players need hvc1, not hev1
        if is_mp4 and (shape := streams.pixel_shape(stream)):
            added.codec_context.sample_aspect_ratio = shape
        if stream.average_rate:
            added.codec_context.framerate = stream.average_rate
    return None if stream.type == "attachment" else added


def _with_title(tags: dict[str, str]) -> dict[str, str]:
    """FFmpeg reads the title of a track in MP4 as its name, but writes only a title."""
    return tags | ({"title": tags["name"]} if "name" in tags and "title" not in tags else {})


def _old_packets(source: InputContainer, copies: dict[int, Any]) -> Iterator[tuple[float, Any]]:
    """Matroska stores no decoding times, and FFmpeg's guesses can run backwards: they are made from the order."""
    dates = source.format.name.startswith("matroska")
    queues, time = {index: deque[Any]() for index in copies}, 0.0
    waiting: deque[Any] = deque()

    def release() -> Iterator[tuple[float, Any]]:
        nonlocal time
        packet = waiting.popleft()
        queue = queues[packet.stream_index]
        if dates and packet.pts is not None:
            packet.dts = min(each.pts for each in queue if each.pts is not None)
        queue.popleft()
        if packet.dts is not None:
            time = max(time, float(packet.dts * packet.time_base))
        packet.stream = copies[packet.stream_index]
        yield time, packet

    with suppress(av.FFmpegError):  # a file that was cut short gives what it holds
        for packet in source.demux([source.streams[index] for index in copies]) if copies else ():
            if packet.size:
                waiting.append(packet)
                queues[packet.stream_index].append(packet)
            while waiting and _is_settled(waiting, queues):
                yield from release()
    while waiting:
        yield from release()


def _is_settled(waiting: deque[Any], queues: dict[int, deque[Any]]) -> bool:
    first = waiting[0]
    reordered = first.stream.type == "video" and len(queues[first.stream_index]) <= _REORDERED_PICTURES
    return not reordered or len(waiting) > _REORDERED_PICTURES**2


def _new_packets(alone: InputContainer, sound: NewSound, added: Any, old: Any) -> Iterator[tuple[float, Any]]:
    """At the old stream's times."""
    encoder, start, tick = sound.encoder, sound.coded.start or 0.0, old.time_base
    skip = encoder.delay if encoder.skip is None else encoder.skip
    first, last, lags = None, None, iter(sound.coded.lags)
    upcoming, lag = next(lags, None), 0.0
    for packet in alone.demux():
        if not packet.size or packet.pts is None:
            continue
        if first is None:  # Vorbis's first packet gives no sound, and is dated before 0
            first = 0 if encoder.codec == "vorbis" else packet.pts
        seconds = float((packet.pts - first) * packet.time_base)
        while upcoming and upcoming[0] - sound.coded.late <= seconds * encoder.sample_rate - skip:
            lag, upcoming = upcoming[1], next(lags, None)
        ticks = _nearest((start - skip / encoder.sample_rate) / tick) + round((seconds + lag) / tick)
        last = ticks if last is None else max(ticks, last + 1)
        length = packet.duration if 0 < (packet.duration or 0) < 1 << 31 else 0
        packet.duration = round((length or 0) * packet.time_base / tick)
        packet.stream = added
        packet.time_base, packet.pts, packet.dts = Fraction(tick), last, last
        yield float(last * tick), packet


def _nearest(value: float) -> int:
    """A tie goes down, as the muxer rounds a lead-in up. Opus's 6.5 ms is one in Matroska."""
    return math.ceil(value - 0.5 - 1e-6)
