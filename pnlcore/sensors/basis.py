"""The increasing splines among which one sensor's inverse is sought.

g = Σ d_k I_k with every d_k > 0. I_k is a cubic I-spline: it is 0 at 0 and moves by 1, away from 0, over at most three
spans. A triple knot at 0 lets the two sides differ, as they do for a compander. Amplitudes are relative to the
channel's resting level and peak.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.compiled import kernel

DEGREE = 3
GRID_STEPS = 6  # points a span at which the slope is sampled for the likelihood's log term

# A span ends when the three parts below add up to 1.
_TAIL_STEP = 3.5  # fall in the log of the share of samples beyond: even steps in the undistorted amplitude of speech
_BODY_STEP = 0.6  # rise in the share of samples passed: music has no tails to speak of
_END_STEP = 0.75  # fall in the log of the distance to the extreme: a saturated sensor's inverse grows as that log
_LAST_SAMPLES = 4  # left for the outermost span
_LEVELS_PER_SPAN = 4  # with fewer distinct values, a slope could peak on each of them and the likelihood has no minimum
_SHORTEST_SIDE = 1e-3

_NODES = np.linspace(0, 1, DEGREE + 1)
_NODES_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True)).T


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
    grid_values: Floats  # (grid, functions)
    grid_slopes: Floats  # (grid, functions)
    laplacian: Floats
    """The d that makes the samples about Laplacian, as undistorted speech is."""

    @property
    def size(self) -> int:
        return len(self.widths)

    def expand(self, excerpts: Floats, windows: Floats) -> tuple[Floats, Ints, Ints, Floats]:
        """The windowed I_k(x) of each excerpt, for the functions that its amplitudes reach.

        Returns those rows, each excerpt's first function and number of rows, and its histogram on the grid.
        """
        spans = len(self.breaks) - 1
        lowest, highest = (
            np.clip(np.searchsorted(self.breaks, extreme, "right") - 1, 0, spans - 1)
            for extreme in (excerpts.min(axis=1), excerpts.max(axis=1))
        )
        first = np.where(lowest < self.below, lowest, self.below + 2)
        counts = np.where(highest < self.below, self.below + 2, highest + 5) - first
        values = self.functions(self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * _NODES)
        moving = np.arange(spans) + 2 * (np.arange(spans) >= self.below)
        powers = np.stack([values[np.arange(spans), :, moving + j] for j in range(3)], axis=1) @ _NODES_TO_POWERS
        rows = np.zeros((counts.sum(), windows.shape[1]), dtype=np.float32)
        histograms = np.zeros((len(excerpts), len(self.grid)))
        _fill_rows(excerpts, windows, self.breaks, self.below, powers, first, counts, rows, histograms)
        return rows, first, counts, histograms / histograms.sum(axis=1, keepdims=True)


def make_basis(samples: Floats, low: float, high: float) -> Basis:
    """Knots that follow the samples' distribution, on a domain from `low` to `high`."""
    ordered = np.sort(samples)
    negative = -ordered[: np.searchsorted(ordered, 0.0, "left")][::-1]
    positive = ordered[np.searchsorted(ordered, 0.0, "right") :]
    (left, left_depth), (right, right_depth) = _side(negative, -low), _side(positive, high)
    breaks = np.concatenate([-left[::-1], [0.0], right])
    knots = np.concatenate([[breaks[0]] * DEGREE, -left[::-1], [0.0] * DEGREE, right, [breaks[-1]] * DEGREE])
    size = len(knots) - DEGREE - 2
    steps = np.tril(np.ones((size + 1, size)), -1)
    functions = BSpline.construct_fast(knots, steps - steps[len(left) + 2], DEGREE)
    grid = np.interp(np.arange((len(breaks) - 1) * GRID_STEPS + 1) / GRID_STEPS, np.arange(len(breaks)), breaks)
    slopes = functions(grid, 1)
    slopes[len(left) * GRID_STEPS] = functions([-1e-300, 0.0], 1).mean(axis=0)
    greville = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / DEGREE
    depth = np.concatenate([-left_depth[::-1], [0.0], right_depth])
    laplacian = np.maximum(np.diff(np.interp(greville, breaks, depth)), 1e-2)
    widths = (knots[4:-1] - knots[1:-4]) / DEGREE
    return Basis(breaks, len(left), functions, widths, grid, functions(grid), slopes, laplacian)


def _side(ordered: Floats, end: float) -> tuple[Floats, Floats]:
    """Breaks on one side of 0, and minus the log of the share of samples beyond each."""
    end, count = max(end, _SHORTEST_SIDE), len(ordered)
    if count < 8 * _LAST_SAMPLES:
        return np.array([end]), np.array([end])
    ranks = np.unique((count - np.geomspace(count, _LAST_SAMPLES, 120)).astype(np.int64))
    levels = np.cumsum(np.diff(ordered, prepend=0.0) > 0)[ranks]
    points = np.concatenate([[0.0], ordered[ranks[1:]]])
    depth = -np.log1p(-ranks / count)
    last = points[points < end][-1]
    arc = depth / _TAIL_STEP + ranks / count / _BODY_STEP - np.log1p(-points / (2 * end - last)) / _END_STEP
    arc = np.concatenate([[0.0], np.cumsum(np.minimum(np.diff(arc), np.diff(levels) / _LEVELS_PER_SPAN))])
    spans = max(1, int(np.ceil(arc[-1])))
    inner = np.interp(np.arange(1, spans) * arc[-1] / spans, arc, points)
    return np.append(inner, end), np.append(np.interp(inner, points, depth), np.log(count))


@kernel
def _fill_rows(
    excerpts: Floats,
    windows: Floats,
    breaks: Floats,
    below: int,
    powers: Floats,
    first: Ints,
    counts: Ints,
    rows: Floats,
    histograms: Floats,
) -> None:
    """In a span three functions move, as `powers` says; those nearer to 0 have reached ±1."""
    spans, length = len(breaks) - 1, windows.shape[1]
    moving = np.empty(length, dtype=np.int32)
    row = 0
    for e in range(len(excerpts)):
        span, window = below, windows[e]
        for t in range(length):
            value = excerpts[e, t]
            while span > 0 and value < breaks[span]:
                span -= 1
            while span < spans - 1 and value >= breaks[span + 1]:
                span += 1
            u = min(max((value - breaks[span]) / (breaks[span + 1] - breaks[span]), 0.0), 1.0 - 1e-12)
            moving[t] = span if span < below else span + 2
            for j in range(3):
                p = powers[span, j]
                rows[row + moving[t] + j - first[e], t] = window[t] * (p[0] + u * (p[1] + u * (p[2] + u * p[3])))
            cell = int(u * GRID_STEPS)
            weight, past = window[t] * window[t], u * GRID_STEPS - cell
            histograms[e, span * GRID_STEPS + cell] += weight * (1 - past)
            histograms[e, span * GRID_STEPS + cell + 1] += weight * past
        for k in range(first[e], first[e] + counts[e]):
            out = rows[row + k - first[e]]
            if k < below + 2:
                for t in range(length):
                    out[t] = -window[t] if moving[t] + 2 < k else out[t]
            else:
                for t in range(length):
                    out[t] = window[t] if moving[t] > k else out[t]
        row += counts[e]
