"""What the loud passages of a recording hold."""

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.stft import analyze, sine_window
from pnlcore.recording.facts import Recording

_SPEECH_BAND = 8_000  # Hz; above it, only what carries real power is worth its cost
_BEYOND_BAND = 0.02  # share of the power that may lie above the band
_EMPTY = 1e-8  # a bin this far under the mean was emptied by a resampler or a codec, after the sensor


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
    length = min(512, recording.info.frames)
    loudness = recording.loudness
    starts = np.minimum(np.argsort(-loudness)[:64] * recording.slice_frames, recording.info.frames - length)
    samples = np.concatenate([recording.read(start, start + length) for start in starts.tolist()])
    signal = ((samples - recording.rest) / recording.peak).T.astype(np.float32)
    power = (np.abs(analyze(signal, sine_window(length, 4), length)) ** 2).sum(axis=(0, 1), dtype=float)
    carried = np.searchsorted(np.cumsum(power), (1 - _BEYOND_BAND) * power.sum()) / len(power)
    filled = (np.flatnonzero(power >= _EMPTY * power.mean())[-1] + 1) / len(power)
    return float(min(filled, max(2 * _SPEECH_BAND / recording.info.sample_rate, 1.25 * carried)))
