"""Samples to files, in the format and the bits that were asked for, with nothing clipped on the way."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnlcore.errors import InputError
from pnlcore.hosting import Floats, Samples
from pnlcore.result import AudioInfo
from service.audio.decoding import MEMORY_SAMPLES
from service.audio.labels import Labels
from service.audio.store import keep
from service.audio.wav_writer import write_wav

_FLAC_CHANNELS = 8
_BLOCK_FRAMES = 1 << 16
_DITHERED_BITS = 16  # the rounding of 24 bits lies under the noise of any converter


@dataclass(frozen=True)
class Level:
    peak: float
    """The largest magnitude before the gain. Full scale is 1."""
    gain: float


def write_audio(
    output: Path,
    info: AudioInfo,
    blocks: Iterable[Floats],
    labels: Labels,
    *,
    output_format: str = "wav",
    bits: int | None = None,
    split: bool = False,
    scratch: Path | None = None,
) -> Level:
    """With `split`, each channel goes to a file of its own, which `numbered` names. All get the same gain."""
    bits = bits or (24 if output_format == "flac" else 32)
    if output_format == "flac" and info.channels > _FLAC_CHANNELS and not split:
        raise InputError(
            "conflicting_params",
            f"FLAC holds at most {_FLAC_CHANNELS} channels, and there are {info.channels} sources. Ask for WAV.",
        )
    meter = _Meter(info.channels, bits)
    if bits == 32 and not split:
        _write(output, info, meter.measure(blocks), output_format, bits, labels)
        return meter.level
    with ExitStack() as stack:
        samples = keep(meter.measure(blocks), info.channels, MEMORY_SAMPLES, scratch, stack)
        if not split:
            _write(output, info, _converted(samples, range(info.channels), meter), output_format, bits, labels)
        for c in range(info.channels) if split else ():
            one = replace(info, channels=1)
            _write(numbered(output, c), one, _converted(samples, [c], meter), output_format, bits, labels.of_others(1))
    return meter.level


def numbered(path: Path, channel: int) -> Path:
    return path.with_name(f"{path.stem}-{channel}{path.suffix}")


def _write(path: Path, info: AudioInfo, blocks: Iterable[NDArray[Any]], kind: str, bits: int, labels: Labels) -> None:
    with path.open("wb") as file:
        if kind == "flac":
            from service.audio.flac_writer import write_flac  # slow to import

            write_flac(file, info, blocks, bits, labels)
        else:
            write_wav(file, info, blocks, bits, labels)


class _Meter:
    """Finds the gain, and the channels that need dither: one that the bits hold exactly is left as it is."""

    def __init__(self, channels: int, bits: int) -> None:
        self.bits, self.full_scale = bits, 2.0 ** (bits - 1)
        self.needs_dither = np.zeros(channels, bool)
        self._low = self._high = 0.0

    def measure(self, blocks: Iterable[Floats]) -> Iterator[Floats]:
        for block in blocks:
            self._low, self._high = min(self._low, float(block.min())), max(self._high, float(block.max()))
            if self.bits == _DITHERED_BITS and not self.needs_dither.all():
                steps = block.clip(-2, 2) * np.float32(self.full_scale)
                self.needs_dither |= (steps != np.rint(steps)).any(axis=0)
            yield block

    @property
    def level(self) -> Level:
        peak = max(-self._low, self._high)
        room = int(self.needs_dither.any())  # dither moves a sample by up to one step
        top, bottom = (self.full_scale - 1 - room) / self.full_scale, (room - self.full_scale) / self.full_scale
        fits = self.bits == 32 or (bottom <= self._low and self._high <= top)
        return Level(peak, 1.0 if fits else (1 - 2 / self.full_scale) / peak)


def _converted(samples: Samples, channels: Iterable[int], meter: _Meter) -> Iterator[NDArray[Any]]:
    channels, gain = list(channels), meter.level.gain
    dithered = meter.bits == _DITHERED_BITS and (gain != 1 or meter.needs_dither.any())
    noises = [np.random.default_rng(c) for c in channels]  # a channel is the same, alone or among the others
    for start in range(0, samples.shape[0], _BLOCK_FRAMES):
        block = samples[start : start + _BLOCK_FRAMES]
        block = block if len(channels) == block.shape[1] else block[:, channels]
        if meter.bits == 32:
            yield block
            continue
        steps = np.multiply(block, gain * meter.full_scale, dtype=float)
        for c, column, noise in zip(channels, steps.T, noises, strict=True) if dithered else ():
            if meter.needs_dither[c] or (gain != 1 and column.any()):
                column += np.subtract(*noise.random((2, len(column)), np.float32))  # triangular
        yield np.rint(steps, out=steps).astype(np.int32)
