"""Raw interleaved samples, as a stream carries them: with no header, and cut anywhere."""

from typing import Literal, get_args

import numpy as np

from pnlcore.errors import InputError
from pnlcore.hosting import Floats

Encoding = Literal["pcm_s16le", "pcm_f32le", "pcm_mulaw", "pcm_alaw"]
ENCODINGS: tuple[Encoding, ...] = get_args(Encoding)

_TYPES: dict[Encoding, np.dtype] = {
    "pcm_s16le": np.dtype("<i2"),
    "pcm_f32le": np.dtype("<f4"),
    "pcm_mulaw": np.dtype("u1"),
    "pcm_alaw": np.dtype("u1"),
}
_FILE_MARKS = {b"RIFF": "WAV", b"fLaC": "FLAC", b"OggS": "Ogg", b"\x1aE\xdf\xa3": "WebM"}
_FULL_SCALE = np.float32(32768)


def _mulaw_values() -> Floats:
    """What each byte stands for, by ITU-T G.711: inverted bits, of which one is the sign and three an exponent."""
    bits = 255 - np.arange(256)
    size = ((((bits & 15) << 3) + 132) << (bits >> 4 & 7)) - 132
    return np.where(bits & 128, -size, size).astype(np.float32) / _FULL_SCALE


def _alaw_values() -> Floats:
    """Likewise, but every other bit is inverted, and the two lowest exponents have steps of one size."""
    bits = np.arange(256) ^ 0x55
    exponent = bits >> 4 & 7
    size = (((bits & 15) << 4) + np.where(exponent, 264, 8)) << np.maximum(exponent - 1, 0)
    return np.where(bits & 128, size, -size).astype(np.float32) / _FULL_SCALE


_COMPANDED = {"pcm_mulaw": _mulaw_values(), "pcm_alaw": _alaw_values()}


def frame_bytes(encoding: Encoding, channels: int) -> int:
    return _TYPES[encoding].itemsize * channels


class SampleDecoder:
    """Turns pieces of any length into whole frames. A frame that is cut in two waits for its rest."""

    def __init__(self, encoding: Encoding, channels: int) -> None:
        self.frames = 0
        """Decoded so far."""
        self._encoding, self._channels, self._rest = encoding, channels, b""

    def decode(self, piece: bytes) -> Floats:
        """(frames, channels) of float32, with full scale at 1. Raises `InputError` for what are no samples."""
        data = self._rest + piece
        if not self.frames:
            _refuse_files(data)
        whole = len(data) - len(data) % frame_bytes(self._encoding, self._channels)
        self._rest = data[whole:]
        raw = np.frombuffer(data[:whole], _TYPES[self._encoding]).reshape(-1, self._channels)
        if self._encoding == "pcm_f32le" and not np.isfinite(raw).all():
            frame, channel = np.argwhere(~np.isfinite(raw))[0]
            raise InputError(
                "non_finite_samples",
                f"Frame {self.frames + frame} of channel {channel} is NaN or infinite. "
                "Check that the sound really is 32-bit floats, with no header.",
            )
        self.frames += len(raw)
        if self._encoding in _COMPANDED:
            return _COMPANDED[self._encoding][raw]
        return raw / _FULL_SCALE if self._encoding == "pcm_s16le" else raw.astype(np.float32)

    def check_end(self) -> None:
        """Raise `InputError` if the stream stopped inside a frame. Call it after the last sound has gone out."""
        if self._rest:
            raise InputError(
                "partial_frame",
                f"The sound ended {len(self._rest)} of {frame_bytes(self._encoding, self._channels)} bytes into a "
                f"frame, which was left out. Check that it is {self._encoding} with {self._channels} channel(s).",
            )


def _refuse_files(start: bytes) -> None:
    if kind := _FILE_MARKS.get(start[:4]):
        raise InputError(
            "not_raw_samples",
            f"The sound starts as {kind} files do, but a stream is samples with no header. "
            "Convert it, as with: ffmpeg -i FILE -f s16le -",
        )


def encode_samples(block: Floats) -> bytes:
    """Interleaved `pcm_f32le`, in which repaired peaks can pass full scale."""
    return block.astype("<f4", copy=False).tobytes()
