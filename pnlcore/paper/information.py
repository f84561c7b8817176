"""Mutual information by Darbellay and Vajda's adaptive partition of the rank plane."""

from functools import lru_cache

import numpy as np

from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.compiled import kernel

_CHI_SQUARE = 7.815  # 95% point with three degrees of freedom: a cell's four quarters are not uniform beyond it
_LANES = 16  # rows padded to a multiple of this leave the compiled loops no scalar remainder
_MAX_CELLS = 128  # three cells wait at each level of the partition, and no zone has 40 levels


def mutual_information(points: Floats) -> Floats:
    """Eq. 10 in nats for each zone of (zones, channels, points): the least that a channel shares with the first."""
    zones, channels, n = points.shape
    information = np.empty(zones)
    padded = np.full(-(-n // _LANES) * _LANES, np.inf, dtype=np.float32)
    logs = np.log(np.maximum(np.arange(n + 1), 1))
    ranks, cells = np.empty((4, len(padded)), dtype=np.int32), np.empty((_MAX_CELLS, 5), dtype=np.int64)
    _information(points, _tie_orders(channels, n), logs, padded, ranks, cells, information)
    return information


@lru_cache(maxsize=16)
def _tie_orders(channels: int, n: int) -> Ints:
    """Each channel breaks ties in its own fixed order, so that silence and clipped runs do not pass as dependence."""
    rng = np.random.default_rng(0)
    return np.array([rng.permutation(n) for _ in range(channels)], dtype=np.uint32)


@kernel
def _information(
    points: Floats, tie_orders: Ints, logs: Floats, padded: Floats, ranks: Ints, cells: Ints, information: Floats
) -> None:
    zones, channels, n = points.shape
    reference, other, paired, tied = ranks[0], ranks[1], ranks[2], ranks[3]
    for z in range(zones):
        least = np.inf
        for c in range(channels):
            for t in range(n):
                padded[t] = points[z, c, t]
            _rank(padded, tie_orders[c], tied, other if c else reference)
            if c:
                for t in range(n):
                    paired[np.uint32(reference[t])] = other[t]
                least = min(least, _partition(paired, n, logs, cells))
        information[z] = max(least, 0.0)


@kernel
def _rank(values: Floats, tie_order: Ints, tied: Ints, ranks: Ints) -> None:
    """Counting the smaller values has no branches, which at a zone's size beats sorting."""
    size = len(values)
    for t in range(size):
        ranks[t] = tied[t] = 0
    for j in range(0, len(tie_order), 4):
        a, b, c, d = values[j], values[j + 1], values[j + 2], values[j + 3]
        for t in range(size):
            value = values[t]
            ranks[t] += np.int32(a < value) + np.int32(b < value) + np.int32(c < value) + np.int32(d < value)
    for t in tie_order:
        below = np.uint32(ranks[t])
        ranks[t] += tied[below]
        tied[below] += 1


@kernel
def _partition(paired: Ints, n: int, logs: Floats, cells: Ints) -> float:
    """The information of the points (r, paired[r]). A cell is (left, right, bottom, top, its count of points)."""
    cells[0, 0], cells[0, 1], cells[0, 2], cells[0, 3], cells[0, 4] = 0, n, 0, n, n
    waiting, total = 1, 0.0
    while waiting:
        waiting -= 1
        left, right, bottom, top = cells[waiting, 0], cells[waiting, 1], cells[waiting, 2], cells[waiting, 3]
        count = cells[waiting, 4]
        across, up = (left + right) >> 1, (bottom + top) >> 1
        west = south_west = south_east = 0
        for r in range(np.uint64(left), np.uint64(across)):
            west += (paired[r] >= bottom) & (paired[r] < top)
            south_west += (paired[r] >= bottom) & (paired[r] < up)
        for r in range(np.uint64(across), np.uint64(right)):
            south_east += (paired[r] >= bottom) & (paired[r] < up)
        quarters = (
            (left, across, bottom, up, south_west),
            (left, across, up, top, west - south_west),
            (across, right, bottom, up, south_east),
            (across, right, up, top, count - west - south_east),
        )
        squares = 0.0
        for x0, x1, y0, y1, inside in quarters:
            squares += inside * inside / ((x1 - x0) * (y1 - y0))
        if count < n and squares * (right - left) * (top - bottom) <= count * (count + _CHI_SQUARE):
            total += count * (logs[count] - logs[right - left] - logs[top - bottom])
            continue
        for x0, x1, y0, y1, inside in quarters:
            if inside > _CHI_SQUARE:  # fewer points cannot fail the test
                cells[waiting, 0], cells[waiting, 1], cells[waiting, 2], cells[waiting, 3] = x0, x1, y0, y1
                cells[waiting, 4] = inside
                waiting += 1
            else:
                total += inside * (logs[inside] - logs[x1 - x0] - logs[y1 - y0])
    return total / n + logs[n]
