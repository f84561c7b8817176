from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

import pnlcore
from benchmarks.scenes import Stage, load_speech, worst_channel_db
from tests.pnlcore.paper.mixtures import EQ_25, EQ_26, RATE, THREE, TWO, Mixture, codes, decibels, in_turns


def gains(mixture, found):
    """For each channel, the dB against the linear mixture before and after its inverse."""
    triples = zip(found.inverse_nonlinearities, mixture.x.T, mixture.linear.T, strict=True)
    return np.array([(decibels(x, z), decibels(g(x), z)) for g, x, z in triples]).T


@pytest.mark.parametrize("matrix", [TWO, THREE, np.array([[1, 0.5], [-0.6, 1], [0.8, -0.9], [0.3, 1]])])
def test_sensors_and_matrix_are_recovered(matrix):
    mixture = Mixture(in_turns(matrix.shape[1]), matrix)
    found = mixture.identify()
    before, after = gains(mixture, found)
    assert before.max() < 28
    assert after.min() > 33
    assert found.mixing_matrix == pytest.approx(matrix / np.linalg.norm(matrix, axis=0), abs=0.02)
    assert [g.distortion for g in found.inverse_nonlinearities] == pytest.approx(10 ** (-before / 20), rel=0.3)


def test_inverses_rise_and_are_the_identity_at_rest():
    mixture = Mixture(in_turns(3), EQ_25, EQ_26)
    found = mixture.identify()
    for g, x in zip(found.inverse_nonlinearities, mixture.x.astype(np.float32).T, strict=True):
        assert g.domain == (x.min(), x.max())
        assert (np.diff(g.spline.coefficients) >= 0).all()
        assert (g.spline.to_scipy()(0.0), g.spline.to_scipy()(0.0, nu=1)) == pytest.approx((0, 1), abs=1e-9)
    before, after = gains(mixture, found)
    assert (after - before > [0, 5]).all()


def test_linear_sensors_are_left_alone():
    found = Mixture(in_turns(2, floor=3e-3), TWO, (lambda t: t, lambda t: 0.4 * t)).identify()
    for g in found.inverse_nonlinearities:
        assert g.y == pytest.approx(g.x, abs=1e-9)


def test_a_source_that_is_never_alone_is_found_after_inversion():
    sources = in_turns(3, seconds=4, seed=0)
    sources[0] += np.roll(sources[0], RATE) * (np.arange(4 * RATE) // RATE == 1)
    mixture = Mixture(sources, THREE)
    found = mixture.identify(n_sources=3)
    assert [cluster.zone_count > 0 for cluster in found.clusters] == [True, False, True]
    assert "sources_never_alone" in codes(found)
    assert found.mixing_matrix == pytest.approx(THREE / np.linalg.norm(THREE, axis=0), abs=0.03)
    assert np.diag(mixture.errors(found)).max() < 1e-4


def test_sources_that_are_not_there_are_doubted():
    found = Mixture(in_turns(2), TWO).identify(n_sources=4)
    assert (found.n_sources, "uncertain_count" in codes(found)) == (4, True)


def test_impure_zones_do_not_bend_undistorted_speech(speech_folder):
    stage, doubted = Stage(load_speech(speech_folder, 16_000, 2), 0), 0
    for _ in range(60):
        x = replace(stage.scene(2, 2), matrix=np.array([[0.91, 0.42], [0.42, 0.91]])).linear()
        with suppress(pnlcore.InputError):
            result = pnlcore.linearize(x, 16_000, method="paper")
            doubted += "poor_fit" in codes(result)
            assert worst_channel_db(result.samples, x) > 30
    assert doubted


def test_separation_follows_the_cluster_order():
    mixture = Mixture(in_turns(2), TWO)
    separated = pnlcore.separate(mixture.x, RATE, method="paper").samples
    assert min(map(decibels, separated.T.astype(float), mixture.sources)) > 30


def test_doubtful_inverses_say_so():
    assert "near_degenerate" in codes(Mixture(in_turns(2), np.array([[1, 1], [-1, 1]]) / 2).identify())

    sources = in_turns(2)
    sources[:, : 4 * RATE // 3] *= 0.1
    assert "sensors_extrapolated" in codes(Mixture(sources, TWO).identify())

    s = in_turns(3)
    x = np.stack([s.sum(axis=0), np.tanh(-4 * s[0]) + 0.3 * s[1] + 3 * s[1] ** 3 + 2 * s[2] + s[2] ** 2], axis=1)
    assert "not_post_nonlinear" in codes(pnlcore.identify(x, RATE, method="paper", n_sources=3))
