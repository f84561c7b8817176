"""The preconditioner: exact solves within short blocks of neighbouring unknowns, of all channels together."""

import numpy as np
import scipy.fft

from pnlcore.declipping.frames import Frames
from pnlcore.declipping.prior import Prior
from pnlcore.declipping.unknowns import Unknowns
from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.compiled import kernel

_SIZE = 96  # unknowns in a block at most
_PLAY = 32  # places among which each edge is put at the widest gap
_ROUNDING = 4e-6  # of single precision in the Hessian, as a share of its diagonal


class Blocks:
    def __init__(self, unknowns: Unknowns, frames: Frames, prior: Prior, diagonal: Floats) -> None:
        """`diagonal` is added to the prior's Hessian."""
        order = self._order = np.argsort(unknowns.times, kind="stable")
        self._edges = _edges(unknowns.times[order], frames.shift)
        self._rows = np.zeros((len(order), _SIZE), dtype=np.float32)
        where = np.stack([unknowns.channels[order], unknowns.times[order], frames.earlier[order]])
        windows = np.ascontiguousarray(frames.windows[:, order])
        _hessian(scipy.fft.irfft(prior.precision), where, windows, self._edges, self._rows)
        _whiten(diagonal[order].astype(float), self._edges, self._rows)

    def solve(self, gradient: Floats) -> Floats:
        solved = np.empty(len(gradient), dtype=np.float32)
        _apply(self._rows, self._edges, self._order, gradient.astype(np.float32, copy=False), solved)
        return solved


def _edges(times: Ints, shift: float) -> Ints:
    """They move with the frames, as what lies across an edge converges slowly."""
    count, stride = len(times), _SIZE - _PLAY
    if count <= _SIZE:
        return np.array([0, count])
    places = np.arange(1 + int(shift * stride), count - _PLAY, stride)[:, None] + np.arange(_PLAY)
    return np.r_[0, places[:, 0] + (times[places] - times[places - 1]).argmax(axis=1), count]


@kernel
def _hessian(lags: Floats, where: Ints, windows: Floats, edges: Ints, rows: Floats) -> None:
    """The lower triangle of each block.

    `where` holds each unknown's channel, time and earlier frame, and `windows` its weights in that frame and the next.
    """
    channels, _, frames, length = lags.shape
    flat, bases = lags.reshape(-1), where[0] * (frames * length) - where[1]
    for block in range(len(edges) - 1):
        first = shared = near = edges[block]
        for a in range(first, edges[block + 1]):
            row, frame, early, late = rows[a], where[2, a], windows[0, a], windows[1, a]
            start = (where[0, a] * channels * frames + frame) * length + where[1, a]
            while where[2, shared] < frame:
                shared += 1
            while where[2, near] < frame - 1:
                near += 1
            for b in range(np.uint64(near), np.uint64(shared)):  # their later frame is its earlier one
                row[b - np.uint64(first)] = early * windows[1, b] * flat[np.uint64(start + bases[b])]
            for b in range(np.uint64(shared), np.uint64(a + 1)):
                at = np.uint64(start + bases[b])
                both = early * windows[0, b] * flat[at] + late * windows[1, b] * flat[at + np.uint64(length)]
                row[b - np.uint64(first)] = both


@kernel
def _whiten(diagonal: Floats, edges: Ints, rows: Floats) -> None:
    """Replace each block by the inverse of its Cholesky factor.

    One elimination gives both: a row holds the inverse up to the diagonal, and the factor's transpose beyond it.
    """
    done, row = np.zeros((_SIZE, _SIZE)), np.zeros(_SIZE)
    for block in range(len(edges) - 1):
        first, size = edges[block], edges[block + 1] - edges[block]
        for a in range(size):
            for n in range(_SIZE):
                row[n] = rows[first + n, a] if a <= n < size else 0.0
            whole = row[a]
            for b in range(a):
                share, row[b] = done[b, a], 0.0  # from here on, this place gathers the inverse
                for n in range(_SIZE):  # whole rows, as a loop of fixed length is the faster
                    row[n] -= share * done[b, n]
            pivot = 1 / np.sqrt(max(row[a], 0.0) + _ROUNDING * whole + diagonal[first + a])
            row[a] = 1
            for n in range(_SIZE):
                done[a, n] = row[n] * pivot
        for a in range(size):
            for n in range(_SIZE):
                rows[first + a, n] = done[a, n] if n <= a else 0.0


@kernel
def _apply(rows: Floats, edges: Ints, order: Ints, values: Floats, solved: Floats) -> None:
    given, white, made = np.zeros(_SIZE, np.float32), np.zeros(_SIZE, np.float32), np.zeros(_SIZE, np.float32)
    for block in range(len(edges) - 1):
        own, places = rows[edges[block] : edges[block + 1]], order[edges[block] : edges[block + 1]]
        for n in range(_SIZE):
            given[n] = made[n] = 0
        for a in range(len(own)):
            given[a] = values[places[a]]
        for a in range(len(own)):
            total = np.float32(0)
            for n in range(_SIZE):
                total += own[a, n] * given[n]
            white[a] = total
        for a in range(len(own)):
            share = white[a]
            for n in range(_SIZE):
                made[n] += own[a, n] * share
        for a in range(len(own)):
            solved[places[a]] = made[a]
