"""A recording that breaks the model is warned of or refused."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import hilbert

import pnlcore
from benchmarks.scenes import bend, decibels, separation_db
from tests.pnlcore.voices import RATE, SENSORS, codes, scene, voice

pytestmark = pytest.mark.slow


def refusal(x, **params):
    with pytest.raises(pnlcore.InputError) as caught:
        pnlcore.identify(x, RATE, **params)
    return caught.value


@pytest.mark.parametrize(
    "second",
    [
        lambda a, b: np.roll(0.4 * a + 0.9 * b, 1),
        lambda a, b: 0.4 * np.roll(a, 4) + 0.9 * np.roll(b, -4),
        lambda a, b: 0.4 * a + 0.9 * b + 0.3 * np.roll(0.4 * a + 0.9 * b, 300),
    ],
    ids=["late channel", "spaced microphones", "echo"],
)
def test_delay_or_echo(second):
    a, b = voice(0), voice(1)
    x = bend(np.stack([0.9 * a + 0.45 * b, second(a, b)], axis=1), SENSORS[:2])
    assert "delay_or_echo" in codes(pnlcore.identify(x, RATE, mixture="post_nonlinear"))
    assert "delay_or_echo" not in codes(pnlcore.identify(x, RATE))


@pytest.mark.parametrize(
    ("matrix", "code"),
    [
        ([[0.8, 0.8], [0.6, -0.6]], "near_degenerate"),
        ([[0.819, 0.788], [0.574, 0.616]], "near_degenerate"),
        ([[0.8, 0], [0.6, 1]], "source_missing_from_reference"),
        ([[0.8, 0.5, 0], [-0.6, 0.9, 0], [0, 0, 1]], "unshared_channel"),
    ],
)
def test_awkward_matrices(matrix, code):
    assert code in codes(pnlcore.identify(scene(matrix=matrix).observed(), RATE))


def test_a_source_missing_from_the_reference_is_still_separated():
    mixture = scene(matrix=[[0.8, 0], [0.6, 1]])
    assert separation_db(pnlcore.separate(mixture.observed(), RATE).samples, mixture.sources) > 35
    assert codes(pnlcore.identify(mixture.observed(), RATE, reference_channel=1)) == set()


def test_an_unshared_channel_is_undone_too():
    mixture = scene(matrix=[[0.8, 0.5, 0], [-0.6, 0.9, 0], [0, 0, 1]])
    x, truth = mixture.observed(), mixture.linear()[:, 2]
    assert decibels(pnlcore.linearize(x, RATE).samples[:, 2], truth) > decibels(x[:, 2], truth) + 6


def test_channels_that_share_no_source_are_refused():
    assert refusal(scene(matrix=np.eye(2)).observed()).code == "no_shared_source"


def test_noise_is_refused_with_the_best_confidence():
    error = refusal(np.random.default_rng(0).standard_normal((RATE, 2)))
    assert error.code == "no_usable_zones"
    assert "confidence seen was 0.9" in error.detail


@pytest.mark.parametrize("asked", [1, 3])
def test_a_given_count_is_kept_and_a_wrong_one_is_doubted(asked):
    found = pnlcore.identify(scene(2).observed(), RATE, n_sources=asked)
    assert (len(found.clusters), codes(found) - {"near_degenerate"}) == (asked, {"uncertain_count"})


def test_more_sources_than_directions_are_refused():
    assert refusal(np.outer(voice(0), [1, 0.3]), n_sources=2).code == "too_few_sources"


def test_power_that_no_source_explains_makes_the_count_uncertain():
    mixture = scene(matrix=[[0.8, 0.5], [-0.5, 0.7], [0.4, -0.6]])
    assert "uncertain_count" in codes(pnlcore.identify(replace(mixture, noise_db=8).observed(), RATE))


def test_a_faint_source_that_is_never_alone_makes_the_count_uncertain_but_a_given_one_stands():
    mixture = scene(matrix=[[0.8, 0.5, 0.7], [-0.5, 0.7, 0.1], [0.4, -0.6, 0.1]])
    mixture.sources[2] = 0.15 * hilbert(mixture.sources[0]).imag  # in every moment and band of the first
    found = pnlcore.identify(mixture.observed(), RATE, mixture="post_nonlinear")
    assert (found.n_sources, "uncertain_count" in codes(found)) == (2, True)
    assert "uncertain_count" not in codes(
        pnlcore.identify(mixture.observed(), RATE, n_sources=3, mixture="post_nonlinear")
    )


def test_white_noise_beside_a_spare_channel_leaves_the_count_certain():
    mixture = scene(matrix=[[0.8, 0.5], [-0.5, 0.7], [0.4, -0.6]], noise_db=30)
    assert codes(pnlcore.identify(mixture.observed(), RATE)) == set()


@pytest.mark.parametrize("seconds", [1, 2])
def test_a_loop_is_no_echo_and_hides_none(seconds):
    x = np.tile(scene(pauses=False).observed()[: seconds * RATE], (8 // seconds, 1))
    assert codes(pnlcore.identify(x, RATE)) == set()
    assert pnlcore.identify(np.c_[x[:, 0], np.roll(x[:, 1], 1)], RATE).params["mixture"] == "convolutive"


def test_a_faint_hum_is_no_source():
    hum = 2e-3 * np.outer(np.sin(2 * np.pi * 120 * np.arange(3 * RATE) / RATE), [1, 0.4])
    assert pnlcore.identify(scene(2).observed() + hum, RATE).n_sources == 2


def test_a_very_short_recording_says_so():
    assert "little_data" in codes(pnlcore.identify(scene(2).observed()[RATE:][:4000], RATE))
