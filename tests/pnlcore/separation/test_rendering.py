"""Linearised and separated audio: level, order, clipping, and blocks without seams."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pnlcore
from benchmarks.scenes import decibels, separation_db, worst_channel_db
from pnlcore.numerics.batched import invert_in_place
from pnlcore.numerics.stft import analyze, sine_window, synthesize
from tests.pnlcore.voices import RATE, codes, scene

pytestmark = pytest.mark.slow

CLIPPERS = (lambda t: np.clip(t, -0.4, 0.4), lambda t: np.clip(t, -0.3, 0.5))


def test_linearized_audio_keeps_its_shape_and_small_signal_level():
    mixture = scene()
    result = pnlcore.linearize(mixture.observed(), RATE)
    assert (result.samples.dtype, result.sample_rate, result.restored_share) == (np.float32, RATE, 0)
    assert np.asarray(result) == pytest.approx(mixture.linear(), abs=0.02)


@pytest.mark.parametrize(("sources", "least_db"), [(2, 45), (3, 13)])
def test_sources_come_in_cluster_order_and_mix_back_to_the_channels(sources, least_db):
    mixture = scene(sources)
    result = pnlcore.separate(mixture.observed(), RATE)
    assert min(map(decibels, result.samples.T, mixture.sources)) > least_db
    assert result.samples @ result.identification.mixing_matrix.T == pytest.approx(mixture.linear(), abs=0.02)


@pytest.mark.parametrize("noise_db", [None, 55])
def test_clipped_samples_are_restored_beyond_their_rails(noise_db):
    mixture = scene(sensors=CLIPPERS, noise_db=noise_db)
    x, z = mixture.observed().astype(np.float32), mixture.linear()
    clipped = np.abs(x - z) > 0.005
    result = pnlcore.linearize(x, RATE)
    assert codes(result) == {"clipped_samples"}
    assert result.restored_share == pytest.approx(clipped.mean(), rel=0.2)
    assert worst_channel_db(result.samples, z) > worst_channel_db(x, z) + 10
    assert (np.abs(result.samples) >= np.abs(x) - 1e-7).all()
    inside = np.abs(x) < 0.28
    assert result.samples[inside] == pytest.approx(x[inside], abs=1e-7)


def test_restoration_can_be_turned_off():
    x = scene(sensors=CLIPPERS).observed()
    result = pnlcore.linearize(x, RATE, restore_clipping=False)
    assert result.restored_share == 0
    assert result.samples == pytest.approx(x, abs=1e-6)


@pytest.mark.parametrize("task", ["linearize", "separate"])
def test_blocks_leave_no_seams(task, monkeypatch):
    x = scene(3, sensors=CLIPPERS).observed()
    found = pnlcore.identify(x, RATE)
    whole = getattr(pnlcore, task)(x, RATE, calibration=found).samples
    monkeypatch.setattr("pnlcore.recording.recording.BLOCK_SAMPLES", 20_000)
    blocks = list(pnlcore.stream(task, x, RATE, calibration=found).blocks)
    assert len(blocks) > 4
    assert np.concatenate(blocks) == pytest.approx(whole, abs=1e-5)


def test_blocks_do_not_change_the_zones(monkeypatch):
    x = scene(3).observed()
    whole = pnlcore.identify(x, RATE).zones
    monkeypatch.setattr("pnlcore.recording.recording.BLOCK_SAMPLES", 20_000)
    assert pnlcore.identify(x, RATE).zones == whole


def test_fewer_sources_than_channels():
    mixture = scene(matrix=[[0.8, 0.5], [-0.5, 0.7], [0.4, -0.6], [0.3, 0.9]])
    assert separation_db(pnlcore.separate(mixture.observed(), RATE).samples, mixture.sources) > 50


@pytest.mark.parametrize("task", [pnlcore.linearize, pnlcore.separate])
def test_a_general_mixture_is_refused_with_the_reason(task):
    with pytest.raises(pnlcore.InputError, match="do not tell how the sources combine") as caught:
        task(scene().observed(), RATE, mixture="general")
    assert caught.value.code == "not_invertible"


def test_blas_has_one_thread_during_a_call_and_its_own_number_after():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    x, seen = scene().observed(), set()
    pnlcore.identify(x, RATE)
    with threadpool_limits(2):
        pnlcore.identify(x, RATE, progress=lambda stage, done: seen.update(threads()))
        assert (seen, threads()) == ({1}, {2})


def test_the_transform_inverts():
    signal, window = np.random.default_rng(0).standard_normal((2, 1024)).astype(np.float32), sine_window(128)
    assert synthesize(analyze(signal, window, 64), window, 64)[:, 64:-64] == pytest.approx(signal[:, 64:-64], abs=1e-5)


@pytest.mark.parametrize("unit", [0, 1j])
@pytest.mark.parametrize("size", [1, 2, 3, 8])
def test_batched_inverses_agree_with_lapack(size, unit):
    real, imaginary = np.random.default_rng(size).standard_normal((2, 2, 261, size, 2 * size))
    roots = real + unit * imaginary
    matrices = roots @ roots.conj().swapaxes(2, 3)
    packed, inverses = np.moveaxis(matrices.real + matrices.imag, 1, 3).copy(), np.linalg.inv(matrices)
    assert invert_in_place(packed) == pytest.approx(np.linalg.det(matrices).real)
    assert np.moveaxis(packed, 3, 1) == pytest.approx(inverses.real + inverses.imag)
