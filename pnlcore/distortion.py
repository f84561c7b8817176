"""How strongly a sensor bends a recording, and whether a curve straightens it."""

import numpy as np
import scipy.fft

from pnlcore.arrays import Floats
from pnlcore.recording import Recording
from pnlcore.stft import sine_window

_PATCH_BINS, _PATCHES = 4, 32
_FLOOR = 1e-7  # share of a run's power that is noise


def draw_runs(recording: Recording, draws: int, longest: int) -> tuple[Floats, Floats]:
    """Runs of frames drawn by their energy, as distortion lives in the loud ones, and weights that undo that bias.

    The runs are (runs, frames, channels). No run comes twice, so there may be fewer than `draws`.
    """
    loudness = recording.loudness
    energy = np.cumsum(loudness)
    drawn = np.searchsorted(energy, energy[-1] * (np.arange(draws) + 0.5) / draws)
    slices, times = np.unique(drawn, return_counts=True)
    size, length = recording.slice_frames, min(recording.slice_frames, longest)
    runs = np.array([recording.read_padded(start, start + length) for start in (slices * size).tolist()])
    weights = times / np.maximum(loudness[slices], 1e-300)
    return runs, weights / weights.sum()


def distortion(x: Floats, g: Floats, weights: Floats) -> float:
    """What a straight line leaves of g(x), as a share of its root mean square. `x` and `g` are (runs, frames)."""
    x, g = x - weights @ x.mean(axis=1, dtype=float), g - weights @ g.mean(axis=1, dtype=float)
    left = g - x * (weights @ (x * g).sum(axis=1)) / (weights @ (x * x).sum(axis=1) + 1e-300)
    return round(float(np.sqrt(weights @ (left**2).sum(axis=1) / (weights @ (g**2).sum(axis=1) + 1e-300))), 6)


def incoherence(y: Floats) -> Floats:
    """For each run of (channels, runs, frames): the mean log of the power that lies off each band's direction.

    Bent sensors spray each source over other bands and directions, so the right inverses lower this.
    """
    spectra = scipy.fft.rfft(y.astype(float, order="C") * sine_window(y.shape[2], 2))[:, :, 2:]
    bands = min(_PATCHES, spectra.shape[2] // _PATCH_BINS)
    parts = spectra[:, :, : bands * _PATCH_BINS].view(float).reshape(*y.shape[:2], bands, -1)
    power, shared = np.einsum("crbk,crbk->crb", parts, parts), np.einsum("crbk,crbk->crb", parts[1:], parts[:-1])
    total = power.sum(axis=2, keepdims=True) + 1e-300
    power, shared = power / total, shared / np.sqrt(total[1:]) / np.sqrt(total[:-1])
    off = (power[1:] * power[:-1] - shared**2) / (power[1:] + power[:-1] + 1e-300)
    return np.log(off + _FLOOR).mean(axis=(0, 2))
