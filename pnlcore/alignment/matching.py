"""Find where one file lies in another, to some milliseconds. A lag is what a second of `other` is later in `parent`.

The fingerprints propose lags over hours, and the phases check each one. Only the same sound has the same phases.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from pnlcore.alignment.hearing import HOP, RATE, Heard
from pnlcore.numerics.arrays import Floats

SURE = 6.5
"""A probe's peak that stands out by so many standard deviations is no chance."""
LEAST_SECONDS = 1.0
PROBE_SECONDS = 3.0

_PIECE = 60 * RATE // HOP  # hops of the fingerprint that are sought at once. The most drift smears them by one
_CANDIDATES = 80
_RIVAL_SCORE = 0.5  # once a match is found, only candidates with this share of its score are tried
_TRUSTED_HOPS = 10 * RATE // HOP  # a longer overlap does not make a likeness more likely to be the true one
_PROBES = 5  # of a candidate
_ECHO_LAGS = 600  # over which the correlation's power is averaged, twice
_FREE = 0.3  # independent values in each of those lags, as unrelated sound shows
_MEDIAN_SQUARE = 0.455  # of a normal variable
_SPREAD_SECONDS = 0.6  # of the lags from which a probe's standard deviation is taken
_CHECKED_SECONDS = 0.08  # on either side of a candidate
_DRIFTS, _LIKELIEST = (0.0, 350e-6, -350e-6), 3  # a large drift smears a probe, so these few are tried with one too
_EVIDENCE = 24.0  # that the probes of a match must add up to: one of 7 deviations, or two of 6.1
_BY_CHANCE = 25.0  # of a probe's squared height
_AS_GOOD = 0.8  # of the best place's height: a rival beyond this cannot be told from it
_SAME_PLACE = 0.1  # seconds


class Probe(NamedTuple):
    second: float
    """Its middle, in `other`."""
    lag: float
    height: float
    """Of the peak, in standard deviations."""


@dataclass(frozen=True)
class Match:
    probes: Sequence[Probe]
    seconds: float
    """For which the files overlap at this lag."""

    @property
    def anchor(self) -> Probe:
        return max(self.probes, key=lambda each: each.height)

    @property
    def strength(self) -> float:
        return float(np.sqrt(np.mean([each.height**2 for each in self.probes])))


def overlap(parent: Heard, other: Heard, lag: float) -> tuple[float, float]:
    """In `other`'s seconds."""
    return max(-lag, 0.0), min(other.seconds, parent.seconds - lag)


def probe(parent: Heard, other: Heard, second: float, lag: float, reach: float, drift: float = 0.0) -> Probe:
    """The best lag within `reach` of this one, for the sound around that second."""
    low, high = overlap(parent, other, lag)
    start, stop = max(second - PROBE_SECONDS / 2, low), min(second + PROBE_SECONDS / 2, high)
    count, margin, near = int((stop - start) * RATE), int(max(reach, _SPREAD_SECONDS) * RATE), int(reach * RATE)
    if count < LEAST_SECONDS * RATE:
        return Probe(second, lag, 0.0)
    first = start + lag + (start - second) * drift - margin * (1 + drift) / RATE
    theirs, ours = parent.read(first, count + 2 * margin, drift), other.read(start, count)
    power = _likeness(theirs, ours)
    # A microphone far from the sound hears mostly echoes. They give no one peak, but together they still stand out.
    spread = (uniform_filter1d(uniform_filter1d(power, _ECHO_LAGS), _ECHO_LAGS) - 1) * np.sqrt(_ECHO_LAGS * _FREE)
    peaks, spread = np.sqrt(power[margin - near :][: 2 * near + 1]), spread[margin - near :][: 2 * near + 1]
    echoes = min(spread.max(), np.sqrt(SURE * abs(spread.max())))  # both grow in step with the shared sound
    best = int((peaks if peaks.max() > min(SURE, echoes) else spread).argmax()) - near
    return Probe(second, lag + best / RATE, float(max(peaks.max(), echoes)))


def _likeness(theirs: Floats, ours: Floats) -> Floats:
    """The squared correlation at each lag at which `ours` lies inside `theirs`, against what chance gives there."""
    size, lags = scipy.fft.next_fast_len(len(theirs), real=True), len(theirs) - len(ours) + 1
    cross = scipy.fft.rfft(theirs, size) * scipy.fft.rfft(ours, size).conj()
    sizes = np.abs(cross)
    cross /= np.maximum(sizes, sizes.mean()) + 1e-20  # a held note counts for no more than its share of the band
    power = scipy.fft.irfft(cross, size)[:lags] ** 2
    return power / (np.median(power[::7]) / _MEDIAN_SQUARE + 1e-30)


