"""Clipped excerpts with their truth, varied in pitch, tone, rate, room, noise, channels and depth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from benchmarks.training import marker_lessons
from benchmarks.training.aftermath import between
from benchmarks.training.corpus import Sound
from pnlcore.damage.marked_clipping import marked_overload
from pnlcore.damage.marker import Look
from pnlcore.damage.marker_input import RATE
from pnlcore.damage.overload import Undoing
from pnlcore.declipping.restoring import Restoration
from pnlcore.declipping.unknowns import Unknowns

_SECONDS = 0.9
_DEEP_SHARE = 0.35  # of the lessons, in which most of the sound is lost
_FEWEST_MARKS, _EDGE_SECONDS = 0.004, 0.01  # in seconds
_RATES = 8_000, 11_025, 11_025, 11_025, 16_000, 16_000, 22_050, 44_100  # a low rate teaches as much for less
_SPEECH_RATES = 8_000, *[16_000] * 6, 24_000, 48_000, 48_000
_CHANNELS = *[1] * 12, *[2] * 6, 3


@dataclass(frozen=True)
class Lesson:
    """An excerpt on its way through the passes."""

    restoration: Restoration
    truth: np.ndarray

    def error(self, values: np.ndarray) -> float:
        return float(np.sum((values - self.truth) ** 2)) + 1e-12


def draw_lesson(sounds: Sequence[Sound], speech: bool, soft: bool, rng: np.random.Generator) -> Lesson | None:
    """At a rail, or deep in soft saturation. None where the excerpt is too quiet for that."""
    channels = int(rng.choice(_CHANNELS))
    rates = _SPEECH_RATES if speech else _RATES
    rate = int(rng.choice(rates if channels == 1 else rates[:-2]))
    count, roomy = rng.choice([1, 1, 1, 1, 1, 2] if channels == 1 else [1, 2, 2, 2, 2, 3]), rng.random() < 0.5
    excerpts = (_excerpt(sounds[rng.integers(len(sounds))], rate, rng) for _ in range(count))
    z = sum(_heard(each, channels, rate, roomy, rng) for each in excerpts)
    fade = np.minimum(np.arange(z.shape[1]) / (0.1 * rate), 1)
    z = z * fade * fade[::-1]
    z = z / (z.std() + 1e-12) + 10 ** rng.uniform(-4.5, -2.3) * rng.standard_normal(z.shape)
    levels = np.abs(z).max() * np.geomspace(0.008, 0.9, 48)
    lost = np.array([np.mean(np.maximum(np.abs(z[:, ::5]) - level, 0) ** 2) for level in levels])
    decibels = between(rng, 0.5, 5) if rng.random() < _DEEP_SHARE else rng.uniform(3, 19)
    level = levels[np.argmin(np.abs(10 * np.log10(lost + 1e-12) + decibels))]
    high = level * (1 if rng.random() < 0.75 else rng.uniform(0.8, 3))
    side, trust = (z >= high).astype(np.float32) - (z <= -level), np.zeros_like(z)
    y = bounds = np.clip(z, -level, high)
    if soft:
        y, bounds, trust, side = _saturated(z, np.abs(z).max() / between(rng, 3, 25), rng)
    places = np.nonzero(side)
    if len(places[0]) < 30:
        return None
    gains = np.exp2(rng.uniform(-0.5, 0.5, (channels, 1))) / y.std(axis=1, keepdims=True)
    y, bounds, trust, z = (each.astype(np.float32) for each in (y * gains, bounds * gains, trust / gains**2, z * gains))
    restoration = Restoration(y, Unknowns(*places, side[places], bounds[places], y[places], trust[places]), rate)
    restoration.seconds *= 1.2 ** rng.uniform(-1, 1)
    return Lesson(restoration, z[places])


def draw_marked_lesson(corpus: dict[str, list[Sound]], rng: np.random.Generator) -> Lesson | None:
    """Clipped and then coded or filtered, with the samples that the shipped marker takes for lost."""
    made = marker_lessons.draw_lesson(corpus, rng, only_clipped=True)
    rate, x, excess = RATE // made.down, *(each[:: made.down].astype(np.float32) for each in (made.heard, made.excess))
    level = x.std() * np.float32(2 ** rng.uniform(-0.5, 0.5)) + 1
    overload = marked_overload(x / level, Look(x / level, rate).marks, 0, rate)
    undoing, truth = Undoing(overload, x / level, 0, rate), Undoing(overload, (x + excess) / level, 0, rate).linear
    unknowns = undoing.unknowns
    if unknowns.shown is None or len(unknowns) < _FEWEST_MARKS * rate:
        return None
    unknowns = unknowns.where(
        (unknowns.times > _EDGE_SECONDS * rate) & (unknowns.times < len(x) - _EDGE_SECONDS * rate)
    )
    return Lesson(Restoration(undoing.linear[None], unknowns, rate), truth[unknowns.times]) if unknowns else None


def _saturated(z: np.ndarray, level: float, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Through tanh, with noise, and back: the values, their bounds, their trust, and the side of the doubtful ones."""
    noise = 10 ** rng.uniform(-4.5, -2.2)
    x = (np.tanh(z / level) + noise * rng.standard_normal(z.shape)).clip(noise - 1, 1 - noise)
    errors = level * noise / (1 - x**2)
    side = (np.sign(x) * (errors > 0.1) * (1 - x**2 < 0.1)).astype(np.float32)
    return level * np.arctanh(x), level * np.arctanh(x - 2.5 * noise * side), errors**-2 * (np.abs(x) < 1 - noise), side


def _excerpt(sound: Sound, rate: int, rng: np.random.Generator) -> np.ndarray:
    up, frames = round(24 * rate / sound.rate * rng.uniform(0.85, 1.15)), round(_SECONDS * rate)
    size = frames * 24 // up + 1
    start = rng.integers(max(len(sound.samples) - size, 1))
    z = signal.resample_poly(sound.samples[start : start + size], up, 24)[:frames]
    angle, (zero, pole) = 2 * np.pi * 100 * 30 ** rng.random() / rate, rng.uniform(0.2, 0.7, 2)
    z = signal.lfilter(*([1, -2 * np.exp(-w * angle) * np.cos(angle), np.exp(-2 * w * angle)] for w in (zero, pole)), z)
    return np.pad(z, (0, frames - len(z))) / (z.std() + 1e-9) * rng.uniform(0.4, 1)


def _heard(z: np.ndarray, channels: int, rate: int, roomy: bool, rng: np.random.Generator) -> np.ndarray:
    """Panned, or at microphones in a room. The echoes are alike in all channels at low frequencies."""
    gains = rng.uniform(0.2, 1, (channels, 1)) * rng.choice([-1, 1], (1 if roomy else channels, 1))
    if not roomy:
        return gains * z
    tails = rng.standard_normal((channels, round(rng.uniform(0.2, 1.2) * rate / 2)))
    tails += signal.lfilter(*signal.butter(1, rng.uniform(100, 1500), fs=rate), tails[0] - tails)
    tails *= np.geomspace(1, 0.03, tails.shape[1])
    tails = signal.lfilter([1], [1, -np.exp(-2 * np.pi * 3000 / rate)], tails)
    responses = tails * 10 ** rng.uniform(-1.1, 0) / np.linalg.norm(tails[0])
    delays = 8 + rng.uniform(0, 1e-3 * rate, (channels, 1)) * (channels > 1)
    responses[:, :64] += gains * np.sinc(np.arange(64) - delays) * np.exp(-(((np.arange(64) - delays) / 6) ** 2))
    return signal.fftconvolve(z[None], responses, axes=1)[:, : len(z)]
