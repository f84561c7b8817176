"""Generated rooms: a direct path with a known delay, and a tail of echoes."""

import numpy as np
from scipy.signal import fftconvolve

from tests.pnlcore.voices import voice

RATE = 8_000
DELAYS = np.array([[0, -5e-4, 3e-4], [0, 4e-4, -6e-4], [0, 0, 1e-4]])  # seconds, for each source and microphone


def images(talkers, channels=2, rate=RATE, echoes_db=8, seed=0, delays=DELAYS):
    """(sources, frames, channels). The echoes die away in 0.25 s, and are `echoes_db` under the direct sound."""
    t = np.arange(rate // 4) / rate - 0.004
    direct = np.sinc((t - delays[: len(talkers), :channels, None]) * rate) * np.exp(-((t / 0.003) ** 2))
    tails = np.random.default_rng(seed).standard_normal(direct.shape) * np.exp(-28 * t) * (t > 0.004)
    tails *= 10 ** (-echoes_db / 20) / np.linalg.norm(tails, axis=2, keepdims=True)
    heard = fftconvolve(np.asarray(talkers)[:, None], direct + tails, axes=2)[:, :, : len(talkers[0])]
    return heard.transpose(0, 2, 1) / np.abs(heard.sum(axis=0)).max()


def talkers(count, seconds=4.0, rate=RATE, seed=0):
    return np.stack([voice(100 * seed + k, seconds, rate) for k in range(count)])


def worn(dry, microphones, rate=RATE):
    """(sources, frames, channels). Talker k wears microphone k, and the others hear them 3 ms later and 12 dB down."""
    lags = np.arange(rate // 4)
    own = np.eye(len(dry), microphones, dtype=bool)[:, :, None]
    tails = np.random.default_rng(0).standard_normal((len(dry), microphones, len(lags))) * np.exp(-28 * lags / rate)
    tails *= lags > 0.005 * rate
    direct = np.where(own, lags == 0, 0.2 * (lags == round(0.003 * rate)))
    responses = direct + 0.15 * tails / np.linalg.norm(tails, axis=2, keepdims=True)
    heard = fftconvolve(np.asarray(dry)[:, None], responses, axes=2)[:, :, : len(dry[0])]
    return 0.9 * heard.transpose(0, 2, 1) / np.abs(heard.sum(axis=0)).max()


def walking(dry, places=24):
    """As `images` of two talkers, of whom the first goes to the middle, and takes their echoes along."""
    t = np.arange(RATE // 4) / RATE - 0.004
    tails = np.random.default_rng(1).standard_normal((2, 2, len(t))) * np.exp(-28 * t) * (t > 0.004)
    tails *= 0.3 / np.linalg.norm(tails, axis=2, keepdims=True)
    heard, along = images(dry), np.linspace(0, places - 1, dry.shape[1])
    heard[0] = 0
    for k, share in enumerate(np.linspace(0, 1, places)):
        direct = np.sinc((t - (1 - share) * DELAYS[0, :2, None]) * RATE) * np.exp(-((t / 0.003) ** 2))
        response = direct + np.cos(2 * share) * tails[0] + np.sin(2 * share) * tails[1]
        heard[0] += fftconvolve(response, [dry[0] * np.clip(1 - np.abs(along - k), 0, 1)], axes=1).T[: dry.shape[1]]
    heard[0] *= heard[1].std() / heard[0].std()
    return heard


def linear_rig(channels, sources=None):
    """A calibration that spares a test the search for overloads."""
    line = {"domain": [-2, 2], "spline": {"knots": [-2, -2, 2, 2], "coefficients": [-2, 2], "degree": 1}}
    curves = [line | {"channel": c} for c in range(channels)]
    return {"schema_version": 1, "n_sources": sources, "mixing_matrix": None, "inverse_nonlinearities": curves}
