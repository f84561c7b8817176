"""What an overload did to one channel, in enough detail to undo it. It is plain data."""

from dataclasses import dataclass

import numpy as np

from pnlcore.chain.anti_alias import AntiAlias
from pnlcore.chain.chain import Chain
from pnlcore.chain.curve import Linearizer
from pnlcore.chain.stage import Signal
from pnlcore.damage.deep_saturation import DeepSaturation
from pnlcore.declipping.first_guess import first_guess
from pnlcore.declipping.unknowns import Unknowns
from pnlcore.numerics.arrays import Bools, Floats, Ints
from pnlcore.numerics.runs import members

_MARKED_BOUND = 0.97  # a marked sample lies at least this share as far out as it shows
_NOISE_DEVIATIONS = 2.5  # by which a sample may seem deeper in saturation than it is
_CLIMBING = 0.6  # share of the steps before it that a flank keeps up. On a plateau they collapse
_LONGEST_FLANK = 12  # samples within a band


@dataclass(frozen=True, eq=False)
class MarkedSamples:
    """Samples that were clipped, though they lie on no rail."""

    runs: Ints
    """(runs, 2): the start and the stop of each, in the recording's frames."""
    excess: Floats | None
    """What the marker would add to each. None where they are known exactly, and need no guess."""
    lags: Bools | None = None
    """Which of them a codec left behind the sound. Those lie further on in the way that it went."""

    def unknowns(self, y: Floats, start: int) -> Unknowns:
        """Those among the samples `y`, which begin at the frame `start`."""
        times = members(self.runs) - start
        inside = (times >= 0) & (times < len(y))
        times = times[inside]
        shown = y[times]
        if self.excess is None:
            return Unknowns(0 * times, times, np.sign(shown), shown, shown, 0 * shown)
        guess = shown + self.excess[inside]
        signs, bounds = np.sign(shown), _MARKED_BOUND * shown
        if self.lags is not None:
            lags, steps = self.lags[inside], shown - y[np.maximum(times - 1, 0)]
            signs, bounds = np.where(lags, np.copysign(1, steps), signs), np.where(lags, shown, bounds)
        return Unknowns(0 * times, times, signs, bounds, guess, 0 * shown, shown)


@dataclass(frozen=True, eq=False)
class Overload:
    """Samples are lost at the chain's rails and deep in its curve, or else where the marker says."""

    chain: Chain
    deep: DeepSaturation | None = None
    marked: MarkedSamples | None = None

    def linear(self, u: Floats, start: int) -> tuple[Floats, Unknowns]:
        """The sensor's output `u`, which begins at the frame `start`, with the curve undone. And its lost samples."""
        low, high = self.chain.rails
        inside = u.clip(np.float32(low), np.float32(high))
        y = self._straightened(inside) + (u - inside)  # within a rail's band the curve is not known
        if self.marked:
            return y, self.marked.unknowns(y, start)
        at_rail = _sides(u, low, high)
        _spare_flanks(u, at_rail)
        sides = np.where(u == inside, at_rail | _sides(u, *self.deep.limits), at_rail) if self.deep else at_rail
        times = np.flatnonzero(sides)
        signs, seen = sides[times].astype(np.float32), y[times]
        if not self.deep:
            return y, Unknowns(0 * times, times, signs, seen, seen, 0 * seen)
        bounds = self._straightened(inside[times] - signs * np.float32(_NOISE_DEVIATIONS * self.deep.noise))
        trust = (at_rail[times] == 0) * self.deep.trust(self.chain, u[times])
        return y, Unknowns(0 * times, times, signs, bounds, seen, trust)

    def _straightened(self, u: Floats) -> Floats:
        return Linearizer([self.chain])(np.ascontiguousarray(u, dtype=np.float32).reshape(-1, 1))[0]


class Undoing:
    """An overload that is being undone on the recorded samples `x`, which begin at the frame `start`."""

    def __init__(self, overload: Overload, x: Floats, start: int, sample_rate: int) -> None:
        self._chain, self._start, self._rate = overload.chain, start, sample_rate
        recorded = Signal.of(x[:, None], 0, sample_rate)
        self._before = u = self._chain.undone(recorded, start).read(0, len(x))
        self.linear, self.unknowns = overload.linear(u, start)
        if self._chain.stage(AntiAlias):  # its overtones serve the curve alone, and the recording does not hold them
            self._before = self._chain.without(AntiAlias).undone(recorded, start).read(0, len(x))

    def guessed(self) -> Floats:
        """`linear`, with a first guess at its lost samples."""
        y = self.linear.copy()
        y[self.unknowns.times] = first_guess(y[None], self.unknowns)
        return y

    def change(self, linear: Floats) -> Floats:
        """What to add to `x`, if the sound before the sensor was `linear`."""
        return self._chain.applied(linear - self._before, self._rate, self._start)


def _sides(u: Floats, low: float, high: float) -> Ints:
    """-1 at or under `low`, 1 at or over `high`, and else 0."""
    return (u >= np.float64(high)).view(np.int8) - (u <= np.float64(low)).view(np.int8)


def _spare_flanks(x: Floats, sides: Ints) -> None:
    """A wide band also holds the last samples of the climb to each plateau. They are true, so clear their `sides`."""
    for wave, marks in ((x, sides), (x[::-1], sides[::-1])):
        first = np.flatnonzero((marks[2:-1] != 0) & (marks[2:-1] != marks[1:-2])) + 2
        signs = marks[first]
        pace = np.maximum(signs * (wave[first] - wave[first - 1]), signs * (wave[first - 1] - wave[first - 2]))
        for _ in range(_LONGEST_FLANK):
            climbing = (signs * (wave[first + 1] - wave[first]) > _CLIMBING * pace) & (marks[first + 1] == signs)
            marks[first[climbing]] = 0
            climbing &= first + 2 < len(wave)
            first, signs, pace = first[climbing] + 1, signs[climbing], pace[climbing]
