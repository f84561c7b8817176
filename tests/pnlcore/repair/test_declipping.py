"""Restoration of lost samples, given the sensors."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from scipy.interpolate import make_interp_spline

from benchmarks.clipping import clip_to, distortion_db
from pnlcore.damage.diagnosis import undone_throughout
from pnlcore.declipping import blocks
from pnlcore.declipping.frames import Frames
from pnlcore.declipping.lengths import frame_seconds
from pnlcore.declipping.prior import Prior
from pnlcore.declipping.restoring import FULL, PASSES, Effort, restored
from pnlcore.declipping.solving import Solver
from pnlcore.declipping.unknowns import Unknowns
from pnlcore.estimation.chains import linear_sensor
from pnlcore.pipeline.calibrating import sensor_output_under
from pnlcore.recording.checks import open_recording
from pnlcore.repair.channel_groups import related_channels
from pnlcore.repair.linear_channels import LinearChannels
from pnlcore.result import Spline
from tests.pnlcore.overloads import talker
from tests.pnlcore.voices import RATE, codes, voice

TIME = np.arange(RATE) / RATE
CHORD = sum(np.sin(2 * np.pi * f * TIME + f) / k for k, f in enumerate([196, 247, 311, 523, 659, 1245], 2))
CHORD = CHORD * np.sin(np.pi * TIME) / np.abs(CHORD).max()
VOICE = voice(0)[:RATE]


def undone(x, sensors=None, **options):
    recording = open_recording(x, RATE, to_identify=False)
    sensors = sensors or [linear_sensor(recording, c) for c in range(recording.info.channels)]
    return LinearChannels(
        undone_throughout(recording, sensor_output_under(recording, sensors), sensors),
        options.pop("restore", True),
        **options,
    )


def whole(linear):
    return linear.read(0, linear.recording.info.frames)


def noise(deviation, shape=RATE):
    return deviation * np.random.default_rng(0).standard_normal(shape)


def rng():
    return np.random.default_rng(3)


def unknowns_at(channels, times, trust=0.0):
    ones = np.ones(len(times), np.float32)
    return Unknowns(channels, times, ones, -1e3 * ones, 0 * ones, trust * ones)


@pytest.mark.parametrize(
    ("truth", "input_db", "least_db"), [(CHORD, 5, 25), (CHORD, 15, 45), (voice(1)[:RATE], 10, 35)]
)
def test_clipped_samples_come_back_and_the_others_stay(truth, input_db, least_db):
    x = clip_to(truth, input_db)
    linear, kept = undone(x), np.abs(x) < np.abs(x).max()
    y = whole(linear)[0]
    assert distortion_db(y, truth) > least_db
    assert y[kept] == pytest.approx(x[kept], abs=1e-7)
    assert (np.abs(y) >= np.abs(x) - 1e-7).all()
    assert linear.restored_share == pytest.approx(1 - kept.mean())
    assert codes(linear) == ({"heavy_clipping"} if input_db == 5 else set())


def test_dither_costs_next_to_nothing():
    x, rng = clip_to(VOICE, 10), np.random.default_rng(0)
    dithered = np.round(x * 32768 + rng.random(RATE) - rng.random(RATE)) / 32768
    assert distortion_db(whole(undone(dithered))[0], VOICE) > distortion_db(whole(undone(x))[0], VOICE) - 1


@pytest.mark.parametrize(("gain", "delay"), [(1 / 8, 0), (-1 / 16, 2)])
def test_a_safety_track_rebuilds_the_clipped_one_up_to_its_first_sample(gain, delay):
    z = 8 * voice(0)[np.abs(voice(0)[:RATE]).argmax() :][:RATE]
    x = np.stack([z.clip(-1, 1), gain * np.append(z[:1].repeat(delay), z)[:RATE]], axis=1) + noise(1e-5, (RATE, 2))
    y = whole(undone(x))
    assert distortion_db(y[0, :-2], z[:-2]) > 60
    assert y[1] == pytest.approx(x[:, 1], abs=1e-7)


def test_a_safety_track_that_clips_too_still_helps():
    z = 8 * VOICE / np.abs(VOICE).max()
    x = np.stack([z, z / 3], axis=1).clip(-1, 1)
    assert distortion_db(whole(undone(x))[0], z) > distortion_db(whole(undone(x[:, 0]))[0], z) + 3


def test_another_sound_is_not_taken_for_a_safety_track():
    x = np.stack([clip_to(CHORD, 15), CHORD / 4 + VOICE / 4], axis=1)
    assert distortion_db(whole(undone(x))[0], CHORD) > 40


def test_channels_are_restored_with_those_that_hear_the_same_sound():
    a, b, c = (voice(k)[:RATE] for k in range(3))
    x = np.stack([a, b, np.roll(a, 5) / 2, c, -b + 0.1 * c], axis=1)
    assert sorted(related_channels(open_recording(x, RATE))) == [[0, 2], [1, 4], [3]]


def tanh_sensor(x, drive):
    z = np.linspace(-1, 1, 200) * np.arctanh(0.9995) / drive
    curve = make_interp_spline(np.tanh(drive * z) / drive, z, 3)
    sensor = linear_sensor(open_recording(x, RATE), 0)
    return [replace(sensor, spline=Spline(curve.t, curve.c, 3), domain=(curve.t[0], curve.t[-1]))]


def test_deep_saturation_is_trusted_only_as_far_as_the_noise_allows():
    z = VOICE / np.abs(VOICE).max()
    x = np.tanh(4 * z) / 4 + noise(6e-4)
    plain, restored = (undone(x, tanh_sensor(x, 4), restore=restore) for restore in (False, True))
    assert distortion_db(whole(restored)[0], z) > distortion_db(whole(plain)[0], z) + 3
    assert codes(restored) == {"deep_saturation"}


def test_noise_from_before_the_sensor_is_no_reason_to_restore():
    x = np.tanh(3 * (VOICE / np.abs(VOICE).max() + noise(3e-3))) / 3
    assert undone(x, tanh_sensor(x, 3)).restored_share == 0


def test_a_stretch_is_the_same_wherever_it_is_cut_and_tiles_leave_no_seam(monkeypatch):
    monkeypatch.setattr("pnlcore.repair.linear_channels._TILE_SECONDS", 0.5)
    x = clip_to(CHORD, 15)
    y, again = whole(undone(x)), undone(x)
    pieces = [again.read(*span) for span in [(7_990, RATE), (0, 7_990)]]
    assert np.array_equal(np.concatenate(pieces[::-1], axis=1), y)
    assert distortion_db(y[0, 7_900:8_100], CHORD[7_900:8_100]) > 40


def test_only_the_clipped_part_is_worked_on():
    times = np.arange(500_000, 500_010)
    assert len(Frames(unknowns_at(0 * times, times), 1, 1024, 0.0).own) == 2


def test_progress_rises_within_a_block_and_can_stop_it():
    seen = []

    def progress(stage, done):
        seen.append(done)
        if done > 0.25:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        whole(undone(clip_to(VOICE, 10), progress=progress))
    assert len(seen) > 2
    assert seen == sorted(seen)


def test_steady_tones_get_longer_frames_than_clicks():
    clicks = signal.lfilter([1], [1, -1.8, 0.9], np.arange(RATE) % 2_000 == 1_000)
    times = np.arange(3_000, 13_000, 2_000)
    steady, brief = (frame_seconds(z[None], unknowns_at(0 * times, times), RATE) for z in (CHORD, clicks))
    assert steady > 2 * brief


@pytest.mark.parametrize("channels", [1, 3])
def test_a_block_is_solved_exactly(channels):
    rng = np.random.default_rng(channels)
    unknowns = unknowns_at(*np.divmod(np.sort(rng.choice(channels * 200, blocks._SIZE, replace=False)), 200), trust=0.5)
    frames = Frames(unknowns, channels, 64, 0.3)
    roots = rng.standard_normal((channels, 4, len(frames.own), 33, 2)).view(complex)[..., 0]
    precision = np.einsum("ik...,jk...->ij...", roots, roots.conj()).astype(np.complex64)
    values = rng.standard_normal(len(unknowns)).astype(np.float32)
    solver = Solver(unknowns, frames, Prior(precision, 0 * precision[0]), values, np.ones(precision.shape[1:3]))
    assert solver.precondition(solver.curvature(values)) == pytest.approx(values, abs=1e-3)


@pytest.mark.parametrize("count", [1, 96, 97, 129, 130, 1000])
@pytest.mark.parametrize("shift", [0, 0.5, 0.999])
def test_the_blocks_cover_the_unknowns_and_fit_their_rows(count, shift):
    edges = blocks._edges(np.random.default_rng(count).integers(1, 9, count).cumsum(), shift)
    assert (edges[0], edges[-1]) == (0, count)
    assert 0 < np.diff(edges).min() <= np.diff(edges).max() <= blocks._SIZE


@pytest.mark.parametrize(("level", "ends_early"), [(0.8, True), (0.08, False)])
def test_the_passes_end_early_only_once_the_crests_have_settled(level, ends_early):
    x = VOICE.clip(-(rail := level * np.abs(VOICE).max()), rail).astype(np.float32)
    times, begun = np.flatnonzero(np.abs(VOICE) >= rail), []
    unknowns = Unknowns(0 * times, times, np.sign(x[times]), x[times], x[times], 0 * x[times])
    y = restored(x, unknowns, RATE, begun.append, Effort(settled=0.002))
    assert (len(begun) < PASSES) == ends_early
    assert np.square(y - restored(x, unknowns, RATE, effort=Effort())).sum() < 0.01 * np.square(VOICE - x).sum()


def restored_after_clipping(z, decibels, rate, effort):
    """How far the distortion then lies under the sound, and how many passes that took."""
    x, begun = clip_to(z, decibels).astype(np.float32), []
    times = np.flatnonzero(np.abs(x) == np.abs(x).max())
    unknowns = Unknowns(0 * times, times, np.sign(x[times]), x[times], x[times], 0 * x[times])
    return distortion_db(restored(x, unknowns, rate, begun.append, effort), z), len(begun)


@pytest.mark.parametrize("rate", [44_100, 96_001])
def test_passes_on_thinned_sound_restore_as_much_as_those_on_all_of_it(rate):
    z = signal.resample(talker()[:RATE].astype(float), rate)
    (thinned, passes), (plain, _) = (restored_after_clipping(z, 8, rate, each) for each in (FULL, Effort()))
    assert passes == PASSES and thinned > max(plain - 1, 15)


def test_sound_that_was_nearly_all_lost_gets_more_passes():
    assert restored_after_clipping(CHORD, 0.5, RATE, FULL)[1] > PASSES
