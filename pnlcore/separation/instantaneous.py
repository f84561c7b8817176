"""Separate linear mixtures whose matrix is known.

With no more sources than channels that is the pseudo-inverse. With more it is a multichannel Wiener filter, whose
source variances come first from the local channel covariances, and then, twice, from the sources of the step before at
another frame length: what leaks at one resolution is told apart at the next.
"""

import math

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.batched import invert_in_place
from pnlcore.numerics.hermitian import squared
from pnlcore.numerics.stft import analyze, frame_length, sine_window, synthesize

_WORST_CONDITION = 300.0  # beyond it the pseudo-inverse amplifies noise more than the Wiener filter leaks
_FRAME_SECONDS = (0.064, 0.128, 0.048)  # the later two gain 0.7 dB on speech and 1.5 dB on music
_ROUNDS = 4  # of the multiplicative update of the variances
_NEIGHBOUR_WEIGHT = 0.4  # of the frames and bins next to a bin
_CONTEXT_BINS = 16  # on either side, a power of 2. Favouring a source that is strong in them gains 1.2 dB on speech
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
    out = np.empty((matrix.shape[1], steps, bins), dtype=np.complex64)
    count = max(_CACHED // (channels**2 * bins), 4)
    for start in range(0, steps, count):
        part, around = slice(start, start + count), slice(max(start - 1, 0), start + count + 1)
        inside = slice(start - around.start, start - around.start + count)
        if guide is None:
            variances = _fitted_variances(_local_covariances(spectra[:, around].swapaxes(0, 1))[inside], matrix)
        else:
            power = _smoothed(squared(guide[:, around].swapaxes(0, 1)), _NEIGHBOUR_WEIGHT / 2, axis=0)[inside]
            variances = _in_context(_smoothed(power + np.float32(1e-12), _NEIGHBOUR_WEIGHT / 2))
        inverses = _inverses(matrix, variances)
        filters = (matrix.T @ inverses.reshape(len(inverses), channels, -1)).astype(np.float32)
        gains = filters.reshape(len(inverses), -1, channels, bins) * variances[:, :, None]
        out[:, part] = sum(gains[:, :, c].swapaxes(0, 1) * spectra[c, part] for c in range(channels))
    return out


def _local_covariances(spectra: Complexes) -> Floats:
    """(steps, channels, channels, bins). Each bin counts alike, as a strong neighbour would otherwise speak for it."""
    scale = _smoothed(squared(spectra).sum(axis=1, keepdims=True) + np.float32(1e-12), _NEIGHBOUR_WEIGHT) ** -0.5
    parts = np.stack([spectra.real * scale, spectra.imag * scale], dtype=float)
    return _smoothed(_smoothed(np.einsum("ptin,ptjn->tijn", parts, parts), _NEIGHBOUR_WEIGHT, 0), _NEIGHBOUR_WEIGHT)


def _fitted_variances(local: Floats, matrix: Floats) -> Floats:
    """(steps, sources, bins): the v for which Σ v_k a_k a_kᵀ is likeliest to have given the local covariance."""
    (steps, _, _, bins), shapes = local.shape, _shapes(matrix).T
    variances: Floats = np.full((steps, len(shapes), bins), 1 / len(shapes), dtype=np.float32)
    for _ in range(_ROUNDS):
        inverses = _inverses(matrix, variances)
        seen = np.einsum("tijn,tjkn->tikn", np.einsum("tijn,tjkn->tikn", inverses, local), inverses)
        above, below = (shapes @ each.reshape(steps, -1, bins) for each in (seen, inverses))
        variances = _in_context(variances * (np.maximum(above, 1e-12) / below).astype(np.float32))
    return variances


def _shapes(matrix: Floats) -> Floats:
    """(channels², sources): each a_k a_kᵀ."""
    return (matrix[:, None] * matrix).reshape(-1, matrix.shape[1])


def _inverses(matrix: Floats, variances: Floats) -> Floats:
    """(steps, channels, channels, bins): of Σ v_k a_k a_kᵀ."""
    covariances = _shapes(matrix) @ variances.astype(float)
    covariances[:, :: len(matrix) + 1] += _RIDGE
    covariances = covariances.reshape(len(variances), len(matrix), len(matrix), -1)
    invert_in_place(covariances)
    return covariances


def _in_context(variances: Floats) -> Floats:
    """Each weighted by the fourth root of its source's share of the bins around, and with a sum of 1."""
    shares, width = _shares(variances), 2 * _CONTEXT_BINS
    around = np.zeros((*shares.shape[:2], shares.shape[2] + width), dtype=np.float32)
    around[..., _CONTEXT_BINS:-_CONTEXT_BINS] = shares
    last = around[..., width:]
    for doubling in range(width.bit_length() - 1):  # faster than a running sum, which cannot use SIMD
        around = around[..., : -(1 << doubling)] + around[..., 1 << doubling :]
    return _shares(shares * np.sqrt(np.sqrt(around[..., :-1] + last)))


def _shares(variances: Floats) -> Floats:
    return variances / variances.sum(axis=1, keepdims=True) + np.float32(_FLOOR)


def _smoothed(values: Floats, weight: float, axis: int = -1) -> Floats:
    """Plus this share of the neighbours along an axis."""
    smoothed = values.copy()
    out, near = smoothed.swapaxes(0, axis), (weight * values).swapaxes(0, axis)
    out[1:] += near[:-1]
    out[:-1] += near[1:]
    return smoothed
