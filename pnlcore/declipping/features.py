"""What the network is told of each bin. No feature depends on the level."""

from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import combinations

import numpy as np

from pnlcore.declipping.coherence import Coherence, coherence_of
from pnlcore.declipping.frames import Frames
from pnlcore.numerics.arrays import Complexes, Floats, Ints
from pnlcore.numerics.hermitian import squared

COUNT, MARKED_COUNT = 30, 36
_FLOORS = 3e-2, 3e-4  # under a variance, as shares of the frame's mean: in the first pass, and in the last
_FAINT = 1e-8  # share of the frame's mean power that counts as nothing
_LEAK = 1e-4  # of the loudest sum of channels into the others. One that cancels exactly would swamp single precision
_SILENT = 1e-9  # for channels of unit power
_FINE_HZ = 4000  # above it one bin stands for a narrow band, as little of a crest lies there
_NARROW, _WIDE = 8, 4  # bins in a narrow band, and narrow bands on either side in a wide one


@dataclass(frozen=True, eq=False)
class Description:
    """Arrays end in (channels, frames, bins)."""

    features: Floats
    widths: Ints
    """How many bins each column of the features stands for."""
    level: Floats
    """(channels, frames): the power of the samples."""
    variance: Floats
    """A first guess of each bin's variance, which the network corrects."""
    parts: list[Complexes]
    """Of the mean: the spectra, and each of the changes, but no more of it than the spectra hold."""
    coherence: Coherence | None


def describe(
    frames: Frames, around: Complexes, changes: list[Complexes], trust: Floats, rate: int, stage: float
) -> Description:
    """`changes` are the work of all passes so far, that of the last, and for marked samples also all that the marker
    and the passes added. `stage` runs from 0 in the first pass to 1.
    """
    own, powers = frames.own, squared(around)
    spectra, power, before, after = around[:, own], powers[:, own], powers[:, own - 1], powers[:, own + 1]
    lasting = 0.5 * power + 0.25 * (before + after)
    if len(lasting) > 1:
        lasting += _LEAK * lasting.max(axis=0)
    level = lasting.mean(axis=2, keepdims=True) + np.float32(_SILENT)
    beside = _beside(lasting)
    smooth = 0.7 * lasting + 0.3 * beside + _FAINT * level
    unit, sizes = 1 / smooth, [squared(change) for change in changes]
    added_power, moved_power = sizes[:2]
    narrow, banded = _bands(np.log(smooth)), _bands(smooth)
    above = np.cumsum(banded[..., ::-1], axis=2)[..., ::-1]
    coherence = coherence_of(around, own, level) if len(around) > 1 else None
    parts = [spectra, *(change / np.sqrt(1 + size * unit) for change, size in zip(changes, sizes, strict=True))]
    told, widths = _told_bins(power.shape[2], frames.length / rate)
    features = np.empty((MARKED_COUNT if changes[2:] else COUNT, *power.shape[:2], len(told)), dtype=np.float32)
    rows = iter(features)

    def tell(*values: Floats | float) -> None:
        for value in values:
            next(rows)[...] = value

    def at(values: np.ndarray) -> np.ndarray:
        return values.take(told, axis=-1)

    def spread(bands: Floats) -> Floats:
        return bands.take(told // _NARROW, axis=-1, mode="clip")

    # The bin, against those around it.
    few, unit, log_smooth, told_parts = at(powers), at(unit), np.log(at(smooth)), [at(part) for part in parts]
    far, wider = (few[:, own - 2] + few[:, own + 2]) / 2, at(_beside(_beside(beside)))
    for other in (few[:, own], few[:, own - 1], few[:, own + 1], far, at(beside), wider, at(added_power)):
        tell(np.log(other * unit + np.float32(0.01)) / 2)
    tell(np.log(at(moved_power) * unit + np.float32(1e-3)) / 2 + 1, (log_smooth - np.log(level)) / 5 + 1)
    tell((log_smooth - spread(narrow)) / 2, (log_smooth - spread(_running_mean(narrow, _WIDE))) / 2)
    for other in (added_power, moved_power):
        tell(np.log(spread(_running_mean(_bands(other), _WIDE)) * unit + np.float32(1e-3)) / 4)
    # Its phase, against the work so far, and against the bins beside it, which a steady partial shares.
    for a, b in (*combinations(told_parts[:3], 2), (told_parts[0], at(_beside(spectra)))):
        tell((a * b.conj()).real * unit)
    # Its place in the spectrum, and its frame.
    tell(spread(np.log(above / above[..., :1]) / 4 + 1))
    tell(np.log((told * rate / frames.length + 20) / 1000).astype(np.float32) / 2)
    tell(np.log(frames.counts / (frames.length * len(power)) + 0.003).astype(np.float32)[:, None] / 2 + 1)
    for other in (added_power, moved_power):
        tell(np.log(other.mean(axis=2, keepdims=True) / level + 1e-5) / 3 + 1)
    tell((banded * (np.log(banded) - narrow)).mean(axis=2, keepdims=True) / level - 1)  # 0 for noise, high for tones
    tell(np.log(frames.length / rate / 0.04) / 2, 2 * stage - 1)
    # The other channels.
    if coherence is None:
        tell(0, 0, 0)
    else:
        tell(1, np.log(at(coherence.unshared)), np.log(at(smooth) / at(smooth).sum(axis=0)) / 3)
    # The noise that a curve blew up in samples which are deep in saturation, but not clipped, and their share.
    if trust.any():
        noise = frames.power_of((trust > 0) / (trust + _SILENT)).astype(np.float32)[:, None]
        share = frames.power_of(np.sign(trust)) / frames.power_of(np.ones_like(trust))
        tell(np.log1p(100 * noise * unit) / 3, share[:, None])
    else:
        tell(0, 0)
    for size in sizes[2:]:
        tell(*(np.log(each * unit + np.float32(0.01)) / 2 for each in (at(size), spread(_bands(size)))))
        tell(np.log(size.mean(axis=2, keepdims=True) / level + 1e-5) / 3 + 1)
        tell(*((told_parts[3] * other.conj()).real * unit for other in told_parts[:3]))
    floor = _FLOORS[0] * (_FLOORS[1] / _FLOORS[0]) ** stage
    return Description(features, widths, level[..., 0], smooth + floor * level, parts, coherence)


@lru_cache(maxsize=32)
def _told_bins(count: int, seconds: float) -> tuple[Ints, Ints]:
    """The bins that the network is told of, and how many each stands for."""
    alone = min(round(_FINE_HZ * seconds), count)
    firsts = np.r_[:alone, alone:count:_NARROW]
    widths = np.diff(firsts, append=count)
    return firsts + widths // 2, widths


def _beside(values: np.ndarray) -> np.ndarray:
    """The mean of the two neighbours of each bin."""
    mirrored = np.concatenate([values[..., 1:2], values, values[..., -2:-1]], axis=-1)
    return (mirrored[..., 2:] + mirrored[..., :-2]) * np.float32(0.5)


def _bands(values: Floats) -> Floats:
    """The means of narrow bands. The last bin is left out."""
    return values[..., :-1].reshape(*values.shape[:-1], -1, _NARROW) @ np.full(_NARROW, 1 / _NARROW, dtype=np.float32)


def _running_mean(bands: Floats, reach: int) -> Floats:
    count = bands.shape[2]
    padded = bands.take(np.arange(-reach, count + reach), axis=2, mode="clip")
    return reduce(np.add, (padded[..., k : k + count] for k in range(2 * reach + 1))) / (2 * reach + 1)
