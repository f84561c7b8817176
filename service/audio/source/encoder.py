"""Encode one track as the upload's was encoded, into a file that holds it alone."""

import io
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

import av
import numpy as np
import soundfile

from pnlcore.hosting import Floats
from service.audio.levels import Rounder
from service.audio.track import Track

_ENCODERS = {"aac": "aac", "mp3": "libmp3lame", "mp2": "mp2", "opus": "libopus", "ac3": "ac3", "eac3": "eac3",
             "vorbis": "vorbis", "flac": "flac", "alac": "alac"}  # fmt: skip
_KILOBITS = {
    "mp3": (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    "mp2": (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    "ac3": (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 576, 640),
}
_OPTIONS = {
    # These keep the waveform, and so the peaks, over 10 dB closer than the defaults do, in a quarter of the time.
    "aac": {"aac_coder": "fast", "aac_pns": "0", "aac_is": "0", "aac_tns": "0"},
    "opus": {"vbr": "constrained"},  # else the rate can come out half as high again
}
_STATE_THEIR_DELAY = ("opus", "vorbis")
# Takes WAV's order of speakers to Vorbis's, which libsndfile leaves to its caller.
_VORBIS_ORDER = {
    3: (0, 2, 1), 5: (0, 2, 1, 3, 4), 6: (0, 2, 1, 4, 5, 3), 7: (0, 2, 1, 5, 6, 4, 3), 8: (0, 2, 1, 6, 7, 4, 5, 3),
}  # fmt: skip
_HEADROOM = 1.15  # an encoder with a varying rate often stays under the one that it is given
_MOST_OPUS_BITS = 256_000  # a second, in each channel
_MOST_AAC_BITS = 6  # a sample
_MOST_SKIP = 8192  # more frames than this are not an encoder's lead-in, but sound that an edit hides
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

    def encode(self, blocks: Iterable[Floats], file: IO[bytes]) -> float:
        """Returns the bit rate."""
        file.seek(0)
        file.truncate()
        if self.codec == "vorbis":
            return self._by_libsndfile(blocks, file)
        return self._by_ffmpeg(_shifted(blocks, 0 if self.skip is None else self.skip - self.delay), file)[0]

    def raised(self, bit_rate: float) -> "Encoder | None":
        """One to try next, if this one's `bit_rate` was under the upload's and more can be asked for."""
        if bit_rate >= self.least_bit_rate or self.codec in (*_KILOBITS, "eac3"):
            return None
        more = replace(self, effort=self.effort * _HEADROOM * self.least_bit_rate / max(bit_rate, 1))
        return more if more._asked_rate() > self._asked_rate() else None

    def _asked_rate(self) -> int:
        rate, samples = self.least_bit_rate, self.sample_rate * self.channels
        if self.codec in _KILOBITS:
            steps = [
                step
                for step in _KILOBITS[self.codec]
                if self.codec == "ac3" or self.sample_rate >= 32_000 or step <= 160
            ]
            return 1000 * next((step for step in steps if 1000 * step >= 0.995 * rate), steps[-1])
        if self.codec == "eac3":
            return 1000 * math.ceil(0.995 * rate / 1000)
        most = _MOST_OPUS_BITS * self.channels if self.codec == "opus" else _MOST_AAC_BITS * samples
        # Under a bit a sample, a second generation is plainly worse than the first.
        least = samples if self.codec == "aac" else samples / 2
        return round(min(max(rate * _HEADROOM, least) * self.effort, most))

    def _by_ffmpeg(self, blocks: Iterable[Floats], file: IO[bytes]) -> tuple[float, int]:
        """The bit rate, and the delay."""
        kind = {None: "flt", 16: "s16", 24: "s32"}[self.bits]
        rounder, size, position, delay = Rounder(self.bits or 24, range(self.channels)), 0, 0, None
        with av.open(file, "w", self.muxer, container_options=_BITEXACT | self.muxer_options) as container:
            name, options = _ENCODERS.get(self.codec, self.codec), {"flags": "+bitexact"} | self.options
            stream: Any = container.add_stream(name, self.sample_rate, options, layout=self.layout)
            formats = [each.name for each in stream.codec_context.codec.audio_formats]
            stream.format = next((each for each in formats if each.startswith(kind)), formats[0])
            if self.least_bit_rate:
                stream.bit_rate = self._asked_rate()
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
        sink = _Sink(file)
        with soundfile.SoundFile(
            sink, "w", self.sample_rate, self.channels, "VORBIS", format="OGG", compression_level=1 - quality
        ) as sound:
            for block in blocks:
                for start in range(0, len(block), _VORBIS_WRITE):
                    sound.write(block[start : start + _VORBIS_WRITE].take(order, axis=1))
                frames += len(block)
        if sink.error:
            raise sink.error
        file.seek(0)
        with av.open(file, "r", "ogg") as container:
            return 8 * sum(packet.size for packet in container.demux()) * self.sample_rate / max(frames, 1)


class _Sink:
    """Keeps the error of a write, which cannot pass through libsndfile."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.tell = file, file.tell
        self.error: OSError | None = None

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def write(self, data: bytes) -> int:
        try:
            self._file.write(data)
        except OSError as error:
            self.error = error
        return len(data)


def encoder_like(stream: av.AudioStream, track: Track, muxer: str, muxer_options: dict[str, str]) -> Encoder | None:
    """None where there is no encoder for the stream's codec, at its rate and layout, in this container."""
    coded, codec = track.coded, stream.codec_context.codec.canonical_name
    assert coded is not None
    if not (codec in _ENCODERS or codec.startswith("pcm_")) or "Atmos" in (stream.profile or ""):
        return None
    kind, lossy = stream.format.name if stream.format else "flt", codec in _ENCODERS and track.lossy_codec
    # With a fixed rate, the frames that were trimmed from the first and the last packet would make it seem higher.
    frames = coded.packets * stream.frame_size if codec in _KILOBITS and stream.frame_size else coded.frames
    bit_rate = 8 * coded.size * track.sample_rate / max(frames, coded.frames, 1) if lossy else 0.0
    options = dict(_OPTIONS.get(codec, {}))
    if codec in ("ac3", "eac3"):
        options["dialnorm"] = str(_dialogue_level(coded.first_packet, codec))
    encoder = Encoder(
        codec,
        "ogg" if codec == "vorbis" else muxer,
        track.sample_rate,
        {1: "mono", 2: "stereo"}.get(track.channels, stream.layout.name),
        track.channels,
        None if lossy or kind.startswith(("flt", "dbl")) else 24 if kind.startswith("s32") else 16,
        bit_rate,
        options,
        muxer_options,
        effort=1.5 if (stream.profile or "").startswith("HE-AAC") else 1.0,  # plain AAC needs more for the same sound
    )
    silence = [np.zeros((4096, track.channels), np.float32)]
    try:
        if codec == "vorbis":
            encoder.encode(silence, io.BytesIO())
            return encoder
        delay = encoder._by_ffmpeg(silence, io.BytesIO())[1]
    except (av.FFmpegError, ValueError, soundfile.LibsndfileError):
        return None
    # With the upload's lead-in, the new packets have the old ones' times, whatever a player makes of lead-ins.
    is_free = codec in _STATE_THEIR_DELAY or not lossy or muxer == "mp3" or coded.skip > _MOST_SKIP
    return replace(encoder, delay=delay, skip=None if is_free else coded.skip)


def _shifted(blocks: Iterable[Floats], frames: int) -> Iterator[Floats]:
    """With that much silence in front, or if negative without that much, which the old encoder's lead-in fills."""
    for block in blocks:
        if frames > 0:
            yield np.zeros((frames, block.shape[1]), np.float32)
        yield block[max(-frames, 0) :]
        frames = min(frames + len(block), 0)


def _dialogue_level(packet: bytes, codec: str) -> int:
    """Dolby's `dialnorm`, by which a receiver sets the volume."""
    bits = f"{int.from_bytes(packet[:10].ljust(10)):080b}"
    mode = int(bits[48:51], 2)
    at = 45 if codec == "eac3" else 52 + 2 * ((mode & 1 and mode != 1) + (mode >> 2) + (mode == 2))
    return -(int(bits[at : at + 5], 2) or 31)
