"""Place every file on the first one's clock, each through the placed file with which it overlaps most."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import Literal

import numpy as np

from pnlcore.alignment.hearing import Heard
from pnlcore.alignment.matching import Match, find_matches, is_rival
from pnlcore.alignment.tracking import Segment, first_drift, follow, track
from pnlcore.numerics.arrays import Floats
from pnlcore.result import AudioInfo

_THROUGH_ANOTHER = 0.8  # a match with any file but the first counts for this much, as the errors of both add up
_MOSTLY = 0.25  # of the overlap must match. Less is a jingle that two events share
_SAME_LOSS = 2.0  # seconds: two files that each miss a stretch of the first so near, miss the same
_TOLERANCE = 2e-7  # seconds, by which a map's straight lines may leave the curve
_ONE_CLOCK = 3e-6  # seconds: files at one rate that slip by less share a clock
_ONE_RECORDER = 0.015  # seconds: if they are also as long and start within this, the lag is the sound's own travel

Failure = Literal["unmatched", "ambiguous"]


@dataclass(frozen=True, eq=False)
class Piece:
    """A stretch of a file without a gap, as points with straight lines between them."""

    seconds: Floats
    """In the file."""
    times: Floats
    """On the timeline."""

    def at(self, seconds: Floats) -> Floats:
        """It goes on beyond its ends."""
        slope = (self.times[-1] - self.times[0]) / (self.seconds[-1] - self.seconds[0])
        return slope * seconds + np.interp(seconds, self.seconds, self.times - slope * self.seconds)

    def later(self, seconds: float) -> "Piece":
        return Piece(self.seconds, self.times + seconds)


@dataclass(frozen=True, eq=False)
class Placement:
    pieces: Sequence[Piece] = ()
    """Empty for a file that was not placed."""
    failure: Failure | None = None
    overlap: float = 0.0
    """The seconds of it that were matched."""


@dataclass(frozen=True, eq=False)
class Link:
    """A file on its parent's clock."""

    segments: Sequence[Segment] = field(default=())
    failure: Failure | None = None
    overlap: float = 0.0


def link(parent: Heard, other: Heard, matches: Sequence[Match]) -> Link:
    if not matches:
        return Link(failure="unmatched")
    drift = first_drift(parent, other, matches[0].anchor)
    path, share = follow(parent, other, matches, drift)
    if any(is_rival(parent, other, match, matches[0], path) for match in matches[1:]):
        return Link(failure="ambiguous")
    if share < _MOSTLY:
        return Link(failure="unmatched")
    return Link(track(parent, other, path, drift), overlap=share * matches[0].seconds)


def place(heard: Sequence[Heard], infos: Sequence[AudioInfo], progress: Callable[[float], None]) -> list[Placement]:
    """The timeline starts with the earliest file, a whole number of the first one's frames before that one."""
    matches = cache(lambda parent, other: find_matches(heard[parent], heard[other]))
    links: dict[int, tuple[int, Link]] = {}
    failures: dict[tuple[int, int], Failure] = {}

    def worth(pair: tuple[int, int]) -> float:
        return matches(*pair)[0].seconds * (_THROUGH_ANOTHER if pair[0] else 1) if matches(*pair) else 0.0

    def most_worth(pair: tuple[int, int]) -> float:
        return min(heard[k].seconds for k in pair) * (_THROUGH_ANOTHER if pair[0] else 1)

    while pairs := [
        (parent, other)
        for parent in (0, *links)
        for other in range(1, len(heard))
        if other not in links and (parent, other) not in failures
    ]:
        progress(len(links) / len(heard))
        least = worth(max(pairs, key=most_worth))  # spares the search between files that cannot overlap as much
        parent, other = max((pair for pair in pairs if most_worth(pair) >= least - 1e-6), key=worth)
        found = link(heard[parent], heard[other], matches(parent, other))
        if found.failure:
            failures[parent, other] = found.failure
        else:
            links[other] = parent, found
    rate = infos[0].sample_rate
    pieces = {0: _first_pieces(infos[0], [found for parent, found in links.values() if not parent])}
    for other, (parent, found) in links.items():
        pieces[other] = _on_one_clock(_composed(found.segments, pieces[parent]), infos[other], infos[0])
    lead = np.ceil(-min(own[0].times[0] for own in pieces.values()) * rate - 1e-6) / rate
    ambiguous = {other for (_, other), failure in failures.items() if failure == "ambiguous"}
    return [
        Placement([piece.later(lead) for piece in pieces[k]], overlap=links[k][1].overlap if k else heard[0].seconds)
        if k in pieces
        else Placement(failure="ambiguous" if k in ambiguous else "unmatched")
        for k in range(len(heard))
    ]


