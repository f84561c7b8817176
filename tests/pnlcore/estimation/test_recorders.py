"""Sensors in mono and in rooms, behind the filters of a recorder, against what perfect sensors would have recorded."""

import json

import numpy as np
import pytest
import soundfile
import soundfile as sf
from scipy import signal

import pnlcore
from benchmarks import recorders
from benchmarks.recorders import Chain, high_pass, resampled
from benchmarks.scenes import PAPER_SENSORS, Stage, bend, load_speech, separation_db, worst_channel_db
from pnlcore.recording.checks import open_recording
from service.example.mixture import MIXING_MATRIX, example_sources, sensors
from tests.pnlcore.voices import RATE, SENSORS, codes, scene, voice

pytestmark = pytest.mark.slow


def soft(z):
    return bend(z, SENSORS[: z.shape[1]])


def take(channels=2, sensor=soft, **changes):
    stage = Stage([voice(k) for k in range(3)], 0)
    return Chain(channels, sensor=sensor, **{"seconds": 2.5} | changes).take(stage)


def undone(x, truth, rate, **params):
    made = pnlcore.linearize(x, rate, **params)
    return worst_channel_db(made.samples, truth), made


def sensors_of(made):
    return made.identification.inverse_nonlinearities


def test_mono_gives_its_sensor_and_no_sources():
    x, truth, rate = take(1)
    found = pnlcore.identify(x[:, 0], rate)
    assert (found.n_sources, found.clusters, found.mixing_matrix, found.warnings) == (0, (), None, ())
    assert (found.inverse_nonlinearities[0].high_pass, found.inverse_nonlinearities[0].low_pass_hz) == (None, None)
    assert undone(x, truth, rate, calibration=found)[0] > 45 > worst_channel_db(x, truth) + 20


@pytest.mark.parametrize(
    ("task", "params"), [(pnlcore.separate, {}), (pnlcore.identify, {"method": "paper"})], ids=["separate", "paper"]
)
def test_what_compares_channels_refuses_mono(task, params):
    with pytest.raises(pnlcore.InputError) as caught:
        task(voice(0), RATE, **params)
    assert caught.value.code == "mono_audio"


@pytest.mark.parametrize(
    ("changes", "corners", "least_db"),
    [
        ({"channels": 1, "after": (high_pass(1, 20),)}, [20], 40),
        ({"after": (high_pass(1, 10, 60),)}, [10, 60], 42),
        ({"after": (high_pass(1, 8), high_pass(1, 30))}, [31.9, 31.9], 42),
        ({"after": (high_pass(2, 120),), "room": True}, [120, 120], 36),
        ({"after": (high_pass(1, 20),), "added": recorders.rumble}, [20, 20], 44),
        ({"after": (high_pass(1, 20),), "added": recorders.hum, "noise_db": 50}, [20, 20], 38),
        ({"after": (high_pass(1, 20),), "seconds": 0.5}, [20, 20], 33),
    ],
    ids=["mono", "one a channel", "two corners", "low cut in a room", "rumble", "hum and noise", "half a second"],
)
def test_a_high_pass_is_found_and_stays_in_the_output(changes, corners, least_db):
    score, made = undone(*take(**changes))
    assert [each.high_pass.corner_hz for each in sensors_of(made)] == pytest.approx(corners, rel=0.05)
    assert score > least_db


def test_the_overtones_that_a_converter_removed_are_made_again():
    x, truth, rate = take(before=(resampled(1, 2), resampled(4, 1)), after=(resampled(1, 4),), rate=8000)
    score, made = undone(x, truth, rate)
    saved = made.identification.to_dict()
    assert [each.pop("low_pass_hz") for each in saved["inverse_nonlinearities"]] == [4000, 4000]
    assert score > 30
    assert score > undone(x, truth, rate, calibration=saved)[0] + 6


def test_behind_a_capacitor_the_sources_and_curves_gain_as_much():
    mixture = scene(after=high_pass(1, 25), bits=16)
    made = pnlcore.separate(mixture.observed(), RATE)
    assert (made.identification.params["mixture"], codes(made)) == ("post_nonlinear", set())
    assert separation_db(made.samples, mixture.separated()) > 45
    s = np.linspace(-0.5, 0.5, 11)
    for (a, b), cluster in zip(mixture.matrix.T, made.identification.clusters, strict=True):
        assert cluster.curves[0](SENSORS[0](a * s)) == pytest.approx(SENSORS[1](b * s), abs=2e-3)


