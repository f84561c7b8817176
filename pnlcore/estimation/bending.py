"""One channel's excerpts through a curve g, and a cost's gradient taken back to that curve and the high-pass.

Each cell of the basis's grid is cut into even steps, and g is taken as straight within a step. A sample's step depends
on w alone, so it is kept for as long as w stays.
"""

import numpy as np

from pnlcore.estimation.basis import Basis
from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.tables import index_of

STEPS = 16  # of a cell. The straight pieces then err by 1e-5 of a span's rise

_EDGES = np.arange(STEPS + 1) / STEPS
_POWERS = _EDGES ** np.arange(4)[:, None]

# From a cell's polynomial, that times its steps a unit, and the slope of log g′, to its rows of `Bending.table`.
_TO_TABLE = np.zeros((9, STEPS, 4), dtype=np.float32)
_TO_TABLE[:4, :, 0], _TO_TABLE[8, :, 3] = _POWERS[:, :-1], 1 / STEPS
_TO_TABLE[:4, :, 1] = _TO_TABLE[4:8, :, 2] = np.diff(_POWERS)
# From the sums of a cell's steps to the gradient for its polynomial, and the log term's weights at its two ends.
_FROM_SUMS = np.zeros((STEPS, 4, 6))
_FROM_SUMS[:, :2, :4] = _TO_TABLE[:4, :, :2].transpose(1, 2, 0)
_FROM_SUMS[:, 2:, 4:] = [[[1 - edge, edge], [-1 / STEPS, 1 / STEPS]] for edge in _EDGES[:-1]]


class Bending:
    """`terms` is (3, excerpts, length): u, and its derivatives with respect to w. A `part` is a run of excerpts."""

    def __init__(self, basis: Basis, terms: Floats, windows: Floats) -> None:
        self.basis, self.terms, self.windows = basis, terms, windows
        self.steps, self.shares = np.empty(windows.shape, np.uint16), np.empty_like(windows)
        """Each sample's step, and the share of it passed. The outermost steps go on for ever."""
        self._coupled, self._change = bool(terms[1].any()), (np.nan, np.nan)
        self._stretch = STEPS / np.diff(basis.grid)[:, None]
        edges = np.append(basis.grid[1:-1], np.inf)
        cells = [basis.grid[:-1], self._stretch[:, 0], STEPS * np.arange(len(edges)), edges]
        self._cells = np.stack(cells, axis=1).ravel()  # in deep saturation they are finer than float32

    def set(self, slopes: Floats, change: Floats) -> None:
        """Take these log slopes and this change of w, and start the gradient anew."""
        basis, (first, second) = self.basis, change.round(10).tolist() if self._coupled else (0.0, 0.0)
        if (first, second) != self._change:
            self._change = first, second
            _locate(self.terms, first, second, self._cells, basis.table, self.steps, self.shares)
        self.d = np.exp(slopes) * basis.widths
        self._slopes, pieces = basis.grid_slopes @ self.d, basis.polynomials(self.d)
        self._logs = np.log(self._slopes)
        rises = np.concatenate([pieces, pieces, (self._logs[1:] - self._logs[:-1])[:, None]], axis=1)
        rises[:, 4:] *= self._stretch
        self.table = (rises.astype(np.float32) @ _TO_TABLE.reshape(9, -1)).ravel()
        """Four values for each step: g at its start, the rise from there, and the slopes of g and of log g′."""
        self._sums, self._by_weights = np.zeros(len(self.table)), np.zeros(2)

    def bend(self, part: slice, out: Floats) -> None:
        """The windowed g(u)."""
        _bend(self.steps[part], self.shares[part], self.windows[part], self.table, out)

    def pull(self, part: slice, pulls: Floats, masses: Floats) -> None:
        """Add twice a cost's gradient with respect to the windowed g(u), and each sample's weight in the log term."""
        _pull(self.steps[part], self.shares[part], self.windows[part], self.table, masses, pulls, self._sums)
        if self._coupled:
            self._by_weights += self.terms[1:, part].reshape(2, -1) @ pulls.ravel()

    def log_term(self, masses: Floats) -> float:
        """Σ mass · log g′, where no gradient is needed."""
        _weigh(self.steps, self.shares, masses, self._sums)
        return float(self._totals()[1] @ self._logs)

    def collect(self) -> tuple[float, Floats]:
        """The log term of what was pulled, and the gradient of the cost less that term, for the log slopes and w."""
        by_pieces, masses = self._totals()
        by_d = by_pieces @ self.basis.pieces.reshape(-1, len(self.d)) - (masses / self._slopes) @ self.basis.grid_slopes
        return float(masses @ self._logs), np.concatenate([by_d * self.d, self._by_weights])

    def log_curvature(self) -> Floats:
        """Of minus the log term, with respect to d."""
        return (self.basis.grid_slopes.T * (self._totals()[1] / self._slopes**2)) @ self.basis.grid_slopes

    def _totals(self) -> tuple[Floats, Floats]:
        """The gradient for the cells' polynomials, and the log term's weights at the grid's points."""
        totals, masses = self._sums.reshape(-1, 4 * STEPS) @ _FROM_SUMS.reshape(-1, 6), np.zeros(len(self._logs))
        masses[:-1] = totals[:, 4]
        masses[1:] += totals[:, 5]
        return totals[:, :4].ravel(), masses


