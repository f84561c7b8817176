"""The preconditioner: exact solves within short blocks of neighbouring unknowns, of all channels together."""

import numpy as np
import scipy.fft

from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.compiled import kernel
from pnlcore.sensors.declipping.frames import Frames
from pnlcore.sensors.declipping.prior import Prior
from pnlcore.sensors.declipping.unknowns import Unknowns

_SIZE = 64  # unknowns in a block at most
_ROUNDING = 2e-6  # of single precision in the Hessian, as a share of its diagonal


class Blocks:
    def __init__(self, unknowns: Unknowns, frames: Frames, prior: Prior, diagonal: Floats) -> None:
        """`diagonal` is added to the prior's Hessian."""
        order = self._order = np.argsort(unknowns.times, kind="stable")
        self._edges = _edges(unknowns.times[order])
        lags = scipy.fft.irfft(prior.diagonal[None, :] if prior.precision is None else prior.precision)
        self._factors = np.empty((len(order), _SIZE))
        where = np.stack([unknowns.channels[order], unknowns.times[order], frames.earlier[order]])
        windows = np.ascontiguousarray(frames.windows[:, order])
        _factorize(lags, where, windows, diagonal[order].astype(float), self._edges, self._factors)

    def solve(self, gradient: Floats) -> Floats:
        values, solved = gradient[self._order].astype(float), np.empty_like(gradient)
        _substitute(self._factors, self._edges, values)
        solved[self._order] = values
        return solved


def _edges(times: Ints) -> Ints:
    """Each block ends at the widest gap in its second half."""
    gaps, edges = np.diff(times) + np.linspace(0, 0.5, len(times) - 1), [0]
    while edges[-1] + _SIZE < len(times):
        half = edges[-1] + _SIZE // 2
        edges.append(half + 1 + int(gaps[half : edges[-1] + _SIZE].argmax()))
    return np.array([*edges, len(times)])


@kernel
def _factorize(lags: Floats, where: Ints, windows: Floats, diagonal: Floats, edges: Ints, factors: Floats) -> None:
    """Cholesky's factor of each block, with the inverse on the diagonal.

    `where` holds each unknown's channel, time and earlier frame, and `windows` its weights in that frame and the next.
    """
    for block in range(len(edges) - 1):
        first = edges[block]
        for a in range(first, edges[block + 1]):
            row, frame = factors[a], where[2, a]
            for b in range(first, a + 1):
                lag, total, other = where[1, a] - where[1, b], 0.0, factors[b]
                for k in range(2 - (frame - where[2, b])):  # the frames that hold both
                    weight = np.float64(windows[k, a]) * windows[k + frame - where[2, b], b]
                    total += weight * lags[where[0, a], where[0, b], frame + k, lag]
                whole = total
                for n in range(b - first):
                    total -= row[n] * other[n]
                if b < a:
                    row[b - first] = total * other[b - first]
                else:
                    row[b - first] = 1 / np.sqrt(max(total, 0.0) + _ROUNDING * whole + diagonal[a])


@kernel
def _substitute(factors: Floats, edges: Ints, values: Floats) -> None:
    for block in range(len(edges) - 1):
        first, own = edges[block], values[edges[block] : edges[block + 1]]
        for a in range(len(own)):
            row, total = factors[first + a], own[a]
            for n in range(a):
                total -= row[n] * own[n]
            own[a] = total * row[a]
        for a in range(len(own) - 1, -1, -1):
            row = factors[first + a]
            own[a] = value = own[a] * row[a]
            for n in range(a):
                own[n] -= row[n] * value
