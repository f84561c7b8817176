"""A gain that changed after the overload, as a fader or an automatic gain control makes it."""

from dataclasses import dataclass, replace

import numpy as np

from pnlcore.chain.stage import Signal, Stage
from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.tables import Table


@dataclass(frozen=True, eq=False)
class Gain(Stage):
    """Its log is straight between the frames `times`, and level beyond them."""

    times: Floats
    logs: Floats
    movement: float
    """The deviation of its log, where the sound was loud enough to show it."""

    def undone(self, after: Signal, curve: Table, rest: float) -> Signal:
        return replace(after, read=lambda start, stop: after.read(start, stop) / self.between(start, stop))

    def applied(self, change: Floats, sample_rate: int) -> Floats:
        return change * self.between(0, len(change))

    def since(self, start: int) -> "Gain":
        return replace(self, times=self.times - start)

    def between(self, start: int, stop: int) -> Floats:
        return np.exp(np.interp(np.arange(start, stop), self.times, self.logs), dtype=np.float32)
