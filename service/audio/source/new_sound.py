"""An encoded track that waits to take the place of one of the upload's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pnlcore.hosting import Floats
from service.audio.source.encoder import Encoder
from service.audio.track import Coded
from service.audio.window import Window


@dataclass(frozen=True)
class NewSound:
    file: Window
    encoder: Encoder
    coded: Coded
    """The stream that it replaces."""
    track_id: int

    def lags(self, frames: Any) -> Floats:
        """The seconds by which the upload's clock was ahead at these frames of the stream. The picture follows it."""
        starts, lags = np.array([(-np.inf, 0.0), *self.coded.lags]).T
        found: Floats = lags[np.searchsorted(starts, np.add(frames, self.coded.late), "right") - 1]
        return found
