import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.stats import chisquare, rankdata

from pnlcore.paper.confidence import confidence, linear_confidence
from pnlcore.paper.information import mutual_information
from tests.pnlcore.paper.mixtures import zones_of

MEASURES = ["mutual_information", "ltsa_correlation", "ltsa_pca"]


@pytest.mark.parametrize("rho", [0.0, 0.3, 0.6, 0.9, -0.99])
def test_information_matches_the_gaussian_closed_form(rho):
    u, v = np.random.default_rng(1).standard_normal((2, 4, 8000))
    estimate = mutual_information(zones_of(u, rho * u + np.sqrt(1 - rho**2) * v)).mean()
    assert estimate == pytest.approx(-0.5 * np.log(1 - rho**2), rel=0.05, abs=0.01)


def partitioned(x, y, box, n):
    """Darbellay and Vajda's estimate, written as plainly as it can be."""
    (left, right), (bottom, top) = box
    across, up = (left + right) // 2, (bottom + top) // 2
    boxes = [(a, b) for a in ((left, across), (across, right)) for b in ((bottom, up), (up, top))]
    inside = [(x >= a[0]) & (x < a[1]) & (y >= b[0]) & (y < b[1]) for a, b in boxes]
    areas = np.array([(a[1] - a[0]) * (b[1] - b[0]) for a, b in boxes])
    if len(x) == n or (len(x) > 7 and chisquare(np.sum(inside, axis=1), areas / areas.sum() * len(x)).pvalue < 0.05):
        return sum(partitioned(x[i], y[i], b, n) for i, b in zip(inside, boxes, strict=True) if i.any())
    return len(x) / n * np.log(len(x) * n / areas.sum())


@pytest.mark.parametrize("n", [64, 77, 100, 256])
def test_information_matches_a_plain_recursion(n):
    u, v = np.random.default_rng(n).standard_normal((2, 8, n))
    points = zones_of(u, u + np.geomspace(0.01, 3, 8)[:, None] * v)
    expected = [partitioned(*(rankdata(zone, axis=1) - 1), ((0, n), (0, n)), n) for zone in points]
    assert mutual_information(points) == pytest.approx(expected)


def test_information_is_unchanged_by_increasing_sensors():
    u, v = np.random.default_rng(2).standard_normal((2, 50, 100))
    bent = mutual_information(zones_of(np.tanh(u), (u + 0.3 * v) ** 3))
    assert np.array_equal(bent, mutual_information(zones_of(u, u + 0.3 * v)))


@pytest.mark.parametrize(("channels", "n", "neighbors"), [(2, 100, 15), (2, 67, 5), (3, 80, 20), (8, 256, 64)])
def test_ltsa_matches_a_tree_search_and_lapack(channels, n, neighbors):
    rng = np.random.default_rng(n)
    s = rng.uniform(-1, 1, n)
    zone = np.tanh(rng.uniform(0.5, 2, (channels, 1)) * s) + 0.01 * rng.standard_normal((channels, n))
    zone[1] *= -1
    near = zone.T[KDTree(zone.T).query(zone.T, neighbors)[1]]
    ratios = [(values := np.linalg.eigvalsh(np.cov(each.T)))[-1] / values.sum() for each in near]
    correlations = [np.abs(np.corrcoef(each.T)[0, 1:]).mean() for each in near]
    for measure, local in (("ltsa_pca", ratios), ("ltsa_correlation", correlations)):
        expected = np.exp(np.mean(np.log(local)))
        assert confidence(zones_of(*zone), measure, neighbors)[0] == pytest.approx(expected, abs=2e-3)


def test_linear_counterparts():
    u, v = np.random.default_rng(3).standard_normal((2, 100))
    zone = np.array([u + 5, 0.2 * v - u])
    values = np.linalg.eigvalsh(np.cov(zone))
    assert linear_confidence(zones_of(*zone), "ltsa_pca") == pytest.approx(values[1] / values.sum(), abs=1e-5)
    assert linear_confidence(zones_of(*zone), "ltsa_correlation") == pytest.approx(-np.corrcoef(zone)[0, 1], abs=1e-5)


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("sign", [1, -1])
def test_one_source_passes_and_two_do_not(measure, sign):
    u, v = np.random.default_rng(4).uniform(-1, 1, (2, 40, 100))
    assert confidence(zones_of(np.tanh(u), sign * np.tanh(2 * u)), measure, 15).min() > 0.99
    assert confidence(zones_of(np.tanh(u + v / 2), sign * np.tanh(2 * u - v)), measure, 15).max() < 0.9


@pytest.mark.parametrize("measure", MEASURES)
def test_ties_are_not_dependence(measure):
    u, v = np.random.default_rng(5).standard_normal((2, 100))
    half = np.arange(100) < 50
    pairs = [(0 * u, 0 * u), (u, 0 * u + 1), (u * half, v * half), (np.sign(u), np.sign(u))]
    for pair in pairs:
        assert confidence(zones_of(*pair), measure, 15)[0] < 0.9
    assert linear_confidence(zones_of(u, 0 * u + 0.1), measure)[0] < 0.5


@pytest.mark.parametrize("measure", MEASURES)
def test_every_channel_must_agree_with_the_reference(measure):
    u, v = np.random.default_rng(6).uniform(-1, 1, (2, 20, 100))
    assert confidence(zones_of(u, np.tanh(u), -u), measure, 15).min() > 0.99
    assert confidence(zones_of(u, np.tanh(u), v), measure, 15).max() < 0.95
