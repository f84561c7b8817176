"""Follow a match through the whole overlap, to about a microsecond: its drift, its wander, and the buffers lost."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from pnlcore.alignment import spectra as sp
from pnlcore.alignment.hearing import RATE, Heard
from pnlcore.alignment.matching import PROBE_SECONDS, SURE, Match, Probe, overlap, probe
from pnlcore.alignment.smoothing import smoothed
from pnlcore.numerics.arrays import Complexes, Floats, Ints

MOST_DRIFT = 600e-6

_FIRST_SECONDS = 30.0  # around the anchor, from which the drift is first told
_REAL = 4.5  # standard deviations, from which a delay between blocks is believed
_MOST_PROBES = 400
_FOLLOWED_SECONDS = 1.0  # on either side of the last lag, in which the next is sought
_PLAIN_STEP = 0.05  # seconds. A smaller change of the lag may be another talker's
_BLOCK_HOPS = 8
_BLOCK_SECONDS = _BLOCK_HOPS * sp.HOP_SECONDS
_DRIFT_ROUNDS = (2, 64, 100e-6), (4, 40, 75e-6), (10, 40, 75e-6)  # blocks apart, blocks averaged, and reach
_COMPARED_BLOCKS = 40  # on either side of a step
_MOST_SPLITS = 900  # that are tried
_MOST_STEPS = 64
_SAME_ECHOES, _OVER_NO_STEP = 0.3, 2.5  # likeness across a step, and against that with none
_LEAST_STEP = 2.5e-4  # seconds
_ROUNDS = 4
_TILTS = 0.25e-6 * np.arange(-800, 801)
_TILTED_BLOCKS, _TILTED_PARTS = 64, 8  # over which a clock is steady, and how many such parts are looked at
_REACH = 100e-6  # of a block's delay against all the others


@dataclass(frozen=True, eq=False)
class Segment:
    """A stretch in which neither device lost sound."""

    seconds: Floats
    """Of the file, from the stretch's start to its stop."""
    lags: Floats


def first_drift(parent: Heard, other: Heard, anchor: Probe) -> float:
    """Good to some ppm. It is 0 where too little can be heard."""
    low, high = overlap(parent, other, anchor.lag)
    start = round(max(min(anchor.second - _FIRST_SECONDS / 2, high - _FIRST_SECONDS), low) * RATE) / RATE
    blocks, apart, drift = int(min(high - start, _FIRST_SECONDS) / (2 * sp.HOP_SECONDS)), 4, 0.0
    for reach in (MOST_DRIFT, MOST_DRIFT / 6) if blocks > apart else ():
        cross = sp.cross_spectra(parent, other, start, anchor.lag + (start - anchor.second) * drift, drift, blocks, 2)
        [delay], [height] = sp.peaks((cross[apart:] * cross[:-apart].conj()).sum(axis=0)[None], reach)
        drift += delay / (2 * apart * sp.HOP_SECONDS) * (height > _REAL)
    return drift


def follow(parent: Heard, other: Heard, matches: Sequence[Match], drift: float) -> tuple[list[Probe], float]:
    """The probes that are sure, outwards from the best match in both directions, and their share of all."""
    anchor, found, tried = matches[0].anchor, [], 1
    spacing = max(PROBE_SECONDS / 2, matches[0].seconds / _MOST_PROBES)
    for direction in (-1, 1):
        last, second = anchor, anchor.second + direction * spacing
        while 0 < second < other.seconds and 0 < second + last.lag < parent.seconds:
            # A device that was paused shows as another match, which is tried once the lag is lost.
            nearest = min((match.anchor for match in matches), key=lambda each: abs(each.second - second))
            lost = abs(second - last.second) > 2.5 * spacing and direction * (nearest.second - last.second) > 0
            for origin in (last, nearest) if lost else (last,):
                expected = origin.lag + (second - origin.second) * drift
                here = probe(parent, other, second, expected, _FOLLOWED_SECONDS, drift)
                if here.height > SURE and abs(here.lag - expected) > _PLAIN_STEP:  # music may repeat within reach
                    steady = probe(parent, other, second, expected, _PLAIN_STEP, drift)
                    here = steady if steady.height > max(SURE, here.height / 2) else here
                if here.height > SURE:
                    found.append(last := here)
                    break
            second, tried = second + direction * spacing, tried + bool(here.height)
    return sorted([anchor, *found]), (1 + len(found)) / tried


def track(parent: Heard, other: Heard, path: Sequence[Probe], drift: float) -> list[Segment]:
    """Together they span the whole of `other`, but for what it has and the parent lost."""
    blocks = _Blocks(parent, other, path, drift)
    for rounds in _DRIFT_ROUNDS[:2]:
        blocks.follow_drift(*rounds)
    blocks.match_across_steps()
    blocks.find_small_steps()
    blocks.follow_drift(*_DRIFT_ROUNDS[2])
    for _ in range(_ROUNDS):
        blocks.refine()
    for _ in range(_ROUNDS if blocks.tilt() else 0):
        blocks.refine()
    return blocks.segments()


