"""The high-pass after a sensor, and how it is applied to the output again so that the recorder's tone stays."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import irfft, rfft
from scipy.linalg import solve_toeplitz

from pnlcore.chain.high_pass_inverse import UNIT_HZ, Uncoupled
from pnlcore.chain.stage import Signal, Stage
from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.stft import sine_window
from pnlcore.numerics.tables import Table
from pnlcore.result import HighPass

HEAD_SECONDS = 0.15
"""Of the output, from which the filter's first state is told."""

_UNIT = 2 * np.pi * UNIT_HZ
_SETTLING_STEPS = 8
_ALIKE, _DISTINCT = 0.02, 0.03  # within these shares filters count as one, and so do inputs
_NEAR = 0.1  # the inputs are matched to the output over about ten of the filter's time constants
_DOUBT = 4  # power of their correlation, by which that sum is trusted
_KNOWN_PART, _MOST_KNOWN = 6, 4096
_FLOOR = 1e-4  # of the spectrum, against its mean


@dataclass(frozen=True)
class Coupling(Stage):
    """The high-pass of a recorder's input, which is known well enough to be undone down to a few hertz."""

    high_pass: HighPass

    def undone(self, after: Signal, curve: Table, rest: float) -> Signal:
        uncoupled = Uncoupled(after, 0, after.sample_rate)
        uncoupled.settle(weights_of(self.high_pass), curve, self.high_pass.floor_hz, _SETTLING_STEPS)
        return replace(after, read=lambda start, stop: uncoupled.read(start, stop) + np.float32(rest))

    def applied(self, change: Floats, sample_rate: int) -> Floats:
        weights = weights_of(self.high_pass)
        return _filter(change.astype(float), weights, _UNIT / sample_rate, np.zeros(2)).astype(np.float32)

    def saved(self) -> dict[str, Any]:
        return {"high_pass": self.high_pass}


class Head(NamedTuple):
    """The start of an input, on either side of its high-pass."""

    high_pass: HighPass
    before: Floats
    after: Floats


def high_pass_of(weights: Floats, floor_hz: float) -> HighPass:
    first, second = weights.tolist()
    half = first**2 / 2 - second  # the power is halved where ω⁴ - 2 · half · ω² = second²
    corner = UNIT_HZ * float(np.sqrt(half + np.hypot(half, second)))
    denominator = (1.0, first * _UNIT, second * _UNIT**2)[: 3 if second else 2]
    return HighPass(corner, (1.0, 0.0, 0.0)[: len(denominator)], denominator, floor_hz)


def weights_of(high_pass: HighPass) -> Floats:
    return np.array([*high_pass.denominator[1:], 0.0][:2]) / [_UNIT, _UNIT**2]


def filtered(
    blocks: Iterable[Floats], high_passes: Sequence[HighPass | None], heads: Sequence[Head], sample_rate: int
) -> Iterator[Floats]:
    """Blocks of (frames, channels), each channel through its filter."""
    step, states = _UNIT / sample_rate, {}
    for block in map(np.array, blocks):
        for c, high_pass in enumerate(high_passes):
            if high_pass is None:
                continue
            y, weights = block[:, c].astype(float), weights_of(high_pass)
            if c not in states:
                alike = [head for head in heads if np.allclose(weights_of(head.high_pass), weights, rtol=_ALIKE)]
                states[c] = _first_state(y[: round(HEAD_SECONDS * sample_rate)], alike, weights, step)
            block[:, c] = _filter(y, weights, step, states[c])
        yield block


def _first_state(y: Floats, heads: Sequence[Head], weights: Floats, step: float) -> Floats:
    """A take starts in a running sound, so the filter does not start at rest.

    The recording shows its state for the inputs. That serves as far as what the filter takes from `y` is a sum of what
    it takes from them. For the rest of `y` the state is guessed.
    """

    def guessed(z: Floats) -> Floats:
        state = np.zeros(2)
        _filter(_likely_past(z), weights, step, state)
        return state

    if not heads:
        return guessed(y)
    before, after = np.array([[each[: len(y)] for each in head[1:]] for head in heads], dtype=float).swapaxes(0, 1)
    fading = np.array([*(_filter(0 * y, weights, step, each) for each in np.eye(2)), np.ones(len(y))])
    left = after - [_filter(each, weights, step, np.zeros(2)) for each in before]
    known = np.linalg.lstsq(fading.T, left.T, rcond=1e-9)[0][:2]
    taken = np.array([each - _filter(each, weights, step, guessed(each)) for each in (*before, y)])
    taken *= np.exp(-np.arange(len(y)) * step * _NEAR * weights[0])
    shares = np.linalg.lstsq(taken[:-1].T, taken[-1], rcond=_DISTINCT)[0]
    shares *= (np.linalg.norm(shares @ taken[:-1]) / (np.linalg.norm(taken[-1]) + 1e-30)) ** _DOUBT
    return known @ shares + guessed(y - shares @ before)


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
