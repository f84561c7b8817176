"""Tell whether a channel clips, and where. A rail is a level, or a narrow band that noise or dither has spread."""

import numpy as np

from pnlcore.numerics.arrays import Floats, Ints, Samples
from pnlcore.numerics.runs import runs_of
from pnlcore.recording import plateaus
from pnlcore.recording.plateaus import DEPTHS, OCTAVES, WIDEST
from pnlcore.recording.recording import block_spans, read_frames
from pnlcore.result import AudioInfo

_FEWEST = 5  # an unclipped peak is reached once, or by chance a few times in coarse PCM
_FEWEST_SPREAD = 15
_SLIGHT_SECONDS, _SLIGHT_SHARE = 1e-3, 2e-4  # a crest or two shaved off, as in many a finished master, is left so
_PILED = 2.5  # times the samples of the next two octaves. The crests of a tone give 1
_LEAST_STEP = 0.002  # so that a mastered ceiling, which shaves next to nothing off, is no band
_LEVEL = 0.7  # with this share of a pile on the extreme itself, the others are just near a level rail
_IN_RUNS = 0.6  # share of a rail's samples that have a neighbour on it. A limiter touches its ceiling and leaves
_CUT_OFF = 0.012  # share of the range: what the flanks promise above a limiter's ceiling stays under this
_ROUNDING = 3.0  # steps of the format that the flanks of a round crest can promise
_MIRRORED = 0.001  # share of the range by which the two extremes may differ in size
_UNRESOLVED = 2.0**-20  # ties beside other values this close mean that floats no longer resolve a soft sensor


def find_rails(
    x: Samples, info: AudioInfo, size: int, lows: Floats, highs: Floats, usual: Floats, rest: Floats
) -> tuple[Floats, Ints]:
    """The rails, and each channel's count of samples at them. `lows` and `highs` are of slices of `size` frames."""
    ends = usual.astype(float)
    reached = np.stack([lows - ends[:, 0], ends[:, 1] - highs], axis=2) < np.diff(ends) * WIDEST
    tallies = np.zeros((info.channels, 2, OCTAVES, plateaus.FIELDS))
    for start, stop in block_spans(info, size):
        near = reached[start // size : -(-stop // size)]
        if not near.any():
            continue
        block = read_frames(x, start, stop)
        for c, side in np.argwhere(near.any(axis=0)).tolist():
            spans = np.minimum(runs_of(near[:, c, side]) * size, stop - start)
            plateaus.tally_crests(block, c, spans, ends[c, side], ends[c, 1 - side], tallies[c, side])
    rails = np.tile([-np.inf, np.inf], (info.channels, 1))
    for c, side in np.argwhere(tallies[..., plateaus.SAMPLES].sum(axis=2) >= _FEWEST):
        tally, extreme, other = tallies[c, side], ends[c, side], ends[c, 1 - side]
        depth = _piled_depth(tally)
        rail = extreme + depth * (other - extreme)
        if (depth or _is_level(tally)) and (rail - rest[c]) * (extreme - other) > 0:  # silence is no rail
            rails[c, side] = rail
    # A converter's two rails mirror each other, so a side that is touched too rarely to show is known from the other.
    mirrored = ends - (rails - ends)[:, ::-1]
    alike = np.abs(ends.sum(axis=1)) < _MIRRORED * np.diff(ends)[:, 0]
    rails = np.where(np.isinf(rails) & np.isfinite(mirrored) & alike[:, None], mirrored, rails)
    counts = count_at_rails(x, info, rails)
    slight = counts < min(_SLIGHT_SECONDS * info.sample_rate, _SLIGHT_SHARE * info.frames)
    rails[slight], counts[slight] = [-np.inf, np.inf], 0
    return rails, counts


def count_at_rails(x: Samples, info: AudioInfo, rails: Floats) -> Ints:
    counts, clipping = np.zeros(info.channels, dtype=np.int64), np.flatnonzero(np.isfinite(rails).any(axis=1))
    for span in block_spans(info, 1) if len(clipping) else ():
        block = read_frames(x, *span)
        for c in clipping:
            counts[c] += np.count_nonzero((block[:, c] <= rails[c, 0]) | (block[:, c] >= rails[c, 1]))
    return counts


def _cut_off(tally: Floats, octave: int, step: float) -> bool:
    """Whether the crests within this depth lost their tops. Those of a tone, a loop or a limiter pile up too."""
    samples, crests = tally[: octave + 1, plateaus.SAMPLES].sum(), tally[octave, plateaus.CRESTS]
    if samples == tally[octave, plateaus.LENGTH] == 2 * crests:  # a peak that falls between two samples, in a loop
        return False
    height = tally[octave, plateaus.HEIGHT] / max(crests, 1) * DEPTHS[octave]
    lasting = tally[octave, plateaus.LENGTH] > _IN_RUNS * samples or (height > _CUT_OFF and crests >= _FEWEST)
    return bool(lasting and (height > _ROUNDING * step or step < _UNRESOLVED))


def _is_level(tally: Floats) -> bool:
    """Whether the extreme itself is a rail."""
    inside = np.flatnonzero(tally[1:, plateaus.SAMPLES])
    step = min(DEPTHS[1 + inside[0]] if len(inside) else 1.0, 2.0**-8)
    return tally[0, plateaus.SAMPLES] >= _FEWEST and _cut_off(tally, 0, step)


def _piled_depth(tally: Floats) -> float:
    """The depth, as a share of the range, of a band so narrow that the samples pile up in it. Else 0."""
    within = np.cumsum(tally[:, plateaus.SAMPLES])
    pile, inside = within[:-2], within[2:] - within[:-2]
    spread = (pile >= _FEWEST_SPREAD) & (within[0] < _LEVEL * pile) & (pile > _PILED * inside)
    if not spread.any():
        return 0.0
    # Soft saturation in floats fills the octaves evenly, right up to the extreme. Only its ties are lost.
    spread[1:] &= np.maximum.accumulate(tally[1:-2, plateaus.SAMPLES]) > inside[1:]
    found = [k for k in np.flatnonzero(spread).tolist() if _cut_off(tally, k, max(DEPTHS[k], _LEAST_STEP))]
    if not found:
        return 0.0
    octave = max(found[:3], key=lambda k: pile[k] / (tally[k + 1, plateaus.SAMPLES] + 1))
    return float(DEPTHS[octave + 1])  # a single sample taken as true spoils its run
