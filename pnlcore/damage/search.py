"""Search one channel, a few seconds at a time, for stretches that are clipped or saturated."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pnlcore.damage.arches import arches
from pnlcore.damage.clipping import LOST, clipped_losses, railed_unknowns
from pnlcore.damage.crests import PASSAGES, Crests
from pnlcore.damage.marker import Look, Marks
from pnlcore.damage.saturation import saturated_stretch
from pnlcore.damage.signs import (
    DOUBTFUL,
    FOLLOWING,
    GAP_SECONDS,
    NEAR_SECONDS,
    PLAIN,
    QUIET,
    SURE,
    by_slice,
    marker_strengths,
    seems_saturated,
    spectral_doubts,
)
from pnlcore.damage.stretch import Stretch, energy_of
from pnlcore.estimation.decision import decide
from pnlcore.estimation.evidence import Framing
from pnlcore.estimation.moving_curve import find_moving_curves, generic_evidence
from pnlcore.numerics.arrays import Bools, Floats, Ints, Progress
from pnlcore.numerics.runs import grown, runs_of
from pnlcore.numerics.threads import in_order
from pnlcore.recording.recording import Recording

_WINDOW_SECONDS, _LONGEST_SECONDS = 8.0, 13.0  # of the parts of a long channel, and of a channel that is one part
_CONTEXT = 3  # slices that the marker gets on either side of what it judges
_SQUARE, _MEANT = 0.9, -4.0  # share of a slice's samples at the rails, and the log-odds under which that is a beep
_TALL, _AROUND = 0.6, 12  # an overload takes the tallest crests of these slices, so they are looked at first
_UNSEEN = -20.0  # log-odds of a slice that was passed over
_CURVE_SIGN, _CURVE_SURE = 0.3, 2.0  # evidence


def search_channel(recording: Recording, channel: int, framing: Framing, progress: Progress) -> list[Stretch]:
    """In order of time."""
    slices, seconds = len(recording.slice_power), recording.info.frames / recording.info.sample_rate
    count = 1 if seconds <= _LONGEST_SECONDS else round(seconds / _WINDOW_SECONDS)
    parts = pairwise(np.linspace(0, slices, count + 1).astype(int).tolist())
    found: list[tuple[Stretch, float]] = []
    for done, each in enumerate(in_order(lambda a, b: list(Window(recording, channel, a, b).search(framing)), parts)):
        found += each
        progress("damage", (channel + (done + 1) / count) / recording.info.channels)
    reach = NEAR_SECONDS * recording.info.sample_rate
    marked = [(s.start - reach, s.stop + reach) for s, _ in found if s.sure and s.lost]
    starts, stops = np.array(marked).reshape(-1, 2).T
    kept = []
    for stretch, strength in found:
        if stretch.sure or (strength > FOLLOWING and ((starts < stretch.stop) & (stretch.start < stops)).any()):
            kept.append(replace(stretch, sure=True))
        elif strength > DOUBTFUL:
            kept.append(stretch)
    return sorted(kept, key=lambda stretch: stretch.start)


class Window:
    """The slices from `first` to `last` of one channel, with the marker's view of them and of their context."""

    def __init__(self, recording: Recording, channel: int, first: int, last: int) -> None:
        self._channel, self._size, self._rate = channel, recording.slice_frames, recording.info.sample_rate
        lead, stop = min(first, _CONTEXT), min(last + _CONTEXT, len(recording.slice_power))
        self._start, rest = (first - lead) * self._size, np.float32(recording.rest[channel])
        self._own = np.arange(first - lead, stop) == np.arange(first - lead, stop).clip(first, last - 1)
        x, (low, high) = recording.read(self._start, stop * self._size)[:, channel], recording.rails[channel]
        self.x, ends = x - rest, recording.slice_ends[first - lead : stop, channel]
        self._at_rail = (x <= low) | (x >= high) if np.isfinite([low, high]).any() else np.zeros(len(x), dtype=bool)
        share = self._shares(self._at_rail) if self._at_rail.any() else np.zeros(len(ends))
        railed = first - lead + np.flatnonzero((share > 0) & (share <= _SQUARE))
        tried = railed[:: max(len(railed) // (PASSAGES // 2), 1)].tolist()
        if tried and Crests.around(recording, channel, tried).clipped_elsewhere():
            share[:] = 0
        usual = np.abs(recording.usual[channel] - rest).max()
        loud = (np.abs(ends - rest).max(axis=1) > QUIET * usual) & (ends[:, 0] < ends[:, 1])
        square = grown(share > _SQUARE, 1)
        self._explained = grown((share > 0) & ~square, _CONTEXT)
        wanted, peaks = (loud & ~self._explained) | square, np.abs(ends - rest).max(axis=1)
        tallest = square | (peaks > _TALL * sliding_window_view(np.pad(peaks, _AROUND), 2 * _AROUND + 1).max(axis=1))
        self.damage, self.soft = self._judge(wanted & tallest)
        if (seems_saturated(self.damage, self.soft) & (self.damage > 0)).sum() > _CONTEXT:
            self.damage, self.soft = self._judge(wanted)
        elif (near := grown(self.damage > PLAIN, _AROUND)).any():
            self.damage, self.soft = np.where(near, self._judge(wanted & near), [self.damage, self.soft])
        self._railed = (share > 0) & ~(square & grown(self.damage.clip(max=0) * (share > _SQUARE) < _MEANT, 1))
        self._explained |= grown(self._railed, _CONTEXT)

    def search(self, framing: Framing) -> Iterator[tuple[Stretch, float]]:
        """Each stretch, with the strength of its signs."""
        for start, stop in self._groups(self._railed):
            yield self._railed_stretch(start, stop), np.inf
        free = ~self._explained
        for stretch in self._saturated(free, framing):
            first, last = (stretch.start - self._start) // self._size, -((self._start - stretch.stop) // self._size)
            free[first:last] = False
            yield stretch, np.inf
        strengths = marker_strengths(self.damage) * free
        if not strengths.any():
            return
        marks = self._marks(grown(strengths > 0, _CONTEXT))
        strengths -= spectral_doubts(self.x, marks, framing, self._size) * (strengths > 0)
        for first, last in runs_of(free).tolist():
            signs = np.zeros(len(free), dtype=bool)
            for start, stop in (first + runs_of(self.damage[first:last] > 0)).tolist():
                signs[start:stop] = strengths[start:stop].sum() > 0
            for start, stop in self._groups(signs):
                start, stop = max(start, first * self._size), min(stop, last * self._size)
                strength = (strengths * signs)[start // self._size : -(-stop // self._size)].sum()
                if (marks.chance[start:stop] > LOST).any():
                    yield self._marked_stretch(start, stop, marks, strength), strength

    def _judge(self, wanted: Bools) -> Floats:
        """(2, slices): the mean log-odds of an overload, and of a soft one."""
        odds = np.full((2, len(wanted)), _UNSEEN)
        for first, last in runs_of(grown(wanted, 1)).tolist():
            look = Look(self.x[first * self._size : last * self._size], self._rate)
            odds[:, first:last] = by_slice(look, self._size, last - first)
        return np.where(wanted, odds, _UNSEEN)

    def _groups(self, signs: Bools) -> list[list[int]]:
        """In frames of `x`. Each has a slice to spare at either end, where the window has one."""
        gap = round(GAP_SECONDS * self._rate / self._size)
        joined = ~grown(~grown(np.pad(signs, gap), gap // 2), gap // 2 - 1)[gap:-gap]
        groups = [(a, b) for a, b in runs_of(joined & self._own).tolist() if signs[max(a - 1, 0) : b + 1].any()]
        return np.minimum(np.array(groups, dtype=int) * self._size, len(self.x)).tolist()

    def _shares(self, values: Bools) -> Floats:
        return np.add.reduceat(values, np.arange(0, len(values), self._size), dtype=np.int32) / self._size

    def _railed_stretch(self, start: int, stop: int) -> Stretch:
        x = self.x[start:stop]
        unknowns = railed_unknowns(x, self._at_rail[start:stop])
        added = energy_of(arches(x[None], unknowns) - unknowns.seen) if unknowns else 0.0
        return Stretch(
            self._channel, self._start + start, self._start + stop, "clipping", added, energy_of(x) + 2 * added
        )

    def _marks(self, wanted: Bools) -> Marks:
        marks = Marks(np.zeros_like(self.x), np.zeros_like(self.x))
        for start, stop in (runs_of(wanted) * self._size).tolist():
            own = Look(self.x[start:stop], self._rate).marks
            marks.chance[start:stop], marks.excess[start:stop] = own.chance, own.excess
        return marks

    def _marked_stretch(self, start: int, stop: int, marks: Marks, strength: float) -> Stretch:
        excess, lost = marks.excess[start:stop], int(np.count_nonzero(marks.chance[start:stop] > LOST))
        ends = self._start + start, self._start + stop
        energies = energy_of(excess), energy_of(self.x[start:stop] + excess)
        sure = bool(decide("clean sound", "clipping", strength, SURE))
        return Stretch(self._channel, *ends, "clipping", *energies, sure, clipped_losses, lost)

    def _saturated(self, free: Bools, framing: Framing) -> Iterator[Stretch]:
        signs = free & seems_saturated(self.damage, self.soft)
        if np.count_nonzero(signs & (self.damage > 0)) < _CONTEXT:
            return
        frames = framing.frames(self.x)
        if generic_evidence(frames[signs[self._slices_of(len(frames), framing)]], framing).clip(0).sum() < _CURVE_SIGN:
            return
        first, last = (np.flatnonzero(self._own)[[0, -1]] * self._size + [0, self._size]).tolist()
        for curve in find_moving_curves(self.x, framing):
            curve = replace(curve, start=max(curve.start, first), stop=min(curve.stop, last))
            if curve.start >= curve.stop:
                continue
            part = slice(curve.start // self._size, -(-curve.stop // self._size))
            damage, soft = np.array([self.damage[part], self.soft[part]]).clip(-8) @ self._by_power(part)
            if seems_saturated(damage, soft) and decide("clean sound", "saturation", curve.evidence, _CURVE_SURE):
                yield saturated_stretch(curve, self.x, self._start, self._channel, self._rate, framing)

    def _slices_of(self, count: int, framing: Framing) -> Ints:
        return np.minimum(np.arange(count) * framing.hop // self._size, len(self._own) - 1)

    def _by_power(self, part: slice) -> Floats:
        """Weights for these slices that add up to 1. Saturation shows in the loud ones."""
        x = self.x[part.start * self._size : part.stop * self._size].astype(float)
        powers = np.add.reduceat(x * x, np.arange(0, len(x), self._size)) ** 2 + 1e-300
        return powers / powers.sum()
