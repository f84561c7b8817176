"""The network that looks at one channel and marks its overloaded samples. docs/weights.md tells how it is made.

It is a U-Net. Its first half judges each 4 ms, and is all that clean sound needs. Its second half marks each sample.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from pnlcore.damage.marker_input import FOLD, MarkerRate, views_of
from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.compiled import kernel

WEIGHTS = Path(__file__).with_name("marker.npz")


@dataclass(frozen=True, eq=False)
class Marks:
    """One value for each sample."""

    chance: Floats
    """That it was clipped."""
    excess: Floats
    """What a repair should add to it."""


class Look:
    """One look at the samples `x`. Those within about 0.1 s of either end are judged less well."""

    def __init__(self, x: Floats, sample_rate: int) -> None:
        self._rate, self._frames = MarkerRate.near(sample_rate), len(x)
        self.step = self._rate.step
        self._views, self._scale = views_of(self._rate.converted(x))
        self._fine = _through("fine_in", (1,), _linear("enter", self._views.reshape(len(self._views), -1)))
        self._middle = _through("middle_in", (1,), _linear("to_middle", _folded(_rectified(self._fine))))
        coarse = _through("coarse", (1, 2, 4, 8, 1), _linear("to_coarse", _folded(_rectified(self._middle))))
        self._coarse = _rectified(coarse)
        self.damage, self.soft = _linear("out_steps", self._coarse).T
        """For each `step` frames, about 4 ms: the log-odds of an overload, and of a soft one."""

    @cached_property
    def marks(self) -> Marks:
        middle: Floats = self._middle + _linear("from_coarse", self._coarse).reshape(self._middle.shape)
        middle = _rectified(_through("middle_out", (1, 2, 1), middle))
        fine = _through("fine_out", (1, 2, 1), self._fine + _linear("from_middle", middle).reshape(self._fine.shape))
        last = _linear("last", _rectified(fine)) + _linear("again", self._views.reshape(len(fine), -1))
        made = _per_sample(_linear("out_samples", _rectified(last)), self._views, self._scale)
        odds, excess = (self._rate.restored(row)[: self._frames] for row in made)
        return Marks(0.5 + 0.5 * np.tanh(odds), excess)


@cache
def _weights() -> dict[str, Floats]:
    """Matrices are (inputs, outputs). A convolution has the outputs of its three taps side by side."""
    with np.load(WEIGHTS) as saved:
        named = {name: saved[name].astype(np.float32) for name in saved.files}
    for name, matrix in named.items():
        if matrix.ndim == 2 and name.count(".") == 2:
            matrix = np.vstack(np.hsplit(matrix, 3))
        named[name] = np.ascontiguousarray(matrix.T)
    return named


def _linear(name: str, h: Floats) -> Floats:
    made = h @ _weights()[f"{name}.weight"]
    made += _weights()[f"{name}.bias"]
    return made


def _through(name: str, gaps: tuple[int, ...], h: Floats) -> Floats:
    for k, gap in enumerate(gaps):
        _add_taps(_rectified(h) @ _weights()[f"{name}.{k}.weight"], _weights()[f"{name}.{k}.bias"], gap, h)
    return h


def _folded(h: Floats) -> Floats:
    return h.reshape(len(h) // 4, -1)


@kernel
def _rectified(h: Floats) -> Floats:
    made = np.empty_like(h)
    given, flat = h.reshape(-1), made.reshape(-1)
    for n in range(len(flat)):
        flat[n] = max(given[n], np.float32(0))
    return made


@kernel
def _add_taps(taps: Floats, bias: Floats, gap: int, h: Floats) -> None:
    frames, units = h.shape
    nothing = np.zeros(units, dtype=np.float32)
    for t in range(frames):
        row, own = h[t], taps[t, units:]
        before = taps[t - gap] if t >= gap else nothing
        after = taps[t + gap, 2 * units :] if t + gap < frames else nothing
        for n in range(units):
            row[n] += bias[n] + before[n] + own[n] + after[n]


@kernel
def _per_sample(out: Floats, views: Floats, scale: Floats) -> Floats:
    """Half the log-odds, and the excess. Three views are added, by weights set for the frame."""
    made = np.empty((2, len(out) * FOLD), dtype=np.float32)
    for t in range(len(out)):
        own = out[t]
        for n in range(FOLD):
            odds, excess = own[n], own[FOLD + n]
            for k in range(3):
                odds += own[3 * FOLD + k] * abs(views[t, 1 + k, n])
                excess += own[3 * FOLD + 3 + k] * views[t, 1 + k, n]
            at = t * FOLD + n
            made[0, at], made[1, at] = odds, excess * scale[t] / 4
    return made
