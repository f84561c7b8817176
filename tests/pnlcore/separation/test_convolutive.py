"""Separation in a room, and stems that add up."""

import json

import numpy as np
import pytest

import pnlcore
from benchmarks.scenes import bend, decibels, separation_db
from pnlcore.numerics.hermitian import inverse, pack, unpack
from pnlcore.separation.full_rank import run_pass
from tests.pnlcore import voices
from tests.pnlcore.rooms import RATE, images, linear_rig, talkers, walking
from tests.pnlcore.voices import SENSORS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_pass_agrees_with_plain_linear_algebra(size):
    rng = np.random.default_rng(size)
    roots = rng.standard_normal((size, size + 2, 3, 7, 2)) @ [1, 1j]
    covariances = np.einsum("imkf,jmkf->ijkf", roots, roots.conj())
    x, v = (rng.standard_normal((size, 4, 7, 2)) @ [1, 1j]).astype("c8"), rng.uniform(0.1, 1, (3, 4, 7)).astype("f4")
    precision = np.linalg.inv(np.einsum("ktf,ijkf->tfij", v, covariances))
    w = np.einsum("tfij,jtf->itf", precision, x)
    seen = np.einsum("itf,ijkf,jtf->ktf", w.conj(), covariances, w).real
    made = run_pass(x, covariances, v)
    assert made.solved == pytest.approx(w, abs=1e-5)
    assert made.surplus == pytest.approx(seen / np.einsum("tfij,jikf->ktf", precision, covariances).real, rel=1e-3)
    assert unpack(made.sums[1]) == pytest.approx(np.einsum("ktf,tfij->ijkf", v, precision), abs=1e-5)
    inverses, determinants = inverse(unpack(pack(covariances)))
    assert pytest.approx(np.linalg.inv(covariances.T), abs=1e-5) == inverses.T
    assert pytest.approx(np.linalg.det(covariances.T).real, rel=1e-4) == determinants.T


def test_saturated_talkers_are_separated_and_a_saved_result_gives_the_same():
    heard = images(talkers(2))
    x = bend(heard.sum(axis=0), SENSORS[:2])
    made = pnlcore.separate(x, RATE)
    assert separation_db(made.samples, heard[:, :, 0]) > 9
    saved = json.loads(json.dumps(made.identification.to_dict()))
    assert pnlcore.separate(x, RATE, calibration=saved).samples == pytest.approx(made.samples, abs=1e-3)


@pytest.mark.parametrize(
    ("sources", "channels", "rate", "least"), [(1, 2, RATE, 70), (2, 3, RATE, 15), (3, 2, RATE, 7), (2, 2, 44_100, 13)]
)
def test_each_stem_is_its_source_as_the_reference_hears_it(sources, channels, rate, least):
    heard = images(talkers(sources, 3.0, rate), channels, rate)
    x = heard.sum(axis=0)
    stems = pnlcore.separate(x, rate, calibration=linear_rig(channels, sources), reference_channel=1).samples
    assert separation_db(stems, heard[:, :, 1]) > least
    assert stems.sum(axis=1) == pytest.approx(x[:, 1], abs=1e-5)


def test_blocks_leave_no_seams(monkeypatch):
    x = images(talkers(2)).sum(axis=0)
    whole = pnlcore.separate(x, RATE, calibration=linear_rig(2, 2)).samples
    monkeypatch.setattr("pnlcore.recording.recording.BLOCK_SAMPLES", 25_002)
    assert pnlcore.separate(x, RATE, calibration=linear_rig(2, 2)).samples == pytest.approx(whole, abs=1e-4)


def test_a_talker_who_walks_stays_one_source_and_is_said_to_move(monkeypatch):
    heard = walking(talkers(2, 8.0))
    made = pnlcore.separate(heard.sum(axis=0), RATE, n_sources=2)
    assert [cluster.moved for cluster in made.identification.clusters] == [True, False]
    assert made.samples.sum(axis=1) == pytest.approx(heard.sum(axis=0)[:, 0], abs=1e-3)
    monkeypatch.setattr("pnlcore.recording.recording.BLOCK_SAMPLES", 70_002)
    cut = pnlcore.separate(heard.sum(axis=0), RATE, calibration=linear_rig(2, 2)).samples
    assert cut == pytest.approx(made.samples, abs=2e-3)
    monkeypatch.setattr("pnlcore.sources.room.paths._MOVED", np.inf)
    held = pnlcore.separate(heard.sum(axis=0), RATE, calibration=linear_rig(2, 2)).samples
    assert separation_db(made.samples, heard[:, :, 0]) > separation_db(held, heard[:, :, 0]) + 2


def test_a_source_that_is_silent_for_long_comes_back_on_its_own_output():
    dry = np.stack([np.concatenate([voices.voice(seed, 10.0, RATE) for seed in range(8)]), np.zeros(80 * RATE)])
    remarks = slice(2 * RATE, 4 * RATE), slice(76 * RATE, 78 * RATE)
    for seed, remark in enumerate(remarks):
        dry[1, remark] = voices.voice(50 + seed, 2.0, RATE)
    heard = images(dry)
    stems = pnlcore.separate(heard.sum(axis=0), RATE, calibration=linear_rig(2, None)).samples
    assert stems.shape[1] == 2
    assert min(decibels(stems[remark, k], heard[k, remark, 0]) for remark in remarks for k in range(2)) > 9
    assert (stems[10 * RATE : 70 * RATE, 1] ** 2).mean() < 0.02 * (stems[:, 0] ** 2).mean()


@pytest.mark.parametrize("sources", [2, 3])
def test_stems_of_a_matrix_add_up_to_the_reference(sources):
    mixture = voices.scene(sources)
    x, options = mixture.observed(), {"reference_channel": 1}
    stems = pnlcore.separate(x, voices.RATE, sum_to_reference=True, **options).samples
    assert stems.sum(axis=1) == pytest.approx(pnlcore.linearize(x, voices.RATE, **options).samples[:, 1], abs=1e-5)
    for source, gain in zip(mixture.sources, mixture.matrix[1], strict=True):
        assert min(np.linalg.norm(stem - gain * source) for stem in stems.T) < 0.4 * np.linalg.norm(gain * source)
