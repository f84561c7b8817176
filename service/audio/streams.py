"""Which audio streams of a container make the recording, and what FFmpeg knows of each."""

from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import islice

import av
from av.container import InputContainer
from av.stream import Disposition

from pnlcore.errors import InputError
from service.audio.flac_metadata import picture_block
from service.audio.labels import Labels, from_tags

AUDIO_CODECS = (
    "pcm_", "adpcm_", "flac", "alac", "wavpack", "tta", "ape", "mp1", "mp2", "mp3", "aac", "ac3", "eac3", "wma",
    "vorbis", "opus", "libopus", "gsm", "amr", "s302m", "dca", "truehd", "mlp",
)  # fmt: skip

_COVER_TYPES = {b"\xff\xd8\xff": "image/jpeg", b"\x89PNG": "image/png"}
_SPELLINGS = {
    "vorbis": "Vorbis", "opus": "Opus", "ac3": "AC-3", "eac3": "E-AC-3", "wavpack": "WavPack", "truehd": "TrueHD",
    "amr_nb": "AMR", "amr_wb": "AMR-WB", "wmav1": "WMA", "wmav2": "WMA",
}  # fmt: skip
_MOST_NAMED = 8
_MOST_CHANNELS = 1024  # a header that states more is damaged, and just to name millions takes minutes
_WAVPACK_HYBRID = 24, 0x08  # the byte of a block's header, and its bit
_ALAC_MAX_RUN = slice(-14, -12)  # of the codec's header: Apple's encoder writes 255, and FFmpeg's 0


def choose(container: InputContainer, asked: int | None) -> list[int]:
    """Positions among the audio streams: the one asked for, all of them if they are mono, or else the default one."""
    streams = container.streams.audio
    usable = [index for index, stream in enumerate(streams) if is_usable(stream)]
    if asked is not None and usable:
        if asked not in usable:
            raise InputError(
                "invalid_param",
                f"'audio_stream' is {asked}, and the file has no such stream that can be decoded. "
                f"Its audio streams are {describe(container, range(len(streams)))}.",
            )
        return [asked]
    shapes = {(streams[index].codec_context.channels, streams[index].codec_context.sample_rate) for index in usable}
    if len(shapes) == 1 and shapes.pop()[0] == 1:
        return usable
    return ([index for index in usable if streams[index].disposition & Disposition.default] or usable)[:1]


def describe(container: InputContainer, indices: Sequence[int]) -> str:
    def one(index: int) -> str:
        stream = container.streams.audio[index]
        if not is_usable(stream):
            return f"{index} (an unknown codec)"
        facts = [
            f"{stream.codec_context.channels} channel{'s' * (stream.codec_context.channels > 1)}",
            f"{stream.codec_context.sample_rate} Hz",
        ]
        names = [stream.metadata.get(key, "") for key in ("language", "title")]
        return f"{index} ({', '.join([*facts, *(f'{name!r:.40}' for name in names if name not in ('', 'und'))])})"

    more = f" and {len(indices) - _MOST_NAMED} more" if len(indices) > _MOST_NAMED else ""
    return ", ".join(map(one, indices[:_MOST_NAMED])) + more


def pictures(container: InputContainer) -> list[av.VideoStream]:
    """The moving ones: a cover is none."""
    return [stream for stream in container.streams.video if not stream.disposition & Disposition.attached_pic]


def pixel_shape(stream: av.VideoStream) -> Fraction | None:
    """A pixel's width against its height, as the container or else the codec states it."""
    shape = stream.sample_aspect_ratio
    return Fraction(shape.numerator, shape.denominator) if shape else None


def covers(container: InputContainer) -> tuple[tuple[int, bytes], ...]:
    """As blocks of a FLAC file. They are the first packets of a container that was just opened."""
    count = len(container.streams.video) - len(pictures(container))
    found = []
    with suppress(av.FFmpegError):
        for packet in islice(container.demux(), count):
            data = bytes(packet)
            found += [picture_block(kind, data) for magic, kind in _COVER_TYPES.items() if data.startswith(magic)]
    return tuple(found)


def picture_start(container: InputContainer) -> float | None:
    """In seconds. None where there is no moving picture. Reads on in the container."""
    moving = pictures(container)
    # Pictures are not decoded, so for H.264 in Matroska FFmpeg gives the audio's start as theirs.
    stated = [] if container.format.name.startswith("matroska") else moving
    starts = [each.start_time * each.time_base for each in stated if each.start_time is not None and each.time_base]
    with suppress(av.FFmpegError):
        for packet in islice(container.demux(moving), 1) if moving else ():
            if packet.pts is not None and packet.time_base and not packet.is_discard:
                starts.append(packet.pts * packet.time_base)
    return float(min(starts)) if starts else None


def labels(container: InputContainer, stream: av.AudioStream) -> Labels:
    """Ogg keeps its tags in the stream, and other formats in the container."""
    tags = {**stream.metadata, **container.metadata}
    return from_tags(tags, [channel.name for channel in stream.codec_context.layout.channels])


def lossy_codec(stream: av.AudioStream, first_packet: bytes) -> str | None:
    codec = stream.codec_context.codec
    if codec.name == "wavpack":
        byte, bit = _WAVPACK_HYBRID
        return "hybrid WavPack" if first_packet[byte:] and first_packet[byte] & bit else None
    lossless = (stream.profile or "").startswith("DTS-HD MA") if codec.name == "dca" else codec.lossless
    return None if lossless else spelt(codec.canonical_name)


def spelt(codec: str) -> str:
    """From FFmpeg's name for it."""
    return _SPELLINGS.get(codec, codec.upper().replace("_", " "))


def open_order(container: InputContainer, stream: av.AudioStream) -> str | None:
    """The codec's name, if it has an order of speakers of its own and the writer is not known to follow it."""
    codec, names = stream.codec_context, {channel.name for channel in stream.codec_context.layout.channels}
    if stream.codec_context.channels <= 2 or "FL" not in names:
        return None
    if codec.codec.canonical_name == "alac":
        return None if (codec.extradata or b"")[_ALAC_MAX_RUN] == b"\0\0" else "ALAC"
    tags = {name.lower(): value for name, value in {**container.metadata, **stream.metadata}.items()}
    if codec.codec.canonical_name in ("vorbis", "opus") and not tags.get("encoder", "").startswith(("Lavc", "opusenc")):
        return spelt(codec.codec.canonical_name)
    return None


def is_usable(stream: av.AudioStream) -> bool:
    codec = stream.codec_context
    if codec is None or not codec.name.startswith(AUDIO_CODECS):
        return False
    return codec.sample_rate > 0 and 0 < codec.channels <= _MOST_CHANNELS
