"""Inspect and linearize on overloads as they arrive, against the known truth."""

import json
import pickle

import numpy as np
import pytest
from scipy import optimize, signal

import pnlcore
from benchmarks.clipping import clip_to
from benchmarks.scenes import load_speech
from benchmarks.training.aftermath import coded
from pnlcore.damage import diagnosis
from pnlcore.damage.whole_chains import CHAIN, CURVES
from pnlcore.hosting import using_threads
from pnlcore.sources import identification
from tests.pnlcore.overloads import error_db, outside, saturated, take, talker, wrapped
from tests.pnlcore.voices import RATE, codes, scene

TIME = np.arange(RATE) / RATE


@pytest.mark.parametrize(
    ("overload", "after", "kind", "least_gain"),
    [
        ("clipped", "plain", "clipping", 9),
        ("clipped", "aac", "clipping", 5),
        ("clipped", "libopus", "clipping", 4),
        ("clipped", "libmp3lame", "clipping", 5),
        ("clipped", "pcm_mulaw", "clipping", 7),
        ("clipped", "adpcm at full scale", "clipping", 5),
        ("clipped", "adpcm_ima_wav", "clipping", 5),
        ("clipped", "fader", "clipping", 9),
        ("clipped", "low cut", "clipping", 6),
        ("clipped", "insert", "clipping", 9),
        ("saturated", "fader", "saturation", 10),
        ("saturated", "insert", "saturation", 20),
    ],
)
def test_an_overload_is_reported_and_repaired_within_its_regions(overload, after, kind, least_gain):
    x, truth = take(overload, after)
    report, made = pnlcore.inspect(x, RATE), pnlcore.linearize(x, RATE)
    assert (report.verdict, {region.kind for region in report.regions}) == ("damaged", {kind})
    assert (made.inspection.regions, made.inspection.summary) == (report.regions, report.summary)
    assert not codes(made) & {"no_distortion", "distortion_remains"}
    assert error_db(made.samples, truth) > error_db(x, truth) + least_gain
    kept = outside(report.regions, len(x))
    assert np.array_equal(made.samples[kept, 0], x[kept])
    if after == "insert":
        assert kept[: round(1.9 * RATE)].all() and kept[round(4.1 * RATE) :].all()


@pytest.mark.parametrize("after", ["aac", "plain"])
def test_a_repair_through_the_takes_own_calibration_is_the_direct_one(after):
    x = take("clipped", after)[0]
    saved = json.loads(json.dumps(pnlcore.identify(x, RATE).to_dict()))
    through = pnlcore.linearize(x, RATE, calibration=saved, n_sources=saved["n_sources"])
    assert np.array_equal(through.samples, pnlcore.linearize(x, RATE).samples)


def kick():
    t = TIME % 0.5
    return 0.9 * np.tanh(3 * np.sin(2 * np.pi * (50 * t - 4 * np.exp(-t / 0.03))) * np.exp(-8 * t))


CLEAN = {
    "offset": lambda: 0.5 * talker() + 0.1,
    "coded": lambda: take("clean", "libopus")[0],
    "kick": kick,
    "square": lambda: 0.5 * signal.square(2 * np.pi * 220 * TIME),
    "fm": lambda: (
        np.sin(2 * np.pi * 300 * TIME + 3 * np.exp(-3 * TIME) * np.sin(2 * np.pi * 300 * TIME)) * np.exp(-3 * TIME)
    ),
    "saw": lambda: 0.5 * signal.sawtooth(2 * np.pi * 147 * TIME),
    "beep": lambda: np.r_[0.4 * talker(), 0.5 * signal.square(2 * np.pi * 1000 * TIME[:4000] + 0.1), 0.4 * talker(1)],
    "full-scale square": lambda: signal.square(2 * np.pi * 220 * TIME) * 32767 / 32768,
    "full-scale noise": lambda: np.random.default_rng(0).uniform(-1, 1, RATE),
    "static": lambda: signal.resample_poly(0.1 * np.random.default_rng(0).standard_normal(RATE), 2, 1),
    "room tone": lambda: np.round(300 * np.random.default_rng(0).standard_normal((RATE, 3))) / 32768,
}


