"""What the network is told of each bin. No feature depends on the level."""

from dataclasses import dataclass

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.sensors.declipping.frames import Frames

COUNT = 16
_FLOORS = 3e-2, 3e-4  # under a variance, as shares of the frame's mean: in the first pass, and in the last
_FAINT = 1e-8  # share of the frame's mean power that counts as nothing
_LEAK = 1e-4  # of the loudest sum of channels into the others. One that cancels exactly would swamp single precision
_SILENT = 1e-9  # for channels of unit power
_NARROW, _WIDE = 8, 4  # bins in a narrow band, and narrow bands on either side in a wide one


@dataclass(frozen=True, eq=False)
class Description:
    """Arrays end in (channels, frames, bins)."""

    features: Floats
    level: Floats
    """(channels, frames): the power of the samples."""
    variance: Floats
    """A first guess of each bin's variance, which the network corrects."""
    added: Complexes
    """What restoration has added so far, scaled down where that is more than the bin holds."""


def describe(frames: Frames, around: Complexes, added: Complexes, rate: int, stage: float) -> Description:
    """`stage` runs from 0 in the first pass to 1 in the last."""
    own, powers = frames.own, _power(around)
    power, near, far = powers[:, own], powers[:, own - 1] + powers[:, own + 1], powers[:, own - 2] + powers[:, own + 2]
    lasting = 0.5 * power + 0.25 * near
    if len(lasting) > 1:
        lasting += _LEAK * lasting.max(axis=0)
    level = lasting.mean(axis=2, keepdims=True) + np.float32(_SILENT)
    beside, faint = _beside(lasting), _FAINT * level
    smooth = 0.7 * lasting + 0.3 * beside + faint
    log_smooth, added_power = np.log(smooth), _power(added)
    narrow = _bands(log_smooth)
    narrow_added = _bands(added_power)
    above = np.cumsum(_bands(smooth)[..., ::-1], axis=2)[..., ::-1]
    features = np.empty((COUNT, *power.shape), dtype=np.float32)
    features[0] = (log_smooth - np.log(level)) / 5 + 1
    for row, other in enumerate([power, far / 2, beside, added_power], start=1):
        features[row] = np.log(other / smooth + np.float32(0.01)) / 2
    features[5] = (log_smooth - _spread(narrow)) / 2
    features[6] = (log_smooth - _spread(_running_mean(narrow, _WIDE))) / 2
    features[7] = (np.log(_spread(_running_mean(narrow_added, _WIDE)) + 1e-3 * smooth) - log_smooth) / 4
    features[8] = (around[:, own] * added.conj()).real / (power + added_power + faint) * 2
    features[9] = _spread(np.log(above / above[..., :1]) / 4 + 1)
    features[10] = np.log((np.arange(power.shape[2]) * rate / frames.length + 20) / 1000) / 2
    features[11] = np.log(frames.counts / (frames.length * len(power)) + 0.003)[:, None] / 2 + 1
    features[12] = np.log(added_power.mean(axis=2, keepdims=True) / level + 1e-4) / 3 + 1
    features[13] = _peakiness(smooth, log_smooth, level)
    features[14] = np.log(frames.length / rate / 0.12)
    features[15] = 2 * stage - 1
    floor = _FLOORS[0] * (_FLOORS[1] / _FLOORS[0]) ** stage
    scaled = added * np.sqrt(smooth / (smooth + added_power))
    return Description(features, level[..., 0], smooth + floor * level, scaled)


def _peakiness(smooth: Floats, log_smooth: Floats, level: Floats) -> Floats:
    """How far the loud bins of each frame stand above those around them: high for steady tones, and 0 for noise."""
    mean = _bands(smooth)
    return (mean * (np.log(mean) - _bands(log_smooth))).mean(axis=2, keepdims=True) / level - 1


def _power(spectra: Complexes) -> Floats:
    return spectra.real**2 + spectra.imag**2


def _beside(values: Floats) -> Floats:
    """The mean of the two neighbours of each bin."""
    mirrored = np.concatenate([values[..., 1:2], values, values[..., -2:-1]], axis=-1)
    return (mirrored[..., 2:] + mirrored[..., :-2]) / 2


def _bands(values: Floats) -> Floats:
    """The means of narrow bands. The last bin is left out."""
    return values[..., :-1].reshape(*values.shape[:-1], -1, _NARROW) @ np.full(_NARROW, 1 / _NARROW, dtype=np.float32)


def _spread(bands: Floats) -> Floats:
    """From narrow bands back to bins."""
    return np.concatenate([np.repeat(bands, _NARROW, axis=-1), bands[..., -1:]], axis=-1)


def _running_mean(bands: Floats, reach: int) -> Floats:
    padded, count = np.pad(bands, ((0, 0), (0, 0), (reach, reach)), mode="edge"), bands.shape[2]
    return np.mean([padded[..., k : k + count] for k in range(2 * reach + 1)], axis=0)
