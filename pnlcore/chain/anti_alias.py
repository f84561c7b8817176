"""Put back the overtones that an anti-alias filter or a resampler took from a sensor's output.

g undoes the sensor only if it is given all of them. The sound itself has next to nothing above the cutoff, so they are
those that the sensor makes of the present estimate, at twice the sample rate. Each pass moves that estimate by what it
leaves unexplained. Where g is steep that would blow up the filter's ripple, so the move is bounded and favours the low
frequencies, as sound does.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtr

from pnlcore.chain.stage import Signal, Stage
from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.tables import Table

_REACH = 96  # periods of the cutoff, on either side, that bear on a sample
_PIECE = 1 << 15  # frames that get their overtones at once, so that they stay in the processor's cache

# Gentle low-passes, each as its middle and the width of its edge, in units of the cutoff.
_FILTER = (1.0, 0.03)  # converters and resamplers differ little in this
_SOUND = (0.92, 0.02)  # clear of the filter's edge, which would feed back
_MOVES = (0.55, 0.3)  # gains 5 dB on speech

_PASSES, _ROUGH_PASSES = 5, 2
_MOMENTUM = 0.5
_STEEPEST = 8.0  # gain of a move
_INVERSE_POINTS = 4096


@dataclass(frozen=True)
class AntiAlias(Stage):
    hertz: float

    def undone(self, after: Signal, curve: Table, rest: float) -> Signal:
        cutoff, reach = 2 * self.hertz / after.sample_rate, round(_REACH * after.sample_rate / self.hertz)
        if cutoff > 1:  # at a lower sample rate than the sensor's, no cutoff is known
            return after

        def piece(start: int, stop: int) -> Floats:
            length = 2 * next_fast_len((stop - start + 1) // 2 + reach, real=True)
            u = after.padded(start - reach, start - reach + length, "reflect") - np.float32(rest)
            return with_overtones(u, curve, cutoff)[1][reach : reach + stop - start] + np.float32(rest)

        def read(start: int, stop: int) -> Floats:
            pieces = [piece(at, min(at + _PIECE, stop)) for at in range(start, stop, _PIECE)]
            return np.concatenate(pieces) if pieces else after.read(start, stop)

        return replace(after, read=read)

    def applied(self, change: Floats, sample_rate: int) -> Floats:
        """The sound itself lies under the cutoff, and so does what restores it."""
        return change

    def saved(self) -> dict[str, Any]:
        return {"low_pass_hz": self.hertz}


def with_overtones(u: Floats, curve: Table, cutoff: float, rough: bool = False) -> tuple[Floats, Floats]:
    """`u` with its overtones, and what the sensor makes of the estimate: the same but for the ripple.

    The last axis is of even length and taken as a loop. `cutoff` is a share of half the sample rate.
    """
    length, sensor = u.shape[-1], curve.inverse(_INVERSE_POINTS)
    half, frequencies = length // 2, np.linspace(0, 2, length + 1) / cutoff
    kept, sound, moves = (
        ndtr((middle - frequencies) / edge).astype(np.float32) for middle, edge in (_FILTER, _SOUND, _MOVES)
    )
    moves, bound = moves[: half + 1], curve.high - curve.low  # a click far beyond the curve would make this diverge
    slopes = np.gradient(sensor.values) * (_INVERSE_POINTS - 1) / (sensor.high - sensor.low)
    boost = Table(sensor.low, sensor.high, np.pad(1 / np.maximum(slopes[1:-1], 1 / _STEEPEST) - 1, 1, mode="edge"))
    z = before = u + irfft(rfft(curve(u.clip(curve.low, curve.high)) - u) * moves)
    for _ in range(_ROUGH_PASSES if rough else _PASSES):
        z, before = z + _MOMENTUM * (z - before), z
        spectrum = rfft(z)
        fine = irfft(np.concatenate([spectrum, spectrum[..., -2::-1].conj()], axis=-1) * (2 * sound))
        lost = rfft(sensor(fine)) * ((1 - kept) / 2)
        whole = u + irfft(lost[..., : half + 1] + lost[..., : half - 1 : -1].conj())
        left = (whole - sensor(z)).clip(-bound, bound)
        z += left + irfft(moves * rfft(boost(z) * irfft(moves * rfft(left))))
    return whole.clip(u - bound, u + bound), sensor(z).clip(u - bound, u + bound)
