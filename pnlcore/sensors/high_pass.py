"""A high-pass as the result states it, and how it is applied to the output so that the recorder's tone stays."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.fft import irfft, rfft
from scipy.linalg import solve_toeplitz

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.stft import sine_window
from pnlcore.result import HighPass
from pnlcore.sensors.coupling import UNIT_HZ

_UNIT = 2 * np.pi * UNIT_HZ
_HEAD_SECONDS = 0.15  # of the output, from which the filter's first state is told
_KNOWN_PART, _MOST_KNOWN = 6, 4096
_FLOOR = 1e-4  # of the spectrum, against its mean


def high_pass_of(weights: Floats, floor_hz: float) -> HighPass:
    first, second = weights.tolist()
    half = first**2 / 2 - second  # the power is halved where ω⁴ - 2 · half · ω² = second²
    corner = UNIT_HZ * float(np.sqrt(half + np.hypot(half, second)))
    denominator = (1.0, first * _UNIT, second * _UNIT**2)[: 3 if second else 2]
    return HighPass(corner, (1.0, 0.0, 0.0)[: len(denominator)], denominator, floor_hz)


def weights_of(high_pass: HighPass) -> Floats:
    return np.array([*high_pass.denominator[1:], 0.0][:2]) / [_UNIT, _UNIT**2]


def filtered(blocks: Iterable[Floats], high_passes: Sequence[HighPass | None], sample_rate: int) -> Iterator[Floats]:
    """Blocks of (frames, channels), each channel through its filter."""
    step, states = _UNIT / sample_rate, {}
    for block in map(np.array, blocks):
        for c, high_pass in enumerate(high_passes):
            if high_pass is None:
                continue
            y, weights = block[:, c].astype(float), weights_of(high_pass)
            if c not in states:  # a take starts in a running sound, so the filter does not start at rest
                states[c] = np.zeros(2)
                _filter(_likely_past(y[: round(_HEAD_SECONDS * sample_rate)]), weights, step, states[c])
            block[:, c] = _filter(y, weights, step, states[c])
        yield block


def _likely_past(y: Floats) -> Floats:
    """The best linear guess at the samples before `y`, from its first ones and its own autocorrelation."""
    length, known = len(y), max(1, min(len(y) // _KNOWN_PART, _MOST_KNOWN))
    power = np.abs(rfft(y * sine_window(length, 2), 4 * length)) ** 2 + _FLOOR * (y @ y) + 1e-200
    pull = solve_toeplitz(irfft(power)[:known], y[:known])
    return irfft(power * rfft(pull, 4 * length))[-length:].copy()


@kernel
def _filter(y: Floats, weights: Floats, step: float, state: Floats) -> Floats:
    """Solves y = x + w1 ∫x + w2 ∫∫x for x by the trapezoid rule, which is the bilinear transform. Moves `state` on."""
    x, once, twice = np.empty(len(y)), state[0], state[1]
    pull = weights[0] + weights[1] * step / 2
    gain = 1 / (1 + pull * step / 2)
    for t in range(len(y)):
        x[t] = (y[t] - pull * once - weights[1] * twice) * gain
        once, twice = once + step * x[t], twice + step * (once + step / 2 * x[t])
    state[0], state[1] = once, twice
    return x
