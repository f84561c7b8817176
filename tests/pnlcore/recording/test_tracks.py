"""Silent, doubled and derived channels keep their place, and change nothing for the others."""

import json
from functools import cache

import numpy as np
import pytest

import pnlcore
from pnlcore.hosting import Notebook
from pnlcore.pipeline.track_placement import renumbered
from pnlcore.recording.tracks import Tracks
from pnlcore.result import Notice
from tests.pnlcore.voices import MATRICES, RATE, codes, voice

pytestmark = pytest.mark.slow

SOURCES = np.stack([voice(0, 2.0), voice(1, 2.0)], axis=1)
CLEAN = SOURCES @ np.transpose(MATRICES[2])


def saved(x, bits=24, dither=False):
    noise = np.random.default_rng(1).triangular(-1, 0, 1, x.shape) * dither
    return (np.round(x * 2 ** (bits - 1) + noise) / 2 ** (bits - 1)).astype(np.float32)


X = saved(np.tanh(3 * CLEAN) / 3)


@pytest.fixture(autouse=True, scope="module")
def each_fit_once():
    """Most cases leave the diagnosis the very same samples."""
    with Notebook().opened():
        yield


@cache
def alone():
    return pnlcore.linearize(X, RATE)


def with_sums(*rows, x=X):
    return saved(x @ np.transpose(rows))


@pytest.mark.parametrize(
    ("rows", "left_out", "code"),
    [
        ([(1, 0), (0, 1), (0.5, 0.5)], (2,), "derived_channel"),
        ([(0.7, 0.2), (1, 0), (0, 1)], (0,), "derived_channel"),
        ([(1, 0), (1, 1), (0, 1)], (1,), "derived_channel"),
        ([(1, 0), (0, 1), (0.5, -0.5)], (2,), "derived_channel"),
        ([(0.8, 0.3), (0.3, 0.8), (1, 0), (0, 1)], (0, 1), "derived_channel"),
        ([(0, 0), (1, 0), (0, 1)], (0,), "dead_channel"),
        ([(1, 0), (-1, 0), (0, 1), (0, 0.5)], (1, 3), "twin_channels"),
        ([(1, 0), (0, 1), (0.6, 0.4), (0, 0), (0.6, 0.4), (0, 0)], (2, 3, 4, 5), "derived_channel"),
    ],
    ids=["mix last", "mix first", "plain sum", "difference", "stereo mix", "empty", "copies", "all at once"],
)
def test_the_others_are_as_without_them_and_they_follow(rows, left_out, code):
    x, rows = with_sums(*rows), np.array(rows)
    made = pnlcore.linearize(x, RATE)
    found = made.identification
    assert (found.left_out_channels, found.n_sources, found.audio.channels) == (left_out, 2, len(rows))
    assert code in codes(made) <= {"derived_channel", "dead_channel", "twin_channels"}
    np.testing.assert_allclose(made.samples, alone().samples @ rows.T, atol=2e-6)
    matrix = rows @ alone().identification.mixing_matrix
    np.testing.assert_allclose(found.mixing_matrix, matrix / np.linalg.norm(matrix, axis=0), atol=1e-5)

    reference = found.params["reference_channel"]
    for cluster, plain in zip(found.clusters, alone().identification.clusters, strict=True):
        assert [curve.channel for curve in cluster.curves] == [c for c in range(len(rows)) if c != reference]
        for curve in cluster.curves:
            expected = np.c_[curve.x, plain.curves[0](curve.x)] @ rows[curve.channel]
            np.testing.assert_allclose(curve.y, expected, atol=2e-3)

    calibration = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    np.testing.assert_array_equal(pnlcore.linearize(x, RATE, calibration=calibration).samples, made.samples)


def test_a_mix_of_isolated_tracks_that_share_no_source():
    isolated = saved(SOURCES.clip(-0.3, 0.3))
    made, expected = (
        pnlcore.linearize(saved(np.c_[isolated.sum(axis=1), isolated]), RATE),
        pnlcore.linearize(isolated, RATE),
    )
    np.testing.assert_allclose(made.samples, np.c_[expected.samples.sum(axis=1), expected.samples], atol=1e-5)


def test_they_cost_separate_nothing():
    x, expected = with_sums((0.5, 0.5), (0, 0), (1, 0), (0, 1)), pnlcore.separate(X, RATE).samples
    made = pnlcore.separate(x, RATE)
    np.testing.assert_array_equal(made.samples, expected)
    np.testing.assert_allclose(pnlcore.separate(x, RATE, calibration=made.identification).samples, expected, atol=1e-6)


