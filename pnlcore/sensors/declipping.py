"""Restore the samples that sit at a rail, from the rest of the frame and from the other channels.

The spectrum of a frame is taken as Gaussian, with the channel covariance of the bins around it. The likeliest values
of the clipped samples then solve a linear system. Each pass improves the covariances for the next.
"""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.lapack import dposv

from pnlcore.numerics.arrays import Complexes, Floats, Ints
from pnlcore.numerics.batched import invert_in_place
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.stft import frame_length, sine_window

_FRAME_SECONDS = 0.048
_PASSES = 6  # twice as many gain 0.6 dB on speech
_OVERSHOOT = 1.5  # each pass falls short, as its covariances still hold some of the clipping
_NEIGHBOUR_WEIGHT = 0.5  # of the frames before and after, in a covariance
_BIN_WEIGHTS = np.array([1.0, 2.0, 3.0, 2.0, 1.0])
_RELATIVE_FLOOR = 1e-4  # on the diagonal of a covariance
_FLOOR = 1e-6  # for channels of unit power
_GROUP = 384  # samples solved for at once: keeps the cost linear in their number


def hop_and_reach(sample_rate: int) -> tuple[int, int]:
    """A block that starts at a multiple of the hop is restored as in the whole, but for the reach at either end."""
    length = frame_length(_FRAME_SECONDS, sample_rate)
    return length // 2, (3 * _PASSES + 2) * length // 2


def restore(y: Floats, side: Ints, sample_rate: int) -> None:
    """Move the samples of `y`, (channels, frames) of about unit power, beyond the rail on their `side`."""
    length = frame_length(_FRAME_SECONDS, sample_rate)
    hop, window = length // 2, sine_window(length)
    times, channels = np.divmod(np.flatnonzero(side.T), len(y))
    signs, bounds = side[channels, times], y[channels, times]
    _arch(y, side)
    frames = sliding_window_view(y, length, axis=1)[:, ::hop]
    starts = np.arange(frames.shape[1]) * hop
    firsts, lasts = np.searchsorted(times, starts), np.searchsorted(times, starts + length)
    spoilt = [f for f in np.flatnonzero(lasts > firsts).tolist() if 0 < f < len(starts) - 1]
    for _ in range(_PASSES):
        change = np.zeros(len(times))
        for f in spoilt:
            own = slice(firsts[f], lasts[f])
            places = times[own] - starts[f]
            spectra = scipy.fft.rfft(frames[:, f - 1 : f + 2] * window)
            change[own] += window[places] * _frame_change(spectra, channels[own], places)
        y[channels, times] = signs * np.maximum(signs * (y[channels, times] + _OVERSHOOT * change), signs * bounds)


@kernel
def _arch(y: Floats, side: Ints) -> None:
    """A first guess, worth 1 dB in the end: over each clipped run, the parabola that continues the slopes beside it."""
    channels, frames = y.shape
    for c in range(channels):
        start = 0
        for stop in range(1, frames - 1):
            if side[c, stop] == side[c, start]:
                continue
            sign, length = side[c, start], stop - start
            if sign != 0 and start >= 2:
                slope = sign * (y[c, start - 1] - y[c, start - 2] + y[c, stop] - y[c, stop + 1]) / 2
                height = min(max(slope, 0.0) * length / 4, abs(y[c, start]))
                for t in range(start, stop):
                    along = (t - start + 0.5) / length
                    y[c, t] += sign * 4 * height * along * (1 - along)
            start = stop


def _frame_change(spectra: Complexes, channels: Ints, places: Ints) -> Floats:
    """The likeliest change of the middle frame's windowed samples at these places."""
    precision, pull = _precision(spectra, _FLOOR * spectra.shape[2])
    lags, gradient = scipy.fft.irfft(precision), scipy.fft.irfft(pull)[channels, places]
    change = np.zeros(len(places))
    groups = -(-len(places) // _GROUP)
    for group in range(groups):  # one sweep of block Gauss-Seidel
        start, stop = len(places) * group // groups, len(places) * (group + 1) // groups
        matrix, target = _system(lags, gradient, channels, places, change, start, stop)
        _, solution, failed = dposv(matrix.T, target, overwrite_a=True)
        if not failed:
            change[start:stop] = solution
    return change


@kernel
def _precision(spectra: Complexes, floor: float) -> tuple[Floats, Complexes]:
    """The inverse covariance of each bin of the middle of three frames, and that times the frame's spectrum."""
    channels, _, bins = spectra.shape
    half = len(_BIN_WEIGHTS) // 2
    r, products, trace = np.zeros((channels, channels, bins)), np.zeros(bins + 2 * half), np.zeros(bins)
    for i in range(channels):
        for j in range(i + 1):
            products[:] = 0
            for t in range(3):
                weight, a, b = 1.0 if t == 1 else _NEIGHBOUR_WEIGHT, spectra[i, t], spectra[j, t]
                for n in range(bins):
                    products[n + half] += weight * (
                        np.float64(a[n].real) * b[n].real + np.float64(a[n].imag) * b[n].imag
                    )
            for n in range(bins):
                total = 0.0
                for k in range(len(_BIN_WEIGHTS)):
                    total += _BIN_WEIGHTS[k] * products[n + k]
                r[i, j, n] = r[j, i, n] = total
        for n in range(bins):
            trace[n] += r[i, i, n]
    for i in range(channels):
        for n in range(bins):
            r[i, i, n] += _RELATIVE_FLOOR * trace[n] + floor
    invert_in_place(r)
    pull = np.zeros((channels, bins), dtype=np.complex128)
    for i in range(channels):
        for j in range(channels):
            for n in range(bins):
                pull[i, n] += r[i, j, n] * spectra[j, 1, n]
    return r, pull


@kernel
def _system(
    lags: Floats, gradient: Floats, channels: Ints, places: Ints, change: Floats, start: int, stop: int
) -> tuple[Floats, Floats]:
    """The lower triangle and the right side of one group's equations, given the change of the groups before it."""
    matrix, target = np.zeros((stop - start, stop - start)), np.empty(stop - start)
    for a in range(start, stop):
        row, total = lags[channels[a]], gradient[a]
        for b in range(start):
            total += row[channels[b], places[a] - places[b]] * change[b]
        target[a - start] = -total
        for b in range(start, a + 1):
            matrix[a - start, b - start] = row[channels[b], places[a] - places[b]]
    return matrix, target
