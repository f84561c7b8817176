"""One damaged part of one channel, and what a repair needs to know of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.damage.unknowns import Unknowns
from pnlcore.numerics.arrays import Floats
from pnlcore.result import Kind

_DECIBELS = -90.0, 20.0


@dataclass(frozen=True, eq=False)
class Losses:
    """Samples as the sensor put them out, and with its curve undone. The unknowns are among the latter."""

    chain: Chain
    sensed: Floats
    linear: Floats
    unknowns: Unknowns | None = None


@dataclass(frozen=True, eq=False)
class Stretch:
    channel: int
    start: int
    stop: int
    kind: Kind
    distortion: float
    """An estimate of the energy that the overload changed."""
    energy: float
    """Of the sound."""
    sure: bool = True
    losses: Callable[[Floats, int, int], Losses] | None = None
    """For a stretch that the channel's chain and rails do not explain. It takes samples that rest at 0, the frame at
    which they start, and their rate."""
    lost: int = 0
    """About how many samples those hold."""

    def joined(self, later: "Stretch") -> "Stretch":
        distortion, energy = self.distortion + later.distortion, self.energy + later.energy
        return replace(self, stop=max(self.stop, later.stop), distortion=distortion, energy=energy)


def decibels(distortion: float, energy: float) -> float:
    return round(float(np.clip(10 * np.log10((distortion + 1e-300) / (energy + 1e-300)), *_DECIBELS)), 1)


def energy_of(x: Floats) -> float:
    return float(np.square(x, dtype=float).sum())
