"""Little-endian PCM and floats, read in place. libsndfile takes several times as long, and holds the file meanwhile."""

import threading

import numpy as np

from pnlcore.numerics.arrays import Floats
from service.audio.window import Window

WIDTHS = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
"""Bytes a sample, by libsndfile's name."""

_TYPES = {"PCM_16": "<i2", "PCM_24": "<i4", "PCM_32": "<i4", "FLOAT": "<f4", "DOUBLE": "<f8"}


class Pcm:
    """The samples that `data` holds, as float32."""

    def __init__(self, data: Window, channels: int, subtype: str) -> None:
        self._data, self._width, self._type = data, WIDTHS[subtype], np.dtype(_TYPES[subtype])
        self._lock = threading.Lock()
        self.shape = (data.size // (channels * self._width), channels)

    def __getitem__(self, frames: slice, /) -> Floats:
        start, stop, _ = frames.indices(self.shape[0])
        channels, spare = self.shape[1], self._type.itemsize - self._width
        count = max(stop - start, 0) * channels
        raw = np.zeros(spare + count * self._width, np.uint8)
        with self._lock:
            self._data.seek(start * channels * self._width)
            if self._data.readinto(raw[spare:].data) != count * self._width:
                raise OSError("the audio file became shorter while it was being read")
        # A sample of three bytes is read as four, with the byte before it as its lowest, and that is shifted out.
        values = np.ndarray(count, self._type, raw, strides=self._width)
        if self._type.kind == "f":
            with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is refused at the door
                return values.astype(np.float32, copy=False).reshape(-1, channels)
        block = (values >> 8 if spare else values).astype(np.float32)
        block *= np.float32(2.0 ** (1 - 8 * self._width))
        return block.reshape(-1, channels)
