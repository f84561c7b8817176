"""The level of each channel when nothing sounds."""

from collections.abc import Callable

import numpy as np

from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.recording.recording import Recording

_OFFSET_SHARE = 0.01  # a resting level under this share of the channel's deviation counts as zero
_RECTIFIED = 0.5  # of its deviation: the mean that an asymmetric sensor can give to sound that never pauses
_OWN_OFFSET = 0.05  # of the sound's peak: the farthest from zero that a source's own pauses lie
_MIRRORED_AT = 0.7  # of the range that both sides reach: where a curve's two sides are compared
_LOPSIDED = 0.2  # of the offset: by so much those must differ, for the curve to tell where its middle is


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
    """The channels whose pauses lie off zero because the sound's own do, as those of some talkers do.

    A sensor's offset moves the mean along with the pauses, and the middle of its curve too. `linearize` takes
    (frames, channels) to (channels, frames).
    """
    if not recording.rest.any():
        return recording.rest != 0

    def linear(*levels: Floats) -> Floats:
        return linearize(np.array(levels, dtype=np.float32)).T.astype(float)

    zero, rest, low, high = linear(0 * recording.rest, recording.rest, recording.low, recording.high)
    suspect = (recording.rest != 0) & (np.abs(rest - zero) < _OWN_OFFSET * np.maximum(high - rest, rest - low))
    if not suspect.any():
        return suspect
    reach = _MIRRORED_AT * np.minimum(*np.abs([recording.low, recording.high]))
    about_zero, about_rest = (
        np.abs(linear(middle - reach, middle, middle + reach).T @ [1, -2, 1]) for middle in (0 * reach, recording.rest)
    )
    if (suspect & (about_rest > _LOPSIDED * np.abs(rest - zero)) & (about_zero < about_rest / 2)).any():
        return suspect  # one talker's offset reaches every channel
    total = sum(linearize(recording.read(*span)).sum(axis=1, dtype=float) for span in recording.spans())
    mean = total / recording.info.frames
    return suspect & (np.abs(mean - zero) < np.abs(mean - rest))
