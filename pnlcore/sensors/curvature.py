"""The curvature of the patch cost with each patch's covariance held fixed, which starts the solver's rounds."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from pnlcore.numerics.arrays import Complexes, Floats, Ints
from pnlcore.numerics.compiled import kernel
from pnlcore.sensors.basis import DEGREE, GRID_STEPS, Basis
from pnlcore.sensors.patch_cost import FIRST_BIN, Weighting

_BINS = 128  # of an excerpt, at least. They are spread over the band, and stand for the bins between them


def gram(
    terms: Floats,
    windows: Floats,
    bases: Sequence[Basis],
    pieces: Sequence[Floats],
    cells: Ints,
    shares: Floats,
    precisions: Complexes,
    weighting: Weighting,
) -> Floats:
    """With respect to each channel's d and w. An excerpt takes part only in the functions that it reaches."""
    sizes = np.array([basis.size + 2 for basis in bases])
    edges, band = np.append(0, np.cumsum(sizes)), precisions.shape[3] * weighting.bins
    stride = max(1, band // _BINS)
    curvature, rows = np.zeros((edges[-1], edges[-1])), np.empty((edges[-1], windows.shape[1]), dtype=np.float32)
    functions, starts = np.empty(edges[-1], dtype=np.int64), np.zeros(len(bases) + 1, dtype=np.int64)
    own = [np.ascontiguousarray(basis.pieces.transpose(0, 2, 1), dtype=np.float32) for basis in bases]
    for e, window in enumerate(windows):
        for c, basis in enumerate(bases):
            starts[c + 1] = starts[c] + _fill_rows(
                terms[c], e, window, basis.grid, basis.below, own[c], pieces[c], cells[c, e], shares[c, e], edges[c],
                functions[starts[c] :], rows[starts[c] :],
            )  # fmt: skip
        spectra = scipy.fft.rfft(rows[: starts[-1]])
        _add_excerpt(spectra, starts, functions, precisions[e], weighting.bins, e % stride, stride, curvature)
    return np.tril(curvature) + np.tril(curvature, -1).T


@kernel
def _fill_rows(
    terms: Floats,
    e: int,
    window: Floats,
    grid: Floats,
    below: int,
    own: Floats,
    pieces: Floats,
    cells: Ints,
    shares: Floats,
    offset: int,
    functions: Ints,
    rows: Floats,
) -> int:
    """The windowed derivatives of one channel's g(u), with the index of each in `functions`. Returns their number.

    In a span three functions move; those nearer to 0 have reached ±1.
    """
    length, size = len(window), own.shape[1]
    moving = np.empty(length, dtype=np.int32)
    first, stop = below + 2, below + 2
    for t in range(length):
        span = min(max(int(cells[t]) - 1, 0), len(grid) - 4) // GRID_STEPS
        moving[t] = span if span < below else span + 2
        first, stop = min(first, moving[t]), max(stop, moving[t] + DEGREE)
    count = stop - first
    for k in range(first, stop):
        out, functions[k - first] = rows[k - first], offset + k
        if k < below + 2:
            for t in range(length):
                out[t] = -window[t] if moving[t] < k else np.float32(0)
        else:
            for t in range(length):
                out[t] = window[t] if moving[t] > k else np.float32(0)
    functions[count], functions[count + 1] = offset + size, offset + size + 1
    for t in range(length):
        cell, s = cells[t], shares[t]
        for j in range(DEGREE):
            m = np.uint64(moving[t] + j)
            value = own[cell, m, 0] + s * (own[cell, m, 1] + s * (own[cell, m, 2] + s * own[cell, m, 3]))
            rows[np.uint64(moving[t] + j - first), t] = window[t] * value
        slope = (pieces[cell, 1] + s * (2 * pieces[cell, 2] + 3 * s * pieces[cell, 3])) / (grid[cell + 1] - grid[cell])
        rows[count, t], rows[count + 1, t] = window[t] * slope * terms[1, e, t], window[t] * slope * terms[2, e, t]
    return count + 2


@kernel
def _add_excerpt(
    spectra: Complexes,
    starts: Ints,
    functions: Ints,
    precisions: Complexes,
    bins: int,
    phase: int,
    stride: int,
    curvature: Floats,
) -> None:
    """Add to the lower triangle, from every `stride`-th bin."""
    channels, _, patches = precisions.shape
    count = (patches * bins - phase + stride - 1) // stride
    rows, weighted = np.empty((len(spectra), 2 * count), np.float32), np.empty((len(spectra), 2 * count), np.float32)
    real, imaginary = np.empty(count, np.float32), np.empty(count, np.float32)
    for k in range(len(spectra)):
        for n in range(count):
            value = spectra[k, FIRST_BIN + phase + n * stride]
            rows[k, n], rows[k, count + n] = value.real, value.imag
    for i in range(channels):
        for j in range(i + 1):
            for n in range(count):
                value = precisions[i, j, (phase + n * stride) // bins]
                real[n], imaginary[n] = stride * value.real, stride * value.imag
            for k in range(starts[j], starts[j + 1]):
                a, b, u, v = rows[k, :count], rows[k, count:], weighted[k, :count], weighted[k, count:]
                for n in range(count):
                    u[n], v[n] = real[n] * a[n] - imaginary[n] * b[n], real[n] * b[n] + imaginary[n] * a[n]
        products = rows[starts[i] : starts[i + 1]] @ weighted[: starts[i + 1]].T
        for k in range(len(products)):
            for m in range(products.shape[1]):
                curvature[functions[starts[i] + k], functions[m]] += products[k, m]
