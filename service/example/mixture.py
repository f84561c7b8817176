"""A generated mixture to try: a singer, a reed and a plucked string, through two saturating sensors."""

import io
import wave
from functools import cache

import numpy as np

from pnlcore.hosting import Floats

SAMPLE_RATE = 16_000
MIXING_MATRIX = np.array([[0.94, 0.50, 0.77], [0.34, 0.87, -0.64]])

_BEAT = 0.3  # seconds
_BEATS = 24
_NOISE_FLOOR = 1e-4  # under every source, as in a real recording
_HIGHEST_PARTIAL = 5_000.0

# (first beat, beats, MIDI pitch). Each plays alone, as the paper's method needs, and then all play together.
_STRING = (
    (0, 1, 48), (1, 1, 55), (2, 1, 52), (3, 1, 55),
    (12, 1, 48), (13, 1, 55), (14, 1, 53), (15, 1, 48), (16, 1, 55), (17, 1, 50), (18, 1, 43), (19, 1, 47), (20, 4, 48),
)  # fmt: skip
_REED = (
    (4, 1, 72), (5, 1, 76), (6, 0.5, 74), (6.5, 0.5, 72), (7, 1, 71),
    (12.5, 1.5, 76), (14, 1, 77), (15, 1, 81), (16, 1.5, 79), (17.5, 0.5, 77), (18, 2, 74), (20, 3, 76),
)  # fmt: skip
_SINGER = (
    (8, 1, 64), (9, 1, 65), (10, 2, 62),
    (13, 1, 60), (14, 2, 62), (16.5, 1.5, 59), (18, 1.5, 65), (20, 3.5, 67),
)  # fmt: skip

_VOWELS = ((800, 1150, 2900), (450, 800, 2830), (400, 1700, 2600))  # the formants of ah, oh and eh, in Hz


@cache
def example_wav() -> bytes:
    """The mixture as a 16-bit stereo WAV file."""
    return as_wav(sensors(example_sources() @ MIXING_MATRIX.T))


def as_wav(x: Floats) -> bytes:
    buffer = io.BytesIO()
    with wave.open(buffer, "wb") as file:
        file.setparams((x.shape[1], 2, SAMPLE_RATE, 0, "NONE", ""))
        file.writeframes(np.round(32767 * x).astype(np.int16).tobytes())
    return buffer.getvalue()


def example_sources() -> Floats:
    """The true sources, (frames, 3), each with a peak of one."""
    frames = round(_BEATS * _BEAT * SAMPLE_RATE)
    sources = np.zeros((frames, 3))
    for track, (play, score) in zip(sources.T, ((_sing, _SINGER), (_blow, _REED), (_pluck, _STRING)), strict=True):
        for beat, beats, pitch in score:
            start = round(beat * _BEAT * SAMPLE_RATE)
            t = np.arange(round(beats * _BEAT * SAMPLE_RATE)) / SAMPLE_RATE
            track[start : start + len(t)] += play(t, 440 * 2 ** ((pitch - 69) / 12))
    return sources / np.abs(sources).max(axis=0) + _NOISE_FLOOR * np.random.default_rng(0).standard_normal((frames, 3))


def sensors(linear: Floats) -> Floats:
    """The true sensors, for (frames, 2): a symmetric soft clipper, and one that gives way sooner on one side."""
    return (
        np.stack([0.9 * np.tanh(1.6 * linear[:, 0]), 0.6 * (np.arctan(2.8 * linear[:, 1] + 0.25) - np.arctan(0.25))], 1)
        * 0.95
    )


def _sing(t: Floats, pitch: float) -> Floats:
    """Partials shaped by a vowel's formants, with a scoop into the note and a vibrato."""
    bend = 1 - 0.04 * np.exp(-t / 0.04) + 0.015 * np.minimum(t / 0.3, 1) * np.sin(2 * np.pi * 5.5 * t)
    orders = _orders(pitch)
    frequency = pitch * bend[:, None] * orders
    response = np.prod([1 / (1 - (frequency / f) ** 2 + 0.14j * frequency / f) for f in _VOWELS[round(pitch) % 3]], 0)
    note = (response / orders**1.5 * np.exp(1j * _phase(pitch * bend)[:, None] * orders)).real.sum(axis=1)
    return note / np.abs(note).max() * _envelope(t, 0.07, 0.12)


def _blow(t: Floats, pitch: float) -> Floats:
    """Strong odd partials that brighten as the note swells, as a clarinet's do."""
    orders = _orders(pitch)
    level = _envelope(t, 0.05, 0.1)[:, None]
    phase = _phase(pitch * (1 + 0.003 * np.sin(2 * np.pi * 4.7 * t)))[:, None]
    return (np.where(orders % 2, 1, 0.2) / orders * level ** (1 + orders / 4) * np.sin(phase * orders + orders**2)).sum(
        1
    )


def _pluck(t: Floats, pitch: float) -> Floats:
    """A slightly stiff string, plucked near its end: the higher partials die first."""
    orders = _orders(pitch)
    frequency = pitch * orders * np.sqrt(1 + 2e-4 * orders**2)
    decay = np.exp(-t[:, None] * (2.5 + 0.7 * orders))
    partials = np.sin(0.17 * np.pi * orders) / orders * decay * np.sin(2 * np.pi * frequency * t[:, None] + orders**2)
    return partials.sum(axis=1) * _envelope(t, 0.004, 0.06)


def _orders(pitch: float) -> Floats:
    return np.arange(1.0, _HIGHEST_PARTIAL / pitch)


def _phase(frequency: Floats) -> Floats:
    return 2 * np.pi * np.cumsum(frequency) / SAMPLE_RATE


def _envelope(t: Floats, attack: float, release: float) -> Floats:
    return (
        np.sin(np.pi / 2 * np.minimum(t / attack, 1)) ** 2 * np.sin(np.pi / 2 * np.minimum(t[::-1] / release, 1)) ** 2
    )
