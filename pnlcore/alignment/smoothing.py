"""The clock's curve through the blocks' delays: as straight as they allow, with a free step at each lost buffer."""

import numpy as np
from scipy.linalg import solveh_banded

from pnlcore.numerics.arrays import Floats, Ints

_KNOT_BLOCKS = 4
_WANDERS = 0.003, 0.03, 0.3, 2.0  # microseconds by which a knot may leave the line through its neighbours
_FOLD_BLOCKS, _FOLDS = 5, 3  # blocks are left out in runs, as a talker's turn biases all of its own alike
_FEWEST_BLOCKS = 20  # for a curve. Fewer get a line
_BETTER = 0.8  # of a stiffer curve's error on the blocks left out: what a looser one must reach
_MICRO = 1e-6
_RIDGE = 1e-9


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
        count = len(segments)
        knots = 2 if wander is None else -(-count // _KNOT_BLOCKS) + 1
        places = np.arange(count) * (knots - 1) / max(count - 1, 1)
        self._left = np.minimum(places.astype(int), knots - 2)
        self._share = (places - self._left)[:, None]
        self._later = (segments[:, None] == np.arange(1, segments.max() + 1)).astype(float)
        self._penalty = np.zeros((3, knots))  # the diagonal, and the two bands under it
        if wander is not None:
            for band, products in enumerate(([1, 4, 1], [-2, -2], [1])):
                self._penalty[band, : knots - band] = np.convolve(np.ones(knots - 2), products) / wander**2
        self._penalty[0] += _RIDGE

    def fitted(self, y: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The curve, the steps, and both together at each block. The steps explain what the best curve leaves."""
        columns = np.column_stack([y, self._later])
        curves = self._through(columns, weights[:, None])
        left_over = self._later.T * weights @ (columns - curves)
        steps = np.linalg.solve(left_over[:, 1:] + _RIDGE * np.eye(len(left_over)), left_over[:, 0])
        curve = curves[:, 0] - curves[:, 1:] @ steps
        return curve, np.append(0, steps), curve + self._later @ steps

    def _through(self, columns: Floats, weights: Floats) -> Floats:
        """The best curve through each column."""
        left, after, before = self._left, self._share, 1 - self._share
        bands, pulls = self._penalty.copy(), np.zeros((self._penalty.shape[1], columns.shape[1]))
        np.add.at(bands[1], left, (weights * before * after)[:, 0])
        for knot, share in ((left, before), (left + 1, after)):
            np.add.at(bands[0], knot, (weights * share**2)[:, 0])
            np.add.at(pulls, knot, weights * share * columns)
        at_knots = solveh_banded(bands, pulls, lower=True, check_finite=False)
        return before * at_knots[left] + after * at_knots[left + 1]

    def left_out_error(self, y: Floats, weights: Floats) -> float:
        folds, misses = np.arange(len(y)) // _FOLD_BLOCKS % _FOLDS, np.empty(len(y))
        for own in (folds == fold for fold in range(_FOLDS)):
            misses[own] = (y - self.fitted(y, weights * np.where(own, 1e-6, 1))[2])[own]
        return float(weights @ misses**2)
