"""Several devices, against the clocks that made their files."""

import numpy as np
import pytest

import pnlcore
from benchmarks.devices import RATE, Clock, errors
from pnlcore.alignment.resampling import exact_for, resampled
from tests.pnlcore.events import likeness_db, recorded

PAIR = [Clock(0, 19), Clock(1.3, 20, 22_050, 80)]


def rates(clocks):
    return [clock.rate for clock in clocks]


def codes(result):
    return {warning.code for warning in result.warnings}


@pytest.mark.parametrize("rate", [16_000, 48_000])
@pytest.mark.parametrize("step", [1.0001, 44_100 / 48_000, 48_000 / 44_100, 3.0003, 1 / 3])
def test_the_resampler_s_error_is_90_db_down_and_it_lets_no_alias_through(step, rate):
    shape, true_hz = exact_for(rate)
    rng, band = np.random.default_rng(0), 0.5 * min(1, 1 / step)
    cycles, phases = (
        np.r_[rng.uniform(0, 2 * true_hz / rate * band, 9), 2 * true_hz / rate * band],
        rng.uniform(0, 6, 10),
    )
    for frequency, phase in zip(cycles, phases, strict=True):
        x = np.sin(2 * np.pi * frequency * np.arange(20_000) + phase).astype(np.float32)[:, None]
        truth = np.sin(2 * np.pi * frequency * (2000.3 + step * np.arange(4000)) + phase)
        assert np.std(resampled(x, 2000.3, step, 4000, shape)[:, 0] - truth) < 10 ** (-90 / 20) * np.sqrt(0.5)
    if step > 1.2:
        above = np.sin(2 * np.pi * 1.002 * band * np.arange(20_000)).astype(np.float32)[:, None]
        assert resampled(above, 2000.3, step, 4000, shape).std() < 10 ** (-90 / 20)


@pytest.mark.parametrize(
    "clocks",
    [
        PAIR,
        [Clock(3, 20), Clock(0, 19, 8_000, -480)],
        [Clock(0, 30), Clock(2, 30, 16_000, 30, wander_ppm=3)],
        [Clock(0, 30), Clock(1, 30, 16_000, -50, lost=[(11, 0.2), (21, 0.012)])],
        [Clock(0, 30, lost=[(14, 0.1)]), Clock(1, 30, 16_000, 20)],
    ],
    ids=["plain", "fast drift", "wander", "lost buffers", "the first loses one"],
)
def test_files_are_held_together_to_microseconds(clocks):
    found = pnlcore.align(recorded(clocks)[0], rates(clocks))
    assert [len(file.gaps) for file in found.files] == [len(clock.lost) for clock in clocks]
    assert ("lost_sound" in codes(found)) == any(clock.lost for clock in clocks)
    assert (found.files[0].start_seconds * RATE) % 1 == pytest.approx(0, abs=1e-4)
    offset_ms, slip_us = errors(found, clocks)
    assert offset_ms < 8 and slip_us < 6
    assert found.files[1].drift_ppm == pytest.approx(clocks[1].ppm, abs=3)


def test_a_file_is_placed_through_a_third():
    clocks = [Clock(0, 12), Clock(18, 30, ppm=50), Clock(4, 26, ppm=-30)]
    found = pnlcore.align(recorded(clocks)[0], RATE)
    assert [file.start_seconds for file in found.files] == pytest.approx([0, 18, 4], abs=0.015)


def test_a_stranger_silence_and_a_loop_are_named_and_never_guessed_at():
    files, stranger = recorded(PAIR)[0], recorded(PAIR, seed=2)[0][0]
    found = pnlcore.align([*files, stranger, np.zeros(RATE * 5)], [*rates(PAIR), RATE, RATE])
    assert [file.matched for file in found.files] == [True, True, False, False]
    assert found.to_dict()["files"][2] == {"file": 2, "matched": False}
    with pytest.raises(pnlcore.InputError, match="File 2 has no sound in common") as refusal:
        pnlcore.linearize([*files, stranger], [*rates(PAIR), RATE], align=True)
    assert refusal.value.code == "unmatched_file"
    loop = np.tile(files[0][: 3 * RATE], 7)
    assert codes(pnlcore.align([loop, loop[RATE : 9 * RATE]], RATE)) == {"ambiguous_file"}


