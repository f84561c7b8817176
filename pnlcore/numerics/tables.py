"""A rising function as its values at even steps."""

from dataclasses import dataclass

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.compiled import kernel


@dataclass(frozen=True, eq=False)
class Table:
    """Straight between its values, and on beyond its ends."""

    low: float
    high: float
    values: Floats

    def __call__(self, x: Floats) -> Floats:
        flat = np.ascontiguousarray(x, dtype=np.float32).ravel()
        return _looked_up(flat, self.low, self.high, self.values).reshape(x.shape)

    def inverse(self, points: int) -> "Table":
        low, high = float(self.values[0]), float(self.values[-1])
        x = np.linspace(self.low, self.high, len(self.values))
        return Table(low, high, np.interp(np.linspace(low, high, points), self.values, x))


@kernel
def index_of(place: float | np.float32, last: float | np.float32) -> np.int32:
    """The whole part of `place`, from 0 to `last`. Kernels check no bounds, so this holds for NaN too."""
    place = place if place > 0 else type(place)(0)
    return np.int32(place if place < last else last)


@kernel
def _looked_up(x: Floats, low: float, high: float, values: Floats) -> Floats:
    y, cells = np.empty(len(x), dtype=np.float32), np.empty(len(x), dtype=np.uint32)
    scale, last = (len(values) - 1) / (high - low), len(values) - 2.0
    for t in range(len(x)):
        place = (x[t] - low) * scale
        cell = index_of(place, last)
        cells[t], y[t] = cell, place - cell
    for t in range(len(x)):
        at = np.int64(cells[t])
        y[t] = values[at] + y[t] * (values[at + 1] - values[at])
    return y
