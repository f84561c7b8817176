"""Repair one channel of a stream, a hop at a time, with some restored past and a little of what follows."""

from typing import NamedTuple

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.damage.damage_map import Stretch, energy_of
from pnlcore.damage.watch import Watch
from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.blas import one_thread
from pnlcore.result import Kind


class Timing(NamedTuple):
    """In frames, but for the rate."""

    rate: int
    hop: int
    ahead: int
    fade: int
    """At the start of a hop, from what the last one made of these frames."""

    @classmethod
    def at(cls, rate: int) -> "Timing":
        return cls(rate, int(0.1 * rate), int(0.08 * rate), round(0.02 * rate))


class LiveChannel:
    def __init__(self, channel: int, timing: Timing, calibrated: Chain | None) -> None:
        self._channel, self._timing, self._watch = channel, timing, Watch(timing.rate, timing.hop, calibrated)
        self._kind: Kind = "clipping"
        self._tail: Floats = np.zeros(0, np.float32)

    def repair(self, coming: Floats, start: int) -> tuple[Floats, Stretch | None]:
        """The first hop of the samples `coming`, which start at the stream's frame `start`, and its damage."""
        hop, tail = min(self._timing.hop, len(coming)), self._tail[: len(coming)]
        with one_thread():
            samples, change, kind = self._watch.repair(coming)
        self._tail = change[hop : hop + self._timing.fade].copy()
        fading = min(self._timing.fade, hop) * (start > 0)
        rise = np.linspace(0, 1, fading + 2, dtype=np.float32)[1:-1]
        change[:fading] *= rise
        change[: len(tail[:fading])] += tail[:fading] * (1 - rise[: len(tail)])
        made = samples[:hop] + change[:hop] if change[:hop].any() else samples[:hop]
        self._kind = kind or self._kind
        if not (distortion := energy_of(made - coming[:hop])):
            return made, None
        return made, Stretch(self._channel, start, start + hop, self._kind, distortion, energy_of(made))
