"""Little-endian PCM and floats, read in place. libsndfile takes several times as long, and holds the file meanwhile."""

import threading

import numpy as np

from pnlcore.hosting import Floats
from service.audio.window import Window

WIDTHS = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
"""Bytes a sample, by libsndfile's name."""

_TYPES = {"PCM_16": "<i2", "PCM_24": "<i4", "PCM_32": "<i4", "FLOAT": "<f4", "DOUBLE": "<f8"}
_PIECE = 1 << 16  # samples converted at once: larger scratch arrays cost more in page faults than the work itself


class Pcm:
    """The samples that `data` holds, as float32."""

    def __init__(self, data: Window, channels: int, subtype: str) -> None:
        self._data, self._width, self._type = data, WIDTHS[subtype], np.dtype(_TYPES[subtype])
        self._lock = threading.Lock()
        self.shape = (data.size // (channels * self._width), channels)

    def __getitem__(self, frames: slice, /) -> Floats:
        start, stop, _ = frames.indices(self.shape[0])
        channels, spare = self.shape[1], self._type.itemsize - self._width
        block = np.empty(max(stop - start, 0) * channels, np.float32)
        raw = np.zeros(spare + min(len(block), _PIECE) * self._width, np.uint8)
        scale = np.float32(1.0 if self._type.kind == "f" else 2.0 ** (1 - 8 * self._width))
        for first in range(0, len(block), _PIECE):
            piece = block[first : first + _PIECE]
            self._read(start * channels + first, raw[spare : spare + len(piece) * self._width])
            # A sample of three bytes is read as four, with the byte before it as its lowest, and that is shifted out.
            values = np.ndarray(len(piece), self._type, raw, strides=self._width)
            with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is refused at the door
                np.multiply(values >> 8 if spare else values, scale, out=piece, dtype=np.float32)
        return block.reshape(-1, channels)

    def _read(self, sample: int, into: np.ndarray) -> None:
        with self._lock:
            self._data.seek(sample * self._width)
            if self._data.readinto(into.data) != len(into):
                raise OSError("the audio file became shorter while it was being read")
