"""Generated talkers that overlap as real ones do, and mixtures of them with known truth."""

from functools import cache

import numpy as np

from benchmarks.scenes import Scene

RATE = 16_000
SENSORS = (
    lambda t: np.tanh(2 * t) / 2,
    lambda t: np.arctan(4 * t) / 4,
    lambda t: (np.tanh(2 * t + 0.4) - np.tanh(0.4)) * np.cosh(0.4) ** 2 / 2,
    lambda t: t / (1 + 2 * np.abs(t)),
) * 2  # each has slope 1 at zero
MATRICES = {
    1: [[0.8], [0.6]],
    2: [[0.9, 0.45], [-0.44, 0.89]],
    3: [[0.5, 0.95, 0.6], [-0.87, 0.3, 0.8]],
}


@cache
def voice(seed, seconds=3.0, rate=RATE, pauses=True):
    """Syllables of a gliding pitch with random formants: the same sound at any sample rate."""
    rng = np.random.default_rng(seed)
    signal = np.zeros(round(seconds * rate))
    start = rng.uniform(0, 0.2) * pauses
    while start < seconds:
        length, pitch, glide = rng.uniform(0.12, 0.35), rng.uniform(100, 260), rng.uniform(-0.5, 0.5)
        t = np.arange(round(length * rate)) / rate
        harmonics = np.arange(1, int(3200 / pitch))
        formants = rng.uniform([250, 900], [800, 2800])
        gains = 0.02 + (1 / (1 + ((harmonics[:, None] * pitch - formants) / 120) ** 2)).sum(axis=1)
        phases = 2 * np.pi * (np.outer(pitch * (t + glide * t * t), harmonics) + rng.random(len(harmonics)))
        syllable = np.sin(phases) @ gains * np.sin(np.pi * t / length) * rng.uniform(0.3, 1)
        room = signal[round(start * rate) :][: len(t)]
        room += syllable[: len(room)]
        start += length + rng.uniform(0.03, 0.25) if pauses else length / 3
    signal = signal / np.abs(signal).max() + 1e-4 * rng.standard_normal(len(signal))
    signal.flags.writeable = False
    return signal


def scene(sources=2, matrix=None, sensors=SENSORS, seed=0, rate=RATE, seconds=3.0, pauses=True, **changes):
    matrix = np.array(MATRICES[sources] if matrix is None else matrix, dtype=float)
    talkers = np.stack([voice(100 * seed + k, seconds, rate, pauses) for k in range(matrix.shape[1])])
    return Scene(talkers, matrix, sensors[: len(matrix)], rate, **changes)


def codes(result):
    return {notice.code for notice in result.warnings}
