"""How strongly a sensor bends a recording, and whether a curve straightens it."""

import numpy as np
import scipy.fft

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.stft import sine_window

_FIRST_BIN, _PATCH_BINS, _PATCHES = 2, 4, 32
_FLOOR = 1e-7  # share of a run's power that is noise


def distortion(x: Floats, g: Floats, weights: Floats) -> float:
    """What a straight line leaves of g(x), as a share of its root mean square. `x` and `g` are (runs, frames)."""
    return round(_off_line(np.ascontiguousarray(x, float), np.ascontiguousarray(g, float), weights), 6)


@kernel
def _off_line(x: Floats, g: Floats, weights: Floats) -> float:
    runs, frames = x.shape
    sx = sg = xx = gg = xg = 0.0
    for r in range(runs):
        weight, xs, gs = weights[r] / frames, x[r], g[r]
        for t in range(frames):
            u, v = xs[t] - x[0, 0], gs[t] - g[0, 0]
            sx, sg, xx, gg, xg = (
                sx + weight * u,
                sg + weight * v,
                xx + weight * u * u,
                gg + weight * v * v,
                xg + weight * u * v,
            )
    xx, gg, xg = xx - sx * sx, gg - sg * sg, xg - sx * sg
    return np.sqrt(max(1 - xg / xx * xg / gg, 0.0)) if xx > 0 and gg > 0 else 0.0


def incoherence(y: Floats) -> float:
    """The mean log of the share of a run's power that lies off a band's direction. `y` is (channels, runs, frames).

    Bent sensors spray each source over other bands and directions, so the right inverses lower this.
    """
    spectra = scipy.fft.rfft(np.multiply(y, sine_window(y.shape[2], 2), dtype=float, order="C"))
    return float(_mean_log_off(spectra.view(float), min(_PATCHES, (spectra.shape[2] - _FIRST_BIN) // _PATCH_BINS)))


@kernel
def _mean_log_off(spectra: Floats, bands: int) -> float:
    """Over the runs, the bands and the pairs of neighbouring channels. `spectra` alternates real and imaginary."""
    channels, runs, _ = spectra.shape
    sums, total = np.empty((3, bands)), 0.0
    for c in range(channels - 1):
        for r in range(runs):
            a, b = spectra[c, r, 2 * _FIRST_BIN :], spectra[c + 1, r, 2 * _FIRST_BIN :]
            a_power = b_power = 0.0
            for q in range(bands):
                aa = bb = ab = 0.0
                for n in range(2 * _PATCH_BINS * q, 2 * _PATCH_BINS * (q + 1)):
                    aa, bb, ab = aa + a[n] * a[n], bb + b[n] * b[n], ab + a[n] * b[n]
                sums[0, q], sums[1, q], sums[2, q] = aa, bb, ab
                a_power, b_power = a_power + aa, b_power + bb
            for q in range(bands):
                aa, bb, ab = sums[0, q], sums[1, q], sums[2, q]
                total += np.log((aa * bb - ab * ab) / (aa * b_power + bb * a_power + 1e-300) + _FLOOR)
    return total / ((channels - 1) * runs * bands)