def test_a_mix_that_was_dithered_and_clipped_and_an_input_that_only_hisses():
    mix = np.clip(X @ [0.9, 0.8], -0.35, 0.35)
    x = saved(np.c_[X, mix, 1e-4 * np.random.default_rng(0).standard_normal(len(X))], 16, dither=True)
    x[:, 2] = x[:, 2].clip(-0.349, 0.349)
    made = pnlcore.linearize(x, RATE)
    assert made.identification.left_out_channels == (2, 3)
    np.testing.assert_allclose(made.samples[:, 2], made.samples[:, :2] @ [0.9, 0.8], atol=1e-4)
    np.testing.assert_array_equal(made.samples[:, 3], x[:, 3])


@pytest.mark.parametrize("gains", [(1, 1), (1, -1), (1, 0), (0, 1)])
def test_mono_saved_as_stereo_is_mono(gains):
    x = X[:, :1] * np.float32(gains)
    np.testing.assert_array_equal(pnlcore.linearize(x, RATE).samples, pnlcore.linearize(X[:, 0], RATE).samples * gains)
    with pytest.raises(pnlcore.InputError, match=r"copy of another|Nothing sounds in") as caught:
        pnlcore.separate(x, RATE)
    assert caught.value.code == "mono_audio"


@pytest.mark.parametrize(
    "x",
    [
        np.c_[CLEAN, CLEAN @ [0.5, 0.4]],
        np.c_[CLEAN.clip(-0.3, 0.3)[:, 0], CLEAN[:, 1], 0.25 * CLEAN[:, 0]],
        np.c_[CLEAN, (CLEAN @ [0.7, 0.7]).clip(-0.3, 0.3)],
        np.c_[X, 1e-4 * np.tanh(3 * CLEAN @ [0.5, 0.4])],
    ],
    ids=["linear with a channel to spare", "safety track", "one of three clips", "very quiet"],
)
def test_a_sensor_s_own_channel_is_kept(x):
    assert pnlcore.identify(saved(x), RATE).left_out_channels is None


def test_a_calibration_follows_the_faders_and_a_track_that_came_alive():
    found = pnlcore.identify(with_sums((1, 0), (0, 1), (0.5, 0.5), (0, 0)), RATE)
    x = np.c_[with_sums((1, 0), (0, 1), (0.2, 0.9)), 0.2 * voice(2, 2.0)]
    made = pnlcore.linearize(x, RATE, calibration=found).samples
    np.testing.assert_allclose(made[:, 2], alone().samples @ [0.2, 0.9], atol=2e-6)
    np.testing.assert_allclose(made[:, 3], x[:, 3], atol=1e-6)


@pytest.mark.parametrize("left_out", [[0, 1], [2], "0", [0, 0], [[0]]])
def test_a_calibration_with_wrong_left_out_channels_is_refused(left_out):
    with pytest.raises(pnlcore.InputError, match="left_out_channels"):
        pnlcore.linearize(X, RATE, calibration=alone().identification.to_dict() | {"left_out_channels": left_out})


def test_warnings_count_the_caller_s_channels():
    text = "1% of channel 0, 1.5% of channel 1; Channels 0 and 1; 2 in channel 0, 1 in channel 1. Source 0"
    [notice] = renumbered([Notice("any", text)], Tracks(4, silent=(0, 2)))
    assert (
        notice.message
        == "1% of channel 1, 1.5% of channel 3; Channels 1 and 3; 2 in channel 1, 1 in channel 3. Source 0"
    )


def test_channels_picks_from_many_in_the_order_given():
    x = np.full((len(X), 64), np.nan, np.float32)
    x[:, [40, 3]] = X
    made = pnlcore.linearize(x, RATE, channels=[40, 3])
    np.testing.assert_array_equal(made.samples, alone().samples)
    assert made.identification.params["channels"] == [40, 3]
    assert not pnlcore.linearize(x, RATE, calibration=made.identification, channels=[40, 3]).warnings
    with pytest.raises(pnlcore.InputError, match="channel 2, but the recording has 2"):
        pnlcore.identify(X, RATE, channels=[0, 2])


@pytest.mark.parametrize(
    ("calibrated", "applied", "warns"),
    [(32768, 1, True), (1, 32768, True), (128, 1, True), (2**31, 32768, True), (1, 0.002, False), (32768, 300, False)],
)
def test_a_calibration_in_other_units_is_warned_of(calibrated, applied, warns):
    first, second = (np.round(X * scale) if scale > 1 else X * scale for scale in (calibrated, applied))
    made = pnlcore.linearize(second[:8000], RATE, calibration=pnlcore.identify(first[:8000], RATE))
    assert ("calibration_units" in codes(made)) == warns