def test_a_saved_high_pass_gives_the_same_audio_and_undoes_another_take():
    x = scene(after=high_pass(2, 60)).observed()
    first = pnlcore.linearize(x, RATE)
    saved = json.loads(json.dumps(first.identification.to_dict()))
    again = pnlcore.linearize(x, RATE, calibration=saved)
    assert (np.array_equal(again.samples, first.samples), again.warnings) == (True, ())
    other = scene(after=high_pass(2, 60, rate=44_100), seed=1, rate=44_100, seconds=1.0)
    assert undone(other.observed(), other.linear(), other.rate, calibration=saved)[0] > 38


def test_a_long_recording_is_undone_in_blocks_with_no_seams(monkeypatch):
    sound = np.concatenate([np.roll(voice(k % 3), 977 * k) * (1 - k / 20) for k in range(6)])
    z = resampled(3, 1)(np.c_[sound, np.roll(sound, 5000)] @ [[0.9, 0.4], [-0.4, 0.9]])
    x, truth = (high_pass(1, 15, rate=12_000)(resampled(1, 4)(each)) for each in (soft(z), z))
    score, made = undone(x, truth, 12_000)
    assert score > 28 > worst_channel_db(x, truth) + 10
    assert (sensors_of(made)[0].high_pass.corner_hz, sensors_of(made)[0].low_pass_hz) == pytest.approx((15, 6000), 0.1)
    for module in ("recording.recording", "recording.checks", "chain.high_pass_inverse"):
        monkeypatch.setattr(f"pnlcore.{module}.BLOCK_SAMPLES", 20_000)
    assert pnlcore.linearize(x, 12_000, calibration=made.identification).samples == pytest.approx(
        made.samples, abs=1e-4
    )


@pytest.mark.parametrize("share", [0.3, 0.55, 0.6])
def test_sources_that_take_turns_leave_no_shared_bend(share):
    linear = example_sources() @ MIXING_MATRIX.T
    linear = linear[: round(share * len(linear))]
    assert undone(np.round(32767 * sensors(linear)) / 32768, linear, RATE)[0] > 40


def test_one_shaved_crest_is_left_as_it_is():
    x = np.concatenate([voice(0, rate=44_100), 0.5 * voice(1, rate=44_100)]).astype(np.float32)
    x = x.clip(None, np.sort(x)[-12])
    assert np.abs(pnlcore.linearize(x, 44_100).samples[:, 0] - x).max() < 1e-7


