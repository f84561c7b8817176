"""Ask the marker about a few short passages, to check a model that claims to explain all of them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pnlcore.damage.marker import Look
from pnlcore.estimation.decision import Decision, decide
from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.numerics.runs import grown
from pnlcore.recording.recording import Recording

PASSAGES = 6
_REACH = 3  # slices on either side of a passage's middle
_PLAINEST = 25  # of the marker's steps, which count
_SURE = 0.8  # chance that a sample was clipped
_ELSEWHERE = 0.12  # samples off the rails, in the midst of clipped runs, for each one on them


@dataclass(frozen=True, eq=False)
class Crests:
    looks: list[Look]
    at_rails: list[Bools]

    @classmethod
    def around(cls, recording: Recording, channel: int, slices: Iterable[int]) -> "Crests":
        size, (low, high), rate = recording.slice_frames, recording.rails[channel], recording.info.sample_rate
        passages = [recording.read(max(k - _REACH, 0) * size, (k + _REACH + 1) * size)[:, channel] for k in slices]
        looks = [Look(x - np.float32(recording.rest[channel]), rate) for x in passages]
        return cls(looks, [(x <= low) | (x >= high) for x in passages])

    @property
    def odds(self) -> Floats:
        """The log-odds of an overload, and of a soft one, where the first are highest."""
        odds = np.hstack([[look.damage, look.soft] for look in self.looks])
        return odds[:, np.argsort(-odds[0])[:_PLAINEST]].mean(axis=1)

    def clipped_elsewhere(self) -> Decision:
        """Whether the crests were also cut off below the rails, as they are once the gain has moved."""
        counts = np.array([
            [np.count_nonzero(~grown(look.marks.chance < _SURE, 1) & ~at_rail), np.count_nonzero(at_rail)]
            for look, at_rail in zip(self.looks, self.at_rails, strict=True)
        ])  # fmt: skip
        off, on = counts.sum(axis=0)
        return decide("fixed rails", "a ceiling that moves", off / (on + 1), _ELSEWHERE)
