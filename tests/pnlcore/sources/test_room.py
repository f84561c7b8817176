"""Counting and placing the sources of a room."""

import io
from itertools import permutations

import numpy as np
import pytest
import soundfile

import pnlcore
from benchmarks.scenes import bend
from pnlcore.sources.model_choice import room_or_matrix
from pnlcore.sources.room import splitting
from pnlcore.sources.room.alignment import best_orders
from pnlcore.sources.room.spectra import points_of
from service.example.room import room_wav
from tests.pnlcore import voices
from tests.pnlcore.rooms import DELAYS, RATE, images, talkers
from tests.pnlcore.voices import SENSORS, codes

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def heard():
    return images(talkers(2))


@pytest.fixture(scope="module")
def found(heard):
    return pnlcore.identify(bend(heard.sum(axis=0), SENSORS[:2]), RATE, zone_details=True)


def test_a_room_is_chosen_and_has_no_matrix_or_curves(found):
    assert (found.params["mixture"], found.n_sources, found.mixing_matrix) == ("convolutive", 2, None)
    assert [cluster.curves for cluster in found.clusters] == [(), ()]
    assert not codes(found) & {"delay_or_echo", "uncertain_count", "poor_separation"}
    assert [cluster.moved for cluster in found.clusters] == [False, False]


def test_the_delays_are_the_direct_paths(found):
    assert [cluster.delays for cluster in found.clusters] == pytest.approx(DELAYS[:2, :2], abs=3e-5)


def test_each_zone_s_source_is_the_loudest_in_it(heard, found):
    power = np.array([(heard[:, zone.start : zone.stop] ** 2).sum(axis=(1, 2)) for zone in found.zones])
    own = power[np.arange(len(power)), [zone.cluster for zone in found.zones]]
    assert (own > 0.75 * power.sum(axis=1)).all()
    assert own.sum() > 0.3 * (heard**2).sum()
    assert min(cluster.zone_count for cluster in found.clusters) > 2


@pytest.mark.parametrize(("sources", "channels"), [(1, 2), (1, 3), (2, 3), (3, 2), (3, 3)])
def test_the_count(sources, channels):
    found = pnlcore.identify(images(talkers(sources, seed=1), channels).sum(axis=0), RATE, reference_channel=1)
    truth = DELAYS[:sources, :channels] - DELAYS[:sources, 1:2]
    assert sorted(cluster.delays for cluster in found.clusters) == pytest.approx(
        np.array(sorted(truth.tolist())), abs=5e-5
    )


@pytest.mark.parametrize("pause", [0, 6])
def test_talkers_who_take_one_turn_each_between_silences_are_in_a_room(pause):
    turns = talkers(2, 6.0) * (np.arange(6 * RATE) // (3 * RATE) == [[0], [1]])
    x = np.pad(images(turns).sum(axis=0), ((pause * RATE, pause * RATE), (0, 0)))
    assert pnlcore.identify(x, RATE).params["mixture"] == "convolutive"


def test_a_count_that_is_too_high_is_kept_and_doubted():
    found = pnlcore.identify(images(talkers(1)).sum(axis=0), RATE, n_sources=3)
    assert (found.n_sources, "uncertain_count" in codes(found)) == (3, True)


def test_a_faint_delay_is_left_to_the_matrix_without_a_warning():
    x = voices.scene().observed()
    x[1:, 1] += 0.05 * (x[:-1, 1] - x[1:, 1])
    found = pnlcore.identify(x, voices.RATE)
    assert (found.params["mixture"], "delay_or_echo" in codes(found)) == ("post_nonlinear", False)


def test_a_close_pair_is_a_room_whatever_false_direction_the_matrix_has():
    heard = images(talkers(2)).sum(axis=0).T
    close = np.array([heard[0], heard[0] + 0.1 * heard[1]], dtype=np.float32)
    points = points_of(close / close.std(axis=1, keepdims=True), RATE, RATE / 2)
    for columns in ([[0.71], [0.7]], [[0.71, -0.55], [0.7, 0.84]]):
        assert room_or_matrix(points, np.array(columns), False)


@pytest.mark.parametrize("found", [1, 3])
def test_a_matrix_is_kept_even_if_it_missed_a_source(found):
    matrix = np.array(voices.MATRICES[3])
    points = points_of((matrix @ talkers(3)).astype(np.float32), RATE, RATE / 2)
    assert not room_or_matrix(points, matrix[:, :found], True)


def test_a_room_is_found_where_movement_leaves_no_steady_phase(monkeypatch, heard):
    monkeypatch.setattr("pnlcore.sources.patches.steady_quadrature", lambda _: 0.0)
    assert pnlcore.identify(heard.sum(axis=0), RATE).params["mixture"] == "convolutive"


@pytest.mark.parametrize("start", ["_by_activity", "_by_delay"])
def test_a_start_that_fails_is_passed_over(monkeypatch, heard, start):
    points = points_of((heard.sum(axis=0) / heard.std()).T.astype(np.float32), RATE, RATE / 2)
    good = splitting.split(points, 2)
    by_level = np.array([points.level > 1, points.level <= 1], dtype=np.float32)
    monkeypatch.setattr(splitting, start, lambda *_: by_level)
    assert abs(np.corrcoef(good[0].ravel(), splitting.split(points, 2)[0].ravel())[0, 1]) > 0.8


def test_sources_that_drown_in_echoes_are_said_to_separate_badly():
    x = images(talkers(4), echoes_db=-10, delays=np.zeros((4, 2))).sum(axis=0)
    assert "poor_separation" in codes(pnlcore.identify(x, RATE, n_sources=4, mixture="convolutive"))


@pytest.mark.parametrize(
    ("x", "code"),
    [
        (np.random.default_rng(0).standard_normal((2 * RATE, 2)), "no_usable_zones"),
        (images(talkers(2)).sum(axis=0)[RATE:][: RATE // 4], "too_short"),
    ],
)
def test_what_holds_no_room_is_refused(x, code):
    with pytest.raises(pnlcore.InputError) as caught:
        pnlcore.identify(x, RATE, mixture="convolutive")
    assert caught.value.code == code


@pytest.mark.parametrize("sources", [2, 4, 5])
def test_the_best_order_is_the_best_of_all(sources):
    scores = np.random.default_rng(sources).random((sources, sources, 6))
    each = np.arange(sources)
    for table, order in zip(scores.transpose(2, 0, 1), best_orders(scores).T, strict=True):
        assert table[order, each].sum() == max(table[list(other), each].sum() for other in permutations(each))


def test_two_still_talkers_who_are_taken_for_one_have_not_moved():
    x, rate = soundfile.read(io.BytesIO(room_wav()))
    assert [cluster.moved for cluster in pnlcore.identify(x, rate, n_sources=1).clusters] == [False]