def drums(seed):
    rng, t = np.random.default_rng(seed), np.arange(RATE // 4) / RATE
    pitches, decays = rng.uniform(50, 300, (12, 1)), rng.uniform(10, 50, (12, 1))
    hits = np.sin(2 * np.pi * pitches * (t - 0.01 * np.exp(-60 * t))) + 0.2 * rng.standard_normal((12, len(t)))
    return (hits * np.exp(-decays * t) * rng.uniform(0.2, 0.5, (12, 1))).ravel()


@pytest.mark.parametrize(
    "x",
    [
        lambda: take(1, np.array)[0],
        lambda: take(1, np.array, after=(high_pass(2, 80),))[0],
        lambda: take(2, np.array, room=True, after=(high_pass(1, 20),))[0],
        lambda: drums(0)[:, None],
        lambda: np.random.default_rng(0).standard_normal((RATE, 2)),
    ],
    ids=["mono", "low cut", "room", "drums", "noise, which has no sources"],
)
def test_clean_audio_comes_back_as_it_was_and_says_so(x):
    x = x().astype(np.float32)
    made = pnlcore.linearize(x, RATE)
    assert np.array_equal(made.samples, x)
    assert "no_distortion" in codes(made)
    assert [(each.distortion, each.high_pass) for each in sensors_of(made)] == [(0, None)] * x.shape[1]


@pytest.mark.parametrize("seed", [9, 61, 92, 185, 188])
def test_a_bend_that_only_a_stray_high_pass_showed_is_neither_undone_nor_reported(seed):
    x = drums(seed)[:, None].astype(np.float32)
    made = pnlcore.linearize(x, RATE)
    assert np.array_equal(made.samples, x) and sensors_of(made)[0].distortion == 0


def test_drums_that_read_as_a_slight_bend_still_come_back_as_they_were():
    x = np.c_[drums(1) + 0.5 * drums(2), 0.6 * drums(1) + drums(2)].astype(np.float32)
    made = pnlcore.linearize(x, RATE)
    assert np.array_equal(made.samples, x) and "no_distortion" in codes(made)


def test_linearize_does_not_need_the_sources():
    mixture = scene(matrix=np.eye(2))
    score, made = undone(mixture.observed(), mixture.linear(), RATE, mixture="post_nonlinear")
    assert (codes(made), codes(made.identification), made.identification.n_sources) == (set(), {"sources_not_found"}, 0)
    assert score > 45


@pytest.mark.parametrize("seed", [4, 7])
def test_the_search_for_a_high_pass_does_not_stall_in_deep_saturation(seed):
    mixture = scene(matrix=[[1, 0.1], [-0.1, 1]], sensors=PAPER_SENSORS[0], seed=seed)
    score, made = undone(mixture.observed(), mixture.linear(), RATE)
    assert [each.high_pass for each in sensors_of(made)] == [None, None]
    assert score > 40


def test_a_limiter_is_left_alone():
    z = np.concatenate([voice(0), voice(1)])
    envelope = signal.convolve(signal.order_filter(np.abs(z), np.ones(321), 320), np.hanning(321) / 160, "same")
    x = (z * np.minimum(1, 0.2 / envelope)).astype(np.float32)
    x += 0.002 * np.random.default_rng(0).standard_normal(len(x)).astype(np.float32)
    assert np.array_equal(pnlcore.linearize(x, RATE).samples[:, 0], x)


@pytest.mark.parametrize("method", ["refined", "paper"])
def test_pauses_off_zero_are_no_dc_offset(method):
    mixture = scene()
    for source in mixture.sources:
        sounding = signal.convolve(np.abs(source) > 0.002, np.hanning(801) / 400, "same").clip(0, 1)
        source += 0.008 * (1 - sounding)
        source -= sounding * source.sum() / sounding.sum()
    assert open_recording(mixture.observed(), RATE).rest.any()
    score, made = undone(mixture.observed(), mixture.linear(), RATE, method=method)
    assert "dc_offset" not in codes(made)
    assert score > (45 if method == "refined" else worst_channel_db(mixture.observed(), mixture.linear()))


@pytest.mark.parametrize(
    ("name", "least_db"), [("Mono", 35), ("Corner at 20 Hz", 35), ("Room", 35), ("Anti-aliased", 27)]
)
def test_real_speech(speech_folder, name, least_db):
    stage = Stage(load_speech(speech_folder, RATE, 3), 0)
    assert np.median([undone(*recorders.CHAINS[name].take(stage))[0] for _ in range(3)]) > least_db


@pytest.mark.parametrize(("name", "seed"), [("Corner at 2 Hz", 4), ("Low cut at 150 Hz", 7)])
def test_deep_saturation_behind_a_filter_is_not_blown_up(speech_folder, name, seed):
    stage = Stage(load_speech(speech_folder, RATE, 3), seed)
    for x, truth, rate in [recorders.CHAINS[name].take(stage) for _ in range(3)][::2]:
        assert undone(x, truth, rate)[0] > worst_channel_db(x, truth) + 3


def test_real_clean_speech_and_music_are_not_bent(speech_folder, music_folder):
    """The talkers 446 and 78 of LibriSpeech are really clipped a little."""
    paths = [*speech_folder.glob("*.flac"), *music_folder.glob("*.flac")]
    verdicts = {path.stem: pnlcore.inspect(sf.read(path, 5 * RATE)[0], RATE).verdict for path in paths}
    assert verdicts and {name.split("-")[0] for name in verdicts if verdicts[name] == "damaged"} <= {"446", "78"}


@pytest.mark.parametrize("drive, bias", [(2.0, -0.3), (2.5, 0.0), (2.5, 0.3)])
def test_saturation_is_undone_where_noise_keeps_the_valleys_from_deepening(music_folder, drive, bias):
    sound = soundfile.read(music_folder / "cello-phrase.flac", always_2d=True)[0]
    sound /= np.abs(sound).max()
    x = np.tanh(drive * sound + bias) - np.tanh(bias) + np.random.default_rng(0).normal(0, 3e-3, sound.shape)
    assert worst_channel_db(pnlcore.linearize(x, RATE).samples, sound) > worst_channel_db(x, sound) + 6


@pytest.mark.parametrize("rate, seconds, hertz", [(16_000, 0.5, 400), (44_100, 1, 900), (44_100, 1, 1400)])
def test_a_clean_sweep_is_not_taken_for_a_saturated_sound(rate, seconds, hertz):
    t = np.arange(int(rate * seconds)) / rate
    x = 0.7 * np.sin(2 * np.pi * hertz * t * (1 + t)) * np.exp(-2 * (t % 0.5))
    x += np.random.default_rng(0).normal(0, 4e-5, len(t))
    np.testing.assert_allclose(pnlcore.linearize(x, rate).samples[:, 0], x, atol=1e-6)
