"""Live against the truth, and against linearize on the whole take."""

import pickle

import numpy as np
import pytest

import pnlcore
from tests.pnlcore.overloads import error_db, low_cut, outside, saturated, take, talker, wrapped
from tests.pnlcore.voices import RATE


def streamed(x, sizes=(320,), **options):
    x = x.reshape(len(x), -1)
    live, made, start = pnlcore.Live(RATE, x.shape[1], **options), [], 0
    while start < len(x):
        made.append(live.process(x[start : (start := start + sizes[len(made) % len(sizes)])]))
        assert min(start, len(x)) - sum(map(len, made)) <= live.delay <= 0.2 * RATE
    return np.concatenate([*made, live.flush()]), live.take_regions()


@pytest.mark.parametrize("after", ["plain", "pcm_mulaw"])
def test_clipping_is_repaired_about_as_well_as_in_a_file_however_it_is_cut(after):
    x, truth = take("clipped", after)
    y, regions = streamed(x)
    assert error_db(y, truth) > error_db(pnlcore.linearize(x, RATE).samples, truth) - 2
    assert np.array_equal(streamed(x, (1, 0, 7919, 33))[0], y)
    assert {region.kind for region in regions} == {"clipping"}
    assert np.array_equal(y[outside(regions, len(x)), 0], x[outside(regions, len(x))])


def test_clean_sound_passes_unchanged_beside_a_clipped_channel():
    x = np.stack([talker(1), take("clipped", "plain")[0], np.zeros(2 * RATE)], axis=1, dtype=np.float32)
    y, regions = streamed(x)
    assert np.array_equal(y[:, [0, 2]], x[:, [0, 2]])
    assert {region.channel for region in regions} == {1}


@pytest.mark.slow
def test_a_saturating_curve_is_learnt_with_no_click_and_dropped_when_it_ends():
    z = np.concatenate([talker(k) for k in range(4)])
    y = streamed(np.append(saturated(z), talker(4)))[0][:, 0]
    assert error_db(y[5 * RATE : len(z)], z[5 * RATE :]) > 30
    steps, borders = np.abs(np.diff(y[: len(z)] - saturated(z), 2)), np.arange(1600, len(z), 1600)
    assert steps[borders - 1].max() < steps[borders[:, None] + np.r_[-40:-3, 3:40]].max()
    assert np.array_equal(y[len(z) + RATE :], talker(4)[RATE:])


@pytest.mark.parametrize("edit", [np.asarray, low_cut])
def test_a_calibration_holds_from_the_first_frame(edit):
    rig, z = pnlcore.identify(edit(saturated(talker())), RATE), 0.8 * talker(1)[:RATE]
    assert error_db(streamed(edit(saturated(z)), calibration=rig.to_dict())[0], edit(z)) > 28


def test_an_overflow_is_undone():
    z = np.round(1.5 * talker() * 32768) / 32768
    y, regions = streamed(wrapped(z))
    assert (np.array_equal(y[:, 0], z), {region.kind for region in regions}) == (True, {"wrap_around"})


def test_the_state_stops_growing():
    live, sizes = pnlcore.Live(8000, 1), []
    for _ in range(2):
        live.process(np.tile(talker(), 2))
        sizes.append(len(pickle.dumps(live)))
    assert sizes[1] < 1.01 * sizes[0]


@pytest.mark.parametrize("frames", [0, 1, 100, 1601, 3137])
def test_as_many_frames_come_out_as_went_in(frames):
    live, x = pnlcore.Live(RATE, 1), take("clipped", "plain")[0][4000 : 4000 + frames]
    assert len(live.process(x)) + len(live.flush()) == frames


@pytest.mark.parametrize(
    ("call", "code"),
    [
        (lambda live: live.process(np.zeros((10, 3))), "invalid_audio"),
        (lambda live: live.process(np.full((10, 2), np.nan)), "non_finite_samples"),
        (lambda live: (live.flush(), live.process(np.zeros((1, 2)))), "stream_ended"),
        (lambda _: pnlcore.Live(RATE, 0), "invalid_audio"),
        (lambda _: pnlcore.Live(5, 1), "invalid_sample_rate"),
        (lambda _: pnlcore.Live(RATE, 2, pnlcore.identify(talker(), RATE)), "calibration_mismatch"),
    ],
)
def test_bad_input_is_refused(call, code):
    with pytest.raises(pnlcore.InputError) as caught:
        call(pnlcore.Live(RATE, 2))
    assert caught.value.code == code