def find_matches(parent: Heard, other: Heard) -> list[Match]:
    """The places at which the sound is the same, the strongest first."""
    matches, least = list[Match](), 0.0
    candidates = sorted(_candidates(parent.prints, other.prints), reverse=True)[:_CANDIDATES]
    for rank, (score, first, last, lag) in enumerate(candidates):
        if score < least:
            break
        low, high = overlap(parent, other, lag)
        start, stop = max(first, low), min(last, high)
        count = int(np.clip(np.rint((stop - start) / PROBE_SECONDS), 1, _PROBES))
        seconds = start + (np.arange(count) + 0.5) * (stop - start) / count
        for drift in _DRIFTS if rank < _LIKELIEST and not matches else _DRIFTS[:1]:
            probes = [probe(parent, other, second, lag, _CHECKED_SECONDS, drift) for second in seconds.tolist()]
            if sum(max(each.height**2 - _BY_CHANCE, 0) for each in probes) > _EVIDENCE:
                matches.append(Match(probes, high - low))
                least = least or _RIVAL_SCORE * score
                break
    return sorted(matches, key=lambda match: -match.strength)


def is_rival(parent: Heard, other: Heard, match: Match, best: Match, path: Sequence[Probe]) -> bool:
    """Whether a match off the `path` of the best one fits about as well, as music that repeats does."""
    seconds, lags = [each.second for each in path], [each.lag for each in path]
    if any(abs(each.lag - match.anchor.lag) < _SAME_PLACE for each in path):
        return False
    ours = [
        probe(parent, other, at, float(np.interp(at, seconds, lags)), _CHECKED_SECONDS) for at, _, _ in match.probes
    ]
    there = Match([each for each in ours if each.height] or best.probes, 0.0)
    return match.strength > _AS_GOOD * there.strength


def _candidates(parent: Floats, other: Floats) -> Iterator[tuple[float, float, float, float]]:
    """A score, the start and the stop of a piece of `other`, and a lag for it."""
    pieces = np.array_split(np.arange(other.shape[1]), -(-other.shape[1] // _PIECE))
    size = scipy.fft.next_fast_len(parent.shape[1] + len(pieces[0]), real=True)
    # The parent is cut into parts, so that a piece's transform is short however long the parent is.
    length = min(size, scipy.fft.next_fast_len(4 * len(pieces[0]), real=True))
    lead, stride = len(pieces[0]) - 1, length - len(pieces[0]) + 1
    count = -(-(parent.shape[1] + lead) // stride)
    padded = np.pad(parent, ((0, 0), (lead, count * stride - parent.shape[1])))
    parts = scipy.fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, length, axis=1)[:, ::stride])
    parts = np.ascontiguousarray(parts.T)  # (bins, parts, bands)
    energy = np.pad(np.cumsum((parent**2).sum(axis=0), dtype=float), (1, 0))
    places = np.arange(-lead, parent.shape[1])
    for piece in pieces:
        own = other[:, piece[0] : piece[-1] + 1]
        cross = (parts @ np.ascontiguousarray(scipy.fft.rfft(own, length).conj().T)[:, :, None])[:, :, 0].T
        sums = scipy.fft.irfft(cross, length)[:, :stride].ravel()[: len(places)]
        first, last = places.clip(0), (places + len(piece)).clip(0, parent.shape[1])
        own_energy = np.pad(np.cumsum((own**2).sum(axis=0), dtype=float), (1, 0))
        ours = own_energy[(last - places).clip(0, len(piece))] - own_energy[(first - places).clip(0, len(piece))]
        likeness = sums / np.sqrt(ours * (energy[last] - energy[first]) + 1.0)
        scores = (
            likeness * np.sqrt(np.minimum(last - first, _TRUSTED_HOPS)) * (last - first > LEAST_SECONDS * RATE / HOP)
        )
        peaks = np.flatnonzero((scores == maximum_filter1d(scores, 5)) & (scores > 0))
        for k in peaks[np.argsort(-scores[peaks])[:_CANDIDATES]]:
            start, stop, lag = (float(hops * HOP / RATE) for hops in (piece[0], piece[-1] + 1, places[k] - piece[0]))
            yield float(scores[k]), start, stop, lag
