"""Find the samples that overflowed. Each kind proposes where they belong, and the comparison chooses.

This comes before all else, as no curve can be measured and no rail found until they are back in their place.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from pnlcore.damage.comparison import Outcome, frame_weights, is_sure, scores_of
from pnlcore.damage.damage_map import Stretch, energy_of
from pnlcore.damage.overflow_finders import AT_END, JUMP, Flip, FoldBack, Move, OverflowFinder, WrapAround
from pnlcore.damage.overflows import Overflows
from pnlcore.damage.signs import PLAIN
from pnlcore.estimation.evidence import Framing
from pnlcore.numerics.arrays import Bools, Floats, Ints
from pnlcore.numerics.runs import grown, runs_of
from pnlcore.recording.recording import Recording

_PER_SHARE = 4.0  # log-odds, for each unit of the logit of the share of a kind's events that fit it
_LEAST_SIGNS = -5.0  # the log-odds under which it is not tried
_TRIALS = 2  # slices on which a kind is tried before it gets the whole channel
_LONGEST = 128  # slices that are searched at once


class _Candidate(NamedTuple):
    finder: OverflowFinder
    slices: Bools
    """Those that may hold its kind of overflow."""
    counts: Ints
    """Of its events in each slice. Those that fit it count twice."""
    signs: float
    """The log-odds that they give it. The marker knows nothing of overflows."""


def find_overflows(recording: Recording) -> tuple[tuple[Overflows, ...], tuple[Stretch, ...]]:
    """With the stretches in which they lie."""
    overflows, stretches = [], []
    for c in np.flatnonzero(recording.low < recording.high).tolist():
        channel = _Channel(recording, c)
        trials = [(channel.odds_on_trial(candidate), candidate) for candidate in channel.candidates()]
        odds, best = max(trials, key=lambda trial: trial[0], default=(0.0, None))
        if best and is_sure(odds) and (found := channel.searched(best)):
            overflows.append(found[0])
            stretches += found[1]
    return tuple(overflows), tuple(stretches)


def _kinds(on_rails: bool) -> tuple[type[OverflowFinder], ...]:
    """Sound that stays on a rail did not pass it."""
    return (Flip,) if on_rails else (Flip, WrapAround, FoldBack)


class _Channel:
    def __init__(self, recording: Recording, channel: int) -> None:
        self._recording, self._channel, self._size = recording, channel, recording.slice_frames
        self._low, self._high = float(recording.low[channel]), float(recording.high[channel])

    def candidates(self) -> Iterator[_Candidate]:
        recording, span = self._recording, self._high - self._low
        lows, highs = recording.slice_ends[:, self._channel].T
        at_end = np.minimum(lows - self._low, self._high - highs) < AT_END * span
        swings = np.maximum(highs, np.roll(highs, 1)) - np.minimum(lows, np.roll(lows, 1))
        for kind in _kinds(np.isfinite(recording.rails[self._channel]).any()):
            finder = kind(self._low, self._high, recording.info.sample_rate)
            slices = at_end if kind is FoldBack else swings > JUMP * span
            if (events := self._counted(slices, finder.events)).sum() < 2:  # what overflows also comes back
                continue
            counts = self._counted(slices, finder.fitting)
            share = (max(counts.sum() - finder.by_chance, 0) + 1) / (events.sum() + 2)  # Laplace's rule of succession
            if (signs := _PER_SHARE * float(logit(share) - logit(finder.even_odds))) > _LEAST_SIGNS:
                yield _Candidate(finder, slices, counts + events, min(signs, PLAIN))

    def odds_on_trial(self, candidate: _Candidate) -> float:
        """On the slices with the highest counts."""
        rate, counts = self._recording.info.sample_rate, candidate.counts
        framing, before, after = Framing.of(rate, rate / 2).unthinned(), [], []
        for k in (k for k in np.argsort(-counts, kind="stable")[:_TRIALS].tolist() if counts[k]):
            x = self._read(max(k - 1, 0), k + 2)
            before.append(framing.whole_frames(x))
            after.append(framing.whole_frames(candidate.finder.propose(x).of(x)))
        stored, moved = np.concatenate(before), np.concatenate(after)
        outcome = Outcome(moved, free=1.0 * (moved != stored))
        # Moving many samples can colour plain hiss, and so give it valleys. That also changes its level.
        changes = np.abs(np.log((moved.std(axis=1) + 1e-30) / (stored.std(axis=1) + 1e-30)))
        charge = float(frame_weights(stored, [outcome]) @ changes)
        return scores_of(stored, [outcome], candidate.signs, framing)[0].odds - charge

    def searched(self, candidate: _Candidate) -> tuple[Overflows, list[Stretch]] | None:
        changes, stretches = [], []
        for first, last in _pieces(grown(candidate.slices, 3)):
            lead, start = min(first, 1) * self._size, first * self._size
            x, own = self._read(max(first - 1, 0), last + 1), slice(lead, lead + (last - first) * self._size)
            move = candidate.finder.propose(x)
            x, move = x[own], Move(move.signs[own], move.shifts[own])
            if distortion := energy_of((y := move.of(x)) - x):
                signs, shifts = np.append(move.signs, 1), np.append(move.shifts, 0)
                at = np.flatnonzero((np.diff(signs, prepend=1) != 0) | (np.diff(shifts, prepend=0) != 0))
                changes.append((start + at, signs[at], shifts[at]))
                stretches.append(Stretch(self._channel, start, start + len(x), "wrap_around", distortion, energy_of(y)))
        if not changes:
            return None
        return Overflows(self._channel, *map(np.concatenate, zip(*changes, strict=True))), stretches

    def _counted(self, slices: Bools, found_in: Callable[[Floats], Bools]) -> Ints:
        counts = np.zeros(len(slices), dtype=int)
        for first, last in _pieces(slices):
            lead = max(first - 1, 0)
            found = np.flatnonzero(found_in(self._read(lead, last + 1))) // self._size
            counts[first:last] = np.bincount(found, minlength=last - lead)[first - lead : last - lead]
        return counts

    def _read(self, first: int, last: int) -> Floats:
        return self._recording.read(first * self._size, last * self._size)[:, self._channel]


def _pieces(slices: Bools) -> list[tuple[int, int]]:
    return [
        piece for first, last in runs_of(slices).tolist() for piece in pairwise([*range(first, last, _LONGEST), last])
    ]
