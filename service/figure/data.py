"""All that the figure shows, and its file: a few hundred kilobytes whatever the recording's length."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnlcore.hosting import Complexes, Floats, Ints

VERSION = 4  # version 1 ends with `matrix`, version 2 with `left_out`, and version 3 with `close_up`

_NOTHING: Any = partial(np.empty, 0)


@dataclass(frozen=True, eq=False)
class FigureData:
    """A column is one step along the time axis. What was not estimated is an array of length zero."""

    title: str
    seconds: float
    reference: int
    envelope: Floats  # (channels, 2, columns): the lowest and the highest sample. Empty for pooled takes
    # (sources, columns): the share of the column that the source's zones cover
    zones: Floats = field(default_factory=_NOTHING)
    # (3, steps): time in seconds, and the lowest and the highest confidence around it
    confidence: Floats = field(default_factory=_NOTHING)
    threshold: float = 1.0
    # (points, channels): frames spread over the recording, then frames from zones
    points: Floats = field(default_factory=_NOTHING)
    labels: Ints = field(default_factory=_NOTHING)  # (points,): the cluster of each, or -1
    # (points, channels): the same frames, sensors undone; NaN beyond the curves
    linear_points: Floats = field(default_factory=_NOTHING)
    # (sources, channels, 2, steps): the reference channel, and φ of it
    curves: Floats = field(default_factory=_NOTHING)
    # (channels, 2, steps): what reached the sensor, and what it recorded
    sensors: Floats = field(default_factory=_NOTHING)
    matrix: Floats = field(default_factory=_NOTHING)  # (channels, sources)
    corners: Floats = field(default_factory=_NOTHING)  # (channels,): Hz of each sensor's high-pass, or NaN
    delays: Floats = field(default_factory=_NOTHING)  # (sources, channels): seconds, in a room
    phases: Complexes = field(default_factory=_NOTHING)  # (sources, channels, bins): see `zone_phases`
    bin_hertz: float = 0.0
    stretch: Floats = field(default_factory=_NOTHING)  # (3, frames): seconds, as recorded, repaired
    stretch_channel: int = 0  # of `stretch` or `close_up`
    left_out: Ints = field(default_factory=_NOTHING)  # the channels that were not fitted
    summary: str = ""  # the verdict in words
    # (regions, 3): the channel, and the start and the stop in seconds
    regions: Floats = field(default_factory=_NOTHING)
    kinds: NDArray[np.str_] = field(default_factory=_NOTHING)  # (regions,)
    close_up: Floats = field(default_factory=_NOTHING)  # (2, frames): seconds, and the samples of the worst region
    sensor_bands: Floats = field(default_factory=_NOTHING)  # (channels, 4, steps): see `band_table`
    thd: Floats = field(default_factory=_NOTHING)  # (channels, 4, levels): see `thd_tables`
    curve_bands: Floats = field(default_factory=_NOTHING)  # (sources, channels, 4, steps)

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
