"""identify, calibrate and compare as an instrument, on devices whose curves are known."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy import signal

import pnlcore
from benchmarks.coverage import Device, held
from tests.pnlcore.voices import RATE, codes, scene, voice


def soft(drive):
    return lambda z: np.tanh(drive * z) / drive


def square_law(share):
    """With a second harmonic of this share at -9 dBFS."""
    return lambda z: z + 2 * share / 0.355 * np.clip(z, -1.2, 1.2) ** 2


def recorded(x, seed=0):
    return np.round((x + 1e-4 * np.random.default_rng(seed).standard_normal(np.shape(x))) * 32768) / 32768


def take(sensor, seed, seconds=2.0):
    return recorded(sensor(0.8 * voice(seed, seconds)), seed)


def row_at(sensor, level=-9):
    return next(row for row in sensor.harmonics if row.level_dbfs == level)


def thd_db(sensor, level=-9):
    return Device([sensor]).thd_db(0, level)


def tone(hertz, rate, levels=(-9,)):
    amplitudes = (10 ** (np.array(levels) / 20)).repeat(2 * rate // len(levels))
    return amplitudes * np.sin(2 * np.pi * hertz * np.arange(len(amplitudes)) / rate + 1)


@pytest.mark.parametrize(
    "sensor", [soft(3), soft(1.4), soft(0.5), square_law(0.03)], ids=["8%", "2%", "0.3%", "second"]
)
def test_one_mono_take_gives_the_curve_and_its_thd_within_their_bands(sensor):
    x = take(sensor, 1, 3.0)
    [found] = pnlcore.identify(x, RATE).inverse_nonlinearities
    row, (share, width) = row_at(found), held(found.band, found.x, Device([sensor]).inverse(0, found.x), x)
    assert found.distortion > 0 and row.low_db <= thd_db(sensor) <= row.high_db < thd_db(sensor) + 2
    assert share > 0.9 and width < -30
    assert (found.band.low <= found.y).all() and (found.y <= found.band.high).all()


def test_a_straight_sensor_gets_a_bound_and_comes_back_as_it_was():
    x = take(np.array, 2)
    found = pnlcore.identify(x, RATE)
    [sensor] = found.inverse_nonlinearities
    assert sensor.distortion == 0 and sensor.compression_dbfs is None and "no_distortion" in codes(found)
    assert all(row.low_db is None and row.thd_db < row.high_db for row in sensor.harmonics)
    assert row_at(sensor).high_db < -50 and sensor.summary.startswith("THD under 0.")
    assert np.array_equal(pnlcore.linearize(x, RATE, calibration=found).samples[:, 0], x)


def test_a_slight_bend_is_reported_but_undone_only_under_a_calibration():
    x, truth = take(soft(0.3), 3), 0.8 * voice(3, 2.0)
    made = pnlcore.linearize(x, RATE)
    assert np.array_equal(made.samples[:, 0], x)
    assert made.identification.to_dict() == (found := pnlcore.identify(x, RATE)).to_dict()
    assert found.inverse_nonlinearities[0].distortion > 0 and "no_distortion" not in codes(found)
    assert np.std(pnlcore.linearize(x, RATE, calibration=found).samples[:, 0] - truth) < np.std(x - truth) / 2


def test_each_curve_lies_in_its_narrow_band():
    mixture = scene(bits=16)
    for cluster, (x, y) in zip(pnlcore.identify(mixture.observed(), RATE).clusters, mixture.true_curves(), strict=True):
        [curve] = cluster.curves
        share, width = held(curve.band, curve.x, np.interp(curve.x, x, y), x)
        assert share > 0.9 and width < -35


def test_a_filter_after_the_sensor_gets_a_wide_band_and_a_warning():
    x = signal.sosfilt(signal.butter(2, 1200, fs=RATE, output="sos"), scene().observed(), axis=0)
    found = pnlcore.identify(recorded(x), RATE)
    sensor = found.inverse_nonlinearities[1]
    assert "uncertain_curve" in codes(found) and held(sensor.band, sensor.x, sensor.y, x[:, 1])[1] > -20


def test_a_talkers_own_offset_is_told_from_the_sensors():
    plain = scene(sensors=[soft(6), soft(2)])
    mixture = replace(plain, sources=plain.sources + np.array([[0.02], [0]]))
    found, without = (pnlcore.identify(each.observed(), RATE) for each in (mixture, plain))
    for cluster, other, (x, y) in zip(found.clusters, without.clusters, mixture.true_curves(), strict=True):
        assert np.mean((cluster.curves[0](x) - y) ** 2) < 1e-7 and cluster.zone_count > other.zone_count / 2
    assert "dc_offset" not in codes(found) and "dc_offset" in codes(pnlcore.identify(plain.observed() + 0.01, RATE))


def test_the_band_covers_an_offset_as_the_sounds_and_as_the_sensors():
    device = Device([soft(3)])
    x = recorded(soft(3)(0.8 * voice(4) + 0.08))
    [found] = pnlcore.identify(x, RATE).inverse_nonlinearities
    rest = soft(3)(0.08)
    as_sensors = (device.inverse(0, found.x) - 0.08) * (1 - (3 * rest) ** 2)
    assert held(found.band, found.x, device.inverse(0, found.x), x)[0] > 0.9
    assert held(found.band, found.x, as_sensors, x)[0] > 0.9


def test_a_copy_at_half_the_level_has_the_same_thd_6_db_lower():
    x = take(soft(3), 5)
    first, second = pnlcore.identify(np.c_[x, -x / 2], RATE).inverse_nonlinearities
    assert row_at(second, -15).thd_db == pytest.approx(row_at(first).thd_db, abs=0.1)
    assert second.compression_dbfs == pytest.approx(first.compression_dbfs - 6.02, abs=0.05)


@pytest.mark.parametrize("path", [[1.0], [0] * 40 + [0.8, 0.2]], ids=["at once", "late and filtered"])
def test_a_straight_channel_reads_a_thd_of_minus_50_db(path):
    z, sensor = 0.8 * voice(6), soft(0.55)
    x = recorded(np.c_[0.5 * z, sensor(signal.lfilter(path, [1], z))])
    reference, tested = pnlcore.identify(x, RATE, linear_channels=[0]).inverse_nonlinearities
    assert thd_db(sensor) == pytest.approx(-50, abs=0.1)
    assert reference.distortion == 0 and row_at(tested).thd_db == pytest.approx(thd_db(sensor), abs=0.3)


@pytest.mark.parametrize("sensor", [soft(0.55), square_law(0.003), soft(3)], ids=["third", "second", "strong"])
@pytest.mark.parametrize(
    ("hertz", "rate", "levels", "corner"),
    [(1000, 48_000, [-9], 0), (997, 16_000, [-21, -15, -9, -6], 0), (100, 44_100, [-18, -9], 20)],
)
def test_a_tone_reads_the_thd(sensor, hertz, rate, levels, corner):
    x = sensor(tone(hertz, rate, levels))
    x = signal.sosfilt(signal.butter(1, corner, "high", fs=rate, output="sos"), x) if corner else x
    row = row_at(pnlcore.identify(recorded(x), rate, stimulus="sine").inverse_nonlinearities[0])
    assert row.thd_db == pytest.approx(thd_db(sensor), abs=0.1)
    assert row.low_db <= thd_db(sensor) <= row.high_db < row.thd_db + 0.5


def test_a_tone_is_measured_unasked_and_is_no_overload():
    x = recorded(soft(2)(tone(440, RATE)))
    found, report = pnlcore.identify(x, RATE), pnlcore.inspect(x, RATE)
    assert "test_tone" in codes(found) & codes(report) and found.params["stimulus"] == "sine"
    assert row_at(found.inverse_nonlinearities[0]).thd_db == pytest.approx(thd_db(soft(2)), abs=0.1)
    assert np.std(pnlcore.linearize(x, RATE, stimulus="sine").samples[:, 0] - tone(440, RATE)) < 1e-3


def test_a_held_note_of_an_organ_is_no_test_tone(music_folder):
    x, rate = soundfile.read(music_folder / "organ-C3.flac")
    assert "test_tone" not in codes(pnlcore.identify(x, rate))


def test_a_pure_tone_is_straight_and_a_clipped_one_has_rails():
    [pure] = pnlcore.identify(recorded(tone(997, 48_000)), 48_000, stimulus="sine").inverse_nonlinearities
    assert pure.distortion == 0 and row_at(pure).high_db < -80
    x = recorded(tone(200, 48_000, [-18, -12, -9, -3]).clip(-0.4, 0.4))
    [clipped] = pnlcore.identify(x, 48_000, stimulus="sine").inverse_nonlinearities
    assert (clipped.lower_rail, clipped.upper_rail) == pytest.approx((-0.4, 0.4), abs=0.01)


@pytest.mark.parametrize(
    ("params", "code"), [({"stimulus": "sine"}, "no_tone"), ({"linear_channels": [1]}, "invalid_param")]
)
def test_a_claim_that_cannot_hold_is_refused(params, code):
    with pytest.raises(pnlcore.InputError) as refusal:
        pnlcore.identify(take(np.array, 1), RATE, **params)
    assert refusal.value.code == code


@pytest.mark.parametrize(("rate", "unit"), [(10, 1e-6), (250, 1.0), (2_000_000, 4096.0)])
def test_data_gives_one_curve_at_any_rate_and_in_any_unit(rate, unit):
    x, truth = unit * take(soft(3), 7), unit * 0.8 * voice(7, 2.0)
    found = pnlcore.identify(x, rate, stimulus="data")
    assert found.audio.sample_rate == rate and found.inverse_nonlinearities[0].harmonics
    made = pnlcore.linearize(x, rate, stimulus="data", spans=[[0, len(x) / rate / 2]])
    half = len(x) // 2
    assert made.sample_rate == made.inspection.audio.sample_rate == rate
    assert np.std((made.samples[:, 0] - truth)[: half - 100]) < 0.02 * np.std(truth)
    assert np.array_equal(made.samples[half:, 0], x[half:].astype(np.float32))


def test_a_square_wave_in_data_is_not_taken_for_an_overflow():
    x = np.sign(np.sin(np.arange(4000) / 9)) * 0.99 + 1e-3 * np.random.default_rng(0).standard_normal(4000)
    assert all(region.kind != "wrap_around" for region in pnlcore.inspect(x, 100).regions)


@pytest.fixture(scope="module")
def units():
    """Three like devices, and one that overloads 1 dB sooner."""
    drives = [2, 2, 2, 2 * 10 ** (1 / 20)]
    return [pnlcore.calibrate([take(soft(d), 10 * k + n) for n in range(3)], RATE) for k, d in enumerate(drives)]


def test_a_pool_names_the_odd_and_the_unreadable_and_calibrates_another_take():
    takes = [take(soft(2), seed) for seed in range(4)]
    takes += [take(soft(4), 4), np.zeros(RATE), np.c_[takes[0], takes[1]]]
    found = pnlcore.calibrate(iter(takes), RATE)
    assert [each.agrees for each in found.takes] == [True] * 4 + [False] * 3
    assert [each.problem.code for each in found.takes[4:]] == ["disagrees", "silent_audio", "other_channels"]
    assert codes(found) == {"take_disagrees", "take_not_measured"} and (found.n_sources, found.clusters) == (0, ())
    row = row_at(found.inverse_nonlinearities[0])
    assert row.low_db <= thd_db(soft(2)) <= row.high_db < row.thd_db + 0.2
    truth = 0.6 * voice(9)
    made = pnlcore.linearize(recorded(soft(2)(truth)), RATE, calibration=json.loads(json.dumps(found.to_dict())))
    assert np.std(made.samples[:, 0] - truth) < 0.003 * np.std(truth)


def test_a_pool_keeps_the_high_pass_and_a_silent_channel():
    sos = signal.butter(1, 30, "high", fs=RATE, output="sos")
    takes = [np.c_[signal.sosfilt(sos, take(soft(3), seed)), np.zeros(2 * RATE)] for seed in range(3)]
    found = pnlcore.calibrate(takes, [RATE] * 3)
    assert found.inverse_nonlinearities[0].high_pass.corner_hz == pytest.approx(30, rel=0.1)
    assert found.left_out_channels == (1,)
    assert not pnlcore.linearize(takes[0], RATE, calibration=found).samples[:, 1].any()


@pytest.mark.parametrize(
    ("takes", "code"), [([], "empty_audio"), ([np.zeros(RATE)], "silent_audio"), (np.ones((RATE, 2)), "invalid_audio")]
)
def test_a_pool_of_nothing_is_refused(takes, code):
    with pytest.raises(pnlcore.InputError) as refusal:
        pnlcore.calibrate(takes, RATE)
    assert refusal.value.code == code


def test_two_units_differ_only_if_one_has_changed(units):
    assert not pnlcore.compare(units[0], units[1]).differs and not pnlcore.compare([units[0], units[0]]).differs
    changed = pnlcore.compare(units[0].to_dict(), units[3], names=["March", "June"])
    [channel] = changed.channels
    expected = thd_db(soft(2 * 10 ** (1 / 20)), channel.level_dbfs) - thd_db(soft(2), channel.level_dbfs)
    assert changed.differs and changed.summary.startswith("June differs from March.")
    assert channel.difference_db == pytest.approx(expected, abs=channel.margin_db) and channel.margin_db < 0.4


def test_the_odd_unit_is_named_and_two_groups_have_none(units):
    assert [unit.apart for unit in pnlcore.compare(units).units] == [False, False, False, True]
    groups = pnlcore.compare(units[0], units[1], units[3], units[3])
    assert groups.differs and not any(unit.apart for unit in groups.units)


def test_equal_thd_of_the_other_sign_and_a_lower_rail_are_differences():
    def measured(sensor):
        return pnlcore.identify(take(sensor, 1), RATE)

    assert pnlcore.compare(measured(square_law(0.03)), measured(square_law(-0.03))).differs
    clipping = pnlcore.compare(measured(lambda z: z.clip(-0.5, 0.5)), measured(lambda z: z.clip(-0.4, 0.4)))
    assert clipping.differs and "clip" in clipping.summary


@pytest.mark.parametrize("release", ["c772246", "c37120a", "3719feb"])
def test_a_released_result_can_be_compared(release):
    saved = json.loads((Path(__file__).parents[1] / "released" / release / "result.json").read_text())
    same, other = pnlcore.compare(saved, saved), pnlcore.compare(saved, pnlcore.identify(scene().linear(), RATE))
    assert (same.differs, other.differs, codes(same)) == (False, True, {"no_band"})


@pytest.mark.parametrize("harmonics", [3, [3], [{"level_dbfs": "x"}], [{"level_dbfs": 1e30}]])
def test_spoilt_harmonics_are_refused_by_name(units, harmonics):
    spoilt = units[0].to_dict()
    spoilt["inverse_nonlinearities"][0]["harmonics"] = harmonics
    with pytest.raises(pnlcore.InputError, match=r"^unit 1: .*harmonics of channel 0"):
        pnlcore.compare(units[0], spoilt)


def test_sound_is_quoted_at_the_usual_level_however_hard_it_drove_the_sensor():
    [sensor] = pnlcore.identify(0.9 * np.tanh(3 * voice(0)), RATE).inverse_nonlinearities
    assert sensor.harmonics[-1].level_dbfs > 0 and " at −9 dBFS (" in sensor.summary
