"""The cost that the inverse sensor curves g and the high-passes w minimise.

    L(g, w) = Σ_excerpts ( patch cost of g(u)  -  Σ_channels ω · mean log g'(u) ),   u = x + w1 ∫x + w2 ∫∫x

It is the likelihood of a signal that is Gaussian in each patch, without its loud components (see `patch_cost`). The
second term keeps g from collapsing, and a like term does that for the gain of the inverse high-pass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.fft

from pnlcore.numerics.arrays import Complexes, Floats, Ints
from pnlcore.numerics.compiled import kernel
from pnlcore.sensors.basis import Basis
from pnlcore.sensors.coupling import UNIT_HZ
from pnlcore.sensors.curvature import gram
from pnlcore.sensors.patch_cost import FIRST_BIN, Weighting, patch_cost

_CACHED = 1 << 15  # samples that are taken through all steps at once, so that they stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Excerpts:
    terms: Floats
    """(channels, 3, excerpts, length): u at `weights`, and its derivatives with respect to them."""
    weights: Floats
    """(channels, 2): w."""
    windows: Floats
    sample_rate: float
    top_bin: int


@dataclass(frozen=True, eq=False)
class Counts:
    """ω: how many components of each channel the cost counts."""

    by_excerpt: Floats  # (excerpts, channels)
    by_patch: Floats  # (channels, patches of an excerpt)
    by_sample: Floats  # (channels, excerpts, length)

    def thinned(self, every: int) -> "Counts":
        return Counts(self.by_excerpt[::every].copy(), self.by_patch / every, self.by_sample[:, ::every].copy())


@dataclass(frozen=True, eq=False)
class Evaluation:
    cost: float
    gradient: Floats
    curvature: Floats | None
    """About an upper bound on the Hessian, where it was asked for."""
    counts: Counts


class Likelihood:
    """L as a function of θ: for each channel in turn, the log slopes log(d / widths) and then w."""

    def __init__(self, excerpts: Excerpts, bases: Sequence[Basis], weighting: Weighting) -> None:
        edges = np.cumsum([0, *(basis.size + 2 for basis in bases)])
        self.excerpts, self.bases, self.weighting = excerpts, bases, weighting
        self.slopes = [slice(start, stop - 2) for start, stop in pairwise(edges)]
        self.filters = [slice(stop - 2, stop) for stop in edges[1:]]
        self._bands = (excerpts.top_bin - FIRST_BIN) // weighting.bins
        self.patches = self._bands * len(excerpts.windows)
        centres = FIRST_BIN + (np.arange(self._bands) + 0.5) * weighting.bins - 0.5
        shape = excerpts.terms[:, 0].shape
        self._cells, self._shares = np.empty(shape, np.uint32), np.empty(shape, np.float32)
        self._periods = (UNIT_HZ * excerpts.windows.shape[1] / excerpts.sample_rate / centres) ** 2

    def cost(self, theta: Floats, counts: Counts) -> float:
        return self(theta, counts).cost

    def __call__(self, theta: Floats, counts: Counts | None = None, curved: bool = False) -> Evaluation:
        """With `counts` the cost is comparable to the evaluation that gave them."""
        terms, windows = self.excerpts.terms, self.excerpts.windows
        channels, _, excerpts, length = terms.shape
        held = counts is not None
        counts = counts or Counts(
            np.empty((excerpts, channels)), np.zeros((channels, self._bands)), np.empty_like(terms[:, 0])
        )
        precisions = np.empty((0 if held else excerpts, channels, channels, self._bands), dtype=np.complex64)
        d = [np.exp(theta[k]) * basis.widths for basis, k in zip(self.bases, self.slopes, strict=True)]
        pieces = [basis.polynomials(own).astype(np.float32) for basis, own in zip(self.bases, d, strict=True)]
        slopes = [basis.grid_slopes @ own for basis, own in zip(self.bases, d, strict=True)]
        logs = [np.log(slope) for slope in slopes]
        change = (np.array([theta[k] for k in self.filters]) - self.excerpts.weights).astype(np.float32)
        sums = [np.zeros((len(each), 6)) for each in pieces]
        gradient, cost, cells, shares = np.zeros(len(theta)), 0.0, self._cells, self._shares
        step = max(1, _CACHED // (channels * length))
        for start in range(0, excerpts, step):
            own = slice(start, start + step)
            y = np.empty((channels, *windows[own].shape), dtype=np.float32)
            for c, basis in enumerate(self.bases):
                _bend(
                    terms[c], start, change[c], windows, basis.grid, basis.table, pieces[c], cells[c], shares[c], y[c]
                )
            spectra = scipy.fft.rfft(y)
            omega = counts.by_excerpt[own]
            cost += patch_cost(spectra, self.weighting, held, omega, counts.by_patch, precisions[own]).sum()
            if not held:
                counts.by_sample[:, own] = omega.T[:, :, None] * self._spread(spectra, precisions[own], windows[own])
            y = scipy.fft.irfft(spectra, length)
            for c, basis in enumerate(self.bases):
                gradient[self.filters[c]] += _pull(
                    y[c], terms[c], start, windows, counts.by_sample[c], basis.grid, pieces[c], logs[c],
                    cells[c], shares[c], sums[c],
                )  # fmt: skip
        curvature = (
            gram(terms, windows, self.bases, pieces, cells, shares, precisions, self.weighting) if curved else None
        )
        scales = np.ones(len(theta))
        for c, (basis, k) in enumerate(zip(self.bases, self.slopes, strict=True)):
            mass = np.zeros(len(basis.grid))
            mass[:-1] = sums[c][:, 4] - sums[c][:, 5]
            mass[1:] += sums[c][:, 5]
            cost -= float(mass @ logs[c])
            gradient[k] = sums[c][:, :4].ravel() @ basis.pieces.reshape(-1, basis.size)
            gradient[k] -= (mass / slopes[c]) @ basis.grid_slopes
            scales[k] = d[c]
            (first, second), periods = theta[self.filters[c]], self._periods
            real = 1 - second * periods
            gain = real**2 + first**2 * periods + 1e-12  # of the inverse high-pass, in power
            cost -= float(counts.by_patch[c] @ np.log(gain)) / 2
            gradient[self.filters[c]] -= np.array([first * periods, -real * periods]) @ (counts.by_patch[c] / gain)
            if curvature is not None:
                curvature[k, k] += (basis.grid_slopes.T * (mass / slopes[c] ** 2)) @ basis.grid_slopes
        curvature = None if curvature is None else curvature * np.outer(scales, scales)
        return Evaluation(float(cost), gradient * scales, curvature, counts)

    def _spread(self, pulls: Complexes, precisions: Complexes, windows: Floats) -> Floats:
        """Each sample's share of its excerpt's ω. It follows the window, and in part the power of what is counted."""
        shares = windows**2 / np.einsum("en,en->e", windows, windows)[:, None]
        if not self.weighting.local:
            return shares
        scales = np.einsum("eccq->ceq", precisions).real.clip(1e-30) ** -0.5
        whitened = pulls.copy()
        whitened[:, :, FIRST_BIN : FIRST_BIN + self._bands * self.weighting.bins] *= scales.repeat(
            self.weighting.bins, axis=2
        )
        power = scipy.fft.irfft(whitened, windows.shape[1]) ** 2 * (windows > 0) + 1e-12 * shares
        return (1 - self.weighting.local) * shares + self.weighting.local * power / power.sum(axis=2, keepdims=True)


@kernel
def _bend(
    terms: Floats,
    first: int,
    change: Floats,
    windows: Floats,
    grid: Floats,
    table: Ints,
    pieces: Floats,
    cells: Ints,
    shares: Floats,
    y: Floats,
) -> None:
    """The windowed g(u) of the excerpts from `first` on. Keeps each sample's cell, and the share of it passed."""
    low, last = grid[1], len(table) - 1
    scale, inverse = last / (grid[-2] - low), np.empty(len(pieces))
    ends = np.empty(len(pieces))
    for k in range(len(pieces)):
        inverse[k], ends[k] = 1 / (grid[k + 1] - grid[k]), grid[k + 1]
    ends[-1] = np.inf
    for e in range(len(y)):
        u, once, twice = terms[0, first + e], terms[1, first + e], terms[2, first + e]
        window, cell_of, share_of, out = windows[first + e], cells[first + e], shares[first + e], y[e]
        for t in range(len(out)):
            out[t] = u[t] + change[0] * once[t] + change[1] * twice[t]
            cell_of[t] = min(max((out[t] - low) * scale, 0.0), last)
        for t in range(len(out)):
            cell = np.uint64(table[cell_of[t]])
            while out[t] >= ends[cell]:
                cell += np.uint64(1)
            s = np.float32((out[t] - grid[cell]) * inverse[cell])
            cell_of[t], share_of[t] = cell, s
            out[t] = window[t] * (pieces[cell, 0] + s * (pieces[cell, 1] + s * (pieces[cell, 2] + s * pieces[cell, 3])))


