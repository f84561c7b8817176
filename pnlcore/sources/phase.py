"""Measure how far the channels are out of phase.

An instantaneous mixture puts each source in two channels in phase or in opposition, so the sine of twice their phase
difference is 0. Overlapping sources give other values, but at random. A delay, an echo or a filter gives the same
value in the same bin all along, and so in both halves of a stretch. Opposite delays for two sources cancel in the sine,
but they turn the cosine negative in some bins, which the model never does on average. A loop repeats its
chance values too, so it is measured over one turn.
"""

import numpy as np
import scipy.fft

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.compiled import kernel

_STANDARD_ERRORS = 3.0  # taken off, so that a short recording does not raise the measure by chance
_BINS_PER_VALUE = 2  # neighbouring bins of a Hann window are not independent
_PAUSE = 1e-4  # of the mean power; pauses would water the measure down
# Talkers who take turns leave the halves nothing in common, so each is measured too, where that is beyond chance.
_FEWEST_STEPS, _PLAIN = 16, 0.02
_SHORTEST_LOOP = 0.25  # seconds
_REPEATED = 0.9  # correlation with the sound one turn earlier


def unrepeated_frames(y: Floats, sample_rate: int) -> int:
    """The frames of `y`, (channels, frames), before it starts to repeat itself."""
    frames, least = y.shape[1], round(_SHORTEST_LOOP * sample_rate)
    spectrum = scipy.fft.rfft(y, 2 * scipy.fft.next_fast_len(frames, real=True))
    products = scipy.fft.irfft((np.abs(spectrum) ** 2).sum(axis=0))
    energy = np.cumsum((y**2).sum(axis=0), dtype=float)
    lags = np.arange(least, frames - least)
    # The floor keeps silence at both ends from passing for a repeat.
    expected = np.sqrt(energy[frames - 1 - lags] * (energy[-1] - energy[lags - 1])) + 1e-3 * energy[-1]
    turns = lags[products[lags] > _REPEATED * expected]
    return int(turns[0]) if len(turns) else frames


def steady_quadrature(spectra: Complexes) -> float:
    """The mean square of the steady departure, for the worst pair of (channels, steps, bins). 0 fits the model."""
    power = (spectra.real**2 + spectra.imag**2).sum(axis=(0, 2))
    spectra = spectra[:, power >= _PAUSE * power.mean()]
    middle = spectra.shape[1] // 2
    halves = max(map(_steady, (spectra[:, :middle], spectra[:, middle:]))) if middle >= _FEWEST_STEPS else 0.0
    return max(_steady(spectra), halves if halves > _PLAIN else 0.0)


def _steady(spectra: Complexes) -> float:
    sines, cosines = _mean_phasors(np.ascontiguousarray(spectra))
    negative = np.minimum(cosines, 0) * cosines[::-1]
    products = np.concatenate([sines[0] * sines[1], negative.mean(axis=0)])
    error = products.std(axis=1) * np.sqrt(_BINS_PER_VALUE / products.shape[1])
    return max(float((products.mean(axis=1) - _STANDARD_ERRORS * error).max()), 0.0)


@kernel
def _mean_phasors(spectra: Complexes) -> Floats:
    """(sine and cosine, halves, pairs, bins)."""
    channels, steps, bins = spectra.shape
    means = np.zeros((2, 2, channels * (channels - 1) // 2, bins))
    for i in range(channels):
        for j in range(i):
            for t in range(steps):
                a, b = spectra[i, t].view(np.float32), spectra[j, t].view(np.float32)
                half, pair = 2 * t // steps, i * (i - 1) // 2 + j
                sines, cosines = means[0, half, pair], means[1, half, pair]
                for n in range(bins):
                    real = np.float64(a[2 * n] * b[2 * n] + a[2 * n + 1] * b[2 * n + 1])
                    imaginary = np.float64(a[2 * n + 1] * b[2 * n] - a[2 * n] * b[2 * n + 1])
                    weight = 2 / steps / (real * real + imaginary * imaginary + 1e-60)
                    sines[n] += weight * 2 * real * imaginary
                    cosines[n] += weight * (real * real - imaginary * imaginary)
    return means
