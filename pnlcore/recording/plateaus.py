"""Measure the crests of a waveform near its extremes, to tell a plateau from a round crest.

A crest is a run of samples within some depth of the extreme. It is measured at each depth, in octaves.
"""

import numpy as np

from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.compiled import kernel

WIDEST = 2.0**-3  # share of the channel's range
OCTAVES = 21
DEPTHS = WIDEST * 2.0 ** np.arange(1 - OCTAVES, 1)

# What is tallied at each depth.
SAMPLES = 0  # that lie in this octave
CRESTS, LENGTH = 1, 2  # of two samples or more, and how many they hold
HEIGHT = 3  # of the parabolas that continue their flanks, in depths
FIELDS = 4


@kernel
def tally_crests(x: Floats, channel: int, spans: Ints, extreme: float, other: float, tally: Floats) -> None:
    """Add the crests in these (start, stop) `spans` of `x` to `tally`, (OCTAVES, FIELDS)."""
    scale = 1 / (WIDEST * (other - extreme))  # to depths, of which the widest is 1
    starts = np.zeros(OCTAVES, dtype=np.int64)
    for span in range(len(spans)):
        stop, finest = spans[span, 1], OCTAVES
        for t in range(spans[span, 0], stop + 1):
            depth = (x[t, channel] - extreme) * scale if t < stop else 1.0
            if depth >= 1 and finest == OCTAVES:
                continue
            exponent = int(np.float64(depth).view(np.int64) >> 52) - 1022  # as `frexp` gives it, without the call
            octave = 0 if depth == 0 else OCTAVES if not 0 < depth < 1 else max(OCTAVES - 1 + exponent, 0)
            if octave < OCTAVES:
                tally[octave, SAMPLES] += 1
            for k in range(octave, finest):
                starts[k] = t
            for k in range(finest, octave):
                first, length = starts[k], t - starts[k]
                reach = 1 + length // 6
                if length < 2 or first <= reach or t + reach >= len(x):
                    continue
                unit = scale * (1 << OCTAVES - 1 - k)
                rise = (x[first - 1 - reach, channel] - x[first - 1, channel]) * unit
                fall = (x[t + reach, channel] - x[t, channel]) * unit
                height = max(min(rise, fall), 0.0) / reach * (length - 1) / 4
                tally[k, CRESTS] += 1
                tally[k, LENGTH] += length
                tally[k, HEIGHT] += height
            finest = octave
