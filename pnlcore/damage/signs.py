"""Pool the marker's view of a stretch into one strength, from which a file and a stream both decide."""

import numpy as np

from pnlcore.damage.clipping import LOST
from pnlcore.damage.marker import Look, Marks
from pnlcore.estimation.evidence import Framing
from pnlcore.numerics.arrays import Floats

SURE, DOUBTFUL, FOLLOWING = 9.0, 4.0, 0.3
"""The strength that it takes to repair, to say `unsure`, and to repair near a sure stretch."""
NEAR_SECONDS, GAP_SECONDS = 5.0, 0.8
"""What counts as near, and the longest gap between the crests of one stretch."""
QUIET = 0.025
"""Of a channel's peak: 32 dB down. There the steps of the format look like flat tops, so it is passed over."""
PLAIN = 2.5
"""The marker's log-odds that clean sound seldom passes."""

_SOFT_SIGN, _HARD = -2.0, -1.5  # log-odds of an overload, and of a soft one, under which no curve is sought
_PER_RISE, _MOST_RISE = 5.0, 1.0  # of a frame's cost


def by_slice(look: Look, size: int, slices: int) -> Floats:
    """(2, slices): the mean log-odds of an overload, and of a soft one, in each run of `size` frames."""
    places = np.minimum((np.arange(len(look.damage)) + 0.5) * look.step // size, slices - 1).astype(int)
    counts = np.bincount(places, minlength=slices).clip(1)
    return np.array([np.bincount(places, odds, slices) / counts for odds in (look.damage, look.soft)])


def seems_saturated(damage: Floats, soft: Floats) -> np.ndarray:
    return (damage > _SOFT_SIGN) & (soft > _HARD)


def marker_strengths(damage: Floats) -> Floats:
    """From the log-odds of slices of 32 ms."""
    return (damage - PLAIN).clip(0)


def spectral_doubts(x: Floats, marks: Marks, framing: Framing, size: int) -> Floats:
    """For each run of `size` frames, what a second opinion takes off its strength.

    Raising clipped crests clears the valleys of the spectrum, and raising true ones fills them.
    """
    before, after = framing.frames(x), framing.frames(x + marks.excess * (marks.chance > LOST))
    changed, slices = np.flatnonzero((before != after).any(axis=1)), -(-len(x) // size)
    if not len(changed):
        return np.zeros(slices)
    rises = (framing.fullness(after[changed]) - framing.fullness(before[changed])).clip(0, _MOST_RISE)
    return _PER_RISE * np.bincount(np.minimum(changed * framing.hop // size, slices - 1), rises, slices)
