"""Generated rooms: a direct path with a known delay, and a tail of echoes."""

import numpy as np
from scipy.signal import fftconvolve

from tests.pnlcore.voices import voice

RATE = 8_000
DELAYS = np.array([[0, -5e-4, 3e-4], [0, 4e-4, -6e-4], [0, 0, 1e-4]])  # seconds, for each source and microphone


def images(talkers, channels=2, rate=RATE, echoes_db=8, seed=0):
    """(sources, frames, channels). The echoes die away in 0.25 s, and are `echoes_db` under the direct sound."""
    t = np.arange(rate // 4) / rate - 0.004
    direct = np.sinc((t - DELAYS[: len(talkers), :channels, None]) * rate) * np.exp(-((t / 0.003) ** 2))
    tails = np.random.default_rng(seed).standard_normal(direct.shape) * np.exp(-28 * t) * (t > 0.004)
    tails *= 10 ** (-echoes_db / 20) / np.linalg.norm(tails, axis=2, keepdims=True)
    heard = fftconvolve(np.asarray(talkers)[:, None], direct + tails, axes=2)[:, :, : len(talkers[0])]
    return heard.transpose(0, 2, 1) / np.abs(heard.sum(axis=0)).max()


def talkers(count, seconds=4.0, rate=RATE, seed=0):
    return np.stack([voice(100 * seed + k, seconds, rate) for k in range(count)])
