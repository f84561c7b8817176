"""FLAC, ALAC, the lossy formats and whatever libsndfile cannot read, through PyAV."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.stream import Discard

from pnlcore.errors import InputError
from pnlcore.hosting import Floats
from pnlcore.params import MAX_TRACKS
from service.audio import streams
from service.audio.headers import ogg_is_cut
from service.audio.timeline import Timeline
from service.audio.track import Track
from service.audio.window import Window

# Only formats that hold their own samples, no way to open a file or URL, and no decoding of pictures while probing.
_OPTIONS = {
    "format_whitelist": (
        "wav,w64,aiff,caf,au,nistsphere,flac,wv,tta,ape,mp3,aac,ac3,eac3,mov,ogg,matroska,asf,avi,mxf,mpegts,mpeg"
    ),
    "protocol_whitelist": "none",
    "codec_whitelist": ",".join(name for name in av.codecs_available if name.startswith(streams.AUDIO_CODECS)),
}
_STATES_LENGTH = ("flac", "mov", "matroska", "wv", "tta", "ape", "mxf")  # for the rest FFmpeg guesses from the bit rate
_STATES_TIMES = ("mov", "matroska", "mxf", "mpeg")  # the rest only count their samples
_PROBED_PACKETS = 64  # in which a stream's first frame is looked for
_SLACK_SECONDS = 0.2  # encoder delay and padding, which a stated length may or may not include
_BLOCK_FRAMES = 1 << 15


def open_tracks(file: Window, asked: int | None, max_samples: int) -> list[Track]:
    """One track, or one for each mono stream. There is none where the file has no audio that can be decoded."""
    try:
        with _open(file) as container:
            chosen = streams.choose(container, asked)[: MAX_TRACKS + 1]
            others = [index for index in range(len(container.streams.audio)) if asked is None and index not in chosen]
            unused = (
                f"Stream {chosen[0]} was used, and not {streams.describe(container, others)}"
                if chosen and others
                else ""
            )
            picture, name = streams.picture_start(container), container.format.name
        with _open(file) as container:
            counts = _count_frames(container, chosen, max_samples)
        probes = [_probe(file, index) for index in chosen]
    except av.FFmpegError:
        return []
    origin = min((start for start in (picture, *(start for _, start, _ in probes)) if start is not None), default=0.0)
    for index, frames, (track, _, least) in zip(chosen, counts, probes, strict=True):
        timed = picture is not None or name.startswith(_STATES_TIMES)
        timeline = Timeline(origin, track.sample_rate, picture is not None, name.startswith("mpeg")) if timed else None
        track.frames, track.unused_streams = frames, unused
        track.blocks = _decode(file, index, track, least, timeline)
    return [track for track, _, _ in probes]


def add_labels(file: Window, track: Track) -> None:
    """For a file whose samples another library reads."""
    with suppress(av.FFmpegError), _open(file) as container:
        for stream in container.streams.audio[:1]:
            if stream.codec_context is not None and stream.channels == track.channels:
                track.labels, track.open_order = (
                    streams.labels(container, stream),
                    streams.open_order(container, stream),
                )


def _probe(file: Window, index: int) -> tuple[Track, float | None, int]:
    """The stream as a track, the time of its first frame, and the frames that it should at least have."""
    with _open(file) as container:
        stream = _only(container, index)
        track = Track(
            stream.sample_rate,
            stream.channels,
            0,
            labels=streams.labels(container, stream),
            open_order=streams.open_order(container, stream),
            cut=container.format.name == "ogg" and ogg_is_cut(file),
        )
        start, first_packet = None, b""
        with suppress(av.FFmpegError):
            for packet in islice(container.demux(stream), _PROBED_PACKETS):
                first_packet = first_packet or bytes(packet)
                with suppress(av.FFmpegError):
                    if frames := packet.decode():
                        start = frames[0].time
                        break
        track.lossy_codec = streams.lossy_codec(stream, first_packet)
        return track, start, _least_frames(file, container, stream)


def _only(container: InputContainer, index: int) -> av.AudioStream:
    """The audio stream at this position. The demuxer then skips the others, a picture above all."""
    stream = container.streams.audio[index]
    for other in container.streams:
        if other.index != stream.index:
            other.discard = Discard.all
    return stream


def _open(file: Window) -> InputContainer:
    return av.open(file.part(), "r", container_options=_OPTIONS, metadata_errors="replace")


def _count_frames(container: InputContainer, chosen: list[int], max_samples: int) -> list[int]:
    """Add up the packets' lengths without decoding them, and stop past the limit. A header's word is not taken."""
    wanted = [container.streams.audio[index] for index in chosen]
    scales = {stream.index: float((stream.time_base or 0) * stream.sample_rate) for stream in wanted}
    frames, firsts = dict.fromkeys(scales, 0.0), dict[int, int]()
    gaps_count = container.format.name.startswith(("mov", "matroska"))
    most = max_samples / max([stream.channels for stream in wanted], default=1)
    for stream in container.streams.video:
        stream.discard = Discard.all
    with suppress(av.FFmpegError):
        for packet in container.demux(wanted) if wanted else ():
            index = packet.stream.index
            if gaps_count and packet.pts is not None:
                frames[index] = max(frames[index], (packet.pts - firsts.setdefault(index, packet.pts)) * scales[index])
            frames[index] += max(packet.duration or 0, 0) * scales[index]
            if frames[index] > most:
                break
    return [round(count) for count in frames.values()]


def _least_frames(file: Window, container: InputContainer, stream: av.AudioStream) -> int:
    """A file that gives fewer frames than this was cut."""
    name = container.format.name
    has_frame_count = name == "mp3" and any(mark in file.at(0, 64) for mark in (b"Xing", b"Info", b"VBRI"))
    if not (name.startswith(_STATES_LENGTH) or has_frame_count):
        return 0
    if stream.duration and stream.time_base:
        seconds = float(stream.duration * stream.time_base)
    elif container.duration and len(container.streams) == 1:
        seconds = (container.duration - (container.start_time or 0)) / av.time_base
    else:
        return 0
    return round((seconds - (0 if name == "flac" else _SLACK_SECONDS)) * stream.sample_rate)


def _decode(file: Window, index: int, track: Track, least: int, timeline: Timeline | None) -> Generator[Floats]:
    frames = 0
    converter, layout = None, None
    with _open(file) as container:
        for frame in _frames(container, _only(container, index), track):
            if (frame.sample_rate, frame.layout.nb_channels) != (track.sample_rate, track.channels):
                raise InputError(
                    "changing_format",
                    f"Near {frames / track.sample_rate:.1f} s the audio changes between {track.sample_rate} Hz in "
                    f"{track.channels} channels and {frame.sample_rate} Hz in {frame.layout.nb_channels}, "
                    "as where files were joined. Send one of the parts.",
                )
            silence = timeline.silence_before(frame.time, frame.samples) if timeline else 0
            if silence or converter is None or layout != (frame.format.name, frame.layout.name):
                yield from _convert(converter, None)
                # Only the number type changes: the rate and the channels are the frame's own.
                converter = av.AudioResampler("flt", frame.layout, frame.sample_rate, _BLOCK_FRAMES)
                layout = frame.format.name, frame.layout.name
            if silence:
                track.gaps.append((frames, silence))
            for done in range(0, silence, _BLOCK_FRAMES):
                yield np.zeros((min(_BLOCK_FRAMES, silence - done), track.channels), np.float32)
            frames += silence + frame.samples
            frame.pts = None
            yield from _convert(converter, frame)
    yield from _convert(converter, None)
    track.cut |= frames < least and not track.damaged


def _frames(container: InputContainer, stream: av.AudioStream, track: Track) -> Iterator[av.AudioFrame]:
    """Every frame that decodes. A bad packet is damage if good ones follow it, and otherwise a cut or a tag."""
    name, lossless = container.format.name, track.lossy_codec is None
    options = {"err_detect": "crccheck+explode"} if lossless else {}
    if lossless and name == "caf":
        options["flags2"] = "+skip_manual"  # else ALAC's last packet, short already, is trimmed once more
    stream.codec_context.options, stream.codec_context.thread_count = options, 1
    failed, position = False, None
    try:
        for packet in container.demux(stream):
            try:
                frames = packet.decode()
            except av.FFmpegError:
                failed = True
                continue
            track.damaged |= failed and bool(frames)
            if name == "flac" and packet.pts is not None:  # its parser skips bad frames, and only their numbers tell
                track.damaged |= position is not None and packet.pts > position
                position = packet.pts + sum(frame.samples for frame in frames)
            yield from frames
    except av.FFmpegError:
        track.cut = True
    track.cut |= failed and lossless and not track.damaged


def _convert(converter: Any, frame: av.AudioFrame | None) -> Iterator[Floats]:
    for block in converter.resample(frame) if converter else ():
        yield np.frombuffer(block.planes[0], np.float32, block.samples * block.layout.nb_channels).reshape(
            block.samples, -1
        )