@kernel
def _locate(
    terms: Floats, first: float, second: float, cells: Floats, table: Ints, steps: Ints, shares: Floats
) -> None:
    """`cells` has four values for each: its left edge, its steps a unit, its first step and its right edge."""
    low, entries = np.float32(cells[4]), np.float32(len(table) - 1)
    scale, last = np.float32(entries / (cells[-4] - low)), np.float32(cells[-2] + STEPS - 1)
    for e in range(len(steps)):
        u, once, twice, step, out = terms[0, e], terms[1, e], terms[2, e], steps[e], shares[e]
        for t in range(len(out)):
            out[t] = u[t] + np.float32(first) * once[t] + np.float32(second) * twice[t]
            step[t] = index_of((out[t] - low) * scale, entries)
        for t in range(len(out)):
            step[t] = table[step[t]]
        for t in range(len(out)):
            at = 4 * np.int64(step[t])
            while out[t] > cells[np.uint64(at + 3)]:
                at += 4
            out[t] = (out[t] - cells[np.uint64(at)]) * cells[np.uint64(at + 1)] + cells[np.uint64(at + 2)]
        for t in range(len(out)):
            step[t] = index_of(out[t], last)
            out[t] -= np.float32(step[t])


@kernel
def _bend(steps: Ints, shares: Floats, windows: Floats, table: Floats, out: Floats) -> None:
    for e in range(len(steps)):
        for t in range(steps.shape[1]):
            at = 4 * np.int64(steps[e, t])
            out[e, t] = windows[e, t] * (table[at] + shares[e, t] * table[at + 1])


@kernel
def _pull(
    steps: Ints, shares: Floats, windows: Floats, table: Floats, masses: Floats, pulls: Floats, sums: Floats
) -> None:
    """Add to each step's sums, and take `pulls` on to the gradient with respect to u."""
    for e in range(len(steps)):
        for t in range(steps.shape[1]):
            pulls[e, t] *= windows[e, t] * np.float32(0.5)
        for t in range(steps.shape[1]):
            at, pull, share, mass = 4 * np.int64(steps[e, t]), pulls[e, t], shares[e, t], masses[e, t]
            pulls[e, t] = pull * table[at + 2] - mass * table[at + 3]
            sums[at] += pull
            sums[at + 1] += pull * share
            sums[at + 2] += mass
            sums[at + 3] += mass * share


@kernel
def _weigh(steps: Ints, shares: Floats, masses: Floats, sums: Floats) -> None:
    for e in range(len(steps)):
        for t in range(steps.shape[1]):
            at, share, mass = 4 * np.int64(steps[e, t]), shares[e, t], masses[e, t]
            sums[at + 2] += mass
            sums[at + 3] += mass * share
