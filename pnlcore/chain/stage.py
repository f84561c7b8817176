"""What every step after a sensor must be able to do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pnlcore.numerics.arrays import Floats, Samples
from pnlcore.numerics.tables import Table
from pnlcore.recording.recording import read_frames


@dataclass(frozen=True, eq=False)
class Signal:
    """One channel, of which any stretch can be read."""

    read: Callable[[int, int], Floats]
    """Float32, from a start to a stop that both lie within the signal."""
    frames: int
    sample_rate: int

    @classmethod
    def of(cls, samples: Samples, channel: int, sample_rate: int) -> "Signal":
        return cls(lambda start, stop: read_frames(samples, start, stop)[:, channel], samples.shape[0], sample_rate)

    def padded(self, start: int, stop: int, mode: Any = "constant") -> Floats:
        """As `read`, but also beyond the ends, which `numpy.pad` fills."""
        first, last = max(start, 0), min(stop, self.frames)
        return np.pad(self.read(first, last), (first - start, stop - last), mode)

    @property
    def shape(self) -> tuple[int, int]:
        return self.frames, 1

    def __getitem__(self, frames: slice) -> Floats:
        return self.read(*frames.indices(self.frames)[:2])[:, None]


class SideBySide:
    """Signals as the channels of a recording."""

    def __init__(self, signals: Sequence[Signal]) -> None:
        self._signals, self.shape = signals, (signals[0].frames, len(signals))

    def __getitem__(self, frames: slice) -> Floats:
        return np.hstack([signal[frames] for signal in self._signals])


class Stage:
    """A linear step that follows a sensor, in the recorder or in an editor."""

    def undone(self, after: Signal, curve: Table, rest: float) -> Signal:
        """What entered the stage. `curve` is the sensor's inverse, for samples less the resting level `rest`."""
        raise NotImplementedError

    def applied(self, change: Floats, sample_rate: int) -> Floats:
        """What a change to the stage's input does to its output."""
        raise NotImplementedError

    def since(self, start: int) -> "Stage":
        """The stage for a signal whose first frame is the recording's frame `start`."""
        return self

    def saved(self) -> dict[str, Any]:
        """The stage's fields of an `InverseCurve`. One that belongs to a single take has none."""
        return {}
