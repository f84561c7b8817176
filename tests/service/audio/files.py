"""Ways to save the same samples, and one way to read them back."""

import io
import struct
from types import SimpleNamespace

import av
import numpy as np
import soundfile

from pnlcore.result import AudioInfo
from service.audio import open_audio, write_audio
from service.audio.labels import Labels

RATE = 16_000
FORMATS = [("wav", 16), ("wav", 24), ("flac", 16), ("flac", 24)]


def tones(frames=24_000, channels=2, bits=16):
    """Noisy tones, different in each channel, that `bits`-bit PCM holds exactly."""
    t = np.arange(frames)[:, None] / RATE
    x = 0.6 * np.sin(2 * np.pi * 170 * t * (1 + np.arange(channels)))
    x += 0.02 * np.random.default_rng(0).standard_normal(x.shape)
    return (np.round(x * 2 ** (bits - 1)) / 2 ** (bits - 1)).astype(np.float32)


def by_sndfile(x, format="WAV", subtype="PCM_16", endian=None, rate=RATE):
    buffer = io.BytesIO()
    whole = x if subtype in ("FLOAT", "DOUBLE") else (x.astype(float) * 2**31).astype(np.int32)
    soundfile.write(buffer, whole, rate, subtype, endian, format)
    return buffer.getvalue()


class Pipe(io.BytesIO):
    """A muxer cannot go back to fill in the sizes."""

    def seekable(self):
        return False


def by_ffmpeg(x, format, codec, rate=RATE, streaming=False, streams=1, options=None, video=False):
    buffer = Pipe() if streaming else io.BytesIO()
    layout = {1: "mono", 2: "stereo", 6: "5.1", 8: "7.1"}[x.shape[1]]
    with av.open(buffer, "w", format, options=options) as container:
        if video:
            picture = container.add_stream("mpeg4", 25, width=64, height=64)
        more = {"wavpack": {"format": "s16p"}, "tta": {"format": "s16"}}.get(codec, {})  # they default to 8 bits
        for stream in [container.add_stream(codec, rate, layout=layout, **more) for _ in range(streams)]:
            for start in range(0, len(x), 4096):
                block = (x[start : start + 4096].astype(float) * 2**31).astype(np.int32)
                frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), "s32", layout)
                frame.sample_rate, frame.pts = rate, start
                container.mux(stream.encode(frame))
            container.mux(stream.encode(None))
        if video:
            for _ in range(100):  # outlasts the audio
                container.mux(picture.encode(av.VideoFrame.from_ndarray(np.zeros((64, 64, 3), np.uint8))))
            container.mux(picture.encode(None))
    return buffer.getvalue()


def chunk(name, body):
    return name + struct.pack("<I", len(body)) + body + b"\0" * (len(body) % 2)


def with_sizes(wav, size):
    """A WAV file with the sizes that a recorder left in it."""
    at = wav.index(b"data") + 4
    return wav[:4] + struct.pack("<I", size) + wav[8:at] + struct.pack("<I", size) + wav[at + 4 :]


def write(path, x, kind="wav", bits=None, labels=None, rate=RATE, **more):
    info, blocks = AudioInfo(rate, x.shape[1], len(x)), np.array_split(np.float32(x), 3)
    return write_audio(path, info, blocks, labels or Labels(), output_format=kind, bits=bits, **more)


def read(folder, *contents, name="upload", max_samples=10**8, **params):
    paths = [folder / f"{index}{name}" for index in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    with open_audio(paths, max_samples, **params) as audio:
        codes = [notice.code for notice in audio.warnings]
        return SimpleNamespace(
            x=audio.samples[:], rate=audio.sample_rate, codes=codes, warnings=audio.warnings, labels=audio.labels
        )
