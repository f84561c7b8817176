"""Tell whether a channel clips, from how its samples pile up near each extreme."""

import math

import numpy as np

from pnlcore.numerics.arrays import Bools, Floats, Ints, Samples
from pnlcore.numerics.compiled import kernel
from pnlcore.recording.facts import block_spans, read_frames
from pnlcore.result import AudioInfo

# Samples are counted by their distance from the extreme, in octaves of the channel's range.
WIDEST = 2.0**-4
OCTAVES = 20  # and one more bin, the first, for the samples on the extreme
_WIDTHS = np.append(0.0, WIDEST * 2.0 ** np.arange(1 - OCTAVES, 1))

FEWEST = 5  # an unclipped peak is reached once, or by chance a few times in coarse PCM
_COMMON = 1e-3  # so large a share of the samples is on no peak
_EXCESS = 2  # a rail holds this many times more samples than the band inside it
_BAND = 2.0**-10
_RESOLUTION = 2.0**-14  # ties beside other values this close mean that the format no longer resolves a soft sensor
_FEWEST_SMEARED = 30
_EXCESS_SMEARED = 4  # the crests of a steady tone give 2.4
_RIM = 0.35  # most of a smeared rail's samples that lie in its outer eighth; soft saturation puts more there
_ROUGH = 0.18  # share of dips among the samples inside a smeared rail: noise gives a third, and a smooth crest none


def rail_depth(tally: Ints, pairs: int, frames: int) -> tuple[float, int] | None:
    """How far inside the extreme the rail begins, as a share of the range, and how many samples it holds.

    `pairs` counts neighbouring samples that are both on the extreme. A tone or a loop repeats its peak, but has none.
    """
    (within, inside, dips), on = np.cumsum(tally, axis=1), int(tally[0, 0])
    common = within > _COMMON * frames + FEWEST
    if within[-1] >= _FEWEST_SMEARED and (octave := _smeared(tally[0], within, inside, dips, common)):
        return float(_WIDTHS[octave]), int(within[octave])
    band, unresolved = (within[np.searchsorted(_WIDTHS, width)] - on for width in (_BAND, _RESOLUTION))
    if pairs and on >= FEWEST and (common[0] or on > _EXCESS * band or unresolved >= FEWEST):
        return 0.0, on
    return None


def _smeared(counts: Ints, within: Ints, inside: Ints, dips: Ints, common: Bools) -> int | None:
    """Noise or dither after the clipping smears the rail into a bump, which thins out on both sides. Its octave."""
    k = np.arange(4, OCTAVES)
    bump = (within[k] >= _FEWEST_SMEARED) & (within[k - 3] < _RIM * within[k]) & (common[k] | (counts[0] < FEWEST))
    bump &= dips[k] + np.sqrt(inside[k]) >= _ROUGH * inside[k]
    excess = bump * within[k] / (counts[k + 1] + 1)
    # One octave wider: a single sample taken as true spoils its run.
    return int(k[excess.argmax()]) + 1 if excess.max() > _EXCESS_SMEARED else None


def find_rails(
    x: Samples, info: AudioInfo, size: int, lows: Floats, highs: Floats, usual: Floats, rest: Floats
) -> tuple[Floats, Ints]:
    """The rails, and each channel's count of samples at them."""
    low, high = usual.T.copy()
    reached = (np.minimum(lows - low, high - highs) < (high - low) * WIDEST).any(axis=1)
    tally = np.zeros((info.channels, 2, 3, OCTAVES + 1), dtype=np.int64)
    pairs = np.zeros((info.channels, 2), dtype=np.int64)
    for start, stop in block_spans(info, size):
        slices = np.flatnonzero(reached[start // size : -(-stop // size)])
        if len(slices):
            count_near_extremes(read_frames(x, start, stop), slices, size, low, high, tally, pairs)
    rails, clipped = np.tile([-np.inf, np.inf], (info.channels, 1)), np.zeros(info.channels, dtype=np.int64)
    for c, side in np.argwhere(tally[:, :, 0].sum(axis=2) >= FEWEST):
        if found := rail_depth(tally[c, side], pairs[c, side], info.frames):
            extreme, other = (high[c], low[c]) if side else (low[c], high[c])
            rail = extreme + found[0] * (other - extreme)
            if (rail - rest[c]) * (extreme - other) > 0:  # silence is no rail
                rails[c, side] = rail
                clipped[c] += found[1]
    return rails, clipped


@kernel
def count_near_extremes(
    x: Floats, slices: Ints, size: int, low: Floats, high: Floats, tally: Ints, pairs: Ints
) -> None:
    """Add these slices of `x` to `tally`, (channels, sides, 3, OCTAVES + 1), and to `pairs`, (channels, sides).

    The tally is of samples, of runs of three by their innermost sample, and of such runs that dip in the middle.
    """
    for c in range(x.shape[1]):
        widest = (high[c] - low[c]) * WIDEST
        for s in slices:
            for t in range(s * size, min((s + 1) * size, len(x))):
                below, above = x[t, c] - low[c], high[c] - x[t, c]
                distance = min(below, above)
                if not 0 <= distance < widest:
                    continue
                side = int(above < below)
                tally[c, side, 0, _octave(distance / widest)] += 1
                pairs[c, side] += distance == 0 and t > 0 and x[t - 1, c] == x[t, c]
                if 0 < t < len(x) - 1:
                    before, after = x[t - 1, c], x[t + 1, c]
                    beside = high[c] - min(before, after) if side else max(before, after) - low[c]
                    if beside < widest:
                        octave = _octave(max(distance, beside) / widest)
                        tally[c, side, 1, octave] += 1
                        tally[c, side, 2, octave] += distance >= beside


@kernel
def _octave(share: float) -> int:
    return 0 if share == 0 else max(OCTAVES + math.frexp(share)[1], 1)
