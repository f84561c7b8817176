"""Encode one track as the upload's was encoded, into a file that holds it alone."""

import io
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import IO, Any

import av
import numpy as np
import soundfile

from pnlcore.hosting import Floats
from service.audio.levels import Rounder
from service.audio.source.sink import Sink
from service.audio.window import Window

ENCODERS = {"aac": "aac", "mp3": "libmp3lame", "mp2": "mp2", "opus": "libopus", "ac3": "ac3", "eac3": "eac3",
             "vorbis": "vorbis", "flac": "flac", "alac": "alac"}  # fmt: skip
KILOBITS = {
    "mp3": (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    "mp2": (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    "ac3": (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 576, 640),
}
# Takes WAV's order of speakers to Vorbis's, which libsndfile leaves to its caller.
_VORBIS_ORDER = {
    3: (0, 2, 1), 5: (0, 2, 1, 3, 4), 6: (0, 2, 1, 4, 5, 3), 7: (0, 2, 1, 5, 6, 4, 3), 8: (0, 2, 1, 6, 7, 4, 5, 3),
}  # fmt: skip
_HEADROOM = 1.15  # an encoder with a varying rate often stays under the one that it is given
_MOST_OPUS_BITS = 256_000  # a second, in each channel
_MOST_AAC_BITS = 6  # a sample
_PCM_PACKET, _VORBIS_WRITE = 1024, 1 << 14
_BITEXACT = {"fflags": "+bitexact"}


@dataclass(frozen=True)
class Encoder:
    codec: str
    muxer: str
    sample_rate: int
    layout: str
    channels: int
    bits: int | None
    """Of the whole numbers that it takes. None for floats."""
    least_bit_rate: float
    """The upload's. 0 for a lossless codec."""
    options: dict[str, str]
    muxer_options: dict[str, str]
    delay: int = 0
    """Frames that its decoder gives before the first that it was fed."""
    skip: int | None = None
    """How many frames are to come before the first, where that is the upload's number and not the encoder's own."""
    effort: float = 1.0
    """Multiplies the bit rate that is asked for."""

    def encode(self, blocks: Iterable[Floats], file: IO[bytes], links: Sequence[int] = ()) -> float:
        """Returns the bit rate. `links` are the frames of each stream, where Ogg chains several."""
        file.seek(0)
        file.truncate()
        rates = [self._appended(part, file) for part in _cut(blocks, links[:-1])]
        return float(np.average(rates, weights=np.add(links, 1) if links else None))

    def _appended(self, blocks: Iterable[Floats], file: IO[bytes]) -> float:
        file.seek(0, io.SEEK_END)
        if self.codec == "vorbis":
            return self._by_libsndfile(blocks, file)
        return self.by_ffmpeg(_shifted(blocks, 0 if self.skip is None else self.skip - self.delay), file)[0]

    def raised(self, bit_rate: float) -> "Encoder | None":
        """One to try next, if this one's `bit_rate` was under the upload's and more can be asked for."""
        if bit_rate >= self.least_bit_rate or self.codec in (*KILOBITS, "eac3"):
            return None
        more = replace(self, effort=self.effort * _HEADROOM * self.least_bit_rate / max(bit_rate, 1))
        return more if more._asked_rate() > self._asked_rate() else None

    def _asked_rate(self) -> int:
        rate, samples = self.least_bit_rate, self.sample_rate * self.channels
        if self.codec in KILOBITS:
            steps = [
                step
                for step in KILOBITS[self.codec]
                if self.codec == "ac3" or self.sample_rate >= 32_000 or step <= 160
            ]
            return 1000 * next((step for step in steps if 1000 * step >= 0.995 * rate), steps[-1])
        if self.codec == "eac3":
            return 1000 * math.ceil(0.995 * rate / 1000)
        most = _MOST_OPUS_BITS * self.channels if self.codec == "opus" else _MOST_AAC_BITS * samples
        # Under a bit a sample, a second generation is plainly worse than the first.
        least = samples if self.codec == "aac" else samples / 2
        return round(min(max(rate * _HEADROOM, least) * self.effort, most))

    def by_ffmpeg(self, blocks: Iterable[Floats], file: IO[bytes]) -> tuple[float, int]:
        """The bit rate, and the delay."""
        kind = {None: "flt", 16: "s16", 24: "s32"}[self.bits]
        rounder, size, position, delay = Rounder(self.bits or 24, range(self.channels)), 0, 0, None
        with (
            Sink(file) as sink,
            av.open(sink, "w", self.muxer, container_options=_BITEXACT | self.muxer_options) as container,
        ):
            name, options = ENCODERS.get(self.codec, self.codec), {"flags": "+bitexact"} | self.options
            stream: Any = container.add_stream(name, self.sample_rate, options, layout=self.layout)
            formats = [each.name for each in stream.codec_context.codec.audio_formats]
            stream.codec_context.format = next((each for each in formats if each.startswith(kind)), formats[0])
            if self.least_bit_rate:
                stream.codec_context.bit_rate = self._asked_rate()
            for block in self._parts(blocks):
                frame = None
                if block is not None:
                    if self.bits:
                        block = rounder(block).astype(np.int16) if self.bits == 16 else rounder(block) << 8
                    samples = np.ascontiguousarray(block, None if self.bits else np.float32).reshape(1, -1)
                    frame = av.AudioFrame.from_ndarray(samples, kind, self.layout)  # type: ignore[arg-type]
                    frame.sample_rate, frame.pts = self.sample_rate, position
                    position += len(block)
                for packet in stream.encode(frame):
                    size, delay = size + packet.size, -(packet.pts or 0) if delay is None else delay
                    container.mux(packet)
        return 8 * size * self.sample_rate / max(position + (delay or 0), 1), delay or 0

    def _parts(self, blocks: Iterable[Floats]) -> Iterator[Any]:
        """None ends them."""
        for block in blocks:
            size = _PCM_PACKET if self.codec.startswith("pcm") else max(len(block), 1)
            yield from (block[start : start + size] for start in range(0, len(block), size))
        yield None

    def _by_libsndfile(self, blocks: Iterable[Floats], file: IO[bytes]) -> float:
        """FFmpeg's own Vorbis encoder is experimental, and PyAV comes without libvorbis."""
        # Quality runs from 0 to 1, and doubles the bit rate about every 0.4.
        bits = self._asked_rate() / (self.sample_rate * self.channels)
        quality = min(max(0.35 + 0.4 * math.log2(bits / 1.4), 0.0), 1.0)
        order, frames = _VORBIS_ORDER.get(self.channels, range(self.channels)), 0
        start = file.tell()
        with (
            Sink(file) as sink,
            soundfile.SoundFile(
                sink, "w", self.sample_rate, self.channels, "VORBIS", format="OGG", compression_level=1 - quality
            ) as sound,
        ):
            for block in blocks:
                for at in range(0, len(block), _VORBIS_WRITE):
                    sound.write(block[at : at + _VORBIS_WRITE].take(order, axis=1))
                frames += len(block)
        with av.open(Window(file, start, file.seek(0, io.SEEK_END)), "r", "ogg") as container:
            return 8 * sum(packet.size for packet in container.demux()) * self.sample_rate / max(frames, 1)


def _cut(blocks: Iterable[Floats], lengths: Sequence[int]) -> Iterator[Iterator[Floats]]:
    """Parts of these lengths, and then the rest. Each must be read to its end before the next."""
    source = iter(blocks)

    def part(frames: int) -> Iterator[Floats]:
        nonlocal source
        for block in source:
            yield block[:frames]
            if (frames := frames - len(block)) <= 0:
                source = chain([block[len(block) + frames :]], source)
                return

    yield from map(part, lengths)
    yield source


def _shifted(blocks: Iterable[Floats], frames: int) -> Iterator[Floats]:
    """With that much silence in front, or if negative without that much, which the old encoder's lead-in fills."""
    for block in blocks:
        if frames > 0:
            yield np.zeros((frames, block.shape[1]), np.float32)
        yield block[max(-frames, 0) :]
        frames = min(frames + len(block), 0)
