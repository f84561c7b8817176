"""The files of several devices as one recording, on the first one's clock."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from pnlcore.alignment.hearing import Heard, hear
from pnlcore.alignment.reporting import alignment_of
from pnlcore.alignment.timeline import Piece, place
from pnlcore.alignment.view import Placed
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats, Progress, Samples, no_progress
from pnlcore.numerics.blas import one_thread
from pnlcore.params import MAX_DEVICES
from pnlcore.recording.checks import checked_samples
from pnlcore.recording.views import check_picks, pick
from pnlcore.result import Alignment, AudioInfo

Keep = Callable[[Iterable[Floats], int], Samples]
"""Stores blocks of so many channels."""

_HEARD = 0.6  # of the work. The rest is the search
_BLOCK_FRAMES = 1 << 16


def _in_memory(blocks: Iterable[Floats], channels: int) -> Samples:
    return np.concatenate(list(blocks))


@dataclass(frozen=True, eq=False)
class Device:
    name: str
    samples: Samples
    sample_rate: int
    pieces: Sequence[Piece]


@dataclass(frozen=True, eq=False)
class Event:
    """It is read as any recording is: all devices' channels in their order, or those of `order`."""

    devices: Sequence[Device]
    alignment: Alignment
    keep: Keep = _in_memory
    order: Sequence[int] | None = None

    @classmethod
    def of(
        cls,
        recordings: Any,
        sample_rates: Any,
        progress: Progress,
        names: Sequence[str] = (),
        keep: Keep = _in_memory,
        overheard: Mapping[int, Heard] | None = None,
    ) -> "Event":
        """The files in `overheard` were heard as they were decoded, and are not read here."""
        samples, infos = _checked(recordings, sample_rates, names)
        starts = np.cumsum([0, *(info.frames for info in infos)]).tolist()

        def blocks(k: int) -> Iterator[Floats]:
            for start in range(0, infos[k].frames, _BLOCK_FRAMES):
                progress("aligning", _HEARD * (starts[k] + start) / starts[-1])
                yield samples[k][start : min(start + _BLOCK_FRAMES, infos[k].frames)]

        heard = [(overheard or {}).get(k) or hear(blocks(k), info.sample_rate, k) for k, info in enumerate(infos)]
        with one_thread():
            placements = place(heard, infos, lambda done: progress("aligning", _HEARD + (1 - _HEARD) * done))
        progress("aligning", 1.0)
        devices = [
            Device(names[k] if names else f"File {k}", x, info.sample_rate, placement.pieces)
            for k, (x, info, placement) in enumerate(zip(samples, infos, placements, strict=True))
        ]
        return cls(devices, alignment_of(placements, infos, names), keep)

    def whole(self, channels: Sequence[int] | None) -> "Event":
        """With only these channels. Refuses an event in which a file has no place."""
        if failed := [each for each in self.alignment.warnings if each.code in ("unmatched_file", "ambiguous_file")]:
            raise InputError(failed[0].code, " ".join(each.message for each in failed))
        if not channels:
            return self
        check_picks(channels, self.shape[1])
        owners = [(k, c) for k, device in enumerate(self.devices) for c in range(device.samples.shape[1])]
        wanted = [
            [c for k, c in (owners[each] for each in sorted(channels)) if k == own] for own in range(len(self.devices))
        ]
        devices = [
            replace(each, samples=pick(each.samples, own))
            for each, own in zip(self.devices, wanted, strict=True)
            if own
        ]
        return replace(self, devices=devices, order=[sorted(channels).index(c) for c in channels])

    @property
    def info(self) -> AudioInfo:
        channels = sum(device.samples.shape[1] for device in self.devices)
        return AudioInfo(self.alignment.sample_rate, channels, self.alignment.frames)

    @property
    def shape(self) -> tuple[int, int]:
        return self.info.frames, self.info.channels

    @property
    def places(self) -> list[list[int]]:
        """For each device, where its channels are among all."""
        places = iter(np.argsort(self.order).tolist() if self.order else range(self.shape[1]))
        return [[next(places) for _ in range(device.samples.shape[1])] for device in self.devices]

    def __getitem__(self, frames: slice, /) -> Floats:
        info = self.info
        block = np.concatenate([Placed(d.samples, d.sample_rate, d.pieces, info)[frames] for d in self.devices], axis=1)
        return block.take(self.order, axis=1) if self.order else block


def align(
    recordings: Sequence[Samples], sample_rates: float | Sequence[float], *, progress: Progress = no_progress
) -> Alignment:
    """Say where each of 2 to 16 recordings of one event lies on the first one's clock. Each is (frames, channels)."""
    return Event.of(recordings, sample_rates, progress).alignment


def _checked(recordings: Any, sample_rates: Any, names: Sequence[str]) -> tuple[list[Samples], list[AudioInfo]]:
    if not isinstance(recordings, list | tuple) or not 2 <= len(recordings) <= MAX_DEVICES:
        raise InputError("invalid_file_count", f"To line up devices, give 2 to {MAX_DEVICES} files, one for each.")
    rates: Any = [sample_rates] * len(recordings) if isinstance(sample_rates, Real) else sample_rates
    if np.shape(rates) != (len(recordings),):
        raise InputError(
            "invalid_sample_rate", f"Give one sample rate, or one for each of the {len(recordings)} files."
        )
    checked = []
    for k, (x, rate) in enumerate(zip(recordings, rates, strict=True)):
        try:
            checked.append(checked_samples(x, rate))
        except InputError as error:
            raise InputError(error.code, f"{names[k] if names else f'File {k}'}: {error.detail}") from error
    return [x for x, _ in checked], [info for _, info in checked]
