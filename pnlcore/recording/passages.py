"""What the loud passages of a recording hold."""

from dataclasses import replace

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.hermitian import squared
from pnlcore.numerics.stft import analyze, sine_window
from pnlcore.recording.recording import Recording

_SPEECH_BAND = 8_000  # Hz; above it, only what carries real power is worth its cost
_BEYOND_BAND = 0.02  # share of the power that may lie above the band
_EMPTY = 1e-8  # a bin this far under the mean was emptied by a resampler or a codec, after the sensor
_PASSAGES, _PASSAGE_SECONDS = 4, 3.0  # enough to tell the filters
_BANDS = 96
_CLIFF = 10**2.2  # fall in power across a filter's edge
_LEVEL = 10**1.2  # what lies beyond the edge is noise if it is level within this factor, or else
_GONE = 1e-8  # if it is this far under the strongest band


def draw_runs(recording: Recording, draws: int, longest: int) -> tuple[Floats, Floats]:
    """Runs of frames drawn by their energy, as distortion lives in the loud ones, and weights that undo that bias.

    The runs are (runs, frames, channels). No run comes twice, so there may be fewer than `draws`.
    """
    loudness = recording.loudness
    energy = np.cumsum(loudness)
    drawn = np.searchsorted(energy, energy[-1] * (np.arange(draws) + 0.5) / draws)
    slices, times = np.unique(drawn, return_counts=True)
    size, length = recording.slice_frames, min(recording.slice_frames, longest)
    runs = np.array([recording.read_padded(start, start + length) for start in (slices * size).tolist()])
    weights = times / np.maximum(loudness[slices], 1e-300)
    return runs, weights / weights.sum()


def useful_band(recording: Recording) -> float:
    """The share of the spectrum, from 0 Hz up, that is worth analysing."""
    power = _loud_spectrum(recording, 512)
    carried = np.searchsorted(np.cumsum(power), (1 - _BEYOND_BAND) * power.sum()) / len(power)
    filled = (np.flatnonzero(power >= _EMPTY * power.mean())[-1] + 1) / len(power)
    return float(min(filled, max(2 * _SPEECH_BAND / recording.info.sample_rate, 1.25 * carried)))


def passband_hz(recording: Recording) -> float:
    """Where a resampler or a codec cut the sound off, its overtones included. Else half the sample rate."""
    rate, power = recording.info.sample_rate, _loud_spectrum(recording, 8 * _BANDS)
    if len(power) <= 4 * _BANDS:
        return rate / 2
    power = power[1:].reshape(_BANDS, -1).mean(axis=1)
    most, least = (extreme.accumulate(power[::-1])[::-1] for extreme in (np.maximum, np.minimum))
    level = most < np.maximum(_LEVEL * least, _GONE * power.max())  # from each band on
    for k in (k for k in range(_BANDS // 8, _BANDS - 4) if level[k]):
        edge = max(3, k // 12)
        if (before := power[k - 2 * edge : k - edge].min()) > _CLIFF * most[k]:
            passed = np.flatnonzero(power[:k] > before / 4)[-1]
            return float((passed + 1) / _BANDS * rate / 2)
    return rate / 2


def loud_passages(recording: Recording) -> tuple[Recording, tuple[int, ...]]:
    """The recording itself if it is short. Else its loudest passages for each channel in turn, and where they join."""
    size, channels = recording.slice_frames, recording.info.channels
    count = round(_PASSAGE_SECONDS * recording.info.sample_rate / size)
    if len(recording.slice_power) <= (_PASSAGES + 1) * count:
        return recording, ()
    running = np.cumsum(np.pad(recording.slice_power[:-1] ** 2, ((1, 0), (0, 0))), axis=0)
    loudness, firsts = running[count:] - running[:-count], []
    for turn in range(_PASSAGES):
        firsts.append(int(loudness[:, turn % channels].argmax()))
        loudness[max(firsts[-1] - count + 1, 0) : firsts[-1] + count] = -1
    firsts = sorted(set(firsts))
    samples = np.concatenate([recording.read(first * size, (first + count) * size) for first in firsts])
    power = np.concatenate([recording.slice_power[first : first + count] for first in firsts])
    passages = replace(recording, samples=samples, info=replace(recording.info, frames=len(samples)), slice_power=power)
    return passages, tuple(range(count * size, len(samples), count * size))


def _loud_spectrum(recording: Recording, length: int) -> Floats:
    length = min(length, recording.info.frames)
    starts = np.minimum(np.argsort(-recording.loudness)[:64] * recording.slice_frames, recording.info.frames - length)
    samples = np.concatenate([recording.read(start, start + length) for start in starts.tolist()])
    signal = recording.scaled(samples, recording.peak.clip(1e-30))
    return squared(analyze(signal, sine_window(length, 4), length)).sum(axis=(0, 1), dtype=float)
