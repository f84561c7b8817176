"""The true peak, and gains that hold it down. They take any stretch of a recording on its own."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pnlcore.hosting import Floats, Samples
from pnlcore.result import AudioInfo

Spans = Sequence[tuple[int, int]]
"""Frames from a start up to a stop, in order and apart."""

_TAPS, _PHASES = 64, 8
_LEAST_DB = 1e-6
_PIECE = 1 << 13


class Pace(NamedTuple):
    """How fast a gain moves, in seconds."""

    attack: float
    hold: float
    release_db_per_second: float
    edge: float
    """Over which it returns to 1 at the edge of a span."""
    cell: int = 1
    """Frames for which it is worked out once."""


# The hold is the pitch period of a deep voice: a gain that moved within one would distort it again.
LIMIT = Pace(0.005, 0.012, 200.0, 0.002)
RIDE = Pace(0.9, 0.55, 25.0, 0.15, cell=32)
_RELEASED_DB = 40.0  # what lies further back than this takes has no say


def _interpolator() -> Floats:
    """(taps, phases): a windowed sinc for each point between the two middle samples."""
    distance = np.arange(_TAPS)[:, None] - (_TAPS // 2 - 1) - np.arange(1, _PHASES) / _PHASES
    window = np.i0(6 * np.sqrt(1 - (2 * distance / _TAPS) ** 2)) / np.i0(6)
    return (np.sinc(distance) * window).astype(np.float32)


_BETWEEN = _interpolator()


def true_peaks(x: Floats, least: float) -> Floats:
    """For each sample of one channel, the wave's largest magnitude up to the next. Exact only from `least` up."""
    peaks = np.abs(x)
    loud = peaks > least / 2
    loud[:-1] |= loud[1:]
    places = np.flatnonzero(loud)
    windows = sliding_window_view(np.pad(x.astype(np.float32), (_TAPS // 2 - 1, _TAPS // 2)), _TAPS)
    for first in range(0, len(places), _PIECE):
        some = places[first : first + _PIECE]
        peaks[some] = np.maximum(peaks[some], np.abs(_BETWEEN.T @ windows[some].T).max(axis=0))
    return peaks


def true_peak(blocks: Iterable[Floats], least: float) -> float:
    """Of consecutive blocks. Exact only from `least` up."""
    peak, carried, reach = 0.0, None, _TAPS // 2
    for block in chain(blocks, [None]):
        if carried is None and block is None:
            break
        silence = np.zeros((reach, (carried if block is None else block).shape[1]), np.float32)  # type: ignore[union-attr]
        joined = np.concatenate([silence if part is None else part for part in (carried, block)])
        for column in joined.T:
            peak = max(peak, float(true_peaks(column, least)[reach:-reach].max(initial=0)))
        carried = joined[-_TAPS:]
    return peak


def in_frames(spans: Sequence[tuple[float, float]] | None, info: AudioInfo) -> Spans | None:
    """From seconds. Those that touch are joined."""
    if spans is None:
        return None
    joined: list[tuple[int, int]] = []
    for start, stop in sorted((round(a * info.sample_rate), round(b * info.sample_rate)) for a, b in spans):
        if joined and start <= joined[-1][1]:
            start, stop = joined[-1][0], max(stop, joined.pop()[1])
        joined.append((start, stop))
    # The ends of the recording are no edges.
    return [(a or -info.sample_rate, b if b < info.frames else b + info.sample_rate) for a, b in joined]


def within(spans: Spans | None, start: int, stop: int, edge: int = 1) -> Floats:
    """For each frame: 0 outside the spans, rising to 1 over `edge` frames inside them. No spans means everywhere."""
    if spans is None:
        return np.ones(stop - start)
    weights = np.zeros(stop - start)
    for first, last in spans:
        if first < stop and start < last:
            frames = np.arange(max(first, start), min(last, stop))
            weights[frames - start] = np.minimum(np.minimum(frames + 1 - first, last - frames) / edge, 1)
    return weights


class Limited:
    """`samples`, turned down around each true peak above `ceiling` and unchanged elsewhere.

    Each channel has its own gain, so that one talker's peak does not duck another, unless they are `linked`.
    """

    def __init__(
        self,
        samples: Samples,
        sample_rate: int,
        ceiling: float,
        spans: Spans | None = None,
        pace: Pace = LIMIT,
        linked: bool = False,
    ) -> None:
        self.shape = samples.shape
        self.deepest_db = 0.0
        """The largest reduction in what has been read."""
        self._samples, self._rate, self._ceiling, self._spans = samples, sample_rate, ceiling, spans
        self._pace, self._linked = pace, linked
        self._ramp = max(round(pace.attack * sample_rate / 4), _TAPS // 8) // pace.cell * pace.cell

    def __getitem__(self, frames: slice, /) -> Floats:
        start, stop, _ = frames.indices(self.shape[0])
        pace = self._pace
        history = round((pace.hold + _RELEASED_DB / pace.release_db_per_second) * self._rate)
        first = max(start - history - 2 * self._ramp - _TAPS, 0) // pace.cell * pace.cell
        last = min(stop + 4 * self._ramp + _TAPS + 3 * pace.cell, self.shape[0])
        around, asked = self._samples[first:last], slice(start - first, stop - first)
        block = around[asked].copy()
        weights = within(self._spans, first, last, max(round(pace.edge * self._rate), 1))
        for group in [range(self.shape[1])] if self._linked else [[c] for c in range(self.shape[1])]:
            peaks = np.max([true_peaks(around[:, c], self._ceiling) for c in group], axis=0) * (weights > 0)
            if peaks.max(initial=0) > self._ceiling:
                reduction = (self._reduction(peaks) * weights)[asked]
                touched = np.flatnonzero(reduction > _LEAST_DB)
                gains, most = 10 ** (reduction[touched] / -20), self._ceiling if pace is LIMIT else np.inf
                for c in group:  # the clip acts only at a span's edge
                    block[touched, c] = (block[touched, c] * gains).clip(-most, most)
                self.deepest_db = max(self.deepest_db, float(reduction.max(initial=0)))
        return block

    def _reduction(self, peaks: Floats) -> Floats:
        """In dB: smooth, and at each peak at least what that peak needs."""
        from scipy.ndimage import maximum_filter1d, uniform_filter1d  # slow to import

        cell = self._pace.cell
        rate, ramp = self._rate / cell, self._ramp // cell
        highest = np.maximum.reduceat(peaks, np.arange(0, len(peaks), cell)) if cell > 1 else peaks
        needed = 20 * np.log10(np.maximum(highest / self._ceiling, 1), dtype=float)
        ahead = 2 * ramp + 1
        behind = max(round(self._pace.hold * rate), ahead)
        size = ahead + behind + 1
        held = maximum_filter1d(needed, size, origin=behind - size // 2, mode="nearest")
        fall = np.arange(len(held)) * (self._pace.release_db_per_second / rate)
        reduction: Floats = np.maximum.accumulate(held + fall) - fall
        for _ in range(2):
            reduction = uniform_filter1d(reduction, 2 * ramp + 1, mode="nearest")
        return np.interp(np.arange(len(peaks)) / cell, np.arange(len(reduction)), reduction) if cell > 1 else reduction
