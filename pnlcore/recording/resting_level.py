"""The level of each channel when nothing sounds."""

from collections.abc import Callable

import numpy as np

from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.recording.recording import Recording

_OFFSET_SHARE = 0.01  # a resting level under this share of the channel's deviation counts as zero
_RECTIFIED = 0.5  # of its deviation: the mean that an asymmetric sensor can give to sound that never pauses
_OWN_OFFSET = 0.03  # of the peak: the farthest from zero that a source's own pauses lie


def resting_level(mean: Floats, power: Floats) -> Floats:
    """The median level of the quietest slices. The overall mean will not do: an asymmetric sensor shifts it."""
    recorded = (mean != 0).any(axis=1) | (power != 0).any(axis=1)  # digital silence is an editor's, not the sensor's
    if recorded.any() and not recorded.all():
        mean, power = mean[recorded], power[recorded]
    deviation = np.sqrt(power.mean(axis=0))
    loudness = (power / np.maximum(deviation**2, 1e-300)).sum(axis=1)
    quiet = np.argsort(loudness, kind="stable")[: max(4, len(mean) // 8)]
    levels = np.sort(mean[quiet], axis=0)
    level = (levels[len(levels) // 2] + levels[(len(levels) - 1) // 2]) / 2
    if (np.abs(level) <= _OFFSET_SHARE * deviation).all():
        return np.zeros(len(level))
    error = 3 * levels.std(axis=0) / np.sqrt(len(quiet)) + _RECTIFIED * np.sqrt(power[quiet].mean(axis=0))
    return np.where(np.abs(level) > _OFFSET_SHARE * deviation + error, level, 0.0)


def is_false_offset(recording: Recording, linearize: Callable[[Floats], Floats]) -> Bools:
    """The channels whose pauses lie off zero though the sound as a whole does not, as those of some talkers do.

    A true offset moves the mean along with the pauses. `linearize` takes (frames, channels) to (channels, frames).
    """
    suspect = (recording.rest != 0) & (np.abs(recording.rest) < _OWN_OFFSET * recording.peak)
    if not suspect.any():
        return suspect
    total = sum(linearize(recording.read(*span)).sum(axis=1, dtype=float) for span in recording.spans())
    zero, rest = linearize(np.array([0 * recording.rest, recording.rest], dtype=np.float32)).T
    mean = total / recording.info.frames
    return suspect & (np.abs(mean - zero) < np.abs(mean - rest))
