"""The curvature of the patch cost with each patch's covariance held fixed, which starts the solver's rounds.

Every few bins stand for those between them. They are the spectrum of an excerpt folded onto that part of its length.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from pnlcore.estimation.basis import DEGREE
from pnlcore.estimation.bending import STEPS, Bending
from pnlcore.estimation.patch_cost import FIRST_BIN
from pnlcore.numerics.arrays import Complexes, Floats, Ints
from pnlcore.numerics.compiled import kernel

_BINS = 96  # of an excerpt, at least
_MOST_FOLDS = 16  # every excerpt's length is a multiple of this


def gram(bendings: Sequence[Bending], part: slice, precisions: Complexes, bins: int) -> Floats:
    """With respect to each channel's d and w, for patches of this many bins."""
    band = precisions.shape[3] * bins
    folds = min(1 << max((band // _BINS).bit_length() - 1, 0), _MOST_FOLDS)
    first, stop = -(-FIRST_BIN // folds), -(-(FIRST_BIN + band) // folds)
    weights = np.float32(folds) * precisions[..., (np.arange(first, stop) * folds - FIRST_BIN) // bins]
    spectra = [scipy.fft.rfft(_derivatives(each, part, folds))[..., first:stop] for each in bendings]
    blocks = [[np.empty(0)] * len(spectra) for _ in spectra]
    for i, own in enumerate(spectra):
        for j, other in enumerate(spectra[: i + 1]):
            weighted = (weights[:, i, j, None] * other).view(np.float32)
            blocks[i][j] = (own.view(np.float32) @ weighted.swapaxes(1, 2)).sum(axis=0, dtype=float)
            blocks[j][i] = blocks[i][j].T
    curvature = np.concatenate([np.concatenate(row, axis=1) for row in blocks])
    return (curvature + curvature.T) / 2


def _derivatives(bending: Bending, part: slice, folds: int) -> Floats:
    """(excerpts, functions + 2, folded length): of the windowed g(u)."""
    basis, steps, windows = bending.basis, bending.steps[part], bending.windows[part]
    (firsts, pieces), shape = basis.moving, (len(steps), folds, -1)
    rows = np.zeros((len(steps), basis.size + 2, steps.shape[1] // folds), dtype=np.float32)
    reached, slopes = np.zeros_like(rows), np.empty_like(windows)
    _fold(steps, bending.shares[part], windows, bending.table, firsts, pieces.ravel(), slopes, reached, rows)
    _add_reached(reached, basis.below + 2, rows)
    np.einsum("efn,wefn->ewn", slopes.reshape(shape), bending.terms[1:, part].reshape(2, *shape), out=rows[:, -2:])
    return rows


@kernel
def _fold(
    steps: Ints,
    shares: Floats,
    windows: Floats,
    table: Floats,
    firsts: Ints,
    pieces: Floats,
    slopes: Floats,
    reached: Floats,
    rows: Floats,
) -> None:
    """Add each sample to the three functions that move there, and its window to the first of them in `reached`."""
    length = rows.shape[2]
    for e in range(len(rows)):
        out, seen, n = rows[e].reshape(-1), reached[e].reshape(-1), 0
        for t in range(steps.shape[1]):
            step, window = np.int64(steps[e, t]), windows[e, t]
            cell, s = step // STEPS, (shares[e, t] + np.float32(step % STEPS)) * np.float32(1 / STEPS)
            at = np.int64(firsts[cell]) * length + n
            for j in range(DEGREE):
                k = 4 * (DEGREE * cell + j)
                value = pieces[k] + s * (pieces[k + 1] + s * (pieces[k + 2] + s * pieces[k + 3]))
                out[np.uint64(at + j * length)] += window * value
            seen[np.uint64(at)] += window
            slopes[e, t], n = window * table[4 * step + 2], n + 1 if n + 1 < length else 0


@kernel
def _add_reached(reached: Floats, negative: int, rows: Floats) -> None:
    """The functions between those that move and 0 have reached ±1. The first `negative` lie below 0."""
    excerpts, count, length = rows.shape
    for e in range(excerpts):
        for turn in range(DEGREE, count - 2 - DEGREE):
            below = turn < negative
            k = turn if below else count - 3 - DEGREE - (turn - negative)
            start, sign = k - DEGREE if below else k + 1, np.float32(-1 if below else 1)
            own, beyond, further = rows[e, k], reached[e, start], reached[e, start + 1 if below else k]
            for n in range(length):
                own[n] += sign * beyond[n]
                further[n] += beyond[n]
