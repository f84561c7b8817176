"""Decoded frames to blocks of floats, with silence in their gaps."""

from collections.abc import Generator, Iterable, Iterator

import av
import numpy as np

from pnlcore.errors import InputError
from pnlcore.hosting import Floats
from service.audio.frames import Piece
from service.audio.timeline import Timeline
from service.audio.track import Track

_BLOCK_FRAMES = 1 << 15


def gather(pieces: Iterable[Piece], track: Track, timeline: Timeline | None) -> Generator[Floats, None, int]:
    """Returns the number of frames."""
    converter, position = _Converter(track), 0
    for frame, time, first, last, _ in pieces:
        rate = frame.sample_rate
        count = last - first if rate == track.sample_rate else round((last - first) * track.sample_rate / rate)
        if silence := timeline.silence_before(time, count) if timeline else 0:
            yield from converter.finish()
            track.gaps.append((position, silence))
            for done in range(0, silence, _BLOCK_FRAMES):
                yield np.zeros((min(_BLOCK_FRAMES, silence - done), track.channels), np.float32)
            position += silence
        frame.pts = None
        if last - first < frame.samples:
            yield from converter.finish()
            converter.start(frame, position)
            yield np.concatenate(list(converter.finish()))[first:last]
        elif not converter.add(frame):
            yield from converter.finish()
            converter.start(frame, position)
        elif converter.queue.samples >= _BLOCK_FRAMES:
            yield from converter.take()
        position += count
    yield from converter.finish()
    return position


def without_lead(blocks: Iterable[Floats], track: Track, frames: int) -> Generator[Floats]:
    """Move the first `frames` frames to the track's `lead`."""
    left = frames
    for block in blocks:
        if left > 0:
            track.lead.append(block[:left])
        if left < len(block):
            yield block[max(left, 0) :]
        left -= len(block)
    ends = ((max(start - frames, 0), start + length - frames) for start, length in track.gaps)
    track.early -= sum(max(min(start + length, frames) - start, 0) for start, length in track.gaps)
    track.gaps = [(start, stop - start) for start, stop in ends if stop > start]


class _Converter:
    """Converts many frames of one format at a time: a call for each would cost as much as decoding it."""

    def __init__(self, track: Track) -> None:
        self.queue = av.AudioFifo()
        self._track = track
        self._resampler: av.AudioResampler | None = None

    def start(self, frame: av.AudioFrame, position: int) -> None:
        track, channels = self._track, frame.layout.nb_channels
        if channels != track.channels:
            raise InputError(
                "changing_format",
                f"Near {position / track.sample_rate:.1f} s the audio changes from {track.channels} to {channels} "
                "channels, as where files were joined. Send one of the parts.",
            )
        if frame.sample_rate != track.sample_rate and track.other_rate is None:
            track.other_rate = position, frame.sample_rate
        self._resampler, self.queue = av.AudioResampler("flt", frame.layout, track.sample_rate), av.AudioFifo()
        self.queue.write(frame)

    def add(self, frame: av.AudioFrame) -> bool:
        """False if the frame needs a new start."""
        if self._resampler is None:
            return False
        try:
            self.queue.write(frame)
        except ValueError:
            return False
        return True

    def take(self) -> Iterator[Floats]:
        if frame := self.queue.read():
            yield from self._convert(frame)

    def finish(self) -> Iterator[Floats]:
        yield from self.take()
        yield from self._convert(None)
        self._resampler = None

    def _convert(self, frame: av.AudioFrame | None) -> Iterator[Floats]:
        for block in self._resampler.resample(frame) if self._resampler else ():
            if block is not None:
                count = block.samples * self._track.channels
                yield np.frombuffer(block.planes[0], np.float32, count).reshape(block.samples, -1)  # type: ignore[call-overload]
