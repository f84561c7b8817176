"""The clock's curve through the blocks' delays: as straight as they allow, with a free step at each lost buffer."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pnlcore.numerics.arrays import Floats, Ints

_KNOT_BLOCKS = 4
_WANDERS = 0.003, 0.03, 0.3, 2.0  # microseconds by which a knot may leave the line through its neighbours
_FOLD_BLOCKS, _FOLDS = 5, 3  # blocks are left out in runs, as a talker's turn biases all of its own alike
_FEWEST_BLOCKS = 20  # for a curve. Fewer get a line
_BETTER = 0.8  # of a stiffer curve's error on the blocks left out: what a looser one must reach
_MICRO = 1e-6


def smoothed(delays: Floats, heights: Floats, segments: Ints) -> tuple[Floats, Floats]:
    """The curve at each block, and each segment's step from it. `heights` say how sure each delay is."""
    y, weights = delays / _MICRO, np.minimum(heights.clip(0), 30) ** 2 + 1e-3
    best = _Curves(segments, None)
    for _ in range(2):
        misses = y - best.fitted(y, weights)[2]
        scale = max(float(np.quantile(np.abs(misses), 0.6, weights=weights, method="inverted_cdf")), 0.3)
        robust = weights / np.average(weights, weights=weights) / (scale**2 + misses**2 / 4)
        looser = [_Curves(segments, wander) for wander in _WANDERS] if len(y) >= _FEWEST_BLOCKS else []
        best, least = _Curves(segments, None), np.inf
        for curves in (best, *looser):
            if (error := curves.left_out_error(y, robust) if looser else 0.0) < _BETTER * least:
                best, least = curves, error
    curve, steps, _ = best.fitted(y, robust)
    return curve * _MICRO, steps * _MICRO


class _Curves:
    """Straight between knots. With no `wander`, the only knots are the two ends."""

    def __init__(self, segments: Ints, wander: float | None) -> None:
        count, blocks = len(segments), np.arange(len(segments))
        self._knots = knots = 2 if wander is None else -(-count // _KNOT_BLOCKS) + 1
        places = blocks * (knots - 1) / max(count - 1, 1)
        left = np.minimum(places.astype(int), knots - 2)
        values = np.concatenate([left + 1 - places, places - left, segments > 0])
        columns = np.concatenate([left, left + 1, knots + segments])
        size = knots + int(segments.max()) + 1
        self._basis = sparse.csr_array((values, (np.tile(blocks, 3), columns)), shape=(count, size))
        self._penalty = 1e-12 * sparse.eye_array(size)
        if wander is not None:
            bends = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(knots - 2, size)) / wander
            self._penalty = self._penalty + bends.T @ bends

    def fitted(self, y: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The curve, the steps, and both together at each block."""
        weighted = self._basis.T * weights
        solution = spsolve((weighted @ self._basis + self._penalty).tocsc(), weighted @ y)
        return self._basis[:, : self._knots] @ solution[: self._knots], solution[self._knots :], self._basis @ solution

    def left_out_error(self, y: Floats, weights: Floats) -> float:
        folds, misses = np.arange(len(y)) // _FOLD_BLOCKS % _FOLDS, np.empty(len(y))
        for own in (folds == fold for fold in range(_FOLDS)):
            misses[own] = (y - self.fitted(y, weights * np.where(own, 1e-6, 1))[2])[own]
        return float(weights @ misses**2)
