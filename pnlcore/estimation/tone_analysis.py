"""Read the harmonics of a test tone at each level that it holds, as a distortion analyser does."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import rfft

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.stft import frames_of
from pnlcore.recording.line_up import find_tones
from pnlcore.recording.recording import Recording

_CYCLES, _FRAME_SECONDS = 24, 0.04  # of a frame, at least
_FEWEST_CYCLES = 12  # in a short recording. With fewer, the window no longer keeps the harmonics apart
_HOPS = 4  # in a frame
_KAISER = 14.0  # its leakage is 106 dB down
_MOST_FRAMES = 4000  # of a long recording, so many are read, spread evenly
_MOST_HARMONICS = 40
_INSIDE = 0.475  # of the sample rate: a harmonic beyond this is too near the converter's filter
_SEARCH_FRAMES = 1 << 16
_PURE = 0.9  # of a frame's power, which its harmonics must hold
_GENERATED = 0.9999  # the same for a tone to be taken for a test unasked. An organ pipe's reaches 0.9998
_FUNDAMENTAL = 0.7  # of it, which the fundamental must hold. A square wave's has 0.81
_STEADY = 0.01  # most that the level may change from one frame to the next
_STEP_DB = 0.5  # frames that lie within this are one step
_RANGE_DB = 60  # under the loudest step, others count
_FEWEST_FRAMES = 2
_SILENT = 1e-4  # of the highest power
_RIPPLE = 0.1  # of the power, from one slice of a tone to the next, as they cut its cycles
_MOSTLY = 0.6  # of the energy


@dataclass(frozen=True, eq=False)
class Step:
    """The tone at one level."""

    mean: float
    harmonics: Complexes
    """From the fundamental on, as amplitudes. A sensor without memory makes them all real."""
    noise: Floats
    """The standard deviation of each."""
    frames: int


@dataclass(frozen=True, eq=False)
class Tone:
    hertz: float
    steps: list[Step]
    """The quietest first. Empty where the channel holds no steady tone."""
    share: float
    """Of the channel's energy, that lies in those steps and is as pure as a generator's."""


def is_test_tone(recording: Recording) -> bool:
    """Whether each channel that sounds holds one tone and nothing else."""
    powers = recording.slice_power.mean(axis=0)
    sounding = np.flatnonzero(powers > _SILENT * powers.max()).tolist()
    power = recording.slice_power[:, int(powers.argmax())]
    changes = (np.abs(np.diff(power)) / (power[1:] + 1e-300))[power[1:] > _SILENT * power.max()]
    if not len(changes) or np.median(changes) > _RIPPLE:  # a quick look, which spares speech and music the rest
        return False
    return all(read_tone(recording, c).share > _MOSTLY for c in sounding) and not find_tones(recording)


def read_tone(recording: Recording, channel: int) -> Tone:
    info, pitch = recording.info, _rough_pitch(recording, channel)
    length = int(min(max(_CYCLES / pitch, _FRAME_SECONDS * info.sample_rate), info.frames / 2))
    if length * pitch < _FEWEST_CYCLES or 2 * pitch > _INSIDE:
        return Tone(pitch * info.sample_rate, [], 0.0)
    hop, window = length // _HOPS, np.kaiser(length, _KAISER)
    window *= 2 / window.sum()
    starts = np.arange(0, info.frames - length - hop + 1, hop)
    starts = starts[:: -(-len(starts) // _MOST_FRAMES)]

    def measured(pitch: float, orders: Floats) -> tuple[Complexes, Floats, Floats]:
        """For each frame and the one after it: the amplitudes at these multiples of the pitch, the mean, the power."""
        probes = window[:, None] * np.exp(-2j * np.pi * pitch * np.outer(np.arange(length) - (length - 1) / 2, orders))
        columns = []
        for start in starts.tolist():
            pair = frames_of(recording.read(start, start + length + hop)[:, channel].astype(float), length, hop)[:2]
            means = pair @ window / 2
            pair = pair - means[:, None]
            columns.append(((pair @ probes.view(float)).view(complex), means[0], pair[0] ** 2 @ window / 2))
        amplitudes, means, powers = map(np.array, zip(*columns, strict=True))
        return amplitudes, means, powers

    first, second = measured(pitch, np.ones(1))[0][:, :, 0].T
    pitch += np.angle(np.vdot(first, second) * np.exp(-2j * np.pi * pitch * hop)) / (2 * np.pi * hop)
    orders = np.arange(1, min(int(_INSIDE / pitch), _MOST_HARMONICS) + 1)
    amplitudes, means, powers = measured(pitch, np.concatenate([orders, orders - 0.5]))
    harmonics, between = np.split(amplitudes[:, 0], 2, axis=1)
    levels, later = np.abs(amplitudes[:, :, 0]).T
    steady = (np.abs(later - levels) < _STEADY * levels) & (levels**2 > 2 * _FUNDAMENTAL * powers)
    purity = (np.abs(harmonics) ** 2).sum(axis=1) / (2 * powers + 1e-300)
    steady &= purity > _PURE
    steady &= levels > levels[steady].max(initial=0) * 10 ** (-_RANGE_DB / 20)
    harmonics *= np.exp(-1j * np.outer(np.angle(harmonics[:, 0]), orders))
    steps = [_step(means[own], harmonics[own], between[own]) for own in _alike(levels, np.flatnonzero(steady))]
    share = powers[steady & (purity > _GENERATED)].sum() / (powers.sum() + 1e-300)
    return Tone(float(pitch * info.sample_rate), steps, float(share))


def _rough_pitch(recording: Recording, channel: int) -> float:
    """In cycles a sample: the strongest frequency around the loudest moment."""
    loudest = int(recording.slice_power[:, channel].argmax()) * recording.slice_frames
    start = max(min(loudest - _SEARCH_FRAMES // 2, recording.info.frames - _SEARCH_FRAMES), 0)
    x = recording.read(start, start + _SEARCH_FRAMES)[:, channel].astype(float)
    spectrum = np.abs(rfft((x - x.mean()) * np.hanning(len(x)), 2 * _SEARCH_FRAMES))
    return (1 + int(spectrum[1:].argmax())) / (2 * _SEARCH_FRAMES)


def _alike(levels: Floats, frames: np.ndarray) -> list[np.ndarray]:
    """These frames in groups of one level."""
    frames, groups = frames[np.argsort(levels[frames])], []
    while len(frames):
        own, frames = np.split(frames, [np.searchsorted(levels[frames], levels[frames[0]] * 10 ** (_STEP_DB / 20))])
        groups.append(own)
    return [group for group in groups if len(group) >= _FEWEST_FRAMES]


def _step(means: Floats, harmonics: Complexes, between: Complexes) -> Step:
    """What lies between the harmonics shows the noise, and spoils a frame that holds a click or a change of level."""
    noise = np.abs(between) ** 2
    spoilt = noise.mean(axis=1)
    weights = 1 / np.maximum(spoilt / (np.quantile(spoilt, 0.25) + 1e-300), 2) ** 2
    weights /= weights.sum()
    mean = weights @ harmonics
    variance = np.maximum(weights @ noise, weights @ np.abs(harmonics - mean) ** 2) / 2
    overlap = _HOPS / 2  # frames that share their noise, under this window
    return Step(float(weights @ means), mean, np.sqrt(variance * overlap * (weights @ weights)), len(means))
