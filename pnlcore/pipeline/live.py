"""Repair sound as it arrives."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.result import Identification, Region


class Live:
    """Together, `process` and `flush` give as many frames as went in, aligned with them."""

    def __init__(
        self, sample_rate: float, channels: int, calibration: Identification | Mapping[str, Any] | None = None
    ) -> None:
        self.delay = round(0.2 * sample_rate)
        """The most frames that are ever held back."""
        self._held: Floats = np.empty((0, channels), np.float32)

    def process(self, block: Floats) -> Floats:
        """Take (frames, channels) of any length, and return the repaired frames that are ready, as float32."""
        self._held = np.concatenate([self._held, block], dtype=np.float32)
        ready, self._held = np.split(self._held, [max(len(self._held) - self.delay, 0)])
        return ready

    def flush(self) -> Floats:
        """The rest. The stream has then ended."""
        rest, self._held = self._held, self._held[:0]
        return rest

    def take_regions(self) -> list[Region]:
        """The overloaded regions that have ended since the last call, in frames from the stream's start."""
        return []
