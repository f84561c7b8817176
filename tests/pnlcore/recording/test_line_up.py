"""A line-up tone is no source, and a held note is no line-up tone."""

import numpy as np
import pytest

import pnlcore
from pnlcore.recording.checks import open_recording
from pnlcore.recording.line_up import find_tones
from tests.pnlcore.voices import MATRICES, RATE, codes, voice

CLEAN = np.stack([voice(k, 2.0, pauses=False) for k in range(3)], axis=1)[800:] @ np.transpose(MATRICES[3]) / 2
X = (np.tanh(3 * CLEAN) / 3).astype(np.float32)


def sine(hertz=1000, seconds=1.5, gains=(0.125, 0.125)):
    return np.sin(2 * np.pi * hertz * np.arange(round(seconds * RATE)) / RATE)[:, None] * gains


def pause(seconds):
    return np.zeros((round(seconds * RATE), 2))


def spans(*parts, noise=0.0):
    x = np.concatenate(parts)
    x = x + noise * np.random.default_rng(0).standard_normal(x.shape)
    return [tone.span for tone in find_tones(open_recording(x, RATE))]


@pytest.mark.parametrize(
    "head",
    [
        [sine(), pause(1)],
        [sine(997, 1.013)],
        [pause(0.3), sine(440, gains=(0.1, 0.07)), pause(0.1)],
        [sine(100), sine(1000), pause(0.2), sine(6000), pause(0.2)],
        [sine(), sine(1000, 0.25, (0, 0.125)), sine(), pause(0.5)],
        [sine() * np.minimum(np.hanning(24_000) * 5, 1)[:, None], pause(0.2)],
        [np.tanh(3 * sine(400, gains=(0.5, 0.5))) / 3, pause(0.2)],
    ],
    ids=["plain", "no pause", "unequal", "three pitches", "stereo ident", "faded", "saturated"],
)
@pytest.mark.parametrize("noise", [0, 3e-4])
def test_the_tone_is_found_at_either_end_and_none_of_the_programme(head, noise):
    head = np.concatenate(head)
    sounds = np.flatnonzero(np.abs(head).max(axis=1) > 0.01)[-1]
    [(start, stop)] = spans(head, X, noise=noise)
    assert (start, sounds < stop <= len(head) + 2) == (0, True)
    [(start, stop)] = spans(X, head[::-1], noise=noise)
    assert (len(X) - 2 <= start < stop - sounds, stop) == (True, len(X) + len(head))


@pytest.mark.parametrize(
    "parts",
    [
        [sine()],
        [sine(seconds=0.3), X],
        [sine(50), X],
        [sine(120, 3.5) + np.concatenate([pause(3.5)[len(X) :], X])],
        [sine(440) * np.exp(-np.arange(24_000) / 40_000)[:, None], X],
        [sine(440) + sine(554), X],
        [X, sine(), X],
    ],
    ids=["alone", "short", "hum", "drone", "decaying", "chord", "inside"],
)
def test_what_is_no_line_up_tone(parts):
    assert spans(*parts) == []


def test_the_tone_is_kept_by_linearize_and_costs_separate_nothing():
    head = np.concatenate([sine(), pause(0.548)]).astype(np.float32)
    x, silent = np.concatenate([head, X]), np.concatenate([0 * head, X])
    made, expected = pnlcore.separate(x, RATE), pnlcore.separate(silent, RATE)
    assert codes(made) == codes(expected) | {"line_up_tone"}
    np.testing.assert_array_equal(made.samples, expected.samples)
    linear = pnlcore.linearize(x, RATE, calibration=made.identification).samples
    np.testing.assert_allclose(linear[: len(head)], head, atol=1e-7)
    stems = pnlcore.separate(x, RATE, calibration=made.identification, sum_to_reference=True).samples
    np.testing.assert_allclose(stems[:24_000].sum(axis=1), head[:24_000, 0], atol=1e-6)


def test_a_tone_that_came_through_the_sensors_is_undone_too():
    tone = sine(gains=(0.25, 0.25))
    made = pnlcore.linearize(np.concatenate([np.tanh(3 * tone) / 3, pause(0.2), X]), RATE)
    assert "line_up_tone" in codes(made)
    np.testing.assert_allclose(made.samples[: len(tone)], tone, atol=0.01)
