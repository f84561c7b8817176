"""The samples to estimate, and what the recording says of each."""

from dataclasses import dataclass

from pnlcore.numerics.arrays import Floats, Ints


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

    def __len__(self) -> int:
        return len(self.times)
