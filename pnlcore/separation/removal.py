"""Measure what a separation took out, from its output as that is made."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from pnlcore.numerics.arrays import Floats
from pnlcore.recording.recording import Recording, survey
from pnlcore.result import Notice, Removal

_SYLLABLE = 5  # slices
_LOUD = 0.95  # the quantile of a track's power that stands for its level
_SOUNDING = 0.03  # of their levels: from here on the others count as sounding
_ALONE = 0.5  # the share of those moments in which a track's own source is taken to be silent
_LITTLE_DB = 8.0
_MOST_DB = 80.0


class RemovalMeter:
    """For each output: how much fainter the others have become in it, while they sound and its own source does not.

    `tracks` are the outputs that are channels of the recording without their bleed. Sources have none.
    """

    def __init__(self, recording: Recording, tracks: Sequence[int] | None) -> None:
        self._recording, self._tracks = recording, tracks
        self._powers: list[Floats] = []

    def watching(self, blocks: Iterable[Floats]) -> Iterator[Floats]:
        size, left = self._recording.slice_frames, None
        for block in blocks:
            joined = block if left is None else np.concatenate([left, block])
            whole, left = np.split(np.ascontiguousarray(joined, np.float32), [len(joined) // size * size])
            self._powers += [survey(whole, size)[1]] if len(whole) else []
            yield block

    def result(self) -> Removal:
        """Of the output that kept most."""
        if not self._powers or self._powers[0].shape[1] < 2:
            return Removal(None, ())
        after = uniform_filter1d(np.concatenate(self._powers), _SYLLABLE, axis=0).clip(0) + 1e-300
        if self._tracks is None:
            after /= np.quantile(after, _LOUD, axis=0)
            before = np.broadcast_to(after.sum(axis=1, keepdims=True), after.shape)
        else:
            before = uniform_filter1d(self._recording.slice_power[: len(after)], _SYLLABLE, axis=0).clip(0) + 1e-300
            levels = np.quantile(before, _LOUD, axis=0) + 1e-9 * before.max(axis=0)
            before, after = (before / levels)[:, self._tracks], (after / levels)[:, self._tracks]
        falls = [fall for c in range(after.shape[1]) if (fall := _fall_db(before[:, c], after, c)) is not None]
        decibels = round(float(np.clip(min(falls, default=0.0), 0, _MOST_DB)), 1)
        return Removal(decibels, (self._warning(decibels),) * (decibels < _LITTLE_DB))

    def _warning(self, decibels: float) -> Notice:
        if self._tracks is None:
            told = f"The sources were hardly separated: in one of them the others are only {decibels:.0f} dB down."
        else:
            told = (
                f"Hardly any bleed was taken out: in one track the others fell by only {decibels:.0f} dB. It may have "
                "had none, or the tracks may not share a clock."
            )
        return Notice("little_removed", told)


def _fall_db(before: Floats, after: Floats, own: int) -> float | None:
    others = np.delete(after, own, axis=1).sum(axis=1)
    ran = before > 1e-12  # a device that did not run heard nothing
    if not (sounding := np.flatnonzero((others > _SOUNDING) & ran)).size:
        return None
    shares = before[sounding] / others[sounding]
    alone = sounding[shares <= np.quantile(shares, _ALONE)]
    return 10 * float(np.log10(before[alone].sum() / after[alone, own].sum()))
