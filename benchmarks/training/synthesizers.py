"""Sounds that are meant to have flat tops or sharp corners: beeps, oscillators, sweeps and electronic drums."""

import numpy as np
from scipy import signal

from benchmarks.training.aftermath import RATE, Generator, between, filtered


def synthetic(frames: int, rng: Generator) -> np.ndarray:
    """A few notes of one voice, with a peak of about 1."""
    voice, z = _kick if rng.random() < 0.2 else _oscillator, np.zeros(frames)
    seed, pitch, start = rng.integers(1 << 32), between(rng, 25, 2500 if rng.random() < 0.8 else 20_000), 0
    while start < frames:
        length = min(round(between(rng, 0.08, 2) * RATE), frames - start)
        z[start : start + length] = voice(np.arange(length) / RATE, pitch, np.random.default_rng(seed))
        start, pitch = (
            start + length + round(rng.choice([0, 0.15]) * rng.random() * RATE),
            pitch * between(rng, 0.7, 1.4),
        )
    return filtered(z, 2, between(rng, 800, 12_000), "low") if rng.random() < 0.3 else z


def _oscillator(t: np.ndarray, hertz: float, rng: Generator) -> np.ndarray:
    glide, vibrato = rng.choice([0, 0, 0, 1]) * rng.uniform(-2.5, 2.5), rng.choice([0, 0, 0.01])
    turns = rng.random() + np.cumsum(hertz * np.exp(glide * t + vibrato * np.sin(35 * t))) / RATE
    phase, decay = 2 * np.pi * turns, rng.choice([0, 0, 1]) * between(rng, 0.5, 12)
    shape = rng.integers(9)
    if shape < 2:
        wave = np.sin(phase) + rng.choice([0, 0, 1]) * np.sin(phase * between(rng, 1.2, 3))
    elif shape < 4:
        depth = between(rng, 0.3, 5) * np.exp(-rng.uniform(0, 3) * t)
        wave = np.sin(phase + depth * np.sin(rng.choice([0.5, 1, 2, 2, 3, 1.41]) * phase))
    else:
        grid = 2 * np.pi * np.arange(2048) / 2048
        cycle = signal.square(grid, rng.choice([0.5, 0.5, rng.uniform(0.1, 0.5)]))
        cycle = signal.sawtooth(grid, rng.choice([1, 1, 0.5])) if shape > 6 else cycle - cycle.mean()
        if rng.random() < 0.6:  # without aliasing
            cycle = np.fft.irfft(np.fft.rfft(cycle)[: 2 + int(between(rng, 3000, 20_000) / hertz)], len(grid))
        wave = cycle[(turns % 1 * len(grid)).astype(int)]
    edge = rng.choice([1e-6, 0.002, 0.02])
    return wave * np.exp(-decay * t) * np.minimum(np.minimum(t, t[::-1]) / edge, 1)


def _kick(t: np.ndarray, _: float, rng: Generator) -> np.ndarray:
    hertz = between(rng, 35, 80) + between(rng, 40, 400) * np.exp(-t / between(rng, 0.005, 0.06))
    wave, drive = np.sin(2 * np.pi * np.cumsum(hertz) / RATE), between(rng, 0.1, 6)
    return np.tanh(drive * wave) / np.tanh(drive) * np.exp(-(t - rng.choice([0, 0.1])).clip(0) * between(rng, 3, 25))
