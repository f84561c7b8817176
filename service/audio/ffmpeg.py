"""FLAC, ALAC, the lossy formats and whatever libsndfile cannot read, through PyAV."""

import re
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import av
from av.container import InputContainer
from av.stream import Discard

from pnlcore.hosting import Floats
from pnlcore.params import MAX_TRACKS
from service.audio import frames, mp4, ogg, streams
from service.audio.gathering import gather, without_lead
from service.audio.timeline import LEAST_GAP_SECONDS, LEAST_GAP_WITH_PICTURE, ROUNDING_SECONDS, Timeline
from service.audio.track import Coded, Plain, Track
from service.audio.window import Window

# Only formats that hold their own samples, no way to open a file or URL, and no decoding of pictures while probing.
_OPTIONS = {
    "format_whitelist": (
        "wav,w64,aiff,caf,au,nistsphere,flac,wv,tta,ape,mp3,aac,ac3,eac3,amr,gsm,mov,ogg,matroska,asf,avi,mxf,mpegts,mpeg"
    ),
    "protocol_whitelist": "none",
    "codec_whitelist": ",".join(name for name in av.codecs_available if name.startswith(streams.AUDIO_CODECS)),
}
_STATES_LENGTH = ("flac", "mov", "matroska", "wv", "tta", "ape", "mxf")  # for the rest FFmpeg guesses from the bit rate
_STATES_TIMES = ("mov", "matroska", "mxf", "mpeg")  # the rest only count their samples
_HOLDS_PLAIN_SAMPLES = ("mov", "mxf", "avi")  # and no checksum of them
_PLAIN = {"u8": "PCM_U8", "s8": "PCM_S8", "s16": "PCM_16", "s24": "PCM_24", "s32": "PCM_32", "f32": "FLOAT",
          "f64": "DOUBLE", "alaw": "ALAW", "mulaw": "ULAW"}  # fmt: skip
_MXF_KEY = b"\6\x0e+4"
_PROBED_PACKETS = 64  # in which a stream's first frame is looked for
_SLACK_SECONDS = 0.2  # encoder delay and padding, which a stated length may or may not include
_MOST_LEAD_SECONDS = 1.0  # more sound than this before the picture is part of the programme
_LONGEST_SECONDS = 1e6  # a header that states more is wrong

NO_LIMIT = 1 << 62
RAW_TAGS: dict[str, Any] = {"metadata_errors": "surrogateescape"} if av.__version__.startswith("18.") else {}
"""Lets tags in another encoding than UTF-8 be written again as they are. From PyAV 19 on, they always can."""


@dataclass
class _Probe:
    """What is known of a stream before it is decoded."""

    position: int
    """Among the audio streams."""
    track: Track
    start: float | None
    least: int
    """A file that gives fewer frames than this was cut."""
    coded: Coded


def open_tracks(file: Window, asked: int | None, max_samples: int, to_rewrite: bool = False) -> list[Track]:
    """One track, or one for each mono stream. There is none where the file has no audio that can be decoded."""
    try:
        with open_container(file) as container:
            chosen = streams.choose(container, asked)[: MAX_TRACKS + 1]
            usable = map(streams.is_usable, container.streams.audio)
            others = {index: own for index, own in enumerate(usable) if asked is None and index not in chosen}
            unused = (
                f"Stream {chosen[0]} was used, and not {streams.describe(container, list(others))}"
                if chosen and others
                else ""
            )
            picture, name = streams.picture_start(container), container.format.name
            seconds = (container.duration or 0) / av.time_base
        movie = mp4.read_movie(file) if name.startswith("mov") else None
        probes = [_probe(file, index, movie) for index in chosen]
        counts = [round(seconds * probe.track.sample_rate) for probe in probes]  # enough to show progress by
        if max_samples < NO_LIMIT or not 0 < seconds < _LONGEST_SECONDS:
            with open_container(file) as container:
                counts = _count_frames(container, chosen, max_samples)
    except av.FFmpegError:
        return []
    origin = min((start for start in (picture, *(probe.start for probe in probes)) if start is not None), default=0.0)
    early = 0 if picture is None or not probes else _early_frames(picture - origin, probes[0])
    for count, probe in zip(counts, probes, strict=True):
        track, timeline = probe.track, None
        if picture is not None or name.startswith(_STATES_TIMES):
            least_gap = LEAST_GAP_SECONDS if picture is None else LEAST_GAP_WITH_PICTURE
            least_gap = ROUNDING_SECONDS if len(probe.coded.edits) > 1 else least_gap
            timeline = Timeline(origin, track.sample_rate, least_gap, name.startswith("mpeg"))
        track.frames, track.unused_streams, track.early = count, unused, early
        track.has_picture, track.stream, track.unread = picture is not None, probe.position, others
        track.blocks = _decode(file, probe, timeline, to_rewrite)
        if 0 < early <= _MOST_LEAD_SECONDS * track.sample_rate:
            track.blocks = without_lead(track.blocks, track, early)
    return [probe.track for probe in probes]


