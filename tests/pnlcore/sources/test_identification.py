"""The refined method against mixtures whose sensors, matrix and sources are known."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.signal import lfilter

import pnlcore
from benchmarks.accuracy import GROUPS, curve_error
from benchmarks.scenes import Stage, decibels, load_speech, separation_db, worst_channel_db
from pnlcore.recording.checks import open_recording
from tests.pnlcore.voices import RATE, SENSORS, codes, scene, voice

pytestmark = pytest.mark.slow


def unit_columns(matrix):
    matrix = matrix / np.linalg.norm(matrix, axis=0) * np.sign(matrix[0])
    return matrix[:, np.argsort(matrix[1] / matrix[0])]


def linearized_db(mixture, **params):
    return worst_channel_db(pnlcore.linearize(mixture.observed(), mixture.rate, **params).samples, mixture.linear())


@pytest.mark.parametrize(("channels", "sources"), [(2, 2), (2, 3), (2, 4), (3, 2), (3, 4), (8, 3)])
def test_counts_the_sources_and_finds_matrix_sensors_and_curves(channels, sources):
    mixture = scene(matrix=Stage([], 1).matrix(channels, sources))
    found = pnlcore.identify(mixture.observed(), RATE)
    assert (found.n_sources, found.warnings) == (sources, ())
    assert found.mixing_matrix == pytest.approx(unit_columns(mixture.matrix), abs=0.01)
    assert curve_error(found, mixture) < 1e-5
    z = np.linspace(-0.4, 0.4, 21)
    for inverse, sensor in zip(found.inverse_nonlinearities, mixture.sensors, strict=True):
        assert inverse(sensor(z)) == pytest.approx(z, abs=0.015)
        assert np.diff(inverse.y).min() > 0


def test_zones_hold_their_source_and_cover_where_it_is_alone():
    mixture = scene(3)
    found = pnlcore.identify(mixture.observed(), RATE)
    energy, claimed = mixture.sources**2, np.full(found.audio.frames, -1)
    shares = []
    for zone in found.zones:
        claimed[zone.start : zone.stop] = zone.cluster
        within = energy[:, zone.start : zone.stop].sum(axis=1)
        shares.append(within[zone.cluster] / within.sum())
    blocks = energy.reshape(3, -1, 100).mean(axis=2)
    alone = (blocks.max(axis=0) > 0.999 * blocks.sum(axis=0)) & (blocks.max(axis=0) > 1e-4)
    assert np.mean(np.array(shares) > 0.9) > 0.98
    assert (claimed.reshape(-1, 100) == blocks.argmax(axis=0)[:, None])[alone].mean() > 0.95
    assert sum(cluster.zone_count for cluster in found.clusters) == len(found.zones)


def test_zone_details_give_each_zones_slope_and_confidence():
    mixture = scene(2)
    found = pnlcore.identify(mixture.observed(), RATE, zone_details=True)
    track, z = found.zone_confidences, mixture.linear()
    assert len(track.values) == found.diagnostics.zones_examined
    for zone in found.zones[::20]:
        first, second = z[zone.start : zone.stop].T
        assert zone.features == pytest.approx([first @ second / (first @ first)], rel=0.02)
        assert track.values[zone.start // track.hop] == zone.confidence


def test_sources_that_are_never_alone_in_time():
    mixture = scene(3, pauses=False)
    found = pnlcore.identify(mixture.observed(), RATE)
    assert found.n_sources == 3
    assert found.diagnostics.zones_accepted < 0.05 * found.diagnostics.zones_examined
    assert curve_error(found, mixture) < 1e-5


@pytest.mark.parametrize("pole", [0.0, 0.9])
def test_sources_that_only_take_turns(pole):
    """Any power of g keeps such sources on their lines."""
    noise = lfilter([1], [1, -pole], np.random.default_rng(0).standard_normal((2, 3 * RATE)))
    turns = np.arange(3 * RATE) // 4000 % 2 == [[0], [1]]
    assert linearized_db(replace(scene(), sources=turns * noise / np.abs(noise).max(), bits=16)) > 38


@pytest.mark.parametrize("seed", range(3))
def test_tones_switched_on_and_off_show_neither_a_third_source_nor_a_rail(seed):
    t, pitches = np.arange(3 * RATE) / RATE, np.random.default_rng(seed).uniform(150, 900, (2, 1))
    tones = np.sin(2 * np.pi * pitches * t) * (t // 0.25 % 2 == [[0], [1]])
    result = pnlcore.linearize(replace(scene(), sources=tones, bits=16).observed(), RATE)
    assert result.identification.n_sources == 2
    assert result.restored_share == 0


def test_one_source_gives_its_curve_and_says_what_stays_open():
    mixture = scene(1)
    found = pnlcore.identify(mixture.observed(), RATE)
    assert (found.n_sources, codes(found)) == (1, {"single_source"})
    assert curve_error(found, mixture) < 1e-7
    assert linearized_db(mixture) > worst_channel_db(mixture.observed(), mixture.linear()) + 10


@pytest.mark.parametrize("sources", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_undistorted_audio_comes_back_as_it_was(sources, seed):
    x = scene(sources, sensors=[lambda t: 0.4 * t] * 2, seed=seed, bits=16).observed().astype(np.float32)
    result = pnlcore.linearize(x, RATE)
    assert result.samples == pytest.approx(x, abs=1e-9)
    assert [curve.distortion for curve in result.identification.inverse_nonlinearities] == [0, 0]


def test_distortion_is_told_for_each_channel():
    mixture = scene(sensors=(lambda t: t, SENSORS[1]))
    straight, bent = pnlcore.identify(mixture.observed(), RATE).inverse_nonlinearities
    truth = 10 ** (-worst_channel_db(mixture.observed(), mixture.linear()) / 20)
    assert straight.distortion == 0
    assert bent.distortion == pytest.approx(truth, rel=0.3)


@pytest.mark.parametrize(
    "sensor",
    [
        lambda t: np.sign(t) * np.log1p(255 * np.abs(t)) / np.log1p(255),
        lambda t: np.where(t > 0, 0.9 * np.tanh(t / 0.45), 0.4 * np.tanh(t / 0.2)),
        lambda t: np.tanh(10 * t),
        lambda t: t + 2 * t**3,
    ],
    ids=["mu-law", "unequal sides", "tanh(10 t)", "expander"],
)
def test_sensors_of_other_kinds(sensor):
    assert linearized_db(scene(sensors=[sensor] * 2)) > 35


@pytest.mark.parametrize("rate", [8_000, 44_100, 96_000])
def test_any_sample_rate(rate):
    assert linearized_db(scene(rate=rate, seconds=2.0)) > 45


@pytest.mark.parametrize("exponents", [(-5, -5), (15, 0), (-40, 40)])
def test_the_level_of_each_channel_only_scales_the_result(exponents):
    x, gains = scene().observed(), 2.0 ** np.array(exponents)
    plain, scaled = pnlcore.linearize(x, RATE), pnlcore.linearize(x * gains, RATE)
    assert scaled.samples / gains == pytest.approx(plain.samples, abs=1e-4)
    assert scaled.identification.n_sources == 2


def test_a_dc_offset_is_the_resting_level():
    mixture = scene()
    result = pnlcore.linearize(mixture.observed() + np.array([0.1, -0.05]), RATE)
    assert codes(result) == {"dc_offset"}
    assert worst_channel_db(result.samples, mixture.linear()) > 45


def test_digital_silence_hides_no_dc_offset():
    x = np.pad(scene().observed() + np.array([0.1, -0.05]), ((2 * RATE, 0), (0, 0)))
    found = pnlcore.identify(x, RATE)
    assert (codes(found), found.n_sources) == ({"dc_offset"}, 2)
    assert [
        curve(rest) for curve, rest in zip(found.inverse_nonlinearities, (0.1, -0.05), strict=True)
    ] == pytest.approx([0, 0], abs=1e-3)


@pytest.mark.parametrize(("before", "after"), [(40, 0), (30, 30)])
def test_long_silence_changes_neither_the_fit_nor_the_distortion(before, after):
    mixture = scene()
    padded = replace(mixture, sources=np.pad(mixture.sources, ((0, 0), (before * RATE, after * RATE))), noise_db=60)
    result = pnlcore.linearize(padded.observed(), RATE)
    assert worst_channel_db(result.samples, padded.linear()) > 45
    truths = [10 ** (-decibels(x, z) / 20) for x, z in zip(mixture.observed().T, mixture.linear().T, strict=True)]
    assert [curve.distortion for curve in result.identification.inverse_nonlinearities] == pytest.approx(
        truths, rel=0.05
    )


@pytest.mark.parametrize("click", [(0.99, 0), (0.99, -0.99), (0.3, 0.3)])
def test_a_click_is_no_source_and_is_not_blown_up(click):
    mixture = scene()
    x = mixture.observed()
    x[5000] = click
    result = pnlcore.separate(x, RATE)
    assert (result.samples.shape[1], codes(result)) == (2, set())
    assert np.abs(result.samples).max() < 5
    assert separation_db(np.delete(result.samples, 5000, axis=0), np.delete(mixture.sources, 5000, axis=1)) > 45


def test_a_click_hides_no_rail():
    x = np.clip(scene().linear(), -0.4, 0.4)
    x[5000] = 0.99
    assert [curve.upper_rail for curve in pnlcore.identify(x, RATE).inverse_nonlinearities] == pytest.approx([0.4, 0.4])


def test_the_misfit_shows_sensors_that_could_not_be_undone():
    mixture = scene()
    smoothed = replace(mixture, after=lambda x: lfilter([0.2], [1, -0.8], x, axis=0))
    good, bad = (pnlcore.identify(each.observed(), RATE).diagnostics.misfit for each in (mixture, smoothed))
    assert 0 < 10 * good < bad


def test_an_asymmetric_sensor_on_endless_sound_is_no_offset():
    mixture = scene(sensors=SENSORS[2:], pauses=False)
    assert codes(pnlcore.identify(mixture.observed(), RATE)) == set()
    assert linearized_db(mixture) > 45


def test_the_reference_channel_turns_the_curves_round():
    mixture = scene()
    found = pnlcore.identify(mixture.observed(), RATE, reference_channel=1)
    s = np.linspace(-0.5, 0.5, 11)
    for a, b in mixture.matrix.T:
        errors = [np.abs(k.curves[0](SENSORS[1](b * s)) - SENSORS[0](a * s)).max() for k in found.clusters]
        assert min(errors) < 2e-3
    assert {k.curves[0].channel for k in found.clusters} == {0}


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(2, 256), st.integers(1, 6), st.floats(0.001, 0.1), st.floats(0, 0.9), st.floats(0, 1))
def test_any_params_give_plain_json_whose_splines_pass_through_their_points(knots, degree, seconds, overlap, least):
    params = {"curve_knots": knots, "curve_degree": degree, "zone_seconds": seconds, "zone_overlap": overlap}
    found = pnlcore.identify(scene(seconds=1.0).observed(), RATE, min_confidence=least, zone_details=True, **params)
    saved = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    for curve in [*(c for k in saved["clusters"] for c in k["curves"]), *saved["inverse_nonlinearities"]]:
        spline = curve["spline"]
        assert BSpline(spline["knots"], spline["coefficients"], spline["degree"])(curve["x"]) == pytest.approx(
            curve["y"]
        )
    assert all(zone["confidence"] > least - 1e-6 and zone["stop"] <= RATE for zone in saved["zones"])


def test_the_params_of_a_result_give_the_same_result():
    x = scene(3).observed()
    first = pnlcore.identify(x, RATE).to_dict()
    assert pnlcore.identify(x, RATE, **first["params"]).to_dict() == first


def test_a_short_remark_in_a_long_recording_is_found_and_the_zones_are_bounded():
    mixture = scene(3)
    sources = np.zeros((3, 30 * 3 * RATE))
    for k in (0, 1):
        sources[k] = np.concatenate([np.roll(voice(k), 997 * part * (k + 1)) * (1 - part / 100) for part in range(30)])
    sources[2, 50 * RATE : 53 * RATE] = voice(2)
    mixture = replace(mixture, sources=sources)
    found = pnlcore.identify(mixture.observed(), RATE, max_zones=300)
    assert found.mixing_matrix == pytest.approx(unit_columns(mixture.matrix), abs=0.01)
    assert (len(found.zones), codes(found)) == (300, {"zones_omitted"})
    remark = [zone.start / RATE for zone in found.zones if zone.cluster == 2]
    assert np.mean([50 <= start <= 53 for start in remark]) > 0.9


@pytest.mark.parametrize(
    ("group", "linear_db", "separated_db"),
    [
        ("Paper, λ = 0.5", 45, 45),
        ("2 in 2", 45, 45),
        ("3 in 2", 44, 13),
        ("Hard clip", 22, 22),
        ("μ-law", 45, 45),
        ("3 in 2, panned 12° apart", 45, 13),
        ("One talker 15 dB down", 45, 45),
        ("Peak at -30 dBFS", 40, 40),
        ("48 kHz", 45, 45),
    ],
)
def test_real_speech(speech_folder, group, linear_db, separated_db):
    check_group(Stage(load_speech(speech_folder, RATE, 3), 0), group, linear_db, separated_db)


def test_real_music(music_folder):
    check_group(Stage(load_speech(music_folder, RATE, 3), 0), "2 in 2", 45, 44)


def test_the_crests_of_softly_saturated_music_are_no_smeared_rail(music_folder):
    """Those that look like a wide rail at the door are told from one by the curve."""
    stage = Stage(load_speech(music_folder, RATE, 3), 1)
    for mixture in (stage.scene(2, 1) for _ in range(13)):
        recording = open_recording(mixture.observed(), RATE)
        if (np.abs(recording.rails) < 0.99 * np.abs(recording.usual)).any():
            made = pnlcore.linearize(mixture.observed(), RATE)
            assert "clipped_samples" not in codes(made)
            assert (
                worst_channel_db(made.samples, mixture.linear())
                > worst_channel_db(mixture.observed(), mixture.linear()) + 3
            )


def check_group(stage, group, linear_db, separated_db):
    figures = []
    for mixture in (GROUPS[group](stage) for _ in range(5)):
        x = mixture.observed()
        found = pnlcore.identify(x, mixture.rate)
        assert found.n_sources == len(mixture.sources)
        assert codes(found) <= {"clipped_samples"}
        linear, sources = (
            task(x, mixture.rate, calibration=found).samples for task in (pnlcore.linearize, pnlcore.separate)
        )
        figures.append((worst_channel_db(linear, mixture.linear()), separation_db(sources, mixture.sources)))
    assert (np.median(figures, axis=0) > (linear_db, separated_db)).all()
