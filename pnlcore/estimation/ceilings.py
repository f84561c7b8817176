"""Peaks that still crowd under a ceiling once the curve is undone, though no rail was seen."""

from collections.abc import Sequence

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.chain.curve import Linearizer
from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.recording.passages import loud_passages
from pnlcore.recording.recording import Recording, survey

_LOUD, _SOUNDING, _NEAR = 0.7, 2.3, 0.2  # logs of amplitude: 6, 20 and 2 dB under the top
_FEWEST_LOUD = 20
_RISE = 0.58  # of the height with the power, in decibels a decibel. Clean speech and music give 0.65 to 1.3
_CROWDED = 0.25  # share of the sounding slices that come near the ceiling
_STRAIGHT, _KNEE = 1.3, 3.0  # slopes of a hard clipper's inverse: under the first at the rail, over the second beyond
_RAIL = 0.72  # of the extreme. A shifting bias moves the plateaus this far, and a few more lost samples cost little
_REACHED, _FEWEST_REACHING = 0.85, 5  # a side clips if so many slices come this near its extreme


def held_down(sensed: Recording, sensors: Sequence[Chain]) -> Ints:
    """The channels whose loud slices, once linearised, gain power without gaining height on the sides with no rail."""
    size, passages = sensed.slice_frames, loud_passages(sensed)[0]
    count, free = passages.info.frames // size, np.isinf(sensed.rails)
    linear = Linearizer(sensors)(passages.read(0, count * size))
    held = []
    for c in np.flatnonzero(free.any(axis=1)) if count >= 2 * _FEWEST_LOUD else ():
        mean, variance, *ends = (each[:, 0] for each in survey(linear[c].reshape(-1, 1), size))
        peaks = np.abs(np.array(ends) - mean)
        power, height = np.log(np.array([np.sqrt(variance), peaks[free[c]].sum(axis=0)]) + 1e-300)
        loudest, highest = np.quantile([power, height], 0.98, axis=1)
        loud, sounding = power > loudest - _LOUD, power > loudest - _SOUNDING
        if loud.sum() >= _FEWEST_LOUD and power[loud].std() > _LOUD / 8:
            rise = np.polyfit(power[loud], height[loud], 1)[0]
            held += [c] if rise < _RISE and np.mean(height[sounding] > highest - _NEAR) > _CROWDED else []
    return np.array(held, dtype=int)


def wandering_rails(sensed: Recording, sensors: Sequence[Chain]) -> Floats:
    """The recording's rails, and those of a circuit that clips at a level which moves with its bias, or folds back.

    A knee in the curve shows such a circuit, and so does a rail on the other side.
    """
    rails, ends, free = sensed.rails.copy(), sensed.usual - sensed.rest[:, None], np.isinf(sensed.rails)
    hard = []
    for c, sensor in enumerate(sensors):
        inner, outer = sensor.spline.to_scipy()(sensed.rest[c] + np.outer([_RAIL, 1], ends[c]), 1)
        hard += [c] if free[c].any() and inner.max() < _STRAIGHT and (outer.max() > _KNEE or not free[c].all()) else []
    for c in set(hard) & set(held_down(sensed, sensors).tolist()) if hard else ():
        peaks = np.array(sensed.slices(sensed.slice_frames)[2:])[:, :, c].T - sensed.rest[c]
        reached = (peaks / ends[c] > _REACHED).sum(axis=0) >= _FEWEST_REACHING
        inner = np.clip(sensed.rest[c] + _RAIL * ends[c], *rails[c])  # a rail that was seen moves with the bias too
        rails[c] = np.where(reached, inner, rails[c])
    return rails
