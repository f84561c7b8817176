"""Apply the inverse sensor curves to samples."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from math import factorial

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.tables import index_of

_CELLS = 4096  # of the table that takes a sample to its piece of the spline, or to one just before it
_STEEPEST_END = 20.0  # times the mean slope: a saturated sensor's end slope would blow up whatever goes beyond it


@dataclass(frozen=True, eq=False)
class _Pieces:
    """A spline as polynomials in x - left, between a straight piece below its domain and one above."""

    edges: Floats  # piece k ends at edges[k]
    left: Floats
    powers: Floats  # (pieces, degree + 1), the highest first, but the last four moved to the front
    table: Ints


class Linearizer:
    """g(x), for float32 blocks."""

    def __init__(self, sensors: Iterable[Chain]) -> None:
        self._channels = [_pieces(sensor) for sensor in sensors]

    def __call__(self, x: Floats) -> Floats:
        """(frames, channels) in, (channels, frames) out."""
        y = np.empty(x.shape[::-1], dtype=np.float32)
        for c, each in enumerate(self._channels):
            _evaluate(x, c, each.edges, each.left, each.powers, each.table, y[c])
        return y


@lru_cache(maxsize=16)
def _pieces(sensor: Chain) -> _Pieces:
    spline, (low, high) = sensor.spline.to_scipy(), sensor.domain
    breaks = np.unique(np.concatenate([np.clip(spline.t, low, high), [low, high]]))
    powers = np.zeros((len(breaks) + 1, max(spline.k, 3) + 1))
    for order in range(spline.k + 1):
        powers[1:-1, -1 - order] = spline(breaks[:-1], order) / factorial(order)
    ends = spline([low, high])
    powers[[0, -1], -1] = ends
    powers[[0, -1], -2] = np.minimum(spline([low, high], 1), _STEEPEST_END * (ends[1] - ends[0]) / (high - low))
    table = np.searchsorted(breaks, np.linspace(low, high, _CELLS + 1))
    return _Pieces(np.append(breaks, np.inf), np.insert(breaks, 0, low), np.roll(powers, 4, axis=1), table)


@kernel
def _evaluate(x: Floats, channel: int, edges: Floats, left: Floats, powers: Floats, table: Ints, y: Floats) -> None:
    low, scale, extra = left[0], _CELLS / (left[-1] - left[0]), powers.shape[1] - 4
    for t in range(len(x)):
        value = np.float64(x[t, np.uint64(channel)])
        piece = np.uint64(table[np.uint64(index_of((value - low) * scale, float(_CELLS)))])
        while value > edges[piece]:
            piece += np.uint64(1)
        offset, total = value - left[piece], 0.0
        for order in range(extra):
            total = total * offset + powers[piece, np.uint64(4 + order)]
        for order in range(4):
            total = total * offset + powers[piece, order]
        y[t] = min(max(total, -1e38), 1e38)
