"""An integer that overflowed: what passed one end of the scale came back at the other."""

from dataclasses import dataclass, replace

import numpy as np

from pnlcore.chain.stage import Signal, Stage
from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.tables import Table


@dataclass(frozen=True, eq=False)
class WrapAround(Stage):
    """From each of the frames `times` on, the sound lay that many `turns` of the `period` above what was stored."""

    period: float
    times: Ints
    turns: Ints

    def undone(self, after: Signal, curve: Table, rest: float) -> Signal:
        return self.unwrapped(after)

    def unwrapped(self, after: Signal) -> Signal:
        def read(start: int, stop: int) -> Floats:
            first, last = np.searchsorted(self.times, [start, stop], "right")
            turns = np.append(self.turns[first - 1] if first else 0, self.turns[first:last])
            lengths = np.diff(np.r_[start, self.times[first:last], stop])
            return after.read(start, stop) + (turns * self.period).astype(np.float32).repeat(lengths)

        return replace(after, read=read)

    def applied(self, change: Floats, sample_rate: int) -> Floats:
        """Nobody wants the overflow back."""
        return change
