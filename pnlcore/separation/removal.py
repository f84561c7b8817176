"""Measure what a separation took out, from its output as that is made."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.fft

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.hermitian import squared
from pnlcore.numerics.stft import frame_length, sine_window
from pnlcore.recording.recording import Recording
from pnlcore.result import Notice, Removal

_STEP_SECONDS = 0.128
_BANDS = np.unique(np.geomspace(12, 512, 96).astype(int))  # bins: about 100 Hz to 4 kHz
_LOUD = 0.95  # the quantile of a track's power that stands for its level
_SOUNDING = 0.01  # of their levels: from here on the others count as sounding in a band
_ALONE = 0.4  # the share of those points in which a track's own source is taken to be silent
_LITTLE_DB = 6.0
_MOST_DB = 80.0


class RemovalMeter:
    """How much fainter the bleed has become in each track, or how little sound the sources share.

    `tracks` are the outputs that are channels of the recording without their bleed. Sources have none.
    """

    def __init__(self, recording: Recording, tracks: Sequence[int] | None) -> None:
        self._recording, self._tracks = recording, tracks
        self._window = sine_window(frame_length(_STEP_SECONDS, recording.info.sample_rate), 2)
        self._before: list[Floats] = []
        self._after: list[Floats] = []

    def watching(self, blocks: Iterable[Floats]) -> Iterator[Floats]:
        start = 0
        for block in blocks:
            self._after.append(self._powers(block))
            if self._tracks is not None:
                self._before.append(self._powers(self._recording.read(start, start + len(block))))
            start += len(block)
            yield block

    def result(self) -> Removal:
        """Of the output that kept most."""
        if not any(each.size for each in self._after) or len(self._after[0]) < 2:
            return Removal()
        after = np.concatenate(self._after, axis=1, dtype=float)
        if self._tracks is None:
            falls = _apart_db(_points(after, after))
        else:
            heard = np.concatenate(self._before, axis=1, dtype=float)
            before, after = (_points(each, heard)[list(self._tracks)] for each in (heard, after))
            falls = [fall for c in range(len(after)) if (fall := _fall_db(before[c], after, c)) is not None]
        decibels = round(float(np.clip(min(falls, default=0.0), 0, _MOST_DB)), 1)
        return Removal(decibels, (self._warning(decibels),) * (decibels < _LITTLE_DB))

    def _powers(self, block: Floats) -> Floats:
        """(channels, steps, bands) of the block's whole steps."""
        size = len(self._window)
        steps = block[: len(block) // size * size].T.reshape(block.shape[1], -1, size)
        bands = _BANDS[size // 2 > _BANDS]
        spectra = scipy.fft.rfft(steps * self._window)[:, :, : bands[-1]].astype(complex)  # data's squares overflow
        return np.add.reduceat(squared(spectra), bands[:-1], axis=2)

    def _warning(self, decibels: float) -> Notice:
        if self._tracks is None:
            told = f"The sources were hardly separated: the sound that they share is only {decibels:.0f} dB down."
        else:
            told = (
                f"Hardly any bleed was taken out: in one track the others fell by only {decibels:.0f} dB. It may have "
                "had none, or the tracks may not share a clock."
            )
        return Notice("little_removed", told)


def _points(powers: Floats, reference: Floats) -> Floats:
    """(channels, points), against each channel's level in the reference."""
    totals = reference.sum(axis=2)
    levels = np.quantile(totals, _LOUD, axis=1) + 1e-6 * totals.max(axis=1) + 1e-300
    return powers.reshape(len(powers), -1) / levels[:, None] + 1e-30


def _apart_db(sources: Floats) -> list[float]:
    """For each: how far the sound that it shares with another is down. Sources that truly overlap count too."""
    others = (np.delete(sources, own, axis=0).max(axis=0) for own in range(len(sources)))
    shared = [(own * other / (own + other)).sum() / own.sum() for own, other in zip(sources, others, strict=True)]
    return (-10 * np.log10(shared)).tolist()


def _fall_db(before: Floats, after: Floats, own: int) -> float | None:
    others = np.delete(after, own, axis=0).sum(axis=0)
    ran = before > 1e-20  # a device that did not run heard nothing
    if not (sounding := np.flatnonzero((others > _SOUNDING) & ran)).size:
        return None
    shares = before[sounding] / others[sounding]
    alone = sounding[shares <= np.quantile(shares, _ALONE)]
    return 10 * float(np.log10(np.median(before[alone] / after[own, alone])))
