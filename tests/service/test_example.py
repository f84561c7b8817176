import io

import numpy as np
import pytest
import soundfile

import pnlcore
from benchmarks.scenes import separation_db
from service.example.mixture import MIXING_MATRIX, example_sources, example_wav
from service.example.room import MICROPHONES, PLAYERS, SPEED_OF_SOUND, room_images, room_wav
from service.example.take import take_wav, unclipped_take


@pytest.fixture(scope="module")
def mixture():
    return soundfile.read(io.BytesIO(example_wav()))


def test_it_is_saturated_and_not_clipped(mixture):
    x, _ = mixture
    linear = example_sources() @ MIXING_MATRIX.T
    assert x.shape == linear.shape
    assert np.abs(x).max() < 0.99
    for recorded, reached in zip(x.T, linear.T, strict=True):
        quiet = np.abs(reached) < 0.05
        gain = np.polyfit(reached[quiet], recorded[quiet], 1)[0]
        assert np.abs(recorded).max() < 0.5 * gain * np.abs(reached).max()


@pytest.mark.parametrize("method", ["refined", "paper"])
def test_both_methods_find_three_sources_without_a_warning(mixture, method):
    found = pnlcore.identify(*mixture, method=method)
    assert (found.n_sources, found.warnings) == (3, ())


def test_each_source_is_separated_audibly(mixture):
    separated = pnlcore.separate(*mixture).samples
    likeness = np.corrcoef(example_sources().T, separated.T)[:3, 3:] ** 2
    assert sorted(likeness.argmax(axis=1)) == [0, 1, 2]
    best = likeness.max(axis=1)
    assert (10 * np.log10(best / (1 - best)) > 12).all()


def test_the_take_is_clipped_in_its_second_half_and_is_repaired():
    x, rate = soundfile.read(io.BytesIO(take_wav()), always_2d=True)
    made, truth = pnlcore.linearize(x, rate), unclipped_take()[:, None]
    assert 3.2 < made.inspection.regions[0].start / rate < 4
    assert np.std(made.samples - truth) < 0.1 * np.std(x - truth)


def test_the_room_is_counted_placed_and_separated_without_a_warning():
    made = pnlcore.separate(*soundfile.read(io.BytesIO(room_wav())))
    distances = np.linalg.norm(PLAYERS[:, None] - MICROPHONES, axis=2)
    delays = sorted(np.diff(distances)[:, 0] / SPEED_OF_SOUND)
    assert made.warnings == ()
    assert [cluster.delays[1] for cluster in made.identification.clusters] == pytest.approx(delays, abs=6e-5)
    assert separation_db(made.samples, room_images()[:, :, 0]) > 10
