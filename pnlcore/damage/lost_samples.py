"""Which samples of a block the sensors lost, and what is still known of them."""

from collections.abc import Callable, Sequence

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.damage.deep_saturation import saturation
from pnlcore.damage.safety_track import rebuild_from_copies
from pnlcore.damage.unknowns import Unknowns
from pnlcore.numerics.arrays import Bools, Floats, Ints
from pnlcore.recording.rails import count_at_rails
from pnlcore.recording.recording import Recording

_DEVIATIONS = 2.5  # of noise, by which a sample may seem deeper in saturation than it is
_CLIMBING = 0.6  # share of the steps before it that a flank keeps up. On a plateau they collapse
_LONGEST_FLANK = 12  # samples within a band


class LostSamples:
    def __init__(
        self, recording: Recording, sensors: Sequence[Chain], levels: Floats, undo: Callable[[Floats], Floats]
    ) -> None:
        """`undo` takes (frames, channels) to linear (channels, frames), divided by `levels`."""
        self._recording, self._levels, self._undo = recording, levels, undo
        self._soft = {
            c: found for c, each in enumerate(sensors) if (found := saturation(recording, c, each, levels[c]))
        }
        self.shares = recording.clipped_share
        """Of each channel's samples."""
        if self._soft:
            limits = recording.rails.copy()
            for c, soft in self._soft.items():
                limits[c] = max(limits[c, 0], soft.limits[0]), min(limits[c, 1], soft.limits[1])
            self.shares = count_at_rails(recording.samples, recording.info, limits) / recording.info.frames

    def find(self, x: Floats, damaged: Bools) -> tuple[Floats, Unknowns]:
        """The linear channels of the block `x`, with what a safety track gives back, and the samples still unknown.

        Samples at a rail are lost only where `damaged`, (channels, frames), says so.
        """
        recording = self._recording
        side, inside = recording.at_rail(x) * damaged, np.clip(x, *recording.rails.T).astype(np.float32)
        y = self._undo(inside)
        y += ((x - inside) / self._levels).T  # within a band the curve is not known
        for c in np.flatnonzero(side.any(axis=1)).tolist():
            _spare_flanks(x[:, c], side[c])
        rebuild_from_copies(y, side)
        trust, bounds = np.zeros_like(y), y.copy()
        for c, soft in self._soft.items():
            deep = (x[:, c] >= soft.limits[1]).view(np.int8) - (x[:, c] <= soft.limits[0]).view(np.int8)
            times = np.flatnonzero((deep != 0) & (x[:, c] == inside[:, c]))
            side[c, times] = deep[times]
            trust[c, times] = (self._levels[c] / np.interp(x[times, c], soft.grid, soft.errors)) ** 2
            times = np.flatnonzero(side[c])
            least = inside[times]
            least[:, c] -= side[c, times] * np.float32(_DEVIATIONS * soft.noise)
            bounds[c, times] = self._undo(least)[c]
        channels, times = places = np.nonzero(side)
        signs = side[places].astype(np.float32)
        return y, Unknowns(channels, times, signs, bounds[places], y[places], trust[places])


def _spare_flanks(x: Floats, side: Ints) -> None:
    """A wide band also holds the last samples of the climb to each plateau. They are true, so clear their `side`."""
    for wave, marks in ((x, side), (x[::-1], side[::-1])):
        first = np.flatnonzero((marks[2:-1] != 0) & (marks[2:-1] != marks[1:-2])) + 2
        signs = marks[first]
        pace = np.maximum(signs * (wave[first] - wave[first - 1]), signs * (wave[first - 1] - wave[first - 2]))
        for _ in range(_LONGEST_FLANK):
            climbing = (signs * (wave[first + 1] - wave[first]) > _CLIMBING * pace) & (marks[first + 1] == signs)
            marks[first[climbing]] = 0
            climbing &= first + 2 < len(wave)
            first, signs, pace = first[climbing] + 1, signs[climbing], pace[climbing]
