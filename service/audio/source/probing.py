"""Hold a file that was written again against the upload, so that nothing is lost in silence."""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import av

from service.audio import mp4, ogg, streams
from service.audio.ffmpeg import open_container
from service.audio.source.measured_tags import is_measured
from service.audio.window import Window

Facts = dict[str, Any]
"""Each under words for the user."""

_RENEWED_TAGS = (
    "encoder", "duration", "bps", "number_of_", "_statistics_", "major_brand", "minor_version", "compatible_brands",
    "vendor_id", "itunsmpb", "creation_time",
)  # fmt: skip
_KINDS = {"video": "the picture", "audio": "audio stream", "subtitle": "subtitle stream"}


def differences(old: Window, new: Window, replaced: Collection[int], counts_packets: bool) -> list[str]:
    """What `old` has that `new` lacks, or has otherwise. `replaced` are the indices of the streams with new sound."""
    try:
        before, after = (_facts(file, counts_packets) for file in (old, new))
    except av.FFmpegError:
        return ["all of it, as the output cannot be read back"]
    with open_container(old) as container:
        renewed = {f"some packets of {name}" for each, name in _named(container) if each.index in replaced}
    lost = [name for name, value in before.items() if after.get(name) != value and name not in renewed]
    return [name for name in lost if not any(name.endswith(f" of {whole}") and whole not in after for whole in lost)]


def _named(container: Any) -> Iterator[tuple[Any, str]]:
    """Each stream, by its kind and its place among those of that kind."""
    counts = Counter[str]()
    for stream in container.streams:
        is_cover = stream.type == "video" and stream not in streams.pictures(container)
        kind = "the cover" if is_cover else _KINDS.get(stream.type, f"{stream.type} stream")
        yield stream, kind if kind.startswith("the") and not counts[kind] else f"{kind} {counts[kind]}"
        counts[kind] += 1


def _facts(file: Window, counts_packets: bool) -> Facts:
    with open_container(file) as container:
        facts = _tags(container.metadata, "the file")
        chapters = [(round(float(c["start"] * (c["time_base"] or 0)), 2), c["metadata"]) for c in container.chapters()]
        facts |= {"the chapters": chapters} if chapters else {}
        names = {stream.index: name for stream, name in _named(container)}
        for stream in container.streams:
            facts |= _of_stream(stream, names[stream.index])
        if container.format.name == "ogg":
            facts["the chain of streams"] = len(ogg.links(file))
            facts |= {"the Skeleton index": True} if b"fishead" in file.at(0, 64) else {}
        packets = Counter[str]()
        with suppress(av.FFmpegError):
            packets.update(
                names[each.stream.index] for each in (container.demux() if counts_packets else ()) if each.size
            )
    facts |= {
        f"some packets of {name}": count for name, count in packets.items() if name.startswith(tuple(_KINDS.values()))
    }
    with suppress(*mp4.MALFORMED):
        tracks = movie.all("trak") if (movie := mp4.read_movie(file, even_in_part=True)) else []
        for k, track in enumerate(each for each in tracks if each["mdia/hdlr"].body[8:12] == b"soun"):
            boxes = mp4.sound_boxes(track["mdia/minf/stbl/stsd"]).keys() - {b"chan", b"chnl"}  # those name the speakers
            facts |= {f"the box {name.decode('latin-1')!r} of audio stream {k}": True for name in boxes}
    return facts


def _of_stream(stream: Any, name: str) -> Facts:
    codec = stream.codec_context
    facts = {name: codec and codec.codec.canonical_name.replace("mp2", "mp3")} | _tags(stream.metadata, name)
    facts |= {f"the flags of {name}": stream.disposition} if stream.disposition & ~av.stream.Disposition.default else {}
    if stream.type == "video" and codec:
        facts[f"the shape of {name}"] = codec.width, codec.height, streams.pixel_shape(stream) or 1
    if stream.type == "audio" and codec:
        facts[f"the speakers of {name}"] = codec.layout.name if codec.channels > 2 else codec.channels
        facts[f"the sample rate of {name}"] = codec.sample_rate
    return facts


def _tags(tags: dict[str, str], owner: str) -> Facts:
    kept = {
        name: value for name, value in tags.items() if not (name.lower().startswith(_RENEWED_TAGS) or is_measured(name))
    }
    return {
        f"the tag {name.lower()!r:.40} of {owner}": value for name, value in kept.items() if value not in ("", "und")
    }
