"""Rails as they really look, and sound that has none."""

import numpy as np
import pytest
from scipy import ndimage, signal

from pnlcore.recording.checks import open_recording
from tests.pnlcore.voices import voice

RATE = 48_000
RNG = np.random.default_rng(0)
Z = signal.lfilter([1], [1, -0.9], voice(0, 2.0, RATE))
Z = Z / np.abs(Z).max()
CLIPPED, LOST = Z.clip(-0.35, 0.35), np.abs(Z) > 0.35
TIME = 2 * np.pi * np.arange(RATE) / RATE


def pcm(x, bits=16):
    return np.round(x * 2 ** (bits - 1)) / 2 ** (bits - 1)


def limited(z, ceiling):
    gain = ndimage.minimum_filter1d(np.minimum(1, ceiling / (np.abs(z) + 1e-9)), 241)
    return z * ndimage.uniform_filter1d(gain, 241)


SPREAD = {
    "dither": pcm(0.9 * CLIPPED + (RNG.random(len(Z)) - RNG.random(len(Z))) / 32768),
    "noise": CLIPPED + 1e-3 * RNG.standard_normal(len(Z)),
    "ripple": signal.resample_poly(signal.resample_poly(CLIPPED, 2, 3), 3, 2),
    "knee": Z / (1 + (Z / 0.35) ** 24) ** (1 / 24) + 2e-4 * RNG.standard_normal(len(Z)),
}


@pytest.mark.parametrize("name", SPREAD)
def test_a_band_holds_the_lost_samples_and_few_others(name):
    recording = open_recording(SPREAD[name], RATE)
    marked = recording.at_rail(recording.read(0, len(Z)))[0] != 0
    assert marked[np.abs(Z) > 0.42].mean() > 0.99
    assert marked[np.abs(Z) < 0.28].sum() == 0
    assert recording.clipped_share[0] == marked.mean() == pytest.approx(LOST.mean(), rel=0.35)


def test_soft_saturation_in_floats_loses_only_its_ties():
    z = np.sin(131 * TIME) * np.hanning(RATE) ** 0.3
    assert np.abs(open_recording(np.tanh(10 * z).astype(np.float32), RATE).rails).min() > 1 - 1e-6


def test_a_band_on_one_side():
    rails = open_recording(np.minimum(Z, 0.35) + 1e-3 * RNG.standard_normal(len(Z)), RATE).rails[0]
    assert rails == pytest.approx([-np.inf, 0.34], abs=0.009)


def test_blocks_do_not_move_a_band(monkeypatch):
    whole = open_recording(SPREAD["noise"], RATE).rails
    monkeypatch.setattr("pnlcore.recording.recording.BLOCK_SAMPLES", 10_000)
    assert open_recording(SPREAD["noise"], RATE).rails == pytest.approx(whole, abs=1e-3)


UNCLIPPED = {
    "limited": pcm(limited(Z, 0.35)),
    "eight bits": pcm(0.8 * Z, 8),
    "low tone": pcm(0.5 * np.sin(50 * TIME)),
    "faint tone": pcm(0.003 * np.sin(50 * TIME)),
    "noisy tone": 0.5 * np.sin(50 * TIME) + 1e-3 * RNG.standard_normal(RATE),
    "peak between two samples, looped": np.tile(np.r_[0.5 * Z[:3_000], 0.3, 0.7, 0.9, 0.8995, 0.7, 0.3], 16),
    "square wave": 0.5 * np.sign(np.sin(100 * TIME + 0.1)),
    "soft": pcm(0.9 * np.tanh(3 * Z)),
    "mu-law": np.sign(Z) * np.log1p(255 * np.abs(Z)),
}


@pytest.mark.parametrize("name", UNCLIPPED)
def test_sound_that_lost_no_peak_has_no_rail(name):
    assert np.isinf(open_recording(UNCLIPPED[name], RATE).rails).all()
