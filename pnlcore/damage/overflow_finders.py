"""The kinds of overflow. Each knows its own signs in the samples, and proposes where those samples belong."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pnlcore.damage.turns import signs_of, turns_of
from pnlcore.numerics.arrays import Bools, Floats, Ints

JUMP = 0.8
"""Of the range, from one sample to the next."""
AT_END = 0.01
"""Of the range: a sample this near an extreme lies at it."""

_WHOLE_SCALE = 0.03  # a range this near a power of two is an integer's whole scale
_STEEPEST = 0.5  # of the range: the longest step of a climb
_MOST_JUMPS = 6  # in one crest. A square wave stays at the ends for good, and moving it would leave it level
_SHARPER = 2.0  # times the bend two samples away, which makes a corner


class Move(NamedTuple):
    """For each sample: the sound was the stored value times `signs`, plus `shifts`."""

    signs: Ints
    shifts: Floats

    def of(self, x: Floats) -> Floats:
        return (x * self.signs + self.shifts).astype(np.float32)


@dataclass(frozen=True)
class OverflowFinder:
    """For one channel, whose samples lie from `low` to `high`."""

    low: float
    high: float
    sample_rate: int

    @property
    def even_odds(self) -> float:
        """The share of its events that fit, at which it is as likely as not. Hiss has jumps and corners too."""
        return 0.6

    @property
    def by_chance(self) -> int:
        """How many events may fit it in any sound, and so do not count."""
        return 0

    def events(self, x: Floats) -> Bools:
        """The samples at which the sound may have overflowed. Unless a kind says otherwise, they are the jumps."""
        return np.abs(np.diff(self._centred(x), prepend=self._centred(x[:1]))) > JUMP

    def fitting(self, x: Floats) -> Bools:
        """Those of the events that look like this kind."""
        raise NotImplementedError

    def propose(self, x: Floats) -> Move:
        raise NotImplementedError

    def _centred(self, x: Floats) -> Floats:
        """From -0.5 to 0.5."""
        return (x.astype(float) - (self.low + self.high) / 2) / (self.high - self.low)

    def _at_end(self, x: Floats) -> Bools:
        return np.abs(self._centred(x)) > 0.5 - AT_END


class WrapAround(OverflowFinder):
    """An integer overflowed: what passed one end of the scale came back at the other."""

    @property
    def even_odds(self) -> float:
        """Fewer will do where the scale bears them out."""
        return 0.35 if self._whole_scale else super().even_odds

    @property
    def by_chance(self) -> int:
        """Clicks jump too, but they seldom span an integer's whole scale."""
        return 0 if self._whole_scale else 8

    @property
    def _whole_scale(self) -> float | None:
        scale = 2.0 ** round(np.log2(self.high - self.low))
        return scale if abs((self.high - self.low) / scale - 1) < _WHOLE_SCALE else None

    def fitting(self, x: Floats) -> Bools:
        """The jumps that continue a climb against their own direction, and come back. A sawtooth's never do."""
        steps = np.pad(np.diff(self._centred(x)), (2, 1))
        at, fits = 1 + np.flatnonzero(self.events(x)), np.zeros(len(x), dtype=bool)
        ways = np.sign(steps[at])
        against, left = -ways * steps[[at - 1, at + 1]], np.abs(1 - np.abs(steps[at]))
        back = (ways != np.roll(ways, 1)) | (ways != np.roll(ways, -1))
        fits[at - 1] = back & ((3 * against > left) & (against < _STEEPEST)).any(axis=0)
        return fits

    def propose(self, x: Floats) -> Move:
        span = self.high - self.low
        period = self._whole_scale or span
        turns = turns_of(self._centred(x) * span / period, self.sample_rate)
        return Move(np.ones_like(turns), turns * period)


class FoldBack(OverflowFinder):
    """What passed an end came back from it, as in a mirror."""

    @property
    def by_chance(self) -> int:
        return 3

    def events(self, x: Floats) -> Bools:
        """The samples at an end where the sound turns back."""
        steps = np.diff(np.pad(self._centred(x), 1, "edge"))
        return self._at_end(x) & (steps[:-1] * steps[1:] < 0)

    def fitting(self, x: Floats) -> Bools:
        """Those that are far sharper than their flanks. A saturated crest is blunter, and a click has three corners."""
        bends = np.abs(np.diff(np.pad(self._centred(x), 3, "edge"), 2))
        flanks, feet = np.maximum(bends[:-4], bends[4:]), 2 * np.minimum(bends[1:-3], bends[3:-1])
        return self.events(x) & (bends[2:-2] > _SHARPER * np.maximum(flanks, feet))

    def propose(self, x: Floats) -> Move:
        turns = turns_of(self._centred(x), self.sample_rate, mirrored=True)
        signs = signs_of(turns, mirrored=True)
        return Move(signs, turns * (self.high - self.low) + (1 - signs) * (self.low + self.high) / 2)


class Flip(OverflowFinder):
    """A clipped crest jumped to the other rail. Once it is back, it is restored as any clipped crest is."""

    @property
    def by_chance(self) -> int:
        """A click jumps to an end and back."""
        return 4

    def fitting(self, x: Floats) -> Bools:
        """The jumps of a stay at the ends that also jumps back. Sound that is only steep may as well go on."""
        at_end = self._at_end(x)
        stays = at_end | np.append(False, at_end[:-1])  # each with the step that leaves it
        jumps, numbers = self.events(x) & stays, np.cumsum(~stays)
        counts = np.bincount(numbers, jumps)
        return jumps & ((counts % 2 == 0) & (counts <= _MOST_JUMPS))[numbers]

    def propose(self, x: Floats) -> Move:
        flipped = turns_of(self._centred(x), self.sample_rate, at_end=self._at_end(x)) != 0
        lopsided = abs(self.low + self.high) > 2 * AT_END * (self.high - self.low)
        return Move(1 - 2 * flipped, (self.low + self.high) * lopsided * flipped)
