"""A generated take to try: one microphone, whose gain was set for the quiet start, so that the loud part clips."""

from functools import cache

import numpy as np

from pnlcore.hosting import Floats
from service.example.mixture import SAMPLE_RATE, as_wav, example_sources

_SECONDS, _GAINS = (0, 3.4, 3.8, 7.2), (0.6, 0.6, 2.0, 2.0)  # they play up once all have come in


@cache
def take_wav() -> bytes:
    """The take as a 16-bit mono WAV file."""
    return as_wav(np.clip(unclipped_take(), -1, 1)[:, None])


def unclipped_take() -> Floats:
    """What reached the recorder, where full scale is 1."""
    band = example_sources() @ [1.0, 0.5, 0.7]
    return band * np.interp(np.arange(len(band)) / SAMPLE_RATE, _SECONDS, _GAINS)
