"""Samples that were not lost at the end of the scale, but moved: wrapped around, flipped or folded back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pnlcore.chain.stage import SideBySide, Signal
from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.recording.checks import open_recording
from pnlcore.recording.recording import Recording


@dataclass(frozen=True, eq=False)
class Overflows:
    """From each of the frames `times` on, the sound was the stored sample times that sign, plus that shift."""

    channel: int
    times: Ints
    signs: Floats
    shifts: Floats

    def undone(self, stored: Signal) -> Signal:
        def read(start: int, stop: int) -> Floats:
            first, last = np.searchsorted(self.times, [start, stop], "right")
            lengths = np.diff(np.r_[start, self.times[first:last], stop])
            signs, shifts = (
                np.append(values[first - 1] if first else plain, values[first:last]).repeat(lengths)
                for values, plain in ((self.signs, 1), (self.shifts, 0))
            )
            return (stored.read(start, stop) * signs + shifts).astype(np.float32)

        return replace(stored, read=read)


def put_back(stored: Recording, overflows: Sequence[Overflows]) -> Recording:
    """The recording as it would be if no sample had moved."""
    if not overflows:
        return stored
    rate = stored.info.sample_rate
    signals = [Signal.of(stored.samples, c, rate) for c in range(stored.info.channels)]
    for each in overflows:
        signals[each.channel] = each.undone(signals[each.channel])
    return open_recording(SideBySide(signals), rate, to_identify=False)
