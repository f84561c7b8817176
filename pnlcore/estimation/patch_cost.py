"""How full the valleys of a spectrum are, and the weak directions of its channel covariances.

For one excerpt, with R the channel covariance in a patch of neighbouring bins and P each channel's mean over patches:

    cost = ½ Σ_patches log det (R + ε P) - (1 - μ) log det (R + τ P)  +  ½ Σ_channels ω log P

The first part counts what lies between ε and τ times the mean power. Louder components count only μ, as their
own waveform would bias the fit. ω is the number of components counted, which makes the cost indifferent to each gain.
"""

from typing import NamedTuple

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats, Ints
from pnlcore.numerics.batched import invert_in_place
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


class Valleys:
    """The patches of some excerpts' spectra, (channels, excerpts, bins). ω is (excerpts, channels)."""

    def __init__(self, spectra: Complexes, weighting: Weighting, patches: int) -> None:
        channels, excerpts, _ = spectra.shape
        self._spectra, self._weighting = spectra, weighting
        self._y = np.empty((channels, excerpts, weighting.bins, patches), dtype=np.complex64)
        _transpose(spectra.view(np.int64), self._y.view(np.int64), False)
        # Packed, with ε for each patch and then with τ.
        self._inverses = np.empty((excerpts, channels, channels, 2 * patches))
        self._power = np.empty((excerpts, channels))
        _covariances(self._y, weighting.blur, weighting.floor, weighting.ceiling, self._inverses, self._power)
        self._logs = np.log(invert_in_place(self._inverses)).reshape(excerpts, 2, patches)

    def cost(self, omega: Floats) -> float:
        lower, upper = self._logs.sum(axis=(0, 2))
        gains = np.vdot(omega - self._weighting.loud * self._logs.shape[2], np.log(self._power))
        return float(lower - (1 - self._weighting.loud) * upper + gains) / 2

    def pull(self, omega: Floats, by_patch: Floats, held: bool) -> Complexes:
        """Replace the spectra by the cost's gradient. Returns the curvature with R fixed, for each excerpt and patch.

        Unless they are `held`, this fills in `omega`, and adds each patch's part of it to `by_patch`.
        """
        patches, pulls = self._y.shape[3], np.zeros_like(self._y)
        precisions = np.empty((*self._inverses.shape[:3], patches), dtype=np.complex64)
        _pull(self._y, self._inverses, self._power, self._weighting, held, omega, by_patch, precisions, pulls)
        self._spectra[:, :, :FIRST_BIN] = self._spectra[:, :, FIRST_BIN + patches * self._weighting.bins :] = 0
        _transpose(self._spectra.view(np.int64), pulls.view(np.int64), True)
        return precisions


@kernel
def _transpose(spectra: Ints, y: Ints, back: bool) -> None:
    """With the patches on the last axis, the loops over them use SIMD. A bin moves faster as one integer."""
    channels, excerpts, bins, patches = y.shape
    for i in range(channels):
        for e in range(excerpts):
            for n in range(bins):
                row, own = spectra[i, e, FIRST_BIN + n :], y[i, e, n]
                for q in range(patches):
                    if back:
                        row[np.uint64(q * bins)] = own[q]
                    else:
                        own[q] = row[np.uint64(q * bins)]


@kernel
def _covariances(y: Complexes, blur: float, floor: float, ceiling: float, r: Floats, power: Floats) -> None:
    channels, excerpts, bins, patches = y.shape
    for e in range(excerpts):
        for i in range(channels):
            for j in range(i + 1):
                real, imaginary = r[e, i, j], r[e, j, i, patches:]
                for n in range(bins):
                    first, second = y[i, e, n], y[j, e, n]
                    for q in range(patches):
                        a, b = np.float64(first[q].real), np.float64(first[q].imag)
                        real[q] = (real[q] if n else 0.0) + a * second[q].real + b * second[q].imag
                        imaginary[q] = (imaginary[q] if n else 0.0) + b * second[q].real - a * second[q].imag
                if j < i:
                    raised, turned = r[e, i, j, patches:], r[e, j, i]
                    for q in range(patches):
                        total, difference = real[q] + imaginary[q], real[q] - imaginary[q]
                        real[q] = raised[q] = total
                        turned[q] = imaginary[q] = difference
            lower, upper, total = r[e, i, i], r[e, i, i, patches:], 0.0
            for q in range(patches):
                total += lower[q]
            mean = power[e, i] = total / patches + _SILENCE
            for q in range(patches):
                blurred = lower[q] * (1 + blur)
                lower[q], upper[q] = blurred + floor * mean, blurred + ceiling * mean


@kernel
def _pull(
    y: Complexes,
    inverses: Floats,
    power: Floats,
    weighting: Weighting,
    held: bool,
    omega: Floats,
    by_patch: Floats,
    precisions: Complexes,
    pulls: Complexes,
) -> None:
    channels, excerpts, bins, patches = y.shape
    upper, share = 1 - weighting.loud, 0.0 if held else 1.0
    for e in range(excerpts):
        for i in range(channels):
            a, c, counts, counted = inverses[e, i, i], inverses[e, i, i, patches:], by_patch[i], 0.0
            for q in range(patches):
                count = weighting.loud + power[e, i] * (upper * weighting.ceiling * c[q] - weighting.floor * a[q])
                counts[q] += share * count
                counted += count
            omega[e, i] = omega[e, i] if held else counted
            surplus = (omega[e, i] - counted) / (patches * power[e, i])
            for j in range(channels):
                a, b, weights = inverses[e, i, j], inverses[e, j, i], precisions[e, i, j]
                c, d = a[patches:], b[patches:]
                for q in range(patches):
                    here, turned = a[q] - upper * c[q], b[q] - upper * d[q]
                    weights[q] = complex((here + turned) / 2, (here - turned) / 2)
                gain, level = np.float32(1 + weighting.blur * (i == j)), np.float32(surplus * (i == j))
                for n in range(bins):
                    heard, out = y[j, e, n], pulls[i, e, n]
                    for q in range(patches):
                        u, v, x = gain * weights[q].real + level, weights[q].imag, heard[q]
                        out[q] += complex(u * x.real - v * x.imag, u * x.imag + v * x.real)
