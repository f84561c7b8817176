"""Clipped excerpts with their truth, varied in pitch, rate, room, noise and depth."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from pnlcore.numerics.stft import frame_length
from pnlcore.sensors.declipping.arches import arches
from pnlcore.sensors.declipping.unknowns import Unknowns

_SECONDS = 1.0
_RATES = 8_000, 11_025, 11_025, 16_000, 16_000, 22_050, 44_100  # a low rate teaches as much for less


@dataclass(frozen=True)
class Sound:
    samples: np.ndarray
    rate: int
    frame_seconds: tuple[float, float]
    """The range of frame lengths that suit it."""


@dataclass
class Lesson:
    """An excerpt on its way through the passes."""

    y: np.ndarray
    unknowns: Unknowns
    truth: np.ndarray
    rate: int
    frame_seconds: float
    passes: int = 0

    def error(self, values: np.ndarray) -> float:
        return float(np.sum((values - self.truth) ** 2)) + 1e-12

    def length(self, rng: np.random.Generator) -> int:
        return frame_length(self.frame_seconds * 1.6 ** rng.uniform(-1, 1), self.rate)


def draw_lesson(sound: Sound, rng: np.random.Generator) -> Lesson | None:
    """None where the excerpt is too quiet to clip."""
    rate = int(rng.choice(_RATES if sound.rate > 16_000 else (8_000, *[16_000] * 5, 44_100)))
    z = _in_a_room(_excerpt(sound, rate, rng), rate, rng)
    fade = np.minimum(np.arange(len(z)) / (0.1 * rate), 1)
    z = z * fade * fade[::-1] * rng.choice([-1, 1])
    z = z / (z.std() + 1e-12) + 10 ** rng.uniform(-4.2, -2.3) * rng.standard_normal(len(z))
    levels = np.abs(z).max() * np.geomspace(0.02, 0.9, 40)
    lost = np.array([np.mean(np.maximum(np.abs(z[::5]) - level, 0) ** 2) for level in levels])
    level = levels[np.argmin(np.abs(10 * np.log10(lost + 1e-12) + rng.uniform(3, 20)))]
    high = level * (1 if rng.random() < 0.75 else rng.uniform(0.8, 3))
    side = (z >= high).astype(np.float32) - (z <= -level)
    times = np.flatnonzero(side)
    if len(times) < 30:
        return None
    y = np.clip(z, -level, high).astype(np.float32)[None]
    unknowns = Unknowns(0 * times, times, side[times], y[0, times], y[0, times], np.zeros(len(times), np.float32))
    y[0, times] = arches(y, unknowns)
    return Lesson(y, unknowns, z[times].astype(np.float32), rate, np.exp(rng.uniform(*np.log(sound.frame_seconds))))


def _excerpt(sound: Sound, rate: int, rng: np.random.Generator) -> np.ndarray:
    up = round(24 * rate / sound.rate * rng.uniform(0.85, 1.15))
    size = round(_SECONDS * rate * 24 / up)
    start = rng.integers(max(len(sound.samples) - size, 1))
    return signal.resample_poly(sound.samples[start : start + size], up, 24)


def _in_a_room(z: np.ndarray, rate: int, rng: np.random.Generator) -> np.ndarray:
    if rng.random() < 0.4:
        return z
    decay = rng.uniform(0.2, 1.5)
    tail = rng.standard_normal(round(decay * rate / 2))
    tail = signal.lfilter([1], [1, -np.exp(-2 * np.pi * 3000 / rate)], tail * np.geomspace(1, 0.03, len(tail)))
    response = tail * 10 ** rng.uniform(-1.1, 0) / np.linalg.norm(tail)
    response[0] += 1
    return signal.fftconvolve(z, response)[: len(z)]
