"""For each kind of container, the way in which encoded sound gets into it."""

import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO, Literal

import av
import numpy as np

from service.audio import mp4, ogg
from service.audio.ffmpeg import open_container
from service.audio.headers import start_of_end_tags
from service.audio.source import transport
from service.audio.source.encoder import Encoder
from service.audio.source.likeness import encoder_like
from service.audio.source.measured_tags import in_ape, in_comments, in_id3
from service.audio.source.new_sound import NewSound
from service.audio.source.remuxing import remux
from service.audio.source.splicing import splice
from service.audio.track import Track
from service.audio.window import Window

_BARE = {"mp3": "mp3", "mp2": "mp2", "aac": "adts", "ac3": "ac3", "eac3": "eac3"}
"""The muxers of formats that are only packets, with perhaps tags at either end."""
_REMUXED = {"mkv": "matroska", "mka": "matroska", "webm": "webm"}
_OPTIONS = {
    "mp3": {"id3v2_version": "0"},
    "ts": {"mpegts_copyts": "1", "pes_payload_size": "0"},
    "m2ts": {"mpegts_copyts": "1", "pes_payload_size": "0", "mpegts_m2ts_mode": "1"},
}
_COPY_BYTES = 1 << 20


@dataclass
class Container:
    whole: Window
    file: Window
    """`whole` after any ID3 tags."""
    way: Literal["bare", "ogg", "splice", "ts", "remux"]
    muxer: str
    options: dict[str, str]
    encoders: dict[int, Encoder] = field(default_factory=dict)
    """By the index of the stream that each replaces, as are the `track_ids`."""
    track_ids: dict[int, int] = field(default_factory=dict)

    def write(self, sounds: Sequence[NewSound], output: IO[bytes]) -> Iterator[float]:
        """Yields the share that is done, first before anything but a header is written."""
        if self.way == "remux":
            return remux(self.file, sounds, output, self.muxer, self.options)
        if self.way == "ts":
            return self._copy(transport.splice(self.file, sounds), output)
        if self.way == "splice":
            return self._copy(splice(self.file, sounds), output)
        if self.way == "ogg":
            pairs = zip(ogg.links(self.file), ogg.links(sounds[0].file), strict=False)
            return self._copy((page for pair in pairs for page in ogg.with_tags_of(*pair, in_comments)), output)
        before, after = self.whole.at(0, self.file.start), self.file.at(start_of_end_tags(self.file), self.file.size)
        return self._copy([in_id3(before), sounds[0].file, in_ape(after)], output)

    def _copy(self, parts: Iterable[Window | bytes], output: IO[bytes]) -> Iterator[float]:
        yield 0.0
        told = 0
        for part in parts:
            pieces = (
                [part]
                if isinstance(part, bytes)
                else (part.at(at, _COPY_BYTES) for at in range(0, part.size, _COPY_BYTES))
            )
            for piece in pieces:
                output.write(piece)
                if output.tell() > told + 16 * _COPY_BYTES:
                    yield min((told := output.tell()) / self.whole.size, 1.0)


def container_for(whole: Window, file: Window, extension: str, tracks: Sequence[Track]) -> Container | None:
    """None unless a trial with a moment of silence shows that the file can be written."""
    with open_container(file) as source:
        options = _OPTIONS.get(extension, {})
        if source.format.name.startswith("mov"):
            muxer = "mov" if extension == "mov" else "mp4"
            container = Container(whole, file, "splice" if _has_index(file) else "remux", muxer, options)
        elif extension in _BARE:
            container = Container(whole, file, "bare", _BARE[extension], options)
        elif extension in ("ts", "m2ts"):
            container = Container(whole, file, "ts", "mpegts", options)
        elif extension in _REMUXED:
            container = Container(whole, file, "remux", _REMUXED[extension], options)
        elif extension in ("ogg", "opus") and len(source.streams.audio) == 1:
            container = Container(whole, file, "ogg", "ogg", options)
        else:
            return None
        trials = []
        for track in tracks:
            assert track.coded is not None
            stream = source.streams[track.coded.index]
            assert isinstance(stream, av.AudioStream)
            encoder = encoder_like(stream, track, container.muxer, options)
            if encoder is None or (container.way == "splice" and encoder.muxer == "ogg"):
                return None
            container.encoders[stream.index], container.track_ids[stream.index] = encoder, stream.id
            encoder.encode([np.zeros((1 << 13, track.channels), np.float32)], trial := io.BytesIO())
            trials.append(NewSound(Window(trial, 0, len(trial.getvalue())), encoder, track.coded, stream.id))
    try:
        next(container.write(trials, io.BytesIO()))
    except (av.FFmpegError, *mp4.MALFORMED):
        return None
    return container


def _has_index(file: Window) -> bool:
    return mp4.read_movie(file) is not None
