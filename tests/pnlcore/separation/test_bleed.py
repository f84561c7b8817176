"""remove_bleed: a microphone on each talker."""

import numpy as np
import pytest

import pnlcore
from benchmarks.scenes import decibels
from tests.pnlcore.rooms import RATE, linear_rig, talkers, worn
from tests.pnlcore.voices import codes

pytestmark = pytest.mark.slow


def removed(x):
    return pnlcore.separate(x, RATE, remove_bleed=True, calibration=linear_rig(x.shape[1])).samples


def plain_db(estimate, truth):
    """A change of level counts as an error."""
    return 10 * np.log10((truth**2).sum() / ((estimate - truth) ** 2).sum())


@pytest.mark.parametrize("gains", [(1, 0.03), (0.1, 1, 0.3)])
def test_each_track_keeps_its_talker_its_level_and_its_timing(gains):
    heard = worn(talkers(len(gains)), len(gains)) * gains
    x = heard.sum(axis=0)
    for k, track in enumerate(removed(x).T):
        assert plain_db(track, heard[k, :, k]) > plain_db(x[:, k], heard[k, :, k]) + 10


def test_a_talker_alone_is_not_dulled_and_one_who_is_long_silent_comes_back():
    dry, remark = np.tile(talkers(2), 7), slice(24 * RATE, 26 * RATE)
    dry[1, : remark.start] = dry[1, remark.stop :] = 0
    heard, alone = worn(dry, 2), slice(23 * RATE)
    x = heard.sum(axis=0)
    y = removed(x)
    assert plain_db(y[alone, 0], x[alone, 0]) > 30
    assert y[alone, 1].std() < 0.1 * x[alone, 1].std()
    assert plain_db(y[remark, 1], heard[1, remark, 1]) > 18


def test_a_microphone_that_nobody_uses_is_named_even_if_it_is_the_loudest():
    heard = worn(talkers(1), 2)[:, :, ::-1] * [1, 0.1]
    x = heard.sum(axis=0)
    made = pnlcore.separate(x, RATE, remove_bleed=True)
    assert "channel 0" in next(each.message for each in made.warnings if each.code == "unused_microphone")
    assert made.samples[:, 0].std() < 0.1 * x[:, 0].std()
    assert plain_db(made.samples[:, 1], x[:, 1]) > 40


def test_an_overloaded_microphone_is_repaired_and_a_silent_track_keeps_its_place():
    heard = worn(talkers(2), 2)
    x = heard.sum(axis=0)
    clipped = x[:, 0].clip(*np.quantile(x[:, 0], [0.01, 0.99]))
    made = pnlcore.separate(np.c_[clipped, np.zeros(len(x)), x[:, 1]], RATE, remove_bleed=True)
    assert min(decibels(made.samples[:, 2 * k], heard[k, :, k]) for k in range(2)) > 20
    assert not made.samples[:, 1].any()
    assert (made.identification.n_sources, "unused_microphone" in codes(made)) == (2, False)


def test_a_track_that_ends_early_stays_silent_and_spoils_nothing():
    heard, before = worn(talkers(2), 2), slice(3 * RATE)
    x = heard.sum(axis=0)
    x[round(3.3 * RATE) :, 1] = 0
    y = removed(x)
    assert plain_db(y[before, 1], heard[1, before, 1]) > 22
    assert np.abs(y[round(3.5 * RATE) :, 1]).max() < 1e-3


def test_tracks_without_bleed_are_left_nearly_as_they_are():
    x = 0.5 * talkers(2).T
    assert min(map(plain_db, removed(x).T, x.T)) > 30


def test_steady_tracks_have_no_talker_and_lose_nothing():
    x = 0.01 * np.random.default_rng(0).laplace(size=(2 * RATE, 2))
    assert removed(x) == pytest.approx(pnlcore.linearize(x, RATE, calibration=linear_rig(2)).samples, abs=1e-6)


def test_blocks_leave_no_seams(monkeypatch):
    x = worn(talkers(2), 2).sum(axis=0)
    whole = removed(x)
    monkeypatch.setattr("pnlcore.recording.recording.BLOCK_SAMPLES", 25_002)
    assert removed(x) == pytest.approx(whole, abs=1e-4)
