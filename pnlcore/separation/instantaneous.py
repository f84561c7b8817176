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
from pnlcore.numerics.stft import analyze, frame_length, sine_window, synthesize

_WORST_CONDITION = 300.0  # beyond it the pseudo-inverse amplifies noise more than the Wiener filter leaks
_FRAME_SECONDS = (0.064, 0.128, 0.048)  # the later two gain 0.7 dB on speech and 1.5 dB on music
_ROUNDS = 4  # of the multiplicative update of the variances
_NEIGHBOUR_WEIGHT = 0.4  # of the frames and bins next to a bin
_CONTEXT_BINS = 16  # on either side. A source that is strong in them is favoured, which gains 1.2 dB on speech
_FLOOR = 1e-4  # of each source's variance, as a share of their sum
_RIDGE = 1e-7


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
    matrix, sources = np.ascontiguousarray(matrix), None
    for seconds in _FRAME_SECONDS:
        window = sine_window(frame_length(seconds, sample_rate))
        hop = len(window) // 2
        spectra = analyze(y, window, hop)
        if sources is None:
            variances = _fitted_variances(spectra, matrix)
        else:
            variances = _variances_of(analyze(sources, window, hop))
        sources = synthesize(_wiener(spectra, matrix, variances), window, hop)
    assert sources is not None
    return sources


@kernel
def _fitted_variances(spectra: Complexes, matrix: Floats) -> Floats:
    """(steps, sources, bins): the v for which Σ v_k a_k a_kᵀ is likeliest to have given the local covariance."""
    channels, steps, bins = spectra.shape
    sources = matrix.shape[1]
    variances = np.empty((steps, sources, bins), dtype=np.float32)
    local, scratch = np.empty((channels, channels, bins)), np.empty((channels, channels, bins))
    v, filters = np.empty((sources, bins)), np.empty((sources, channels, bins))
    seen, expected, scale, ones = np.empty(bins), np.empty(bins), np.empty((3, bins)), np.ones(bins)
    for t in range(steps):
        # Each bin counts alike, however loud: a strong neighbour would otherwise speak for it.
        for near in range(3):
            power = scale[near]
            power[:] = 1e-12
            for i in range(channels):
                _add_product(spectra, i, i, t + near - 1, ones, 1.0, power)
            _smooth(power, seen, _NEIGHBOUR_WEIGHT)
            for n in range(bins):
                power[n] = 1 / seen[n]
        for i in range(channels):
            for j in range(i + 1):
                seen[:] = 0
                for near in range(3):
                    _add_product(
                        spectra, i, j, t + near - 1, scale[near], 1.0 if near == 1 else _NEIGHBOUR_WEIGHT, seen
                    )
                _smooth(seen, local[i, j], _NEIGHBOUR_WEIGHT)
        v[:] = 1 / sources
        for _ in range(_ROUNDS):
            _filters(matrix, v, scratch, filters)
            for k in range(sources):
                seen[:] = 1e-12
                expected[:] = 0
                for i in range(channels):
                    gain, f = matrix[i, k], filters[k, i]
                    for n in range(bins):
                        expected[n] += gain * f[n]
                    for j in range(i + 1):
                        twice, g, c = 1.0 if i == j else 2.0, filters[k, j], local[i, j]
                        for n in range(bins):
                            seen[n] += twice * f[n] * g[n] * c[n]
                for n in range(bins):
                    v[k, n] *= max(seen[n], 1e-12) / expected[n]
            _favour_context(v)
        for k in range(sources):
            for n in range(bins):
                variances[t, k, n] = v[k, n]
    return variances


@kernel
def _variances_of(spectra: Complexes) -> Floats:
    """(steps, sources, bins): the smoothed power of estimated sources."""
    sources, steps, bins = spectra.shape
    variances = np.empty((steps, sources, bins), dtype=np.float32)
    v, power, ones = np.empty((sources, bins)), np.empty(bins), np.ones(bins)
    for t in range(steps):
        for k in range(sources):
            power[:] = 1e-12
            for near in range(3):
                _add_product(spectra, k, k, t + near - 1, ones, 1.0 if near == 1 else _NEIGHBOUR_WEIGHT / 2, power)
            _smooth(power, v[k], _NEIGHBOUR_WEIGHT / 2)
        _favour_context(v)
        for k in range(sources):
            for n in range(bins):
                variances[t, k, n] = v[k, n]
    return variances


