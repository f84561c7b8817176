"""The search's steps and the choice between models, one at a time, on a voice through a known input."""

import numpy as np
import pytest
from scipy import signal

from benchmarks.clipping import clip_to
from benchmarks.recorders import high_pass
from benchmarks.scenes import load_speech
from pnlcore.chain.gain import Gain
from pnlcore.estimation.candidate import Guess, Material
from pnlcore.estimation.evidence import Framing
from pnlcore.estimation.model_selection import evidence_of_bend, simplify
from pnlcore.estimation.moving_curve import find_moving_curves
from pnlcore.estimation.search import Search
from pnlcore.numerics.arrays import no_progress
from pnlcore.recording.checks import open_recording
from tests.pnlcore.overloads import fader, saturated, talker
from tests.pnlcore.voices import RATE, SENSORS, scene, voice

Z = voice(0)


def searched(x):
    recording = open_recording(x, RATE)
    search = Search(Material(recording, RATE / 2), [Guess(order=2)] * recording.info.channels, no_progress)
    search.rough()
    search.fine()
    return search


@pytest.mark.parametrize("seed", range(4))
def test_a_short_round_tells_a_clean_voice_from_a_bent_one(seed):
    def hints(x):
        return Search(Material(open_recording(x, RATE), RATE / 2), [Guess(order=2)], no_progress).hints_at_a_bend()

    z = voice(seed)
    assert (hints(z), hints(np.tanh(z)), hints(high_pass(1, 40)(np.tanh(2 * z)[:, None]))) == (False, True, True)


def test_the_search_settles_on_the_sensors_inverse():
    search = searched(x := SENSORS[0](Z))
    search.choose_high_passes()
    search.settle()
    levels = np.linspace(-0.7, 0.7, 9)
    found = search.guesses[0].table(SENSORS[0](levels) / np.abs(x).max())
    assert (search.converged, search.guesses[0].order) == (True, 0)
    assert found * (levels @ levels) / (found @ levels) == pytest.approx(levels, abs=0.01)


@pytest.mark.parametrize(("filters", "order", "weights"), [((30,), 1, [0.3, 0]), ((20, 60), 2, [0.8, 0.12])])
def test_the_high_pass_has_the_lowest_order_that_fits(filters, order, weights):
    x = SENSORS[0](Z)[:, None]
    for hertz in filters:
        x = high_pass(1, hertz)(x)
    search = searched(x)
    search.choose_high_passes()
    search.settle()
    assert (search.guesses[0].order, search.guesses[0].weights) == (order, pytest.approx(weights, abs=0.03))


@pytest.mark.parametrize(("sensor", "distorted"), [(np.asarray, False), (SENSORS[0], True), (SENSORS[2], True)])
def test_a_curve_must_gain_more_than_it_does_on_clean_sound(sensor, distorted):
    assert (evidence_of_bend(searched(sensor(Z)).solution) > 0) == distorted


def test_a_straight_channel_beside_a_bent_one_is_kept_straight():
    search = searched(scene(sensors=(SENSORS[0], np.asarray)).observed())
    assert simplify(search.solution, [0, 0])[1].tolist() == [False, True]


def test_a_moving_curve_follows_the_fader():
    x = fader(saturated(talker())).astype(np.float32)
    curve = max(find_moving_curves(x, 0, Framing.of(RATE, RATE / 2)), key=lambda each: each.stop - each.start)
    loud = curve.start + np.flatnonzero(np.abs(talker()[curve.start : curve.stop]) > 0.5)
    ceiling = curve.chain.stage(Gain).between(0, len(x))
    assert ceiling[loud] == pytest.approx(fader(np.full(len(x), 1 / 3))[loud], rel=0.1)
    assert curve.chain.stage(Gain).movement > 0.15


def test_a_lopsided_voice_on_a_telephone_line_is_not_taken_for_a_curve(speech_folder):
    line = signal.butter(2, (200, 3400), "band", fs=RATE, output="sos")
    for z in load_speech(speech_folder, RATE, 3)[:6]:
        x = signal.resample_poly(signal.sosfilt(line, clip_to(z, 9)), 1, 2).astype(np.float32)
        assert not find_moving_curves(x, 0, Framing.of(RATE // 2, RATE / 4))
