"""Measure how far the channels are out of phase.

An instantaneous mixture puts each source in two channels in phase or in opposition, so the sine of twice their phase
difference is 0. Overlapping sources give other values, but at random. A delay, an echo or a filter gives the same
value in the same bin all along, and so in both halves of a stretch.
"""

import numpy as np

from pnlcore.arrays import Complexes, Floats
from pnlcore.compiled import kernel

_STANDARD_ERRORS = 3.0  # taken off, so that a short recording does not raise the measure by chance
_BINS_PER_VALUE = 2  # neighbouring bins of a Hann window are not independent


def steady_quadrature(spectra: Complexes) -> float:
    """The mean square of that sine's steady part, for the worst pair of (channels, steps, bins). 0 fits the model."""
    first, second = _mean_sines(np.ascontiguousarray(spectra))
    products = first * second
    error = products.std(axis=1) * np.sqrt(_BINS_PER_VALUE / products.shape[1])
    return max(float((products.mean(axis=1) - _STANDARD_ERRORS * error).max()), 0.0)


@kernel
def _mean_sines(spectra: Complexes) -> Floats:
    """(halves, pairs, bins)."""
    channels, steps, bins = spectra.shape
    means = np.zeros((2, channels * (channels - 1) // 2, bins))
    for i in range(channels):
        for j in range(i):
            for t in range(steps):
                a, b = spectra[i, t].view(np.float32), spectra[j, t].view(np.float32)
                out = means[2 * t // steps, i * (i - 1) // 2 + j]
                for n in range(bins):
                    real = np.float64(a[2 * n] * b[2 * n] + a[2 * n + 1] * b[2 * n + 1])
                    imaginary = np.float64(a[2 * n + 1] * b[2 * n] - a[2 * n] * b[2 * n + 1])
                    out[n] += 4 / steps * real * imaginary / (real * real + imaginary * imaginary + 1e-60)
    return means