@kernel
def _wiener(spectra: Complexes, matrix: Floats, variances: Floats) -> Complexes:
    channels, steps, bins = spectra.shape
    sources = matrix.shape[1]
    out = np.zeros((sources, steps, bins), dtype=np.complex64)
    v, scratch, filters = (
        np.empty((sources, bins)),
        np.empty((channels, channels, bins)),
        np.empty((sources, channels, bins)),
    )
    for t in range(steps):
        for k in range(sources):
            for n in range(bins):
                v[k, n] = variances[t, k, n]
        _filters(matrix, v, scratch, filters)
        for k in range(sources):
            target, own = out[k, t].view(np.float32), v[k]
            for i in range(channels):
                f, x = filters[k, i], spectra[i, t].view(np.float32)
                for n in range(bins):
                    gain = np.float32(own[n] * f[n])
                    target[2 * n] += gain * x[2 * n]
                    target[2 * n + 1] += gain * x[2 * n + 1]
    return out


@kernel
def _filters(matrix: Floats, v: Floats, covariance: Floats, out: Floats) -> None:
    """out[k] = Σ⁻¹ a_k in each bin, with Σ = Σ_k v_k a_k a_kᵀ. `covariance` is scratch space."""
    (channels, sources), bins = matrix.shape, v.shape[1]
    for i in range(channels):
        for j in range(channels):
            entry = covariance[i, j]
            entry[:] = _RIDGE if i == j else 0.0
            for k in range(sources):
                gain, own = matrix[i, k] * matrix[j, k], v[k]
                for n in range(bins):
                    entry[n] += gain * own[n]
    invert_in_place(covariance)
    for k in range(sources):
        for i in range(channels):
            f = out[k, i]
            f[:] = 0
            for j in range(channels):
                gain, entry = matrix[j, k], covariance[i, j]
                for n in range(bins):
                    f[n] += gain * entry[n]


@kernel
def _favour_context(v: Floats) -> None:
    """Weight each variance by the fourth root of its source's share of the bins around, and scale their sum to 1."""
    sources, bins = v.shape
    running = np.zeros(bins + 2 * _CONTEXT_BINS + 1)
    _to_shares(v)
    for k in range(sources):
        own, total = v[k], 0.0
        for n in range(bins + _CONTEXT_BINS):
            total += own[n] if n < bins else 0.0
            running[n + _CONTEXT_BINS + 1] = total
        ahead = running[2 * _CONTEXT_BINS + 1 :]
        for n in range(bins):
            own[n] *= np.sqrt(np.sqrt(np.float32(ahead[n] - running[n])))
    _to_shares(v)


@kernel
def _to_shares(v: Floats) -> None:
    sources, bins = v.shape
    total = np.zeros(bins)
    for k in range(sources):
        for n in range(bins):
            total[n] += v[k, n]
    for n in range(bins):
        total[n] = 1 / total[n]
    for k in range(sources):
        for n in range(bins):
            v[k, n] = v[k, n] * total[n] + _FLOOR


@kernel
def _add_product(spectra: Complexes, i: int, j: int, t: int, scale: Floats, weight: float, out: Floats) -> None:
    """Add the real part of X_i X_j* at step t, if there is such a step."""
    if 0 <= t < spectra.shape[1]:
        a, b = spectra[i, t].view(np.float32), spectra[j, t].view(np.float32)
        for n in range(len(out)):
            out[n] += weight * scale[n] * (np.float64(a[2 * n]) * b[2 * n] + np.float64(a[2 * n + 1]) * b[2 * n + 1])


@kernel
def _smooth(values: Floats, out: Floats, weight: float) -> None:
    out[0], out[-1] = values[0] + weight * values[1], values[-1] + weight * values[-2]
    middle, after, inner = values[1:], values[2:], out[1:]
    for n in range(len(values) - 2):
        inner[n] = middle[n] + weight * (values[n] + after[n])
