"""What the result says of the files' places, and what the caller should know of them."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from pnlcore.alignment.resampling import exact_for
from pnlcore.alignment.timeline import Piece, Placement
from pnlcore.result import AlignedFile, Alignment, AudioInfo, Notice

_SHORT_SECONDS = 20.0  # of overlap, from which the drift is known well enough for a few minutes
_BEYOND = 3.0  # times the overlap: a longer file rests mostly on that drift


def alignment_of(placements: Sequence[Placement], infos: Sequence[AudioInfo], names: Sequence[str]) -> Alignment:
    """`names` may be empty."""
    rate = infos[0].sample_rate
    last = max(each.pieces[-1].times[-1] for each in placements if each.pieces)
    files = tuple(
        _file(k, each.pieces, info.sample_rate, names[k] if names else None)
        for k, (each, info) in enumerate(zip(placements, infos, strict=True))
    )
    names = names or [f"File {k}" for k in range(len(files))]
    return Alignment(rate, int(np.ceil(last * rate - 1e-4)), files, tuple(_warnings(files, placements, infos, names)))


def _file(index: int, pieces: Sequence[Piece], sample_rate: int, name: str | None) -> AlignedFile:
    if not pieces:
        return AlignedFile(index, False, name)
    points = [np.stack([piece.seconds, piece.times], axis=1) for piece in pieces]
    for own in points[:-1]:  # no second of the file comes twice
        own[-1] -= min(0.5 / sample_rate, (own[-1, 0] - own[-2, 0]) / 2)
    ran, took = np.sum([[np.ptp(piece.seconds), np.ptp(piece.times)] for piece in pieces], axis=0)
    gaps = [
        (before.times[-1], after.times[0]) for before, after in pairwise(pieces) if after.times[0] > before.times[-1]
    ]
    pairs = [tuple(map(tuple, np.round(each, 9).tolist())) for each in (np.concatenate(points), gaps)]
    return AlignedFile(index, True, name, pairs[0][0][1], round(1e6 * float(took / ran - 1), 3) + 0.0, *pairs)


def _warnings(
    files: Sequence[AlignedFile], placements: Sequence[Placement], infos: Sequence[AudioInfo], names: Sequence[str]
) -> Iterator[Notice]:
    for file, placement, info, name in zip(files, placements, infos, names, strict=True):
        if placement.failure == "unmatched":
            yield Notice(
                "unmatched_file",
                f"{name} has no sound in common with {names[0]}, nor with a file that has. It may be of another "
                "event, or its microphone heard none of the others, as with headphones.",
            )
        elif placement.failure == "ambiguous":
            yield Notice(
                "ambiguous_file",
                f"{name} fits in several places equally well, as where music repeats. Use a longer part of it.",
            )
        elif info.sample_rate > infos[0].sample_rate:
            yield Notice(
                "higher_rate",
                f"{name} is at {info.sample_rate} Hz, and the first file at {infos[0].sample_rate}, so lined up it "
                f"loses what lies above {exact_for(infos[0].sample_rate)[1] / 1000:.1f} kHz. Put it first to keep it.",
            )
        if file.gaps:
            yield Notice(
                "lost_sound",
                f"{name} lost {sum(stop - start for start, stop in file.gaps):.3f} s of sound in all, first at "
                f"{file.gaps[0][0]:.2f} s of the timeline. It is silent there.",
            )
        if file.matched and placement.overlap < min(_SHORT_SECONDS, info.frames / info.sample_rate / _BEYOND):
            yield Notice(
                "short_overlap",
                f"{name} was matched on only {placement.overlap:.1f} s, so far from there it may slip by milliseconds.",
            )
