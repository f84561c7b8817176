"""Repair one channel of a stream, a hop at a time, with some restored past and a little of what follows."""

from typing import NamedTuple

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.damage.stretch import Losses, Stretch, energy_of
from pnlcore.damage.watch import Watch
from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.blas import one_thread
from pnlcore.repair.declipping.restoring import restored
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
        return cls(rate, int(0.1 * rate), int(0.096 * rate), round(0.02 * rate))


class LiveChannel:
    def __init__(self, channel: int, timing: Timing, calibrated: Chain | None) -> None:
        self._channel, self._timing, self._watch = channel, timing, Watch(timing.rate, timing.hop, calibrated)
        self._kind: Kind = "clipping"
        self._tail: Floats = np.zeros(0, np.float32)
        self._restored: Floats = np.zeros(0, np.float32)
        """What the declipper added to the latest frames before the hop."""

    def repair(self, coming: Floats, start: int) -> tuple[Floats, Stretch | None]:
        """The first hop of the samples `coming`, which start at the stream's frame `start`, and its damage."""
        hop, tail = min(self._timing.hop, len(coming)), self._tail[: len(coming)]
        seen = self._watch.see(coming)
        change: Floats = np.zeros(len(coming), np.float32)
        if seen.losses:
            with one_thread():
                change = self._change(seen.losses, len(coming), hop)
        else:
            self._restored = self._restored[:0]
        self._tail = change[hop : hop + self._timing.fade].copy()
        fading = min(self._timing.fade, hop) * (start > 0)
        rise = np.linspace(0, 1, fading + 2, dtype=np.float32)[1:-1]
        change[:fading] *= rise
        change[: len(tail[:fading])] += tail[:fading] * (1 - rise[: len(tail)])
        made = seen.samples[:hop] + change[:hop] if change[:hop].any() else seen.samples[:hop]
        self._kind = seen.kind or self._kind
        if not (distortion := energy_of(made - coming[:hop])):
            return made, None
        return made, Stretch(self._channel, start, start + hop, self._kind, distortion, energy_of(made))

    def _change(self, losses: Losses, coming: int, hop: int) -> Floats:
        """What to add to the last `coming` of these samples. The earlier ones were restored before, and stay so."""
        y, past = losses.linear.copy(), len(losses.linear) - coming
        known = self._restored[max(len(self._restored) - past, 0) :]
        y[past - len(known) : past] += known
        unknowns = losses.unknowns and losses.unknowns.where(losses.unknowns.times >= past - (not len(known)) * hop)
        y = restored(y, unknowns, self._timing.rate, lambda _: None)
        self._restored = (y - losses.linear)[: past + hop]
        return losses.chain.applied(y - losses.sensed, self._timing.rate)[past:]
