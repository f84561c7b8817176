"""All that the figure shows, and its file: a few hundred kilobytes whatever the recording's length."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pnlcore.hosting import Complexes, Floats, Ints

VERSION = 2  # version 1 lacks the fields that have a default


def _nothing() -> Any:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class FigureData:
    """A column is one step along the time axis. What was not estimated is an array of length zero."""

    title: str
    seconds: float
    reference: int
    envelope: Floats  # (channels, 2, columns): the lowest and the highest sample
    zones: Floats  # (sources, columns): the share of the column that the source's zones cover
    confidence: Floats  # (3, steps): time in seconds, and the lowest and the highest confidence around it
    threshold: float
    points: Floats  # (points, channels): frames spread over the recording, then frames from zones
    labels: Ints  # (points,): the cluster of each, or -1
    linear_points: Floats  # (points, channels): the same frames with the sensors undone; NaN beyond the curves
    curves: Floats  # (sources, channels, 2, steps): the reference channel, and φ of it
    sensors: Floats  # (channels, 2, steps): what reached the sensor, and what it recorded
    matrix: Floats  # (channels, sources)
    corners: Floats = field(default_factory=_nothing)  # (channels,): Hz of each sensor's high-pass, or NaN
    delays: Floats = field(default_factory=_nothing)  # (sources, channels): seconds, in a room
    phases: Complexes = field(default_factory=_nothing)  # (sources, channels, bins): see `zone_phases`
    bin_hertz: float = 0.0
    stretch: Floats = field(default_factory=_nothing)  # (3, frames): seconds, as recorded, linearised
    stretch_channel: int = 0
    left_out: Ints = field(default_factory=_nothing)  # the channels that were not fitted

    def save(self, path: Path) -> None:
        with path.open("wb") as file:
            np.savez(file, version=VERSION, **vars(self))

    @classmethod
    def load(cls, path: Path) -> "FigureData":
        with np.load(path, allow_pickle=False) as saved:
            values: dict[str, Any] = {name: array if array.ndim else array.item() for name, array in saved.items()}
        if (version := values.pop("version", None)) not in range(1, VERSION + 1):
            raise ValueError(f"the figure's data has version {version}, and this release reads up to {VERSION}")
        return cls(**values)