@pytest.mark.parametrize("name", CLEAN)
def test_clean_sound_comes_back_bit_for_bit(name):
    x = CLEAN[name]().astype(np.float32)
    made = pnlcore.linearize(x, RATE)
    assert (made.inspection.verdict, codes(made), made.restored_share) == ("clean", {"no_distortion"}, 0)
    assert made.samples.tobytes() == x.tobytes()


@pytest.mark.parametrize("drive", [1.3, 2.6])
def test_an_overflow_is_undone_exactly(drive):
    z = (np.round(drive * talker() * 32768) / 32768).astype(np.float32)
    made = pnlcore.linearize(wrapped(z), RATE)
    assert ({region.kind for region in made.inspection.regions}, codes(made)) == ({"wrap_around"}, {"wrap_around"})
    assert np.array_equal(made.samples[:, 0], z)


def sibilant(seed):
    """Hiss about a sixth of the sample rate that swells and fades, after a vowel."""
    hiss = signal.lfilter([1], [1, -0.9, 0.8], np.random.default_rng(seed).standard_normal(RATE // 2))
    hiss *= signal.windows.hann(len(hiss))
    return np.append(0.3 * talker(seconds=1.0), hiss / np.abs(hiss).max())


@pytest.mark.parametrize(("seed", "drive"), [(0, 1.6), (1, 1.5), (2, 1.8)])
def test_an_overflow_in_a_sibilant_is_undone_exactly(seed, drive):
    z = (np.round(drive * sibilant(seed) * 32768) / 32768).astype(np.float32)
    assert np.array_equal(pnlcore.linearize(wrapped(z), RATE).samples[:, 0], z)


def test_crests_of_a_sibilant_that_flipped_are_put_back():
    x = clip_to(z := sibilant(0), 12).astype(np.float32)
    flipped = np.where(np.abs(z) > 1.6 * x.max(), -x, x)
    assert error_db(pnlcore.linearize(flipped, RATE).samples, z) > error_db(x, z)


@pytest.mark.parametrize("name", ["sawtooth", "high sawtooth", "hiss", "clicks"])
def test_jumps_and_corners_at_full_scale_are_not_all_overflows(name):
    rng, phase = np.random.default_rng(0), 2 * np.pi * 1.001 * np.arange(48_000) / 48_000
    x = {
        "sawtooth": signal.sawtooth(3000 * phase),
        "high sawtooth": signal.sawtooth(11_000 * phase),
        "hiss": rng.uniform(-1, 1, len(phase)),
        "clicks": np.where(rng.random(2 * RATE) < 1e-3, rng.choice([-1, 1], 2 * RATE), 0.5 * talker()),
    }[name]
    assert "wrap_around" not in {region.kind for region in pnlcore.inspect(0.999 * x, 48_000).regions}


def test_crests_that_flipped_to_the_other_rail_are_repaired_as_the_plain_clip_is():
    x = clip_to(z := talker(), 8).astype(np.float32)
    made = pnlcore.linearize(np.where(np.abs(z) > 1.6 * x.max(), -x, x), RATE)
    assert error_db(made.samples, z) == pytest.approx(error_db(pnlcore.linearize(x, RATE).samples, z), abs=1)
    assert {region.kind for region in made.inspection.regions} == {"clipping", "wrap_around"}


def test_crests_that_folded_back_are_unfolded():
    z = 1.7 * signal.resample_poly(talker(), 3, 1)
    made = pnlcore.linearize(np.abs((z - 1) % 4 - 2) - 1, 3 * RATE)
    assert error_db(made.samples, z) > 35


@pytest.mark.parametrize("depth_db", [1, 3])
def test_deep_saturation_comes_back_better_than_a_hard_clip_of_its_depth(depth_db, speech_folder):
    for z in load_speech(speech_folder, RATE, 3)[:4]:
        drive = optimize.brentq(lambda d, z=z: error_db(np.tanh(d * z) / d, z) - depth_db, 1, 1e4)
        soft, hard = np.round(np.tanh(drive * z) * 30_000) / 30_000 / drive, clip_to(z, depth_db)
        after_soft, after_hard = (error_db(pnlcore.linearize(x, RATE).samples, z) for x in (soft, hard))
        assert after_soft > after_hard > depth_db + 2


@pytest.mark.parametrize("seed", [0, 1])
def test_a_mild_curve_that_the_fit_sees_plainly_is_undone(seed):
    z = talker(seed)
    assert error_db(pnlcore.linearize(2 * np.tanh(z / 2), RATE).samples, z) > 60


@pytest.mark.parametrize(("after", "seed"), [("hiss", 0), ("hiss", 2), ("hiss", 4), ("aac", 4)])
def test_noise_after_the_sensor_leaves_the_repair_near_the_best_that_a_curve_can_do(after, seed):
    z = talker(seed, 3.0)
    hiss = 3e-3 * np.random.default_rng(seed).standard_normal(len(z))
    x = saturated(z) + hiss if after == "hiss" else coded(saturated(z), after, 48, RATE)
    best = np.polynomial.Chebyshev.fit(x, z, 15)(x)
    assert error_db(pnlcore.linearize(x, RATE).samples, z) > error_db(best, z) - 4.5


def test_a_gain_that_dropped_once_gets_a_curve_on_either_side():
    z = talker(1, 3.0)
    gain = np.where(np.arange(len(z)) < len(z) // 2, 1, 0.5)
    assert error_db(pnlcore.linearize(gain * saturated(z), RATE).samples, gain * z) > 40


def test_clipped_crests_are_found_among_taller_clicks():
    z = talker() * (fade := np.linspace(0.9, 1, 2 * RATE))
    x, clicks = clip_to(talker(), 10) * fade, np.arange(1500, len(z), 6000)
    x[clicks] = 1.6 * x.max()
    assert error_db(np.delete(pnlcore.linearize(x, RATE).samples, clicks), np.delete(z, clicks)) > 18


def test_a_curve_with_sharp_knees_is_undone_as_a_curve():
    z = talker()
    x = (np.logaddexp(0, 12 * (1 + 1.5 * z)) / 12) ** 2 / 2
    x = (np.logaddexp(-4, -13.6) - np.logaddexp(-8 * x, -13.6)) / 8 / 1.5
    assert error_db(pnlcore.linearize(x, RATE).samples, z) > error_db(x, z) + 12


def test_identify_reports_the_measured_curve_and_says_when_it_is_not_the_whole_story():
    steady, faded = (pnlcore.identify(take("saturated", after)[0], RATE) for after in ("plain", "fader"))
    assert min(found.inverse_nonlinearities[0].distortion for found in (steady, faded)) > 0.02
    assert ("uncertain_curve" in codes(steady), "uncertain_curve" in codes(faded)) == (False, True)
    assert "uncertain_curve" in codes(pnlcore.identify(take("saturated", "insert")[0], RATE))


def test_two_bent_channels_are_doubted_too_where_the_gain_of_one_dropped():
    x = scene(seed=1).observed()
    assert "uncertain_curve" not in codes(pnlcore.identify(x, RATE))
    x[len(x) // 2 :, 1] *= 0.8
    assert "uncertain_curve" in codes(pnlcore.identify(x, RATE))


def test_a_rail_with_the_wrong_sign_is_repaired_as_the_plain_clip_is():
    x = (3 * talker()).clip(-1, 1)
    flipped = pnlcore.linearize(np.where(x == 1, -1, x), RATE)
    assert np.array_equal(flipped.samples, pnlcore.linearize(x, RATE).samples)


def test_unrelated_channels_are_repaired_each_on_its_own():
    x = np.stack([clip_to(talker(), 10), 0.3 * talker(1) + 0.02], axis=1, dtype=np.float32)
    made = pnlcore.linearize(x, RATE)
    assert (codes(made), made.inspection.summary[:27]) == ({"clipped_samples"}, "Clipped in the left channel")
    assert np.array_equal(made.samples[:, 1], x[:, 1])
    assert error_db(made.samples[:, 0], talker()) > 19


@pytest.mark.parametrize("x", [np.zeros((RATE, 2)), np.array([0.5]), np.array([0.1, -0.3, 0.2]), np.full(500, 0.2)])
def test_inspect_takes_silence_and_a_few_samples(x):
    assert pnlcore.inspect(x, RATE).verdict == "clean"


def test_inspect_takes_more_channels_than_a_repair_does():
    x = np.zeros((2 * RATE, 20), np.float32)
    x[:, 3], x[:, 17] = talker(1), take("clipped", "plain")[0]
    shares = []
    report = pnlcore.inspect(x, RATE, progress=lambda stage, done: shares.append(done) if stage == "damage" else None)
    assert ({region.channel for region in report.regions}, report.audio.channels) == ({17}, 20)
    assert shares == sorted(shares) and shares[-1] > 0.6


def test_spans_keep_the_rest_and_the_changes_add_up():
    x = take("saturated", "plain")[0]
    whole, part = (pnlcore.linearize(x, RATE, spans=spans).samples[:, 0] for spans in (None, [[0.9, 1.5], [0.5, 1]]))
    inside = slice(RATE // 2 + 100, 3 * RATE // 2 - 100)
    assert np.array_equal(part[inside], whole[inside]) and not np.array_equal(part[inside], x[inside])
    assert np.array_equal(
        np.delete(part, np.s_[RATE // 2 : 3 * RATE // 2]), np.delete(x, np.s_[RATE // 2 : 3 * RATE // 2])
    )
    assert x + pnlcore.linearize(x, RATE, changes_only=True).samples[:, 0] == pytest.approx(whole, abs=1e-6)


def test_without_restore_clipping_the_report_stays_and_the_sound_too():
    x = take("clipped", "aac")[0]
    made = pnlcore.linearize(x, RATE, restore_clipping=False)
    assert (made.inspection.verdict, made.restored_share, np.array_equal(made.samples[:, 0], x)) == ("damaged", 0, True)


@pytest.mark.slow
def test_a_long_take_has_no_seams_and_the_same_bytes_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr("pnlcore.recording.recording.BLOCK_SAMPLES", 70_000)
    x, truth = (np.tile(each, 8) for each in take("clipped", "fader"))
    made = pnlcore.linearize(x, RATE)
    with using_threads(3):
        assert np.array_equal(pnlcore.linearize(x, RATE).samples, made.samples)
    turns = [error_db(y, z) for y, z in zip(np.split(made.samples, 8), np.split(truth, 8), strict=True)]
    assert min(turns) > max(turns) - 2 > error_db(x, truth) + 5


def test_linearize_seeks_the_sources_only_when_they_are_read(monkeypatch):
    calls, identify = [], identification.identify
    monkeypatch.setattr(identification, "identify", lambda *args: calls.append(1) or identify(*args))
    x = scene(seconds=1.5).observed().astype(np.float32)
    made = pnlcore.linearize(x, RATE)
    x[:] = 0
    assert not calls
    assert (pickle.loads(pickle.dumps(made)).identification.n_sources, made.identification.n_sources) == (2, 2)
    assert calls == [1]


@pytest.mark.parametrize(
    ("other", "warned"),
    [(lambda z: saturated(0.9 * z), False), (lambda z: 0.3 * z, True), (lambda z: 0.7 * saturated(z), True)],
    ids=["the same rig", "a clean take", "3 dB lower"],
)
def test_a_calibration_warns_of_a_take_that_it_does_not_suit(other, warned):
    rig = pnlcore.identify(saturated(talker()), RATE)
    assert ("unlike_calibration" in codes(pnlcore.linearize(other(talker(1)), RATE, calibration=rig))) == warned


@pytest.mark.slow
def test_coded_clipping_of_real_music_is_never_taken_for_one_soft_curve(music_folder):
    for z in load_speech(music_folder, 48_000, 3):
        x = coded(clip_to(z[:96_000] / np.abs(z).max(), 10), "aac", 128)
        assert {region.kind for region in pnlcore.inspect(x, 48_000).regions} == {"clipping"}


def test_a_mild_curve_that_loses_narrowly_to_a_rival_which_comes_to_nothing_is_still_undone(monkeypatch):
    def with_a_rival(*given, odds_of=diagnosis.odds_of_chains):
        odds = odds_of(*given)
        return odds | {0: odds[0] | {CURVES: odds[0][CHAIN] + 0.1}}

    monkeypatch.setattr(diagnosis, "odds_of_chains", with_a_rival)
    monkeypatch.setattr(diagnosis, "search_channel", lambda *_: [])
    mixture = scene(seed=1)
    assert error_db(pnlcore.linearize(mixture.observed(), RATE).samples[:, 0], mixture.linear()[:, 0]) > 35