def _first_pieces(info: AudioInfo, links: Sequence[Link]) -> list[Piece]:
    """Where the others have sound that it lacks, it gets a gap of whole frames."""
    losses: dict[int, int] = {}
    for before, after in (pair for found in links for pair in pairwise(found.segments)):
        frame = round((before.seconds[-1] + before.lags[-1]) * info.sample_rate)
        lost = round((before.lags[-1] - after.lags[0]) * info.sample_rate)
        if (
            lost > 0
            and 0 < frame < info.frames
            and all(abs(frame - at) > _SAME_LOSS * info.sample_rate for at in losses)
        ):
            losses[frame] = lost
    edges = [0, *sorted(losses), info.frames]
    delays = np.cumsum([0, *(losses[edge] for edge in edges[1:-1])])
    spans = np.array(list(pairwise(edges)))
    return [
        Piece(span / info.sample_rate, (span + lost) / info.sample_rate)
        for span, lost in zip(spans, delays, strict=True)
    ]


def _composed(segments: Sequence[Segment], parents: Sequence[Piece]) -> list[Piece]:
    """Segments that only the parent's loss parts become one piece."""
    pieces: list[Piece] = []
    for segment in segments:
        theirs = segment.seconds + segment.lags
        parent = max(parents, key=lambda each: min(each.seconds[-1], theirs[-1]) - max(each.seconds[0], theirs[0]))
        piece = Piece(segment.seconds, parent.at(theirs))
        if pieces and piece.seconds[0] > pieces[-1].seconds[-1] and piece.times[0] > pieces[-1].times[-1]:
            last = pieces.pop()
            piece = Piece(np.append(last.seconds, piece.seconds), np.append(last.times, piece.times))
        pieces.append(piece)
    return [_thinned(piece) for piece in pieces]


def _thinned(piece: Piece) -> Piece:
    """Without the points that lie on a line between those that stay (Douglas and Peucker)."""
    kept = np.array([0, len(piece.seconds) - 1])
    while True:
        off = np.abs(piece.times - np.interp(piece.seconds, piece.seconds[kept], piece.times[kept]))
        worst = [first + int(off[first:last].argmax()) for first, last in pairwise(kept.tolist())]
        if not (more := [k for k in worst if off[k] > _TOLERANCE]):
            return Piece(piece.seconds[kept], piece.times[kept])
        kept = np.union1d(kept, more)


def _on_one_clock(pieces: list[Piece], info: AudioInfo, first: AudioInfo) -> list[Piece]:
    """A file that shares the first one's clock is moved by whole frames, and so keeps its samples."""
    lags = pieces[0].times - pieces[0].seconds
    if len(pieces) > 1 or info.sample_rate != first.sample_rate or np.ptp(lags) > _ONE_CLOCK:
        return pieces
    together = info.frames == first.frames and abs(lags[0]) < _ONE_RECORDER
    ends = np.array([0, info.frames])
    return [
        Piece(
            ends / info.sample_rate, (ends + (0 if together else round(lags[0] * info.sample_rate))) / info.sample_rate
        )
    ]
