"""The level of each channel when nothing sounds."""

import numpy as np

from pnlcore.numerics.arrays import Floats

_OFFSET_SHARE = 0.01  # a resting level under this share of the channel's deviation counts as zero
_RECTIFIED = 0.5  # of its deviation: the mean that an asymmetric sensor can give to sound that never pauses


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
