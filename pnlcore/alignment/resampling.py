"""Read sound between its samples, along a straight line of positions.

The resampling libraries take a ratio, and keep the position to themselves. Here it must be known to a microsecond.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pnlcore.numerics.arrays import Floats, Samples
from pnlcore.numerics.compiled import kernel

_PHASES = 512  # between two samples. The straight lines between them err by 105 dB less than the sound


class Filter(NamedTuple):
    """A windowed sinc, in terms of the lower of the two rates."""

    taps: int
    cutoff: float
    """A share of half that rate."""
    kaiser: float


EXACT = Filter(160, 0.958, 10.5)
"""Errs by under -95 dB up to 0.91 of half the rate, and lets nothing alias."""
SHARP = Filter(960, 0.993, 10.5)
"""The same up to 0.985, for rates whose highest sound can be heard."""
ROUGH = Filter(8, 0.9, 4.0)
"""For the search, which needs true phases and little else."""


def exact_for(sample_rate: int) -> tuple[Filter, float]:
    """For the lower of the two rates: the filter, and the hertz up to which it is true."""
    shape, band = (EXACT, 0.91) if sample_rate >= 44_100 else (SHARP, 0.985)
    return shape, band * sample_rate / 2


def resampled(x: Samples, first: float, step: float, count: int, shape: Filter) -> Floats:
    """(count, channels): `x` at the frames `first`, `first + step` and so on. Beyond its ends it is silent."""
    if step == 1 and first == round(first):
        return _padded(x, round(first), round(first) + count)
    table = _table(shape, round(max(step, 1.0), 3))
    start = int(np.floor(first)) - table.shape[1] // 2 + 1
    block = _padded(x, start, int(first + step * count) + table.shape[1] // 2 + 2)
    out = np.empty((block.shape[1], count), np.float32)
    for channel, own in zip(block.T, out, strict=True):
        _resample(np.ascontiguousarray(channel), first - np.floor(first), step, table, own)
    return out.T


def _padded(x: Samples, start: int, stop: int) -> Floats:
    block, first = np.zeros((stop - start, x.shape[1]), np.float32), max(start, 0)
    if first < min(stop, x.shape[0]):
        inside = x[first : min(stop, x.shape[0])]
        block[first - start :][: len(inside)] = inside
    return block


@lru_cache(maxsize=32)
def _table(shape: Filter, stretch: float) -> Floats:
    """(phases + 1, taps), for an input with `stretch` times the output's rate."""
    half = 4 * int(np.ceil(shape.taps * stretch / 8))
    t = np.arange(1 - half, half + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    taps = np.sinc(t * shape.cutoff / stretch) * np.i0(shape.kaiser * np.sqrt((1 - (t / half) ** 2).clip(0)))
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)


@kernel
def _resample(x: Floats, first: float, step: float, table: Floats, out: Floats) -> None:
    taps = table.shape[1]
    for t in range(len(out)):
        position = (first + step * t) * _PHASES
        whole = np.int64(position)
        near, below, above = x[whole // _PHASES :], table[whole % _PHASES], table[whole % _PHASES + 1]
        share, total = np.float32(position - whole), np.float32(0)
        for k in range(taps):
            total += near[k] * (below[k] + share * (above[k] - below[k]))
        out[t] = total
