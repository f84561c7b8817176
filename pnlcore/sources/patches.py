"""The direction and the purity of small time-frequency patches of the linearised channels."""

from dataclasses import dataclass

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.stft import analyze, frame_length, sine_window
from pnlcore.sources.phase import steady_quadrature, unrepeated_frames

# Frame in seconds, then frames and bins of a patch. The short frame catches a voice between the others' syllables;
# the long one gets between the partials of sustained notes.
_SHAPES = ((0.032, 2, 4), (0.064, 1, 4), (0.128, 3, 3))
_FIRST_BIN = 2
_MOST_IMPURITY = 0.02  # a patch with more of its power off its direction says little about any source
_FAINTEST = 1e-7  # of the mean patch: below it lie rounding noise and what is left of the distortion
_SLIGHT_QUADRATURE = 3e-4  # not worth the search for a loop


@dataclass(frozen=True, eq=False)
class Patches:
    """The patches that are nearly of rank one, and what all patches say of the model."""

    directions: Floats  # (channels, patches), unit columns
    impurity: Floats
    """Share of the power that lies off the direction."""
    power: Floats
    """As a share of all the power of a stretch of this length at the recording's mean level."""
    prominence: Floats
    """The share of the power of all bands at that moment."""
    hertz: Floats
    seconds: Floats
    lasting: Floats
    """Seconds from the patch's first sample to its last."""
    covariance: Floats
    """Of the channels, over all patches."""
    best_purity: float
    quadrature: float
    """See `steady_quadrature`."""


def find_patches(y: Floats, sample_rate: int, band: float) -> Patches:
    """`y` is (channels, frames), each channel scaled to unit power over the whole recording."""
    channels, frames = y.shape
    parts = []
    covariance = np.zeros((channels, channels))
    for seconds, steps, bins in _SHAPES:
        length = frame_length(min(seconds, frames / sample_rate / (steps + 1)), sample_rate)
        if frames < length * (steps + 1) // 2:
            continue
        window = sine_window(length, 2)
        spectra = analyze(y, window, length // 2)
        bands = max(1, (int(band * length / 2) - _FIRST_BIN) // bins)
        directions, impurity, power = _describe(spectra.view(np.float32), steps, bins, bands, covariance)
        power /= spectra.shape[1] * channels * length / 2 * float(window @ window)
        audible = np.flatnonzero(power * len(power) > _FAINTEST)
        kept = audible[impurity[audible] < _MOST_IMPURITY]
        best = 1 - impurity[audible].min(initial=1.0)
        hertz = (_FIRST_BIN + (kept % bands + 0.5) * bins) * sample_rate / length
        times = (kept // bands * steps + (steps + 1) / 2) * length / 2 / sample_rate
        prominence = power[kept] / power.reshape(-1, bands).sum(axis=1)[kept // bands]
        lasting = np.full(len(kept), (steps + 1) * length / 2 / sample_rate)
        parts.append((directions[:, kept], impurity[kept], power[kept], prominence, hertz, times, lasting, [best]))
    if not parts:
        none = np.empty(0)
        return Patches(np.empty((channels, 0)), none, none, none, none, none, none, covariance, 0.0, 0.0)
    directions, impurity, power, prominence, hertz, times, lasting, best = (
        np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)
    )
    longest = spectra[:, :, _FIRST_BIN : _FIRST_BIN + bands * bins]
    quadrature = steady_quadrature(longest)
    if quadrature > _SLIGHT_QUADRATURE and (turn := unrepeated_frames(y, sample_rate)) < frames:
        quadrature = steady_quadrature(longest[:, : max(turn // (length // 2) - 1, 2)])
    order = np.argsort(impurity + 1e-20 * np.arange(len(impurity)))  # breaks ties faster than a stable sort
    return Patches(
        np.ascontiguousarray(directions[:, order]),
        impurity[order],
        power[order] / len(parts),
        prominence[order],
        hertz[order],
        times[order],
        lasting[order],
        covariance,
        float(best.max()),
        quadrature,
    )


@kernel
def _describe(spectra: Floats, steps: int, bins: int, bands: int, covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """Each patch's direction, impurity and power. Adds to `covariance`. `spectra` alternates real and imaginary."""
    channels, times = len(spectra), spectra.shape[1] // steps
    directions = np.empty((channels, times * bands))
    impurity, power = np.empty(times * bands), np.empty(times * bands)
    r, v, w = np.empty((channels, channels, bands)), np.empty((channels, bands)), np.empty((channels, bands))
    products, scale = np.empty(2 * bands * bins), np.empty(bands)
    for p in range(times):
        for i in range(channels):
            for j in range(i + 1):
                products[:] = 0
                for t in range(p * steps, (p + 1) * steps):
                    a, b = spectra[i, t, 2 * _FIRST_BIN :], spectra[j, t, 2 * _FIRST_BIN :]
                    for n in range(len(products)):
                        products[n] += np.float64(a[n]) * b[n]
                whole = 0.0
                for q in range(bands):
                    inside = 0.0
                    for n in range(2 * q * bins, 2 * (q + 1) * bins):
                        inside += products[n]
                    r[i, j, q] = r[j, i, q] = inside
                    whole += inside
                covariance[i, j] += whole
                covariance[j, i] = covariance[i, j]
        total = power[p * bands : (p + 1) * bands]
        for q in range(bands):
            top, total[q] = 0, 1e-30
            for i in range(channels):
                total[q] += r[i, i, q]
                top = i if r[i, i, q] > r[top, top, q] else top
            for i in range(channels):
                v[i, q] = r[i, top, q] / total[q]
        for _ in range(3):  # power iteration: exact to rounding for the patches that are kept
            scale[:] = 1e-300
            for i in range(channels):
                w[i] = 0
                for j in range(channels):
                    for q in range(bands):
                        w[i, q] += r[i, j, q] * v[j, q]
                for q in range(bands):
                    scale[q] += w[i, q] ** 2
            for q in range(bands):
                scale[q] = np.sqrt(scale[q])
            for i in range(channels):
                for q in range(bands):
                    v[i, q] = w[i, q] / scale[q]
        for q in range(bands):
            impurity[p * bands + q] = max(1 - scale[q] / total[q], 0.0)
            for i in range(channels):
                directions[i, p * bands + q] = v[i, q]
    return directions, impurity, power
