"""Put back the overtones that an anti-alias filter or a resampler took from a sensor's output.

g undoes the sensor only if it is given all of them. The sound itself has next to nothing above the cutoff, so they are
those that the sensor makes of the present estimate, at twice the sample rate. Each pass moves that estimate by what it
leaves unexplained. Where g is steep that would blow up the filter's ripple, so the move is bounded and favours the low
frequencies, as sound does.
"""

import numpy as np
from scipy.fft import irfft, rfft
from scipy.special import ndtr

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.tables import Table

REACH = 192
"""Frames on either side that bear on a sample, were the cutoff at half the sample rate."""

# Gentle low-passes, each as its middle and the width of its edge, in units of the cutoff.
_FILTER = (1.0, 0.03)  # converters and resamplers differ little in this
_SOUND = (0.92, 0.02)  # clear of the filter's edge, which would feed back
_MOVES = (0.55, 0.3)  # gains 5 dB on speech

_PASSES, _ROUGH_PASSES = 5, 2
_MOMENTUM = 0.5
_STEEPEST = 8.0  # gain of a move
_INVERSE_POINTS = 4096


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
