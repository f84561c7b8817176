"""The increasing splines among which one sensor's inverse is sought.

g = Σ d_k I_k with every d_k > 0. I_k is a cubic I-spline: it is 0 at 0 and moves by 1, away from 0, over at most three
spans. A triple knot at 0 lets the two sides differ, as they do for a compander. Amplitudes are relative to the
channel's resting level and peak.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from pnlcore.numerics.arrays import Floats, Ints

DEGREE = 3
GRID_STEPS = 6  # points a span at which the slope is sampled for the likelihood's log term

# A span ends when the three parts below add up to 1.
_TAIL_STEP = 3.5  # fall in the log of the share of samples beyond: even steps in the undistorted amplitude of speech
_BODY_STEP = 0.6  # rise in the share of samples passed: music has no tails to speak of
_END_STEP = 0.75  # fall in the log of the distance to the extreme: a saturated sensor's inverse grows as that log
_LAST_SAMPLES = 4  # left for the outermost span
_LEVELS_PER_SPAN = 4  # with fewer distinct values, a slope could peak on each of them and the likelihood has no minimum
_SHORTEST_SIDE = 1e-3

_STANDS_FOR, _LEAST_TAIL = 7, 128
_TABLE = 1 << 14
_FINER = np.arange(8) / 8  # shares of a cell at which `sampled` evaluates a curve


@dataclass(frozen=True, eq=False)
class Basis:
    breaks: Floats
    below: int
    """Spans below 0. The first `below + 2` functions belong to them."""
    functions: BSpline
    """Gives every I_k at once."""
    widths: Floats
    """The d of the identity."""
    grid: Floats
    """Cuts each span into cells. One more cell at either end continues the curve as a straight line."""
    grid_slopes: Floats  # (grid, functions)
    pieces: Floats
    """(cells, 4, functions): each I_k as a polynomial in the share of its cell passed, the lowest power first."""
    table: Ints
    """For even steps along the grid, the cell that holds each, or the one before."""
    sites: Floats
    """Where each function is steepest."""
    laplacian: Floats
    """The d that makes the samples about Laplacian, as undistorted speech is."""

    @property
    def size(self) -> int:
        return len(self.widths)

    @cached_property
    def moving(self) -> tuple[Ints, Floats]:
        """For each cell: the first of the three functions that move in it, and their polynomials, (cells, 3, 4)."""
        cells = np.arange(len(self.pieces))
        spans = (cells - 1).clip(0, len(cells) - 3) // GRID_STEPS
        firsts = spans + 2 * (spans >= self.below)
        pieces = self.pieces[cells[:, None], :, firsts[:, None] + np.arange(DEGREE)]
        return firsts.astype(np.uint16), pieces.astype(np.float32, order="C")

    def polynomials(self, d: Floats) -> Floats:
        """(cells, 4): those of g."""
        return (self.pieces.reshape(-1, self.size) @ d).reshape(-1, 4)

    def curve(self, slopes: Floats) -> BSpline:
        """g for the log slopes θ = log(d / widths), scaled to slope 1 at 0."""
        return BSpline.construct_fast(self.functions.t, self.functions.c @ self._scaled(slopes), DEGREE)

    def sampled(self, slopes: Floats, x: Floats) -> Floats:
        """`curve` at `x`, to about 1e-5 of its range but faster."""
        nodes = self.grid[1:-1, None] + np.diff(self.grid[1:])[:, None] * _FINER
        values = self.polynomials(self._scaled(slopes))[1:] @ _FINER ** np.arange(4)[:, None]
        return np.interp(x, nodes.ravel(), values.ravel())

    def _scaled(self, slopes: Floats) -> Floats:
        d = np.exp(slopes) * self.widths
        return d / (self.grid_slopes[1 + self.below * GRID_STEPS] @ d)


def make_basis(samples: Floats, low: float, high: float) -> Basis:
    """Knots that follow the samples' distribution, on a domain from `low` to `high`."""
    ordered = _ordered(samples)
    negative = -ordered[: np.searchsorted(ordered, 0.0, "left")][::-1]
    positive = ordered[np.searchsorted(ordered, 0.0, "right") :]
    (left, left_depth), (right, right_depth) = _side(negative, -low), _side(positive, high)
    breaks = np.concatenate([-left[::-1], [0.0], right])
    knots = np.concatenate([[breaks[0]] * DEGREE, -left[::-1], [0.0] * DEGREE, right, [breaks[-1]] * DEGREE])
    size = len(knots) - DEGREE - 2
    steps = np.tril(np.ones((size + 1, size)), -1)
    functions = BSpline.construct_fast(knots, steps - steps[len(left) + 2], DEGREE)
    grid = np.interp(np.arange((len(breaks) - 1) * GRID_STEPS + 1) / GRID_STEPS, np.arange(len(breaks)), breaks)
    grid = np.concatenate([[grid[0] - 1], grid, [grid[-1] + 1]])
    values, slopes = functions(grid[1:-1]), functions(grid.clip(grid[1], grid[-2]), 1)
    values = np.vstack([values[0] - slopes[0], values, values[-1] + slopes[-1]])
    rise, left_slope, right_slope = np.diff(values, axis=0), slopes[:-1].copy(), slopes[1:].copy()
    zero = 1 + len(left) * GRID_STEPS
    right_slope[zero - 1] = functions(-1e-300, 1)
    slopes[zero] = (slopes[zero] + right_slope[zero - 1]) / 2
    a, b = np.diff(grid)[:, None] * [left_slope, right_slope]
    pieces = np.stack([values[:-1], a, 3 * rise - 2 * a - b, a + b - 2 * rise], axis=1)  # Hermite's cubic
    passed = ((grid[1:-1] - grid[1]) / (grid[-2] - grid[1]) * _TABLE).astype(np.int64) + 1
    table = np.arange(len(passed), dtype=np.uint16).repeat(np.diff(passed, prepend=0))
    sites = (knots[2:-3] + knots[3:-2]) / 2
    greville = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / DEGREE
    depth = np.concatenate([-left_depth[::-1], [0.0], right_depth])
    laplacian = np.maximum(np.diff(np.interp(greville, breaks, depth)), 1e-2)
    widths = (knots[4:-1] - knots[1:-4]) / DEGREE
    return Basis(breaks, len(left), functions, widths, grid, slopes, pieces, table, sites, laplacian)