def open_container(file: Window, **options: str) -> InputContainer:
    return av.open(file.part(), "r", container_options=_OPTIONS | options, **RAW_TAGS)


def has_no_sound(file: Window) -> bool:
    """Whether it is a video that can be read, and has no audio stream."""
    with suppress(av.FFmpegError), open_container(file) as container:
        return bool(container.streams.video) and not container.streams.audio
    return False


def add_labels(file: Window, track: Track) -> None:
    """For a file whose samples another library reads."""
    with suppress(av.FFmpegError), open_container(file) as container:
        for stream in container.streams.audio[:1]:
            if stream.codec_context is not None and stream.codec_context.channels == track.channels:
                track.labels, track.open_order = (
                    streams.labels(container, stream),
                    streams.open_order(container, stream),
                )
                track.labels = replace(track.labels, flac_blocks=streams.covers(container))


def _early_frames(seconds: float, probe: _Probe) -> int:
    """Where the sound leads the picture by one packet, that is an encoder's lead-in, and its time is only rounded."""
    rate = probe.track.sample_rate
    if seconds <= ROUNDING_SECONDS:
        return 0
    return (
        probe.coded.frame_size if abs(seconds * rate - probe.coded.frame_size) <= rate / 2000 else round(seconds * rate)
    )


def _probe(file: Window, position: int, movie: mp4.Box | None) -> _Probe:
    with open_container(file) as container:
        covers = streams.covers(container)
        stream = _only(container, position)
        coded, rate, channels, frame_size = (
            Coded(stream.index),
            stream.codec_context.sample_rate,
            stream.codec_context.channels,
            0,
        )
        with suppress(av.FFmpegError):
            for packet in islice(container.demux(stream), _PROBED_PACKETS):
                if not coded.first_packet:
                    coded.first_packet = bytes(packet)
                    if packet.has_sidedata("skip_samples"):
                        coded.skip = int.from_bytes(bytes(packet.get_sidedata("skip_samples"))[:4], "little")
                try:
                    decoded = packet.decode()
                except av.FFmpegError:  # damaged sound still takes its time
                    if coded.start is None and packet.pts is not None:
                        coded.start = float(packet.pts * packet.time_base) + coded.skip / rate
                    continue
                if decoded:
                    coded.start = decoded[0].time if coded.start is None else coded.start
                    rate, frame_size = decoded[0].sample_rate, decoded[0].samples
                    break
        edits = mp4.edits_of(movie, stream.id)
        if len(edits) == 1 and not edits[0].start and coded.skip:  # the lead-in is stated elsewhere, as by iTunes
            edits = []
        if edits:
            coded.start, coded.skip, coded.edits = edits[0].time, round(edits[0].start * rate), edits
        coded.frame_size = frame_size
        track = Track(
            rate,
            channels,
            0,
            lossy_codec=streams.lossy_codec(stream, coded.first_packet),
            labels=replace(streams.labels(container, stream), flac_blocks=covers),
            open_order=streams.open_order(container, stream),
            coded=coded,
        )
        return _Probe(position, track, coded.start, _least_frames(file, container, stream), coded)


def _only(container: InputContainer, index: int) -> av.AudioStream:
    """The audio stream at this position. The demuxer then skips the others, a picture above all."""
    stream = container.streams.audio[index]
    for other in container.streams:
        if other.index != stream.index:
            other.discard = Discard.all
    return stream


def _count_frames(container: InputContainer, chosen: list[int], max_samples: int) -> list[int]:
    """Add up the packets' lengths without decoding them, and stop past the limit. A header's word is not taken."""
    wanted = [container.streams.audio[index] for index in chosen]
    scales = {stream.index: float((stream.time_base or 0) * stream.codec_context.sample_rate) for stream in wanted}
    counts, firsts = dict.fromkeys(scales, 0.0), dict[int, int]()
    gaps_count = container.format.name.startswith(("mov", "matroska"))
    most = max_samples / max([stream.codec_context.channels for stream in wanted], default=1)
    for stream in container.streams.video:
        stream.discard = Discard.all
    with suppress(av.FFmpegError):
        for packet in container.demux(wanted) if wanted else ():
            index = packet.stream.index
            if gaps_count and packet.pts is not None:
                counts[index] = max(counts[index], (packet.pts - firsts.setdefault(index, packet.pts)) * scales[index])
            if 0 < (packet.duration or 0) < 1 << 31:  # Ogg's last can be negative, and then comes as a huge one
                counts[index] += (packet.duration or 0) * scales[index]
            if counts[index] > most:
                break
    return [round(count) for count in counts.values()]


def _least_frames(file: Window, container: InputContainer, stream: av.AudioStream) -> int:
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
    return round((seconds - (0 if name == "flac" else _SLACK_SECONDS)) * stream.codec_context.sample_rate)