def _runs(path: Sequence[Probe], drift: float) -> list[list[Probe]]:
    """The probes between plain steps. One that stands alone is dropped."""
    runs: list[list[Probe]] = []
    for each in path:
        if len(runs) > 1 and len(runs[-1]) == 1 and not _is_near(each, runs[-1], drift):
            runs.pop()
        if runs and _is_near(each, runs[-1], drift):
            runs[-1].append(each)
        else:
            runs.append([each])
    return [run for run in runs if len(run) > 1] or [[max(path, key=lambda each: each.height)]]


def _is_near(each: Probe, run: Sequence[Probe], drift: float) -> bool:
    return abs(each.lag - drift * each.second - _level(run, drift)) < _PLAIN_STEP


def _level(run: Sequence[Probe], drift: float) -> float:
    return float(np.median([each.lag - drift * each.second for each in run]))


class _Blocks:
    """The cross-spectra of the overlap. A block's lag is the line's, its segment's `levels`, and the `curve`."""

    def __init__(self, parent: Heard, other: Heard, path: Sequence[Probe], drift: float) -> None:
        self._parent, self._other, self._drift = parent, other, drift
        runs = _runs(path, drift)
        start = round(overlap(parent, other, runs[0][0].lag)[0] * RATE) / RATE
        count = max(int((overlap(parent, other, runs[-1][-1].lag)[1] - start) / _BLOCK_SECONDS), 1)
        self.seconds = start + (np.arange(count) + 0.5) * _BLOCK_SECONDS
        middles = [(before[-1].second + after[0].second) / 2 for before, after in pairwise(runs)]
        edges = [0, *np.searchsorted(self.seconds, middles).tolist(), count]
        self._cut, parts = np.empty(count), []  # the level at which each block was cut from the parent
        for run, (first, last) in zip(runs, pairwise(edges), strict=True):
            self._cut[first:last], begin = _level(run, drift), start + first * _BLOCK_SECONDS
            lag = _level(run, drift) + drift * begin
            parts.append(sp.cross_spectra(parent, other, begin, lag, drift, last - first, _BLOCK_HOPS))
        self._cross, self.levels = np.concatenate(parts), self._cut.copy()
        self.curve: Floats = np.zeros(count)
        self._steps = sorted(set(edges) - {0, count})  # the first block of each later segment
        self._unsure = max(np.diff([each.second for each in path]).max(initial=0), 2 * PROBE_SECONDS)

    def follow_drift(self, apart: int, averaged: int, reach: float) -> None:
        """The same talker's echoes come so much later in a later block as the clocks have drifted meanwhile."""
        if len(self.seconds) <= 2 * apart:
            return
        cross = self._aligned()
        pairs, hop = cross[apart:] * cross[:-apart].conj(), averaged // 4
        sums = uniform_filter1d(
            np.add.reduceat(pairs, np.arange(0, len(pairs), hop)).view(np.float32), 5, axis=0, mode="constant"
        )
        delays, heights = sp.peaks(sums.view(np.complex64), reach)
        if (real := heights > _REAL).any():
            middles = np.arange(len(sums))[real] * hop + (hop + apart) / 2
            self.curve += np.cumsum(np.interp(np.arange(len(cross)), middles, delays[real] / apart))

    def match_across_steps(self) -> None:
        """Set the height of each step, and drop those that have none."""
        cross = self._aligned()
        for step in list(self._steps):
            shift = self._shifts(cross, np.array([step]), within=False)[0][0]
            height = self.levels[step] + shift - self.levels[step - 1]
            if abs(height) < _LEAST_STEP:
                shift -= height
                self._steps.remove(step)
            later = next((each for each in self._steps if each > step), len(cross))
            self.levels[step:later] += shift
            cross[step:later] = sp.without(cross[step:later], np.array([shift]))

    def find_small_steps(self) -> None:
        """A lost buffer moves all echoes alike, and for good. Another talker has other echoes."""
        splits = np.arange(2, len(self.seconds) - 1, 1 + len(self.seconds) // _MOST_SPLITS)
        for _ in range(_MOST_STEPS):
            if not len(splits := np.setdiff1d(splits, self._steps)):
                return
            cross = self._aligned()
            shifts, likeness, unmoved = np.concatenate(
                [self._shifts(cross, splits, each) for each in (False, True)], axis=1
            )
            moved = (likeness > np.maximum(_SAME_ECHOES, _OVER_NO_STEP * unmoved)) & (np.abs(shifts) > _LEAST_STEP)
            if not moved.any():
                return
            best = int(np.where(moved, likeness - unmoved, -1).argmax())
            step, splits = int(splits[best % len(splits)]), np.delete(splits, best % len(splits))
            self._steps = sorted([*self._steps, step])
            self.match_across_steps()

    def refine(self) -> None:
        """Each block is matched to the sum of those that are not next to it."""
        cross = self._aligned()
        others = cross.sum(axis=0) - 3 * uniform_filter1d(cross.view(np.float32), 3, axis=0, mode="constant").view(
            np.complex64
        )
        delays, heights = sp.peaks(cross * others.conj(), _REACH)
        if (real := heights > _REAL).sum() > 2:
            segments = np.searchsorted(self._steps, np.arange(len(cross)), "right")
            self.curve, steps = smoothed(self.curve + delays * real, heights * real, segments)
            self.levels += steps[segments]

    def tilt(self) -> bool:
        """Add the drift under which all blocks add up best, if there is one.

        Up to here, the drift was told from blocks close in time. A talker who moves misleads that, but comes back.
        """
        cross, drifts = self._aligned(), _TILTS
        parts = np.array_split(cross, -(-len(cross) // _TILTED_BLOCKS))
        scores = np.sum(
            [sp.sums_under(part, drifts * _BLOCK_SECONDS) for part in parts[:: -(-len(parts) // _TILTED_PARTS)]], axis=0
        )
        best, middle = int(np.argmax(scores)), len(drifts) // 2
        if scores[best] <= scores[middle]:
            return False
        self.curve += drifts[best] * (self.seconds - self.seconds.mean())
        return True

    def segments(self) -> list[Segment]:
        """Their lags are those of the strongest path between the devices."""
        paths = sp.response(self._aligned().sum(axis=0))
        strongest = int(np.abs(paths).argmax()) - sp.FRAME // 2
        firsts, ends = [0, *self._steps], [(0.0, 0.0)]
        for step in self._steps:
            ends.append(self._place_of_step(step, paths, ends[-1][1]))
        ends.append((self._other.seconds, self._other.seconds))
        segments = []
        for first, ((_, start), (stop, _)) in zip(firsts, pairwise(ends), strict=True):
            seconds = np.concatenate([[start], self.seconds[(self.seconds > start) & (self.seconds < stop)], [stop]])
            if start < stop:
                segments.append(Segment(seconds, self._lags(seconds, first) + strongest / RATE))
        return segments

    def _aligned(self) -> Complexes:
        return sp.without(self._cross, self.levels - self._cut + self.curve)

    def _lags(self, seconds: Floats, block: int) -> Floats:
        """In the segment of that block. Beyond the overlap the curve goes on at its mean slope."""
        slope = (self.curve[-1] - self.curve[0]) / max(self.seconds[-1] - self.seconds[0], 1)
        curve = np.interp(seconds, self.seconds, self.curve - slope * self.seconds)
        return self.levels[block] + (self._drift + slope) * seconds + curve

    def _shifts(self, cross: Complexes, splits: Ints, within: bool) -> tuple[Floats, Floats, Floats]:
        """For each split: how much later the echoes are after it, how alike they then are, and how alike unmoved.

        Those after it end with the split's segment. `within` also starts those before it with that segment.
        """
        sums = np.cumsum(np.pad(cross, ((1, 0), (0, 0))), axis=0)
        edges, segments = np.array([0, *self._steps, len(cross)]), np.searchsorted(self._steps, splits, "right")
        earlier, later = edges[segments] * within, edges[segments + 1]
        before = sums[splits] - sums[np.maximum(splits - _COMPARED_BLOCKS, earlier)]
        after = sums[np.minimum(splits + _COMPARED_BLOCKS, later)] - sums[splits]
        product = sp.echoes(after) * sp.echoes(before).conj()
        likeness = scipy.fft.fftshift(scipy.fft.irfft(product, 2 * sp.FRAME), axes=1) * sp.FRAME
        shifts = (likeness.argmax(axis=1) - sp.FRAME) / (2 * RATE)
        shifts = shifts + sp.peaks(sp.without(product, shifts), 50e-6)[0]
        return shifts, likeness.max(axis=1), likeness[:, sp.FRAME - 2 : sp.FRAME + 3].max(axis=1)

    def _place_of_step(self, step: int, paths: Floats, earliest: float) -> tuple[float, float]:
        """The second at which the earlier lag stops holding, and that from which the later holds."""
        lost_by_parent = max(self.levels[step - 1] - self.levels[step], 0.0)
        start = round(max(self.seconds[step] - self._unsure - lost_by_parent, earliest) * RATE) / RATE
        count, skipped = int(2 * (self._unsure + lost_by_parent) * RATE), int(lost_by_parent * RATE)
        ours, size, agreements = (
            self._other.read(start, count),
            scipy.fft.next_fast_len(count + sp.FRAME, real=True),
            [],
        )
        for block in (step - 1, step):
            first, last = self._lags(np.array([start, start + count / RATE]), block)
            drift = (last - first) * RATE / count or 1e-15
            theirs = self._parent.read(start + first - sp.FRAME / 2 / RATE * (1 + drift), count + sp.FRAME, drift)
            expected = scipy.fft.irfft(scipy.fft.rfft(theirs, size) * scipy.fft.rfft(paths, size).conj(), size)[:count]
            agreements.append(np.cumsum(ours * expected, dtype=float))
        stop = start + int((agreements[0][: count - skipped] - agreements[1][skipped:]).argmax()) / RATE
        return min(stop, self._other.seconds), min(stop + lost_by_parent, self._other.seconds)
