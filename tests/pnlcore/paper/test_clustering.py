import numpy as np
import pytest

from pnlcore.paper.clustering import find_peaks, k_medians


def blobs(centres, sizes, seed, scatter=0.02):
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return np.array(centres, dtype=float)[labels] + rng.laplace(0, scatter, (len(labels), len(centres[0]))), labels


@pytest.mark.parametrize("seed", range(10))
def test_a_small_cluster_beside_large_ones_is_found(seed):
    features, truth = blobs([[-0.8], [0.3], [1.0]], [600, 5, 200], seed)
    peaks = find_peaks(features)
    assert peaks.clear == 3
    partition = k_medians(features, peaks.centres[:3])
    assert np.array_equal(np.argsort(np.argsort(partition.centres[:, 0]))[partition.labels], truth)


@pytest.mark.parametrize("dimensions", [1, 7])
def test_diffuse_strays_make_no_cluster_and_hide_none(dimensions):
    features, _ = blobs([[-0.8] * dimensions, [0.5] * dimensions], [50_000, 200], 0)
    strays = np.random.default_rng(1).uniform(-1.5, 1.5, (500, dimensions))
    peaks = find_peaks(np.vstack([features, strays]))
    assert peaks.clear == 2
    centres = k_medians(np.vstack([features, strays]), peaks.centres[:2]).centres
    assert np.sort(centres[:, 0]) == pytest.approx([-0.8, 0.5], abs=0.01)


def test_centres_are_medians():
    features, truth = blobs([[0, 1], [1, 0]], [51, 31], 2, scatter=0.005)
    partition = k_medians(features, features[[0, -1]])
    assert partition.converged
    assert partition.centres == pytest.approx(np.array([np.median(features[truth == k], axis=0) for k in (0, 1)]))


def test_seeded_starts_part_clusters_under_one_peak():
    features, truth = blobs([[0.78], [0.79]], [22, 22], 3, scatter=3e-4)
    peaks = find_peaks(features)
    assert len(peaks.centres) == 1
    first, second = (k_medians(features, peaks.centres, 2, seed=7).labels for _ in range(2))
    assert np.array_equal(first, second)
    assert np.array_equal(first != first[0], truth == 1)


def test_identical_zones_give_one_cluster_whatever_is_asked():
    assert len(k_medians(np.ones((9, 1)), np.ones((1, 1)), 4).centres) == 1