def _decode(file: Window, probe: _Probe, timeline: Timeline | None, to_rewrite: bool) -> Generator[Floats]:
    track = probe.track
    with open_container(file, **({"ignore_editlist": "1"} if probe.coded.edits else {})) as container:
        stream, name = _only(container, probe.position), container.format.name
        _configure(stream, name, probe)
        if probe.coded.edits:
            pieces = frames.edited(file, container, stream, track, probe.coded.edits)
        else:
            pieces = frames.decoded(file, container, stream, track)
        if name == "ogg" and timeline is None:
            pieces, timeline = _links(file, probe), Timeline(0.0, track.sample_rate, ROUNDING_SECONDS)
        elif name == "ogg":
            survey = ogg.survey(file)
            track.cut, track.damaged = survey.cut, bool(survey.losses)
        elif name.startswith("mpeg"):
            pieces = frames.without_stray_times(pieces)
        if to_rewrite and name == "mpegts":
            pieces = _dated(pieces, track)
        kind = re.fullmatch(r"pcm_(\w+?)([bl]e)?", stream.codec_context.name)
        if to_rewrite and kind and kind[1] in _PLAIN and name.startswith(_HOLDS_PLAIN_SAMPLES):
            track.plain = Plain(_PLAIN[kind[1]], "BIG" if kind[2] == "be" else "LITTLE")
            pieces = _located(pieces, file, track)
        count = yield from gather(pieces, track, timeline)
    track.cut |= count < probe.least and not track.damaged
    if timeline and track.coded and name != "ogg":  # which cannot state a late start
        silence = sum(length for start, length in track.gaps[:1] if not start)
        track.coded.late = min(silence, max(round(((probe.start or 0) - timeline.origin) * track.sample_rate), 0))
        track.coded.lags = timeline.lags


def _links(file: Window, probe: _Probe) -> Iterator[frames.Piece]:
    """An Ogg file may chain several streams. Each is read alone, as FFmpeg would leave the padding between them."""
    track, position = probe.track, 0
    for link in ogg.links(file):
        start, survey = position, ogg.survey(link)
        track.cut, track.damaged = track.cut or survey.cut, track.damaged or bool(survey.losses)
        try:
            container = open_container(link)
        except av.FFmpegError:
            track.damaged = True
            continue
        with container:
            if probe.position >= len(container.streams.audio):
                track.damaged = True
                continue
            _configure(stream := _only(container, probe.position), "ogg", probe)
            pieces = frames.decoded(link, container, stream, track)
            if survey.losses:
                pieces = frames.around_lost_pages(pieces, survey, track.sample_rate)
            elif survey.frames and stream.codec_context.name == "vorbis":  # FFmpeg leaves a short file's padding on
                pieces = frames.up_to(pieces, survey.frames)
            for piece in pieces:
                position = start + round(piece.time * track.sample_rate) if survey.losses and piece.time else position
                yield piece._replace(time=position / track.sample_rate)
                position += round((piece.last - piece.first) * track.sample_rate / piece.frame.sample_rate)
        probe.coded.links.append(position - start)


def _dated(pieces: Iterator[frames.Piece], track: Track) -> Iterator[frames.Piece]:
    """Note each piece's place and time stamp, so that new sound can be given the same."""
    assert track.coded is not None
    position = gaps = place = 0
    for piece in pieces:
        yield piece  # any silence before it is known only afterwards
        position += sum(length for _, length in track.gaps[gaps:])
        count = round((piece.last - piece.first) * track.sample_rate / piece.frame.sample_rate)
        gaps, place = len(track.gaps), max(place, piece.packet.pos or 0)
        if piece.packet.pts is not None:
            track.coded.stamps.extend((position, count, place, piece.packet.pts))
        position += count


def _configure(stream: av.AudioStream, container: str, probe: _Probe) -> None:
    lossless = probe.track.lossy_codec is None
    options = {"err_detect": "crccheck+explode"} if lossless else {}
    # In CAF, ALAC's last packet, short already, would be trimmed once more.
    if probe.coded.edits or (lossless and container == "caf"):
        options["flags2"] = "+skip_manual"
    if stream.codec_context.name in ("ac3", "eac3"):
        options["drc_scale"] = "0"  # else the gain would vary, as for listening at night
    stream.codec_context.options, stream.codec_context.thread_count = options, 1


def _located(pieces: Iterator[frames.Piece], file: Window, track: Track) -> Iterator[frames.Piece]:
    """Note where each piece lies in the file. If one is not there as it is, the track is not plain after all."""
    position = gaps = 0
    for piece in pieces:
        yield piece  # any silence before it is known only afterwards
        position += sum(length for _, length in track.gaps[gaps:])
        gaps, data, start = len(track.gaps), bytes(piece.packet), piece.packet.pos or 0
        if (key := file.at(start, 17)).startswith(_MXF_KEY) and len(key) == 17:
            start += 17 + (key[16] - 128 if key[16] > 127 else 0)
        if track.plain and file.at(start, len(data)) == data:
            start += piece.first * (len(data) // piece.frame.samples)
            track.plain.extents.extend((start, position, piece.last - piece.first))
        else:
            track.plain = None
        position += piece.last - piece.first
