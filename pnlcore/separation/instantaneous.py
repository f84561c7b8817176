"""Separate linear mixtures whose matrix is known.

With no more sources than channels that is the pseudo-inverse. With more it is a multichannel Wiener filter, whose
source variances come first from the local channel covariances, and then, twice, from the sources of the step before at
another frame length: what leaks at one resolution is told apart at the next.
"""

import math

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.batched import invert_in_place
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.hermitian import squared
from pnlcore.numerics.stft import analyze, frame_length, sine_window, synthesize

_WORST_CONDITION = 300.0  # beyond it the pseudo-inverse amplifies noise more than the Wiener filter leaks
_FRAME_SECONDS = (0.064, 0.128, 0.048)  # the later two gain 0.7 dB on speech and 1.5 dB on music
_ROUNDS = 4  # of the multiplicative update of the variances
_NEIGHBOUR_WEIGHT = 0.4  # of the frames and bins next to a bin
_CONTEXT_BINS = 16  # on either side. A source that is strong in them is favoured, which gains 1.2 dB on speech
_FLOOR = 1e-4  # of each source's variance, as a share of their sum
_RIDGE = 1e-7
_CACHED = 1 << 16  # entries of the covariances that are worked on at once


def hop_and_reach(sample_rate: int) -> tuple[int, int]:
    """A block that starts at a multiple of the hop is separated as in the whole, but for the reach at either end."""
    hops = [frame_length(seconds, sample_rate) // 2 for seconds in _FRAME_SECONDS]
    return math.lcm(*hops), 3 * sum(hops)


def invertible(matrix: Floats) -> bool:
    channels, sources = matrix.shape
    return sources <= channels and bool(np.linalg.cond(matrix) < _WORST_CONDITION)


def unmix(y: Floats, matrix: Floats, sample_rate: int) -> Floats:
    """(sources, frames) from (channels, frames) of about unit power. `matrix` has unit columns."""
    if invertible(matrix):
        return np.linalg.pinv(matrix).astype(np.float32) @ y
    sources = None
    for seconds in _FRAME_SECONDS:
        window = sine_window(frame_length(seconds, sample_rate))
        hop = len(window) // 2
        guide = None if sources is None else analyze(sources, window, hop)
        sources = synthesize(_filtered(analyze(y, window, hop), matrix, guide), window, hop)
    assert sources is not None
    return sources


def _filtered(spectra: Complexes, matrix: Floats, guide: Complexes | None) -> Complexes:
    """The sources' spectra. `guide` is an earlier estimate of them. Below this, the steps are the first axis."""
    channels, steps, bins = spectra.shape
    out = np.zeros((matrix.shape[1], steps, bins), dtype=np.complex64)
    count = max(_CACHED // (channels**2 * bins), 4)
    for start in range(0, steps, count):
        around = slice(max(start - 1, 0), start + count + 1)
        inside = slice(start - around.start, start - around.start + count)
        if guide is None:
            variances = _fitted_variances(_local_covariances(spectra[:, around].swapaxes(0, 1))[inside], matrix)
        else:
            power = _smoothed(squared(guide[:, around].swapaxes(0, 1)), _NEIGHBOUR_WEIGHT / 2, axis=0)[inside]
            variances = _in_context(_smoothed(power + np.float32(1e-12), _NEIGHBOUR_WEIGHT / 2))
        _add_filtered(_filters(matrix, variances), variances, spectra, start, out)
    return out


def _local_covariances(spectra: Complexes) -> Floats:
    """(steps, channels, channels, bins). Each bin counts alike, as a strong neighbour would otherwise speak for it."""
    scale = _smoothed(squared(spectra).sum(axis=1, keepdims=True) + np.float32(1e-12), _NEIGHBOUR_WEIGHT) ** -0.5
    parts = np.stack([spectra.real * scale, spectra.imag * scale], dtype=float)
    return _smoothed(_smoothed(np.einsum("ptin,ptjn->tijn", parts, parts), _NEIGHBOUR_WEIGHT, 0), _NEIGHBOUR_WEIGHT)


def _fitted_variances(local: Floats, matrix: Floats) -> Floats:
    """(steps, sources, bins): the v for which Σ v_k a_k a_kᵀ is likeliest to have given the local covariance."""
    sources = matrix.shape[1]
    variances: Floats = np.full((len(local), sources, local.shape[3]), 1 / sources, dtype=np.float32)
    for _ in range(_ROUNDS):
        seen, expected = np.zeros((2, *variances.shape))
        _add_powers(_filters(matrix, variances), np.ascontiguousarray(matrix), local, seen, expected)
        variances = _in_context(variances * (np.maximum(seen, 1e-12) / expected).astype(np.float32))
    return variances


def _filters(matrix: Floats, variances: Floats) -> Floats:
    """(steps, sources, channels, bins): Σ⁻¹ a_k, with Σ = Σ_k v_k a_k a_kᵀ."""
    (steps, sources, bins), channels = variances.shape, len(matrix)
    covariances = (matrix[:, None] * matrix).reshape(-1, sources) @ variances.astype(float)
    covariances[:, :: channels + 1] += _RIDGE
    invert_in_place(covariances.reshape(steps, channels, channels, bins))
    return (matrix.T @ covariances.reshape(steps, channels, -1)).reshape(steps, sources, channels, bins)


@kernel
def _add_powers(filters: Floats, matrix: Floats, local: Floats, seen: Floats, expected: Floats) -> None:
    """What each filter passes of the local covariance, and of Σ."""
    steps, sources, channels, bins = filters.shape
    for t in range(steps):
        for k in range(sources):
            for i in range(channels):
                gain, f, out = matrix[i, k], filters[t, k, i], expected[t, k]
                for n in range(bins):
                    out[n] += gain * f[n]
                for j in range(i + 1):
                    twice, g, c, out = 1.0 if i == j else 2.0, filters[t, k, j], local[t, i, j], seen[t, k]
                    for n in range(bins):
                        out[n] += twice * f[n] * g[n] * c[n]


@kernel
def _in_context(variances: Floats) -> Floats:
    """Weight each by the fourth root of its source's share of the bins around, and scale their sum to 1. In place."""
    steps, sources, bins = variances.shape
    total, running = np.empty(bins, np.float32), np.zeros(bins + 2 * _CONTEXT_BINS + 1)
    for turn in range(2 * steps):
        v = variances[turn // 2]
        for k in range(sources):
            for n in range(bins):
                total[n] = (total[n] if k else np.float32(0)) + v[k, n]
        for k in range(sources):
            own, ahead, passed = v[k], running[2 * _CONTEXT_BINS + 1 :], 0.0
            for n in range(bins):
                own[n] = own[n] / total[n] + np.float32(_FLOOR)
            if turn % 2 == 0:
                for n in range(bins + _CONTEXT_BINS):
                    passed += own[n] if n < bins else 0.0
                    running[n + _CONTEXT_BINS + 1] = passed
                for n in range(bins):
                    own[n] *= np.sqrt(np.sqrt(np.float32(ahead[n] - running[n])))
    return variances


@kernel
def _add_filtered(filters: Floats, variances: Floats, spectra: Complexes, first: int, out: Complexes) -> None:
    """Wiener's estimates of the steps from `first` on."""
    steps, sources, channels, bins = filters.shape
    for t in range(steps):
        for k in range(sources):
            for i in range(channels):
                f, v, x, target = filters[t, k, i], variances[t, k], spectra[i, first + t], out[k, first + t]
                for n in range(bins):
                    gain = np.float32(f[n]) * v[n]
                    target[n] += complex(gain * x[n].real, gain * x[n].imag)


def _smoothed(values: Floats, weight: float, axis: int = -1) -> Floats:
    """Plus this share of the neighbours along an axis."""
    smoothed = values.copy()
    out, near = smoothed.swapaxes(0, axis), (weight * values).swapaxes(0, axis)
    out[1:] += near[:-1]
    out[:-1] += near[1:]
    return smoothed
