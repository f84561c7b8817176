"""The cost that the inverse sensor curves g minimise.

    L(g) = Σ_patches ½ (log det R - (1 - w) log tr R)  -  Σ_excerpts Σ_channels ω · mean log g'(x)

R is the channel covariance of the spectrum of g(x) in a patch of neighbouring bins. With w = 1 this is the likelihood
of a locally Gaussian model. A small w leaves out each patch's main direction, where a source's own waveform would bias
the fit, and keeps what lies off that direction. ω counts the dimensions of the channel that the first term keeps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft

from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.batched import invert_in_place
from pnlcore.numerics.compiled import kernel
from pnlcore.sensors.basis import Basis

_PATCHES = 32  # an excerpt: at 16 kHz they tile the spectrum, and at higher rates the cost stays the same
_WHOLE_BAND = 3.0  # patches that the whole band counts for: the overtones of a lone tone are apart in all others
_FIRST_BIN = 2  # the bins below hold the DC offset, and what a recorder's high-pass took away
_FLOOR = 1e-9  # power a sample, against a mean power of 1: makes digital silence harmless
_CACHED_ROWS = 64  # transformed at once, so that they stay in the processor's cache


class Model(NamedTuple):
    main_weight: float
    """w."""
    relative_floor: float
    """On the diagonal of R."""


# On speech w = 1 loses 3 dB against this, and less gains nothing. A float32 curvature resolves no lower floor.
SEVERAL_SOURCES = Model(0.02, 3e-6)
# One source leaves only noise off its direction, and its own waveform is all there is to go by. This gains 12 dB.
ONE_SOURCE = Model(1.0, 3e-4)


@dataclass(frozen=True, eq=False)
class Evaluation:
    cost: float
    gradient: Floats
    """With respect to log d."""
    curvature: Floats
    """An upper bound on the Hessian. Zero unless it was asked for."""
    weights: Floats
    """ω, (excerpts, channels)."""


class Likelihood:
    """L as a function of all channels' spline increments d. The spectrum is linear in d, so it is taken only once."""

    def __init__(self, excerpts: list[Floats], windows: Floats, bases: list[Basis], top_bin: int) -> None:
        bins = max(8 if top_bin >= 128 else 4, 2 * len(bases))
        starts = np.linspace(_FIRST_BIN, top_bin - bins, int(np.clip(top_bin // bins, 1, _PATCHES))).astype(np.int64)
        columns = (2 * starts + np.arange(2 * bins)[:, None]).ravel()  # real and imaginary parts; patches innermost
        expanded = (basis.expand(samples, windows) for samples, basis in zip(excerpts, bases, strict=True))
        rows, firsts, counts, self._histograms = zip(*expanded, strict=True)
        edges = np.cumsum([0, *(basis.size for basis in bases)])
        self.bases = bases
        self.parts = [slice(start, stop) for start, stop in pairwise(edges)]
        self.patches = len(starts) * len(excerpts[0])
        self.patch_size = 2 * bins
        self._spectra = _spectra(rows, columns)
        self._counts = np.array(counts)
        self._rows = np.cumsum(self._counts).reshape(self._counts.shape) - self._counts
        self._functions = np.array(firsts) + edges[:-1, None]
        self._floor = _FLOOR * float((windows**2).sum(axis=1).mean()) * bins
        self._shares = [histograms.mean(axis=0) for histograms in self._histograms]

    def normalize(self, d: Floats) -> Floats:
        """Scale each channel to unit power."""
        channels = zip(self.bases, self.parts, self._shares, strict=True)
        return np.concatenate([d[k] / np.sqrt(share @ (basis.grid_values @ d[k]) ** 2) for basis, k, share in channels])

    def __call__(self, d: Floats, model: Model, weights: Floats | None = None) -> Evaluation:
        """With `weights` the cost is comparable to the evaluation that gave them; without, the curvature is taken."""
        fresh = weights is None
        cost, gradient, curvature, kept = _patch_terms(
            self._spectra,
            self._rows,
            self._counts,
            self._functions,
            d,
            self.patch_size,
            self._floor,
            model,
            fresh,
        )
        weights = kept if weights is None else weights
        if fresh:
            curvature = np.tril(curvature) + np.tril(curvature, -1).T
        for c, (basis, k) in enumerate(zip(self.bases, self.parts, strict=True)):
            mass, slope = weights[:, c] @ self._histograms[c], basis.grid_slopes @ d[k]
            cost -= float(mass @ np.log(slope))
            gradient[k] -= (mass / slope) @ basis.grid_slopes
            if fresh:
                curvature[k, k] += (basis.grid_slopes.T * (mass / slope**2)) @ basis.grid_slopes
        return Evaluation(cost, gradient * d, curvature * np.outer(d, d) if fresh else curvature, weights)


def _spectra(channels: Sequence[Floats], columns: Ints) -> Floats:
    """The chosen parts of the spectrum of every channel's rows."""
    spectra, done = np.empty((sum(map(len, channels)), len(columns)), dtype=np.float32), 0
    for rows in channels:
        for start in range(0, len(rows), _CACHED_ROWS):
            whole = scipy.fft.rfft(rows[start : start + _CACHED_ROWS]).view(np.float32)
            whole.take(columns, axis=1, out=spectra[done : done + len(whole)], mode="clip")
            done += len(whole)
    return spectra


@kernel
def _patch_terms(
    spectra: Floats,
    rows: Ints,
    counts: Ints,
    functions: Ints,
    d: Floats,
    size: int,
    floor: float,
    model: Model,
    curved: bool,
) -> tuple[float, Floats, Floats, Floats]:
    """The first term of L, its gradient in d, the lower triangle of its curvature with R held fixed, and ω."""
    channels, excerpts = rows.shape
    width = spectra.shape[1]
    patches = width // size
    cost, gradient, curvature = 0.0, np.zeros(len(d)), np.zeros((len(d), len(d)))
    weights = np.zeros((excerpts, channels))
    y = np.empty((channels, width), dtype=np.float32)
    precision = np.empty((channels, channels, patches + 1))
    z = np.empty(width, dtype=np.float32)
    weighted = np.empty((len(d), width), dtype=np.float32)
    total = np.empty(patches)
    for e in range(excerpts):
        for i in range(channels):
            out = y[i]
            out[:] = 0
            for k in range(counts[i, e]):
                scale, row = np.float32(d[functions[i, e] + k]), spectra[rows[i, e] + k]
                for n in range(width):
                    out[n] += scale * row[n]
        cost += _precisions(y, floor, model, precision, weights[e])
        for i in range(channels):
            for m in range(0, width, patches):
                total[:] = 0
                for j in range(channels):
                    w, values = precision[i, j], y[j, m : m + patches]
                    for q in range(patches):
                        total[q] += w[q] * values[q]
                out = z[m : m + patches]
                for q in range(patches):
                    out[q] = total[q]
            for k in range(counts[i, e]):
                row, product = spectra[rows[i, e] + k], np.float32(0)
                for n in range(width):
                    product += row[n] * z[n]
                gradient[functions[i, e] + k] += product
            for j in range(i + 1 if curved else 0):
                for m in range(0, width, patches):
                    w, out = precision[i, j], z[m : m + patches]
                    for q in range(patches):
                        out[q] = w[q]
                for k in range(counts[j, e]):
                    row, out = spectra[rows[j, e] + k], weighted[k]
                    for n in range(width):
                        out[n] = row[n] * z[n]
                own = spectra[rows[i, e] : rows[i, e] + counts[i, e]]
                _add_products(own, weighted[: counts[j, e]], i == j, curvature[functions[i, e] :, functions[j, e] :])
    return cost, gradient, curvature, weights


@kernel
def _add_products(a: Floats, b: Floats, lower: bool, out: Floats) -> None:
    """Add a bᵀ to the corner of `out`, or at least its lower triangle.

    For so few rows BLAS spends most of its time packing them. Tiles of three by three sums fit the registers.
    """
    tile = np.empty((3, 3), dtype=np.float32)
    for i in range(0, len(a), 3):
        a0, a1, a2 = a[i], a[min(i + 1, len(a) - 1)], a[min(i + 2, len(a) - 1)]
        for j in range(0, i + 1 if lower else len(b), 3):
            b0, b1, b2 = b[j], b[min(j + 1, len(b) - 1)], b[min(j + 2, len(b) - 1)]
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = np.float32(0)
            for n in range(len(a0)):
                s00, s01, s02 = s00 + a0[n] * b0[n], s01 + a0[n] * b1[n], s02 + a0[n] * b2[n]
                s10, s11, s12 = s10 + a1[n] * b0[n], s11 + a1[n] * b1[n], s12 + a1[n] * b2[n]
                s20, s21, s22 = s20 + a2[n] * b0[n], s21 + a2[n] * b1[n], s22 + a2[n] * b2[n]
            tile[0, 0], tile[0, 1], tile[0, 2] = s00, s01, s02
            tile[1, 0], tile[1, 1], tile[1, 2] = s10, s11, s12
            tile[2, 0], tile[2, 1], tile[2, 2] = s20, s21, s22
            for row in range(min(3, len(a) - i)):
                for column in range(min(3, len(b) - j)):
                    out[i + row, j + column] += tile[row, column]


@kernel
def _precisions(y: Floats, floor: float, model: Model, out: Floats, weights: Floats) -> float:
    """One excerpt's cost. `out` gets twice its derivative with respect to each patch's R, and `weights` gets ω."""
    channels, _, count = out.shape
    patches = count - 1  # the last is the whole band
    power, trace = np.empty((channels, count)), np.zeros(count)
    for i in range(channels):
        for j in range(i + 1):
            r = out[i, j]
            r[:] = 0
            for m in range(0, y.shape[1], patches):
                a, b = y[i, m : m + patches], y[j, m : m + patches]
                for q in range(patches):
                    r[q] += np.float64(a[q]) * np.float64(b[q])
            for q in range(patches):
                r[patches] += r[q]
            for q in range(count):
                out[j, i, q] = r[q]
        for q in range(count):
            power[i, q] = out[i, i, q]
            out[i, i, q] = power[i, q] * (1 + model.relative_floor) + floor
            trace[q] += power[i, q] + floor
    determinant = invert_in_place(out)
    cost = 0.0
    for q in range(count):
        times, main = _WHOLE_BAND if q == patches else 1.0, (1 - model.main_weight) / trace[q]
        cost += times / 2 * (np.log(determinant[q]) - (1 - model.main_weight) * np.log(trace[q]))
        for i in range(channels):
            weights[i] += times * (1 - floor * out[i, i, q] - main * power[i, q])
            out[i, i, q] = out[i, i, q] * (1 + model.relative_floor) - main
    for i in range(channels):
        for j in range(channels):
            whole = _WHOLE_BAND * out[i, j, patches]
            for q in range(patches):
                out[i, j, q] += whole
    return cost