def test_gated_files_of_other_events_do_not_match_by_their_silences():
    gate = np.repeat(np.random.default_rng(0).random(60) > 0.5, RATE // 4)
    a, b = (recorded(PAIR, seed)[0][0][: len(gate)] * gate for seed in (1, 2))
    assert not pnlcore.align([a, b], RATE).files[1].matched


def test_each_file_is_repaired_on_its_own_clock_and_the_first_keeps_its_samples():
    files = recorded(PAIR)[0]
    rail = 0.3 * np.abs(files[1]).max()
    truth = pnlcore.linearize(files, rates(PAIR), align=True)
    made = pnlcore.linearize([files[0], files[1].clip(-rail, rail)], rates(PAIR), align=True)
    np.testing.assert_array_equal(made.samples[: len(files[0]), 0], files[0])
    assert not made.samples[:RATE, 1].any() and not made.samples[len(files[0]) :, 0].any()
    assert {region.channel for region in made.inspection.regions} == {1} and "higher_rate" in codes(made)
    assert np.abs(made.samples[:, 1]).max() > 0.8 * np.abs(truth.samples[:, 1]).max()
    sensors = made.identification.inverse_nonlinearities
    assert [each.clipped_share > 0 for each in sensors] == [False, True] and made.identification.params["align"]
    again = pnlcore.linearize(files, rates(PAIR), align=True, channels=[1, 0], changes_only=True)
    assert again.samples.shape == truth.samples.shape and not again.samples.any()


def test_bleed_goes_once_the_files_are_lined_up_and_is_not_claimed_before():
    clocks = [Clock(0, 20), Clock(0.3, 20.3, ppm=40)]
    files, own = recorded(clocks)
    made = pnlcore.separate(files, RATE, align=True, remove_bleed=True)
    assert likeness_db(made.samples[:, 0], own[0]) > likeness_db(files[0], own[0]) + 10
    assert made.removed_db > 12 and not codes(made) & {"little_removed", "not_aligned"}
    for apart in (clocks, [Clock(0, 20), Clock(0, 20, ppm=20)]):
        together = np.stack([each[: 19 * RATE] for each in recorded(apart)[0]], axis=1)
        assert "not_aligned" in codes(pnlcore.separate(together, RATE, remove_bleed=True))
    one_recorder = np.stack(recorded([Clock(0, 20), Clock(0, 20)])[0], axis=1)
    assert "not_aligned" not in codes(pnlcore.separate(one_recorder, RATE, remove_bleed=True))


def test_tracks_without_bleed_are_not_said_to_have_lost_any():
    own = recorded(PAIR)[1].T + 1e-3 * np.random.default_rng(0).standard_normal((21 * RATE, 2))
    made = pnlcore.separate(own, RATE, remove_bleed=True)
    assert made.removed_db < 3 and "little_removed" in codes(made)


@pytest.mark.parametrize(
    ("recordings", "given", "code"),
    [
        ([np.zeros(RATE)], RATE, "invalid_file_count"),
        ([np.zeros(RATE)] * 17, RATE, "invalid_file_count"),
        ([np.zeros(RATE)] * 2, [RATE], "invalid_sample_rate"),
        ([np.zeros(RATE), np.zeros(0)], RATE, "empty_audio"),
    ],
)
def test_bad_input_is_refused(recordings, given, code):
    with pytest.raises(pnlcore.InputError) as refusal:
        pnlcore.align(recordings, given)
    assert refusal.value.code == code
