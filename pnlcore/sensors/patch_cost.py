"""How full the valleys of a spectrum are, and the weak directions of its channel covariances.

For one excerpt, with R the channel covariance in a patch of neighbouring bins and P each channel's mean over patches:

    cost = ½ Σ_patches log det (R + ε P) - (1 - μ) log det (R + τ P)  +  ½ Σ_channels ω log P

The first part counts what lies between ε and τ times the mean power. Louder components count only μ, as their
own waveform would bias the fit. ω is the number of components counted, which makes the cost indifferent to each gain.
"""

from typing import NamedTuple

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.compiled import kernel

FIRST_BIN = 2  # the bins below hold the DC offset
_SILENCE = 1e-12  # power of a patch, for curves that span 2: makes digital silence harmless


class Weighting(NamedTuple):
    bins: int
    """Of a patch."""
    floor: float
    """ε."""
    ceiling: float
    """τ."""
    blur: float
    """Share by which the diagonal of R is raised first. A float32 spectrum resolves no less than 3e-6."""
    loud: float
    """μ."""
    local: float
    """Share of the log term that follows the counted power from sample to sample, and not the window."""


@kernel
def patch_cost(
    spectra: Complexes, weighting: Weighting, held: bool, omega: Floats, counts: Floats, precisions: Complexes
) -> Floats:
    """Each excerpt's cost. `spectra`, (channels, excerpts, bins), is replaced by the cost's gradient.

    Unless they are `held`, this fills in `omega`, (excerpts, channels), the same summed over the excerpts instead of
    the patches in `counts`, (channels, patches), and the curvature with R fixed in `precisions`.
    """
    channels, excerpts, _ = spectra.shape
    patches, bins = counts.shape[1], weighting.bins
    costs = np.zeros(excerpts)
    y, z = np.empty((channels, 2, bins, patches), np.float32), np.empty((2, bins, patches), np.float32)
    r = np.empty((channels, channels, 2, 2 * patches))  # real and imaginary; with ε for each patch, then with τ
    power, weight = np.empty(channels), np.empty((2, patches), np.float32)
    for e in range(excerpts):
        for i in range(channels):
            row = spectra[i, e]
            for q in range(patches):
                for n in range(bins):
                    value = row[FIRST_BIN + q * bins + n]
                    y[i, 0, n, q], y[i, 1, n, q] = value.real, value.imag
            for n in range(len(row)):
                row[n] = 0
        _covariances(y, weighting, r, power)
        determinant = _invert(r)
        upper = 1 - weighting.loud
        for q in range(patches):
            costs[e] += (np.log(determinant[q]) - upper * np.log(determinant[patches + q])) / 2
        for i in range(channels):
            diagonal, counted = r[i, i, 0], 0.0
            for q in range(patches):
                count = upper * weighting.ceiling * diagonal[patches + q] - weighting.floor * diagonal[q]
                count = weighting.loud + power[i] * count
                counted += count
                if not held:
                    counts[i, q] += count
            if not held:
                omega[e, i] = counted
            costs[e] += (omega[e, i] - weighting.loud * patches) * np.log(power[i]) / 2
            level = (omega[e, i] - counted) / (patches * power[i])
            for j in range(channels):
                real, imaginary = r[i, j, 0], r[i, j, 1]
                for q in range(patches):
                    weight[0, q] = real[q] - upper * real[patches + q]
                    weight[1, q] = imaginary[q] - upper * imaginary[patches + q]
                if not held:
                    for q in range(patches):
                        precisions[e, i, j, q] = complex(weight[0, q], weight[1, q])
                if i == j:
                    for q in range(patches):
                        weight[0, q] += weighting.blur * weight[0, q] + level
                for n in range(bins):
                    a, b, u, v = y[j, 0, n], y[j, 1, n], z[0, n], z[1, n]
                    for q in range(patches):
                        u[q] = (u[q] if j else np.float32(0)) + weight[0, q] * a[q] - weight[1, q] * b[q]
                        v[q] = (v[q] if j else np.float32(0)) + weight[0, q] * b[q] + weight[1, q] * a[q]
            row = spectra[i, e]
            for q in range(patches):
                for n in range(bins):
                    row[FIRST_BIN + q * bins + n] = complex(z[0, n, q], z[1, n, q])
    return costs


@kernel
def _covariances(y: Floats, weighting: Weighting, r: Floats, power: Floats) -> None:
    channels, _, bins, patches = y.shape
    for i in range(channels):
        for j in range(i + 1):
            real, imaginary = r[i, j, 0], r[i, j, 1]
            for q in range(patches):
                real[q] = imaginary[q] = 0
            for n in range(bins):
                a, b, c, d = y[i, 0, n], y[i, 1, n], y[j, 0, n], y[j, 1, n]
                for q in range(patches):
                    real[q] += np.float64(a[q]) * c[q] + np.float64(b[q]) * d[q]
                    imaginary[q] += np.float64(b[q]) * c[q] - np.float64(a[q]) * d[q]
            for q in range(patches):
                real[patches + q], imaginary[patches + q] = real[q], imaginary[q]
            for q in range(2 * patches):
                r[j, i, 0, q], r[j, i, 1, q] = real[q], -imaginary[q]
        real, total = r[i, i, 0], 0.0
        for q in range(patches):
            total += real[q]
        power[i] = total / patches + _SILENCE
        for q in range(patches):
            real[patches + q] = real[q] * (1 + weighting.blur) + weighting.ceiling * power[i]
            real[q] = real[q] * (1 + weighting.blur) + weighting.floor * power[i]


@kernel
def _invert(r: Floats) -> Floats:
    """Gauss-Jordan elimination of Hermitian positive definite (size, size, 2, batch) matrices. Their determinants."""
    size, _, _, batch = r.shape
    determinant, u, v = np.ones(batch), np.empty(batch), np.empty(batch)
    for i in range(size):
        real, imaginary = r[i, i, 0], r[i, i, 1]
        for q in range(batch):
            determinant[q] *= real[q]
            u[q] = 1 / real[q]
            real[q], imaginary[q] = 1, 0
        for j in range(size):
            real, imaginary = r[i, j, 0], r[i, j, 1]
            for q in range(batch):
                real[q] *= u[q]
                imaginary[q] *= u[q]
        for k in range(size):
            if k == i:
                continue
            real, imaginary = r[k, i, 0], r[k, i, 1]
            for q in range(batch):
                u[q], v[q] = real[q], imaginary[q]
                real[q] = imaginary[q] = 0
            for j in range(size):
                a, b, real, imaginary = r[i, j, 0], r[i, j, 1], r[k, j, 0], r[k, j, 1]
                for q in range(batch):
                    real[q] -= u[q] * a[q] - v[q] * b[q]
                    imaginary[q] -= u[q] * b[q] + v[q] * a[q]
    return determinant