@kernel
def _pull(
    residuals: Floats,
    terms: Floats,
    first: int,
    windows: Floats,
    masses: Floats,
    grid: Floats,
    pieces: Floats,
    logs: Floats,
    cells: Ints,
    shares: Floats,
    sums: Floats,
) -> Floats:
    """Take the gradient back from the windowed g(u) to w, which is returned, and to each cell's polynomial, in `sums`.
    Its last two columns get the weight of the log term in the cell, and the part of that which falls to its upper end.
    """
    length, gradient = residuals.shape[1], np.zeros(2)
    scale, slopes = np.float32(length / 2), np.empty((len(pieces), 4), np.float32)
    for cell in range(len(pieces)):
        inverse = 1 / (grid[cell + 1] - grid[cell])
        slopes[cell, 0] = (logs[cell + 1] - logs[cell]) * inverse
        for k in range(1, 4):
            slopes[cell, k] = k * pieces[cell, k] * inverse
    flat, table = sums.reshape(-1), slopes.reshape(-1)
    for e in range(len(residuals)):
        window, cell_of, share_of, row = windows[first + e], cells[first + e], shares[first + e], residuals[e]
        mass_of, once, twice = masses[first + e], terms[1, first + e], terms[2, first + e]
        for t in range(length):
            row[t] *= window[t] * scale
        for t in range(length):
            at, s, pull, mass = 6 * np.int64(cell_of[t]), np.float64(share_of[t]), np.float64(row[t]), mass_of[t]
            flat[at] += pull
            flat[at + 1] += pull * s
            flat[at + 2] += pull * s * s
            flat[at + 3] += pull * s * s * s
            flat[at + 4] += mass
            flat[at + 5] += mass * s
        for t in range(length):
            at, share = 4 * np.int64(cell_of[t]), share_of[t]
            slope = table[at + 1] + share * (table[at + 2] + share * table[at + 3])
            row[t] = row[t] * slope - mass_of[t] * table[at]
        by_once = by_twice = 0.0
        for t in range(length):
            by_once += row[t] * once[t]
            by_twice += row[t] * twice[t]
        gradient[0] += by_once
        gradient[1] += by_twice
    return gradient