def _ordered(samples: Floats) -> Floats:
    """Sorted. Between the tails, each of a few samples stands for several, which is far quicker."""
    few = np.sort(samples[::_STANDS_FOR])
    tail = min(max(len(few) // 32, _LEAST_TAIL), (len(few) - 1) // 2)
    low, high = few[tail], few[-1 - tail]
    body = few[np.searchsorted(few, low) : np.searchsorted(few, high, "right")].repeat(_STANDS_FOR)
    return np.concatenate([np.sort(samples[samples < low]), body, np.sort(samples[samples > high])])


def _side(ordered: Floats, end: float) -> tuple[Floats, Floats]:
    """Breaks on one side of 0, and minus the log of the share of samples beyond each."""
    end, count = max(end, _SHORTEST_SIDE), len(ordered)
    if count < 8 * _LAST_SAMPLES:
        return np.array([end]), np.array([end])
    ranks = np.unique((count - count * (_LAST_SAMPLES / count) ** (np.arange(120) / 119)).astype(np.int64))
    levels = np.searchsorted(np.flatnonzero(ordered[1:] != ordered[:-1]), ranks)
    points = np.concatenate([[0.0], ordered[ranks[1:]]])
    depth = -np.log1p(-ranks / count)
    last = points[points < end][-1]
    arc = depth / _TAIL_STEP + ranks / count / _BODY_STEP - np.log1p(-points / (2 * end - last)) / _END_STEP
    arc = np.concatenate([[0.0], np.cumsum(np.minimum(np.diff(arc), np.diff(levels) / _LEVELS_PER_SPAN))])
    spans = max(1, int(np.ceil(arc[-1])))
    inner = np.interp(np.arange(1, spans) * arc[-1] / spans, arc, points)
    return np.append(inner, end), np.append(np.interp(inner, points, depth), np.log(count))
