"""Choose the bounded part of a recording on which its room is learnt."""

from collections.abc import Callable

import numpy as np

from pnlcore.numerics.arrays import Floats, Ints, Progress
from pnlcore.numerics.hermitian import squared
from pnlcore.numerics.stft import analyze, frame_length, sine_window
from pnlcore.recording.recording import Recording

Reader = Callable[[int, int], Floats]
"""Gives (channels, frames) from a start to a stop, with silence beyond the recording's ends."""
Passages = tuple[tuple[int, int], ...]
"""The start and stop of each, in order."""

_PASSAGE_SECONDS = 1.5
_PASSAGES = 14  # 21 s; more gains a few tenths of a dB
_MOST_SAMPLES = 1 << 23  # in all channels: bounds the memory at high rates
_MOST_COMPARED = 4096  # passages; the loudest of each run of them stands for it in a longer recording
_FADE_SECONDS = 0.05
_SILENT = 1e-4  # of the mean power
_FRAME_SECONDS, _HIGHEST = 0.032, 4000.0  # of the spectra by which passages are compared
_ONCE_MORE = 0.5  # the higher, the more passages a source gets before it counts as known


def choose_passages(recording: Recording, read: Reader, progress: Progress) -> Passages:
    """All that sounds of a short recording, and the most unlike passages of a long one."""
    info, loudness = recording.info, recording.loudness
    length, wanted = _length_and_number(recording)
    power = np.add.reduceat(loudness, np.arange(0, len(loudness), length // recording.slice_frames))
    chosen = np.flatnonzero(power > _SILENT * power.mean())
    if len(chosen) > _MOST_COMPARED:
        chosen = np.array([run[power[run].argmax()] for run in np.array_split(chosen, _MOST_COMPARED)])
    if len(chosen) > wanted:
        marks = []
        for start in (chosen * length).tolist():
            progress("sources", 0.5 * start / info.frames)
            marks.append(_mark(read(start, start + length), info.sample_rate))
        chosen = np.sort(chosen[_most_unlike(np.array(marks), wanted)])
    return _runs(chosen, length, info.frames)


def passages_with(recording: Recording, evidence: Floats, step: int) -> Passages:
    """Each source in turn takes the passage that has most of it. `evidence` is (sources, steps of `step` frames)."""
    length, wanted = _length_and_number(recording)
    sums = np.add.reduceat(evidence, np.arange(0, recording.info.frames, length) // step, axis=1)
    ranked = np.argsort(-sums, axis=1, kind="stable").T.ravel().tolist()
    chosen = list(dict.fromkeys(ranked))[: max(wanted, len(evidence))]
    return _runs(np.sort(chosen or [0]), length, recording.info.frames)


def _length_and_number(recording: Recording) -> tuple[int, int]:
    info, size = recording.info, recording.slice_frames
    length = max(round(_PASSAGE_SECONDS * info.sample_rate / size), 1) * size
    return length, max(min(_PASSAGES, _MOST_SAMPLES // (length * info.channels)), 1)


def _runs(chosen: Ints, length: int, frames: int) -> Passages:
    runs = np.split(chosen, np.flatnonzero(np.diff(chosen) > 1) + 1)
    return tuple((int(run[0]) * length, min(int(run[-1] + 1) * length, frames)) for run in runs)


def join(read: Reader, passages: Passages, sample_rate: int) -> Floats:
    """The passages end to end. A fade that all channels share keeps every source on its direction."""
    parts = []
    for start, stop in passages:
        frames = np.arange(stop - start, dtype=np.float32)
        rise = np.minimum(np.minimum(frames, frames[::-1]) / np.float32(_FADE_SECONDS * sample_rate), 1)
        parts.append(read(start, stop) * (rise * rise * (3 - 2 * rise)))
    return np.concatenate(parts, axis=1)


def _mark(y: Floats, sample_rate: int) -> Floats:
    """Where a passage's sound comes from: in each bin, the channels' coherence and balance. Noise gives nearly 0."""
    length = frame_length(_FRAME_SECONDS, sample_rate)
    spectra = analyze(y, sine_window(length), length)[:, :, : int(_HIGHEST * length / sample_rate)]
    power = squared(spectra)
    weights = 1 / np.sqrt(power.sum(axis=0) + 1e-20)
    total = (power * weights).sum(axis=(0, 1)) + 1e-20
    cross = 2 * (spectra[1:] * spectra[:-1].conj() * weights).sum(axis=1) / total
    balance = (np.diff(power, axis=0) * weights).sum(axis=1) / total
    return np.concatenate([cross.real, cross.imag, balance * np.abs(cross)], axis=None)


def _most_unlike(marks: Floats, wanted: int) -> list[int]:
    """Greedily, the passage of which those before it tell least: a Gaussian process's largest variance."""
    left = marks.astype(float)
    chosen: list[int] = []
    noise = _ONCE_MORE * float(np.median((left**2).sum(axis=1))) + 1e-20
    for _ in range(wanted):
        variance = (left**2).sum(axis=1)
        variance[chosen] = -1
        chosen.append(int(variance.argmax()))
        newest, size = left[chosen[-1]].copy(), variance[chosen[-1]] + 1e-20
        left -= np.outer(left @ newest, newest) * (1 - np.sqrt(noise / (noise + size))) / size
    return chosen
