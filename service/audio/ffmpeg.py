"""FLAC, ALAC, the lossy formats and whatever libsndfile cannot read, through PyAV."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

import av
import numpy as np
from av.container import InputContainer

from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats
from service.audio.headers import ogg_is_cut
from service.audio.track import Track
from service.audio.window import Window

_AUDIO_CODECS = (
    "pcm_", "adpcm_", "flac", "alac", "wavpack", "tta", "ape", "mp1", "mp2", "mp3", "aac", "ac3", "eac3", "wma",
    "vorbis", "opus", "libopus", "gsm",
)  # fmt: skip
# Only formats that hold their own samples, no way to open a file or URL, and no decoding of pictures while probing.
_OPTIONS = {
    "format_whitelist": "wav,w64,aiff,caf,au,flac,wv,tta,ape,mp3,aac,ac3,eac3,mov,ogg,matroska,asf,avi",
    "protocol_whitelist": "none",
    "codec_whitelist": ",".join(name for name in av.codecs_available if name.startswith(_AUDIO_CODECS)),
}
_STATES_LENGTH = ("flac", "mov", "matroska", "wv", "tta", "ape")  # for the rest FFmpeg guesses from the bit rate
_SLACK_SECONDS = 0.2  # encoder delay and padding, which a stated length may or may not include
_BLOCK_FRAMES = 1 << 15


def open_track(file: Window, max_samples: int, stack: ExitStack) -> Track | None:
    """None where the file has no audio that can be decoded."""
    try:
        with _open(file) as container:
            if not container.streams.audio:
                return None
            stream = container.streams.audio[0]
            codec = stream.codec_context
            if codec is None or not codec.name.startswith(_AUDIO_CODECS) or not (codec.sample_rate and codec.channels):
                return None
            track = Track(
                codec.sample_rate,
                codec.channels,
                _count_frames(container, max_samples // codec.channels),
                lossy_codec=None if codec.codec.lossless else codec.codec.canonical_name.upper(),
                audio_streams=len(container.streams.audio),
                cut=container.format.name == "ogg" and ogg_is_cut(file),
            )
            least = _least_frames(file, container)
        track.blocks = _decode(stack.enter_context(_open(file)), track, least)
    except av.FFmpegError:
        return None
    return track


def _open(file: Window) -> InputContainer:
    return av.open(file.part(), "r", container_options=_OPTIONS, metadata_errors="replace")


def _count_frames(container: InputContainer, most: int) -> int:
    """Add up the packets' lengths without decoding them, and stop past `most`. A header's word is not taken."""
    stream = container.streams.audio[0]
    scale = float((stream.time_base or 0) * stream.sample_rate)
    ticks = 0
    with suppress(av.FFmpegError):
        for packet in container.demux(stream):
            ticks += max(packet.duration or 0, 0)
            if ticks * scale > most:
                break
    return round(ticks * scale)


def _least_frames(file: Window, container: InputContainer) -> int:
    """A file that gives fewer frames than this was cut."""
    stream, name = container.streams.audio[0], container.format.name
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


def _decode(container: InputContainer, track: Track, least: int) -> Iterator[Floats]:
    frames = 0
    converter, layout = None, None
    for frame in _frames(container, track):
        if (frame.sample_rate, frame.layout.nb_channels) != (track.sample_rate, track.channels):
            raise InputError(
                "changing_format",
                f"Near {frames / track.sample_rate:.1f} s the audio changes between {track.sample_rate} Hz in "
                f"{track.channels} channels and {frame.sample_rate} Hz in {frame.layout.nb_channels}, "
                "as where files were joined. Send one of the parts.",
            )
        frames += frame.samples
        frame.pts = None
        if converter is None or layout != (frame.format.name, frame.layout.name):
            yield from _convert(converter, None)
            # Only the number type changes: the rate and the channels are the frame's own.
            converter = av.AudioResampler("flt", frame.layout, frame.sample_rate, _BLOCK_FRAMES)
            layout = frame.format.name, frame.layout.name
        yield from _convert(converter, frame)
    yield from _convert(converter, None)
    track.cut |= frames < least and not track.damaged


def _frames(container: InputContainer, track: Track) -> Iterator[av.AudioFrame]:
    """Every frame that decodes. A bad packet is damage if good ones follow it, and otherwise a cut or a tag."""
    stream, name, lossless = container.streams.audio[0], container.format.name, track.lossy_codec is None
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
