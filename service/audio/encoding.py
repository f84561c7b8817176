"""Samples to WAV or FLAC, in the bits that were asked for, with nothing clipped on the way."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from pnlcore.errors import InputError
from pnlcore.hosting import Floats, Samples
from pnlcore.result import AudioInfo
from service.audio.labels import Labels
from service.audio.levels import Fit, Held, Level, Meter, Rounder, lowering
from service.audio.store import blocks_of
from service.audio.wav_writer import write_wav

_FLAC_CHANNELS = 8
_BY_FORMAT = Fit()


def write_audio(
    output: Path,
    info: AudioInfo,
    blocks: Iterable[Floats],
    labels: Labels,
    *,
    output_format: str = "wav",
    bits: int | None = None,
    fit: Fit = _BY_FORMAT,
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
    # Only the limiter leaves what is outside the spans as it was.
    how = fit.how or (None if bits == 32 else "lower" if fit.spans is None else "limit")
    if how is None and fit.loudness is None and not split:
        meter = Meter(info.channels, Fit())
        _write(output, info, meter.measure(blocks), output_format, bits, labels)
        return Level(meter.peak)
    with ExitStack() as stack:
        held = Held(info, blocks, fit, labels.mask, scratch, stack)
        changed, peak = held.meter.changed.any(), held.meter.peak
        if how != "lower" and not changed and (peak <= 1 or bits == 32):
            how = None
        samples, level = held.fitted(how, lowering(peak, bits), holds_overs=bits == 32)
        if changed or samples is not held.samples:
            labels = labels.unmeasured()
        if not split:
            write_samples(output, info, samples, labels, output_format, bits)
        for c in range(info.channels) if split else ():
            one = replace(info, channels=1)
            _write(numbered(output, c), one, _rounded(samples, [c], bits), output_format, bits, labels.of_others(1))
    return level()


def write_samples(output: Path, info: AudioInfo, samples: Samples, labels: Labels, kind: str, bits: int) -> None:
    """For samples that fit."""
    _write(output, info, _rounded(samples, range(info.channels), bits), kind, bits, labels)


def numbered(path: Path, channel: int) -> Path:
    return path.with_name(f"{path.stem}-{channel}{path.suffix}")


def _write(path: Path, info: AudioInfo, blocks: Iterable[NDArray[Any]], kind: str, bits: int, labels: Labels) -> None:
    with path.open("wb") as file:
        if kind == "flac":
            from service.audio.flac_writer import write_flac  # slow to import

            write_flac(file, info, blocks, bits, labels)
        else:
            write_wav(file, info, blocks, bits, labels)


def _rounded(samples: Samples, channels: Sequence[int], bits: int) -> Iterator[NDArray[Any]]:
    rounder = Rounder(bits, channels)
    for block in blocks_of(samples):
        block = block if len(channels) == block.shape[1] else block[:, channels]
        yield block if bits == 32 else rounder(block)
