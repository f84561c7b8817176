"""Find the samples that overflowed. Three finders propose where they belong, and the comparison chooses.

It runs before all else, as no curve can be measured and no rail found until they are back in their place.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pnlcore.damage.comparison import Outcome, is_sure, odds_of
from pnlcore.damage.damage_map import Stretch, energy_of
from pnlcore.damage.overflows import Overflows
from pnlcore.damage.turns import signs_of, turns_of
from pnlcore.estimation.evidence import Framing
from pnlcore.numerics.arrays import Bools, Floats, Ints
from pnlcore.numerics.runs import grown, members, runs_of
from pnlcore.recording.recording import Recording

_JUMP = 0.8  # of the range, from one sample to the next
_AT_END = 0.01  # of the range: a sample this near an extreme lies at it
_WHOLE_SCALE = 0.03  # a range this near a power of two is an integer's whole scale
_CALM = 0.2  # of the range: the longest step of a calm climb
_MOSTLY_CALM = 0.75  # share of the jumps, at which a wrap-around is as likely as not. Loud hiss jumps too
_PER_CALM_SHARE = 20.0  # log-odds
_FLIP_SIGNS = -6.0  # log-odds. Deep clipping of hiss looks like flips here and there
_FOLD_SIGNS = 2.0
_TRIALS = 2  # slices on which a finder is tried before it gets the whole channel
_LONGEST = 128  # slices that are searched at once
_INSIDE = 0.3  # of the range from its middle. A square wave never comes this near, and other sound does often
_RETURNING = 0.1  # share of the gaps between overflows in which it must
_SHARPER = 2.0  # times the bend two samples away, which makes a corner
_FEWEST_CORNERS = 6  # any sound has one or two
_BESIDE_VOTES = 6.0  # for a neighbour a whole range from the middle, against 1 for each end of a run and each flank


class Move(NamedTuple):
    """For each sample: the sound was the stored value times `signs`, plus `shifts`."""

    signs: Ints
    shifts: Floats


class Finder(NamedTuple):
    slices: Bools
    """Those that may hold its kind of overflow."""
    counts: Ints
    """How many signs of that each slice holds."""
    signs: float
    """The log-odds that they give it. The marker knows nothing of overflows."""
    propose: Callable[[Floats], Move]


def find_overflows(recording: Recording) -> tuple[tuple[Overflows, ...], tuple[Stretch, ...]]:
    """With the stretches in which they lie."""
    overflows, stretches = [], []
    for c in np.flatnonzero(recording.low < recording.high).tolist():
        channel = _Channel(recording, c)
        trials = [(channel.odds_on_trial(finder), finder) for finder in channel.finders() if finder.counts.any()]
        odds, best = max(trials, key=lambda trial: trial[0], default=(0.0, None))
        if best and is_sure(odds, best.signs) and (found := channel.searched(best)):
            overflows.append(found[0])
            stretches += found[1]
    return tuple(overflows), tuple(stretches)


class _Channel:
    def __init__(self, recording: Recording, channel: int) -> None:
        self._recording, self._channel, self._size = recording, channel, recording.slice_frames
        self._low, self._high = float(recording.low[channel]), float(recording.high[channel])
        self._range, self._middle = self._high - self._low, (self._low + self._high) / 2
        self._framing = Framing.of(recording.info.sample_rate, recording.info.sample_rate / 2).unthinned()

    def finders(self) -> Iterator[Finder]:
        lows, highs = self._recording.slice_ends[:, self._channel].T
        at_end = np.minimum(lows - self._low, self._high - highs) < _AT_END * self._range
        spanning = np.maximum(highs, np.roll(highs, 1)) - np.minimum(lows, np.roll(lows, 1)) > _JUMP * self._range
        flips = self._counted(spanning & at_end, lambda x: self._flipped(x).signs < 0)
        yield Finder(spanning, flips, _FLIP_SIGNS, self._flipped)
        if np.isfinite(self._recording.rails[self._channel]).any():
            return  # sound that stays at an end did not pass it
        jumps, calm = (self._counted(spanning, each) for each in (self._jumps, self._calm_jumps))
        yield Finder(spanning, calm, _PER_CALM_SHARE * (calm.sum() / max(jumps.sum(), 1) - _MOSTLY_CALM), self._wrapped)
        touches, corners = (self._counted(at_end, each) for each in (self._touches, self._corners))
        if corners.sum() >= max(_FEWEST_CORNERS, touches.sum() / 2):
            yield Finder(at_end, corners, _FOLD_SIGNS, self._folded)

    def odds_on_trial(self, finder: Finder) -> float:
        """On the slices with the most signs."""
        slices = [k for k in np.argsort(-finder.counts, kind="stable")[:_TRIALS].tolist() if finder.counts[k]]
        before, after = [], []
        for x in (self._read(max(k - 1, 0), k + 2) for k in slices):
            before.append(self._framing.whole_frames(x))
            after.append(self._framing.whole_frames(self._moved(x, self._proposed(finder, x))))
        outcome = Outcome(np.concatenate(after), np.zeros((sum(map(len, after)), 1)))
        return float(odds_of(np.concatenate(before), [outcome], finder.signs, self._framing)[0])

    def searched(self, finder: Finder) -> tuple[Overflows, list[Stretch]] | None:
        changes, stretches = [], []
        for first, last in _pieces(grown(finder.slices, 3)):
            lead, start = min(first, 1) * self._size, first * self._size
            x, own = self._read(max(first - 1, 0), last + 1), slice(lead, lead + (last - first) * self._size)
            move = self._proposed(finder, x)
            x, move = x[own], Move(move.signs[own], move.shifts[own])
            if distortion := energy_of((y := self._moved(x, move)) - x):
                signs, shifts = np.append(move.signs, 1), np.append(move.shifts, 0)
                at = np.flatnonzero((np.diff(signs, prepend=1) != 0) | (np.diff(shifts, prepend=0) != 0))
                changes.append((start + at, signs[at], shifts[at]))
                stretches.append(Stretch(self._channel, start, start + len(x), "wrap_around", distortion, energy_of(y)))
        if not changes:
            return None
        return Overflows(self._channel, *map(np.concatenate, zip(*changes, strict=True))), stretches

    def _proposed(self, finder: Finder, x: Floats) -> Move:
        """Between two overflows the sound swings back. A square wave does not, and moving it would leave it level."""
        move = finder.propose(x)
        moved = (move.signs < 0) | (move.shifts != 0)
        places = np.flatnonzero(np.diff(moved))
        if len(places) > 2:
            inside = (np.abs(x - self._middle) < _INSIDE * self._range) & ~moved
            if (np.add.reduceat(inside, places, dtype=int)[:-1] > 0).mean() <= _RETURNING:
                return Move(np.ones(len(x), dtype=np.int8), np.zeros(len(x)))
        return move

    def _wrapped(self, x: Floats) -> Move:
        """An integer overflowed: what passed one end of the scale came back at the other."""
        scale = 2.0 ** np.round(np.log2(self._range))
        period = scale if abs(self._range / scale - 1) < _WHOLE_SCALE else self._range
        turns = turns_of((x.astype(float) - self._middle) / period, self._recording.info.sample_rate, False)
        return Move(signs_of(turns, False), turns * period)

    def _folded(self, x: Floats) -> Move:
        """What passed an end came back from it, as in a mirror."""
        turns = turns_of((x.astype(float) - self._middle) / self._range, self._recording.info.sample_rate, True)
        signs = signs_of(turns, True)
        return Move(signs, turns * self._range + (1 - signs) * self._middle)

    def _flipped(self, x: Floats) -> Move:
        """A clipped crest jumped to the other rail. Its ends and its flanks vote on the side where it belongs."""
        sides = np.sign(x - self._middle) * self._at_end(x)
        runs = runs_of(sides != 0)
        runs = runs[(runs[:, 0] >= 2) & (runs[:, 1] <= len(x) - 2)]
        firsts, lasts = runs[:, 0], runs[:, 1] - 1
        entered, left = (
            np.sign(2 * x[end + away] - x[end + 2 * away] - self._middle) for end, away in ((firsts, -1), (lasts, 1))
        )
        beside = (x[firsts - 1] + x[lasts + 1]) / 2 - self._middle
        votes = entered + left + sides[firsts] + sides[lasts] + _BESIDE_VOTES * beside / self._range
        belongs = np.zeros(len(x))
        belongs[members(runs)] = np.repeat(np.sign(votes) * (np.abs(votes) > 1), lasts + 1 - firsts)
        flipped = sides * belongs < 0
        mirror = 0.0 if abs(self._middle) < _AT_END * self._range else self._middle
        return Move(1 - 2 * flipped, 2 * mirror * flipped)

    def _jumps(self, x: Floats) -> Bools:
        """The samples that lie across the range from the last."""
        return np.abs(np.diff(x, prepend=x[0])) > _JUMP * self._range

    def _calm_jumps(self, x: Floats) -> Bools:
        """The jumps that continue a calm climb against their own direction."""
        steps = np.pad(np.diff(x, prepend=x[0]), 1) / self._range
        at, calm = 1 + np.flatnonzero(self._jumps(x)), np.zeros(len(x), dtype=bool)
        against, left = -np.sign(steps[at]) * steps[[at - 1, at + 1]], np.abs(1 - np.abs(steps[at]))
        calm[at - 1] = ((3 * against > left) & (against < _CALM)).any(axis=0)
        return calm

    def _touches(self, x: Floats) -> Bools:
        """The samples at an end where the sound turns back."""
        steps = np.diff(x, prepend=x[0], append=x[-1])
        return self._at_end(x) & (steps[:-1] * steps[1:] < 0)

    def _corners(self, x: Floats) -> Bools:
        """The touches that are far sharper than their flanks. A saturated crest is blunter than they are."""
        bends = np.abs(np.diff(np.pad(x, 3, "edge"), 2))
        return self._touches(x) & (bends[2:-2] > _SHARPER * np.maximum(bends[:-4], bends[4:]))

    def _at_end(self, x: Floats) -> Bools:
        return np.abs(x - self._middle) > (0.5 - _AT_END) * self._range

    def _counted(self, slices: Bools, signs_in: Callable[[Floats], Bools]) -> Ints:
        counts = np.zeros(len(slices), dtype=int)
        for first, last in _pieces(slices):
            lead = max(first - 1, 0)
            found = np.flatnonzero(signs_in(self._read(lead, last + 1))) // self._size
            counts[first:last] = np.bincount(found, minlength=last - lead)[first - lead : last - lead]
        return counts

    def _read(self, first: int, last: int) -> Floats:
        return self._recording.read(first * self._size, last * self._size)[:, self._channel]

    @staticmethod
    def _moved(x: Floats, move: Move) -> Floats:
        return (x * move.signs + move.shifts).astype(np.float32)


def _pieces(slices: Bools) -> list[tuple[int, int]]:
    return [
        piece for first, last in runs_of(slices).tolist() for piece in pairwise([*range(first, last, _LONGEST), last])
    ]
