"""The samples to estimate, and what the recording says of each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pnlcore.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Unknowns:
    """In order of channel, then of time. A sample at a rail is the limit of one deep in saturation: its trust is 0."""

    channels: Ints
    times: Ints
    signs: Floats
    """1 for a sample above the resting level, and -1 for one below."""
    bounds: Floats
    """The sample lies here or further out."""
    seen: Floats
    """The value that the sensor's curve gives."""
    trust: Floats
    """One over the variance of the error of `seen`."""
    shown: Floats | None = None
    """The recorded values, if the marker chose the samples. Then `seen` is its guess, and some may not be lost."""

    def __len__(self) -> int:
        return len(self.times)

    def scaled(self, gain: float) -> "Unknowns":
        shown = None if self.shown is None else self.shown * gain
        trust = (self.trust.astype(float) / gain**2).astype(np.float32)
        return replace(self, bounds=self.bounds * gain, seen=self.seen * gain, trust=trust, shown=shown)

    def where(self, kept: Bools) -> "Unknowns":
        return Unknowns(*(None if each is None else each[kept] for each in vars(self).values()))  # type: ignore[arg-type]

    def bounded(self, values: Floats) -> Floats:
        """These values, with each that falls short of its bound put on it."""
        return self.signs * np.fmax(self.signs * values, self.signs * self.bounds)

    def thinned(self, stride: int) -> "Unknowns":
        """Those among every `stride`-th sample, as the unknowns of that sound."""
        kept = self.where(self.times % stride == 0)
        return replace(kept, times=kept.times // stride)

    @classmethod
    def side_by_side(cls, channels: Sequence["Unknowns"]) -> "Unknowns":
        """From those of single channels, of which the marker chose none."""
        numbers = np.repeat(np.arange(len(channels)), [len(each) for each in channels])
        columns = zip(*((each.times, each.signs, each.bounds, each.seen, each.trust) for each in channels), strict=True)
        return cls(numbers, *map(np.concatenate, columns))
