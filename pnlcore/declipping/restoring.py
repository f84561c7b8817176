"""The passes over one stretch of sound."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pnlcore.declipping import network
from pnlcore.declipping.demixing import mixed, sparser
from pnlcore.declipping.features import Description, describe
from pnlcore.declipping.first_guess import first_guess
from pnlcore.declipping.frames import Frames
from pnlcore.declipping.lengths import frame_seconds
from pnlcore.declipping.prior import of_channels, prior_of
from pnlcore.declipping.solving import Solver
from pnlcore.declipping.unknowns import Unknowns
from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.stft import frame_length

PASSES, STEPS = 6, 30  # and the most steps of the solver in each
_STRETCHES = 1.0, 0.67, 1.5  # of the frame length, in turn: what one length takes for sound, another sees through
_JOINT_STRETCHES = 1.0, 0.4, 1.5, 0.67  # short frames catch the moments in which one source is alone
_SHIFT = 0.382  # of a hop, from pass to pass, so that no sample stays at a frame's edge
_FIRST_ROUNDS, _ROUNDS = 15, 3  # of the search for the sparsest sums of the channels
_ROUGH_RATE = 24_000  # there a pass costs little more than half, and bridges a long gap better
_NEARLY_ALL = 0.8  # share of the recorded energy that lies in lost samples
_MOMENTUM = 0.5  # of the last pass's move, by which the solver starts ahead


@dataclass(frozen=True)
class Effort:
    """How many passes are made."""

    passes: int = PASSES
    rough: int = 0
    """Of those, the first ones, which see only every second or fourth sample where the sample rate is high.

    Samples that the marker chose get none, as its guess is the better start.
    """
    more: int = 0
    """Those that are added for sound that was nearly all lost. It needs each sample that is left, so none is rough."""
    settled: float = 0.0
    """They end sooner once one changes less than this share of the energy that all have added."""


FULL = Effort(rough=3, more=3)


@dataclass(frozen=True, eq=False)
class Pass:
    """What training needs of one. It describes the weighted sums of the channels."""

    frames: Frames
    described: Description
    outputs: Floats
    solver: Solver


class Restoration:
    """`y` is (channels, samples) of about unit power, and holds the present estimate."""

    passes: int
    seconds: float
    values: Floats
    _last: Floats
    _matrix: Floats

    def __init__(self, y: Floats, unknowns: Unknowns, rate: int, rough: "Restoration | None" = None) -> None:
        """It goes on from `rough`, a restoration of the same sound thinned out, if there is one."""
        self.y, self.unknowns, self._rate = y, unknowns, rate
        if rough:
            self.values, self._last = (rough._at(unknowns, rate, each) for each in (rough.values, rough._last))
            y[unknowns.channels, unknowns.times] = self.values
            self.passes, self.seconds, self._matrix = rough.passes, rough.seconds, rough._matrix
        else:
            self.values = self._last = y[unknowns.channels, unknowns.times] = first_guess(y, unknowns)
            self.passes, self.seconds, self._matrix = 0, frame_seconds(y, unknowns, rate), np.eye(len(y))

    def advance(self, layers: network.Layers) -> Pass:
        unknowns, channels, moved = self.unknowns, len(self.y), self.values - self._last
        stretches = _STRETCHES if channels == 1 else _JOINT_STRETCHES
        length = frame_length(self.seconds * stretches[self.passes % len(stretches)], self._rate)
        frames = Frames(unknowns, channels, length, self.passes * _SHIFT)
        around = frames.around(self.y)
        if channels > 1:
            self._matrix = sparser(self._matrix, around, _ROUNDS if self.passes else _FIRST_ROUNDS)
        changes = [self.values - unknowns.seen, moved] + (
            [] if unknowns.shown is None else [self.values - unknowns.shown]
        )
        spectra = [self.sums(frames.analyze(each)) for each in changes]
        stage = min(self.passes / (PASSES - 1), 1)
        described = describe(frames, self.sums(around), spectra, unknowns.trust, self._rate, stage)
        outputs = network.predict(layers, described.features).repeat(described.widths, axis=-1)
        level = (np.linalg.inv(self._matrix) ** 2 @ described.level).astype(np.float32)
        solver = Solver(unknowns, frames, of_channels(prior_of(described, outputs), self._matrix), self.values, level)
        room = np.minimum(unknowns.signs * (unknowns.bounds - self.values), 0)
        lead = unknowns.signs * np.maximum(_MOMENTUM * (self.passes > 1) * unknowns.signs * moved, room)
        self._last, self.values, self.passes = self.values, solver.solve(STEPS, lead), self.passes + 1
        self.y[unknowns.channels, unknowns.times] = self.values
        return Pass(frames, described, outputs, solver)

    def sums(self, spectra: Complexes) -> Complexes:
        return spectra if len(spectra) == 1 else mixed(self._matrix, spectra)

    def _at(self, finer: Unknowns, rate: int, values: Floats) -> Floats:
        """The sound with these values, at the unknowns of a higher rate. A cubic joins the nearest samples."""
        y, stride = self.y.copy(), round(rate / self._rate)
        y[self.unknowns.channels, self.unknowns.times] = values
        before, passed = np.divmod(finer.times, stride)
        a, b, c, d = y[finer.channels, np.clip(before + np.arange(-1, 3)[:, None], 0, y.shape[1] - 1)]
        t = (passed / stride).astype(np.float32)
        between = b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
        return finer.bounded(between)


def restore(
    y: Floats, unknowns: Unknowns, rate: int, progress: Callable[[float], None] = lambda _: None, effort: Effort = FULL
) -> Floats:
    """The values of the unknowns. `y` is written to."""
    layers = network.trained("rails" if unknowns.shown is None else "marks")
    more = effort.more * bool(np.square(unknowns.bounds).sum() > _NEARLY_ALL * np.square(y).sum())
    passes = effort.passes + more
    rough = _thinned(y, unknowns, rate) if effort.rough and unknowns.shown is None and not more else None
    if rough:
        for turn in range(effort.rough):
            progress(turn / passes)
            rough.advance(layers)
    restoration = Restoration(y, unknowns, rate, rough)
    for turn in range(restoration.passes, passes):
        progress(turn / passes)
        before = restoration.values
        restoration.advance(layers)
        values = restoration.values
        if np.square(values - before).sum() < effort.settled * np.square(values - unknowns.seen).sum():
            break
    else:
        values = (before + values) / 2  # the passes' frames differ, and so do their errors
    return unknowns.bounded(values)


def _thinned(y: Floats, unknowns: Unknowns, rate: int) -> Restoration | None:
    """The same work at about `_ROUGH_RATE`. None if the rate is no higher, or if no unknown would be left."""
    stride = round(rate / _ROUGH_RATE)
    if stride < 2 or not (few := unknowns.thinned(stride)):
        return None
    return Restoration(y[:, ::stride].copy(), few, rate // stride)


def restored(
    y: Floats, unknowns: Unknowns, rate: int, progress: Callable[[float], None] = lambda _: None, effort: Effort = FULL
) -> Floats:
    """One channel, at any level, with its unknowns restored."""
    if not unknowns:
        return y
    level, y = 2.0 ** round(np.log2(y.std(dtype=float) + 1e-30)), y.copy()
    y[unknowns.times] = level * restore(y[None] / level, unknowns.scaled(1 / level), rate, progress, effort)
    return y
