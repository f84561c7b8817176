"""Try rival repairs on a few excerpts, so that the comparison costs far less than the repair."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pnlcore.damage.comparison import Outcome, stillness
from pnlcore.damage.damage_map import Stretch
from pnlcore.damage.overload import Undoing
from pnlcore.damage.window import CONTEXT, Window
from pnlcore.declipping.restoring import Effort, restored
from pnlcore.declipping.unknowns import Unknowns
from pnlcore.estimation.evidence import Framing
from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.runs import merged
from pnlcore.recording.views import Span

_EXCERPTS = 3
_REACH = 2  # slices that are judged on either side of an excerpt's middle one
_EFFORT = Effort(passes=3)  # of the declipper. The later ones do not change which repair is best


class Part(NamedTuple):
    """A rival's work on one span of a window, ready for its lost samples to be restored."""

    span: Span
    start: int
    """The frame at which `guessed` begins. It holds the span and its context."""
    guessed: Floats
    """With the curve undone, and a first guess at the lost samples."""
    unknowns: Unknowns
    change: Callable[[Floats], Floats]
    """From such linear samples to what is added to the recording."""
    stillness: float = 0.0
    """Of the whole rival."""


Rival = Sequence[Part]


def rival_of(window: Window, stretches: Sequence[Stretch]) -> Rival:
    parts, still = [], stillness(stretch.overload.chain for stretch in stretches if stretch.overload)
    for stretch in stretches:
        assert stretch.overload
        span = stretch.start, stretch.stop
        start, stop = window.around(span, CONTEXT)
        undoing = Undoing(stretch.overload, window.x[window.places((start, stop))], start, window.sample_rate)
        parts.append(Part(span, start, undoing.guessed(), undoing.unknowns, undoing.change, still))
    return parts


def excerpts_for(window: Window, span: Span, rivals: Sequence[Rival]) -> list[Span]:
    """All of the span if nothing is to be restored. Else a few excerpts, drawn by how much the rivals change them."""
    if not any(part.unknowns for rival in rivals for part in rival):
        return [span]
    inside = window.mask(span)
    changes = np.array([window.per_slice(np.add, change_of(window, rival)[0].astype(float) ** 2) for rival in rivals])
    shares = np.cumsum((changes * inside / (changes @ inside + 1e-300)[:, None]).sum(axis=0) + 1e-9 * inside)
    middles = np.searchsorted(shares, shares[-1] * (np.arange(_EXCERPTS) + 0.5) / _EXCERPTS)
    starts = (window.start + middles * window.slice_frames).tolist()
    return merged(window.around((start, start + window.slice_frames), _REACH) for start in starts)


def frames_in(window: Window, samples: Floats, excerpts: Sequence[Span], framing: Framing) -> Floats:
    """(frames, samples) within the excerpts, of a signal as long as the window."""
    return np.concatenate([framing.whole_frames(samples[window.places(span)]) for span in excerpts])


def outcome_of(window: Window, rival: Rival, excerpts: Sequence[Span], framing: Framing) -> Outcome:
    change, free = change_of(window, rival, excerpts)
    frames, freed = (frames_in(window, each, excerpts, framing) for each in (window.x + change, free))
    return Outcome(frames, freed, rival[0].stillness)


def change_of(window: Window, rival: Rival, excerpts: Sequence[Span] = ()) -> tuple[Floats, Floats]:
    """What the rival adds to the window, and the samples that it sets free. They are restored near the excerpts."""
    change, free = np.zeros((2, len(window.x)), dtype=np.float32)
    for part in rival:
        times, wanted = part.start + part.unknowns.times, np.zeros(len(part.unknowns), dtype=bool)
        for start, stop in (window.around(span, 1) for span in excerpts):
            wanted |= (start <= times) & (times < stop)
        linear = restored(part.guessed, part.unknowns.where(wanted), window.sample_rate, effort=_EFFORT)
        change[window.places(part.span)] = part.change(linear)[part.span[0] - part.start : part.span[1] - part.start]
        free[times - window.start] = 1
    return change, free
